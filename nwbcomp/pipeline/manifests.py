"""The manifest's columns for a compensated file, either as stored or from the current manifest."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from nwbcomp.core.errors import NwbcompError
from nwbcomp.io.cell import by_column
from nwbcomp.io.nwb.draft import Draft, open_stored
from nwbcomp.io.nwb.reader import manifest_columns, sequential_sources
from nwbcomp.pipeline.plan import Task


def list_headers(tasks: Sequence[Task]) -> list[str]:
    """Return the headers of the tasks' manifest, and any that a task's only file has stored."""
    headers: list[str] = []
    for task in tasks:
        headers += by_column(list(task.manifest_rows.values()))
        if not task.cell or len(task.given.files) == 1:
            with suppress(NwbcompError, OSError), open_stored(task.path) as file:
                headers += manifest_columns(file) if file else ()
    return list(dict.fromkeys(headers))


def update_manifest(file: Any, task: Task, copy: Draft | None) -> dict[str, list[str]]:
    """Return each column's value for each sequential recording of an open NWB file.

    The task's manifest takes precedence over the stored one, and replaces it in a `copy` of our own
    output.
    """
    stored = manifest_columns(file)
    if rows := _match_rows(file, task):
        manifest = by_column(rows)
        if copy and manifest != stored:
            copy.replace_manifest(manifest)
        return manifest
    if len(task.manifest_rows) != 1:
        return stored
    # The manifest lists a file that is already compensated, so its row applies to the whole file.
    (row,), count = task.manifest_rows.values(), len(sequential_sources(file)) or 1
    return stored | {key: [text] * count for key, text in row.items() if text or key not in stored}


def can_update_manifest(file: Any, task: Task) -> bool:
    """Return whether each part of an open NWB file can be matched to a row of the manifest."""
    return len(task.manifest_rows) <= 1 or bool(_match_rows(file, task))


def _match_rows(file: Any, task: Task) -> list[Mapping[str, str]]:
    """Return the row of each sequential recording, or none unless each has exactly one."""
    rows = [
        ((path.name, f"{path.absolute().parent.name}/{path.name}"), row)
        for path, row in task.manifest_rows.items()
    ]
    found = [[row for names, row in rows if name in names] for name in sequential_sources(file)]
    return [own[0] for own in found] if all(len(own) == 1 for own in found) else []
