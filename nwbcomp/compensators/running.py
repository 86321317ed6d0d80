"""Many sweeps through one method: pooled by electrode, and never all in memory at once."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

from nwbcomp.compensators.applying import apply
from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.pooling import Loader, estimate_all
from nwbcomp.compensators.reference import References
from nwbcomp.core.electrode import Skipped
from nwbcomp.core.result import Compensation, Recipe


def compensate_sweeps(
    method: Compensator, load: Loader, electrodes: Sequence[Hashable], recipe: Recipe
) -> Iterator[Compensation | Skipped]:
    """Each sweep's outcome, in order.

    Parameters
    ----------
    load : callable
        Gives the voltage and current of the sweep with an index, and is called several times for
        each. If it raises `InputError`, that sweep is skipped.
    electrodes : sequence
        The electrode of each sweep. Those with the same one and the same sampling rate are pooled.
    recipe : Recipe
        That of `method`, with the corrections to make.
    """
    corrections = recipe.corrections
    outcomes = estimate_all(method, load, electrodes, corrections)
    references = References(method, load, electrodes, corrections)
    for index in range(len(electrodes)):
        outcome = outcomes.pop(index)
        if isinstance(outcome, Skipped):
            yield outcome
            continue
        pair = load(index)
        result = apply(method, *pair, corrections.sweep(*pair), outcome, recipe)
        yield replace(result, find_reference=references.finder(index, outcome))
