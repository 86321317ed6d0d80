"""What a family of current steps says of a cell: passive properties, rheobase and the f-I curve."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import quantities as pq
from scipy import optimize

from nwbcomp.analysis.baseline import SAME_HOLDING_A, measure_idling
from nwbcomp.analysis.columns import Columns, frame_of, readable
from nwbcomp.analysis.protocols import recognise_protocol
from nwbcomp.analysis.steps import Step, millisecond_means
from nwbcomp.core.errors import EstimationError, InputError
from nwbcomp.core.result import Compensation
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import Trace
from nwbcomp.core.units import Array
from nwbcomp.traces.spikes import find_spikes

#: The twelve features of `step_features`.
FEATURE_COLUMNS: Columns = {
    "rate": ("hertz", "Spikes by Allen's rule, per second of the step."),
    "peak": ("volts", "Mean peak of the spikes that reach theirs within the step."),
    "fast_trough": ("volts", "Mean fast trough."),
    "slow_trough": ("volts", "Mean depth of the slow trough below the fast one."),
    "slow_trough_time": ("1", "Mean time from fast to slow trough, as a share of the interval."),
    "width": ("seconds", "Mean width halfway between fast trough and peak."),
    "rest": ("volts", "Mean voltage over 100 ms before the step."),
    "latency": ("seconds", "From the step's onset to the first spike's threshold."),
    "first_interval": ("seconds", "The first interval between spikes."),
    "interval_cv": ("1", "Coefficient of variation of the intervals."),
    "adaptation": ("1", "Mean of the difference over the sum of consecutive intervals."),
    "mean_interval": ("seconds", "Mean interval between spikes."),
}
STEP_COLUMNS: Columns = {
    "start": ("seconds", "The step's onset, on the recording's clock."),
    "stop": ("seconds", "The step's end, on the recording's clock."),
    "amplitude": ("amperes", "The step's size, from the current before it."),
    "spike_count": ("1", "Spikes during the step, by the automatic threshold."),
    "baseline": ("volts", "Median voltage over 100 ms before the step."),
    "steady_state": ("volts", "Mean voltage over the last fifth of a step without spikes."),
    "time_constant": ("seconds", "Of an exponential fitted to the charging, without spikes."),
    "sag": ("1", "Share of the deepest hyperpolarisation that is lost by the steady state."),
    "farthest": ("volts", "The farthest voltage of a step without spikes, averaged over 5 ms."),
}
CELL_COLUMNS: Columns = {
    "rest": ("volts", "Median voltage before the steps."),
    "input_resistance": ("ohms", "Steady deflection per unit current, over the small steps."),
    "time_constant": ("seconds", "Median membrane time constant over the small steps."),
    "sag": ("1", "Sag of the step that comes nearest to -100 mV."),
    "rheobase": ("amperes", "The weakest step with a spike, unless the cell fires by itself."),
    "fi_slope": ("hertz/ampere", "Slope of the f-I curve, from the rheobase to the highest rate."),
}

_SMALL_DEFLECTION_V = 20e-3  # Within this, a hyperpolarised cell is taken to be linear.
_SAG_LEVEL_V = -0.1  # Sag depends on the depth, so cells are compared at one that opens I_h.
_BASELINE_S = 0.1  # As long as Allen's rest.
# A monitor reads equal steps alike to within this share or this much, and weak ones to this share.
_SAME_LEVEL_SHARE, _SAME_LEVEL_A, _SAME_WEAKEST_SHARE = 0.005, 0.75e-12, 0.05
# A cell fires by itself if it was seen to this often, at a rate that gives a step this many spikes.
_FEWEST_SPONTANEOUS, _SPONTANEOUS_PER_STEP = 2, 0.1
_STEADY_PARTS = 5  # The last of this many parts of a step is its steady state.
_SMOOTHING_BINS = 5  # Without them, the farthest deflection would be a peak of the noise.
_LEAST_SIGNAL_TO_NOISE = 5  # Below this, a fit would describe the noise.
# The charging is fitted between these shares of the farthest deflection: after the electrode's
# transient, and before the sag.
_FIT_FROM_SHARE, _FIT_UNTIL_SHARE = 0.1, 0.98
_FEWEST_FITTED, _MOST_FITTED = 5, 500  # Samples: more than the three unknowns, and few for speed.
# A time constant is sought from this many samples to this many times the fitted span, and believed
# up to half of that: beyond it, an exponential is hardly different from a line.
_SHORTEST_SAMPLES, _LONGEST_SPANS = 0.2, 4


@dataclass(frozen=True, eq=False, repr=False)
class StepFamily:
    """A cell's responses to steps. What the steps do not show is NaN.

    `step_family` makes one.

    Parameters
    ----------
    rest, input_resistance, time_constant, sag, rheobase, fi_slope : Quantity
        The cell's properties: in mV, MOhm, ms, as a share, in pA and in Hz/pA. The rheobase is a
        step's size, so it leaves out a holding current. A cell that fires by itself has none.
    fi_curve : pandas.DataFrame
        The mean ``rate_Hz`` at each ``amplitude_pA``.
    steps : pandas.DataFrame
        A row per step. Each column's name ends in its unit.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> currents = [sim.step(0.5 * pq.s, amplitude=size * pq.pA) for size in (-50, 50)]
    >>> voltages = [sim.Rig(sim.PassiveCell()).record(current).membrane for current in currents]
    >>> step_family(voltages, currents).fi_curve.round()
       amplitude_pA  rate_Hz
    0         -50.0      0.0
    1          50.0      0.0
    """

    rest: pq.Quantity
    input_resistance: pq.Quantity
    time_constant: pq.Quantity
    sag: pq.Quantity
    rheobase: pq.Quantity
    fi_slope: pq.Quantity
    fi_curve: pd.DataFrame
    steps: pd.DataFrame

    @classmethod
    def of(cls, steps: pd.DataFrame, sweeps: pd.DataFrame | None = None) -> "StepFamily":
        """The family of steps that have been measured already.

        Parameters
        ----------
        steps : pandas.DataFrame
            A row per step in SI units, with the columns of the stored table ``steps``.
        sweeps : pandas.DataFrame, optional
            Likewise the table ``sweeps``, which shows whether the cell fires by itself.
        """
        cell, (amplitudes, rates) = cell_properties(steps, sweeps), fi_curve(steps)
        return cls(
            cell["rest"] * 1e3 * pq.mV,
            cell["input_resistance"] / 1e6 * pq.MOhm,
            cell["time_constant"] * 1e3 * pq.ms,
            cell["sag"] * pq.dimensionless,
            cell["rheobase"] * 1e12 * pq.pA,
            cell["fi_slope"] / 1e12 * pq.Hz / pq.pA,
            pd.DataFrame({"amplitude_pA": amplitudes * 1e12, "rate_Hz": rates}),
            readable(steps, {**STEP_COLUMNS, **FEATURE_COLUMNS}),
        )

    def __repr__(self) -> str:
        return (
            f"<StepFamily of {len(self.steps)} steps: rest {float(self.rest):.1f} mV, "
            f"{float(self.input_resistance):.0f} MOhm, {float(self.time_constant):.1f} ms, "
            f"sag {float(self.sag):.2f}, rheobase {float(self.rheobase):.0f} pA>"
        )


def step_family(sweeps: Sequence[Any], currents: Sequence[Any] | None = None) -> StepFamily:
    """Read a cell's properties off its responses to square steps, which are found in the current.

    The input resistance and the time constant come from hyperpolarising steps that move the cell by
    at most 20 mV, or failing those from the weakest step without spikes.

    Parameters
    ----------
    sweeps : sequence of Result, or of neo.AnalogSignal
        One cell's compensated sweeps, or its membrane potentials. From raw traces the input
        resistance would include the electrode's.
    currents : sequence of neo.AnalogSignal, optional
        The current of each, if `sweeps` are signals.

    Returns
    -------
    StepFamily
        The cell's properties in mV, MOhm, ms and pA, and a table of the steps.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> current = sim.step(0.5 * pq.s, amplitude=-50 * pq.pA)
    >>> recording = sim.Rig(sim.PassiveCell(100 * pq.MOhm, 100 * pq.pF)).record(current)
    >>> family = step_family([recording.membrane], [current])
    >>> print(family.input_resistance.round(), family.time_constant.round())
    100.0 megaohm 10.0 ms
    """
    tables, idling = [], []
    for index, (voltage, current) in enumerate(_pair_signals(sweeps, currents)):
        sweep = Sweep.from_signals(voltage, current)
        peaks = find_spikes(sweep.voltage, sweep.rate).peaks
        protocol = recognise_protocol(sweep)
        table = measure_steps(sweep, peaks, protocol.steps)
        idling.append({"sweep": index, **measure_idling(sweep, peaks, protocol)})
        table.insert(0, "sweep", index)
        tables.append(table)
    if not any(len(table) for table in tables):
        raise EstimationError(
            "no sweep's current holds a square step of 50 ms or more. Give sweeps with steps."
        )
    return StepFamily.of(pd.concat(tables, ignore_index=True), pd.DataFrame(idling))


def measure_steps(
    sweep: Sweep, peaks: np.ndarray, steps: Sequence[Step], features: bool = True
) -> pd.DataFrame:
    """A row in SI units for each whole one of the `steps` of a sweep that has spikes at `peaks`."""
    rows = []
    for step in steps:
        lead = min(round(_BASELINE_S * sweep.rate), step.first)
        during = sweep.voltage.part(step.first, step.last)
        before = sweep.voltage[step.first - lead : step.first]
        if np.isnan(before).any() or any(np.isnan(part).any() for part in during.chunks()):
            continue
        row = {
            "start": sweep.start + step.first / sweep.rate,
            "stop": sweep.start + step.last / sweep.rate,
            "amplitude": step.amplitude,
            "spike_count": int(np.sum((peaks >= step.first) & (peaks < step.last))),
            "baseline": float(np.median(before)),
        }
        if not row["spike_count"]:
            deflection = replace(during, offset=during.offset - row["baseline"])
            row |= _measure_passive(deflection, sweep.rate, step.amplitude)
            row |= {name: row[name] + row["baseline"] for name in ("steady_state", "farthest")}
        if features:
            from nwbcomp.analysis.allen import step_values  # It loads Numba, which takes long.

            volts = sweep.voltage[step.first - lead : step.last + 1]
            row |= step_values(volts, sweep.rate, lead, lead + len(during))
        rows.append(row)
    return frame_of(rows, {**STEP_COLUMNS, **FEATURE_COLUMNS} if features else STEP_COLUMNS)


def small_steps(steps: pd.DataFrame) -> pd.DataFrame:
    """The silent steps that hyperpolarise by at most 20 mV, or failing those the weakest."""
    quiet = steps[steps["spike_count"] == 0]
    down = quiet[quiet["amplitude"] < 0]
    small = down[(down["steady_state"] - down["baseline"]).abs() <= _SMALL_DEFLECTION_V]
    if not small.empty:
        return small
    candidates = quiet if down.empty else down
    sizes = candidates["amplitude"].abs()
    return candidates[sizes <= (1 + _SAME_WEAKEST_SHARE) * sizes.min()]


def fires_by_itself(steps: pd.DataFrame, sweeps: pd.DataFrame | None) -> bool:
    """Whether a spike in a weak step may well have come without it."""
    if steps.empty:
        return False
    durations, is_down = steps["stop"] - steps["start"], steps["amplitude"] < 0
    count, time = steps["spike_count"][is_down].sum(), 0.0
    if sweeps is not None and "idle_time" in sweeps:
        holding = sweeps["holding_current"]
        usual = holding[sweeps["sweep"].isin(steps["sweep"])].median()
        alike = sweeps[(holding - usual).abs() <= SAME_HOLDING_A]
        count, time = count + alike["idle_spike_count"].sum(), alike["idle_time"].sum()
    is_frequent = count * durations.median() >= _SPONTANEOUS_PER_STEP * time
    return bool(count >= _FEWEST_SPONTANEOUS and is_frequent)


def step_levels(steps: pd.DataFrame) -> pd.Series:
    """Numbers the distinct amplitudes, of which a monitor gives slightly different readings."""
    amplitudes, levels, lowest = steps["amplitude"].sort_values(), [], -np.inf
    for amplitude in amplitudes:
        is_new = amplitude - lowest > max(_SAME_LEVEL_SHARE * abs(amplitude), _SAME_LEVEL_A)
        levels.append(is_new)
        lowest = amplitude if is_new else lowest
    return pd.Series(np.cumsum(levels), amplitudes.index).reindex(steps.index)


def fi_curve(steps: pd.DataFrame) -> tuple[Array, Array]:
    """The distinct amplitudes in order, and the mean rate at each."""
    levels, rates = step_levels(steps), steps["spike_count"] / (steps["stop"] - steps["start"])
    amplitudes = steps["amplitude"].groupby(levels).mean()
    return amplitudes.to_numpy(), rates.groupby(levels).mean().to_numpy()


def cell_properties(steps: pd.DataFrame, sweeps: pd.DataFrame | None = None) -> dict[str, float]:
    """`CELL_COLUMNS` from SI tables of one cell's steps and its sweeps."""
    cell = dict.fromkeys(CELL_COLUMNS, np.nan) | {"rest": float(steps["baseline"].median())}
    if not (small := small_steps(steps)).empty:
        amplitude, deflection = small["amplitude"], small["steady_state"] - small["baseline"]
        cell["input_resistance"] = float(deflection @ amplitude / (amplitude @ amplitude))
        cell["time_constant"] = float(small["time_constant"].dropna().median())
    if not (sagging := steps.dropna(subset="sag")).empty:
        deflection = sagging["steady_state"] - sagging["baseline"]
        deepest = sagging["baseline"] + deflection / (1 - sagging["sag"])
        cell["sag"] = float(sagging["sag"][(deepest - _SAG_LEVEL_V).abs().idxmin()])
    amplitudes, rates = fi_curve(steps)
    firing = np.flatnonzero((rates > 0) & (amplitudes > 0))
    if len(firing):
        if not fires_by_itself(steps, sweeps):
            cell["rheobase"] = float(amplitudes[firing[0]])
        rising = firing[: np.argmax(rates[firing]) + 1]
        if len(rising) > 1:
            cell["fi_slope"] = float(np.polyfit(amplitudes[rising], rates[rising], 1)[0])
    return cell


def _pair_signals(sweeps: Any, currents: Any) -> list[tuple[Any, Any]]:
    if isinstance(sweeps, Compensation):
        sweeps = [sweeps]
    if currents is None and isinstance(sweeps, Sequence):
        if all(isinstance(sweep, Compensation) for sweep in sweeps):
            if len({sweep.electrode_name for sweep in sweeps}) > 1:
                raise InputError("the sweeps are from several electrodes. Give those of one cell.")
            return [(sweep.voltage, sweep.injected) for sweep in sweeps]
    elif all(isinstance(s, Sequence) for s in (sweeps, currents)) and len(sweeps) == len(currents):
        return list(zip(sweeps, currents, strict=True))
    raise InputError(
        "a step family is a list of results, or two equally long lists of voltages and currents. "
        "Pass what nwbcomp.compensate returned, for example."
    )


def _measure_passive(deflection: Trace, rate: float, amplitude: float) -> dict[str, float]:
    """The steady deflection, time constant and sag of a response that starts from zero."""
    steady = float(deflection[-max(len(deflection) // _STEADY_PARTS, 1) :].mean())
    bins, size = millisecond_means(deflection, rate)
    bins *= np.sign(amplitude)
    smooth = np.convolve(bins, np.full(_SMOOTHING_BINS, 1 / _SMOOTHING_BINS), "valid")
    farthest = float(smooth.max())
    row = {"steady_state": steady, "farthest": farthest * np.sign(amplitude)}
    noise = np.std(bins[-len(bins) // _STEADY_PARTS :])
    if steady * amplitude <= 0 or farthest < _LEAST_SIGNAL_TO_NOISE * noise:
        return row
    if amplitude < 0:
        row["sag"] = max(1 - abs(steady) / farthest, 0.0)
    end = (int(np.argmax(smooth >= _FIT_UNTIL_SHARE * farthest)) + _SMOOTHING_BINS) * size
    away = [np.abs(part) >= _FIT_FROM_SHARE * farthest for part in deflection.chunks()]
    first = int(np.concatenate(away).argmax())
    if end - first >= _FEWEST_FITTED:
        stride = (end - first) // _MOST_FITTED + 1
        row["time_constant"] = _fit_time_constant(deflection[first:end:stride]) * stride / rate
    return row


def _fit_time_constant(values: Array) -> float:
    """In samples, of the best exponential plus a constant; NaN if the values hardly bend."""
    times, centred = np.arange(len(values)), values - values.mean()

    def unexplained(logarithm: float) -> float:
        shape = np.exp(-times / np.exp(logarithm))
        shape -= shape.mean()
        return -((shape @ centred) ** 2) / (shape @ shape)

    longest = _LONGEST_SPANS * len(values)
    best = optimize.minimize_scalar(unexplained, bounds=np.log([_SHORTEST_SAMPLES, longest])).x
    return float(np.exp(best)) if np.exp(best) < longest / 2 else np.nan
