"""Adding a tree of nodes to an ``NWBFile`` in memory, which its owner then writes."""

from typing import Any

import numpy as np
import pynwb

from nwbcomp.io.store import extension
from nwbcomp.io.store.hdf5 import compression
from nwbcomp.io.store.nodes import (
    MODULE,
    MODULE_DESCRIPTION,
    NAMESPACE,
    Columns,
    Data,
    Node,
    Series,
    Target,
    storable,
)


def attach(nwbfile: pynwb.NWBFile, node: Node) -> Any:
    """Add `node` under ``processing/icephys``, and return its container."""
    extension.register()
    container = _container(node)
    if MODULE not in nwbfile.processing:
        nwbfile.create_processing_module(MODULE, MODULE_DESCRIPTION)
    nwbfile.processing[MODULE].add(container)
    return container


def _container(node: Node) -> Any:
    cls = pynwb.get_class(node.type, NAMESPACE)
    fields = {**node.attributes, **node.datasets, **node.links}
    children = [_container(child) for child in node.children]
    arguments: dict[str, Any] = {}
    if isinstance(node, Data):
        fields["data"] = node.data
    elif isinstance(node, Columns):
        arguments = {"columns": children, "id": np.arange(node.rows)}
    else:
        arguments = _by_argument(cls, children)
    if isinstance(node, Series):
        fields |= {"data": node.data, "unit": node.unit, "timestamps": node.timestamps}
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
    if isinstance(value, Target):
        return value.place
    if isinstance(value, list | tuple):
        return type(value)(map(_value, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.tolist()
    return storable(value) if isinstance(value, str) else value
