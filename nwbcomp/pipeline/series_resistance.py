"""Correction of voltage clamp for the series resistance, for signals and blocks in memory."""

from collections import defaultdict
from collections.abc import Sequence
from copy import copy
from typing import Any

import neo
import quantities as pq

from nwbcomp.compensators.estimating import Estimates
from nwbcomp.compensators.experiment import estimate_experiment
from nwbcomp.compensators.grouping import SignalSweep, find_experiments
from nwbcomp.compensators.robust import Robust
from nwbcomp.compensators.robust.borrowing import own_electrodes
from nwbcomp.core.clamp import is_clamped
from nwbcomp.core.corrections import Corrections
from nwbcomp.core.electrode import Skipped
from nwbcomp.core.errors import EstimationError, InputError, warn
from nwbcomp.core.segments import ELECTRODE, segments_of, signal_pairs
from nwbcomp.core.sweep import AccessMeasurement, check_pair
from nwbcomp.pipeline.membrane_tests import find_tests_in_segments
from nwbcomp.voltage_clamp.access import measure_access
from nwbcomp.voltage_clamp.correction import correct_sweeps
from nwbcomp.voltage_clamp.result import ClampResult, ClampResults
from nwbcomp.voltage_clamp.settings import OWN_TRANSIENT, ClampSettings
from nwbcomp.voltage_clamp.sweeps import ClampSweep


def correct_series_resistance(
    command: Any,
    current: Any = None,
    *,
    reversal: pq.Quantity | None = None,
    lowpass: pq.Quantity | None = None,
    resistance: pq.Quantity | None = None,
    target: pq.Quantity | None = None,
    series_compensation: float | None = None,
    whole_cell_capacitance: pq.Quantity | None = None,
    method: str = OWN_TRANSIENT,
) -> Any:
    """Correct currents that were recorded in voltage clamp for the series resistance.

    The access resistance and the cell's charging transient come from the test pulses in the sweeps,
    or from the cell's other membrane tests and its current clamp. Dendrites stay unclamped. A
    voltage-gated current that escaped the clamp cannot be corrected: the result gives the true
    voltage at which it flowed, and its verdict is never good.

    Parameters
    ----------
    command : neo.Block, neo.Segment, neo.AnalogSignal or list of neo.AnalogSignal
        A block with a segment per sweep, as `read` returns, in which the segments in voltage clamp
        are corrected. Alternatively, the voltage command of one or several sweeps, including the
        holding level, in any unit.
    current : neo.AnalogSignal or list of them, optional
        The recorded current, in any unit. Its annotation ``lowpass`` states the amplifier's filter.
        Leave it out with a block or a segment.
    reversal : Quantity, optional
        The reversal potential of the currents, on the scale of the command. With it, the currents
        are also corrected for the driving force lost to the voltage error.
    lowpass : Quantity, optional
        The bandwidth of the correction, such as 2 kHz. By default it is chosen from the noise.
    resistance : Quantity, optional
        The whole access resistance, to use instead of the measured value. With whole-cell
        compensation, give the setting of the amplifier's dial. The test pulses then show how far
        the access resistance is from that setting.
    target : Quantity, optional
        The series resistance that should remain; by default zero. Sweeps or cells can be compared
        with little added noise at a target near their own resistances.
    series_compensation : float, optional
        The fraction of the series resistance that the amplifier compensated, such as 0.7. The
        default is the current's annotation of this name, which `read` takes from the file.
    whole_cell_capacitance : Quantity, optional
        The setting of the amplifier's whole-cell compensation, such as 30 pF. The default is the
        current's annotation of this name.
    method : str
        ``"transient"`` uses the cell's own charging transient, including that of its dendrites.
        ``"traynelis"`` treats the cell as one compartment, as Traynelis (1998) does.

    Returns
    -------
    ClampResult, or ClampResults for a block or lists
        The current that a perfect clamp of the soma would record, the soma's true potential, the
        resistance over time, and a verdict.

    Raises
    ------
    InputError
        If the signals' units or timing are wrong, or if the current is already corrected.
    EstimationError
        If no sweep can be corrected, because the access resistance cannot be measured, or because
        the transient shows a compensation by the amplifier that was not stated.

    Warns
    -----
    NwbcompWarning
        For each of the results' `warnings`, and each sweep in voltage clamp that is skipped.

    Examples
    --------
    A step of -10 mV across a cell of 480 MOhm, behind 20 MOhm:

    >>> decay = -20 - 480 * np.exp(-np.arange(400) / 20)
    >>> result = nwbcomp.correct_series_resistance(
    ...     neo.AnalogSignal(np.repeat([-70, -80], 400), "mV", sampling_rate=20 * pq.kHz),
    ...     neo.AnalogSignal(np.r_[np.zeros(400), decay], "pA", sampling_rate=20 * pq.kHz),
    ... )
    >>> round(float(result.raw[-1, 0]), 1), round(float(result.current[-1, 0]), 1)
    (-20.0, -20.8)
    """
    settings = ClampSettings.from_quantities(
        method,
        series_compensation,
        reversal=reversal,
        lowpass=lowpass,
        resistance=resistance,
        target=target,
        whole_cell_capacitance=whole_cell_capacitance,
    )
    segments = _as_segments(command, current)
    electrodes: dict[str | None, list[int]] = defaultdict(list)
    for k, segment in enumerate(segments):
        if is_clamped(segment.annotations):
            electrodes[segment.annotations.get(ELECTRODE)].append(k)
    if not electrodes:
        raise InputError(
            "No sweep is marked as voltage clamp. If a sweep is in voltage clamp, pass its "
            "command and its current as two signals. For current clamp, use nwbcomp.compensate."
        )
    found: dict[int, ClampResult | Skipped] = {}
    estimates = _estimate_current_clamp(segments)
    for electrode, members in electrodes.items():
        measurements = access_of(electrode, estimates)
        own = correct_sweeps([segments[k] for k in members], settings, measurements)
        found.update(zip(members, own, strict=True))

    results, texts = ClampResults(), []
    is_single = not isinstance(command, neo.Block | list | tuple)
    for k, outcome in sorted(found.items()):
        if isinstance(outcome, Skipped):
            results.skipped.append(outcome)
            texts.append(f"{outcome.name or f'Sweep {k}'} was skipped. {outcome.reason}")
        else:
            results.append(outcome)
            texts += outcome.warnings
    if not results:
        reason = results.skipped[0].reason
        raise EstimationError(reason if is_single else f"No sweep could be corrected. {reason}")
    warn(texts)
    return results[0] if is_single else results


def _as_segments(command: Any, current: Any) -> Sequence[neo.Segment]:
    """Return the sweeps as segments. Unusable signals raise an error, unlike those of a block."""
    if (segments := segments_of(command, current)) is not None:
        return segments
    segments = []
    for pair in signal_pairs(command, current):
        check_pair(*pair)
        segments.append(neo.Segment(clamp="voltage"))
        # A segment takes over the signals that it is given, so it is given views or copies.
        views = [one[:] if isinstance(one, neo.AnalogSignal) else copy(one) for one in pair]
        segments[-1].analogsignals.extend(views)
        ClampSweep.of(segments[-1])
    return segments


def _estimate_current_clamp(segments: Sequence[neo.Segment]) -> Estimates:
    """Return the electrode estimates that `compensate` would find in the current-clamp sweeps."""
    sweeps = [
        SignalSweep.of_segment(s, k)
        for k, s in enumerate(segments)
        if not is_clamped(s.annotations)
    ]
    estimates: Estimates = {}
    tests = find_tests_in_segments(segments) if sweeps else ()
    for experiment in find_experiments(sweeps, Corrections(), tests):
        estimates |= estimate_experiment(Robust(), experiment)
    return estimates


def access_of(electrode: str | None, estimates: Estimates) -> list[AccessMeasurement]:
    """Return an electrode's access resistance over time, from the default method's estimates."""
    own = own_electrodes([sweep for sweep in estimates if sweep.electrode == electrode], estimates)
    return measure_access((sweep.start, found) for sweep, found in own.items())
