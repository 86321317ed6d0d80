"""Which of a cell's steps can be compared, and the levels of current among them."""

import numpy as np
import pandas as pd

from nwbcomp.analysis.baseline import SAME_HOLDING_A

#: Steps or pulses whose durations lie within this factor are of one protocol.
SAME_DURATION = 1.2
#: A cell is in one state at potentials that lie within this.
SAME_POTENTIAL_V = 5e-3

# A monitor reads equal steps alike to within this share, or this much.
_SAME_LEVEL_SHARE, _SAME_LEVEL_A = 0.005, 0.75e-12
_SAME_PREPULSE_SHARE = 0.1
_MOST_CANDIDATES = 500  # A sample of so many steps holds one of every large family.
_NEAR_STEP = 1.15  # A cell's rheobase wanders by about this factor from one family to the next.
_PLAIN_PREFERENCE = 2  # Steps after a prepulse are taken only if they show so many times as much.
_SILENT_WEIGHT = 1e-6  # Among depolarising steps, silent ones only break a tie.


def choose_family(steps: pd.DataFrame) -> pd.DataFrame:
    """Return the steps that are alike in length, holding and prepulse, and together show most.

    Long steps show far more than short ones. Depolarising steps show something if the cell fires,
    and hyperpolarising ones if it does not.
    """
    if steps.empty:
        return steps
    holding, origin, previous = (
        steps[n].to_numpy(float) for n in ("holding", "origin", "previous_amplitude")
    )
    length = (steps["stop"] - steps["start"]).to_numpy()
    is_telling = ((steps["spike_count"] > 0) == (steps["amplitude"] > 0)).to_numpy()
    weights = (
        length**2
        * np.where(is_telling, 1, _SILENT_WEIGHT)
        * np.where(previous, 1, _PLAIN_PREFERENCE)
    )

    def like(k: int) -> np.ndarray:
        # An amplifier may adjust its holding current just to keep the potential.
        is_alike = np.abs(holding - holding[k]) <= SAME_HOLDING_A
        is_alike |= np.abs(origin - origin[k]) <= SAME_POTENTIAL_V
        is_alike &= np.abs(previous - previous[k]) <= _SAME_PREPULSE_SHARE * abs(previous[k])
        return is_alike & (np.abs(np.log(length / length[k])) <= np.log(SAME_DURATION))

    candidates = np.random.default_rng(0).permutation(len(steps))[:_MOST_CANDIDATES]
    return steps[like(max(sorted(candidates), key=lambda k: weights @ like(k)))]


def step_levels(steps: pd.DataFrame) -> np.ndarray:
    """Return a number for each step's size, rising from 0 for the weakest. Repeats share theirs."""
    sizes = steps["amplitude"].abs().to_numpy()
    levels, level, lowest = np.empty(len(sizes), int), -1, -np.inf
    for k in np.argsort(sizes):
        if sizes[k] - lowest > max(_SAME_LEVEL_SHARE * sizes[k], _SAME_LEVEL_A):
            level, lowest = level + 1, sizes[k]
        levels[k] = level
    return levels


def average_repeats(steps: pd.DataFrame) -> pd.DataFrame:
    """Return the mean of each number over the repeats of each level, the weakest first."""
    return steps.select_dtypes("number").groupby(step_levels(steps)).mean()


def drop_strays(steps: pd.DataFrame, column: str) -> np.ndarray:
    """Return the steps' counts of spikes in `column`, with zero where no other bears them out.

    Another step does so if it fires too, and is of the next level or at most a little stronger. The
    strongest level needs no other.
    """
    counts, sizes = steps[column].to_numpy(), steps["amplitude"].abs().to_numpy()
    levels, fired = step_levels(steps), np.sort(sizes[counts > 0])
    lowest, highest = (
        pd.Series(sizes).groupby(levels).agg(end).to_numpy() for end in ("min", "max")
    )
    reach = np.maximum(highest.take(levels + 1, mode="clip"), _NEAR_STEP * sizes)
    near = np.searchsorted(fired, reach, "right") - np.searchsorted(fired, lowest[levels])
    return np.where((near > 1) | (levels == len(lowest) - 1), counts, 0)
