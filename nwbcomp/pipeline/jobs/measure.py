"""The job of every analysis and model: compensate if need be, measure, and store the result."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from nwbcomp.core.electrode import Skipped
from nwbcomp.core.errors import FileError, NwbcompError, warn
from nwbcomp.io.exclusions import find_tables
from nwbcomp.io.formats.file_pairs import FilePair
from nwbcomp.io.names import file_name_for
from nwbcomp.io.nwb.analysis import LISTED_IN, Analysis, stored_analyses
from nwbcomp.io.nwb.draft import open_stored
from nwbcomp.io.nwb.pathless import Location
from nwbcomp.io.nwb.runs import stored_run, stored_runs
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.tables import csv_text
from nwbcomp.pipeline.compensated_file import open_compensated
from nwbcomp.pipeline.discover import PathLike, Paths, Recordings, Sources, as_paths
from nwbcomp.pipeline.excluding import find_excluded, name_cells, word_unmatched
from nwbcomp.pipeline.kinds.base import AnalysisKind
from nwbcomp.pipeline.manifests import can_update_manifest, update_manifest
from nwbcomp.pipeline.outputs import Claim, check_output, digest_values, listed_details, write_text
from nwbcomp.pipeline.plan import Destination, Task, path_key, plan_tasks
from nwbcomp.pipeline.request import Progress, Request
from nwbcomp.pipeline.run import Job


@dataclass(frozen=True)
class MeasuredFile:
    """The analyses of one file as they are stored, and the `path` that holds them."""

    kind: AnalysisKind
    path: Location
    analyses: Sequence[Analysis]
    skipped: Sequence[Skipped] = ()
    warnings: Sequence[str] = ()
    csv: Sequence[Path] = ()

    @cached_property
    def results(self) -> list[Any]:
        """Each analysis in the form that is returned to users."""
        return list(map(self.kind.result, self.analyses))


@dataclass(frozen=True)
class MeasureJob(Job[MeasuredFile]):
    """The job that runs one analysis with its settings.

    With `renews`, the job also replaces an output that was made with other options, or adds to that
    output if its compensation is still the right one. `means` are further settings that cannot
    change the result.
    """

    kind: AnalysisKind
    settings: Mapping[str, Any]
    renews: bool = False
    means: Mapping[str, Any] = field(default_factory=dict)

    def find(self, task: Task) -> MeasuredFile | None:
        assert task.output
        stamp = self._stamp(task)
        with open_stored(task.output) as file:
            found = stored_analyses(file, self.kind.name, stamp["source"]) if file else []
            last = found[-1] if found else None
            made = last and last.provenance
            if not (file and last and made and made.request_sha256 == stamp["request"]):
                return None
            # A file that is changed in place is its own source, so a newer run makes it outdated.
            if task.is_in_place and last.run != stored_run(file, task.request.run).name:
                return None
            # Different rows may exclude the same sweeps, such as stored rows and their table.
            rows, stored = task.exclusions, (last.excluded, last.parameters.get(LISTED_IN, {}))
            if stored != (find_excluded(rows, stored_run(file, last.run)) if rows else ({}, {})):
                return None
        alike = (analysis for analysis in found if analysis.excluded == last.excluded)
        latest = {analysis.parameters.get("electrode"): analysis for analysis in alike}
        warnings = listed_details(task.output).get("warnings", ())
        return MeasuredFile(self.kind, task.output, list(latest.values()), warnings=warnings)

    def run(self, task: Task, progress: Progress | None = None) -> MeasuredFile:
        stamp, earlier = self._stamp(task), self._from_own_output(task)
        options = "" if self.renews else digest_values(task.asked.digest(), self.settings)
        noted = listed_details(task.output) if earlier and task.output else {}
        with ExitStack() as stack:
            drafting = task.drafting(task.claim(self.kind.name, options, noted), bool(earlier))
            draft = stack.enter_context(drafting) if task.output else None
            opened = open_compensated(earlier or task, draft, progress, self.kind.lists_every_sweep)
            file = stack.enter_context(opened)
            file.manifest = update_manifest(file.run.file, task, draft if earlier else None)
            file.warnings = list(noted.setdefault("on_reading", file.warnings))
            file.warnings += word_unmatched(file.excluded, file.run)
            noted["warnings"] = file.warnings
            measured = self.kind.measure(file, {**self.settings, **self.means})
            added = [file.add(self.kind, analysis, **stamp) for analysis in measured]
        return MeasuredFile(self.kind, file.path, added, file.skipped, file.warnings)

    def _stamp(self, task: Task) -> dict[str, str]:
        """Return digests of the compensation that the analysis uses, and of its own options."""
        source = digest_values(*task.unlabelled_stamp)
        asked = self.kind.version, self.settings, task.names[:1], task.stamp.source
        return {"source": source, "request": digest_values(*asked)}

    def _from_own_output(self, task: Task) -> Task | None:
        """Return the task with its output as input, if the output holds the right compensation."""
        if not (self.renews and task.resumes and task.output) or task.is_in_place:
            return None
        with suppress(NwbcompError, OSError), open_stored(task.output) as file:
            analyses = (
                stored_analyses(file, self.kind.name, self._stamp(task)["source"]) if file else []
            )
            runs = [run.name for run in stored_runs(file) if task.stamp.is_of(run)] if file else []
            if analyses and not (runs or can_update_manifest(file, task)):
                return None
            for run in [*runs, *(analysis.run for analysis in analyses)][-1:]:
                given = task.request.reading
                reading = ReadOptions(sweeps=given.sweeps, electrodes=given.electrodes)
                asked = Request(task.asked.method, reading=reading, run=run)
                return replace(task, given=FilePair(task.output), asked=asked)
        return None


def plan_measurements(
    kind: AnalysisKind,
    sources: Sources,
    request: Request,
    destination: Destination | None,
    exclude: Paths | None,
) -> list[Task]:
    """Return a task for each recording or cell, with its names and its exclusions."""
    tables = find_tables(as_paths(exclude))
    return name_cells(
        plan_tasks(sources.ignoring(*tables), request, destination, kind.suffix), tables
    )


def measure_file(
    kind: AnalysisKind,
    source: Recordings,
    destination: Destination | None,
    settings: Mapping[str, Any],
    *,
    csv: PathLike | None = None,
    overwrite: bool = False,
    exclude: Paths | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> MeasuredFile:
    """Measure one recording or cell, and write its tables to `csv`. `options` make a `Request`."""
    request = Request.of(**options)
    (task,) = plan_measurements(kind, Sources.single(source), request, destination, exclude)
    paths = {} if csv is None else _name_tables(kind, Path(csv), task)
    claim = Claim(kind.name, overwrite, task.given.files, task.others, digests=task.digests)
    for path in paths.values():
        if task.output and path_key(path) == path_key(task.output):
            raise FileError(f"{path} is named for both the table and the NWB file. Name another.")
        check_output(path, claim)
    found = MeasureJob(kind, settings).run(task, progress)
    warn(found.warnings)
    for name, path in paths.items():
        if kind.dictionary and name == "dictionary":
            frame = kind.dictionary(found.results[0])
        else:
            frame = pd.concat(kind.frames(result)[name] for result in found.results)
        write_text(path, csv_text(frame), claim)
    return replace(found, csv=[paths[name] for name in kind.tables if paths])


def check_table_folder(folder: Path) -> None:
    """Raise an error if `folder` names a file, since several tables must go into it."""
    if folder.is_file() or (folder.suffix.lower() == ".csv" and not folder.is_dir()):
        raise FileError(f"{folder} names a file, but there are several tables. Name a folder.")


def _name_tables(kind: AnalysisKind, csv: Path, task: Task) -> dict[str, Path]:
    """Return each table's path: `csv` itself for a single table, or else files in that folder."""
    names = [*kind.tables, *["dictionary"] * bool(kind.dictionary)]
    if len(names) == 1:
        return {names[0]: csv}
    check_table_folder(csv)
    stem = file_name_for(task.cell) if task.cell else task.path.stem
    return {name: csv / f"{stem}_{name}.csv" for name in names}
