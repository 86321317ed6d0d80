"""The schema of nwbcomp's NWB extension, as HDMF objects and as a file caches it.

It is loaded with HDMF alone, and with only the parts of NWB's schema that it builds on. Importing
PyNWB and extending all of its types would take longer than compensating an ordinary file.
"""

import functools
import json
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import h5py
import yaml
from hdmf.backends.hdf5 import H5SpecWriter
from hdmf.backends.utils import NamespaceToBuilderHelper
from hdmf.spec import DatasetSpec, GroupSpec, NamespaceCatalog, SpecNamespace, SpecReader

from nwbcomp.io.nwb.nodes import NAMESPACE

_SPEC_LOCATION = ".specloc"
_UNION = f"{NAMESPACE}-union"
# These files define the types that the extension builds on. Each follows those that it needs.
_FOUNDATIONS = (
    ("hdmf", "common/hdmf-common-schema/common/base.yaml"),
    ("hdmf", "common/hdmf-common-schema/common/table.yaml"),
    ("pynwb", "nwb-schema/core/nwb.base.yaml"),
    ("pynwb", "nwb-schema/core/nwb.device.yaml"),
    ("pynwb", "nwb-schema/core/nwb.icephys.yaml"),
)


def namespace_path() -> Path:
    """Return the namespace file: inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).parents[2]
    folder = package / "schema" if (package / "schema").is_dir() else package.parent / "schema"
    return folder / f"{NAMESPACE}.namespace.yaml"


def namespace() -> SpecNamespace:
    """Return the namespace with nwbcomp's types and the types that they build on."""
    return _catalog().get_namespace(NAMESPACE)


def own_types() -> tuple[str, ...]:
    """Return the names of the types that the extension defines."""
    return _catalog().get_types(f"{NAMESPACE}.extensions.yaml")


def cache_schema(file: h5py.File) -> None:
    """Store the schema in `file` as PyNWB would, so that plain PyNWB can read nwbcomp's types.

    The file keeps the core schema that it has, and gets the installed one only if it has none.
    """
    if _SPEC_LOCATION not in file.attrs:
        file.attrs[_SPEC_LOCATION] = file.require_group("specifications").ref
    cached = file[file.attrs[_SPEC_LOCATION]]
    if "core" not in cached:
        import pynwb

        catalog = pynwb.get_type_map().namespace_catalog
        for name in ("hdmf-common", "core"):
            _write(cached, catalog, name)
    _write(cached, _catalog(), NAMESPACE)
    _cache_union(cached)


def _cache_union(cached: h5py.Group) -> None:
    """Cache a namespace that includes all of the file's extensions, for PyNWB to validate against.

    Without it, PyNWB validates a file against each extension alone, and raises an error at the
    types of the others.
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


def _write(cached: h5py.Group, catalog: NamespaceCatalog, name: str) -> None:
    place = f"{name}/{catalog.get_namespace(name).version}"
    if place not in cached:
        builder = NamespaceToBuilderHelper.convert_namespace(catalog, name)
        builder.export("namespace", writer=H5SpecWriter(cached.create_group(place)))


@functools.cache
def _catalog() -> NamespaceCatalog:
    catalog, path = NamespaceCatalog(_GroupSpec, _DatasetSpec), namespace_path()
    catalog.load_namespaces(path.name, reader=_NeurodataReader(str(path.parent)))
    return catalog


class _NeurodataKeys:
    """NWB's names for the keys of a type, through the hooks that PyNWB's own classes use."""

    @classmethod
    def type_key(cls) -> str:
        return "neurodata_type"

    @classmethod
    def def_key(cls) -> str:
        return "neurodata_type_def"

    @classmethod
    def inc_key(cls) -> str:
        return "neurodata_type_inc"

    def __getattr__(self, name: str) -> Any:
        # HDMF 4 copies a type by reading those two keys as attributes.
        if name in (self.def_key(), self.inc_key()):
            return self.get(name)
        raise AttributeError(name)

    @classmethod
    def build_const_args(cls, spec: dict[str, Any]) -> dict[str, Any]:
        names = {cls.def_key(): "data_type_def", cls.inc_key(): "data_type_inc"}
        arguments = super().build_const_args(spec)  # type: ignore[misc]
        return {names.get(key, key): value for key, value in arguments.items()}


class _DatasetSpec(_NeurodataKeys, DatasetSpec):
    pass


class _GroupSpec(_NeurodataKeys, GroupSpec):
    @classmethod
    def dataset_spec_cls(cls) -> type[DatasetSpec]:
        return _DatasetSpec


class _NeurodataReader(SpecReader):
    """A reader of nwbcomp's namespace, on a core that has only the `_FOUNDATIONS`."""

    def read_namespace(self, name: str) -> list[dict[str, Any]]:
        schema = [{"source": str(_folder_of(package) / file)} for package, file in _FOUNDATIONS]
        core = {"name": "core", "version": "part", "doc": "What we build on.", "schema": schema}
        return [core, *self.read_spec(name)["namespaces"]]

    def read_spec(self, name: str) -> dict[str, Any]:
        text = Path(self.source, name).read_text(encoding="utf-8")
        loader = yaml.CSafeLoader if yaml.__with_libyaml__ else yaml.SafeLoader
        return yaml.load(text, loader)


def _folder_of(package: str) -> Path:
    """Return the folder of an installed package, without importing it."""
    found = find_spec(package)
    if found is None or found.origin is None:
        raise ModuleNotFoundError(f"No module named {package!r}")
    return Path(found.origin).parent
