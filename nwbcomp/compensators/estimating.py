"""The first pass over the sweeps, which runs any method's estimation and checks its outcome."""

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import ThreadpoolController

from nwbcomp.compensators.calibration import Calibration
from nwbcomp.compensators.grouping import Group, Readable
from nwbcomp.core.causes import SkipCause
from nwbcomp.core.electrode import Electrode, Skipped, skip_for
from nwbcomp.core.errors import EstimationError, InputError
from nwbcomp.core.plausibility import LARGEST_RESISTANCE
from nwbcomp.core.sweep import OnDemand, Sweep, same_rate

if TYPE_CHECKING:
    from nwbcomp.compensators.base import Compensator

Estimates = dict[Readable, Electrode | Skipped]


def estimate(method: "Compensator", group: Group) -> Estimates:
    """Return the electrode estimate for each sweep of a group, or the reason for skipping it."""
    if calibration := method.calibration_:
        return {member: _as_fitted(calibration, group, member) for member in group.members}
    if not group.experiment.is_held:
        # Checking a large group's sweeps first would read them once more, and nearly all pass.
        with suppress(EstimationError, InputError):
            return _estimate_members(method, group, group.members)
    skipped = Estimates()
    for member in group.members:
        try:
            group.read(member)
        except InputError as error:
            skipped[member] = Skipped(str(error))
    usable = [member for member in group.members if member not in skipped]
    try:
        return skipped | _estimate_members(method, group, usable) if usable else skipped
    except (EstimationError, InputError) as error:
        return skipped | dict.fromkeys(usable, skip_for(error))


def estimate_together(method: "Compensator", sweeps: Sequence[Sweep]) -> list[Electrode | Skipped]:
    """Run `method` on one electrode's sweeps, and turn implausible estimates into skips."""
    check_stimulus(method, sweeps)
    rate, delays = sweeps[0].rate, np.zeros(len(sweeps))

    def prepared(index: int) -> Sweep:
        sweep = sweeps[index]
        if not same_rate(sweep.rate, rate):
            raise InputError(
                f"The sweeps have different sampling rates ({rate:g} and {sweep.rate:g} Hz). Fit "
                "the sweeps of each sampling rate separately."
            )
        part = sweep if method.handles_gaps else sweep.longest_whole_part()
        delays[index] = part.start - sweep.start
        return part

    # The matrices are small: further BLAS threads only spin, and starve parallel jobs.
    with ThreadpoolController().limit(limits=1, user_api="blas"):
        outcomes = method.estimate(OnDemand(prepared, range(len(sweeps))))
    return [
        _if_plausible(outcome.shifted(delay)) if isinstance(outcome, Electrode) else outcome
        for outcome, delay in zip(outcomes, delays, strict=True)
    ]


def check_stimulus(method: "Compensator", sweeps: Sequence[Sweep]) -> None:
    """Refuse sweeps whose currents are all flat, unless the method can do without a stimulus."""
    if not all(sweep.has_flat_current() for sweep in sweeps):
        return
    if any(sweep.has_minute_current for sweep in sweeps):
        raise InputError(
            "The current stays below 0.01 pA, but picoamperes to nanoamperes are expected. "
            "Correct its unit (for a file, pass `current_unit=`, such as pA)."
        )
    if method.needs_stimulus:
        raise EstimationError.because(SkipCause.FLAT_CURRENT)


def _estimate_members(
    method: "Compensator", group: Group, members: Sequence[Readable]
) -> Estimates:
    return dict(zip(members, estimate_together(method, OnDemand(group.read, members)), strict=True))


def _as_fitted(calibration: Calibration, group: Group, member: Readable) -> Electrode | Skipped:
    try:
        return calibration.electrode_for(group.read(member))
    except InputError as error:
        return skip_for(error)


def _if_plausible(electrode: Electrode) -> Electrode | Skipped:
    if not all(np.isfinite(kernel.taps).all() for kernel in electrode.kernels.values()):
        return Skipped("The fit did not converge. Try another method or a richer stimulus.")
    largest = np.abs(electrode.resistance).max()
    if largest > LARGEST_RESISTANCE:
        return Skipped(
            f"The estimated resistance is {largest / 1e6:.0f} MOhm, which no electrode has. The "
            "current may be in nanoamperes but labelled as picoamperes. Correct its unit (for a "
            "file, pass `current_unit=`)."
        )
    return electrode
