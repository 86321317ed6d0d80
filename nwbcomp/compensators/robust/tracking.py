"""Stage 4: the electrode's time course, and its separation from the cell at each resistance.

Each depends on the other. A first separation, of all windows together, shows how the kernel changes
as the pipette clogs, so that each window's resistance can be measured. Windows of similar
resistance then form a level. The level with the most windows gets the full search over circuits,
and the other levels are derived from it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from nwbcomp.compensators.robust import tuning
from nwbcomp.compensators.robust.circuit import CellModel
from nwbcomp.compensators.robust.features import StepFeatures
from nwbcomp.compensators.robust.fit import Observation
from nwbcomp.compensators.robust.kernel import ScannedSweep, ScannedWindow, cut_window
from nwbcomp.compensators.robust.noise import block_weights, whitening_filter
from nwbcomp.compensators.robust.priors import Givens
from nwbcomp.compensators.robust.regression import Basis, NormalEquations, combine
from nwbcomp.compensators.robust.search import CircuitSearch
from nwbcomp.compensators.robust.smoothing import Readings, ResistanceTrack, smooth
from nwbcomp.compensators.robust.split import Contradiction, ElectrodeSplit, checked_split
from nwbcomp.compensators.robust.windows import WindowSpan
from nwbcomp.core.filtering import bin_means
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import Array
from nwbcomp.traces.stimulus import with_stimulus

_STACKED = 256  # Handling this many windows at a time bounds the memory.


@dataclass(frozen=True, eq=False)
class ResistanceReader:
    """A tool that measures a window's resistance against the free-form kernel of its level.

    Attributes
    ----------
    kernels, sensitivities : ndarray
        Each level's kernel, and how that kernel changes per ohm as the pipette clogs.
    features : StepFeatures
        The main level's features, which scale how much windows differ at the same resistance.
    """

    kernels: Array
    sensitivities: Array
    features: StepFeatures

    @classmethod
    def of(cls, splits: Sequence[ElectrodeSplit]) -> "ResistanceReader":
        """Build the reader from the separation at each level."""
        kernels = np.array([split.observation.equations.solve() for split in splits])
        sensitivities = np.array([split.sensitivity() for split in splits])
        return cls(kernels, sensitivities, splits[0].observation.features)

    def read(self, parts: Sequence[ScannedWindow], levels: np.ndarray) -> tuple[Array, Array]:
        """Return each window's resistance minus its level's, and the standard error."""
        changes, errors = np.empty((2, len(parts)))
        for start in range(0, len(parts), _STACKED):
            span = slice(start, start + _STACKED)
            kernels, slopes = self.kernels[levels[span]], self.sensitivities[levels[span]]
            stack = NormalEquations.stack([part.equations for part in parts[span]])
            # The cell varies both in the window and in the kernel that it is compared with.
            nuisance = _variation(parts[span], self.features, tuning.ELECTRODE_VARIES, np.sqrt(2))
            changes[span], errors[span] = stack.marginalised(nuisance).along(slopes, kernels)
        return changes, errors


@dataclass(frozen=True, eq=False)
class TrackedElectrode:
    """The electrode estimate over all windows, on a clock on which the sweeps begin at `starts`.

    `splits` has a separation of electrode and cell for each level, with the main level first.
    `levels`, `readings` and `track` have an entry for each of `windows`.
    """

    starts: Array
    windows: Sequence[ScannedWindow]
    splits: Sequence[ElectrodeSplit]
    contradictions: Sequence[Contradiction]
    reader: ResistanceReader
    levels: np.ndarray
    readings: Readings
    track: ResistanceTrack

    def kernel(self, window: int) -> Array:
        """Return the whole kernel in a window, including the cell's part."""
        level = self.levels[window]
        change = self.track.values[window] - self.splits[level].resistance
        return self.reader.kernels[level] + change * self.reader.sensitivities[level]


def track_electrode(
    scans: Sequence[ScannedSweep],
    windows: Sequence[ScannedWindow],
    basis: Basis,
    cell: CellModel,
    givens: Givens,
) -> TrackedElectrode:
    """Follow the electrode over time in the `windows` of `scans` that passed the screening."""
    (starts, left_out), sweeps = _clock(scans), np.array([window.sweep for window in windows])
    times = starts[sweeps] + np.array([window.centre for window in windows]) / basis.rate
    bridges = np.array([scan.bridge for scan in scans], float)[sweeps]
    unseen = np.diff(left_out[sweeps], prepend=left_out[sweeps[0]])

    def read(
        splits: Sequence[ElectrodeSplit], levels: np.ndarray
    ) -> tuple[ResistanceReader, Readings]:
        reader = ResistanceReader.of(splits)
        changes, errors = reader.read(windows, levels)
        values, scales = np.transpose([(split.resistance, _scale(split)) for split in splits])
        values, scales = values[levels] + changes, scales[levels]
        return reader, Readings(times, sweeps, values, errors, scales, bridges, unseen)

    search = search_of(scans, windows, basis, cell, givens)
    first = ElectrodeSplit.of(search, search.rigs())
    # Jumps are found while there is one level, since between levels the readings themselves jump.
    track = smooth(read([first], np.zeros(len(windows), int))[1])
    growth = 1 + (track.values - first.resistance) / _scale(first)
    levels = _levels(np.log(np.maximum(growth, 1 / tuning.FURTHEST_EXTRAPOLATION)), track.trusted)
    members = [np.flatnonzero((levels == k) & track.trusted) for k in range(levels.max() + 1)]
    means, sensitivity = [track.values[member].mean() for member in members], first.sensitivity()
    # Strong steps show only the kernel's start, so a drift of the pipette would distort the
    # combined kernel unless it is removed first.
    groups = [
        [_less(windows[k], (track.values[k] - mean) * sensitivity) for k in member.tolist()]
        for member, mean in zip(members, means, strict=True)
    ]
    if np.ptp(track.values) > tuning.LEAST_DRIFT * _scale(first):
        search = search_of(scans, groups[0], basis, cell, givens)
    main, contradictions = checked_split(search)
    splits = [main] + [
        main.at_level(_combined(group, basis), mean - means[0])
        for group, mean in zip(groups[1:], means[1:], strict=True)
    ]
    reader, readings = read(splits, levels)
    track = smooth(readings, track)
    return TrackedElectrode(
        starts, windows, splits, contradictions, reader, levels, readings, track
    )


def _less(window: ScannedWindow, kernel: Array) -> ScannedWindow:
    """Return the window with `kernel` subtracted from its own kernel."""
    gram, projection = window.equations.gram, window.equations.projection
    return replace(window, equations=NormalEquations(gram, projection - gram @ kernel))


def search_of(
    scans: Sequence[ScannedSweep],
    windows: Sequence[ScannedWindow],
    basis: Basis,
    cell: CellModel,
    givens: Givens,
) -> CircuitSearch:
    """Return the search for `windows` together, adding what the current shows to `givens`."""
    equations = _combined(windows, basis)
    observation = Observation(equations, StepFeatures.of(equations, basis))
    smoothness = float(np.median([value for scan in scans for value in scan.smoothness] or [1.0]))
    levels = [w.current * (w.span.is_firing or not w.span.is_edge) for w in windows]
    shifted, driven = any(scan.is_shifted for scan in scans), min(levels) > tuning.DRIVING_A
    givens = replace(givens, shifted=shifted, driven=bool(driven))
    if any(scan.is_recorded for scan in scans if scan.windows):
        has_steps = not any(window.fluctuates for window in windows)
        corner = _corner_of_step(smoothness, basis.rate) if has_steps else None
        return CircuitSearch(
            observation, cell, replace(givens, recorded=True, monitor_corner=corner)
        )
    return CircuitSearch(
        observation, cell, replace(givens, sharp=smoothness < tuning.SHARP_CURRENT)
    )


def _corner_of_step(smoothness: float, rate: float) -> float | None:
    """Return the filter's corner from the correlation of a step's successive changes.

    A Bessel filter is nearly a Gaussian. Its variance and that of sampling add up to v squared
    samples, and the correlation is then exp(-1 / (4 v)).
    """
    lowest, highest = tuning.TELLING_SMOOTHNESS
    if not lowest < smoothness < highest:
        return None
    variance = -1 / (4 * np.log(smoothness)) - 1 / 12
    return float(rate * np.sqrt(np.log(2) / variance) / (2 * np.pi))


def _combined(windows: Sequence[ScannedWindow], basis: Basis) -> NormalEquations:
    """Combine the windows' equations, allowing for the cell's changes between them."""
    windows = [window for window in windows if not window.span.is_firing] or windows

    def some(most: int) -> tuple[Sequence[ScannedWindow], NormalEquations]:
        chosen = windows[:: 1 + len(windows) // most]
        return chosen, NormalEquations.stack([window.equations for window in chosen])

    rough = StepFeatures.of(combine(some(tuning.FIRST_COMBINED)[1]), basis)
    chosen, stack = some(tuning.MOST_COMBINED)
    return combine(stack.marginalised(_variation(chosen, rough)))


def _variation(
    windows: Sequence[ScannedWindow], features: StepFeatures, electrode: float = 0, cell: float = 1
) -> Array:
    """Return the kernels by which each window may differ, scaled by `electrode` and `cell`."""
    passive, blur = np.transpose([(window.span.passive, window.span.blur) for window in windows])
    return features.shapes(np.hypot(electrode, blur), cell * tuning.CELL_VARIES, passive)


def _scale(split: ElectrodeSplit) -> float:
    """Return the pipette's resistance, or a substitute where that is poorly known."""
    return max(split.pipette, split.error, split.observation.features.size / tuning.SCALE_DIVISOR)


def _clock(scans: Sequence[ScannedSweep]) -> tuple[Array, Array]:
    """Return each sweep's start with long pauses shortened, and the seconds cut before it.

    Sweeps follow one another in the order given, even if their start times do not say so.
    """
    durations = np.array([scan.duration for scan in scans])[:-1]
    pauses = np.diff([scan.start for scan in scans]) - durations
    starts = np.cumsum([0.0, *durations + np.clip(pauses, 0, tuning.LONGEST_PAUSE_S)])
    return starts, np.cumsum([0.0, *np.maximum(pauses - tuning.LONGEST_PAUSE_S, 0)])


def _levels(logs: Array, trusted: np.ndarray) -> np.ndarray:
    """Return each window's level, numbered from the fullest. Every level has a trusted window."""
    ordered = np.sort(logs[trusted])
    width = max(tuning.LEVEL_WIDTH, np.ptp(ordered) / (tuning.MOST_LEVELS - 1))
    # The bins are placed so that one of them holds as many windows as possible.
    ends = np.searchsorted(ordered, ordered + width)
    first = np.argmax(ends - np.arange(len(ends)))
    bins = np.round((logs - (ordered[first] + ordered[ends[first] - 1]) / 2) / width).astype(int)
    used, sizes = np.unique(bins[trusted], return_counts=True)
    return np.abs(bins[:, None] - used[np.argsort(-sizes, kind="stable")]).argmin(axis=1)


@dataclass(frozen=True, eq=False)
class TimeCourse:
    """One sweep's net resistance and access resistance at `times`, with errors and `jumps`."""

    times: Array
    resistance: Array
    error: Array
    access: Array
    access_error: Array
    jumps: Array


def time_courses(
    tracked: TrackedElectrode,
    scans: Sequence[ScannedSweep],
    sweeps: Sequence[Sweep],
    seconds: float,
) -> list[TimeCourse]:
    """Return each sweep's time course, in windows of about `seconds` that end at jumps."""
    track, known = tracked.track, tracked.readings.times
    jumps, stretches = _jump_times(tracked, sweeps), np.cumsum(track.jumps)
    of_levels = np.array([(s.error, s.bridge, s.pipette_error) for s in tracked.splits])
    error, bridge, of_pipette = of_levels[tracked.levels].T
    rows = [track.values, np.hypot(track.errors, error)]
    rows += [track.values + bridge, np.hypot(track.errors, of_pipette)]
    sides = [(stretches == stretch) & track.trusted for stretch in range(len(jumps) + 1)]
    courses = []
    for start, scan, doubt in zip(tracked.starts, scans, _doubts(tracked), strict=True):
        inside = jumps[(jumps >= start) & (jumps < start + scan.duration)] - start
        times = window_centres(np.unique([0.0, *inside, scan.duration]), seconds)
        passed = np.searchsorted(jumps, start + times)
        found = np.empty((len(rows), len(times)))
        for stretch in np.unique(passed):
            here, side = passed == stretch, sides[stretch]
            for target, row in zip(found, rows, strict=True):
                target[here] = np.interp(start + times[here], known[side], row[side])
        found[1::2] = np.hypot(found[1::2], doubt)
        courses.append(TimeCourse(times, found[0], found[1], found[2], found[3], inside))
    return courses


def _doubts(tracked: TrackedElectrode) -> Array:
    """Return the extra error, in ohms, of each sweep whose only edge disagrees with the others.

    A single edge cannot distinguish a change of the pipette from a disturbance, so both get even
    odds.
    """
    track, sweeps, count = tracked.track, tracked.readings.sweeps, len(tracked.starts)
    is_calm = np.array([not window.span.is_firing for window in tracked.windows])
    stretches, heard = np.cumsum(track.jumps), is_calm & track.trusted
    is_backed = heard & (np.bincount(stretches, heard)[stretches] > 1)
    if not is_backed.any():
        return np.zeros(count)
    others = np.interp(np.arange(len(sweeps)), np.flatnonzero(is_backed), track.values[is_backed])
    gaps = np.abs(tracked.readings.values - others) * (is_calm & ~is_backed)
    is_lone = np.bincount(sweeps, is_calm, count) == 1
    return np.bincount(sweeps, gaps, count) * is_lone / np.sqrt(2)


def window_centres(bounds: Array, seconds: float) -> Array:
    """Return the centres of equal windows that fill each span between `bounds`."""
    centres = []
    for first, last in pairwise(bounds):
        count = max(1, round((last - first) / seconds))
        centres.append(first + (np.arange(count) + 0.5) * (last - first) / count)
    return np.concatenate(centres)


def _jump_times(tracked: TrackedElectrode, sweeps: Sequence[Sweep]) -> Array:
    """Return the times of the jumps. A jump between two sweeps is put at the second's start."""
    basis, trusted = tracked.splits[0].observation.basis, np.flatnonzero(tracked.track.trusted)
    times = []
    for k in np.flatnonzero(tracked.track.jumps[trusted]):
        sides = trusted[k - 1 : k + 1]
        earlier, later = (tracked.windows[side] for side in sides)
        sample = 0.0
        if earlier.sweep == later.sweep:
            kernels, span = (
                np.array(list(map(tracked.kernel, sides))),
                (earlier.span.start, later.span.stop),
            )
            sample = _locate(with_stimulus(sweeps[later.sweep]), basis, span, kernels)
        times.append(tracked.starts[later.sweep] + sample / basis.rate)
    return np.sort(times)


def _locate(sweep: Sweep, basis: Basis, span: tuple[int, int], kernels: Array) -> float:
    """Return the sample in `span` at which the first of two `kernels` gives way to the second."""
    start, stop = span
    start += (stop - start) % basis.block
    too_long = stop - start > tuning.LONGEST_JUMP_SEARCH
    samples = None if too_long else cut_window(sweep, basis, WindowSpan(start, stop))[0]
    if samples is None:
        return (start + stop) / 2
    before, after = (samples.residual(kernel)[1:] for kernel in kernels)
    half, order = len(before) // 2, basis.order
    joined = np.concatenate([before[:half] - before[half], after[half:] - after[half]])
    changes = np.diff(joined)[order - 1 :]
    level, slope, squares = (
        bin_means(part, basis.block) for part in (joined[order:], changes, changes**2)
    )
    weights = block_weights(level, slope, squares, samples.usable, basis)
    whitening = whitening_filter(joined, weights, order)
    first, second = (np.convolve(part, whitening, "valid") for part in (before, after))
    losses = _cauchy_losses(first, second)
    costs = np.cumsum((losses[0] - losses[1]) * np.repeat(samples.usable, basis.block))
    # Under a steady current the kernels fit equally well, but the voltage drop itself steps at the
    # jump. That step is measured from just before a sample until the electrode has settled.
    gap = max(2, round(tuning.EARLY_S * basis.rate))
    back = gap + int(tuning.JUMP_FOOT_SHARE * gap) + 1
    step = (kernels[1] - kernels[0]).sum() * samples.current[-len(costs) :]
    moved = np.pad(before[order:], gap, "edge")
    moved = moved[2 * gap :] - moved[2 * gap - back : -back]
    stays, switches = _cauchy_losses(moved, moved - step, scale=np.median(np.abs(moved)))
    costs += tuning.DROP_STEP_WEIGHT * np.minimum(switches - stays, 0)
    return start + float(np.median(np.flatnonzero(costs < costs.min() + tuning.JUMP_TIE)))


def _cauchy_losses(first: Array, second: Array, scale: float | None = None) -> Array:
    """Return the Cauchy losses of the errors of two competing explanations."""
    errors = np.abs([first, second])
    if scale is None:
        scale = np.median(errors.min(axis=0))
    return np.log1p((errors / (tuning.CAUCHY_WIDTH * max(scale, tuning.QUIETEST_V))) ** 2)
