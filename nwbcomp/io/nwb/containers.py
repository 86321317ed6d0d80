"""Adding a tree of nodes to an ``NWBFile`` in memory, which its owner then writes."""

import functools
from collections.abc import Callable
from typing import Any

import h5py
import numpy as np
import pynwb

from nwbcomp.core.errors import InputError
from nwbcomp.io.nwb import schema
from nwbcomp.io.nwb.hdf5 import compression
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
)


@functools.cache
def register_types() -> None:
    """Register nwbcomp's types with PyNWB, so that any writer opened afterwards knows them."""
    if NAMESPACE not in pynwb.available_namespaces():
        pynwb.load_namespaces(str(schema.namespace_path()))
    for name in schema.own_types():
        pynwb.get_class(name, NAMESPACE)


def attach(nwbfile: pynwb.NWBFile, node: Node) -> Any:
    """Add `node` under ``processing/icephys``, and return its container."""
    if NAMESPACE not in pynwb.available_namespaces():
        _refuse_waiting_writer()
    register_types()
    class_of = pynwb.get_class
    # A file that was read is written with its reader's classes, which its earlier runs use too.
    if reader := nwbfile.get_read_io():
        types = reader.manager.type_map
        if NAMESPACE not in types.namespace_catalog.namespaces:
            types.load_namespaces(str(schema.namespace_path()))
        class_of = types.get_dt_container_cls
    container = _container(node, class_of)
    if MODULE not in nwbfile.processing:
        nwbfile.create_processing_module(MODULE, MODULE_DESCRIPTION)
    nwbfile.processing[MODULE].add(container)
    return container


def _refuse_waiting_writer() -> None:
    """Refuse to go on while a new file is open, and still empty.

    Its writer copied PyNWB's types when it was opened. Without nwbcomp's types, the writer would
    silently write a run as an empty container, or fail midway through an export.
    """
    for file in map(h5py.File, h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE)):
        if file.mode != "r" and not len(file):
            raise InputError(
                f"{file.filename} is open for writing already, so PyNWB cannot write a run to it. "
                "Call compensate or add_to_nwbfile before you open that file."
            )


def _container(node: Node, class_of: Callable[[str, str], type]) -> Any:
    cls = class_of(node.type, NAMESPACE)
    fields = {**node.attributes, **node.datasets, **node.links}
    children = [_container(child, class_of) for child in node.children]
    arguments: dict[str, Any] = {}
    if isinstance(node, Data):
        fields["data"] = node.data
    elif isinstance(node, Columns):
        arguments = {"columns": children, "id": np.arange(node.rows)}
    else:
        arguments = _by_argument(cls, children)
    if isinstance(node, Series):
        data = node.data.astype(node.dtype) if node.dtype else node.data
        fields |= {"data": data, "unit": node.unit, "timestamps": node.timestamps}
        fields |= {"starting_time": node.start, "rate": node.rate}
    arguments |= {name: _value(value) for name, value in fields.items() if value is not None}
    values = arguments.get("data")
    if isinstance(values, np.ndarray) and (options := compression(values)):
        arguments["data"] = pynwb.H5DataIO(values, **options)
    elif node.type == "TraceReferences":
        # NeuroConv fails to choose a compression for references, unless they have settings already.
        arguments["data"] = pynwb.H5DataIO(values)
    node.target.place = cls(name=node.name, **arguments)
    return node.target.place


def _by_argument(cls: type, children: list[Any]) -> dict[str, Any]:
    """Group children by the constructor's argument for their type, or else by their own name."""
    arguments: dict[str, Any] = {}
    for child in children:
        lists = [c["attr"] for c in getattr(cls, "__clsconf__", ()) if isinstance(child, c["type"])]
        if lists:
            arguments.setdefault(lists[0], []).append(child)
        else:
            arguments[child.name] = child
    return arguments


def _value(value: Any) -> Any:
    if isinstance(value, LinkTarget):
        return value.place
    if isinstance(value, list | tuple):
        return type(value)(map(_value, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.tolist()
    return storable(value) if isinstance(value, str) else value
