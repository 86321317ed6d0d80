"""Estimates for the sweeps that do not reveal the electrode, taken from their neighbours in time.

The current in such a sweep is slow or small. Only the kernel's area and delay matter then, so a
neighbour may have a different sampling rate or filter.
"""

from bisect import bisect
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nwbcomp.compensators.estimating import Estimates
from nwbcomp.compensators.grouping import Readable
from nwbcomp.compensators.robust import tuning
from nwbcomp.compensators.robust.diagnostics import BORROWED
from nwbcomp.compensators.robust.electrode import at_rate, stated_parameters
from nwbcomp.compensators.robust.tracking import window_centres
from nwbcomp.core.causes import (
    UNREVEALING,
    Topic,
    select_remarks,
)
from nwbcomp.core.electrode import ACCESS, Electrode, Kernel, Parameter, Skipped, aligned
from nwbcomp.core.sweep import STATED_BRIDGE, STATED_LOWPASS
from nwbcomp.core.units import Array


class _Side(NamedTuple):
    """The nearest window of a neighbour.

    `time` is counted from the borrowing sweep's start, and `pause` is how long nothing was recorded
    between the two. `follows_jump` is set if the electrode jumped before the neighbour began.
    """

    electrode: Electrode
    time: float
    pause: float
    follows_jump: bool


def own_electrodes(members: Sequence[Readable], estimates: Estimates) -> dict[Readable, Electrode]:
    """Return the estimates that come from the sweeps' own data, in order."""
    return {
        member: found
        for member in members
        if isinstance(found := estimates[member], Electrode)
        and not select_remarks(found.warnings, Topic.BORROWED)
    }


def borrow(members: Sequence[Readable], estimates: Estimates) -> Estimates:
    """Return borrowed estimates for the `members` that need one, if any member can lend one."""
    own = own_electrodes(members, estimates)
    lenders = [k for k, member in enumerate(members) if member in own]
    # Sweeps follow one another in the order given, even if their start times do not say so.
    durations = np.array([member.count / member.rate for member in members])
    pauses = np.maximum(np.diff([member.start for member in members]) - durations[:-1], 0)
    starts, idle = np.cumsum([0, *durations[:-1] + pauses]), np.cumsum([0, *pauses])

    borrowed = Estimates()
    for k, member in enumerate(members):
        found = estimates[member]
        is_refused = isinstance(found, Skipped) and found.cause not in UNREVEALING
        if member in own or is_refused or not lenders:
            continue
        sides, place = [], bisect(lenders, k)
        for other in lenders[max(place - 1, 0) : place + 1]:
            whole = own[members[other]]
            window = _as_for(member, whole.window(-1 if other < k else 0), members[other])
            time = starts[other] + window.times[0] - starts[k]
            sides.append(_Side(window, time, abs(idle[other] - idle[k]), 0 in whole.jumps))
        borrowed[member] = _between(sides, member, found)
    return borrowed


def _as_for(member: Readable, window: Electrode, lender: Readable) -> Electrode:
    """Convert a lender's `window` to the rate of `member`, and to its bridge if both are known."""
    window = at_rate(window, member.rate)
    if member.bridge_balance is None or lender.bridge_balance is None:
        return window
    freed, drop = lender.bridge_balance - member.bridge_balance, window.kernels["drop"]
    taps = drop.taps + freed * (np.arange(drop.taps.shape[1]) == drop.lead)
    error = np.hypot(window.resistance_error, tuning.GIVEN_BRIDGE_SPREAD * freed)
    resistance = Parameter(window.resistance + freed, "ohms", error)
    return replace(
        window,
        kernels={**window.kernels, "drop": Kernel(taps, drop.lead)},
        parameters={**window.parameters, "resistance": resistance},
    )


def _between(sides: list[_Side], member: Readable, found: Electrode | Skipped) -> Electrode:
    """Interpolate the estimate for `member`. `found` is the outcome from its own group."""
    duration = np.array([0, member.count / member.rate])
    times = (
        found.times if isinstance(found, Electrode) else window_centres(duration, tuning.WINDOW_S)
    )
    sides, of_jump, warnings = _past_any_jump(sides)
    distances = np.abs(times[:, None] - [side.time for side in sides])
    # For a random walk known at these distances, `weights` give the mean, and `free_s` is the time
    # over which its variance has grown.
    free_s = 1 / (1 / distances).sum(axis=1)
    weights = free_s[:, None] / distances

    windows = [side.electrode for side in sides]
    kernels = {}
    for name in windows[0].kernels:
        alike = aligned([window.kernels[name] for window in windows])
        kernels[name] = Kernel(weights @ np.vstack([one.taps for one in alike]), alike[0].lead)
    names = [name for name in windows[0].parameters if name not in (STATED_BRIDGE, STATED_LOWPASS)]
    access = weights @ np.concatenate([window.parameters[ACCESS].values for window in windows])
    added = np.hypot(tuning.DRIFT_BETWEEN_FILES * access * np.sqrt(free_s), of_jump)
    parameters = {name: _blended(windows, name, weights, added) for name in names}
    parameters |= stated_parameters(member.lowpass, member.bridge_balance, len(times))

    nearest = found if isinstance(found, Electrode) else windows[int(weights[0].argmax())]
    electrode = Electrode(member.rate, times, kernels, parameters, notes=nearest.notes)
    return electrode.warned(*nearest.warnings, BORROWED, *warnings)


def _past_any_jump(sides: list[_Side]) -> tuple[list[_Side], float, list[str]]:
    """Return the sides to use, the error in ohms that a jump between them adds, and a warning."""
    before, after = sides[0], sides[-1]
    change = abs(float(after.electrode.resistance[0] - before.electrode.resistance[0]))
    least = tuning.LEAST_JUMP * after.electrode.parameters[ACCESS].values[0]
    if not after.follows_jump or change < least:
        return sides, 0.0, []
    # A knob is turned or a pipette cleared during a pause, and more likely during a long one.
    pauses = np.array([before.pause, after.pause]) + tuning.WINDOW_S
    nearer = int(pauses.argmin())
    error = change * np.sqrt(pauses[nearer] / pauses.sum())
    warning = (
        f"The resistance jumps by {change / 1e6:.1f} MOhm between the neighbouring sweeps, and "
        f"the recording does not show when. The {('earlier', 'later')[nearer]} value was used, "
        "and the error bar allows for the other value."
    )
    return [sides[nearer]], float(error), [warning]


def _blended(windows: list[Electrode], name: str, weights: Array, added: Array) -> Parameter:
    """Interpolate a parameter between `windows`. If it is in ohms, its error grows by `added`."""
    first = windows[0].parameters[name]
    values = weights @ np.concatenate([window.parameters[name].values for window in windows])
    if first.errors is None:
        return Parameter(values, first.unit)
    errors = weights @ np.concatenate([window.errors_of(name) for window in windows])
    return Parameter(values, first.unit, np.hypot(errors, added * (first.unit == "ohms")))
