"""Models of electrode and cell that the user writes as a function."""

from collections.abc import Callable
from typing import Any

import numpy as np
import quantities as pq

from nwbcomp.compensators.lp.model import (
    LONGEST_KERNEL_S,
    SEARCH_FACTOR,
    WARM_UP_S,
    LpModel,
    LpWindow,
    check_name,
)
from nwbcomp.compensators.published import NamedValues, shorten_taps
from nwbcomp.core.electrode import Electrode
from nwbcomp.core.errors import InputError
from nwbcomp.core.filtering import hold_over_gaps, stretches
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import Array, magnitude, parse_unit, scale_to

_BASES = ["1", "ohms", "farads", "seconds", "volts", "amperes", "siemens", "henrys", "hertz"]
_UNITS = _BASES + [f"{above}/{below}" for above in _BASES for below in _BASES[1:]]
# This finite-difference step is well above the rounding of the user's function.
_DIFFERENCE_STEP = 1e-6
_PROBE_A = 1e-12  # Any electrode is linear for a step of this size.


class NonlinearModel(LpModel):
    """A model of electrode and cell that you write as a function, for `Lp` to fit.

    An output file records only the function's name.

    Parameters
    ----------
    function : callable
        ``function(current, dt, **parameters)`` returns two arrays as long as `current`: the
        recorded voltage and the voltage drop across the electrode. All values are plain numbers in
        SI units.
    **start : Quantity or float
        Each parameter's starting value, in any electrical unit. The value also sets the parameter's
        scale, and so cannot be zero. Resistances, capacitances, times and conductances stay
        positive, and other parameters may change sign. A parameter named ``resistance`` is reported
        as ``model_resistance``.

    Examples
    --------
    A pipette in the bath, which has 30 MOhm and 10 more for each nA:

    >>> def pipette(current, dt, resistance, slope):
    ...     drop = (resistance + slope * current) * current
    ...     return drop, drop
    >>> amperes = np.random.default_rng(0).normal(0, 2e-10, 2000)
    >>> voltage, current = (
    ...     neo.AnalogSignal(samples, unit, sampling_rate=10 * pq.kHz)
    ...     for samples, unit in [(pipette(amperes, 1e-4, 30e6, 1e16)[0], "V"), (amperes, "A")]
    ... )
    >>> guess = NonlinearModel(pipette, resistance=20 * pq.MOhm, slope=5 * pq.MOhm / pq.nA)
    >>> result = nwbcomp.compensate(voltage, current, nwbcomp.Lp(model=guess))
    >>> round(result.parameters["slope"].rescale(pq.MOhm / pq.nA).item())
    10
    """

    def __init__(self, function: Callable[..., tuple[Array, Array]], /, **start: Any) -> None:
        if not callable(function) or not start:
            raise InputError(
                "A nonlinear model needs a function and its parameters' starting values, such as "
                "NonlinearModel(function, resistance=30 * quantities.MOhm)."
            )
        self._function = function
        self.__name__ = getattr(function, "__name__", type(function).__name__)
        values, self._units = zip(*(_parse_start(*item) for item in start.items()), strict=True)
        self._names, self._scales = list(start), np.array(values)
        self._positive = np.isin(self._units, ["ohms", "farads", "seconds", "siemens", "henrys"])
        self.highest = np.where(self._positive, np.log(SEARCH_FACTOR), SEARCH_FACTOR)
        self.lowest = -self.highest

    def __repr__(self) -> str:
        return f"<NonlinearModel {self.__name__}: {', '.join(self._names)}>"

    def start(self, window: LpWindow) -> Array:
        return np.zeros(len(self._names))

    def predict(self, point: Array, window: LpWindow, stride: int) -> tuple[Array, Array]:
        moved = point + _DIFFERENCE_STEP * np.eye(len(point) + 1, len(point), -1)
        runs = [self._run(self._values(each), window.current, window.rate)[0] for each in moved]
        voltages = np.array(runs)[:, window.warm_up :: stride]
        if not np.isfinite(voltages).all():
            return np.full(voltages.shape[1], np.nan), voltages[1:]
        return voltages[0], (voltages[1:] - voltages[0]) / _DIFFERENCE_STEP

    def kernel(self, point: Array, window: LpWindow) -> Array:
        count = max(round(LONGEST_KERNEL_S * window.rate), 2)
        warm_up, mean = 2 * count, window.current[window.warm_up :].mean()
        step = np.arange(warm_up + count) >= warm_up
        steady, stepped = (
            self._run(self._values(point), mean + size * step, window.rate)[1, warm_up:]
            for size in (0.0, _PROBE_A)
        )
        response = (stepped - steady) / _PROBE_A
        return shorten_taps(np.diff(response, prepend=0), response[-1])

    def parameters(self, point: Array) -> NamedValues:
        pairs = zip(self._values(point), self._units, strict=True)
        return dict(zip(self._stored_names(), pairs, strict=True))

    def membrane_potential(self, sweep: Sweep, electrode: Electrode) -> Array:
        """Return the voltage minus the model's voltage drop, interpolated between windows.

        Parameters
        ----------
        sweep : Sweep
            The recording, in SI units.
        electrode : Electrode
            The estimate that `Lp` found with this model.
        """
        columns = [electrode.parameters[name].values for name in self._stored_names()]
        values, warm_up = np.column_stack(columns), round(WARM_UP_S * sweep.rate)
        potential = sweep.voltage[:]
        for first, last, rows in stretches(electrode, len(sweep)):
            if first == last:
                continue
            current = sweep.current.padded(first - warm_up, last)
            held = hold_over_gaps(current)
            drops = [self._run(values[row], held, sweep.rate)[1, warm_up:] for row in rows]
            share = np.linspace(0, 1, last - first, endpoint=False)
            drop = drops[0] + share * (drops[-1] - drops[0])
            # Missing current passes through this product, and so is missing in the result.
            potential[first:last] -= drop - (sweep.bridge_balance or 0.0) * current[warm_up:]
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
        shapes = [np.shape(trace) for trace in traces] if isinstance(traces, tuple | list) else []
        if shapes != [current.shape] * 2:
            raise InputError(
                f"The model {self.__name__} must return two arrays as long as the current: the "
                "recorded voltage and the voltage drop across the electrode, in volts."
            )
        return np.array(traces, dtype=float)


def _parse_start(name: str, value: Any) -> tuple[float, str]:
    check_name(name)
    if isinstance(value, int | float):
        value = value * pq.dimensionless
    for unit in _UNITS if isinstance(value, pq.Quantity) else ():
        size = parse_unit(unit)
        if scale_to(value, size) is not None and magnitude(value, size, name):
            return magnitude(value, size, name), unit
    raise InputError(
        f"The parameter {name} starts at {value}. Give a value other than zero, of the size that "
        "you expect. It may be a plain number, or have an electrical unit or a quotient of two "
        "such units."
    )
