"""What is the same around every method's estimate: pooling sweeps, and checking the outcome."""

from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING

import neo
import numpy as np
from threadpoolctl import ThreadpoolController

from nwbcomp.core.corrections import Corrections
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.errors import EstimationError, InputError
from nwbcomp.core.plausibility import LARGEST_RESISTANCE
from nwbcomp.core.sweep import OnDemand, Sweep, same_rate

if TYPE_CHECKING:
    from nwbcomp.compensators.base import Compensator

Loader = Callable[[int], tuple[neo.AnalogSignal, neo.AnalogSignal]]

FLAT = (
    "the current is flat (it never changes), so it cannot reveal the electrode. Use a recording "
    "with steps or noise, or fit on a calibration sweep and apply that."
)


def estimate_all(
    method: "Compensator", load: Loader, electrodes: Sequence[Hashable], corrections: Corrections
) -> dict[int, Electrode | Skipped]:
    """Each sweep's electrode by its index. Those of one electrode and sampling rate are pooled."""

    def sweep(index: int) -> Sweep:
        return corrections.sweep(*load(index))

    outcomes: dict[int, Electrode | Skipped] = {}
    pools: dict[Hashable, list[int]] = {}
    for index, electrode in enumerate(electrodes):
        try:
            loaded = sweep(index)
            if method.calibration_:
                outcomes[index] = method.calibration_.electrode_for(loaded)
            else:
                pools.setdefault((electrode, f"{loaded.rate:.6g}"), []).append(index)
        except InputError as error:
            outcomes[index] = Skipped(str(error))
    for indices in pools.values():
        try:
            found = estimate_pooled(method, OnDemand(sweep, indices))
        except (EstimationError, InputError) as error:
            found = [Skipped(str(error))] * len(indices)
        outcomes.update(zip(indices, found, strict=True))
    return outcomes


def estimate_pooled(method: "Compensator", sweeps: Sequence[Sweep]) -> list[Electrode | Skipped]:
    """One electrode's sweeps through `method`, with implausible estimates turned into skips."""
    check_stimulus(method, sweeps)
    rate, delays = sweeps[0].rate, np.zeros(len(sweeps))

    def prepared(index: int) -> Sweep:
        sweep = sweeps[index]
        if not same_rate(sweep.rate, rate):
            raise InputError(
                f"the sweeps are sampled at {rate:g} and {sweep.rate:g} Hz. "
                "Fit those of each sampling rate separately."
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
            "the current stays below 0.01 pA, where picoamperes to nanoamperes are expected. "
            "Correct its unit (for a file, pass --current-unit, such as pA)."
        )
    if method.needs_stimulus:
        raise EstimationError(FLAT)


def _if_plausible(electrode: Electrode) -> Electrode | Skipped:
    if not all(np.isfinite(kernel.taps).all() for kernel in electrode.kernels.values()):
        return Skipped("the fit did not converge. Try another method or a richer stimulus.")
    largest = np.abs(electrode.resistance).max()
    if largest > LARGEST_RESISTANCE:
        return Skipped(
            f"the resistance comes out at {largest / 1e6:.0f} MOhm, which no electrode has. The "
            "current may be nanoamperes stored as picoamperes: correct its unit "
            "(for a file, pass --current-unit)."
        )
    return electrode
