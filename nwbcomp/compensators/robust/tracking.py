"""Stage 4: the electrode's changes over time, and its split at each level of resistance.

Each needs the other. A first split of all windows together says how the kernel changes as the
pipette clogs, so that each window's resistance can be read. Windows of like resistance then form a
level. The fullest level is split in earnest, and the others follow from it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nwbcomp.compensators.robust import tuning
from nwbcomp.compensators.robust.basis import Basis
from nwbcomp.compensators.robust.circuit import CellModel
from nwbcomp.compensators.robust.features import StepFeatures
from nwbcomp.compensators.robust.fit import Observation
from nwbcomp.compensators.robust.kernel import ScannedSweep, Window
from nwbcomp.compensators.robust.monitor import corner_of_step
from nwbcomp.compensators.robust.priors import Givens
from nwbcomp.compensators.robust.regression import NormalEquations, pool
from nwbcomp.compensators.robust.search import Search
from nwbcomp.compensators.robust.smoothing import Readings, Track, smooth
from nwbcomp.compensators.robust.split import Contradiction, Split, checked_split
from nwbcomp.core.units import Array

_STACKED = 256  # Windows at a time, to bound the memory.


@dataclass(frozen=True, eq=False)
class ResistanceReader:
    """Reads a window's resistance from how it differs from the free-form kernel of its level.

    Attributes
    ----------
    kernels, sensitivities : ndarray
        Per level, that kernel, and how it changes with each ohm as the pipette clogs.
    nuisance : ndarray
        Kernels, as columns, by which windows differ at the same resistance.
    """

    kernels: Array
    sensitivities: Array
    nuisance: Array

    @classmethod
    def of(cls, splits: Sequence[Split]) -> "ResistanceReader":
        """For the levels that have these splits."""
        kernels = np.array([split.observation.equations.solve() for split in splits])
        # The cell varies both in the window and in the kernel that it is compared with.
        features, cell = splits[0].observation.features, np.sqrt(2) * tuning.CELL_VARIES
        nuisance = features.shapes(tuning.ELECTRODE_VARIES, cell)
        return cls(kernels, np.array([split.sensitivity() for split in splits]), nuisance)

    def read(self, parts: Sequence[NormalEquations], levels: np.ndarray) -> tuple[Array, Array]:
        """Each part's resistance less its level's, and the standard error."""
        pulls, information = np.empty((2, len(parts)))
        for start in range(0, len(parts), _STACKED):
            span = slice(start, start + _STACKED)
            equations = NormalEquations.stack(parts[span]).marginalised(self.nuisance)
            kernels, slopes = self.kernels[levels[span]], self.sensitivities[levels[span]]
            seen = np.einsum("wij,wj->wi", equations.gram, slopes)
            information[span] = np.maximum(np.sum(seen * slopes, axis=1), 1e-20)
            pulls[span] = np.sum(slopes * equations.projection - seen * kernels, axis=1)
        return pulls / information, information**-0.5


@dataclass(frozen=True, eq=False)
class TrackedElectrode:
    """An electrode over all its windows, on a clock on which the sweeps have the `starts`.

    There is a split for each level, the main one first. `levels`, `readings` and `track` have an
    entry for each of `windows`.
    """

    starts: Array
    windows: Sequence[Window]
    splits: Sequence[Split]
    contradictions: Sequence[Contradiction]
    reader: ResistanceReader
    levels: np.ndarray
    readings: Readings
    track: Track

    def kernel(self, window: int) -> Array:
        """The whole kernel in a window, the cell's part included."""
        level = self.levels[window]
        change = self.track.values[window] - self.splits[level].resistance
        return self.reader.kernels[level] + change * self.reader.sensitivities[level]


def track_electrode(
    scans: Sequence[ScannedSweep],
    windows: Sequence[Window],
    basis: Basis,
    cell: CellModel,
    givens: Givens,
) -> TrackedElectrode:
    """From the `windows` of `scans` that passed the screening."""
    starts, sweeps = _clock(scans), np.array([window.sweep for window in windows])
    times = starts[sweeps] + np.array([window.centre for window in windows]) / basis.rate

    def read(splits: Sequence[Split], levels: np.ndarray) -> tuple[ResistanceReader, Readings]:
        reader = ResistanceReader.of(splits)
        changes, errors = reader.read([window.equations for window in windows], levels)
        values, scales = np.transpose([(split.resistance, _scale(split)) for split in splits])
        return reader, Readings(times, sweeps, values[levels] + changes, errors, scales[levels])

    search = search_of(scans, windows, basis, cell, givens)
    first = Split.of(search, search.rigs())
    # Jumps are found while there is one level, since between levels the readings themselves jump.
    track = smooth(read([first], np.zeros(len(windows), int))[1])
    growth = 1 + (track.values - first.resistance) / _scale(first)
    levels = _levels(np.log(np.maximum(growth, 1 / tuning.FURTHEST_EXTRAPOLATION)), track.trusted)
    members = [np.flatnonzero((levels == k) & track.trusted) for k in range(levels.max() + 1)]
    groups = [[windows[k] for k in member] for member in members]
    if len(groups) > 1:
        search = search_of(scans, groups[0], basis, cell, givens)
    main, contradictions = checked_split(search)
    means = [track.values[member].mean() for member in members]
    splits = [main] + [
        main.at_level(_pooled(group, basis), mean - means[0])
        for group, mean in zip(groups[1:], means[1:], strict=True)
    ]
    reader, readings = read(splits, levels)
    track = smooth(readings, track)
    return TrackedElectrode(starts, windows, splits, contradictions, reader, levels, readings, track)


def search_of(
    scans: Sequence[ScannedSweep],
    windows: Sequence[Window],
    basis: Basis,
    cell: CellModel,
    givens: Givens,
) -> Search:
    """For `windows` together, with what the current itself shows added to `givens`."""
    equations = _pooled(windows, basis)
    observation = Observation(equations, StepFeatures.of(equations, basis))
    monitors = [scan.monitor for scan in scans if scan.monitor]
    smoothness = float(np.median([value for scan in scans for value in scan.smoothness] or [1.0]))
    if any(monitor.roughness for monitor in monitors):
        has_steps = not any(window.fluctuates for window in windows)
        corner = corner_of_step(smoothness, basis.rate) if has_steps else None
        return Search(observation, cell, replace(givens, recorded=True, monitor_corner=corner))
    sharp, drowned = smoothness < tuning.SHARP_CURRENT, monitors and not observation.features.resolved
    return Search(observation, cell, replace(givens, sharp=bool(sharp), drowned=bool(drowned)))


def _pooled(windows: Sequence[Window], basis: Basis) -> NormalEquations:
    """Their kernel, allowing for the cell's changes between them."""

    def stacked(most: int) -> NormalEquations:
        return NormalEquations.stack([w.equations for w in windows[:: 1 + len(windows) // most]])

    rough = StepFeatures.of(pool(stacked(tuning.FIRST_POOLED)), basis)
    varying = rough.shapes(cell=tuning.CELL_VARIES)
    return pool(stacked(tuning.MOST_POOLED).marginalised(varying))


def _scale(split: Split) -> float:
    """The pipette's resistance, or what stands for it where that is hardly known."""
    return max(split.pipette, split.error, split.observation.features.size / 3)


def _clock(scans: Sequence[ScannedSweep]) -> Array:
    """Sweeps follow one another in the order given, even if their start times do not say so."""
    durations = np.array([scan.duration for scan in scans])[:-1]
    pauses = np.diff([scan.start for scan in scans]) - durations
    return np.cumsum([0.0, *durations + np.clip(pauses, 0, tuning.LONGEST_PAUSE_S)])


def _levels(logs: Array, trusted: np.ndarray) -> np.ndarray:
    """Each window's level, numbered from the fullest. Every level has a trusted window."""
    ordered = np.sort(logs[trusted])
    width = max(tuning.LEVEL_WIDTH, np.ptp(ordered) / (tuning.MOST_LEVELS - 1))
    # The bins are laid so that one holds as many windows as any can.
    ends = np.searchsorted(ordered, ordered + width)
    first = np.argmax(ends - np.arange(len(ends)))
    bins = np.round((logs - (ordered[first] + ordered[ends[first] - 1]) / 2) / width).astype(int)
    used, sizes = np.unique(bins[trusted], return_counts=True)
    return np.abs(bins[:, None] - used[np.argsort(-sizes, kind="stable")]).argmin(axis=1)
