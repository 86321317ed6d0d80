"""The measurement of a compensated sweep: its rows in the tables of spikes, sweeps and steps."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import quantities as pq

from nwbcomp.analysis.baseline import BASELINE_COLUMNS, SETTLING_S, measure_baseline
from nwbcomp.analysis.blunting import is_restored, measure_errors, trace_for_shapes
from nwbcomp.analysis.columns import Columns
from nwbcomp.analysis.landmarks import CRITERION_V_PER_S, find_landmarks, is_within, spike_times
from nwbcomp.analysis.shapes import shapes_of
from nwbcomp.analysis.steps import BIN_S, measure_step
from nwbcomp.core.causes import DOUBTS_OF_CURRENT, select_remarks
from nwbcomp.core.clamp import MembraneTestRecord
from nwbcomp.core.electrode import ACCESS, Electrode, Kernel, Parameter
from nwbcomp.core.errors import InputError
from nwbcomp.core.filtering import bin_means
from nwbcomp.core.result import Compensation, Recipe
from nwbcomp.core.sweep import STATED_BRIDGE, STATED_JUNCTION, Pair, Sweep, junction_of, load_pair
from nwbcomp.core.trace import as_trace, rate_of
from nwbcomp.core.units import Array
from nwbcomp.traces.impedance.spectrum import Spectrum
from nwbcomp.traces.impedance.trials import spectrum_of
from nwbcomp.traces.peaks import excerpts
from nwbcomp.traces.protocol import Protocol, ProtocolName, protocol_of
from nwbcomp.traces.spikes import find_spikes

SWEEP_COLUMNS: Columns = {
    "spike_count": ("1", "The number of spikes in the sweep."),
    "rate": ("hertz", "The sweep's mean firing rate: the number of spikes per recorded second."),
    "mean_interval": ("seconds", "The mean interspike interval in the sweep."),
    "interval_cv": ("1", "The coefficient of variation of the interspike intervals."),
    "interval_cv2": (
        "1",
        "The mean relative difference of consecutive interspike intervals (CV2).",
    ),
    "local_variation": ("1", "The local variation of the interspike intervals (LV)."),
    "detection_level": (
        "volts",
        "The voltage that separates the spikes' peaks from other fluctuations.",
    ),
    "hit_rate": ("1", "The expected fraction of spikes that exceed the detection level."),
    "false_alarm_rate": (
        "1",
        "The expected fraction of other voltage extrema that exceed the detection level.",
    ),
    "start": ("seconds", "The time of the sweep's first sample, on the recording's clock."),
    **BASELINE_COLUMNS,
    "lowest_voltage": ("volts", "The sweep's lowest voltage, averaged over a millisecond."),
    "highest_voltage": (
        "volts",
        "The sweep's highest voltage averaged over a millisecond, or its highest spike peak.",
    ),
    "broken_step_count": (
        "1",
        "The number of steps with missing samples. The table of steps leaves them out.",
    ),
    "tallest_spike": (
        "volts",
        "The height from threshold of the sweep's spike with the highest peak.",
    ),
    "resistance": (
        "ohms",
        "The resistance that was subtracted: the electrode's resistance minus any bridge balance.",
    ),
    "resistance_error": ("ohms", "The standard error of the resistance that was subtracted."),
    "access_resistance": ("ohms", "The whole access resistance, before any bridge balance."),
    "access_resistance_error": ("ohms", "The standard error of the access resistance."),
    "subtracted_junction_potential": (
        "volts",
        "The junction potential that the voltages are corrected for, here or at acquisition.",
    ),
    "pulse_amplitude": ("amperes", "The amplitude of the sweep's first short pulse."),
    "pulse_duration": ("seconds", "The duration of the sweep's first short pulse."),
    "ramp_start": (
        "amperes",
        "The current at which this sweep continues a ramp from an earlier sweep, measured "
        "from the holding current.",
    ),
    "first_threshold": (
        "volts",
        "The threshold of the first spike in a rising ramp, or of the spike evoked by the "
        "first short pulse.",
    ),
    "first_threshold_error": (
        "volts",
        "The error of the first spike's threshold that comes from the uncertainty of the "
        "electrode estimate.",
    ),
    "first_threshold_current": (
        "amperes",
        "The current at the first spike's threshold, measured from the holding current.",
    ),
}

_PULSE_LATENCY_S = 0.02  # A spike this soon after a short pulse was evoked by the pulse.
# A ramp continues another if it starts within this fraction of that ramp's rise.
_SAME_END_SHARE = 0.1
# Above this current, an unmeasured electrode may cause a voltage drop of over half a millivolt.
_NEGLIGIBLE_A = 2.5e-12
_NEVER_IDLE = dict.fromkeys(
    ("idle_time", "idle_spike_count", "unstimulated_time", "unstimulated_spikes"), 0
)
# These columns include the voltage drop across the electrode, if that was not removed.
_POTENTIALS = {"peak", "threshold_voltage", "onset", "fast_trough", "slow_trough_voltage"}
_POTENTIALS |= {"first_threshold", "steady_state", "deflection", "farthest", "sag", "time_constant"}


@dataclass(frozen=True)
class SpikeSettings:
    """The `threshold` of detection or None, the `criterion` of an onset, and whether to restore."""

    threshold: float | None = None
    criterion: float = CRITERION_V_PER_S
    restore: bool = False


@dataclass(frozen=True, eq=False)
class MeasuredSweep:
    """The measurements of a sweep, without its traces, in SI units.

    Attributes
    ----------
    marks : ndarray
        The landmarks of its spikes.
    spectrum : Spectrum or None
        The impedance during a chirp or a noise without spikes.
    ramp : tuple of float, or None
        For a ramp that does not return to the holding level: the currents at its start in its first
        sweep, at its start in this sweep, and at its end in this sweep.
    stimulus_end : float
        The end of the sweep's last stimulus, on the recording's clock.
    recorded : ndarray
        The start and the end of each stretch without missing samples, on that clock.
    """

    row: dict[str, Any]
    spikes: dict[str, Array]
    steps: list[dict[str, Any]]
    protocol: Protocol
    marks: np.ndarray
    spectrum: Spectrum | None
    ramp: tuple[float, float, float] | None
    stimulus_end: float
    tests: tuple[MembraneTestRecord, ...]
    recorded: Array


def as_result(signals: Pair, recipe: Recipe, resistance: float) -> Compensation:
    """Return signals as a sweep from which nothing was subtracted.

    The `resistance` is zero for a membrane potential, and NaN if the electrode is unknown.
    """
    voltage, current = load_pair(signals)
    Sweep.from_signals(voltage, current)  # This call checks the signals.
    ohms = Parameter(np.array([resistance]), "ohms", np.array([resistance]))
    kernels = {"drop": Kernel(np.zeros((1, 1)))}
    electrode = Electrode(rate_of(voltage), np.zeros(1), kernels, {"resistance": ohms})
    if stated := junction_of(voltage):
        electrode = electrode.stating(STATED_JUNCTION, stated, "volts")
    junction = recipe.junction_for(electrode).shift * pq.V
    return Compensation(voltage - junction, voltage, current, electrode, recipe)


def measure_each(
    results: Iterable[Compensation], settings: SpikeSettings
) -> Iterator[tuple[Compensation, MeasuredSweep]]:
    """Yield each result with its measurements, giving every sweep a unique name."""
    latest: dict[str, MeasuredSweep] = {}
    names: set[tuple[str, str]] = set()
    for index, result in enumerate(results):
        if not isinstance(result, Compensation):
            raise InputError(
                f"A sweep is of type {type(result).__name__}, not a result of nwbcomp.compensate. "
                "For a plain signal, use spike_shapes or step_features."
            )
        name, electrode = result.name or f"sweep {index}", result.electrode_name or ""
        name = f"{name} ({index})" if (electrode, name) in names else name
        names.add((electrode, name))
        latest[electrode] = _measure_sweep(result, settings, latest.get(electrode))
        latest[electrode].row.update(sweep=name, electrode=electrode)
        yield result, latest[electrode]


def _measure_sweep(
    result: Compensation, settings: SpikeSettings, previous: MeasuredSweep | None
) -> MeasuredSweep:
    sweep, electrode = result.as_sweep(), result.electrode
    protocol = protocol_of(result.as_sweep(raw=True))
    found = find_spikes(sweep.voltage, sweep.rate, settings.threshold)
    restore = settings.restore and electrode.has_resistance
    is_undone = restore or is_restored(electrode)
    shaped, peaks, blunted = trace_for_shapes(result, sweep, found.peaks, restore)
    marks = find_landmarks(shaped, sweep.rate, peaks, protocol, settings.criterion)
    currents = np.array(
        [excerpts(sweep.current, at.astype(int), 1)[:, 0] for at in (spike_times(marks), peaks)]
    )
    spikes = shapes_of(marks, sweep.rate, sweep.start)
    spikes |= measure_errors(electrode, marks, currents, blunted, is_undone)

    gaps, quality = sweep.gaps(), getattr(result, "quality", None)
    steps = [
        measure_step(sweep, protocol, step, marks)
        for step in protocol.steps
        if not np.any((gaps[:, 0] < step.last) & (gaps[:, 1] > step.first))
    ]
    means = np.append(bin_means(sweep.voltage, max(round(BIN_S * sweep.rate), 1)), marks["peak"])
    since = sweep.start - previous.stimulus_end if previous else -1.0
    settled = (SETTLING_S - since) * sweep.rate if since >= 0 else 0.0
    raw = as_trace(result.raw, pq.V, "voltage")
    row: dict[str, Any] = {
        "protocol": protocol.name.value,
        "verdict": quality.verdict if quality else "",
        "spike_source": "restored" if is_undone else "subtracted",
        "spike_count": len(peaks),
        "rate": len(peaks) * sweep.rate / max(len(sweep) - int((gaps @ [-1, 1]).sum()), 1),
        "detection_level": found.threshold,
        "hit_rate": found.hit_rate,
        "false_alarm_rate": found.false_alarm_rate,
        "start": sweep.start,
        "lowest_voltage": np.fmin.reduce(means, initial=np.nan),
        "highest_voltage": np.fmax.reduce(means, initial=np.nan),
        "broken_step_count": len(protocol.steps) - len(steps),
        "tallest_spike": spikes["height_from_threshold"][marks["peak"].argmax()]
        if len(peaks)
        else np.nan,
        **_interval_statistics(np.diff(spike_times(marks)) / sweep.rate),
        **measure_baseline(sweep, raw, peaks, gaps, protocol, settled),
        **_of_electrode(result),
        "subtracted_junction_potential": result.junction.total,
    }
    if select_remarks(electrode.warnings, *DOUBTS_OF_CURRENT):  # A stimulus may have flowed.
        row |= _NEVER_IDLE
    ramp = _ramp_levels(sweep, protocol, previous)
    # The ramp continues, so it keeps the first sweep's baseline.
    if ramp and previous and ramp[0] != ramp[1]:
        row |= {"holding_current": ramp[0], "ramp_start": ramp[1] - ramp[0]}
        row |= {"baseline": previous.row["baseline"], **_NEVER_IDLE}
    row |= _first_response(sweep, protocol, marks, spikes, currents[0] - row["holding_current"])
    is_quiet_wave = protocol.name in (ProtocolName.CHIRP, ProtocolName.NOISE) and not len(peaks)
    measured = MeasuredSweep(
        row,
        spikes,
        steps,
        protocol,
        marks,
        spectrum_of([sweep], protocol.wave) if is_quiet_wave and protocol.wave else None,
        ramp,
        sweep.start
        + np.max(protocol.active, initial=-len(sweep) - SETTLING_S * sweep.rate) / sweep.rate,
        tuple(t for t in result.recipe.membrane_tests if t.electrode == result.electrode_name),
        sweep.start + sweep.whole_parts(gaps) / sweep.rate,
    )
    is_raw = quality is None and not electrode.has_resistance
    return _without_potentials(measured) if is_raw else measured


def _without_potentials(measured: MeasuredSweep) -> MeasuredSweep:
    """Return the measurements without the voltages that still include the electrode's drop."""
    is_held = abs(measured.row["holding_current"]) > _NEGLIGIBLE_A

    def blank(row: dict[str, Any]) -> dict[str, Any]:
        names = _POTENTIALS | ({"baseline"} if is_held else set())
        return row | {name: row[name] * np.nan for name in names & row.keys()}

    steps, row = list(map(blank, measured.steps)), blank(measured.row)
    return replace(measured, row=row, spikes=blank(measured.spikes), steps=steps, spectrum=None)


def _of_electrode(result: Compensation) -> dict[str, float]:
    electrode = result.electrode
    stated = electrode.parameters.get(STATED_BRIDGE)
    bridge = result.recipe.corrections.bridge_balance or (stated.values[0] if stated else 0.0)
    name = ACCESS if ACCESS in electrode.parameters else "resistance"
    access = electrode.parameters[name].values + (0.0 if name == ACCESS else bridge)
    courses = {
        "resistance": electrode.resistance,
        "resistance_error": electrode.resistance_error,
        "access_resistance": access,
        "access_resistance_error": electrode.errors_of(name),
    }
    return {name: float(np.median(values)) for name, values in courses.items()}


def _ramp_levels(
    sweep: Sweep, protocol: Protocol, previous: MeasuredSweep | None
) -> tuple[float, float, float] | None:
    """Return a ramp's levels. Some protocols continue one slow ramp over many sweeps."""
    if protocol.name != ProtocolName.RAMP:
        return None
    start, end = protocol.holding, float(sweep.current[-1:][0])
    if previous and previous.ramp:
        origin, earlier, reached = previous.ramp
        if abs(start - reached) < _SAME_END_SHARE * abs(reached - earlier):
            return origin, start, end
    return (start, start, end) if protocol.active[-1, 1] == len(sweep) else None


def _first_response(
    sweep: Sweep, protocol: Protocol, marks: np.ndarray, spikes: dict[str, Array], currents: Array
) -> dict[str, float]:
    """Return the first spike of a rising ramp, or of the first of some short pulses."""
    row: dict[str, float] = {}
    if protocol.name == ProtocolName.RAMP and protocol.wave:
        first = protocol.wave.start
        last = first + int(np.nanargmax(sweep.current[protocol.wave]))
    elif protocol.name == ProtocolName.SHORT_PULSE:
        # A test pulse is weaker than the pulses that the protocol is about.
        strongest = max(one.amplitude for one in protocol.pulses)
        pulse = next(p for p in protocol.pulses if p.amplitude >= min(strongest, strongest / 2))
        first, last = pulse.first, pulse.last + round(_PULSE_LATENCY_S * sweep.rate)
        last = min([last, *(one.first for one in protocol.pulses if one.first > first)])
        row["pulse_amplitude"] = pulse.amplitude
        row["pulse_duration"] = (pulse.last - first) / sweep.rate
    else:
        return row
    for k in np.flatnonzero(is_within(marks, first, last))[:1]:
        row["first_threshold"] = spikes["threshold_voltage"][k]
        row["first_threshold_error"] = spikes["threshold_error"][k]
        row["first_threshold_current"] = row.get("pulse_amplitude", currents[k])
    return row


def _interval_statistics(intervals: Array) -> dict[str, float]:
    """Return the statistics that have enough intervals. A drift does not inflate CV2 and LV.

    Elephant defines them in the same way, but takes a second to import.
    """
    values: dict[str, float] = {}
    if len(intervals):
        values |= {
            "mean_interval": intervals.mean(),
            "interval_cv": intervals.std() / intervals.mean(),
        }
    if len(changes := np.diff(intervals) / (intervals[1:] + intervals[:-1])):
        values["interval_cv2"] = 2 * np.abs(changes).mean()
        values["local_variation"] = 3 * np.mean(changes**2)
    return values
