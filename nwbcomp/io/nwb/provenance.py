"""When and with what software a result was made. The record names no path and no user."""

import functools
import platform
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib import metadata

import h5py
import numpy as np

from nwbcomp.core.errors import FileError
from nwbcomp.core.version import __version__
from nwbcomp.io.nwb.hdf5_values import dataset_text, member
from nwbcomp.io.nwb.nodes import COMPENSATION, MODULE, NAMESPACE, RUN_TYPES, Node
from nwbcomp.io.nwb.values import read_array, text_of

#: This is increased only if an older nwbcomp would misread what a newer one writes.
FORMAT_VERSION = 1

# Every release puts these words in the notes of a file that it converts. They must not change.
_CONVERSION = re.compile(r"\) by nwbcomp \d")
_DEPENDENCIES = (
    "numpy",
    "scipy",
    "numba",
    "neo",
    "quantities",
    "elephant",
    "pynwb",
    "hdmf",
    "h5py",
)


@dataclass(frozen=True)
class Provenance:
    """The origin of a stored result.

    Attributes
    ----------
    created : str
        The time of writing, in ISO 8601.
    software : mapping
        The version of each package.
    sequence : int
        The result's position among the file's results, from 1.
    source_sha256, request_sha256 : str or None
        Digests of the input and of the request. A rerun uses them to recognise finished work.
    """

    created: str
    software: Mapping[str, str]
    sequence: int = 1
    source_sha256: str | None = None
    request_sha256: str | None = None
    format_version: int = FORMAT_VERSION

    @classmethod
    def now(cls, sequence: int, modules: Iterable[str] = (), **digests: str | None) -> "Provenance":
        """Return the provenance of a new result. `modules` are those of any plug-ins used."""
        software = dict(_installed())
        for module in {name.partition(".")[0] for name in modules} - {"nwbcomp"}:
            for package in metadata.packages_distributions().get(module, ()):
                software[package] = metadata.version(package)
        created = datetime.now(UTC).isoformat(timespec="seconds")
        return cls(created, software, sequence, digests.get("source"), digests.get("request"))

    @classmethod
    def read(cls, result: h5py.Group) -> "Provenance":
        """Read the provenance of a stored run or analysis, and refuse a newer format."""
        group = result["provenance"]
        version = int(group.attrs["format_version"])
        if version > FORMAT_VERSION:
            raise FileError(
                f"{result.name.lstrip('/')} is stored in format {version}, and this nwbcomp reads "
                f"up to format {FORMAT_VERSION}. Upgrade nwbcomp."
            )
        digests = (group.attrs.get(f"{name}_sha256") for name in ("source", "request"))
        source, request = (digest and text_of(digest) for digest in digests)
        software = dict(read_array(group["software"]).tolist())
        created = text_of(group.attrs["created"])
        return cls(created, software, int(group.attrs["sequence"]), source, request, version)

    def node(self) -> Node:
        """Return the node that stores this provenance."""
        attributes = {
            "format_version": np.int32(self.format_version),
            "created": self.created,
            "sequence": np.int32(self.sequence),
            "source_sha256": self.source_sha256,
            "request_sha256": self.request_sha256,
        }
        software = np.array(list(self.software.items()), dtype=object)
        return Node("CompensationProvenance", "provenance", attributes, {"software": software})


@dataclass(frozen=True)
class Lineage:
    """The origin of an NWB file, as the file itself records it.

    Attributes
    ----------
    is_output : bool
        Whether nwbcomp made the whole file, and did not just add to a recording in place.
    copied_from : frozenset of str
        The identifiers of the files that this one was copied from before results were added.
    is_compensated : bool
        Whether the file holds a run in current clamp.
    """

    identifier: str = ""
    has_results: bool = False
    is_output: bool = False
    copied_from: frozenset[str] = frozenset()
    is_compensated: bool = False

    @classmethod
    def of(cls, file: h5py.File) -> "Lineage":
        """Read the lineage of an open file."""
        results = stored_groups(file, *RUN_TYPES, "CompensatedAnalysis")
        facts = [group["provenance"].attrs for group in results if "provenance" in group]
        parents = frozenset(text_of(one.get("source_identifier", "")) for one in facts) - {""}
        identifier, notes = (dataset_text(member(file, k)) for k in ("identifier", "general/notes"))
        is_output = bool(results and (parents or _CONVERSION.search(notes)))
        is_compensated = bool(stored_groups(file, COMPENSATION))
        return cls(identifier, bool(results), is_output, parents, is_compensated)


def stored_groups(file: h5py.File, *types: str) -> list[h5py.Group]:
    """Return the file's results of the given NWB types, oldest first."""
    module = file.get(f"processing/{MODULE}")
    groups = [
        group
        for group in (module.values() if isinstance(module, h5py.Group) else ())
        if group is not None
        and text_of(group.attrs.get("namespace", "")) == NAMESPACE
        and text_of(group.attrs.get("neurodata_type", "")) in types
    ]
    return sorted(groups, key=_sequence)


def stored_kinds(file: h5py.File) -> set[str]:
    """Return the names of the analyses, such as ``eif``, that an open NWB file holds."""
    return set(map(kind_of, stored_groups(file, "CompensatedAnalysis")))


def kind_of(analysis: h5py.Group) -> str:
    """Return which analysis a stored group holds, such as ``eif``."""
    return text_of(analysis.attrs.get("kind", ""))


def next_sequence(file: h5py.File) -> int:
    """Return the sequence number of the next result in `file`."""
    groups = stored_groups(file, *RUN_TYPES, "CompensatedAnalysis")
    return 1 + max(map(_sequence, groups), default=0)


def _sequence(result: h5py.Group) -> int:
    return int(result["provenance"].attrs.get("sequence", 0)) if "provenance" in result else 0


@functools.cache
def _installed() -> dict[str, str]:
    versions = {name: metadata.version(name) for name in _DEPENDENCIES}
    return {"nwbcomp": __version__, "python": platform.python_version(), **versions}
