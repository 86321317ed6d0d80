"""A sweep's baseline: its potential, noise, drift and spikes while it is not stimulated."""

import numpy as np

from nwbcomp.analysis.columns import Columns
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import Trace
from nwbcomp.core.units import Array
from nwbcomp.traces.protocol import Protocol, ProtocolName

BASELINE_COLUMNS: Columns = {
    "holding_current": (
        "amperes",
        "The holding current before the stimulus, including any known bias current.",
    ),
    "idle_time": (
        "seconds",
        "The time that the sweep spends at the holding current, not counting the 500 ms "
        "after each stimulus.",
    ),
    "idle_spike_count": (
        "1",
        "The number of spikes at the holding current, not counting the 500 ms after each stimulus.",
    ),
    "rest": (
        "volts",
        "The resting potential: the median voltage over up to 500 ms before the stimulus. It "
        "is empty if a holding current moves the voltage by more than 2 mV.",
    ),
    "held_potential": (
        "volts",
        "The median voltage before the stimulus, if a holding current moves it by more than 2 mV.",
    ),
    "noise": (
        "volts",
        "The fast noise of the raw voltage without a stimulus: the median RMS about a "
        "straight line in windows of 1.5 ms.",
    ),
    "slow_noise": (
        "volts",
        "The slow noise: the RMS of the voltage about its mean over up to 500 ms before the "
        "stimulus. It is empty if the cell fires without a stimulus.",
    ),
    "drift": (
        "volts",
        "The drift: the mean voltage in the last 500 ms at the holding current, minus the "
        "mean before the stimulus.",
    ),
}
#: Holding currents this close count as the same.
SAME_HOLDING_A = 10e-12
#: After a stimulus, the cell is given this long to settle. A spike in that time is a rebound spike.
SETTLING_S = 0.5

_LEAD_S = 0.5e-3  # A monitor lags, so the voltage may respond this long before a recorded edge.
_ORIGIN_S = 0.1  # A step's deflection is measured from the mean voltage over this time.
_STABILITY_S, _NOISE_S = 0.5, 1.5e-3  # These are the Allen Institute's windows.
_SHORTEST_S = 3e-3  # A shorter stretch is too short to measure noise.
_DRIVEN_PERCENTILE = 10
_FEWEST_SAMPLES = 4  # A line through fewer samples leaves too few residuals.


def measure_baseline(
    sweep: Sweep, raw: Trace, peaks: np.ndarray, gaps: Array, protocol: Protocol, settled: float
) -> dict[str, float]:
    """Return the `BASELINE_COLUMNS` that a sweep allows. The cell has `settled` by that sample.

    ``baseline`` is either the resting or the held potential; the cell's input resistance decides
    later which. The noise is measured on the `raw` voltage, because compensation adds the noise of
    the current monitor. A sweep that is stimulated throughout has a ``noise_bound`` instead, which
    includes its response. ``unstimulated_time`` and ``unstimulated_spikes`` are like the idle time
    and spikes, but ignore the previous sweep. If a sweep ``is_driven`` to fire throughout, its
    baseline is used only for quality control.
    """
    window, settling = round(_STABILITY_S * sweep.rate), round(SETTLING_S * sweep.rate)
    firsts, lasts = (
        np.r_[0, protocol.active[:, 1] + settling],
        np.r_[protocol.active[:, 0], len(sweep)],
    )
    row = {"holding_current": protocol.holding}
    row["idle_time"], row["idle_spike_count"] = _tally(
        sweep.rate, peaks, gaps, np.maximum(firsts, settled), lasts
    )
    row["unstimulated_time"], row["unstimulated_spikes"] = _tally(
        sweep.rate, peaks, gaps, firsts, lasts
    )
    lasts[:-1] -= round(_LEAD_S * sweep.rate)
    quiet = [
        (a, b) for a, b in zip(firsts, lasts, strict=True) if b - a >= _SHORTEST_S * sweep.rate
    ]
    if not quiet:
        is_centred = protocol.name in (ProtocolName.NOISE, ProtocolName.CHIRP, ProtocolName.OTHER)
        throughout = slice(None, None, len(sweep) // window + 1)
        volts = sweep.voltage[throughout if is_centred else find_held(protocol, 0, sweep)]
        bound = _fast_noise(sweep.voltage[:window], sweep.rate)
        row |= {"baseline": known_median(volts), "noise_bound": bound}
        if is_centred and len(peaks):  # Only the lower voltages show whether the cell is healthy.
            row |= {"baseline": np.nanpercentile(volts, _DRIVEN_PERCENTILE), "is_driven": True}
        return row
    earlier = [(a, b) for a, b in quiet if b < len(sweep)] or quiet
    first, last = max(earlier[::-1], key=lambda stretch: min(stretch[1] - stretch[0], window))
    last = last if len(protocol.active) else min(last, window)
    first = max(first, last - window)
    volts = sweep.voltage[first:last]
    row |= {"baseline": known_median(volts), "noise": _fast_noise(raw[first:last], sweep.rate)}
    # Between spontaneous spikes, the voltage has no steady level from which to measure deviations.
    if row["unstimulated_spikes"] or np.isnan(volts).all():
        return row
    row["slow_noise"] = float(np.nanstd(volts))
    start, stop = max(quiet[-1][0], quiet[-1][1] - window), quiet[-1][1]
    if start >= last and not np.isnan(after := sweep.voltage[start:stop]).all():
        row["noise"] = np.fmax(row["noise"], _fast_noise(raw[start:stop], sweep.rate))
        # Allen skips ramps, since recovery from them is slow.
        if protocol.name != ProtocolName.RAMP:
            row["drift"] = float(np.nanmean(after) - np.nanmean(volts))
    return row


def find_held(protocol: Protocol, sample: int, sweep: Sweep) -> slice:
    """Return up to 100 ms in which the cell had settled at its holding current, before `sample`."""
    length, (firsts, lasts) = round(_ORIGIN_S * sweep.rate), protocol.active.T
    is_settled = np.append(True, firsts[1:] - lasts[:-1] >= SETTLING_S * sweep.rate - 1)
    stop = firsts[is_settled & (firsts <= max(sample, firsts[0]))][-1]
    if not stop and protocol.steps and lasts[-1] < len(sweep):
        # If a step begins with the sweep, no baseline precedes it, so the sweep's end is used.
        return slice(max(len(sweep) - length, (lasts[-1] + 9 * len(sweep)) // 10), len(sweep))
    stop = max(stop - round(_LEAD_S * sweep.rate), 1)
    return slice(max(stop - length, 0), stop)


def _tally(
    rate: float, peaks: np.ndarray, gaps: Array, firsts: Array, lasts: Array
) -> tuple[float, int]:
    """Return the recorded time and the spike count in the ranges from `firsts` to `lasts`."""
    lasts = np.maximum(firsts, lasts)
    missing = sum(np.sum(lasts.clip(*gap) - firsts.clip(*gap)) for gap in gaps)
    spikes = np.searchsorted(peaks, lasts) - np.searchsorted(peaks, firsts)
    return float(np.sum(lasts - firsts) - missing) / rate, int(spikes.sum())


def known_median(values: Array) -> float:
    """Return the median of the values that are not NaN, or NaN if there is none."""
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else np.nan


def _fast_noise(volts: Array, rate: float) -> float:
    """Return the median RMS of detrended windows. Detrending removes a pacemaker's slow rise."""
    size = max(round(_NOISE_S * rate), _FEWEST_SAMPLES)
    windows, ramp = volts[: len(volts) // size * size].reshape(-1, size), np.linspace(-1, 1, size)
    left = windows - np.outer(windows @ ramp / (ramp @ ramp), ramp)
    return known_median(left.std(axis=1, ddof=2))
