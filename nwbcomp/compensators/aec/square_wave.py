"""The square-wave test of a compensated trace (Brette et al. 2008, figure 4).

In each quarter of the period T, a passive cell's ``V(t)`` and ``V(t + T / 4)`` relax at the same
rate, so plotting one against the other draws a square. An uncompensated electrode distorts it.
"""

from dataclasses import dataclass
from typing import Any

import neo
import numpy as np
import quantities as pq
from scipy import optimize

from nwbcomp.core.errors import InputError
from nwbcomp.core.trace import as_trace, rate_of
from nwbcomp.core.units import Array, magnitude, scale_to

_SETTLING_TIME_CONSTANTS = 5  # Under 1% of the response's onset is left by then.
_FEWEST_PER_PERIOD = 8  # Each side of the square needs two samples.
_MOST_POINTS = 50_000  # More points would cost time without changing the square.


@dataclass(frozen=True, eq=False)
class SquareWaveCheck:
    """The square that a response draws in its phase plot, compared with a passive cell's.

    `check_square_wave` returns it.

    Parameters
    ----------
    points : Quantity
        The phase plot in mV: a row ``V(t), V(t + T / 4)`` for each sample.
    side, expected_side : Quantity
        The length of a side in mV, which measures the response's amplitude.
    tilt, expected_tilt : Quantity
        A side's angle from the vertical, in degrees. It is 0 for a square response and 45 for a
        triangular response.
    distance : Quantity
        The points' RMS distance from the fitted square, in mV. It reflects the noise and the
        residual error of the compensation.

    Examples
    --------
    >>> points, tilt = np.zeros((0, 2)) * pq.mV, 40 * pq.deg
    >>> SquareWaveCheck(points, 5 * pq.mV, 4 * pq.mV, tilt, tilt, 0.1 * pq.mV).side_error
    0.25
    """

    points: pq.Quantity
    side: pq.Quantity
    expected_side: pq.Quantity
    tilt: pq.Quantity
    expected_tilt: pq.Quantity
    distance: pq.Quantity

    @property
    def side_error(self) -> float:
        """The relative error of the side's length, which is negative if the side is too short."""
        return float(self.side / self.expected_side) - 1

    @property
    def tilt_error(self) -> pq.Quantity:
        """The tilt minus the expected tilt, in degrees."""
        return self.tilt - self.expected_tilt

    def __repr__(self) -> str:
        return (
            f"<SquareWaveCheck: side {self.side_error:+.0%}, tilt {float(self.tilt_error):+.1f} "
            f"degrees, distance {float(self.distance):.2f} mV>"
        )


def check_square_wave(
    voltage: neo.AnalogSignal,
    *,
    frequency: pq.Quantity,
    amplitude: pq.Quantity,
    resistance: pq.Quantity,
    capacitance: pq.Quantity,
    driving_force: pq.Quantity = 10 * pq.mV,
) -> SquareWaveCheck:
    """Compare the response to a square wave with a passive cell's. No alignment is needed.

    Parameters
    ----------
    voltage : neo.AnalogSignal
        The compensated trace in any unit, cut to the time of the wave. The first five time
        constants are left out.
    frequency : Quantity
        The frequency of the wave, whose two halves are equally long, in any unit.
    amplitude : Quantity
        A conductance or a current, in any unit. A conductance is that of a dynamic clamp, which is
        excitatory and inhibitory in turn, as in the paper. A current is half the step between the
        wave's two levels.
    resistance, capacitance : Quantity
        The cell's input resistance and capacitance, measured with small current pulses, in any
        units.
    driving_force : Quantity
        The distance of a conductance's two reversal potentials above and below rest. The default is
        10 mV.

    Returns
    -------
    SquareWaveCheck
        The paper's three measures, in mV and degrees.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> wave = sim.pulses(0.5 * pq.s, amplitude=200 * pq.pA, width=10 * pq.ms, period=20 * pq.ms)
    >>> recording = sim.Rig(sim.PassiveCell(100 * pq.MOhm, 100 * pq.pF)).record(wave)
    >>> check = check_square_wave(
    ...     recording.membrane,
    ...     frequency=50 * pq.Hz,
    ...     amplitude=100 * pq.pA,
    ...     resistance=100 * pq.MOhm,
    ...     capacitance=100 * pq.pF,
    ... )
    >>> abs(check.side_error) < 0.02
    True
    """
    trace = as_trace(voltage, pq.V, "voltage")
    rate, period = rate_of(voltage), 1 / positive(frequency, pq.Hz, "frequency")
    if period * rate < _FEWEST_PER_PERIOD:
        raise InputError(
            f"A period at {frequency} has {period * rate:.2g} samples, but {_FEWEST_PER_PERIOD} "
            "are needed. Use a slower wave."
        )
    asymptote, tau = _relaxation(amplitude, driving_force, *passive_cell(resistance, capacitance))
    millivolts = trace[round(_SETTLING_TIME_CONSTANTS * tau * rate) :] * 1e3
    points = _phase_plot(millivolts, period * rate)
    # The response alternates between -a and a, and passes b a quarter of a period after -a.
    a = asymptote * 1e3 * np.tanh(period / (4 * tau))
    b = asymptote * 1e3 - (asymptote * 1e3 + a) * np.exp(-period / (4 * tau))
    expected_side, expected_tilt = np.sqrt(2 * (a**2 + b**2)), np.pi / 4 - np.arctan2(b, a)
    side, tilt, distance = _fit_square(points[:: len(points) // _MOST_POINTS + 1], expected_tilt)
    return SquareWaveCheck(
        points * pq.mV,
        side * pq.mV,
        expected_side * pq.mV,
        np.degrees(tilt) * pq.deg,
        np.degrees(expected_tilt) * pq.deg,
        distance * pq.mV,
    )


def _relaxation(
    amplitude: pq.Quantity, driving_force: pq.Quantity, ohms: float, farads: float
) -> tuple[float, float]:
    """Return the volts from the middle to each half-wave's asymptote, and the time constant."""
    if isinstance(amplitude, pq.Quantity) and scale_to(amplitude, pq.A) is not None:
        return positive(amplitude, pq.A, "amplitude") * ohms, ohms * farads
    added = positive(amplitude, pq.S, "amplitude")
    total = added + 1 / ohms
    return positive(driving_force, pq.V, "driving_force") * added / total, farads / total


def _phase_plot(samples: Array, period: float) -> Array:
    """Pair each sample with the value a quarter of a `period` later, unless either is missing."""
    now = np.arange(max(int(len(samples) - period / 4), 0))
    later = np.interp(now + period / 4, np.arange(len(samples)), samples) if len(now) else now
    points = np.c_[samples[now], later]
    points = points[np.isfinite(points).all(axis=1)]
    if len(points) < period:
        raise InputError(
            f"The voltage has {len(points)} usable samples once the cell has settled, but one "
            f"period has {period:.0f}. Record more periods, and check resistance and capacitance."
        )
    return points


def _fit_square(points: Array, near: float) -> tuple[float, float, float]:
    """Return the side, the tilt in radians within 45 degrees of `near`, and the RMS distance."""
    middle = points.mean()
    plane = (points - middle) @ np.array([1, 1j])

    def distances(square: Array) -> Array:
        centre, half, tilt = square
        upright = (plane - centre * (1 + 1j)) * np.exp(-1j * tilt)
        beyond = np.abs([upright.real, upright.imag]) - half
        return np.hypot(*np.maximum(beyond, 0)) + np.minimum(beyond.max(axis=0), 0)

    starts = ([0, points.std(), near + turn] for turn in np.pi / 6 * np.arange(3))
    best = min((optimize.least_squares(distances, x) for x in starts), key=lambda fit: fit.cost)
    _, half, tilt = best.x
    turned = (tilt - near + np.pi / 4) % (np.pi / 2) - np.pi / 4
    return 2 * half, near + turned, float(np.sqrt(np.mean(best.fun**2)))


def passive_cell(resistance: Any, capacitance: Any) -> tuple[float, float]:
    """Return the user's input resistance and capacitance, in ohms and farads."""
    if resistance is None or capacitance is None:
        raise InputError("The cell's resistance or capacitance is missing. Give both.")
    return positive(resistance, pq.ohm, "resistance"), positive(capacitance, pq.F, "capacitance")


def positive(value: Any, unit: pq.Quantity, name: str) -> float:
    """Return the user's argument `name` in `unit`, and refuse it unless it is above zero."""
    number = magnitude(value, unit, name)
    if number <= 0:
        raise InputError(f"The argument {name} is {value}. Give a value above zero.")
    return number
