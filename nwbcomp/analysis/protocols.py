"""Which protocol a sweep follows, told from its current alone: files seldom name it reliably."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from nwbcomp.analysis.steps import Step, find_steps, millisecond_means
from nwbcomp.core.filtering import find_runs, hold_over_gaps
from nwbcomp.core.stimulus import EpochShape
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import CHUNK, Trace
from nwbcomp.core.units import Array
from nwbcomp.traces.monitor import SD_PER_MEDIAN
from nwbcomp.traces.stimulus import name_curve

STEP, SHORT_PULSE, RAMP, CHIRP, NOISE = "step", "short pulse", "ramp", "chirp", "noise"
NONE, OTHER = "none", "other"

# All counts of bins are milliseconds.
_HOLDING_BINS = 5  # The holding current is read from the start of the sweep.
_QUIET_BINS, _QUIET_PERCENTILE = 50, 10  # A monitor's noise is that of such quiet stretches.
# The current is away from its holding level beyond this many times that noise, this share of its
# range, and this much, for a command that has no noise.
_NOISE_FACTOR, _LEAST_SHARE, _LEAST_A = 7, 0.002, 0.1e-12
_SAME_STIMULUS_BINS = 20  # A briefer return to the holding level does not end a stimulus.
_LONGEST_PULSE_S = 0.05  # From here on it is a step.
# A pulse has this share of its samples this near to its height, and swings back by less than this.
# What a monitor picks up from a spike is round, and goes both ways.
_FLAT_SAMPLES, _FLAT_SHARE, _LARGEST_BACKSWING = 0.6, 0.1, 0.3
_SHORTEST_WAVE_BINS = 50  # Anything briefer that is no pulse is such a pickup.
_PICKUP_BINS = 15  # A median over this many removes it.
_RAMP_TOP, _RAMP_RESIDUAL = 0.95, 0.04  # Up to this share of its height, a ramp is this straight.
# A current that never stands out from its own fluctuations is noise if they exceed any monitor's:
# sample by sample, or in the bins, where they must also outlast one.
_LOUD_A, _SLOW_A, _SLOW_FACTOR = 30e-12, 3e-12, 1.4
_MOST_SAMPLES = 4 * CHUNK  # So many show what a longer current is like, and bound the memory.


@dataclass(frozen=True, eq=False)
class Protocol:
    """What a sweep's current does. Times are samples, and currents amperes.

    Attributes
    ----------
    name : str
        That of the stimulus with the most power, so a test pulse does not decide it.
    holding : float
        The current at the start of the sweep; of an unbroken noise, its median.
    active : ndarray
        The first and one-past-last sample of each stretch away from `holding`.
    steps, pulses : list of Step
        The square ones of at least 50 ms, and the briefer.
    wave : slice or None
        Where a ramp, a chirp, a noise or another shape is.
    """

    name: str
    holding: float
    active: np.ndarray
    steps: list[Step] = field(default_factory=list)
    pulses: list[Step] = field(default_factory=list)
    wave: slice | None = None

    @property
    def onset(self) -> int | None:
        """Where the stimulus that gives the name begins."""
        squares = {STEP: self.steps, SHORT_PULSE: self.pulses, NONE: []}.get(self.name)
        if squares is None and self.wave:
            return self.wave.start
        return squares[0].first if squares else None

    @property
    def edges(self) -> np.ndarray:
        """Where a new stimulus begins or a long one ends, in order. A brief pulse's end is not."""
        edges = [one.first for one in self.steps + self.pulses] + [one.last for one in self.steps]
        return np.unique(np.array(edges + ([self.wave.stop] if self.wave else []), int))


def recognise_protocol(sweep: Sweep) -> Protocol:
    """The protocol of a sweep, whose current may be a noisy monitor."""
    amperes = recorded = sweep.current
    if any(np.isnan(part).any() for part in recorded.chunks()):
        amperes = Trace(hold_over_gaps(recorded[:]))
    bins, size = millisecond_means(amperes, sweep.rate)
    if len(bins) < _HOLDING_BINS:
        return Protocol(NONE, float(np.median(amperes[:])), np.empty((0, 2), int))
    holding, noise = float(np.median(bins[:_HOLDING_BINS])), _monitor_noise(bins)
    tolerance = max(_NOISE_FACTOR * noise, _LEAST_SHARE * np.ptp(bins), _LEAST_A)
    steps = find_steps(recorded, sweep.rate)
    away = np.abs(bins - holding) > tolerance
    for step in steps:
        away[step.first // size : -(-step.last // size)] = True

    pulses, waves, active = [], [], []
    for first, last in _joined(find_runs(away), _SAME_STIMULUS_BINS) * size:
        if not any(step.first < last and first < step.last for step in steps):
            found = _find_pulses(amperes, max(first - size, 0), last + size, holding, sweep.rate)
            if not found and last - first < _SHORTEST_WAVE_BINS * size:
                continue
            pulses += found
            waves += [] if found else [first, last]
        active.append((first, last))
    if not (steps or pulses) and _is_all_noise(amperes, bins, waves):
        whole = np.array([[0, len(amperes)]])
        return Protocol(NOISE, float(np.median(bins)), whole, wave=slice(0, len(amperes)))

    power = {NONE: 0.0}
    for name, squares in ((STEP, steps), (SHORT_PULSE, pulses)):
        power[name] = sum(one.amplitude**2 * (one.last - one.first) for one in squares)
    wave = slice(waves[0], waves[-1]) if waves else None
    if wave:
        pulses = [one for one in pulses if not wave.start <= one.first < wave.stop]
        stimulus = replace(amperes.part(wave.start, wave.stop), offset=amperes.offset - holding)
        power[_name_wave(stimulus, sweep.rate, noise)] = sum(
            float(x @ x) for x in stimulus.chunks()
        )
        active = [*(a for a in active if not wave.start <= a[0] < wave.stop), (waves[0], waves[-1])]
    stretches = np.array(sorted(active), int).reshape(-1, 2)
    return Protocol(max(power, key=power.__getitem__), holding, stretches, steps, pulses, wave)


def _monitor_noise(bins: Array) -> float:
    """The standard deviation of a bin where the current is quietest. A ramp adds nothing to it."""
    changes = np.diff(bins)
    length = min(_QUIET_BINS, len(changes))
    spreads = changes[: len(changes) // length * length].reshape(-1, length).std(axis=1)
    return float(np.percentile(spreads, _QUIET_PERCENTILE, method="lower")) / np.sqrt(2)


def _is_all_noise(amperes: Trace, bins: Array, waves: list[int]) -> bool:
    """Whether it fluctuates throughout, so that no quiet stretch showed the monitor's noise."""
    quiet, some = _monitor_noise(bins), amperes[:: len(amperes) // _MOST_SAMPLES + 1]
    spread, slow = (SD_PER_MEDIAN * np.median(np.abs(x - np.median(x))) for x in (some, bins))
    is_large = spread > _LOUD_A or (slow > _SLOW_A and slow > _SLOW_FACTOR * quiet)
    is_even = not waves or slow < _NOISE_FACTOR * quiet
    return bool(is_large and is_even and name_curve(amperes, 0, len(amperes)) != EpochShape.CHIRP)


def _joined(runs: np.ndarray, gap: int) -> np.ndarray:
    apart = np.flatnonzero(runs[1:, 0] - runs[:-1, 1] > gap)
    return np.c_[runs[np.r_[0, apart + 1], 0], runs[np.r_[apart, -1], 1]] if len(runs) else runs


def _find_pulses(amperes: Trace, first: int, last: int, holding: float, rate: float) -> list[Step]:
    """The brief square pulses between two samples; none if anything else is there."""
    if last - first > _MOST_SAMPLES:
        # A long noise is told by its beginning, which is cut at the holding level to spare a pulse.
        cut = (
            first
            + CHUNK
            + int(np.abs(amperes[first + CHUNK : first + 2 * CHUNK] - holding).argmin())
        )
        if not _find_pulses(amperes, first, cut, holding, rate):
            return []
    stimulus = amperes[first:last] - holding
    sign = np.sign(stimulus[np.argmax(np.abs(stimulus))])
    stimulus = stimulus * sign
    # A filtered edge overshoots, so the top is not the highest sample.
    top = float(np.median(stimulus[stimulus > stimulus.max() / 2]))
    runs = find_runs(stimulus > top / 2)
    flat = np.count_nonzero(np.abs(stimulus - top) < _FLAT_SHARE * top)
    lengths = runs[:, 1] - runs[:, 0]
    is_square = flat >= _FLAT_SAMPLES * lengths.sum() and lengths.min() > 1
    if not is_square or lengths.max() >= _LONGEST_PULSE_S * rate:
        return []
    if np.percentile(stimulus, 2) < -_LARGEST_BACKSWING * top:
        return []
    return [Step(int(first + a), int(first + b), float(sign * top), holding) for a, b in runs]


def _name_wave(stimulus: Trace, rate: float, noise: float) -> str:
    shape = name_curve(stimulus, 0, len(stimulus))
    bins = ndimage.median_filter(millisecond_means(stimulus, rate)[0], _PICKUP_BINS, mode="nearest")
    return RAMP if shape != EpochShape.CHIRP and _is_ramp(bins, noise) else shape.value


def _is_ramp(bins: Array, noise: float) -> bool:
    """Whether it rises in a straight line to its farthest point, whatever follows."""
    height = bins[np.argmax(np.abs(bins))]
    rise = bins[: np.argmax(bins / height >= _RAMP_TOP)]
    if len(rise) < _SHORTEST_WAVE_BINS:
        return False
    times = np.arange(len(rise))
    line = np.polyval(np.polyfit(times, rise, 1), times)
    climb = (line[-1] - line[0]) / height
    return bool(climb > 1 / 2 and np.std(rise - line) < _RAMP_RESIDUAL * abs(height) + noise)
