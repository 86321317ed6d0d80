"""Members, numbers and texts of an HDF5 file, however its writer stored them.

Describing a sweep takes some twenty such reads. h5py's low-level interface does each several times
faster than its high-level interface, which is used only for values of an unusual type or shape.
"""

import math
import os
from typing import Any

import h5py
import numpy as np
from h5py import h5a, h5s, h5t

from nwbcomp.io.nwb.hdf5_files import Hdf5File, is_on_disk, linked_file, open_hdf5

_TEXT = h5py.string_dtype()
_TEXT_IN_MEMORY = h5t.py_create(_TEXT)
_NUMERIC = (h5t.TypeIntegerID, h5t.TypeFloatID)
_MOST_HOPS = 4  # Following at most this many links between files ends any ring of links.


def member(group: Any, path: str, hops: int = _MOST_HOPS) -> Any:
    """Return the group or dataset at `path`, following links to other files, or None."""
    for name in filter(None, path.split("/")):
        if not isinstance(group, h5py.Group):
            return None
        group = child(group, name, hops)
    return group


def child(group: h5py.Group, name: str | bytes, hops: int = _MOST_HOPS) -> Any:
    """Return one member of a group, like `member`. h5py gives a non-UTF-8 name as bytes."""
    key, links = name.encode() if isinstance(name, str) else name, group.id.links
    if not links.exists(key):
        return None
    if links.get_info(key).type == h5py.h5l.TYPE_EXTERNAL:
        return _follow(group, key, hops - 1) if hops and is_on_disk(group.file) else None
    try:
        found = h5py.h5o.open(group.id, key)
    except KeyError:
        return None
    if isinstance(found, h5py.h5d.DatasetID):
        return h5py.Dataset(found, readonly=True)
    return h5py.Group(found) if isinstance(found, h5py.h5g.GroupID) else None


def link_target(group: h5py.Group, name: str | bytes) -> str | None:
    """Return the file that a member of `group` names, if it is an external link."""
    key, links = name.encode() if isinstance(name, str) else name, group.id.links
    is_external = links.exists(key) and links.get_info(key).type == h5py.h5l.TYPE_EXTERNAL
    return text_in(links.get_val(key)[0]) if is_external else None


def text_attribute(item: h5py.HLObject, name: str) -> str:
    """Return an attribute as text, or "" if it is missing or is not text."""
    if not h5a.exists(item.id, name.encode()):
        return ""
    attribute = h5a.open(item.id, name.encode())
    kind = attribute.get_type()
    if not (isinstance(kind, h5t.TypeStringID) and kind.is_variable_str() and _is_one(attribute)):
        return text_in(item.attrs[name])
    value = np.empty((), _TEXT)
    attribute.read(value, _TEXT_IN_MEMORY)
    return text_in(value)


def number_attribute(item: h5py.HLObject, name: str, default: float | None = None) -> float | None:
    """Return an attribute as a finite number, None if it is not one, or `default` if missing."""
    if not h5a.exists(item.id, name.encode()):
        return default
    attribute = h5a.open(item.id, name.encode())
    if not (isinstance(attribute.get_type(), _NUMERIC) and _is_one(attribute)):
        return number_in(item.attrs[name])
    value = np.empty(())
    attribute.read(value, h5t.NATIVE_DOUBLE)
    return number_in(value)


def dataset_text(dataset: Any) -> str:
    """Return the single text in a dataset, or "" for anything else."""
    return text_in(dataset[()]) if not is_elsewhere(dataset) and _is_one(dataset.id) else ""


def dataset_number(dataset: Any) -> float | None:
    """Return the single finite number in a dataset, or None for anything else."""
    if is_elsewhere(dataset) or not _is_one(dataset.id):
        return None
    if not isinstance(dataset.id.get_type(), _NUMERIC):
        return number_in(dataset[()])
    value = np.empty(())
    dataset.id.read(h5s.ALL, h5s.ALL, value, h5t.NATIVE_DOUBLE)
    return number_in(value)


def text_in(value: Any) -> str:
    """Return a text, which may be stored as bytes or as an array of one element."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value.encode(errors="replace").decode() if isinstance(value, str) else ""


def number_in(value: Any) -> float | None:
    """Return a finite number, which may be stored as an array of one element."""
    try:
        number = float(np.asarray(value).item())
    except (TypeError, ValueError):
        return None
    return number if math.isfinite(number) else None


def is_elsewhere(dataset: Any) -> bool:
    """Return whether this is not a dataset, or is one with virtual or external storage.

    Such a dataset is never read. It may name any file on this machine, and HDF5 fills in zeros if
    that file is missing.
    """
    return not isinstance(dataset, h5py.Dataset) or is_stored_elsewhere(dataset.id)


def is_stored_elsewhere(dataset: h5py.h5d.DatasetID) -> bool:
    """Return whether a low-level dataset has virtual or external storage."""
    storage = dataset.get_create_plist()
    return storage.get_layout() == h5py.h5d.VIRTUAL or storage.get_external_count() > 0


def samples_at(file: Hdf5File, series: str) -> Any:
    """Return the unread, unscaled samples of a series. Raise `OSError` if they are missing."""
    if is_elsewhere(data := member(file, f"{series}/data")):
        raise OSError("the samples, or the file that holds them, are missing")
    return file.samples.get(data.name, data) if file.samples else data


def _follow(group: h5py.Group, link: bytes, hops: int) -> Any:
    """Follow an external link. HDF5 itself would search the working folder too, and need locks."""
    name, inside = group.id.links.get_val(link)
    path = linked_file(group.file.filename, os.fsdecode(name))
    try:
        return path and member(open_hdf5(path), text_in(inside), hops)
    except OSError:
        return None


def _is_one(item: Any) -> bool:
    """Return whether there is one value, since a low-level read does not check its buffer."""
    return item.get_space().get_simple_extent_npoints() == 1
