"""The lookup of methods by name. Other packages add methods through an entry-point group."""

from importlib.metadata import EntryPoint, entry_points
from typing import TYPE_CHECKING

from nwbcomp.core.errors import InputError

if TYPE_CHECKING:
    from nwbcomp.compensators.base import Compensator

ENTRY_POINT_GROUP = "nwbcomp.compensators"

_BUILT_IN = {
    "robust": "nwbcomp.compensators.robust:Robust",
    "bridge": "nwbcomp.compensators.bridge:Bridge",
    "lp": "nwbcomp.compensators.lp:Lp",
    "aec": "nwbcomp.compensators.aec:AEC",
    "badel": "nwbcomp.compensators.badel:Badel",
    "pnec": "nwbcomp.compensators.pnec:PNEC",
}


def method_names() -> list[str]:
    """Return the names of all registered methods, with the built-in methods first."""
    return list(dict.fromkeys([*_BUILT_IN, *sorted(entry_points(group=ENTRY_POINT_GROUP).names)]))


def method_class(name: str) -> type["Compensator"]:
    """Return the method class registered as `name`. The name itself is never imported."""
    if name.lower() in _BUILT_IN:
        return EntryPoint(name, _BUILT_IN[name.lower()], ENTRY_POINT_GROUP).load()
    for entry in entry_points(group=ENTRY_POINT_GROUP, name=name):
        return entry.load()
    raise InputError(f"There is no method {name!r}. Choose one of: {', '.join(method_names())}.")


def as_method(method: "str | Compensator") -> "Compensator":
    """Return the user's `method` argument as a `Compensator`."""
    from nwbcomp.compensators.base import Compensator

    if isinstance(method, str):
        return method_class(method)()
    if not isinstance(method, Compensator):
        raise InputError(
            f"The argument method is {method!r}. Give a name such as 'robust', or an instance "
            "such as nwbcomp.Lp(p=1)."
        )
    return method
