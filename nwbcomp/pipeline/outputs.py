"""A hidden list of what a batch wrote into a folder.

By it a rerun replaces its own tables and never one that the user has edited, and a search for
recordings passes them over.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from nwbcomp.core.errors import FileError
from nwbcomp.io.staging import staged

LEDGER = ".nwbcomp-written.json"


def written_in(folder: Path) -> dict[str, str]:
    """The SHA-256 of each file that the ledger lists, and "" for each folder."""
    with suppress(OSError, ValueError, AttributeError, RecursionError):
        return dict(json.loads((folder / LEDGER).read_bytes()).items())
    return {}


def refuse_others(folder: Path, names: Iterable[str]) -> None:
    """Say before any work is done that a file or folder of these names is not as we left it."""
    known = written_in(folder)
    for name in (name for name in names if (folder / name).exists()):
        path = folder / name
        if path.is_dir() and (name in known or not any(path.iterdir())):
            continue
        if path.is_dir() or known.get(name) != _digest(path.read_bytes()):
            state = "has been changed since it was written" if name in known else "exists already"
            raise FileError(f"{path} {state}. Move it, name another folder, or pass --overwrite.")


def write_listed(folder: Path, contents: Mapping[str, bytes | None]) -> None:
    """Write these files and list them. A name without contents is a folder, to list only."""
    for name, content in contents.items():
        if content is not None:
            _write(folder / name, content)
        known = written_in(folder) | {name: "" if content is None else _digest(content)}
        _write(folder / LEDGER, json.dumps(known, indent=1).encode())


def _write(path: Path, content: bytes) -> None:
    with staged(path, overwrite=True) as draft:
        draft.write_bytes(content)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
