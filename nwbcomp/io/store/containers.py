"""Adding a tree of nodes to an ``NWBFile`` in memory, which its owner then writes."""

import gc
from collections.abc import Callable
from typing import Any

import numpy as np
import pynwb
from hdmf.build import BuildManager

from nwbcomp.io.store import schema
from nwbcomp.io.store.hdf5 import compression
from nwbcomp.io.store.nodes import (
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


def attach(nwbfile: pynwb.NWBFile, node: Node) -> Any:
    """Add `node` under ``processing/icephys``, and return its container."""
    if NAMESPACE not in pynwb.available_namespaces():
        pynwb.load_namespaces(str(schema.namespace_path()))
    _register_with_open_writers()
    # A file that was read is written with its reader's classes, which its earlier runs have too.
    reader = nwbfile.get_read_io()
    class_of = reader.manager.type_map.get_dt_container_cls if reader else pynwb.get_class
    container = _container(node, class_of)
    if MODULE not in nwbfile.processing:
        nwbfile.create_processing_module(MODULE, MODULE_DESCRIPTION)
    nwbfile.processing[MODULE].add(container)
    return container


def _register_with_open_writers() -> None:
    """Tell every reader and writer that is open already of our types.

    Each copied PyNWB's types when it was opened. Without ours, it silently writes a run as an
    empty container, or fails midway through an export. ``nwbfile.read_io`` leads only to a reader,
    and nothing public to the writer of a new file or of an export, so all objects are searched.
    tests/io/store/test_containers.py notices when HDMF makes that needless, or not enough.
    """
    classes = {name: pynwb.get_class(name, NAMESPACE) for name in schema.own_types()}
    for type_map in [one.type_map for one in gc.get_objects() if type(one) is BuildManager]:
        known = type_map.namespace_catalog.namespaces
        if "core" not in known:
            continue
        if NAMESPACE not in known:
            type_map.load_namespaces(str(schema.namespace_path()))
        # One that has read a run keeps its own classes, or it could not write that run again.
        own = type_map.get_dt_container_cls("ElectrodeCompensation", NAMESPACE, autogen=False)
        if not isinstance(own, type):
            for name, cls in classes.items():
                type_map.register_container_type(NAMESPACE, name, cls)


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
    if isinstance(node, Data | Series) and (options := _compression(arguments["data"])):
        arguments["data"] = pynwb.H5DataIO(arguments["data"], **options)
    node.target.place = cls(name=node.name, **arguments)
    return node.target.place


def _by_argument(cls: type, children: list[Any]) -> dict[str, Any]:
    """Children go to the argument for all of their type, or else to the one with their name."""
    arguments: dict[str, Any] = {}
    for child in children:
        lists = [c["attr"] for c in getattr(cls, "__clsconf__", ()) if isinstance(child, c["type"])]
        if lists:
            arguments.setdefault(lists[0], []).append(child)
        else:
            arguments[child.name] = child
    return arguments


def _compression(data: Any) -> dict[str, Any]:
    return compression(data) if isinstance(data, np.ndarray) else {}


def _value(value: Any) -> Any:
    if isinstance(value, LinkTarget):
        return value.place
    if isinstance(value, list | tuple):
        return type(value)(map(_value, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.tolist()
    return storable(value) if isinstance(value, str) else value
