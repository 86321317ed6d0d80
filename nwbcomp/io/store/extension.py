"""Caching our NWB extension's schema in a file."""

import json

import h5py

from nwbcomp.io.store.nodes import NAMESPACE

_SPEC_LOCATION = ".specloc"
_UNION = f"{NAMESPACE}-union"


def cache(file: h5py.File) -> None:
    """Store the schema in `file`, so that plain PyNWB can read our types.

    The file keeps the core schema that it has, and gets today's only if it has none.
    """
    from nwbcomp.io.store import schema  # HDMF and pandas, which reading a file does without.

    if _SPEC_LOCATION not in file.attrs:
        file.attrs[_SPEC_LOCATION] = file.require_group("specifications").ref
    cached = file[file.attrs[_SPEC_LOCATION]]
    if "core" not in cached:
        schema.write_core(cached)
    schema.write_ours(cached)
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
