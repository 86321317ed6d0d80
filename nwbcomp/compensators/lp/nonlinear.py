"""Models of electrode and cell that the user writes as a function."""

from collections.abc import Callable
from typing import Any

import numpy as np
import quantities as pq

from nwbcomp.compensators.lp.model import HISTORY, Model, Window, check_name
from nwbcomp.compensators.survey import shortened
from nwbcomp.core.electrode import Electrode
from nwbcomp.core.errors import InputError
from nwbcomp.core.filtering import hold_over_gaps, stretches
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import Array, magnitude, parse_unit, scale_to

_BASES = ["1", "ohms", "farads", "seconds", "volts", "amperes", "siemens", "henrys", "hertz"]
_UNITS = _BASES + [f"{above}/{below}" for above in _BASES for below in _BASES[1:]]
_RANGE = 1e4
_KERNEL = 0.1


class NonlinearModel(Model):
    """Any model of electrode and cell, for `Lp` to fit. A file records only the function's name.

    Parameters
    ----------
    function : callable
        ``function(current, dt, **parameters)`` returns two arrays as long as `current`: the
        recorded voltage and the electrode's drop. Everything is a plain number in SI units.
    **start : Quantity or float
        Each parameter's starting value, which also sets its scale and so cannot be zero.
        Resistances, capacitances, times and conductances stay positive; others may change sign.
    """

    def __init__(self, function: Callable[..., tuple[Array, Array]], /, **start: Any) -> None:
        if not callable(function) or not start:
            raise InputError(
                "a nonlinear model is a function and its parameters' starting values, such as "
                "NonlinearModel(function, resistance=30 * quantities.MOhm)."
            )
        self._function = function
        self.__name__ = getattr(function, "__name__", type(function).__name__)
        values, self._units = zip(*(_in_si(*item) for item in start.items()), strict=True)
        self._names, self._scales = list(start), np.array(values)
        self._positive = np.isin(self._units, ["ohms", "farads", "seconds", "siemens", "henrys"])
        self.highest = np.where(self._positive, np.log(_RANGE), _RANGE)
        self.lowest = -self.highest

    def __repr__(self) -> str:
        return f"<NonlinearModel {self.__name__}: {', '.join(self._names)}>"

    def start(self, window: Window) -> Array:
        """The starting values."""
        return np.zeros(len(self._names))

    def predict(self, point: Array, window: Window, stride: int) -> tuple[Array, Array]:
        """Every `stride`-th sample of the recorded voltage, and its slope in each parameter."""
        step = 1e-6
        voltages = np.array(
            [
                self._run(self._values(moved), window.current, window.rate)[0]
                for moved in point + step * np.eye(len(point) + 1, len(point), -1)
            ]
        )[:, window.history :: stride]
        if not np.isfinite(voltages).all():
            return np.full(voltages.shape[1], np.nan), voltages[1:]
        return voltages[0], (voltages[1:] - voltages[0]) / step

    def kernel(self, point: Array, window: Window) -> Array:
        """The drop's response to a small pulse on top of the window's mean current."""
        count, size = max(round(_KERNEL * window.rate), 2), 1e-12
        steady = np.full(3 * count, window.current[window.history :].mean())
        stepped = steady + size * (np.arange(3 * count) >= 2 * count)
        drops = [self._run(self._values(point), i, window.rate)[1] for i in (steady, stepped)]
        response = (drops[1] - drops[0])[2 * count :] / size
        return shortened(np.diff(response, prepend=0), response[-1])

    def parameters(self, point: Array) -> dict[str, tuple[float, str]]:
        """The function's parameters. Its own ``resistance`` is renamed ``model_resistance``."""
        pairs = zip(self._values(point), self._units, strict=True)
        return dict(zip(self._stored_names(), pairs, strict=True))

    def membrane_potential(self, sweep: Sweep, electrode: Electrode) -> Array:
        """The voltage less the model's drop, blended between windows as kernels are."""
        columns = [electrode.parameters[name].values for name in self._stored_names()]
        values, history = np.column_stack(columns), round(HISTORY * sweep.rate)
        potential = sweep.voltage[:]
        for first, last, rows in stretches(electrode, len(sweep)):
            if first == last:
                continue
            current = sweep.current.padded(first - history, last)
            held = hold_over_gaps(current)
            drops = [self._run(values[row], held, sweep.rate)[1, history:] for row in rows]
            drop = (
                np.linspace(0, 1, last - first, endpoint=False) * (drops[-1] - drops[0]) + drops[0]
            )
            # Missing current passes through this product, and so is missing in the result.
            potential[first:last] -= drop - (sweep.bridge_balance or 0.0) * current[history:]
        return potential

    def _stored_names(self) -> list[str]:
        return ["model_resistance" if name == "resistance" else name for name in self._names]

    def _values(self, point: Array) -> Array:
        return self._scales * np.where(self._positive, np.exp(point * self._positive), 1 + point)

    def _run(self, values: Array, current: Array, rate: float) -> Array:
        named = dict(zip(self._names, values.tolist(), strict=True))
        # The search may try values at which the model overflows. It then steps back.
        with np.errstate(all="ignore"):
            traces = self._function(current.copy(), 1 / rate, **named)
        if (
            not isinstance(traces, tuple | list)
            or [np.shape(t) for t in traces] != [current.shape] * 2
        ):
            raise InputError(
                f"the model {self.__name__} must return two arrays as long as the current: the "
                "recorded voltage and the electrode's drop, in volts."
            )
        return np.array(traces, dtype=float)


def _in_si(name: str, value: Any) -> tuple[float, str]:
    check_name(name)
    if isinstance(value, int | float):
        value = value * pq.dimensionless
    for unit in _UNITS if isinstance(value, pq.Quantity) else ():
        size = parse_unit(unit)
        if scale_to(value, size) is not None and magnitude(value, size, name):
            return magnitude(value, size, name), unit
    raise InputError(
        f"{name} starts at {value}. Give a value other than zero, of the size that you expect, in "
        "an electrical unit or a quotient of two, or as a plain number."
    )
