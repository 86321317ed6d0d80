"""Estimation over all the sweeps of one electrode, which may differ in sampling rate and filter."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.estimating import Estimates, estimate
from nwbcomp.compensators.grouping import Group, PatchExperiment, Readable
from nwbcomp.compensators.published import steady_electrode
from nwbcomp.compensators.robust import Robust, tuning
from nwbcomp.compensators.robust.borrowing import borrow, own_electrodes
from nwbcomp.core.causes import DOUBTS_OF_CURRENT, SkipCause, Topic, select_remarks
from nwbcomp.core.corrections import SAME_JUNCTION_V, JunctionCorrection
from nwbcomp.core.electrode import ACCESS, Electrode, Skipped, skip_for
from nwbcomp.core.errors import InputError
from nwbcomp.core.sweep import COMMAND_SHIFT, AccessMeasurement, Sweep
from nwbcomp.core.trace import CHUNK
from nwbcomp.traces.square_steps import UNEXPLAINED_STEPS, shows_square_steps

_SAME_CURRENT_A = 5e-12  # A sweep is at rest until its current has changed by this much.

# A current monitor's offset stays below this. The verdict allows for it being a real current.
_LARGEST_OFFSET_A = 20e-12
_FLAT = SkipCause.FLAT_CURRENT
_PASSED_THROUGH = Topic.NO_CURRENT.remark(
    "No current was injected, so there is no voltage drop to remove and no resistance to measure. "
    "The voltage is passed through. If a current did flow, read the file with "
    "`current_channel=` or `current_file=`."
)


def estimate_experiment(method: Compensator, experiment: PatchExperiment) -> Estimates:
    """Return the electrode estimate for each sweep, or the reason for skipping it.

    The published methods estimate each group alone. With the default method, the group with the
    most precise estimate informs the others, and a sweep that does not reveal the electrode borrows
    the estimate of its neighbours.
    """
    if experiment.is_held:
        experiment.align()
    estimates = _estimate_groups(method, experiment)
    if experiment.align():  # A large experiment is checked while it is estimated, to save a read.
        estimates = _estimate_groups(method, experiment)
    return conclude(experiment, estimates)


def conclude(experiment: PatchExperiment, estimates: Estimates) -> Estimates:
    """Complete `estimates` with the shifts and warnings that do not depend on the method."""
    estimates = estimates | _pass_through(experiment, estimates)
    found = {member: one for member, one in estimates.items() if isinstance(one, Electrode)}
    warnings = _check_junction(experiment, found)
    for member, electrode in found.items():
        shift = experiment.shifts.get(member)
        stated = electrode.stating(COMMAND_SHIFT, shift, "seconds") if shift else electrode
        estimates[member] = stated.warned(*warnings)
    return estimates


def _check_junction(experiment: PatchExperiment, found: dict[Readable, Electrode]) -> list[str]:
    """Return warnings if junction potentials disagree, or if one is negative."""
    given = experiment.corrections.junction_potential
    junctions = {
        member: JunctionCorrection(experiment.junctions.get(member), given)
        for member in experiment.members
        if member in found
    }
    texts = [
        "The recording is already corrected for a junction potential of "
        f"{(one.total - one.shift) * 1e3:g} mV, but {one.total * 1e3:g} mV was given. Only the "
        f"difference, {one.shift * 1e3:g} mV, was subtracted. To keep the recording's value, "
        "leave out `junction_potential=`."
        for one in dict.fromkeys(junctions.values())
        if one.is_replaced
    ]
    totals = sorted({one.total for one in junctions.values()})
    if totals and totals[-1] - totals[0] > SAME_JUNCTION_V:
        texts.append(
            "The sweeps were corrected at acquisition for different junction potentials, from "
            f"{totals[0] * 1e3:g} to {totals[-1] * 1e3:g} mV, so their voltages cannot be "
            "compared. Give the true value with `junction_potential=` to correct all the sweeps "
            "alike."
        )
    warnings = list(map(Topic.OTHER_JUNCTION.remark, texts))
    if member := next((member for member, one in junctions.items() if one.total < 0), None):
        warnings.append(_word_negative_junction(experiment, member, found[member]))
    return warnings


def _word_negative_junction(
    experiment: PatchExperiment, member: Readable, electrode: Electrode
) -> str:
    """Return a warning that gives the sweep's resting potential for either sign."""
    stated = experiment.junctions.get(member) or 0.0
    junction = experiment.corrections.junction_potential or stated
    sweep = experiment.read(member).longest_whole_part()
    volts, amperes = sweep.voltage[:CHUNK], sweep.current[:CHUNK]
    is_away = np.abs(amperes - amperes[0]) > _SAME_CURRENT_A
    idle = int(is_away.argmax()) if is_away.any() else len(volts)
    rest = np.median(volts[:idle]) - amperes[0] * np.nan_to_num(electrode.resistance[0]) + stated
    warning = (
        f"The junction potential is negative ({junction * 1e3:g} mV), and subtracting it raises "
        f"the resting potential from {rest * 1e3:.0f} to {(rest - junction) * 1e3:.0f} mV. If "
        "your value is a correction to be added, as the Allen Institute writes it, give "
        f"{-junction * 1e3:g} mV instead, for a resting potential of "
        f"{(rest + junction) * 1e3:.0f} mV."
    )
    return Topic.NEGATIVE_JUNCTION.remark(warning)


def _estimate_groups(method: Compensator, experiment: PatchExperiment) -> Estimates:
    joins = isinstance(method, Robust) and method.calibration_ is None
    groups, estimates = experiment.groups(by_filter=joins), Estimates()
    for group in groups:
        estimates |= estimate(method, group)
    if not joins:
        return estimates
    telling = [group for group in groups if own_electrodes(group.members, estimates)]
    if len(telling) > 1:
        best, *others = sorted(telling, key=lambda group: _typical_error(group, estimates))
        known = _as_measurements(best, estimates)
        for group in others:
            estimates |= estimate(method, replace(group, measurements=group.measurements + known))
        estimates |= _outdone(others, best, estimates)
        estimates |= _jumps_between(telling, experiment.members, estimates)
    return estimates | borrow(experiment.members, estimates)


def _typical_error(group: Group, estimates: Estimates) -> float:
    found = own_electrodes(group.members, estimates).values()
    return float(np.median([np.median(electrode.resistance_error) for electrode in found]))


def _outdone(groups: Sequence[Group], best: Group, estimates: Estimates) -> Estimates:
    """Mark for borrowing the sweeps whose neighbours give a far more precise estimate."""
    vague = tuning.OUTDONE_RATIO * _typical_error(best, estimates)
    faint = {
        member: electrode
        for group in groups
        for member, electrode in own_electrodes(group.members, estimates).items()
        if electrode.resistance_error.min() > vague
        and not select_remarks(electrode.warnings, *DOUBTS_OF_CURRENT)
    }
    marked: Estimates = dict.fromkeys(faint, skip_for(SkipCause.WEAK_STIMULUS))
    borrowed = borrow(best.experiment.members, estimates | marked)
    return {
        member: marked[member] for member, own in faint.items() if _beats(borrowed[member], own)
    }


def _beats(borrowed: Electrode | Skipped, own: Electrode) -> bool:
    assert isinstance(borrowed, Electrode)
    errors = np.median(borrowed.resistance_error), np.median(own.resistance_error)
    gap = np.abs(own.resistance - np.median(borrowed.resistance)).max()
    agrees = gap < tuning.CLEAR_ERRORS * np.hypot(*errors)
    return bool(agrees and tuning.OUTDONE_RATIO * errors[0] < errors[1])


def _as_measurements(group: Group, estimates: Estimates) -> tuple[AccessMeasurement, ...]:
    return tuple(
        AccessMeasurement(
            member.start + float(np.median(electrode.times)),
            float(np.median(electrode.parameters[ACCESS].values)),
            float(np.median(electrode.errors_of(ACCESS))),
            is_test=False,
        )
        for member, electrode in own_electrodes(group.members, estimates).items()
    )


def _jumps_between(
    groups: Sequence[Group], members: Sequence[Readable], estimates: Estimates
) -> Estimates:
    """Mark a jump wherever the resistance clearly differs from one group to the next."""
    owners = {member: group for group in groups for member in group.members}
    marked = Estimates()
    for (first, before), (second, after) in pairwise(own_electrodes(members, estimates).items()):
        if owners[first] is not owners[second]:
            jumps = after.jumps[after.jumps > 0]
            jumps = np.append(0.0, jumps) if _differ(before, after) else jumps
            marked[second] = replace(after, jumps=jumps)
    return marked


def _differ(before: Electrode, after: Electrode) -> bool:
    error = np.hypot(before.resistance_error[-1], after.resistance_error[0])
    least = max(tuning.CLEAR_ERRORS * error, tuning.LEAST_JUMP * after.parameters[ACCESS].values[0])
    return bool(abs(after.resistance[0] - before.resistance[-1]) > least)


def _pass_through(experiment: PatchExperiment, estimates: Estimates) -> Estimates:
    """Return an outcome for each sweep if every current is flat, and otherwise an empty mapping."""
    flat = {m for m, one in estimates.items() if isinstance(one, Skipped) and one.cause is _FLAT}
    if not flat:
        return {}
    outcomes, has_steps = Estimates(), False
    for member in experiment.members:
        try:
            sweep = experiment.read(member)
        except InputError:
            continue
        if member not in flat:
            return {}
        outcomes[member], has_steps = _outcome(sweep), has_steps or shows_square_steps(sweep)
    return {
        member: one.warned(UNEXPLAINED_STEPS) if has_steps and isinstance(one, Electrode) else one
        for member, one in outcomes.items()
    }


def _outcome(sweep: Sweep) -> Electrode | Skipped:
    level = sweep.current.extent()[0]
    if abs(level) > _LARGEST_OFFSET_A:
        unknown = (
            f"The voltage drop caused by a holding current of {level * 1e12:.0f} pA is unknown."
        )
        return Skipped(f"{unknown} {_FLAT.reason}", cause=_FLAT)
    unmeasured = {"resistance": (np.nan, "ohms")}
    electrode = steady_electrode(sweep.rate, np.zeros(1), unmeasured, [_PASSED_THROUGH])
    return electrode.shifted(len(sweep) / sweep.rate / 2)
