"""The one rule for whether a path may be written, and the ledger on which it rests.

Beside each output, a hidden folder holds a record of its contents and of the recordings that it was
made from. So we can tell our own files from all others, and know whether one was changed since.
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
#: The stem of a copy that was kept.
KEPT = re.compile(r".*\.kept\d*", re.DOTALL)

# Earlier releases listed only the checksums of a cohort's tables, in this file.
_FIRST_LEDGER = ".nwbcomp-written.json"
# What the first bytes of every release's pages and summaries hold.
_MARKS = {
    ".html": re.compile(rb"img-src data:; style-src 'unsafe-inline'; base-uri 'none'; form-action"),
    ".csv": re.compile(rb"\A(cell,)?input,output,status,run,compensated,skipped,"),
}
_HEAD_BYTES = 1024


class Digests(dict[Location, str]):
    """The SHA-256 of each file, read once. That of a file which cannot be read is empty."""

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
    """Who asks to write an output, and from what.

    Attributes
    ----------
    job : str
        The command's name.
    overwrite : bool
        Whether any output of ours may be replaced.
    recordings, others : sequence of Path
        What the output is made from, and any further inputs. None of them is ever written.
    options : str or None
        A rerun with the same options replaces its outdated output. With None, nothing does.
    details : mapping
        Whatever else the job wants to find in the record.
    is_of_many : bool
        Whether it is about a whole batch, whose cells may come and go.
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
    """One output as we left it. `sources` has each recording's digest, by its relative path."""

    name: str
    sha256: str
    job: str
    options: str | None
    sources: dict[str, str]
    details: dict[str, Any]


@dataclass(frozen=True)
class Written:
    """A file that the ledger lists. `is_intact` is set unless it was changed since."""

    path: Path
    entry: LedgerEntry
    is_intact: bool

    @classmethod
    def at(cls, path: Path) -> "Written | None":
        """Return what the ledger says of a file, if that exists and is listed."""
        path = _real(path)
        entries = _read_entries(_record_of(path)) or _read_first_ledger(path)
        if not (entries and path.is_file()):
            return None
        digest = Digests().of(path)
        entry = next((entry for entry in entries if entry.sha256 == digest), entries[0])
        return cls(path, entry, entry.sha256 == digest)

    @property
    def sources(self) -> dict[Path, str]:
        """The digest that each of its recordings had."""
        return _sources(self.path, self.entry)

    def is_of_same_recordings(self, claim: Claim) -> bool:
        """Tell whether most of its recordings or the claim's are shared, by place or by contents.

        One shared file is not enough, since the cells of any day may have one stimulus file.
        """
        sources = self.sources
        half, known = min(len(sources), len(claim.recordings)) / 2, set(sources.values())
        shared = (
            resolve(one) in sources or claim.digests.of(one) in known for one in claim.recordings
        )
        return not sources or sum(shared) > (0 if claim.is_of_many else half)

    def has_lost_recording(self, claim: Claim) -> bool:
        """Tell whether one of its recordings is neither where it was nor among the claim's."""
        gone = {old for path, old in self.sources.items() if claim.digests.of(path) != old} - {""}
        return bool(gone and gone - set(map(claim.digests.of, claim.recordings)))


class OutputInTheWay(FileError):
    """An output exists, and is kept."""


def check_output(path: Path, claim: Claim) -> bool:
    """Refuse to write `path` unless the rule allows it. Return whether a copy must be kept.

    An input, or a file that is not ours, is never replaced. A rerun replaces its own output if that
    is unchanged and of the same recordings, and `overwrite` any output of ours. A copy is kept of
    whatever could not be made again.
    """
    if {"http:", "https:"}.intersection(map(str.lower, path.parts)):
        raise FileError("an output cannot be written to a URL. Name a local file or folder.")
    if not path.is_file():
        return False
    inputs = (one for one in (*claim.recordings, *claim.others) if isinstance(one, Path))
    if any(one.exists() and path.samefile(one) for one in inputs):
        hint = ", or add to it with --in-place" * (path.suffix.lower() == ".nwb")
        raise FileError(f"{path} is one of the inputs. Name another output{hint}.")
    written = Written.at(path)
    # What is made from no recording, such as a stimulus, is itself an input to other commands.
    is_listed = written and (written.entry.sources or written.entry.job == claim.job)
    if not (is_listed or is_marked_as_ours(path)):
        raise OutputInTheWay(
            f"{path} exists already, and is no result of nwbcomp as far as it can tell, so not "
            "even --overwrite replaces it. Name another output, or delete that file."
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
    raise OutputInTheWay(f"{path} {fault}. Name another output, or pass --overwrite.")


def is_marked_as_ours(path: Path) -> bool:
    """Tell whether a file itself shows that we made it, as NWB files, pages and summaries do."""
    if mark := _MARKS.get(path.suffix.lower()):
        with suppress(OSError), path.open("rb") as stream:
            return bool(mark.search(stream.read(_HEAD_BYTES)))
    return read_lineage(path).is_output


@contextmanager
def writing(path: Path, claim: Claim, extends: bool = False) -> Iterator[Path]:
    """Give a draft that becomes `path` if the rule allows it, and list that in the ledger.

    A draft that `extends` the file holds all that the file did, so nothing can be lost.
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
            # The record comes first and lists both, so it is true wherever a kill may fall.
            _write_entries(target, [entry, *([before.entry] if before else [])])


def write_bytes(path: Path, content: bytes, claim: Claim) -> None:
    """Write a file under the rule."""
    with writing(path, claim) as draft:
        draft.write_bytes(content)


def write_text(path: Path, text: str, claim: Claim) -> None:
    """Write a file in UTF-8 under the rule."""
    write_bytes(path, text.encode(errors="replace"), claim)


def listed_sources(path: Path) -> list[Path]:
    """Return the recordings that an output of this name was made from, without reading it."""
    path = _real(path)
    entries = _read_entries(_record_of(path))
    return [source for entry in entries[:1] for source in _sources(path, entry)]


def listed_details(path: Path) -> dict[str, Any]:
    """Return what the job that wrote an output of this name noted in its record."""
    return next((entry.details for entry in _read_entries(_record_of(_real(path)))), {})


def other_outputs(folder: Path, job: str, current: Iterable[Path]) -> dict[Path, dict[Path, str]]:
    """Return what a job once wrote in or below a folder, with each one's recordings and digests."""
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
    warn([f"The earlier {path} may hold what cannot be made again, so it is kept as {copy.name}."])


def _record_of(target: Path) -> Path:
    # A digest, since the name itself may already be as long as the file system allows.
    return target.parent / LEDGER / f"{digest_values(target.name)[:24]}.json"


def _read_entries(record: Path) -> list[LedgerEntry]:
    """A record that is missing or damaged lists nothing, and so protects its file."""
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
    # In a shared folder the ledger may be another user's. The output is then merely unlisted.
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
