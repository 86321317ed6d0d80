"""What a sweep shows while it is not stimulated: its potential, noise, drift and spikes."""

import numpy as np

from nwbcomp.analysis.columns import Columns
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import Trace
from nwbcomp.core.units import Array
from nwbcomp.traces.protocol import Protocol, ProtocolName

BASELINE_COLUMNS: Columns = {
    "holding_current": ("amperes", "The current before the stimulus, with any bias that is known."),
    "idle_time": ("seconds", "The time at the holding current, from 500 ms after any stimulus."),
    "idle_spike_count": ("1", "The spikes in that time."),
    "rest": ("volts", "The median voltage over up to 500 ms before the stimulus, if none is held."),
    "held_potential": ("volts", "That voltage instead, if a holding current moves it by 2 mV."),
    "noise": ("volts", "The raw voltage's RMS about a line over 1.5 ms: the median while idle."),
    "slow_noise": ("volts", "The RMS over up to 500 ms before the stimulus, if no spike is idle."),
    "drift": ("volts", "The mean of the last 500 ms at the holding current, less that before."),
}
#: Holding currents this close count as the same.
SAME_HOLDING_A = 10e-12
#: After a stimulus the cell is given this long to settle; a spike until then is a rebound.
SETTLING_S = 0.5

_LEAD_S = 0.5e-3  # A monitor lags, so the voltage may answer an edge this long before it.
_ORIGIN_S = 0.1  # A step's deflection counts from the mean over this time.
_STABILITY_S, _NOISE_S = 0.5, 1.5e-3  # The Allen Institute's windows.
_SHORTEST_S = 3e-3  # A briefer stretch shows no noise.
_DRIVEN_PERCENTILE = 10
_FEWEST_SAMPLES = 4  # A line through fewer leaves too little.


def measure_baseline(
    sweep: Sweep, raw: Trace, peaks: np.ndarray, gaps: Array, protocol: Protocol, settled: float
) -> dict[str, float]:
    """Return those of `BASELINE_COLUMNS` that a sweep allows, which has `settled` by that sample.

    Its ``baseline`` is the rest or the held potential, which only the cell's resistance tells
    apart. The noise is the `raw` voltage's, since subtracting a monitor's current adds the
    monitor's. A sweep that is never idle has a ``noise_bound``, which includes its response. Its
    ``unstimulated_time`` and ``unstimulated_spikes`` are the idle ones if it had settled at once.
    One that ``is_driven`` to fire throughout has a baseline for quality control alone.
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
        if is_centred and len(peaks):  # Only its lower voltages show that the cell is healthy.
            row |= {"baseline": np.nanpercentile(volts, _DRIVEN_PERCENTILE), "is_driven": True}
        return row
    earlier = [(a, b) for a, b in quiet if b < len(sweep)] or quiet
    first, last = max(earlier[::-1], key=lambda stretch: min(stretch[1] - stretch[0], window))
    last = last if len(protocol.active) else min(last, window)
    first = max(first, last - window)
    volts = sweep.voltage[first:last]
    row |= {"baseline": known_median(volts), "noise": _fast_noise(raw[first:last], sweep.rate)}
    # Between spontaneous spikes the voltage has no level from which to stray.
    if row["unstimulated_spikes"] or np.isnan(volts).all():
        return row
    row["slow_noise"] = float(np.nanstd(volts))
    start, stop = max(quiet[-1][0], quiet[-1][1] - window), quiet[-1][1]
    if start >= last and not np.isnan(after := sweep.voltage[start:stop]).all():
        row["noise"] = np.fmax(row["noise"], _fast_noise(raw[start:stop], sweep.rate))
        if protocol.name != ProtocolName.RAMP:  # As Allen has it: a cell recovers slowly from one.
            row["drift"] = float(np.nanmean(after) - np.nanmean(volts))
    return row


def find_held(protocol: Protocol, sample: int, sweep: Sweep) -> slice:
    """Return up to 100 ms in which the cell had settled at its holding current, before `sample`."""
    length, (firsts, lasts) = round(_ORIGIN_S * sweep.rate), protocol.active.T
    is_settled = np.append(True, firsts[1:] - lasts[:-1] >= SETTLING_S * sweep.rate - 1)
    stop = firsts[is_settled & (firsts <= max(sample, firsts[0]))][-1]
    if not stop and protocol.steps and lasts[-1] < len(sweep):
        # The drop of a step that begins with the sweep has not built up, so the end stands in.
        return slice(max(len(sweep) - length, (lasts[-1] + 9 * len(sweep)) // 10), len(sweep))
    stop = max(stop - round(_LEAD_S * sweep.rate), 1)
    return slice(max(stop - length, 0), stop)


def _tally(
    rate: float, peaks: np.ndarray, gaps: Array, firsts: Array, lasts: Array
) -> tuple[float, int]:
    """Return the recorded seconds and the spikes from each of `firsts` to its one of `lasts`."""
    lasts = np.maximum(firsts, lasts)
    missing = sum(np.sum(lasts.clip(*gap) - firsts.clip(*gap)) for gap in gaps)
    spikes = np.searchsorted(peaks, lasts) - np.searchsorted(peaks, firsts)
    return float(np.sum(lasts - firsts) - missing) / rate, int(spikes.sum())


def known_median(values: Array) -> float:
    """Return the median of the values that are not NaN, or NaN if there is none."""
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else np.nan


def _fast_noise(volts: Array, rate: float) -> float:
    """Return the median over windows, each less a line, which leaves out a pacemaker's climb."""
    size = max(round(_NOISE_S * rate), _FEWEST_SAMPLES)
    windows, ramp = volts[: len(volts) // size * size].reshape(-1, size), np.linspace(-1, 1, size)
    left = windows - np.outer(windows @ ramp / (ramp @ ramp), ramp)
    return known_median(left.std(axis=1, ddof=2))
