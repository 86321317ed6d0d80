"""Stage 1 begins by choosing a sweep's windows: the spans that are fitted one by one.

A fluctuating current is cut into equal windows. An edge gets its own window, so that it can be
compared with other edges, and that window ends before the cell fires.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nwbcomp.compensators.robust import tuning
from nwbcomp.compensators.robust.regression import Basis
from nwbcomp.core.filtering import find_runs, hold_over_gaps
from nwbcomp.core.stimulus import Stimulus
from nwbcomp.core.sweep import Sweep


class WindowSpan(NamedTuple):
    """The samples from `start` up to `stop`, and how far they can be trusted.

    Attributes
    ----------
    is_edge, is_firing : bool
        Whether the current only jumps in this span, and whether the cell was already firing or in
        depolarisation block.
    passive : float
        The seconds after a change of current for which the cell responds as it does at rest.
    blur : float
        The relative error of the response's first moments, caused for example by a monitor's noise
        on a small edge.
    """

    start: int
    stop: int
    is_edge: bool = False
    is_firing: bool = False
    passive: float = tuning.ACTIVE_CURRENTS_S
    blur: float = 0.0


def choose_windows(
    sweep: Sweep, stimulus: Stimulus, basis: Basis, seconds: float
) -> list[WindowSpan]:
    """Return the windows in order. Each has whole blocks, and lasts at most about `seconds`."""
    curves = [
        WindowSpan(epoch.first, epoch.last) for epoch in stimulus.epochs if not epoch.is_straight
    ]
    edges, block = list(_edge_spans(sweep, stimulus)), basis.block
    most = tuning.MOST_EDGES_PER_WINDOW * max(round(len(sweep) / sweep.rate / seconds), 2)
    baseline = max(round(tuning.BASELINE_S * sweep.rate), tuning.BASELINE_BLOCKS * block)
    windows, done = [], 0
    for span in sorted(curves + edges[:: len(edges) // most + 1]):
        stop = min(span.stop, len(sweep) - basis.before)
        blocks = max(stop - max(span.start - baseline, done), 0) // block
        count = max(round(blocks * block / sweep.rate / seconds), 1)
        bounds = stop - block * np.unique(np.linspace(0, blocks, count + 1).astype(int))[::-1]
        windows += [span._replace(start=a, stop=b) for a, b in pairwise(bounds.tolist())]
        done = max(done, stop)
    return windows


def _edge_spans(sweep: Sweep, stimulus: Stimulus) -> Iterator[WindowSpan]:
    """Yield a span from each edge, or run of close edges, for as long as the cell is passive."""
    heights, rate = stimulus.edges, sweep.rate
    bounds = [epoch.first for epoch in stimulus.epochs if epoch.is_abrupt or not epoch.is_straight]
    span, fired, is_driven = None, -np.inf, False
    for edge, following in pairwise([*bounds, len(sweep)]):
        if edge not in heights or edge < fired + tuning.RECOVERY_S * rate:
            is_driven = False
            continue
        if span is None:
            span = WindowSpan(edge, edge, is_edge=True, blur=stimulus.noise / abs(heights[edge]))
            if (is_driven and heights[edge] < 0) or edge < fired + tuning.FIRING_LASTS_S * rate:
                blur = span.blur + tuning.FIRING_BLUR
                span = span._replace(is_firing=True, passive=tuning.FIRING_PASSIVE_S, blur=blur)
        is_close = following in heights and following - edge < tuning.CLOSE_EDGES_S * rate
        foot = _find_spike(sweep, edge, following, heights[edge], heights.get(following, 0.0))
        # The next edge needs a baseline, unless it shares this window.
        spared = min((following - edge) / 2, tuning.BASELINE_S * rate) * (following < len(sweep))
        stop = min(following - spared * (not is_close), edge + tuning.RESPONSE_S * rate)
        if is_driven := foot is not None:
            fired, age = foot, (foot - edge) / rate
            stop = min(stop, foot - min(tuning.ACTIVATION_SHARE * age, tuning.ACTIVATION_S) * rate)
            span = span._replace(passive=min(span.passive, tuning.PASSIVE_RATIO * age))
        if is_driven or not is_close:
            yield span._replace(stop=round(stop))
            span = None


def _find_spike(sweep: Sweep, edge: int, end: int, height: float, next_height: float) -> int | None:
    """Return the foot of the first spike from an `edge` of some `height` to the next, at `end`.

    Once the electrode has begun to respond, a passive response only slows down. So a spike is where
    the raw voltage speeds up again, however large the voltage drop across the electrode is.
    """
    lag, soonest, early, lasts = (
        max(round(seconds * sweep.rate), 1)
        for seconds in (
            tuning.SLOPE_S,
            tuning.SOONEST_SPIKE_S,
            tuning.TAPS_AFTER_S,
            tuning.RECOVERY_S,
        )
    )
    # A first look at a few samples shows how far it is worth examining every sample.
    steep = np.flatnonzero(np.diff(sweep.voltage[edge:end:early]) > tuning.SPIKE_RISE_V / 3)
    count = min(end - edge, early * int(steep[: tuning.MOST_RISES].max(initial=0)) + lasts)
    volts = hold_over_gaps(sweep.voltage.padded(edge - lag, edge + count + lasts))
    # The voltage may respond to the next edge slightly before a monitor shows that edge.
    slopes = (volts[lag:] - volts[:-lag])[: max(count - soonest, 1)] * (sweep.rate / lag)
    volts, runs = volts[lag:], find_runs(np.diff(slopes, prepend=0) > 0)
    gains = slopes[runs[:, 1] - 1] - np.maximum(np.append(0, slopes)[runs[:, 0]], 0)
    runs = runs[gains > tuning.UPSTROKE_V_PER_S].tolist()
    for k, (foot, top) in enumerate(runs):
        after = volts[top - 1 : top + lasts]
        peak = int(after.argmax())
        rise = after[: 2 * early].max() - volts[foot]
        if top <= soonest or min(rise, np.ptp(after[peak:])) < tuning.SPIKE_RISE_V:
            continue
        if top > early + lag or (k and height > 0):
            return edge + max(foot, 1)
        # The electrode's own rise comes this early, and may have merged with a spike's upstroke.
        is_alone = not any(top < later < top + peak for later, _ in runs[k + 1 : k + 2])
        if height > 0 and is_alone and early + lag < top + peak < count - soonest:
            return edge + max(top - soonest, 1)
    # A spike may begin as a pulse ends.
    if height > 0 > next_height and count == end - edge:
        before, later = volts[max(count - soonest, 0)], volts[count + early : count + 3 * early]
        if later.max() > before + tuning.SPIKE_RISE_V:
            return end
    return None
