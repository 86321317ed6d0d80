"""Streaming a tree of nodes into an NWB file.

PyNWB is not used for this. Appending with PyNWB rewrites the file's version and cached schema,
after which a valid old file fails validation. PyNWB also needs every sweep's containers in memory
at once.
"""

import uuid
from typing import Any

import h5py
import numpy as np

from nwbcomp.core.errors import FileError
from nwbcomp.io.nwb.hdf5_values import link_target
from nwbcomp.io.nwb.nodes import (
    MODULE,
    MODULE_DESCRIPTION,
    NAMESPACE,
    Columns,
    Data,
    LinkTarget,
    Node,
    Series,
    storable,
    texts,
)

_OF_HDMF = "DynamicTableRegion", "ElementIdentifiers", "VectorData", "VectorIndex"
_OF_CORE = (
    "CurrentClampSeries",
    "CurrentClampStimulusSeries",
    "Device",
    "IntracellularElectrode",
    "IntracellularElectrodesTable",
    "IntracellularRecordingsTable",
    "IntracellularResponsesTable",
    "IntracellularStimuliTable",
    "ProcessingModule",
    "SequentialRecordingsTable",
    "SimultaneousRecordingsTable",
    "TimeIntervals",
    "TimeSeries",
    "TimeSeriesReferenceVectorData",
    "Units",
    "VoltageClampSeries",
    "VoltageClampStimulusSeries",
)
_FOREIGN = dict.fromkeys(_OF_HDMF, "hdmf-common") | dict.fromkeys(_OF_CORE, "core")
_STRETCH = np.dtype([("idx_start", "<i8"), ("count", "<i8"), ("timeseries", h5py.ref_dtype)])
# Smaller arrays take more room with a chunk index than without compression.
_COMPRESS_FROM = 2048
_CHUNK = 1 << 17
_DEVICE = "unnamed_amplifier"


def append(file: h5py.File, node: Node) -> h5py.Group:
    """Write `node` under ``processing/icephys``, with nwbcomp's schema, and return its group."""
    # Reading does not need HDMF and pandas, which this imports.
    from nwbcomp.io.nwb.schema import cache_schema

    processing = _own_group(file, "processing")
    if not processing.id.links.exists(MODULE.encode()):
        write(processing, Node("ProcessingModule", MODULE, {"description": MODULE_DESCRIPTION}))
    module = _own_group(file, f"processing/{MODULE}")
    cache_schema(file)
    return write(module, node)


def add_electrode(file: h5py.File, path: str) -> None:
    """Write an electrode and its device, for series that link to no electrode in this file."""
    devices = _own_group(file, "general/devices")
    device = Node("Device", _DEVICE, {"description": "The amplifier, which the file did not name."})
    if devices.id.links.exists(_DEVICE.encode()):
        device.target.place = f"{devices.name}/{_DEVICE}"
    else:
        write(devices, device)
    folder, _, name = path.rpartition("/")
    about = {"description": "An electrode that nwbcomp added for sweeps that link to none."}
    electrode = Node("IntracellularElectrode", name, {}, about, {"device": device.target})
    write(_own_group(file, folder), electrode)


def _own_group(file: h5py.File, path: str) -> h5py.Group:
    """Return a group, creating it if needed. Refuse a link, which would change another file."""
    group = file
    for name in path.strip("/").split("/"):
        if not group.id.links.exists(name.encode()):
            group.create_group(name)
        group = None if link_target(group, name) else group.get(name)
        if not isinstance(group, h5py.Group) or group.file != file:
            raise FileError(
                f"{path} is not a group of this file, so no result can be added to it. "
                "Export the file with PyNWB first, with link_data=False."
            )
    return group


def compression(data: np.ndarray) -> dict[str, Any]:
    """Return the storage options for `data`.

    Higher levels of gzip would take twice as long to save a few percent.
    """
    if data.size < _COMPRESS_FROM or data.dtype.kind not in "fiub":
        return {}
    chunks = (min(len(data), _CHUNK),) if data.ndim == 1 else True
    return {"compression": "gzip", "compression_opts": 1, "shuffle": True, "chunks": chunks}


def write(parent: h5py.Group, node: Node) -> Any:
    """Write `node` into a group, and return the group or the dataset that it became."""
    if isinstance(node, Data):
        made = _dataset(parent, node.name, node.data)
    else:
        made = parent.create_group(node.name)
    node.target.place = made.name
    identity = {
        "neurodata_type": node.type,
        "namespace": _FOREIGN.get(node.type, NAMESPACE),
        "object_id": str(uuid.uuid4()),
    }
    _describe(made, **identity, **node.attributes)
    for name, value in node.datasets.items():
        if value is not None:
            _dataset(made, name, value)
    for name, target in node.links.items():
        if target is not None:
            made[name] = h5py.SoftLink(target.place)
    if isinstance(node, Series):
        _write_samples(made, node)
    if isinstance(node, Columns):
        columns = (child for child in node.children if isinstance(child, Data))
        _describe(made, colnames=texts(c.name for c in columns if c.type != "VectorIndex"))
        write(made, Data("ElementIdentifiers", "id", data=np.arange(node.rows)))
    if node.type == "VectorIndex":
        _describe(made, description=f"Index for {node.attributes['target'].name}.")
    for child in node.children:
        write(made, child)
    return made


def _write_samples(group: h5py.Group, series: Series) -> None:
    data = _dataset(group, "data", series.data, series.dtype)
    scale = {"conversion": series.conversion, "offset": series.offset}
    _describe(data, unit=series.unit, resolution=-1.0, **scale)
    for name, unit in series.dataset_units.items():
        if name in group:
            _describe(group[name], unit=unit)
    if series.timestamps is None:
        _describe(_dataset(group, "starting_time", series.start), rate=series.rate, unit="seconds")
    else:
        times = _dataset(group, "timestamps", series.timestamps)
        _describe(times, interval=np.int32(1), unit="seconds")


def _describe(made: h5py.HLObject, /, **attributes: Any) -> None:
    for name, value in attributes.items():
        if isinstance(value, LinkTarget):
            made.attrs[name] = _reference(made, value)
        elif isinstance(value, np.ndarray) and value.dtype == object:
            made.attrs.create(name, value, dtype=h5py.string_dtype())
        elif value is not None:
            made.attrs[name] = storable(value) if isinstance(value, str) else value


def _dataset(group: h5py.Group, name: str, value: Any, dtype: Any = None) -> h5py.Dataset:
    if isinstance(value, str):
        return group.create_dataset(name, data=storable(value), dtype=h5py.string_dtype())
    if isinstance(value, list) and isinstance(value[0], LinkTarget):
        known = {target: _reference(group, target) for target in set(value)}
        return group.create_dataset(name, data=[known[t] for t in value], dtype=h5py.ref_dtype)
    if isinstance(value, list):
        rows = [(start, count, _reference(group, target)) for start, count, target in value]
        return group.create_dataset(name, data=np.array(rows, dtype=_STRETCH))
    array = np.asarray(value)
    dtype = h5py.string_dtype() if array.dtype == object else dtype or array.dtype
    return group.create_dataset(name, data=array, dtype=dtype, **compression(array))


def _reference(near: h5py.HLObject, target: LinkTarget) -> h5py.Reference:
    return h5py.h5r.create(near.file.id, target.place.encode(), h5py.h5r.OBJECT)
