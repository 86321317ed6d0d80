"""The detection and measurement of membrane tests among sweeps in voltage clamp."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import neo
import numpy as np
import quantities as pq

from nwbcomp.analysis.membrane import checks, circuit
from nwbcomp.analysis.membrane.command import NO_TEST_STEP, CommandStep, find_test_step, find_train
from nwbcomp.analysis.membrane.fit import ClampFit, averaged, fit_transient
from nwbcomp.analysis.membrane.priors import Acquisition
from nwbcomp.analysis.membrane.repeats import Repeats
from nwbcomp.analysis.membrane.transient import Transient
from nwbcomp.core.clamp import TEST_FIGURES, MembraneTestRecord, is_clamped
from nwbcomp.core.errors import EstimationError, InputError, warn
from nwbcomp.core.segments import ELECTRODE, segments_of, signal_pairs, voltage_and_current
from nwbcomp.core.sweep import check_pair, lowpass_of
from nwbcomp.core.trace import rate_of, start_of
from nwbcomp.core.units import Array, magnitude

_LOWEST_RATE_HZ = 2e3  # Below this, most transients are over within a sample or two.
_LOWPASS_RANGE_HZ = 100.0, 1e6  # A corner outside this range has a wrong unit.
_SELECT = "Select the sweeps of one test, as in nwbcomp.read(path, sweeps=range(10))."

# Repeats over a longer time are divided into several tests, so that a change of access is seen.
_LONGEST_TEST_S = 120.0

LoadSegment = Callable[[], neo.Segment]


@dataclass(frozen=True, eq=False, repr=False)
class MembraneTest:
    """The electrode and the passive cell, measured from a small step in voltage clamp.

    `membrane_test` returns this class. Each error is one standard error, which allows for the
    noise, for what the filter hides, and for the limits of the circuit model.

    Parameters
    ----------
    access_resistance, access_resistance_error : Quantity
        The resistance between the amplifier and the inside of the soma, in MOhm.
    input_resistance, input_resistance_error : Quantity
        The cell's steady change of potential per unit of current, in MOhm. It excludes the access
        resistance, and includes the seal and the channels that open or close by the step's end. It
        is infinite if the steady current does not follow the step.
    capacitance, capacitance_error : Quantity
        The charge that the membrane takes up per volt of steady change at the soma, in pF. Distant
        dendrites count by the square of the fraction of that change that reaches them. This
        capacitance is larger than an amplifier's dial shows, since the dial shows only the part
        that charges fast.
    holding_current, holding_current_error : Quantity
        The current before the step, in pA.
    holding_potential, step_size : Quantity
        The command before the step, and the step's size from that level, in mV.
    sweep_count : int
        The number of sweeps that were averaged. Each may hold a train of pulses.
    transient, fitted : neo.AnalogSignal
        The mean current and the best-fitting circuit's current, in pA. The step begins at time 0.
    warnings : tuple of str
        Reasons to doubt the results.

    Examples
    --------
    >>> decay = 20 + 480 * np.exp(-np.arange(400) / 20)
    >>> test = membrane_test(
    ...     neo.AnalogSignal(np.repeat([-70, -60], 400), "mV", sampling_rate=20 * pq.kHz),
    ...     neo.AnalogSignal(np.r_[np.zeros(400), decay], "pA", sampling_rate=20 * pq.kHz),
    ... )
    >>> round(float(test.access_resistance)), round(float(test.input_resistance), -1)
    (20, 480.0)
    """

    access_resistance: pq.Quantity
    access_resistance_error: pq.Quantity
    input_resistance: pq.Quantity
    input_resistance_error: pq.Quantity
    capacitance: pq.Quantity
    capacitance_error: pq.Quantity
    holding_current: pq.Quantity
    holding_current_error: pq.Quantity
    holding_potential: pq.Quantity
    step_size: pq.Quantity
    sweep_count: int
    transient: neo.AnalogSignal
    fitted: neo.AnalogSignal
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        def figure(name: str) -> str:
            value, error = getattr(self, name), getattr(self, f"{name}_error")
            return f"{float(value):.4g} +- {float(error):.2g}"

        return (
            f"<MembraneTest: access {figure('access_resistance')} MOhm, input "
            f"{figure('input_resistance')} MOhm, {figure('capacitance')} pF, holding "
            f"{figure('holding_current')} pA>"
        )


def membrane_test(
    voltage: Any, current: Any = None, *, lowpass: pq.Quantity | None = None
) -> MembraneTest:
    """Measure the access resistance, input resistance and capacitance from a small voltage step.

    The circuit ``I = F V / (Re + Zm)`` is fitted to the current, together with any uncancelled
    charging of the pipette. F is the recording's filter, and Re is the access resistance. The
    cell's impedance Zm has the same prior as in the default method.

    Parameters
    ----------
    voltage : neo.AnalogSignal, list of them, neo.Segment or neo.Block
        The command, or a monitor of it, in any unit of voltage. Repeats are averaged. From a block,
        the voltage-clamp segments that hold a test step are used.
    current : neo.AnalogSignal or list of them, optional
        The recorded current, in any unit of current. Leave it out with a block or a segment.
    lowpass : Quantity, optional
        The frequency at which the current's filter is 3 dB down, in any unit of frequency. By
        default it is read from the current's annotation ``lowpass``, or fitted if that is absent.

    Returns
    -------
    MembraneTest
        The resistances, the capacitance and the holding current, with their errors.

    Raises
    ------
    EstimationError
        If there is no small step, or if the amplifier's compensation, clipping or a slow filter
        makes the test unusable.
    InputError
        If the sweeps hold several different tests.

    Examples
    --------
    >>> decay = -100 - 900 * np.exp(-np.arange(400) / 20)
    >>> test = membrane_test(
    ...     neo.AnalogSignal(np.repeat([-70, -80], 400), "mV", sampling_rate=20 * pq.kHz),
    ...     neo.AnalogSignal(np.r_[np.zeros(400), decay], "pA", sampling_rate=20 * pq.kHz),
    ... )
    >>> round(float(test.access_resistance)), round(float(test.input_resistance), -1)
    (10, 90.0)
    """
    test = measure_test(_pairs(voltage, current), lowpass)
    warn(test.warnings)
    return test


def measure_test(
    pairs: Iterable[tuple[Any, Any]], lowpass: pq.Quantity | None = None
) -> MembraneTest:
    """Do the work of `membrane_test` on pairs of command and current, without issuing warnings.

    Each pair is read once, and only the running mean and scatter are kept.
    """
    given = checked_lowpass(lowpass)
    repeats, corners, count = _gather(pairs)
    if len(corners) > 1 and not given:
        raise InputError(
            f"The sweeps state different filters, so they are not repeats of one test. {_SELECT}"
        )
    test = fit_repeats(repeats, given or corners.pop())
    warnings = [
        *checks.check_precision(test.transient, test.best, test.errors[0]),
        *test.warnings,
        *checks.check_steadiness(test.transient),
    ]
    if repeats.sweeps < count:
        warnings.append(
            f"{count - repeats.sweeps} of {count} sweeps were left out, since they hold no test "
            "step or lack samples around it."
        )
    return _result(*test._replace(warnings=warnings))


class FittedTest(NamedTuple):
    """A transient, its best circuit, and the mean `circuit.figures` with their errors."""

    transient: Transient
    best: ClampFit
    figures: Array
    errors: Array
    warnings: list[str]


def fit_repeats(repeats: Repeats, corner: float | None, as_whole: bool = False) -> FittedTest:
    """Check and fit the mean of `repeats`, whose filter is stated to have this `corner`.

    With `as_whole`, only circuits without a hidden transient count, and a test that needs a hidden
    transient is refused.
    """
    transient = Transient(repeats)
    checks.check_shape(transient)
    acquisition = Acquisition(repeats.rate, corner, repeats.is_command_sharp())
    fits = fit_transient(transient, acquisition, any_tree=as_whole)
    counted = [fit for fit in fits if not (as_whole and fit.hypothesis.hiding)]
    figures, errors = averaged(counted)
    warnings = checks.check_fit(transient, fits, errors[0], corner, as_whole)
    return FittedTest(transient, counted[0], figures, errors, warnings)


def _pairs(voltage: Any, current: Any) -> list[tuple[Any, Any]]:
    if (segments := segments_of(voltage, current)) is None:
        return signal_pairs(voltage, current)
    clamped = [s for s in segments if is_clamped(s.annotations)]
    if not clamped:
        raise InputError(
            "No sweep is marked as voltage clamp, which a membrane test needs. If a sweep is in "
            "voltage clamp, pass its command and its current as two signals."
        )
    if len({segment.annotations.get(ELECTRODE) for segment in clamped}) > 1:
        raise InputError(
            "The block holds voltage-clamp sweeps of several electrodes. Read only one electrode."
        )
    return [voltage_and_current(segment) for segment in clamped]


def checked_lowpass(lowpass: pq.Quantity | None) -> float | None:
    """Check the user's filter corner, and return it in hertz."""
    if lowpass is None:
        return None
    hertz = magnitude(lowpass, pq.Hz, "lowpass")
    if not _LOWPASS_RANGE_HZ[0] <= hertz <= _LOWPASS_RANGE_HZ[1]:
        raise InputError(f"lowpass is {hertz:g} Hz. Give a corner from 100 Hz to 1 MHz.")
    return hertz


def _gather(pairs: Iterable[tuple[Any, Any]]) -> tuple[Repeats, set[float | None], int]:
    """Return the repeats, the filter corners that they state, and the number of sweeps given."""
    repeats, corners, count = None, set(), 0
    for voltage, current in pairs:
        count += 1
        command, response = (trace[:] for trace in check_pair(voltage, current))
        if (rate := rate_of(voltage)) < _LOWEST_RATE_HZ:
            raise EstimationError(
                f"The sweep is sampled at {rate:g} Hz, too slowly to show a transient. Record the "
                "test at 10 kHz or more."
            )
        missing = np.flatnonzero(np.isnan(response))
        command[missing[0] if len(missing) else len(command) :] = np.nan
        if (train := find_train(command, rate)) is None:
            continue
        repeats = repeats or Repeats(train)
        if not repeats.step.is_like(train.step):
            raise InputError(
                f"The sweeps hold different tests: the first has {repeats.step}, but sweep "
                f"{count - 1} of those given has {train.step}. {_SELECT}"
            )
        checks.check_settings(current.annotations)
        corners.add(lowpass_of(current))
        repeats.add(train, command, response)
    if repeats is None or not repeats.pulses:
        raise EstimationError(NO_TEST_STEP)
    return repeats, corners, count


def _result(
    transient: Transient, best: ClampFit, figures: Array, errors: Array, warnings: list[str]
) -> MembraneTest:
    repeats, (holding, size) = transient.repeats, transient.repeats.levels()
    response = size * circuit.step_response(best.values, best.hypothesis.poles, transient.times)
    fitted = sum(
        weight * np.interp(repeats.lags - edge, repeats.knots, response, left=0)
        for edge, weight in repeats.edges().items()
    )
    # In a train, the current before a pulse still includes the tail of the previous pulse.
    shares = np.diff(repeats.bounds) * transient.is_before
    shares = shares / shares.sum()
    baseline = transient.baseline - shares @ transient.view @ response
    baseline_error = abs(size) * np.sqrt(
        shares @ (transient.noise + transient.discrepancy) @ shares
    )

    access, capacitance = np.exp(figures[[0, 2]])
    resistance = 1 / figures[1] if figures[1] > 0 else np.inf
    timing = {
        "sampling_rate": repeats.rate * pq.Hz,
        "t_start": repeats.lags[0] / repeats.rate * pq.s,
    }
    return MembraneTest(
        access / 1e6 * pq.MOhm,
        access * errors[0] / 1e6 * pq.MOhm,
        resistance / 1e6 * pq.MOhm,
        resistance**2 * errors[1] / 1e6 * pq.MOhm,
        capacitance * 1e12 * pq.pF,
        capacitance * errors[2] * 1e12 * pq.pF,
        baseline * 1e12 * pq.pA,
        baseline_error * 1e12 * pq.pA,
        holding * 1e3 * pq.mV,
        size * 1e3 * pq.mV,
        repeats.sweeps,
        neo.AnalogSignal(1e12 * repeats.current, pq.pA, name="mean current", **timing),
        neo.AnalogSignal(1e12 * (baseline + fitted), pq.pA, name="fitted current", **timing),
        tuple(warnings),
    )


class _Repeat(NamedTuple):
    """A sweep with a test step. Repeats of one test have the same `setting`."""

    name: str
    load: LoadSegment
    electrode: str | None
    setting: tuple[str | None, float | None]
    step: CommandStep
    start: float

    def is_like(self, later: "_Repeat") -> bool:
        """Return whether `later` belongs to the test that begins with this sweep."""
        return (
            (self.electrode, self.setting) == (later.electrode, later.setting)
            and self.step.is_like(later.step)
            and later.start - self.start < _LONGEST_TEST_S
        )


def find_tests(
    stretches: Iterable[Iterable[LoadSegment]], lowpass: pq.Quantity | None = None
) -> list[MembraneTestRecord]:
    """Return the tests in each stretch of voltage-clamp sweeps, keeping no sweep in memory."""
    found: list[list[_Repeat]] = []
    for stretch in stretches:
        own: list[list[_Repeat]] = []
        for repeat in filter(None, map(_as_repeat, stretch)):
            if series := next((one for one in reversed(own) if one[0].is_like(repeat)), None):
                series.append(repeat)
            else:
                own.append([repeat])
        found += own
    return [_measured(series, lowpass) for series in found]


def _as_repeat(load: LoadSegment) -> _Repeat | None:
    segment = load()
    try:
        command, current = voltage_and_current(segment)
        volts, _ = check_pair(command, current)
    except InputError:  # The sweep lacks its command.
        return None
    step = find_test_step(volts[:], rate_of(command))
    if step is None:
        return None
    electrode = segment.annotations.get(ELECTRODE)
    setting = segment.file_origin, lowpass_of(current)
    start = start_of(command) + step.onset / step.rate
    return _Repeat(str(segment.name), load, electrode, setting, step, start)


def _measured(repeats: list[_Repeat], lowpass: pq.Quantity | None) -> MembraneTestRecord:
    first, last = repeats[0], repeats[-1]
    place = first.electrode, first.setting[0], first.name
    time = (first.start + last.start) / 2
    try:
        test = measure_test((voltage_and_current(one.load()) for one in repeats), lowpass)
    except (EstimationError, InputError) as error:
        return MembraneTestRecord(*place, len(repeats), time, reason=str(error))
    figures = {name: float(getattr(test, name).simplified) for name in TEST_FIGURES}
    return MembraneTestRecord(*place, test.sweep_count, time, figures, test.warnings)
