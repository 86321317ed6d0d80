"""The evidence behind a verdict: the default method's estimate, whichever method made the trace."""

from collections.abc import Callable, Hashable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.calibration import Calibration
from nwbcomp.compensators.pooling import FLAT, Loader, estimate_all
from nwbcomp.compensators.robust import Robust
from nwbcomp.compensators.robust.diagnostics import CANNOT_REVEAL
from nwbcomp.core.corrections import Corrections
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.errors import NwbcompError
from nwbcomp.core.result import Compensation
from nwbcomp.core.sweep import same_rate

# Between a calibration and a sweep, a pipette commonly changes by this share of its resistance.
_DRIFT_SHARE = 0.1


def reference_of(result: Compensation) -> Electrode | Skipped:
    """The reference that one result's sweep gives by itself."""
    pairs = [(result.raw, result.current)]
    return estimate_all(_default(), pairs.__getitem__, [None], result.recipe.corrections)[0]


def _default() -> Robust:
    """A trace may have had the electrode's low-pass undone, so the reference says how."""
    return Robust(restore_spikes=True)


def known(reference: Electrode) -> Callable[[], Electrode | Skipped]:
    """A result's ``find_reference`` for one that needs no finding. Unlike a lambda, it pickles."""
    return partial(replace, reference)


class References:
    """The electrode in each of the sweeps that `method` compensates. It is estimated on first use.

    The arguments are those of `estimate_all`.
    """

    def __init__(
        self,
        method: Compensator,
        load: Loader,
        electrodes: Sequence[Hashable],
        corrections: Corrections,
    ) -> None:
        self._method, self._load = copy(method), load  # The user may fit it again meanwhile.
        self._electrodes, self._corrections = electrodes, corrections

    def finder(self, index: int, applied: Electrode) -> Callable[[], Electrode | Skipped]:
        """The ``find_reference`` of the sweep that got the electrode `applied`."""
        if type(self._method) is Robust and self._method.calibration_ is None:
            return known(applied)
        return partial(self._find, index, applied.rate)

    def _find(self, index: int, rate: float) -> Electrode | Skipped:
        """The sweep's own, unless it tells less than a calibration that it does not contradict."""
        own, earlier = self._own[index], self._calibrated
        if earlier is None or not same_rate(earlier.rate, rate):
            return own
        if isinstance(own, Skipped):
            return earlier if own.reason in (FLAT, CANNOT_REVEAL) else own
        error, earlier_error = np.median(own.resistance_error), earlier.resistance_error[0]
        gap = np.abs(own.resistance - earlier.resistance[0]).max()
        is_better = earlier_error < error and gap < 2 * np.hypot(error, earlier_error)
        return earlier.warned(*own.warnings) if is_better else own

    def _judge(self) -> Robust:
        """Not fitted, and with whatever the user told the default method."""
        return replace(self._method) if type(self._method) is Robust else _default()

    @cached_property
    def _own(self) -> dict[int, Electrode | Skipped]:
        return estimate_all(self._judge(), self._load, self._electrodes, self._corrections)

    @cached_property
    def _calibrated(self) -> Electrode | None:
        calibration = self._method.calibration_
        typical = calibration and self._typical(calibration)
        if not typical:
            return None
        resistance = typical.parameters["resistance"]
        error = np.hypot(typical.resistance_error, _DRIFT_SHARE * typical.resistance)
        return replace(typical, parameters={"resistance": replace(resistance, errors=error)})

    def _typical(self, calibration: Calibration) -> Electrode | None:
        if type(self._method) is Robust:
            return calibration.typical
        if not calibration.signals:
            return None
        voltages, currents = map(list, zip(*calibration.signals, strict=True))
        try:
            return self._judge().fit(voltages, currents).electrode_
        except NwbcompError:
            return None
