"""What a sweep shows while it is not stimulated: its potential, noise, drift and spikes."""

from typing import Any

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
#: A monitor lags, so the voltage may answer an edge of the current this long before it.
LEAD_S = 0.5e-3

_STABILITY_S, _NOISE_S = 0.5, 1.5e-3  # The Allen Institute's windows.
_SHORTEST_S = 3e-3  # A briefer stretch shows no noise.
_FEWEST_SAMPLES = 4  # A line through fewer leaves too little.
_FIRST_S = 0.5e-3  # A stimulus that begins with the sweep has hardly moved the cell by then.


def measure_baseline(
    sweep: Sweep, raw: Trace, peaks: np.ndarray, protocol: Protocol, settled: float
) -> dict[str, float]:
    """Return those of `BASELINE_COLUMNS` that a sweep allows, which has `settled` by that sample.

    Its ``baseline`` is the rest or the held potential, which only the cell's resistance tells
    apart. The noise is the `raw` voltage's, since subtracting a monitor's current adds the
    monitor's. A sweep that is never idle has a ``noise_bound``, which includes its response.
    """
    window, settling = round(_STABILITY_S * sweep.rate), round(SETTLING_S * sweep.rate)
    stretches = np.c_[
        np.r_[0, protocol.active[:, 1] + settling], np.r_[protocol.active[:, 0], len(sweep)]
    ]
    idle = [(max(a, settled), b) for a, b in stretches.tolist() if b > max(a, settled)]
    gaps = sweep.gaps().tolist()
    missing = sum(max(min(b, d) - max(a, c), 0) for a, b in idle for c, d in gaps)
    row: dict[str, Any] = {
        "holding_current": protocol.holding,
        "idle_time": (sum(last - first for first, last in idle) - missing) / sweep.rate,
        "idle_spike_count": int(np.diff(np.searchsorted(peaks, idle)).sum()),
    }
    stretches[:-1, 1] -= round(LEAD_S * sweep.rate)
    quiet = [(a, b) for a, b in stretches.tolist() if b - a >= _SHORTEST_S * sweep.rate]
    if not quiet:
        volts = sweep.voltage[:window]
        is_centred = protocol.name in (ProtocolName.NOISE, ProtocolName.CHIRP, ProtocolName.OTHER)
        start = volts if is_centred else volts[: round(_FIRST_S * sweep.rate) + 1]
        return row | {
            "baseline": known_median(start),
            "noise_bound": _fast_noise(volts, sweep.rate),
        }
    earlier = [(a, b) for a, b in quiet if b < len(sweep)] or quiet
    first, last = max(earlier[::-1], key=lambda stretch: min(stretch[1] - stretch[0], window))
    first, last = (
        (max(first, last - window), last) if len(protocol.active) else (0, min(window, last))
    )
    volts = sweep.voltage[first:last]
    row |= {"baseline": known_median(volts), "noise": _fast_noise(raw[first:last], sweep.rate)}
    # Between spontaneous spikes the voltage has no level from which to stray.
    if (
        row["idle_spike_count"]
        or np.any((peaks >= first) & (peaks < last))
        or np.isnan(volts).all()
    ):
        return row
    row["slow_noise"] = float(np.nanstd(volts))
    start, stop = max(quiet[-1][0], quiet[-1][1] - window), quiet[-1][1]
    if start >= last and not np.isnan(after := sweep.voltage[start:stop]).all():
        row["noise"] = np.fmax(row["noise"], _fast_noise(raw[start:stop], sweep.rate))
        if protocol.name != ProtocolName.RAMP:  # As Allen has it: a cell recovers slowly from one.
            row["drift"] = float(np.nanmean(after) - np.nanmean(volts))
    return row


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
