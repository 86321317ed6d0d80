"""The choice of a family of comparable steps, and the levels of current in it."""

import numpy as np
import pandas as pd

from nwbcomp.analysis.baseline import SAME_HOLDING_A

#: Steps or pulses belong to one protocol if their durations differ by less than this factor.
SAME_DURATION = 1.2
#: A cell is in the same state at potentials that differ by less than this.
SAME_POTENTIAL_V = 3e-3

# A monitor reads equal steps as equal to within this fraction, or this current.
_SAME_LEVEL_SHARE, _SAME_LEVEL_A = 0.005, 0.75e-12
_SAME_LEVEL_NOISE = 1 / 3  # Steps also count as equal within this fraction of the monitor's noise.
_MOST_CANDIDATES = 500  # A sample of this many steps includes a step of every large family.
_NEAR_STEP = 1.15  # A cell's rheobase varies by about this factor from one family to the next.
_AMPLE_S = 0.5  # A longer step adds no information on the rheobase or the input resistance.
_AMPLE_REPEATS = 16  # Repeats count by their square root, up to this number.
_IDLE_WEIGHT = 1e-6  # An uninformative family only breaks a tie.


def choose_family(steps: pd.DataFrame) -> pd.DataFrame:
    """Return the family of steps, alike in duration and holding current, with the most sizes.

    Repeats and short steps count for less. Depolarising steps are informative only if one makes the
    cell fire, and hyperpolarising steps only if one does not. Steps with less holding current, or
    without a prepulse, are preferred if they are more than half as informative.
    """
    steps = steps[~steps["follows_pulse"].astype(bool)]
    if steps.empty:
        return steps
    holding, origin = steps["holding"].to_numpy(float), steps["origin"].to_numpy(float)
    length, levels = (steps["stop"] - steps["start"]).to_numpy(), step_levels(steps)
    is_telling = ((steps["spike_count"] > 0) == (steps["amplitude"] > 0)).to_numpy()

    def as_long(k: int) -> np.ndarray:
        return np.abs(np.log(length / length[k])) <= np.log(SAME_DURATION)

    def like(k: int) -> np.ndarray:
        # An amplifier may adjust its holding current just to keep the potential.
        is_held_alike = np.abs(holding - holding[k]) <= SAME_HOLDING_A
        return as_long(k) & (is_held_alike | (np.abs(origin - origin[k]) <= SAME_POTENTIAL_V))

    def worth(chosen: np.ndarray) -> tuple[float, float]:
        sizes = len(np.unique(levels[chosen]))
        evidence = np.sqrt(sizes * min(chosen.sum(), _AMPLE_REPEATS * sizes))
        evidence *= 1 if is_telling[chosen].any() else _IDLE_WEIGHT
        longest = length[chosen].max(initial=0)
        return round(evidence * min(longest, _AMPLE_S) ** 2, 9), length[chosen].sum()

    def is_ample(chosen: np.ndarray, other: np.ndarray) -> bool:
        return 2 * worth(chosen)[0] > worth(other)[0]

    candidates = np.random.default_rng(0).permutation(len(steps))[:_MOST_CANDIDATES]
    best = max(sorted(candidates), key=lambda k: worth(like(k)))
    family, least_held = (
        like(best),
        like(int(np.where(as_long(best), abs(holding), np.inf).argmin())),
    )
    family = least_held if not least_held[best] and is_ample(least_held, family) else family
    plain = family & (steps["previous_amplitude"] == 0).to_numpy()
    return steps[plain if is_ample(plain, family) else family]


def step_levels(steps: pd.DataFrame) -> np.ndarray:
    """Return the rank of each step's size, from 0 for the weakest. Repeats share a rank."""
    sizes = steps["amplitude"].abs().to_numpy()
    levels, level, lowest = np.empty(len(sizes), int), -1, -np.inf
    least = max(_SAME_LEVEL_A, _SAME_LEVEL_NOISE * np.max(steps.get("monitor_noise", 0.0)))
    for k in np.argsort(sizes):
        if sizes[k] - lowest > max(_SAME_LEVEL_SHARE * sizes[k], least):
            level, lowest = level + 1, sizes[k]
        levels[k] = level
    return levels


def average_repeats(steps: pd.DataFrame) -> pd.DataFrame:
    """Return the mean of each numeric column over the repeats of each level, weakest first."""
    return steps.select_dtypes("number").groupby(step_levels(steps)).mean()


def drop_strays(steps: pd.DataFrame, column: str) -> np.ndarray:
    """Return the steps' spike counts in `column`, with zero where no other step confirms them.

    Another step confirms a count if it also fires, and is at the next level or only a little
    stronger. The strongest level needs no confirmation.
    """
    counts, sizes = steps[column].to_numpy(), steps["amplitude"].abs().to_numpy()
    levels, fired = step_levels(steps), np.sort(sizes[counts > 0])
    lowest, highest = (
        pd.Series(sizes).groupby(levels).agg(end).to_numpy() for end in ("min", "max")
    )
    reach = np.maximum(highest.take(levels + 1, mode="clip"), _NEAR_STEP * sizes)
    near = np.searchsorted(fired, reach, "right") - np.searchsorted(fired, lowest[levels])
    return np.where((near > 1) | (levels == len(lowest) - 1), counts, 0)
