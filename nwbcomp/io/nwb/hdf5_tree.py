"""Finding the objects of an HDF5 file and of the files that it links to, and reading from them."""

import os
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any

import h5py
import numpy as np

from nwbcomp.core.errors import InputError
from nwbcomp.io.nwb.hdf5_files import Hdf5File
from nwbcomp.io.nwb.hdf5_values import child, link_target, samples_at, text_in

# An open dataset keeps its unpacked chunks. A few serve one long series, but keeping all datasets
# open would fill the memory.
_OPEN_DATASETS = 4


class Hdf5Tree:
    """An index that gives each object one path, whichever links and references lead to it.

    Attributes
    ----------
    broken_links : dict
        For each broken link that was found, the file that it names.
    """

    def __init__(self, file: Hdf5File) -> None:
        self.file = file
        self.broken_links: dict[str, str] = {}
        self._number = h5py.h5g.get_objinfo(file.id).fileno
        self._paths: dict[Any, str] = {}
        self._dataset = lru_cache(maxsize=_OPEN_DATASETS)(partial(samples_at, file))

    def close(self) -> None:
        """Close the linked files."""
        self._dataset.cache_clear()

    def groups(self, folder: str) -> Iterator[tuple[str, h5py.Group]]:
        """Yield the groups in `folder` that have not been seen before, with their paths."""
        parent: Any = self.file
        for name in folder.strip("/").split("/"):
            parent = self._child(parent, name) if isinstance(parent, h5py.Group) else None
        for name in parent if isinstance(parent, h5py.Group) else ():
            if not isinstance(group := self._child(parent, name), h5py.Group):
                continue
            # An object that is linked in twice is still one recording.
            if (key := self._identity(group.id)) not in self._paths:
                self._paths[key] = f"{folder}/{name}"
                yield f"{folder}/{name}", group

    def path_of(self, reference: h5py.Reference) -> str | None:
        """Return the path that a reference leads to, or None if it is broken."""
        try:
            item = h5py.h5r.dereference(reference, self.file.id)
        except (ValueError, KeyError, OSError, RuntimeError):
            return None
        return None if item is None else self.path_to(item)

    def path_to(self, item: Any) -> str | None:
        """Return the path of a low-level object, or None if only a linked file holds it.

        Paths are cached, because HDF5 searches the whole file for a reference's name.
        """
        key = self._identity(item)
        if key not in self._paths and not self.other_file(item):
            self._paths[key] = text_in(h5py.h5i.get_name(item))
        return self._paths.get(key)

    def other_file(self, item: Any) -> str | None:
        """Return the path of the linked file that holds an object. File numbers are not stable."""
        if h5py.h5g.get_objinfo(item).fileno == self._number:
            return None
        return os.path.realpath(os.fsdecode(h5py.h5f.get_name(item)))

    def read(self, path: str, first: int, last: int) -> np.ndarray:
        """Return the samples of the series at `path` from one index up to another."""
        if not self.file:
            raise InputError("The file is closed. Load its sweeps while it is open.")
        return np.reshape(self._dataset(path)[first:last], -1)

    def _child(self, group: h5py.Group, name: str) -> Any:
        found = child(group, name)
        if found is None and (target := link_target(group, name)):
            self.broken_links[text_in(name)] = target
        return found

    def _identity(self, item: Any) -> Any:
        info = h5py.h5g.get_objinfo(item)
        return info.objno if info.fileno == self._number else (self.other_file(item), info.objno)
