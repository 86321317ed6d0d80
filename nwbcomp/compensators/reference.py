"""The default method's estimate, against which the verdict judges the result of any method.

The code calls this estimate the reference.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.estimating import Estimates
from nwbcomp.compensators.experiment import estimate_experiment
from nwbcomp.compensators.grouping import PatchExperiment, Readable, SignalSweep
from nwbcomp.compensators.robust import Robust
from nwbcomp.core.causes import UNREVEALING
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.errors import NwbcompError
from nwbcomp.core.result import Compensation
from nwbcomp.core.sweep import same_rate

# Between a calibration and a sweep, a pipette commonly changes by this share of its resistance.
_DRIFT_SHARE = 0.1
# Two estimates agree if they are within this many standard errors: about 95% of true pairs are.
_AGREEING_ERRORS = 2


def estimate_references(
    method: Compensator, experiment: PatchExperiment, applied: Estimates
) -> Estimates:
    """Return the estimate against which to judge each sweep that has an estimate in `applied`."""
    done = [member for member in experiment.members if isinstance(applied[member], Electrode)]
    if not done or _is_its_own_reference(method):
        return {member: applied[member] for member in done}
    own, calibrated = estimate_experiment(_judge_of(method), experiment), _calibrated(method)
    return {
        member: _better(own[member], calibrated)
        if calibrated and same_rate(calibrated.rate, member.rate)
        else own[member]
        for member in done
    }


class DeferredReferences:
    """A lazy `estimate_references`, for results in memory whose verdict may never be needed."""

    def __init__(
        self, method: Compensator, experiment: PatchExperiment, applied: Estimates
    ) -> None:
        self._method = copy(method)  # The user may fit it again meanwhile.
        self._experiment, self._applied = experiment, applied

    def finder(self, member: Readable) -> Callable[[], Electrode | Skipped]:
        """Return the ``find_reference`` function for a member's result."""
        if _is_its_own_reference(self._method):
            return known(self._applied[member])
        return partial(self._find, member)

    def _find(self, member: Readable) -> Electrode | Skipped:
        return self._references[member]

    @cached_property
    def _references(self) -> Estimates:
        return estimate_references(self._method, self._experiment, self._applied)


def known(reference: Electrode | Skipped) -> Callable[[], Electrode | Skipped]:
    """Return a ``find_reference`` function for a known estimate. Unlike a lambda, it pickles."""
    return partial(copy, reference)


def reference_of(result: Compensation) -> Electrode | Skipped:
    """Return the default method's estimate from one result's sweep alone."""
    sweep = SignalSweep.holding((result.raw, result.injected))
    experiment = PatchExperiment([sweep], replace(result.recipe.corrections, holding_current=None))
    return estimate_experiment(_judge_of(None), experiment)[sweep]


def _is_its_own_reference(method: Compensator) -> bool:
    return type(method) is Robust and method.calibration_ is None


def _judge_of(method: Compensator | None) -> Robust:
    """Return an unfitted default method, with the user's settings if `method` is the default.

    Another method may have undone the electrode's low-pass filtering, so its result is judged with
    an estimate that can undo it too.
    """
    return replace(method) if type(method) is Robust else Robust(restore_spikes=True)


def _calibrated(method: Compensator) -> Electrode | None:
    """Return the default method's estimate for the calibration, with an error widened for drift."""
    calibration = method.calibration_
    if calibration is None:
        return None
    typical = calibration.typical
    if type(method) is not Robust:
        voltages, currents = ([pair[k] for pair in calibration.signals] for k in (0, 1))
        try:
            typical = _judge_of(method).fit(voltages, currents).electrode_
        except NwbcompError:  # This happens when the calibration came without its signals.
            return None
    error = np.hypot(typical.resistance_error, _DRIFT_SHARE * typical.resistance)
    resistance = replace(typical.parameters["resistance"], errors=error)
    return replace(typical, parameters={"resistance": resistance})


def _better(own: Electrode | Skipped, calibrated: Electrode) -> Electrode | Skipped:
    """Return the sweep's own estimate, unless the calibration agrees and is more precise."""
    if isinstance(own, Skipped):
        return calibrated if own.cause in UNREVEALING else own
    if not own.has_resistance:
        return calibrated.warned(*own.warnings)
    error, calibrated_error = np.median(own.resistance_error), calibrated.resistance_error[0]
    gap = np.abs(own.resistance - calibrated.resistance[0]).max()
    agrees = gap < _AGREEING_ERRORS * np.hypot(error, calibrated_error)
    return calibrated.warned(*own.warnings) if agrees and calibrated_error < error else own
