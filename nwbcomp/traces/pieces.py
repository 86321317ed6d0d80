"""The division of a noisy current into straight pieces and stretches that fluctuate."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nwbcomp.core.filtering import find_runs, frames
from nwbcomp.core.trace import CHUNK
from nwbcomp.core.units import Array

_EDGE_SD = 6.0  # Noise never changes by this many standard deviations.
_PICKUP_SD = 3.0  # The peak of a spike's pickup counts as this many standard deviations.
_PICKUP_BIAS = 0.3  # Pickup may move a level by this fraction of its peak.
_BREAK_GAIN = 50.0  # The chi square that a further line must gain; noise gains up to about 30.
_MOST_BREAKS_DEEP = 5  # A stretch that is not straight after this many divisions is a curve.
# A recorded edge may overshoot by the first fraction for this time. A change within that time is
# another edge only if it exceeds the second fraction.
_OVERSHOOT_SHARE, _SETTLING_S, _NEXT_EDGE_SHARE = 0.1, 4e-3, 0.3
_FRAME_S, _ROUGHER = 10e-3, 2.0  # A frame fluctuates if it bends this many times as much as noise.
_SHORTEST_LEVEL_S = 25e-3  # Beside or within a curve, anything briefer is a part of it.
_FEWEST_BINS = 4  # Fewer bins cannot show a slope.
DRIFT_SHARE = 0.03  # A monitor drifts by less than this fraction of the current's range.
_SUMMED_BINS = CHUNK // 8  # The search for a break needs about twenty arrays of this length.


class Piece(NamedTuple):
    """The bins from `first` to just before `last`, and the current at those two bounds."""

    first: int
    last: int
    start: float
    end: float
    is_straight: bool = True

    @property
    def is_level(self) -> bool:
        """Whether the current stays the same."""
        return self.is_straight and self.start == self.end


@dataclass(frozen=True, eq=False)
class BinnedCurrent:
    """The means of a current over short bins, in amperes.

    Attributes
    ----------
    rate : float
        The number of bins per second.
    noise, least : float
        The standard deviation of a bin, and the smallest change that counts as a stimulus.
    pickup : ndarray
        How far a spike may have moved each bin.
    """

    means: Array
    rate: float
    noise: float
    least: float
    pickup: Array

    @cached_property
    def drift(self) -> float:
        """The smallest slow or faint change that counts as a stimulus."""
        calm = self.means[self.pickup <= max(np.ptp(self.means) / 10, self.pickup.min())]
        return max(self.least, DRIFT_SHARE * float(np.ptp(calm)))

    def pieces(self) -> list[Piece]:
        """Return the pieces in order. Together they cover the bins."""
        count, rough = len(self.means), self._rough()
        edges, settling = self._edges(rough)
        weights = 1 / (self.noise**2 + (self.pickup / _PICKUP_SD) ** 2 + settling**2)
        del settling
        bounds = np.unique([0, *edges, *find_runs(rough).ravel(), count]).tolist()
        pieces: list[Piece] = []
        for first, last in pairwise(bounds):
            if rough[first]:
                pieces.append(self._curve(first, last))
            else:
                pieces += self._lines(first, last, weights)
        return self._tidied(pieces, set(edges))

    def _rough(self) -> np.ndarray:
        """Mark the runs of frames in which most bins bend more than noise does, with a margin."""
        count, length = len(self.means), max(round(_FRAME_S * self.rate), 2 * _FEWEST_BINS)
        if count < length + 4:
            return np.zeros(count, bool)
        bends = np.abs(self.means[4:] - 2 * self.means[2:-2] + self.means[:-4])
        # A bend that a spike may explain has no vote.
        is_straight = bends <= _ROUGHER * np.sqrt(6) * self.noise
        is_bent = ~is_straight & (bends > _ROUGHER * np.sqrt(6) * self.pickup[2:-2])
        rough = frames(is_bent.astype(np.int8) - is_straight, length, length).sum(axis=1) > 0
        # A pulse or a spike can fill one frame or two.
        rough = np.convolve(np.convolve(rough, np.ones(3))[1:-1] == 3, np.ones(5))[2:-2] > 0
        return np.pad(np.repeat(rough, length), (0, count - len(rough) * length), "edge")

    def _edges(self, rough: np.ndarray) -> tuple[list[int], Array]:
        """Return the first bin after each sudden change, and how far each bin may overshoot."""
        limits = np.pad(np.maximum(self.noise, self.pickup / 2), 1, "edge")
        limits = np.maximum(_EDGE_SD * np.hypot(limits[2:], limits[:-2]), self.least)
        means, reach = self.means, round(_SETTLING_S * self.rate)
        padded = np.pad(means, 2, "edge")
        jumps = padded[3:-1] - padded[1:-3]
        sudden = (np.abs(jumps, out=jumps) > limits) & ~rough
        del limits
        settling = np.zeros(len(means))
        edges: list[int] = []
        for k in np.flatnonzero(sudden).tolist():
            before, after = means[max(k - 1, 0)], means[min(k + 1, len(means) - 1)]
            rise = np.sign(after - before) * (padded[k + 2 : k + 5] - padded[k : k + 3])
            if k and not rise[0] < rise[1] >= rise[2]:
                continue
            slope = np.median(jumps[max(k - reach, 0) : k + reach + 1])
            if jumps[k] > max(_EDGE_SD * slope, _NEXT_EDGE_SHARE / _OVERSHOOT_SHARE * settling[k]):
                edges.append(k + int(abs(means[k] - before) < abs(after - means[k])))
                span = settling[max(k - 2, 0) : k + reach]
                np.maximum(span, _OVERSHOOT_SHARE * jumps[k], out=span)
                settling[max(k - 1, 0) : k + 2] = np.maximum(jumps[k] / 3, settling[k])
        return edges, settling

    def _curve(self, first: int, last: int) -> Piece:
        return Piece(first, last, self.means[first], self.means[last - 1], is_straight=False)

    def _break_in(self, first: int, last: int, weights: Array) -> int | None:
        found = self._best_break(self.means[first:last], weights[first:last])
        return found and first + found

    def _breaks(self, first: int, last: int, weights: Array, depth: int) -> list[int | None]:
        """Return the breaks in a stretch, with None for a part that is still not straight."""
        if (middle := self._break_in(first, last, weights)) is None:
            return []
        if not depth:
            return [None]
        earlier = self._breaks(first, middle, weights, depth - 1)
        return [*earlier, middle, *self._breaks(middle, last, weights, depth - 1)]

    def _lines(self, first: int, last: int, weights: Array) -> list[Piece]:
        """Divide a stretch until its parts are straight, and join the parts that form one line."""
        found, bounds = self._breaks(first, last, weights, _MOST_BREAKS_DEEP), [first]
        if None in found:
            return self._curve_between_levels(first, last, weights)
        # In a stretch with several breaks, the first one found lies between them, so each is placed
        # again.
        for old, following in pairwise([*filter(None, found), last]):
            middle = old if len(found) == 1 else self._break_in(bounds[-1], following, weights)
            bounds += [middle] if middle else []
        return [self._line(*span, weights) for span in pairwise([*bounds, last])]

    def _curve_between_levels(self, first: int, last: int, weights: Array) -> list[Piece]:
        """Return a slow curve, and the level at either end if it lasts."""
        means, limits = self.means[first:last], self.least + _EDGE_SD / weights[first:last] ** 0.5
        shortest = round(_SHORTEST_LEVEL_S * self.rate) + 1
        early, late = (
            int(
                np.argmax(np.abs(means[::way] - np.median(means[::way][:shortest])) > limits[::way])
            )
            for way in (1, -1)
        )
        start, stop = first + early * (early > shortest), last - late * (late > shortest)
        if start >= stop:
            return [self._curve(first, last)]
        before = [self._line(first, start, weights)] if start > first else []
        after = [self._line(stop, last, weights)] if stop < last else []
        return [*before, self._curve(start, stop), *after]

    def _best_break(self, means: Array, weights: Array) -> int | None:
        """Return where two lines fit clearly better than one, if they do anywhere."""
        if len(means) < 2 * _FEWEST_BINS or _is_flat(means, weights) or np.ptp(means) < self.drift:
            return None
        line = _fit_line(means, weights)
        ((begun, whole),) = ending = deque(_running_sums(means, weights, *line), 1)
        best, most, lighter = 0, -np.inf, 0.0
        for first, sums in _running_sums(means, weights, *line) if begun else ending:
            skipped = max(_FEWEST_BINS - 1 - first, 0)
            inner = sums[:, skipped : max(len(means) - _FEWEST_BINS - first, 0)]
            (gain, weight), (later_gain, later_weight) = map(_gains, (inner, whole[:, -1:] - inner))
            gain += later_gain
            if len(gain) and gain[k := int(gain.argmax())] > most:
                best, most = first + skipped + k + 1, gain[k]
                lighter = min(weight[k], later_weight[k])
        # The lines must also differ by more than a monitor drifts.
        return best if most > max(_BREAK_GAIN, self.drift**2 / 4 * lighter) else None

    def _line(self, first: int, last: int, weights: Array) -> Piece:
        means, weights = self.means[first:last], weights[first:last]
        level = float(means @ weights / weights.sum())
        lasts = last - first >= max(_FEWEST_BINS, 2 * _SETTLING_S * self.rate)
        if lasts and not _is_flat(means, weights):
            start, end = _fit_line(means, weights)
            if abs(end - start) > max(
                self.drift,
                _PICKUP_BIAS * self.pickup[first:last].mean(),
                _EDGE_SD * np.sqrt(12 / weights.sum()),
            ):
                return Piece(first, last, start, end)
        return Piece(first, last, level, level)

    def _tidied(self, pieces: list[Piece], edges: set[int]) -> list[Piece]:
        """Join neighbouring curves, and levels that hardly differ."""
        joined = pieces[:1]
        for piece in pieces[1:]:
            old = joined[-1]
            shorter, longer = sorted([old, piece], key=lambda one: one.last - one.first)
            least = self.least if piece.first in edges else self.drift
            least = max(least, _PICKUP_BIAS * self.pickup[shorter.first : shorter.last].mean())
            if not piece.is_straight and (count := self._count_within_curve(joined)):
                joined[-count:] = [self._curve(joined[-count].first, piece.last)]
            elif old.is_level and piece.is_level and abs(old.end - piece.start) < least:
                joined[-1] = longer._replace(first=old.first, last=piece.last)
            else:
                joined.append(piece)
        return joined

    def _count_within_curve(self, pieces: list[Piece]) -> int:
        """Return how many of the last pieces (a curve and brief lines) a further curve joins."""
        for count, piece in enumerate(reversed(pieces), 1):
            if not piece.is_straight:
                return count
            if piece.last - piece.first > _SHORTEST_LEVEL_S * self.rate:
                break
        return 0


def _is_flat(means: Array, weights: Array) -> bool:
    """Return quickly whether a constant fits so well that no line can, as in a command."""
    return bool(weights @ (means - means[len(means) // 2]) ** 2 < _EDGE_SD**2)


def _fit_line(means: Array, weights: Array) -> tuple[float, float]:
    """Return the best line's values at the start of the first bin and the end of the last."""
    times, total = np.arange(len(means)) + 0.5, weights.sum()
    centre, level = times @ weights / total, means @ weights / total
    times -= centre
    slope = (weights * times) @ (means - level) / (weights @ times**2)
    return level - slope * centre, level + slope * (len(means) - centre)


def _running_sums(
    means: Array, weights: Array, start: float, end: float
) -> Iterator[tuple[int, Array]]:
    """Yield each block's first bin, and the running sums for `_gains` of what a line leaves."""
    times, carried = np.linspace(-1, 1, len(means)), np.zeros(5)
    for first in range(0, len(means), _SUMMED_BINS):
        y, w, t = (values[first : first + _SUMMED_BINS] for values in (means, weights, times))
        left = w * (y - (start + end) / 2 - (end - start) / 2 * t)
        terms = np.array([w, w * t, w * t**2, left, left * t])
        terms[:, 0] += carried
        sums = np.cumsum(terms, axis=1)
        carried = sums[:, -1]
        yield first, sums


def _gains(sums: Array) -> tuple[Array, Array]:
    """Return a line's gain in chi square and its weight, from sums of 1, t, t^2, y and y t."""
    weight, first, second, level, moment = sums
    spread = np.maximum(second - first**2 / weight, 1e-12 * second)
    return level**2 / weight + (moment - level * first / weight) ** 2 / spread, weight
