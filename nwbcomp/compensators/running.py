"""Many sweeps through one method: pooled by electrode, and never all in memory at once."""

from collections.abc import Callable, Hashable, Iterator, Sequence

import neo

from nwbcomp.compensators.applying import apply
from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.pooling import estimate_pooled
from nwbcomp.core.corrections import Corrections
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.errors import EstimationError, InputError
from nwbcomp.core.result import Compensation
from nwbcomp.core.sweep import OnDemand, Sweep

Loader = Callable[[int], tuple[neo.AnalogSignal, neo.AnalogSignal]]


def compensate_sweeps(
    method: Compensator,
    load: Loader,
    electrodes: Sequence[Hashable],
    corrections: Corrections,
    progress: Callable[[], None] = lambda: None,
) -> Iterator[Compensation | Skipped]:
    """Each sweep's outcome, in order.

    Parameters
    ----------
    load : callable
        Gives the voltage and current of the sweep with an index, and is called several times for
        each. If it raises `InputError`, that sweep is skipped.
    electrodes : sequence
        The electrode of each sweep. Those with the same one and the same sampling rate are pooled.
    progress : callable
        Called after each load.
    """

    def sweep(index: int) -> Sweep:
        pair = load(index)
        progress()
        return corrections.sweep(*pair)

    outcomes = _estimate(method, sweep, electrodes)
    recipe = method.recipe(corrections)
    for index in range(len(electrodes)):
        outcome = outcomes.pop(index)
        if isinstance(outcome, Skipped):
            yield outcome
        else:
            pair = load(index)
            progress()
            yield apply(method, *pair, corrections.sweep(*pair), outcome, recipe)


def _estimate(
    method: Compensator, sweep: Callable[[int], Sweep], electrodes: Sequence[Hashable]
) -> dict[int, Electrode | Skipped]:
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
