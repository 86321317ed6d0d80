"""The schema: loading it, and caching it in a file."""

import functools
import gc
import json
from pathlib import Path
from typing import Any

import h5py

from nwbcomp.io.store.nodes import NAMESPACE

_SPEC_LOCATION = ".specloc"
_UNION = f"{NAMESPACE}-union"


def namespace_path() -> Path:
    """The namespace file: inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).parents[2]
    folder = package / "schema" if (package / "schema").is_dir() else package.parent / "schema"
    return folder / f"{NAMESPACE}.namespace.yaml"


def register() -> None:
    """Make PyNWB know our types. It then caches the schema in every file that it writes.

    A file that is open already has its own copy of PyNWB's types, and would silently write ours
    as empty containers. Nothing leads from an ``NWBFile`` to its future writer, so all are taught.
    """
    from hdmf.build import BuildManager

    classes = _classes()
    for manager in [one for one in gc.get_objects() if type(one) is BuildManager]:
        type_map = manager.type_map
        known = type_map.namespace_catalog.namespaces
        if "core" in known:
            if NAMESPACE not in known:
                type_map.load_namespaces(str(namespace_path()))
            for name, cls in classes.items():
                type_map.register_container_type(NAMESPACE, name, cls)


@functools.cache
def _classes() -> dict[str, type]:
    import pynwb

    pynwb.load_namespaces(str(namespace_path()))
    names = pynwb.get_type_map().namespace_catalog.get_types(_types_file())
    return {name: pynwb.get_class(name, NAMESPACE) for name in names}


def cache(file: h5py.File) -> None:
    """Store the schema in `file`, so that plain PyNWB can read our types.

    The file keeps the core schema that it has, and gets today's only if it has none.
    """
    from hdmf.backends.hdf5 import H5SpecWriter
    from hdmf.backends.utils import NamespaceToBuilderHelper

    if _SPEC_LOCATION not in file.attrs:
        file.attrs[_SPEC_LOCATION] = file.require_group("specifications").ref
    cached, catalog = file[file.attrs[_SPEC_LOCATION]], _type_map().namespace_catalog
    for name in [NAMESPACE] if "core" in cached else ["hdmf-common", "core", NAMESPACE]:
        place = f"{name}/{catalog.get_namespace(name).version}"
        if place not in cached:
            builder = NamespaceToBuilderHelper.convert_namespace(catalog, name)
            builder.export("namespace", writer=H5SpecWriter(cached.create_group(place)))
    _cache_union(cached)


def _cache_union(cached: h5py.Group) -> None:
    """PyNWB validates a file against each of its extensions alone, and raises at the other's types.

    A namespace that only includes them all is then the one that it validates against.
    """
    extensions = sorted(cached.keys() - {"core", "hdmf-common", "hdmf-experimental", _UNION})
    version = f"1.0.{len(extensions)}"
    if len(extensions) > 1 and f"{_UNION}/{version}" not in cached:
        union = {
            "name": _UNION,
            "version": version,
            "doc": "All extensions in this file, to validate against. It defines no types.",
            "schema": [{"namespace": name} for name in extensions],
        }
        cached[f"{_UNION}/{version}/namespace"] = json.dumps({"namespaces": [union]})


def namespace() -> Any:
    """Our types, with those of today's core."""
    return _type_map().namespace_catalog.get_namespace(NAMESPACE)


def _types_file() -> str:
    return f"{NAMESPACE}.extensions.yaml"


@functools.cache
def _type_map() -> Any:
    """A copy of PyNWB's types with ours added, which leaves the user's own PyNWB as it is."""
    import pynwb

    type_map = pynwb.get_type_map()
    if NAMESPACE not in type_map.namespace_catalog.namespaces:
        type_map.load_namespaces(str(namespace_path()))
    return type_map
