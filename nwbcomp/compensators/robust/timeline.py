"""The windows of all sweeps on one clock, and the track laid back onto each sweep."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from nwbcomp.compensators.robust.basis import Basis
from nwbcomp.compensators.robust.history import History
from nwbcomp.compensators.robust.jumps import locate_jump
from nwbcomp.compensators.robust.windows import Scan, Window
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import Array

_LONGEST_PAUSE = 10.0  # A longer pause between sweeps frees the electrode no further.


@dataclass(frozen=True, eq=False)
class Course:
    """One sweep's resistance and its error at `times`, and its `jumps`, on the sweep's clock.

    `dissent` is how much higher the sweep's own edges put the resistance, if they were overruled.
    """

    times: Array
    resistance: Array
    error: Array
    jumps: Array
    dissent: float


class Timeline:
    """Sweeps follow one another in the order given, even if their start times do not say so."""

    def __init__(self, scans: Sequence[Scan], windows: Sequence[Window], basis: Basis) -> None:
        self.scans, self.windows, self.basis = scans, windows, basis
        durations = np.array([scan.duration for scan in scans])
        pauses = np.diff([scan.start for scan in scans]) - durations[:-1]
        lengths = durations[:-1] + np.clip(pauses, 0, _LONGEST_PAUSE)
        self.starts = np.concatenate([[0.0], np.cumsum(lengths)])
        self.times = np.array([self.starts[w.sweep] + w.centre / basis.rate for w in windows])

    def jumps(self, history: History, sweeps: Sequence[Sweep]) -> Array:
        """When each jump happened. One between two sweeps is put at the start of the second."""
        track, trusted = history.track, np.flatnonzero(history.track.trusted)
        times = []
        for k in np.flatnonzero(np.diff(track.stretches[trusted])):
            sides = trusted[k : k + 2]
            earlier, later = (self.windows[side] for side in sides)
            sample = 0.0
            if earlier.sweep == later.sweep:
                kernels = [history.gauge.kernel(history.levels[k], track.values[k]) for k in sides]
                span, monitor = (earlier.start, later.stop), self.scans[later.sweep].monitor
                sample = locate_jump(
                    sweeps[later.sweep], self.basis, span, np.array(kernels), monitor
                )
            times.append(self.starts[later.sweep] + sample / self.basis.rate)
        return np.sort(times)

    def courses(self, history: History, jumps: Array, seconds: float) -> list[Course]:
        """Each sweep's course, in windows of about `seconds` that end at jumps."""
        track, split = history.track, history.split
        errors = np.hypot(track.errors, split.error[history.levels])
        sides = [
            (track.stretches == stretch) & track.trusted
            for stretch in np.unique(track.stretches[track.trusted])
        ]
        courses = []
        dissents = self._dissents(history)
        for start, scan, dissent in zip(self.starts, self.scans, dissents, strict=True):
            inside = jumps[(jumps >= start) & (jumps < start + scan.duration)] - start
            times = _centres(np.unique([0.0, *inside, scan.duration]), seconds)
            stretches = np.searchsorted(jumps, start + times)
            resistance, error = np.empty((2, len(times)))
            for stretch in np.unique(stretches):
                here, side = stretches == stretch, sides[stretch]
                resistance[here] = np.interp(
                    start + times[here], self.times[side], track.values[side]
                )
                error[here] = np.interp(start + times[here], self.times[side], errors[side])
            courses.append(Course(times, resistance, np.hypot(error, dissent / 2), inside, dissent))
        return courses

    def _dissents(self, history: History) -> Array:
        """Per sweep. One with a trusted window has had its say."""
        track, owners = history.track, np.array([window.sweep for window in self.windows])
        gaps = track.dissent(history.readings, history.split.pipette.mean())
        dissents = np.zeros(len(self.scans))
        dissents[owners[gaps != 0]] = gaps[gaps != 0]
        dissents[owners[track.trusted]] = 0
        return dissents


def _centres(bounds: Array, seconds: float) -> Array:
    """The centres of equal windows that fill each span between `bounds`."""
    centres = []
    for first, last in pairwise(bounds):
        count = max(1, round((last - first) / seconds))
        centres.append(first + (np.arange(count) + 0.5) * (last - first) / count)
    return np.concatenate(centres)
