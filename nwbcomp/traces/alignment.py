"""The detection of a time shift between the stored current and the voltage's response.

The evidence is the voltage's surprise at each edge of the current: its departure from its course,
in units of the departures just before. A spike or a noisy cell thus has at most one vote. Every
sweep is first tested at its stored edges, which is cheap. Only sweeps that show no response there
are read again, and searched for a response at another lag.

A false shift is far worse than a missed one, so the current is left alone if there is any doubt.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from scipy import ndimage

from nwbcomp.core.filtering import hold_over_gaps
from nwbcomp.core.stimulus import Epoch, EpochShape
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import CHUNK
from nwbcomp.core.units import Array
from nwbcomp.traces.peaks import excerpt, excerpts
from nwbcomp.traces.stimulus import stimulus_of

# An edge in a noise is a change over `_EDGE_S` that exceeds `_ABRUPT_RATIO` times the RMS of the
# changes at the offsets `_ASIDE`.
_EDGE_S, _ABRUPT_RATIO, _ASIDE = 0.1e-3, 3, np.r_[-8:-2, 3:9]
_LEAST_EDGE_SHARE = 0.1  # Edges below this fraction of the second largest add mostly noise.
_MOST_EDGES = 256  # This many edges in a sweep show a response beyond doubt.

_BIN_S = 0.25e-3
# The voltage is averaged over few bins to find a jump, and over more to find a faint charging.
_FAST_BINS, _SLOW_BINS = 2, 8
_MEMORY = 8  # A surprise is measured against the departures in this many averaging times before it.
_LEAST_NOISE_V = 2e-6  # This floor keeps the surprise finite in a simulation without noise.
# Votes are taken from this many bins before an edge to one bin after it. The first few are too
# early for any filter's delay, and the last few are on time.
_VOTED_BINS, _EARLY, _ON_TIME = 7, slice(0, 4), slice(-3, None)
_ANSWERS = 3.0  # From this score on, the voltage responds to the edges. Noise scores about 1.
_CHANCE_POWER = 0.1  # This power raises the required score by half for a hundred edges.

_LONGEST_SHIFT_S = 0.5
_SHORTEST_SHIFT_S, _FEWEST_SAMPLES = 0.75e-3, 4  # A rig's filters can explain a shorter shift.
_MOST_SEARCHED = 24  # Searching more sweeps would add time, but no certainty.
# The starts and the ends of the stimuli must each reach this score, in units of the scatter between
# lags. An evoked synaptic potential follows only the start.
_CLEAR_EACH, _CLEAR_BOTH = 3.0, 7.0
# Another lag with this fraction of the best score makes the shift ambiguous, as in a periodic
# train.
_RIVAL_SHARE = 0.95
_SAME_PEAK_WIDTHS = 3  # Lags within this many averaging times belong to one peak.
# The end of a brief pulse proves little, and a spike may hide it. A start without an end must move
# the voltage by this many ohms within a millisecond, which an evoked synaptic potential does not.
_LONGEST_PULSE_S, _LEAST_START_OHMS = 10e-3, 2e6
# The mean response has certainly begun once it exceeds this many standard deviations.
_BEYOND_NOISE = 6
_QUIET_WIDTHS = 20  # That noise is measured over this many averaging times before the response.
# A filter's first trace, below this fraction of an edge, is not yet the response.
_FOOT_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class EdgeAnswers:
    """A sweep's largest edges, and the voltage's response at their stored times.

    Attributes
    ----------
    places, sizes : ndarray
        The first sample after each edge, and the amperes by which the current changes there.
    votes : ndarray
        The edges' surprise in their own direction at a few lags up to zero; about 1 by chance.
    """

    rate: float
    count: int
    start: float
    places: np.ndarray
    sizes: Array
    votes: Array

    @classmethod
    def of(cls, sweep: Sweep) -> "EdgeAnswers":
        """Return the edges and the votes of one sweep."""
        places, sizes = _find_edges(sweep)
        votes = _vote(sweep, places, sizes)
        return cls(sweep.rate, len(sweep), sweep.start, places, sizes, votes)

    @property
    def largest(self) -> float:
        """The size of the largest edge in amperes."""
        return float(np.abs(self.sizes).max(initial=0))

    @property
    def score(self) -> float:
        """A score for how clearly the voltage responds to the edges."""
        return _score(self.votes)


def find_shifts(answers: Sequence[EdgeAnswers], sweeps: Sequence[Sweep]) -> list[float]:
    """Return the seconds by which to delay the current of each of one electrode's sweeps.

    Consecutive sweeps of one length are pooled. `sweeps` are read only if a shift is suspected.
    """
    shifts: list[float] = []
    for _, alike in groupby(answers, lambda one: (f"{one.rate:.6g}", one.count)):
        own = list(alike)
        samples = _shifts_of_protocol(own, sweeps[len(shifts) : len(shifts) + len(own)])
        shifts += [count / one.rate for count, one in zip(samples, own, strict=True)]
    return shifts


def _shifts_of_protocol(answers: list[EdgeAnswers], sweeps: Sequence[Sweep]) -> list[int]:
    silent = _suspects(answers)
    lag = _search([answers[k] for k in silent], sweeps, silent) if silent else 0
    if not lag:
        return [0] * len(answers)
    # Files of one protocol may differ. An undecided sweep follows the nearest decided sweep.
    told = {}
    for k, one in enumerate(answers):
        moved = _score(_vote(sweeps[k], one.places + lag, one.sizes))
        if max(moved, one.score) >= _ANSWERS:
            told[k] = lag if k in silent or moved > one.score / 2 else 0
    if lag not in told.values():
        told |= dict.fromkeys(silent, lag)
    return [
        told[min(told, key=lambda j: (abs(answers[j].start - one.start), abs(j - k)))]
        for k, one in enumerate(answers)
    ]


def _suspects(answers: list[EdgeAnswers]) -> list[int]:
    """Return the sweeps with no response at their edges, unless the edges are just too faint."""
    silent = [k for k, one in enumerate(answers) if one.largest and one.score < _ANSWERS]
    answered = [one.largest for one in answers if one.score >= _ANSWERS]
    # If other sweeps respond, a single sweep without a response is not enough.
    if not silent or (answered and sum(answers[k].largest >= min(answered) for k in silent) < 2):
        return []
    votes = np.sum([answers[k].votes for k in silent], axis=0)
    if _score(votes / np.sqrt(len(silent))) >= _ANSWERS:
        return []
    return silent[:: -(-len(silent) // _MOST_SEARCHED)]


def _find_edges(sweep: Sweep) -> tuple[np.ndarray, Array]:
    """Return the stimulus's largest edges, or else the most abrupt changes of its noise."""
    stimulus = stimulus_of(sweep)
    noises = [epoch for epoch in stimulus.epochs if epoch.shape == EpochShape.NOISE]
    edges = stimulus.edges or (_abrupt_changes(sweep, noises[0]) if noises else {})
    places, sizes = np.array(list(edges), int), np.array(list(edges.values()))
    second = np.sort(np.abs(sizes))[-2:].min(initial=np.inf)
    kept = np.flatnonzero(np.abs(sizes) > _LEAST_EDGE_SHARE * second)[:_MOST_EDGES]
    return places[kept], sizes[kept]


def _abrupt_changes(sweep: Sweep, noise: Epoch) -> dict[int, float]:
    stride = max(round(_EDGE_S * sweep.rate), 1)
    span = slice(noise.first, min(noise.last, noise.first + CHUNK), stride)
    changes = np.nan_to_num(np.diff(sweep.current[span]))
    heights, count = np.abs(changes), min(len(changes), _MOST_EDGES)
    found = np.sort(np.argpartition(heights, -count)[-count:])
    before, own, after = heights.take(np.add.outer([-1, 0, 1], found), mode="clip")
    aside = np.sqrt(np.mean(heights.take(np.add.outer(_ASIDE, found), mode="clip") ** 2, axis=0))
    found = found[(own > before) & (own >= after) & (own > _ABRUPT_RATIO * aside)]
    return dict(zip(noise.first + (found + 1) * stride, changes[found], strict=True))


def _bin_size(rate: float) -> int:
    return max(round(_BIN_S * rate), 1)


def _surprise(bins: Array, width: int) -> tuple[Array, Array]:
    """Return the surprise of the next `width` bins, and the usual departure in volts.

    The surprise is in units of the usual departure, and grows only as the logarithm of a large
    departure. The last axis loses ``(_MEMORY + 3) * width - 1`` bins at its start, and ``width -
    1`` at its end.
    """
    departures = _departures(bins, width)
    power = _running_mean(departures[..., :-width] ** 2, _MEMORY * width)
    usual = np.sqrt(np.abs(power)) + _LEAST_NOISE_V
    return np.arcsinh(departures[..., (_MEMORY + 1) * width - 1 :] / usual), usual


def _departures(values: Array, width: int) -> Array:
    """Return each mean of `width` values minus the line through the two means before it."""
    means = _running_mean(values - values[..., :1], width)
    return means[..., 2 * width :] - 2 * means[..., width:-width] + means[..., : -2 * width]


def _running_mean(values: Array, width: int) -> Array:
    sums = np.cumsum(values, axis=-1)
    sums[..., width:] = sums[..., width:] - sums[..., :-width]
    return sums[..., width - 1 :] / width


def _vote(sweep: Sweep, places: np.ndarray, sizes: Array) -> Array:
    """Return the edges' joint surprise at each of the lags that are voted on."""
    size, history = _bin_size(sweep.rate), (_MEMORY + 3) * _FAST_BINS - 1 + _VOTED_BINS
    if len(places):
        volts = excerpts(sweep.voltage, places - history * size, (history + _FAST_BINS + 1) * size)
        bins = volts.reshape(len(places), -1, size) @ np.full(size, 1 / size)
        surprises, usual = _surprise(bins, _FAST_BINS)
        whole = ~np.isnan(surprises[:, -1])
        if whole.any():
            # An edge is weighted by its size over the noise before it, so one in a spike counts
            # little.
            weights = (sizes / usual[:, -1])[whole]
            # Many edges of a noise agree by chance more often than independent ones would.
            chance = np.linalg.norm(weights) * max(len(weights) / 2, 1) ** _CHANCE_POWER
            return weights @ surprises[whole] / chance
    return np.zeros(_VOTED_BINS + 2)


def _score(votes: Array) -> float:
    """Return the votes' score. Either sign counts, since too much bridge reverses the jump."""
    on_time = float(np.abs(votes[_ON_TIME]).max())
    return on_time if on_time > votes[_EARLY].max() else 0.0


def _search(answers: list[EdgeAnswers], sweeps: Sequence[Sweep], indices: list[int]) -> int:
    """Return the samples by which the response clearly follows the edges, or else zero."""
    rate, size = answers[0].rate, _bin_size(answers[0].rate)
    reach = round(min(_LONGEST_SHIFT_S * rate, answers[0].count / 2) / size)
    widths = _FAST_BINS, _SLOW_BINS
    votes = np.zeros((len(widths), 2, 2 * reach + 1))
    for turn, (k, one) in enumerate(zip(indices, answers, strict=True)):
        own = _vote_on_lags(sweeps[k], one, reach, widths)
        # If steps last to the end of their sweeps, every other sweep replaces the missing edge.
        votes += own[:, ::-1] if turn % 2 and len(one.places) == 1 else own
    are_pulses = all(_has_only_pulses(one) for one in answers)
    lack_ends = are_pulses or any(len(one.places) == 1 for one in answers)
    for width, (starts, ends) in zip(widths, votes, strict=True):
        peak = _clear_peak(starts, ends, width)
        if peak is None and are_pulses:
            peak = _clear_peak(starts, starts, width)
        if peak is None:
            continue
        if abs(peak - reach) <= 2 * width - 3:  # The lag is zero to within the resolution.
            return 0
        found = _refine(answers, [sweeps[k] for k in indices], (peak - reach) * size, width * size)
        if found is not None and (not lack_ends or found[1] > _LEAST_START_OHMS):
            return found[0] * (abs(found[0]) >= max(_SHORTEST_SHIFT_S * rate, _FEWEST_SAMPLES))
    return 0


def _vote_on_lags(sweep: Sweep, edges: EdgeAnswers, reach: int, widths: Sequence[int]) -> Array:
    """Return for each width the votes of the even and of the odd edges, at lags within `reach`."""
    size, margin = _bin_size(sweep.rate), reach + (_MEMORY + 3) * max(widths)
    places = (edges.places - edges.places[0] + size // 2) // size + margin
    first = edges.places[0] - margin * size
    volts = excerpt(sweep.voltage, first, first + (places[-1] + margin) * size)
    bins = volts.reshape(-1, size).mean(axis=1)
    votes = np.zeros((len(widths), 2, 2 * reach + 1))
    for row, width in zip(votes, widths, strict=True):
        lost = (_MEMORY + 3) * width - 1
        surprises = np.pad(_surprise(hold_over_gaps(bins), width)[0], (lost, width - 1))
        # The end of a gap would otherwise look like a response.
        surprises[ndimage.maximum_filter1d(np.isnan(bins), 2 * lost)] = 0
        for k, (place, weight) in enumerate(zip(places, edges.sizes / edges.largest, strict=True)):
            row[k % 2] += weight * surprises[place - reach : place + reach + 1]
    return votes


def _has_only_pulses(edges: EdgeAnswers) -> bool:
    starts, ends = edges.places[::2], edges.places[1::2]
    return len(starts) == len(ends) and bool(np.all(ends - starts <= _LONGEST_PULSE_S * edges.rate))


def _clear_peak(starts: Array, ends: Array, width: int) -> int | None:
    """Return the single lag at which the response to both kinds of edges is far beyond chance."""
    if not (starts.any() and ends.any()):
        return None
    # The median size of a normal number is two thirds of its standard deviation.
    up, down = (one / (1.5 * np.median(np.abs(one[one != 0]))) for one in (starts, ends))
    scores = np.where(np.minimum(up, down) > _CLEAR_EACH, (up + down) / np.sqrt(2), 0)
    best = int(scores.argmax())
    rivals = scores[np.abs(np.arange(len(scores)) - best) > _SAME_PEAK_WIDTHS * width]
    is_clear = scores[best] > max(_CLEAR_BOTH, rivals.max(initial=0) / _RIVAL_SHARE)
    return best if is_clear else None


def _refine(
    answers: list[EdgeAnswers], sweeps: Sequence[Sweep], lag: int, width: int
) -> tuple[int, float] | None:
    """Return the lag at which the response begins one sample after the edge, and its ohms."""
    lead = (_QUIET_WIDTHS + 2) * width
    length, rows = lead + 3 * width, []
    for sweep, one in zip(sweeps, answers, strict=True):
        used = slice(None, None, 2 if _has_only_pulses(one) else 1)
        firsts = one.places[used] - lead
        pair = (
            excerpts(sweep.voltage, firsts + lag, length),
            excerpts(sweep.current, firsts, length),
        )
        rows.append((*pair, one.sizes[used]))
    volts, amperes, sizes = map(np.concatenate, zip(*rows, strict=True))
    whole = ~np.isnan(volts + amperes).any(axis=1)
    if not whole.any():
        return None
    volts, amperes, sizes = volts[whole], amperes[whole], sizes[whole]
    # An edge that has a spike before it or on it gets almost no weight.
    unrest = _departures(volts[:, : lead + width], width).var(axis=1) + _LEAST_NOISE_V**2
    response, edge = (sizes / unrest @ part / (sizes / unrest @ sizes) for part in (volts, amperes))
    foot = _FAST_BINS * _bin_size(answers[0].rate)
    onsets = _onset(response, lead - 2 * width, width), _onset(edge, lead - foot, 1)
    if onsets[0] is None or onsets[1] is None:
        return None
    early = response[onsets[0] - 1 : onsets[0] + round(1e-3 * answers[0].rate)]
    return lag + onsets[0] - onsets[1] - 1, float(np.ptp(early))


def _onset(mean: Array, quiet: int, widest: int) -> int | None:
    """Return the first sample after the `quiet` ones at which `mean` leaves its course."""
    sure = []
    for width in (2**power for power in range(widest.bit_length())):
        departures = np.abs(np.pad(_departures(mean, width), (3 * width - 1, 0)))
        noise = np.sqrt(np.mean(departures[3 * width : quiet] ** 2))
        is_away = departures[quiet:] > max(_BEYOND_NOISE * noise, _FOOT_SHARE * departures.max())
        if is_away.any():
            sure.append((quiet + int(is_away.argmax()) + 1, width))
    if not sure:
        return None
    # The response has begun by then. A line that jumps and bends once gives the exact onset.
    stop, width = min(sure)
    times, starts = np.arange(stop - 8 * width, stop), range(stop - 2 * width + 1, stop)

    def misfit(start: int) -> float:
        ages = np.maximum(times - start + 1, 0)
        design = np.c_[np.ones(len(times)), times - stop, ages, ages > 0]
        fitted = design @ np.linalg.lstsq(design, mean[times], rcond=None)[0]
        return float(np.sum((mean[times] - fitted) ** 2))

    return min(starts, key=misfit)
