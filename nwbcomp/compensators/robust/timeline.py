"""The track laid back onto each sweep, with its jumps placed to the sample."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from nwbcomp.compensators.robust import tuning
from nwbcomp.compensators.robust.basis import Basis
from nwbcomp.compensators.robust.kernel import ScannedSweep
from nwbcomp.compensators.robust.monitor import MonitorNoise
from nwbcomp.compensators.robust.noise import block_weights, whitening_filter
from nwbcomp.compensators.robust.regression import fir
from nwbcomp.compensators.robust.samples import cut_window
from nwbcomp.compensators.robust.tracking import TrackedElectrode
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import Array


@dataclass(frozen=True, eq=False)
class TimeCourse:
    """One sweep's resistance and its error at `times`, and its `jumps`, on the sweep's clock."""

    times: Array
    resistance: Array
    error: Array
    jumps: Array


def time_courses(
    tracked: TrackedElectrode,
    scans: Sequence[ScannedSweep],
    sweeps: Sequence[Sweep],
    seconds: float,
) -> list[TimeCourse]:
    """Each sweep's, in windows of about `seconds` that end at jumps."""
    track, known = tracked.track, tracked.readings.times
    jumps, stretches = _jump_times(tracked, scans, sweeps), np.cumsum(track.jumps)
    errors = np.hypot(track.errors, np.array([split.error for split in tracked.splits])[tracked.levels])
    sides = [(stretches == stretch) & track.trusted for stretch in range(len(jumps) + 1)]
    courses = []
    for start, scan in zip(tracked.starts, scans, strict=True):
        inside = jumps[(jumps >= start) & (jumps < start + scan.duration)] - start
        times = _centres(np.unique([0.0, *inside, scan.duration]), seconds)
        passed = np.searchsorted(jumps, start + times)
        resistance, error = np.empty((2, len(times)))
        for stretch in np.unique(passed):
            here, side = passed == stretch, sides[stretch]
            resistance[here] = np.interp(start + times[here], known[side], track.values[side])
            error[here] = np.interp(start + times[here], known[side], errors[side])
        courses.append(TimeCourse(times, resistance, error, inside))
    return courses


def _centres(bounds: Array, seconds: float) -> Array:
    """The centres of equal windows that fill each span between `bounds`."""
    centres = []
    for first, last in pairwise(bounds):
        count = max(1, round((last - first) / seconds))
        centres.append(first + (np.arange(count) + 0.5) * (last - first) / count)
    return np.concatenate(centres)


def _jump_times(
    tracked: TrackedElectrode, scans: Sequence[ScannedSweep], sweeps: Sequence[Sweep]
) -> Array:
    """A jump between two sweeps is put at the start of the second."""
    basis, trusted = tracked.splits[0].observation.basis, np.flatnonzero(tracked.track.trusted)
    times = []
    for k in np.flatnonzero(tracked.track.jumps[trusted]):
        sides = trusted[k - 1 : k + 1]
        earlier, later = (tracked.windows[side] for side in sides)
        sample = 0.0
        if earlier.sweep == later.sweep:
            kernels, span = np.array(list(map(tracked.kernel, sides))), (earlier.start, later.stop)
            sample = _locate(sweeps[later.sweep], basis, span, kernels, scans[later.sweep].monitor)
        times.append(tracked.starts[later.sweep] + sample / basis.rate)
    return np.sort(times)


def _locate(
    sweep: Sweep, basis: Basis, span: tuple[int, int], kernels: Array, monitor: MonitorNoise | None
) -> float:
    """The sample in `span` at which the first of two `kernels` gives way to the second."""
    start, stop = span
    too_long = stop - start > tuning.LONGEST_JUMP_SEARCH
    samples = None if too_long else cut_window(sweep, basis, start, stop, None, monitor)[0]
    if samples is None:
        return (start + stop) / 2
    before, after = (samples.residual(kernel)[1:] for kernel in kernels)
    half, order = len(before) // 2, basis.order
    joined = np.concatenate([before[:half] - before[half], after[half:] - after[half]])
    weights = block_weights(joined[order:], np.diff(joined)[order - 1 :], samples.usable, basis.rate)
    whitening = whitening_filter(joined, weights, order)
    losses = _cauchy_losses(fir(before, whitening), fir(after, whitening))
    costs = np.cumsum((losses[0] - losses[1]) * np.repeat(samples.usable, basis.block))
    # Under a steady current the kernels fit equally well, but the drop itself steps at the jump.
    # That shows from just before a sample to when the electrode has settled.
    gap = max(2, round(tuning.EARLY_S * basis.rate))
    back = gap + gap // 4 + 1
    step = (kernels[1] - kernels[0]).sum() * samples.current[-len(costs) :]
    moved = np.pad(before[order:], gap, "edge")
    moved = moved[2 * gap :] - moved[2 * gap - back : -back]
    stays, switches = _cauchy_losses(moved, moved - step, scale=np.median(np.abs(moved)))
    costs += tuning.DROP_STEP_WEIGHT * np.minimum(switches - stays, 0)
    return start + float(np.median(np.flatnonzero(costs < costs.min() + 1)))


def _cauchy_losses(first: Array, second: Array, scale: float | None = None) -> Array:
    """Of two explanations' errors."""
    errors = np.abs([first, second])
    if scale is None:
        scale = np.median(errors.min(axis=0))
    return np.log1p((errors / (tuning.CAUCHY_WIDTH * max(scale, tuning.QUIETEST_V))) ** 2)
