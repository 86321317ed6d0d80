"""The detection of square steps in a voltage whose stored current is flat."""

import numpy as np
from scipy import ndimage

from nwbcomp.core.causes import doubt_current
from nwbcomp.core.filtering import find_runs, hold_over_gaps
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import Array

UNEXPLAINED_STEPS = doubt_current(
    "the stored current is flat, but the voltage shows square steps. If steps were injected, "
    "name their current with `current_channel=` or `current_file=`."
)

_SPACING_S = 2e-3  # A step is slow, so one sample in this time shows it.
_SMOOTHING_S = 40e-3  # A median over this time removes spikes, and most of their troughs.
_SHORTEST_S = 80e-3  # Synaptic potentials and bursts are briefer.
_LEAST_HEIGHT_V = 2e-3  # A cell at rest wanders by less.
_QUIET_SHARE = 0.2  # Before a step, the voltage stays within this fraction of the step's height.
# A step's last third keeps this fraction of its first third, despite any sag. An exponential decay
# that is followed to half its height keeps 0.63.
_LEAST_KEPT_SHARE = 0.72


def shows_square_steps(sweep: Sweep) -> bool:
    """Return whether the voltage leaves a quiet baseline, holds another level, and returns."""
    stride = max(round(_SPACING_S * sweep.rate), 1)
    rate = sweep.rate / stride
    width = round(_SMOOTHING_S * rate) | 1
    levels = ndimage.median_filter(hold_over_gaps(sweep.voltage[::stride]), width, mode="mirror")
    return any(_has_plateau(sign * (levels - levels[0]), _SHORTEST_S * rate) for sign in (1, -1))


def _has_plateau(away: Array, shortest: float) -> bool:
    is_high = away > max(away.max(), _LEAST_HEIGHT_V) / 2
    restless = np.median(np.abs(away[~is_high]))
    for first, last in find_runs(is_high):
        length = last - first
        if length < shortest or last == len(away):
            continue
        early, height, late = map(np.median, np.array_split(away[first:last], 3))
        # The cell takes a while to charge, and that time is not part of the baseline.
        before = away[max(first - 2 * length, 0) : first - min(length // 6, first // 2)]
        is_quiet = max(np.abs(before).max(), restless) < _QUIET_SHARE * height
        if is_quiet and height > _LEAST_HEIGHT_V and late > _LEAST_KEPT_SHARE * early:
            return True
    return False
