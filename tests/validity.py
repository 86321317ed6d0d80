"""PyNWB's validation, without loading the same cached schema again for each file."""

import h5py
import pynwb
from hdmf.build import BuildManager
from hdmf.validate import ValidatorMap
from pynwb.validation import get_cached_namespaces_to_validate

_LOADED = {}


def validate(path):
    """Return what ``pynwb.validate`` finds in a file, against the schema that the file holds."""
    if (text := _cached_schema(path)) not in _LOADED:
        names, manager, _ = get_cached_namespaces_to_validate(str(path))
        assert names
        namespaces = map(manager.namespace_catalog.get_namespace, names)
        _LOADED[text] = manager.type_map, list(map(ValidatorMap, namespaces))
    type_map, validators = _LOADED[text]
    with pynwb.NWBHDF5IO(path, manager=BuildManager(type_map)) as io:
        return [error for one in validators for error in one.validate(io.read_builder())]


def _cached_schema(path):
    with h5py.File(path) as file:
        group, names = file[file.attrs[".specloc"]], []
        group.visit(names.append)
        return tuple((n, group[n][()]) for n in names if isinstance(group[n], h5py.Dataset))
