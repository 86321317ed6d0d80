"""Helpers that the published methods share, for reading settings and building estimates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nwbcomp.compensators.base import Compensator
from nwbcomp.core.electrode import Electrode, Kernel, Parameter
from nwbcomp.core.units import Array, magnitude, parse_unit

#: Parameters by name, each as its SI value and its unit.
NamedValues = Mapping[str, tuple[float, str]]

# Cutting a kernel where this share of its sum is left moves a drop of 100 mV by 0.1 mV, briefly.
_NEGLIGIBLE_SHARE = 1e-3


def in_si(method: Compensator, name: str) -> Any:
    """Return the setting `name` as a plain SI number, or None if it was not given."""
    value, unit = getattr(method, name), str(method.declared_settings()[name].kind)
    return None if value is None else magnitude(value, parse_unit(unit), name)


def steady_electrode(
    rate: float, taps: Array, values: NamedValues, notes: Sequence[str] = (), lead: int = 0
) -> Electrode:
    """Return an electrode estimate with the kernel `taps` and a single window at time zero."""
    values = {"resistance": (taps.sum(), "ohms"), **values}
    parameters = {name: Parameter(np.array([size]), unit) for name, (size, unit) in values.items()}
    kernels = {"drop": Kernel(taps[None], lead)}
    return Electrode(rate, np.zeros(1), kernels, parameters, notes=tuple(notes))


def shorten_taps(taps: Array, resistance: float | None = None) -> Array:
    """Cut off a kernel's negligible tail, keeping its sum or making the sum equal `resistance`."""
    total = taps.sum() if resistance is None else resistance
    matters = np.abs(total - np.cumsum(taps)) > _NEGLIGIBLE_SHARE * abs(total)
    kept = taps[: np.flatnonzero(matters).max(initial=0) + 2].copy()
    kept[-1] += total - kept.sum()
    return kept


def stack_taps(kernels: Sequence[Array]) -> Array:
    """Return the kernels as the rows of a matrix, padding the shorter ones with zeros."""
    length = max(map(len, kernels))
    return np.array([np.pad(taps, (0, length - len(taps))) for taps in kernels])
