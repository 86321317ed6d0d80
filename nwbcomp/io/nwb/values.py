"""Reading plain values from a stored result, which may have been damaged since it was written."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np

from nwbcomp.core.errors import FileError, NwbcompError
from nwbcomp.io.nwb.hdf5_values import is_elsewhere, is_stored_elsewhere
from nwbcomp.io.nwb.nodes import MODULE

#: The most values that one stored array may declare: 4 GB of float64.
LARGEST_ARRAY = 500_000_000
#: The most rows that a stored table, or entries that a list of text, may declare.
LARGEST_LIST = 20_000_000


@contextmanager
def reading(group: h5py.Group) -> Iterator[None]:
    """Turn any error from missing or malformed contents of `group` into a `FileError`."""
    try:
        yield
    except NwbcompError:
        raise
    except (
        AttributeError,
        LookupError,
        OSError,
        OverflowError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        name = group.name.removeprefix(f"/processing/{MODULE}/")
        raise FileError(
            f"The stored result {name} is damaged ({error}). Make it again from the recording."
        ) from None


def text_of(value: Any) -> str:
    """Return a value as text, whether or not HDF5 holds it as bytes."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def read_array(dataset: h5py.Dataset) -> np.ndarray:
    """Return a whole dataset, with text decoded."""
    if is_elsewhere(dataset):
        raise ValueError(f"{dataset.name} is not stored in this file")
    is_text = h5py.check_string_dtype(dtype := dataset.dtype)
    limit = LARGEST_ARRAY if dtype.kind in "fiub" else LARGEST_LIST
    if dataset.size > limit:
        raise FileError(
            f"{dataset.name} declares {dataset.size:.3g} values, beyond the limit of {limit:.3g}. "
            "The file is probably damaged."
        )
    return np.asarray((dataset.asstr("utf-8", "replace") if is_text else dataset)[...])


def read_member(group: h5py.Group, name: str) -> np.ndarray:
    """Read a group's dataset like `read_array`, but faster for numbers, through low-level h5py."""
    stored = h5py.h5d.open(group.id, name.encode())
    shape, dtype = stored.shape, stored.dtype
    if dtype.kind not in "fiub" or math.prod(shape) > LARGEST_LIST or is_stored_elsewhere(stored):
        return read_array(group[name])
    stored.read(h5py.h5s.ALL, h5py.h5s.ALL, values := np.empty(shape, dtype))
    return values


def read_list(group: h5py.Group, name: str) -> list[Any]:
    """Return an optional dataset as a list."""
    return read_array(group[name]).tolist() if name in group else []


def read_json(group: h5py.Group, name: str) -> dict[str, Any]:
    """Return an optional dataset's JSON object, or an empty one."""
    return dict(json.loads(read_array(group[name]).item())) if name in group else {}


def to_json(value: Any) -> str:
    """Return a value as JSON text, with NumPy's numbers and arrays as plain ones."""
    return json.dumps(value, default=lambda item: item.tolist())


def children(group: h5py.Group | dict[str, Any], nwb_type: str) -> dict[str, Any]:
    """Return the members of `group` that have an NWB type, by name."""
    return {
        name: member
        for name, member in group.items()
        if member is not None and text_of(member.attrs.get("neurodata_type", "")) == nwb_type
    }
