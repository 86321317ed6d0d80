"""An ``NWBFile`` laid out as HDF5, so that one reader serves whatever holds the series.

The outline is the file that PyNWB would write, but in memory and without the series' samples. The
samples stay where they are, in arrays or in a Zarr store, until a sweep is read. The ``NWBFile`` is
left as it was, so its owner can still write it.
"""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
import pynwb
from hdmf.build import BuildManager, GroupBuilder
from hdmf.data_utils import AbstractDataChunkIterator, DataIO

from nwbcomp.core.errors import InputError
from nwbcomp.io.nwb.hdf5_files import writable
from nwbcomp.io.nwb.nodes import MODULE

#: A function that takes a dataset's path and values, and returns what to write there.
_Choice = Callable[[str, Any], Any]


def write_outline(nwbfile: pynwb.NWBFile) -> tuple[BinaryIO, dict[str, Any]]:
    """Return the outline, and the arrays that belong in its empty datasets, by their paths.

    An iterator can be read only once, so None is returned in its place.
    """
    samples: dict[str, Any] = {}

    def hold_back(path: str, values: Any) -> Any:
        if isinstance(values, AbstractDataChunkIterator):
            samples[path] = None
            return np.empty(0, values.dtype)
        if not path.endswith("/data") or path.startswith(f"/processing/{MODULE}/"):
            return values
        array = values if hasattr(values, "dtype") else np.asarray(values)
        if array.dtype.kind not in "fiu" or 0 in array.shape or not array.shape:
            return values
        samples[path] = array
        return pynwb.H5DataIO(shape=array.shape, dtype=array.dtype, chunks=True)

    with h5py.File(image := io.BytesIO(), "w") as file:
        _write(nwbfile, file, hold_back)
    return image, samples


def write_whole(nwbfile: pynwb.NWBFile, path: Path) -> None:
    """Write the file with its samples. Raise `InputError` if that would use up an iterator."""

    def keep(path: str, values: Any) -> Any:
        if isinstance(values, AbstractDataChunkIterator):
            raise InputError(f"{path} comes from an iterator. Write the file first.")
        return values

    with writable(path, "w") as (file, _):
        _write(nwbfile, file, keep)


def _write(nwbfile: pynwb.NWBFile, file: h5py.File, choose: _Choice) -> None:
    reader = nwbfile.get_read_io()
    manager = _Bystander(reader.manager if reader else pynwb.get_manager(), choose)
    try:
        with pynwb.NWBHDF5IO(mode="w", file=file, manager=manager) as writer:
            writer.write(nwbfile, link_data=False)
    except (InputError, OSError):
        raise
    except Exception as error:  # HDMF raises errors of every type for an incomplete file.
        raise InputError(
            f"PyNWB cannot lay out this NWBFile ({error}). Complete it so that it can be written, "
            "and keep any file that it was read from open."
        ) from error


class _Bystander(BuildManager):
    """A manager that builds as for an export, which does not tie the containers to the new file."""

    def __init__(self, own: BuildManager, choose: _Choice) -> None:
        super().__init__(own.type_map)
        self._own, self._choose = own, choose

    def build(self, container: Any, **options: Any) -> Any:
        if options.get("root"):
            built = super().build(container, **options, export=True)
            self._replace_values(built, "")
            return built
        built = super().build(container, **options)
        # MIES gives its amplifier's settings units of their own, which PyNWB drops.
        for name, stored in getattr(self._own.get_builder(container), "datasets", {}).items():
            if name in built.datasets and (unit := stored.attributes.get("unit")):
                built.datasets[name].attributes.setdefault("unit", unit)
        return built

    def _replace_values(self, group: GroupBuilder, path: str) -> None:
        for name, dataset in group.datasets.items():
            dataset["data"] = self._choose(f"{path}/{name}", _unwrap(dataset.data))
        for name, below in group.groups.items():
            self._replace_values(below, f"{path}/{name}")


def array_in(values: Any) -> Any:
    """Return the array that a container's field holds, or None if it cannot be read twice."""
    values = _unwrap(values)
    return None if isinstance(values, AbstractDataChunkIterator) else values


def _unwrap(values: Any) -> Any:
    """Return the values inside a wrapper of storage settings, or the array inside an iterator."""
    if isinstance(values, DataIO):
        return _unwrap(values.data) if values.valid else np.empty(0, values.dtype)
    if isinstance(values, AbstractDataChunkIterator):
        array = getattr(values, "data", None)
        return array if hasattr(array, "__getitem__") else values
    return values
