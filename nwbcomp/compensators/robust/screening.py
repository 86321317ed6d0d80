"""Stage 2: finding the sweeps that respond alike to their current, and can be fitted together.

A wrong current scales the whole response. A change of the pipette affects only the response's first
millisecond, and a change of the cell's state mostly affects the charging after that.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from nwbcomp.compensators.robust import tuning
from nwbcomp.compensators.robust.kernel import ScannedSweep, ScannedWindow
from nwbcomp.compensators.robust.regression import Basis, NormalEquations, combine
from nwbcomp.core.causes import SkipCause, doubt_current
from nwbcomp.core.electrode import Skipped, skip_for
from nwbcomp.core.units import Array
from nwbcomp.traces.monitor import LOUDEST_MONITOR_A

_UNMEASURABLE = Skipped(
    "The voltage does not follow the current measurably. Either the two do not belong together, "
    "or this stimulus cannot reveal the electrode. Check the current, or use larger steps or "
    "noise."
)
_ODD_GAIN = (
    "This sweep's whole response to the current is {:.2g} times the other sweeps', which suggests "
    "a wrong gain or stimulus. If the sweep is from another cell, compensate it separately."
)
# These are the positions of a sweep's probes: the times in `tuning.PROBES_S`, and then the rise
# between the middle two.
_FIRST, _EARLY, _MIDDLE, _LATE, _CHARGING = range(5)

_REMEDY = (
    "Check the stimulus. To select another, read the file with `pairing=`, `current_channel=` or "
    "`current_file=`."
)
_NEIGHBOURS = {-1: "previous", 1: "next"}


class EarlyResponse(NamedTuple):
    """A sweep's step response after a millisecond and its rise from there, in ohms."""

    sizes: Array
    errors: Array


def usual_response(responses: Sequence[tuple[Array, Array]]) -> Array:
    """Return the median of each size, among the sweeps that measure it precisely enough."""
    sizes, errors = np.swapaxes(responses, 0, 1)
    least = np.sort(errors, axis=0)[: tuning.FEWEST_COMPARED][-1]
    seen = errors <= tuning.FAINT_WINDOW * least
    return np.array([np.median(column[rows]) for column, rows in zip(sizes.T, seen.T, strict=True)])


def shifted_commands(
    responses: Mapping[int, EarlyResponse], heights: Sequence[float]
) -> str | None:
    """Return a warning if the sweeps respond to their neighbours' steps (`heights`, in amperes)."""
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
                f"each sweep responds to the {neighbour} sweep's step, so the commands look "
                f"shifted by one. For an NWB file, pass `pairing='{neighbour}'` to correct this."
            )
    return None


def odd_gains(responses: Mapping[int, EarlyResponse], limit: float) -> dict[int, float]:
    """Return the gains of the sweeps whose whole response differs by over the factor `limit`."""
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
    """Return a warning or None for each of `count` sweeps.

    `refused` counts the sweeps that were already skipped for a wrong sign or a very wrong gain.
    """
    gains = odd_gains(responses, tuning.SUSPECT_GAIN)
    odd, compared = len(gains) + refused, len(responses) + refused
    if odd > max(tuning.SUSPECT_SHARE * compared, 1):
        warning = doubt_current(
            f"in {odd} of {compared} sweeps the cell responds to the current differently than in "
            f"the others, so the commands may be in another order. {_REMEDY}"
        )
        return [warning] * count
    return [
        doubt_current(
            f"this sweep's whole response is {gains[k]:.2g} times the other sweeps'. {_REMEDY}"
        )
        if k in gains
        else None
        for k in range(count)
    ]


def _misfits(responses: Sequence[EarlyResponse], gains: Array) -> Array:
    """Return the chi square of both parts of the response, assuming one cell and these `gains`."""
    sizes, errors = (np.array(part) for part in zip(*responses, strict=True))
    injected = np.abs(gains) > 0
    if not injected.any():
        return np.full(2, np.inf)
    scaled = np.stack([sizes[injected] / gains[injected, None], errors[injected]], axis=1)
    usual = usual_response(list(scaled))
    scale = np.maximum(np.abs(sizes), np.abs(usual))
    misfit = (sizes - gains[:, None] * usual) / np.hypot(errors, tuning.CELL_VARIATION * scale)
    return np.minimum(misfit**2, tuning.SHIFT_EVIDENCE).sum(axis=0)


class _Probes(NamedTuple):
    """A sweep's step response at a few times, and the standard errors, in ohms."""

    sizes: Array
    errors: Array

    @classmethod
    def of(cls, windows: Sequence[ScannedWindow], rows: Array) -> "_Probes":
        """Average each time separately, because a step's two edges differ only in the late part."""
        sizes, errors = np.swapaxes([window.equations.measure(rows) for window in windows], 0, 1)
        weights = errors**-2.0
        means = np.average(sizes, 0, weights)
        misfits = np.sum(weights * (sizes - means) ** 2, axis=0) / max(len(windows) - 1, 1)
        return cls(means, np.sqrt(np.maximum(misfits, 1) / weights.sum(axis=0)))

    @property
    def response(self) -> EarlyResponse:
        return EarlyResponse(self.sizes[[_EARLY, _CHARGING]], self.errors[[_EARLY, _CHARGING]])


class Screening(NamedTuple):
    """For each sweep, the reason to skip it and the warning about its current, or None."""

    reasons: list[Skipped | None]
    warnings: list[str | None]


def screen(scans: Sequence[ScannedSweep], basis: Basis) -> Screening:
    """Check each sweep alone and against the others, and drop windows of pure monitor noise."""
    steps, count = basis.steps_at(*tuning.PROBES_S), len(scans)
    rows = np.vstack([steps, steps[_MIDDLE] - steps[_EARLY]])
    _drop_mere_noise(scans, steps)
    checked = {k: windows for k, scan in enumerate(scans) if (windows := _checked(scan))}
    combined = {
        k: combine(NormalEquations.stack([window.equations for window in windows]))
        for k, windows in checked.items()
    }
    if not combined:
        return Screening([None] * count, [None] * count)
    parts = list(combined.values())
    whole = NormalEquations.stack(parts).summed(np.ones(len(parts)))
    if all(map(_is_chance, [*parts, whole])):
        return Screening([_UNMEASURABLE] * count, [None] * count)

    probes = {k: _Probes.of(windows, rows) for k, windows in checked.items()}
    usual = usual_response(list(probes.values()))
    reasons = {
        k: _unresponsive(probes[k], usual, _has_transient(combined[k], basis)) for k in probes
    }
    responses = {index: probe.response for index, probe in probes.items()}
    gains = odd_gains(_passed(responses, reasons), tuning.GAIN_RANGE)
    reasons |= {index: Skipped(_ODD_GAIN.format(gain)) for index, gain in gains.items()}
    stepped = {k: one for k, one in responses.items() if not scans[k].windows[0].fluctuates}
    if shifted := shifted_commands(stepped, [scan.height for scan in scans]):
        reason = Skipped(str(shifted))
        return Screening([reasons.get(k) and reason for k in range(count)], [shifted] * count)
    refused = sum(skip.cause is not SkipCause.NO_RESPONSE for skip in reasons.values() if skip)
    warnings = gain_warnings(_passed(responses, reasons), refused, count)
    return Screening([reasons.get(index) for index in range(count)], warnings)


def _passed(
    responses: dict[int, EarlyResponse], reasons: dict[int, Skipped | None]
) -> dict[int, EarlyResponse]:
    return {index: response for index, response in responses.items() if not reasons[index]}


def _checked(scan: ScannedSweep) -> list[ScannedWindow]:
    calm = [window for window in scan.windows if not window.span.is_firing]
    return calm[:: 1 + len(calm) // tuning.CHECKED_WINDOWS]


def _drop_mere_noise(scans: Sequence[ScannedSweep], steps: Array) -> None:
    """Drop the pauses in a fluctuating current, where a monitor shows only its noise."""
    spreads = [window.spread for scan in scans for window in scan.windows]
    quiet = tuning.PAUSE_SHARE * np.median(spreads or 0.0)

    def is_stimulus(window: ScannedWindow) -> bool:
        if not window.fluctuates or window.spread > min(quiet, LOUDEST_MONITOR_A):
            return True
        # A monitor's noise never reaches the cell, but a stimulus with too low a gain does.
        sizes, errors = window.equations.measure(steps[_EARLY:])
        least = np.maximum(tuning.BEYOND_DOUBT * errors, tuning.LEAST_RESPONSE_OHMS)
        return bool(np.all(sizes > least))

    for scan in scans:
        scan.windows = list(filter(is_stimulus, scan.windows))


def _is_chance(equations: NormalEquations) -> bool:
    """Return whether the best kernel explains hardly more of the voltage than chance would."""
    freedom = np.trace(np.linalg.solve(equations.precision(), equations.gram))
    chi_square = equations.projection @ equations.solve()
    return bool(chi_square < freedom + tuning.BEYOND_CHANCE * np.sqrt(2 * freedom))


def _has_transient(equations: NormalEquations, basis: Basis) -> bool:
    """Return whether the voltage responds at once, which may be all that a bridge leaves."""
    sizes, errors = equations.measure(basis.steps(np.arange(basis.after)))
    return bool(
        np.any(
            np.abs(sizes) > np.maximum(tuning.BEYOND_CHANCE * errors, tuning.LEAST_RESPONSE_OHMS)
        )
    )


def _unresponsive(probes: _Probes, usual: Array, has_transient: bool) -> Skipped | None:
    sizes, noise = probes.sizes, tuning.BEYOND_NOISE * probes.errors
    would_show = noise[_MIDDLE] < tuning.USUAL_RESPONSE_OHMS or np.any(
        tuning.WOULD_SHOW_RATIO * noise < usual
    )
    if (
        would_show
        and not has_transient
        and np.all(np.abs(sizes) < np.maximum(noise, tuning.LEAST_RESPONSE_OHMS))
    ):
        return skip_for(SkipCause.NO_RESPONSE)
    # Too much bridge gives a negative response too, but the cell then still charges upwards.
    droop = max(noise[_CHARGING], tuning.DROOP_SHARE * abs(sizes[_EARLY]))
    if sizes[_LATE] < -noise[_LATE] and sizes[_CHARGING] < -droop:
        return Skipped(
            "The voltage moves against the current, so one of the two has the wrong sign. Make "
            "depolarising current positive."
        )
    return None
