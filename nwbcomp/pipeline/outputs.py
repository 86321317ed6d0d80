"""The rule for whether a path may be written, and the list of outputs that it relies on.

Beside each output, a hidden folder holds a record of the output's checksum and of the recordings
that it was made from. This list of outputs (the ledger, in the code) distinguishes our own files
from all others, and shows whether one has been changed since.
"""

import hashlib
import json
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from itertools import count
from pathlib import Path
from typing import Any

from nwbcomp.core.errors import FileError, NwbcompError, warn
from nwbcomp.io.nwb.draft import read_lineage
from nwbcomp.io.nwb.pathless import Location, resolve
from nwbcomp.io.staging import staged

LEDGER = ".nwbcomp"
#: The pattern of the name, without its suffix, of a backup copy.
KEPT = re.compile(r".*\.kept\d*", re.DOTALL)

# Earlier releases listed only the checksums of a cohort's tables, in this file.
_FIRST_LEDGER = ".nwbcomp-written.json"
# The first bytes of the reports and summaries of every release match these patterns.
_MARKS = {
    ".html": re.compile(rb"img-src data:; style-src 'unsafe-inline'; base-uri 'none'; form-action"),
    ".csv": re.compile(rb"\A(cell,)?input,output,status,run,compensated,skipped,"),
}
_HEAD_BYTES = 1024


class Digests(dict[Location, str]):
    """A cache of each file's SHA-256. The digest of an unreadable file is empty."""

    def of(self, path: Location) -> str:
        """Return the digest of one file."""
        if (key := resolve(path)) not in self:
            self[key] = ""
            with suppress(OSError, NwbcompError):
                if not isinstance(path, Path):
                    self[key] = path.digest()
                elif path.is_file():  # Reading a pipe would never end.
                    with path.open("rb") as stream:
                        self[key] = hashlib.file_digest(stream, "sha256").hexdigest()
        return self[key]


def digest_values(*values: Any) -> str:
    """Return a SHA-256 that is the same for equal values."""
    return hashlib.sha256(json.dumps(values, default=repr).encode()).hexdigest()


@dataclass(frozen=True)
class Claim:
    """A request to write an output: the job that asks, and its inputs.

    Attributes
    ----------
    job : str
        The command's name.
    overwrite : bool
        Whether any output of ours may be replaced.
    recordings, others : sequence of Path
        The recordings that the output is made from, and any other inputs. None is ever overwritten.
    options : str or None
        A rerun with the same options replaces its outdated output. With None, no rerun does.
    details : mapping
        Further values that the job keeps in the output's record.
    is_of_many : bool
        Whether the output describes a whole batch, whose set of cells may change.
    """

    job: str
    overwrite: bool = False
    recordings: Sequence[Location] = ()
    others: Sequence[Location] = ()
    options: str | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    digests: Digests = field(default_factory=Digests)
    is_of_many: bool = False


@dataclass(frozen=True)
class LedgerEntry:
    """The record of one output. `sources` has each recording's digest, by its relative path."""

    name: str
    sha256: str
    job: str
    options: str | None
    sources: dict[str, str]
    details: dict[str, Any]


@dataclass(frozen=True)
class Written:
    """A file in the list of outputs. `is_intact` is true if it has not changed since."""

    path: Path
    entry: LedgerEntry
    is_intact: bool

    @classmethod
    def at(cls, path: Path) -> "Written | None":
        """Return a file's record, or None if the file does not exist or is not listed."""
        path = _real(path)
        entries = _read_entries(_record_of(path)) or _read_first_ledger(path)
        if not (entries and path.is_file()):
            return None
        digest = Digests().of(path)
        entry = next((entry for entry in entries if entry.sha256 == digest), entries[0])
        return cls(path, entry, entry.sha256 == digest)

    @property
    def sources(self) -> dict[Path, str]:
        """The digest that each source recording had when the output was written."""
        return _sources(self.path, self.entry)

    def is_of_same_recordings(self, claim: Claim) -> bool:
        """Return whether the output and the claim share most recordings, by path or contents.

        One shared file is not enough, since different cells may use the same stimulus file.
        """
        sources = self.sources
        half, known = min(len(sources), len(claim.recordings)) / 2, set(sources.values())
        shared = (
            resolve(one) in sources or claim.digests.of(one) in known for one in claim.recordings
        )
        return not sources or sum(shared) > (0 if claim.is_of_many else half)

    def has_lost_recording(self, claim: Claim) -> bool:
        """Return whether a source recording has changed or gone, and is not in the claim."""
        gone = {old for path, old in self.sources.items() if claim.digests.of(path) != old} - {""}
        return bool(gone and gone - set(map(claim.digests.of, claim.recordings)))


class OutputInTheWay(FileError):
    """An output exists already, and may not be replaced."""


def check_output(path: Path, claim: Claim) -> bool:
    """Refuse to write `path` unless the rule allows it. Return whether a copy must be kept.

    An input, or a file that is not ours, is never replaced. A rerun replaces its own output if that
    output is unchanged and was made from the same recordings. With `overwrite`, any output of ours
    is replaced. A copy is kept of anything that could not be made again.
    """
    if {"http:", "https:"}.intersection(map(str.lower, path.parts)):
        raise FileError("An output cannot be written to a URL. Name a local file or folder.")
    if not path.is_file():
        return False
    inputs = (one for one in (*claim.recordings, *claim.others) if isinstance(one, Path))
    if any(one.exists() and path.samefile(one) for one in inputs):
        can_add = path.suffix.lower() == ".nwb" and claim.job != "adjusted"  # It has no in_place.
        hint = ", or add to it with `in_place=True`" * can_add
        raise FileError(f"{path} is one of the inputs. Name another output{hint}.")
    written = Written.at(path)
    # A file that is made from no recording, such as a stimulus, is an input to other commands.
    is_listed = written and (written.entry.sources or written.entry.job == claim.job)
    if not (is_listed or is_marked_as_ours(path)):
        raise OutputInTheWay(
            f"{path} exists already and does not appear to be a result of nwbcomp, so not even "
            "`overwrite=True` replaces it. Name another output, or delete that file."
        )
    is_last_copy = bool(written and path.suffix == ".nwb" and written.has_lost_recording(claim))
    if claim.overwrite:
        return is_last_copy or not (written.is_intact if written else claim.job == "summary")
    if claim.options is None:
        fault = "exists already"
    elif not written:
        fault = f"exists already, and the folder {LEDGER} does not show whether it was changed"
    elif not written.is_intact:
        fault = "has been changed since it was written, and that change would be lost"
    elif not written.is_of_same_recordings(claim):
        fault = "was made from other recordings"
    elif (written.entry.job, written.entry.options) != (claim.job, claim.options):
        fault = "exists already, and was made with other options"
    else:
        return is_last_copy
    raise OutputInTheWay(f"{path} {fault}. Name another output, or pass `overwrite=True`.")


def is_marked_as_ours(path: Path) -> bool:
    """Return whether a file's contents mark it as our NWB file, report or summary."""
    if mark := _MARKS.get(path.suffix.lower()):
        with suppress(OSError), path.open("rb") as stream:
            return bool(mark.search(stream.read(_HEAD_BYTES)))
    return read_lineage(path).is_output


@contextmanager
def writing(path: Path, claim: Claim, extends: bool = False) -> Iterator[Path]:
    """Yield a temporary file that becomes `path` if the rule allows it, and list that output.

    With `extends`, the temporary file holds everything that the old file did, so nothing can be
    lost.
    """
    if not extends:
        check_output(path, claim)
    with staged(path, overwrite=True) as draft:
        # Another run may have written it while this one waited for its turn.
        keeps, target = not extends and check_output(path, claim), _real(path)
        sources = {_relative(one, target): claim.digests.of(one) for one in claim.recordings}
        before = Written.at(path)
        yield draft
        if keeps:
            _keep_copy(path, before)
        if not extends or (before and before.is_intact):
            facts = claim.job, claim.options, sources, dict(claim.details)
            entry = LedgerEntry(target.name, Digests().of(draft), *facts)
            # The record is written first and lists both versions, so it stays true if the process
            # is killed at any point.
            _write_entries(target, [entry, *([before.entry] if before else [])])


def write_bytes(path: Path, content: bytes, claim: Claim) -> None:
    """Write a file if `check_output` allows it."""
    with writing(path, claim) as draft:
        draft.write_bytes(content)


def write_text(path: Path, text: str, claim: Claim) -> None:
    """Write a file in UTF-8 if `check_output` allows it."""
    write_bytes(path, text.encode(errors="replace"), claim)


def listed_sources(path: Path) -> list[Path]:
    """Return the recordings that an output of this name was made from, without reading it."""
    path = _real(path)
    entries = _read_entries(_record_of(path))
    return [source for entry in entries[:1] for source in _sources(path, entry)]


def listed_details(path: Path) -> dict[str, Any]:
    """Return the details that the job recorded for an output of this name."""
    return next((entry.details for entry in _read_entries(_record_of(_real(path)))), {})


def other_outputs(folder: Path, job: str, current: Iterable[Path]) -> dict[Path, dict[Path, str]]:
    """Return a job's other outputs in or below a folder, with their recordings and digests."""
    known, found = set(map(_real, current)), {}
    for record in sorted(folder.rglob(f"{LEDGER}/*.json")):
        for entry in _read_entries(record)[:1]:
            path = record.parents[1] / Path(entry.name).name
            if entry.job == job and _real(path) not in known and path.is_file():
                found[path] = _sources(_real(path), entry)
    return found


def remove_output(path: Path) -> bool:
    """Delete an output with its record, and return True, unless it has been changed."""
    if not (written := Written.at(path)) or not written.is_intact:
        return False
    written.path.unlink(missing_ok=True)
    _record_of(written.path).unlink(missing_ok=True)
    return True


def _keep_copy(path: Path, written: Written | None) -> None:
    names = (path.with_stem(f"{path.stem}.kept{k if k > 1 else ''}") for k in count(1))
    copy = next(name for name in names if not os.path.lexists(name))
    with staged(copy) as draft:
        shutil.copy(path, draft)
        if written:
            _write_entries(_real(copy), [replace(written.entry, name=copy.name, job="kept")])
    warn(
        [
            f"The earlier {path} may hold data that cannot be made again, so it is kept as "
            f"{copy.name}."
        ]
    )


def _record_of(target: Path) -> Path:
    # The record is named by a digest, since the name may be as long as the file system allows.
    return target.parent / LEDGER / f"{digest_values(target.name)[:24]}.json"


def _read_entries(record: Path) -> list[LedgerEntry]:
    """Return a record's entries. A missing or damaged record has none, which protects its file."""
    with suppress(OSError, ValueError, TypeError, AttributeError, RecursionError):
        entries = [LedgerEntry(**entry) for entry in json.loads(record.read_bytes())]
        return [
            replace(one, name=str(one.name), sources={k: str(v) for k, v in one.sources.items()})
            for one in entries
        ]
    return []


def _read_first_ledger(target: Path) -> list[LedgerEntry]:
    with suppress(OSError, ValueError, TypeError, KeyError, RecursionError):
        digest = json.loads(target.with_name(_FIRST_LEDGER).read_bytes())[target.name]
        return [LedgerEntry(target.name, str(digest), "cohort", "", {}, {})]
    return []


def _write_entries(target: Path, entries: list[LedgerEntry]) -> None:
    # In a shared folder the list may belong to another user. The output is then left unlisted.
    with suppress(FileError, OSError), staged(_record_of(target), overwrite=True) as draft:
        draft.write_text(json.dumps(list(map(asdict, entries)), indent=1), encoding="ascii")


def _sources(target: Path, entry: LedgerEntry) -> dict[Path, str]:
    return {Path(os.path.normpath(target.parent / k)): old for k, old in entry.sources.items()}


def _relative(path: Location, target: Path) -> str:
    if not isinstance(path, Path):
        return str(path)
    try:
        return Path(os.path.relpath(_real(path), target.parent)).as_posix()
    except ValueError:  # No relative path leads to another drive.
        return str(_real(path))


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))
