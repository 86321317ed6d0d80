"""What a family of current steps says of a cell: passive properties, rheobase and the f-I curve."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import quantities as pq
from scipy import optimize

from nwbcomp.analysis.columns import Columns, frame_of, readable
from nwbcomp.analysis.steps import Step, find_steps, step_values
from nwbcomp.core.errors import EstimationError, InputError
from nwbcomp.core.result import Compensation
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import Array
from nwbcomp.traces.spikes import find_spikes

#: The twelve features of `step_features`.
FEATURE_COLUMNS: Columns = {
    "rate": ("hertz", "Spikes by Allen's rule, per second of the step."),
    "peak": ("volts", "Mean peak."),
    "fast_trough": ("volts", "Mean fast trough."),
    "slow_trough": ("volts", "Mean depth of the slow trough below the fast one."),
    "slow_trough_time": ("1", "Mean time from fast to slow trough, as a share of the interval."),
    "width": ("seconds", "Mean width, midway between peak and fast trough."),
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
}
CELL_COLUMNS: Columns = {
    "rest": ("volts", "Median voltage before the steps."),
    "input_resistance": ("ohms", "Steady deflection per unit current, over the small steps."),
    "time_constant": ("seconds", "Median membrane time constant over the small steps."),
    "sag": ("1", "Sag of the step that comes nearest to -100 mV."),
    "rheobase": ("amperes", "The weakest step with a spike."),
    "fi_slope": ("hertz/ampere", "Slope of the f-I curve, from the rheobase to the highest rate."),
}

_SMALL_DEFLECTION = 20e-3
_SAG_LEVEL = -0.1
_BASELINE_TIME = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class StepFamily:
    """A cell's responses to steps. What the steps do not show is NaN.

    Attributes
    ----------
    rest, input_resistance, time_constant, sag, rheobase, fi_slope : Quantity
        The cell's properties. The rheobase is a step's size, so it leaves out a holding current.
    fi_curve : pandas.DataFrame
        The mean ``rate_Hz`` at each ``amplitude_pA``.
    steps : pandas.DataFrame
        A row per step.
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
    def of(cls, steps: pd.DataFrame) -> "StepFamily":
        """From an SI table with `STEP_COLUMNS`."""
        cell, (amplitudes, rates) = cell_properties(steps), _fi_curve(steps)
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
    """
    tables = []
    for index, (voltage, current) in enumerate(_pairs(sweeps, currents)):
        sweep = Sweep.from_signals(voltage, current)
        table = measure_steps(sweep, find_spikes(sweep.voltage, sweep.rate).peaks)
        table.insert(0, "sweep", index)
        tables.append(table)
    if not any(len(table) for table in tables):
        raise EstimationError(
            "no sweep's current holds a square step of 50 ms or more. Give sweeps with steps."
        )
    return StepFamily.of(pd.concat(tables, ignore_index=True))


def measure_steps(sweep: Sweep, peaks: np.ndarray, features: bool = True) -> pd.DataFrame:
    """A row in SI units for each whole step in a sweep that has spikes at `peaks`."""
    rows = []
    for step in find_steps(sweep.current[:], sweep.rate):
        lead = min(round(_BASELINE_TIME * sweep.rate), step.first)
        volts = sweep.voltage[step.first - lead : step.last + 1]
        last = lead + step.last - step.first
        if np.isnan(volts[:last]).any():
            continue
        row = _describe(step, sweep, peaks) | {"baseline": float(np.median(volts[:lead]))}
        if not row["spike_count"]:
            row |= _passive(volts[lead:last] - row["baseline"], sweep.rate, step.amplitude)
            row["steady_state"] += row["baseline"]
        rows.append(row | (step_values(volts, sweep.rate, lead, last) if features else {}))
    return frame_of(rows, {**STEP_COLUMNS, **FEATURE_COLUMNS} if features else STEP_COLUMNS)


def cell_properties(steps: pd.DataFrame) -> dict[str, float]:
    """`CELL_COLUMNS` from an SI table of one cell's steps."""
    cell = dict.fromkeys(CELL_COLUMNS, np.nan) | {"rest": float(steps["baseline"].median())}
    quiet = steps[steps["spike_count"] == 0]
    quiet = quiet.assign(deflection=quiet["steady_state"] - quiet["baseline"])
    down = quiet[quiet["amplitude"] < 0]
    small = down[down["deflection"].abs() <= _SMALL_DEFLECTION]
    if small.empty:
        rest = quiet if down.empty else down
        small = rest[rest["amplitude"].abs() <= 1.05 * rest["amplitude"].abs().min()]
    if not small.empty:
        amplitude = small["amplitude"]
        cell["input_resistance"] = float(small["deflection"] @ amplitude / (amplitude @ amplitude))
        cell["time_constant"] = float(small["time_constant"].dropna().median())
    if not (sagging := down.dropna(subset="sag")).empty:
        deepest = sagging["baseline"] + sagging["deflection"] / (1 - sagging["sag"])
        cell["sag"] = float(sagging["sag"][(deepest - _SAG_LEVEL).abs().idxmin()])
    amplitudes, rates = _fi_curve(steps)
    firing = np.flatnonzero((rates > 0) & (amplitudes > 0))
    if len(firing):
        cell["rheobase"] = float(amplitudes[firing[0]])
        rising = firing[: np.argmax(rates[firing]) + 1]
        if len(rising) > 1:
            cell["fi_slope"] = float(np.polyfit(amplitudes[rising], rates[rising], 1)[0])
    return cell


def _pairs(sweeps: Any, currents: Any) -> list[tuple[Any, Any]]:
    if isinstance(sweeps, Compensation):
        sweeps = [sweeps]
    if currents is None and isinstance(sweeps, Sequence):
        if all(isinstance(sweep, Compensation) for sweep in sweeps):
            if len({sweep.electrode_name for sweep in sweeps}) > 1:
                raise InputError("the sweeps are from several electrodes. Give those of one cell.")
            return [(sweep.voltage, sweep.current) for sweep in sweeps]
    elif all(isinstance(s, Sequence) for s in (sweeps, currents)) and len(sweeps) == len(currents):
        return list(zip(sweeps, currents, strict=True))
    raise InputError(
        "a step family is a list of results, or two equally long lists of voltages and currents. "
        "Pass what nwbcomp.compensate returned, for example."
    )


def _describe(step: Step, sweep: Sweep, peaks: np.ndarray) -> dict[str, float]:
    return {
        "start": sweep.start + step.first / sweep.rate,
        "stop": sweep.start + step.last / sweep.rate,
        "amplitude": step.amplitude,
        "spike_count": int(np.sum((peaks >= step.first) & (peaks < step.last))),
    }


def _passive(deflection: Array, rate: float, amplitude: float) -> dict[str, float]:
    """The steady deflection, time constant and sag of a response that starts from zero."""
    steady = float(deflection[-max(len(deflection) // 5, 1) :].mean())
    size = max(round(1e-3 * rate), 1)
    bins = deflection[: len(deflection) // size * size].reshape(-1, size).mean(axis=1)
    smooth = np.convolve(bins * np.sign(amplitude), np.full(5, 0.2), "valid")
    row, farthest = {"steady_state": steady}, float(smooth.max())
    # Without a deflection well above the noise, a fit would describe the noise.
    if steady * amplitude <= 0 or farthest < 5 * np.std(bins[-len(bins) // 5 :]):
        return row
    if amplitude < 0:
        row["sag"] = max(1 - abs(steady) / farthest, 0.0)
    end = (int(np.argmax(smooth >= 0.98 * farthest)) + 5) * size
    first = int(np.argmax(np.abs(deflection) >= 0.1 * farthest))
    if end - first >= 5:
        stride = (end - first) // 500 + 1
        row["time_constant"] = _time_constant(deflection[first:end:stride]) * stride / rate
    return row


def _time_constant(values: Array) -> float:
    """In samples, of the best exponential plus a constant; NaN if the values hardly bend."""
    times, centred = np.arange(len(values)), values - values.mean()

    def unexplained(logarithm: float) -> float:
        shape = np.exp(-times / np.exp(logarithm))
        shape -= shape.mean()
        return -((shape @ centred) ** 2) / (shape @ shape)

    bounds = np.log([0.2, 4 * len(values)])
    best = float(np.exp(optimize.minimize_scalar(unexplained, bounds=bounds).x))
    return best if best < 2 * len(values) else np.nan


def _fi_curve(steps: pd.DataFrame) -> tuple[Array, Array]:
    """The distinct amplitudes, of which a monitor gives slightly different readings, and rates."""
    steps = steps.sort_values("amplitude")
    amplitudes = steps["amplitude"]
    levels = (amplitudes.diff() > 0.005 * amplitudes.abs().max()).cumsum()
    rates = steps["spike_count"] / (steps["stop"] - steps["start"])
    return amplitudes.groupby(levels).mean().to_numpy(), rates.groupby(levels).mean().to_numpy()
