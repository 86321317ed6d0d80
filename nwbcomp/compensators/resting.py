"""A recording at rest: without a current there is no drop, and no electrode can be measured."""

import numpy as np

from nwbcomp.compensators.estimating import Estimates
from nwbcomp.compensators.grouping import PatchExperiment
from nwbcomp.core.causes import (
    SkipCause,
    Topic,
)
from nwbcomp.core.electrode import Electrode, Kernel, Parameter, Skipped
from nwbcomp.core.errors import InputError
from nwbcomp.core.sweep import Sweep
from nwbcomp.traces.square_steps import UNEXPLAINED_STEPS, shows_square_steps

# A monitor's offset stays below this. The verdict allows for its being a true current.
_LARGEST_OFFSET_A = 20e-12
_FLAT = SkipCause.FLAT_CURRENT
_PASSED_THROUGH = Topic.NO_CURRENT.remark(
    "No current was injected, so there is no drop to remove and no resistance to measure. The "
    "voltage is passed through. If a current did flow, name it with --current-channel or "
    "--current-file."
)


def pass_through(experiment: PatchExperiment, estimates: Estimates) -> Estimates:
    """Return an outcome for each sweep if none has a current that changes, and else nothing."""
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
        unknown = f"the drop of a holding current of {level * 1e12:.0f} pA is unknown"
        return Skipped(f"{unknown}: {_FLAT.reason}", cause=_FLAT)
    return Electrode(
        sweep.rate,
        np.array([len(sweep) / sweep.rate / 2]),
        {"drop": Kernel(np.zeros((1, 1)))},
        {"resistance": Parameter(np.array([np.nan]), "ohms")},
        notes=(_PASSED_THROUGH,),
    )
