"""Stage 2, continued: whether each sweep's current is the one that was injected.

A wrong current scales the whole response. A change of the pipette moves only its first millisecond,
and a change of the cell's state mostly the charging after that.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from nwbcomp.compensators.robust import tuning
from nwbcomp.core.causes import (
    doubt_current,
)
from nwbcomp.core.units import Array

_REMEDY = "Check the stimulus. --pairing, --current-channel or --current-file selects another."
_NEIGHBOURS = {-1: "previous", 1: "next"}


class EarlyResponse(NamedTuple):
    """A sweep's step response after a millisecond and its rise from there, in ohms."""

    sizes: Array
    errors: Array


def usual_response(responses: Sequence[tuple[Array, Array]]) -> Array:
    """Return the median of each size, among the sweeps whose error shows that they saw it."""
    sizes, errors = np.swapaxes(responses, 0, 1)
    least = np.sort(errors, axis=0)[: tuning.FEWEST_COMPARED][-1]
    seen = errors <= tuning.FAINT_WINDOW * least
    return np.array([np.median(column[rows]) for column, rows in zip(sizes.T, seen.T, strict=True)])


def shifted_commands(
    responses: Mapping[int, EarlyResponse], heights: Sequence[float]
) -> str | None:
    """A warning if the sweeps answer their neighbours' steps, whose `heights` are in amperes."""
    inner = [k for k in responses if 0 < k < len(heights) - 1 and heights[k]]
    for shift, neighbour in _NEIGHBOURS.items():
        ends = [k for k in responses if k not in inner and 0 <= k + shift < len(heights)]
        sweeps = inner + [k for k in ends if heights[k]]
        if len(sweeps) < tuning.FEWEST_COMPARED:
            continue
        own = [responses[k] for k in sweeps]
        gains = np.array([heights[k + shift] / heights[k] for k in sweeps])
        as_stored, shifted = _misfits(own, np.ones(len(own))), _misfits(own, gains)
        is_better = as_stored.sum() > tuning.SHIFT_EVIDENCE + tuning.SHIFT_RATIO * shifted.sum()
        if is_better and np.all(shifted < as_stored + tuning.GAIN_ERRORS):
            return doubt_current(
                f"each sweep answers the {neighbour} sweep's step, so the "
                f"commands look shifted by one. In an NWB file, --pairing {neighbour} mends that."
            )
    return None


def odd_gains(responses: Mapping[int, EarlyResponse], limit: float) -> dict[int, float]:
    """The sweeps whose whole response is over `limit` times the usual one, or as far under it."""
    if len(responses) < tuning.FEWEST_COMPARED:
        return {}
    usual, found = usual_response(list(responses.values())), {}
    for index, (sizes, errors) in responses.items() if usual.all() else ():
        gains, margins = sizes / usual, tuning.GAIN_ERRORS * errors / np.abs(usual)
        odd = np.all(gains - margins > limit) or np.all(gains + margins < 1 / limit)
        if odd and gains.max() < limit * gains.min() + margins.sum():
            found[index] = float(gains.mean())
    return found


def gain_warnings(
    responses: Mapping[int, EarlyResponse], refused: int, count: int
) -> list[str | None]:
    """For each of `count` sweeps. `refused` others had the wrong sign or a gain far off."""
    gains = odd_gains(responses, tuning.SUSPECT_GAIN)
    odd, compared = len(gains) + refused, len(responses) + refused
    if odd > max(tuning.SUSPECT_SHARE * compared, 1):
        warning = doubt_current(
            f"in {odd} of {compared} sweeps the cell answers its current "
            f"unlike in the others, so the commands may be in another order. {_REMEDY}"
        )
        return [warning] * count
    return [
        doubt_current(
            f"the whole response to it is {gains[k]:.2g} times the other sweeps'. {_REMEDY}"
        )
        if k in gains
        else None
        for k in range(count)
    ]


def _misfits(responses: Sequence[EarlyResponse], gains: Array) -> Array:
    """For both parts of the response, the chi square of one cell behind these `gains`."""
    sizes, errors = (np.array(part) for part in zip(*responses, strict=True))
    injected = np.abs(gains) > 0
    if not injected.any():
        return np.full(2, np.inf)
    scaled = np.stack([sizes[injected] / gains[injected, None], errors[injected]], axis=1)
    usual = usual_response(list(scaled))
    scale = np.maximum(np.abs(sizes), np.abs(usual))
    misfit = (sizes - gains[:, None] * usual) / np.hypot(errors, tuning.CELL_VARIATION * scale)
    return np.minimum(misfit**2, tuning.SHIFT_EVIDENCE).sum(axis=0)
