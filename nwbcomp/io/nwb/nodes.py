"""A result as a tree of NWB objects, laid out once for both ways of writing it.

`hdf5` streams such a tree into a file, and `containers` adds it to an ``NWBFile`` in memory.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

NAMESPACE = "ndx-electrode-compensation"
MODULE = "icephys"
#: The types of a run in current clamp and of one in voltage clamp.
COMPENSATION, CORRECTION = RUN_TYPES = "ElectrodeCompensation", "SeriesResistanceCorrection"
#: The series within a corrected current that holds the soma's true potential.
SOMA_VOLTAGE = "soma_voltage"
#: The analysis that holds a run's membrane tests.
MEMBRANE_TESTS = "membrane_tests"
#: The analysis that holds the spikes and the steps.
FEATURES = "features"
#: Older versions of PyNWB cannot read an intracellular series without a gain.
UNKNOWN_GAIN = float("nan")
MODULE_DESCRIPTION = "Processed intracellular electrophysiology."


@dataclass(eq=False)
class LinkTarget:
    """The target of a link or a reference, which can be kept after the samples are released.

    `place` is a path in the file, or a container. For a node, it is set when the node is written.
    """

    name: str
    place: Any = None


#: A stretch of a series: its first sample, the number of samples, and the series.
Stretch = tuple[int, int, LinkTarget]


@dataclass(eq=False)
class Node:
    """One typed NWB object. Fields that are None are left out.

    Each of the `children` may point at the children before it.
    """

    type: str
    name: str
    attributes: Mapping[str, Any] = field(default_factory=dict)
    datasets: Mapping[str, Any] = field(default_factory=dict)
    links: Mapping[str, LinkTarget | None] = field(default_factory=dict)
    children: Iterable["Node"] = ()
    target: LinkTarget = field(init=False)

    def __post_init__(self) -> None:
        self.target = LinkTarget(self.name)


@dataclass(eq=False, kw_only=True)
class Data(Node):
    """A typed dataset: an array of numbers or text, or a list of targets or of stretches."""

    data: Any


@dataclass(eq=False, kw_only=True)
class Series(Node):
    """A time series, with either `start` and `rate` or `timestamps`.

    Only a file on disk can be given `conversion`, `offset` and the units of other `datasets`.
    The `data` are stored as `dtype`, if that is given.
    """

    data: np.ndarray
    unit: str
    dtype: type | None = None
    start: float | None = None
    rate: float | None = None
    timestamps: np.ndarray | None = None
    conversion: float = 1.0
    offset: float = 0.0
    dataset_units: Mapping[str, str] = field(default_factory=dict)


@dataclass(eq=False, kw_only=True)
class Columns(Node):
    """A dynamic table, whose children are its columns and their indices."""

    rows: int


def column(name: str, data: Any, description: str, unit: str | None = None) -> Data:
    """Return a column with one value in each row."""
    if unit is None:
        return Data("VectorData", name, {"description": description}, data=data)
    return Data("QuantityVectorData", name, {"description": description, "unit": unit}, data=data)


def ragged_column(name: str, rows: Sequence[Sequence[Any]], description: str) -> list[Data]:
    """Return a column of several values per row, and its index; nothing if all are empty."""
    values = [value for row in rows for value in row]
    if not values:
        return []
    flat = column(
        name, texts(values) if isinstance(values[0], str) else np.array(values), description
    )
    return with_index(flat, rows)


def with_index(flat: Data, rows: Sequence[Sequence[Any]]) -> list[Data]:
    """Return a column that holds `rows` end to end, and the index of where each row ends."""
    ends = np.cumsum([len(row) for row in rows]).astype(np.uint32)
    return [flat, Data("VectorIndex", f"{flat.name}_index", {"target": flat.target}, data=ends)]


def storable(text: str) -> str:
    """Return `text` without the null characters and undecodable bytes that HDF5 cannot hold."""
    return text.encode(errors="replace").decode().replace("\0", "")


def texts(values: Iterable[Any]) -> np.ndarray:
    """Return `values` as an array of text that HDF5 can hold."""
    return np.array([storable(str(value)) for value in values], dtype=object)
