"""The raw samples that a result was made from: where they are, and their checksums."""

import hashlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from nwbcomp.core.errors import InputError
from nwbcomp.core.sweep import Pair
from nwbcomp.core.trace import CHUNK
from nwbcomp.io.formats import limits
from nwbcomp.io.nwb.hdf5_files import Hdf5File, open_hdf5
from nwbcomp.io.nwb.hdf5_values import dataset_number, member, samples_at
from nwbcomp.io.nwb.nodes import LinkTarget, Stretch
from nwbcomp.io.nwb.stored_traces import RESULTS, load_pair
from nwbcomp.io.nwb.values import read_array, text_of
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.recording import RawSweep, SeriesSlice

#: The type of the series in which a run keeps raw signals that the file lacks.
COPY = "CompensationInputSeries"


@dataclass(frozen=True)
class Inputs:
    """A sweep's raw series and its electrode, in the file that is being written.

    Attributes
    ----------
    checksums : (str, str)
        The checksums of the response and the stimulus; empty if the method was not given the sweep.
    facts : mapping
        The fields that the compensated series copies from the response: ``stimulus_description``,
        ``sweep_number`` and ``gain``.
    """

    response: Stretch | None = None
    stimulus: Stretch | None = None
    checksums: tuple[str, str] = ("", "")
    facts: Mapping[str, Any] = field(default_factory=dict)
    electrode: LinkTarget | None = None

    @classmethod
    def of(cls, sweep: RawSweep, file: h5py.File) -> "Inputs":
        """Return the inputs for a sweep of `file`, which is being copied. This reads samples."""
        response, stimulus = (
            (where.start, where.count, target_at(where.path)) if where else None
            for where in (sweep.response, sweep.stimulus)
        )
        if sweep.skip_reason or not (sweep.voltage and sweep.current):
            return cls(response, stimulus)
        gain = sweep.response and member(file, f"{sweep.response.path}/gain")
        facts = {
            "stimulus_description": sweep.protocol,
            "sweep_number": sweep.sweep_number,
            "gain": dataset_number(gain),
        }
        electrode = target_at(sweep.electrode_path) if sweep.electrode_path else None
        if not (response and stimulus):
            # A reference cannot lead into a linked file, so the samples have to be copied.
            return cls(facts=facts, electrode=electrode)
        first, second = (checksum(c.stored(), 0, c.count) for c in (sweep.voltage, sweep.current))
        return cls(response, stimulus, (first, second), facts, electrode)


@dataclass(frozen=True)
class StoredInputs:
    """A sweep's raw series as a stored result gives them."""

    response: SeriesSlice
    stimulus: SeriesSlice
    checksums: tuple[str, str] = ("", "")

    def load(self, file: Hdf5File, reading: ReadOptions, lean: bool = False) -> Pair:
        """Return the voltage and the current, as the method was given them."""
        options = ReadOptions() if self.is_copy(file) else reading
        return load_pair(file, self.response, self.stimulus, options, lean)

    def for_writing(self) -> Inputs:
        """Return the same samples as `Inputs`, for another result in this file."""
        places = self.response, self.stimulus
        response, stimulus = ((one.start, one.count, target_at(one.path)) for one in places)
        return Inputs(response, stimulus, self.checksums)

    def is_copy(self, file: h5py.File) -> bool:
        """Return whether the samples were stored with the result, and not as a recording."""
        return text_of(file[self.response.path].attrs.get("neurodata_type", "")) == COPY

    def checksums_in(self, file: Hdf5File) -> tuple[str, str]:
        """Return the checksums of the samples that `file` holds now."""
        try:
            response, stimulus = (
                checksum(samples_at(file, where.path), where.start, where.count)
                for where in (self.response, self.stimulus)
            )
        except (OSError, KeyError, RuntimeError, ValueError) as error:
            raise InputError(f"The sweep's raw samples cannot be read ({error}).") from None
        return response, stimulus


class References:
    """A resolver of one file's references. HDF5 would search the whole file for each name."""

    def __init__(self, file: Hdf5File) -> None:
        self.file = file
        self._paths: dict[int, bytes] = {}

    def stretches(self, dataset: h5py.Dataset) -> list[SeriesSlice | None]:
        """Return the slices that a dataset of the type TraceReferences refers to."""
        return [
            None if count < 0 else SeriesSlice(self._path(reference), int(start), int(count))
            for start, count, reference in read_array(dataset)
        ]

    def _path(self, reference: h5py.Reference) -> str:
        if not self._paths:
            h5py.h5o.visit(self.file.id, self._note, info=True)
        found = h5py.h5r.dereference(reference, self.file.id)
        return "/" + self._paths[h5py.h5o.get_info(found).addr].decode()

    def _note(self, path: bytes, info: Any) -> None:
        self._paths[info.addr] = path


def target_at(path: str) -> LinkTarget:
    """Return a link target for the object at a path in the file."""
    return LinkTarget(path.rpartition("/")[2], path)


def checksum(samples: Any, start: int, count: int) -> str:
    """Return the SHA-256 of a stretch of unscaled samples, as little-endian float64."""
    limits.check_sweep_length(count, "a stored sweep")
    digest = hashlib.sha256()
    for first in range(start, start + count, CHUNK):
        part = samples[first : min(first + CHUNK, start + count)]
        digest.update(np.ascontiguousarray(part, dtype="<f8").data)
    return digest.hexdigest()


def digest_recorded_data(path: Path) -> str:
    """Return a SHA-256 of a file's recorded series, which adding results does not change."""
    digest = hashlib.sha256()

    def add(name: str, node: h5py.Group | h5py.Dataset) -> None:
        with suppress(OSError, TypeError):  # What cannot be read here is not compensated either.
            digest.update(ascii((name, sorted(node.attrs.items()))).encode())
            if isinstance(node, h5py.Dataset) and node.dtype.kind in "fiu":
                spans = [slice(k, k + CHUNK) for k in range(0, sum(node.shape[:1]), CHUNK)]
                for span in spans if node.ndim else [Ellipsis]:
                    digest.update(node[span].tobytes())

    with open_hdf5(path) as file:
        for name in ("acquisition", "stimulus"):
            if isinstance(group := file.get(name), h5py.Group):
                group.visititems(add)
    return digest.hexdigest()


def by_checksums_of_copies(sweeps: Iterable[RawSweep]) -> dict[tuple[str, ...], RawSweep]:
    """Map checksums to the sweeps that a run may have copied from linked files or other runs."""
    found = {}
    for sweep in sweeps:
        if not (sweep.response and sweep.stimulus) or sweep.response.path.startswith(RESULTS):
            with suppress(InputError):
                channels = sweep.usable_channels()
                found[tuple(checksum(c.values(), 0, c.count) for c in channels)] = sweep
    return found
