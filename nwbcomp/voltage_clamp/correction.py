"""The correction of one electrode's sweeps, which runs each stage in turn."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import neo
import numpy as np
import quantities as pq

from nwbcomp.compensators.applying import signal_like
from nwbcomp.core.electrode import Skipped
from nwbcomp.core.result import Recipe
from nwbcomp.core.segments import ELECTRODE
from nwbcomp.core.sweep import AccessMeasurement
from nwbcomp.core.trace import as_trace
from nwbcomp.core.units import Array
from nwbcomp.voltage_clamp.estimate import STATE_COMPENSATION, ClampEstimate, estimate_clamp
from nwbcomp.voltage_clamp.restoring import restore
from nwbcomp.voltage_clamp.result import ClampResult
from nwbcomp.voltage_clamp.settings import ClampSettings
from nwbcomp.voltage_clamp.sweeps import ClampSweep
from nwbcomp.voltage_clamp.verdict import judge

# A charge that differs from the cell's by the first factor gives a warning. A difference by the
# second factor shows that the amplifier was compensating.
_DOUBTFUL_FACTOR, _COMPENSATED_FACTOR = 1.2, 1.5


def correct_sweeps(
    segments: Sequence[neo.Segment],
    settings: ClampSettings,
    measurements: Iterable[AccessMeasurement] = (),
) -> Iterator[ClampResult | Skipped]:
    """Yield the result of each of one electrode's sweeps in voltage clamp, or why it has none.

    The `segments` include the cell's membrane tests. They must be in the order of recording unless
    their start times give that order. They may load on demand, because each is read a few times and
    none is kept. `measurements` are other measurements of the access resistance, such as
    `access.measure_access` returns for the cell's sweeps in current clamp.
    """
    recipe = settings.recipe()
    for k, estimate in enumerate(estimate_clamp(segments, settings, measurements)):
        if isinstance(estimate, Skipped):
            yield estimate
        else:
            yield correct_sweep(segments[k], estimate, recipe)


def correct_sweep(
    segment: neo.Segment, estimate: ClampEstimate, recipe: Recipe
) -> ClampResult | Skipped:
    """Return one sweep's result, given what `estimate_clamp` found for it."""
    sweep, settings = ClampSweep.of(segment), ClampSettings.from_recipe(recipe)
    names, steps = (segment.name, segment.annotations.get(ELECTRODE)), sweep.clean_command()
    restored = restore(sweep, steps, estimate, settings)
    # Channels and events alter some edges, but the amplifier alters all. A fitted pulse has already
    # been checked.
    shares = [edge.share for edge in restored.edges if not estimate.is_tested]
    share = min(shares, key=lambda one: abs(one - 1), default=1.0)
    share = 1.0 if share < 1 and sweep.is_clipped() else share
    factor = max(share, 1 / max(share, 1e-3))
    finding = f"The transients at the sweep's steps are {max(share, 0):.0%} of the predicted size."
    if factor > _COMPENSATED_FACTOR:
        return Skipped(f"{finding} {STATE_COMPENSATION}", *names)
    if factor > _DOUBTFUL_FACTOR:
        warning = f"The access or the amplifier's settings seem to have changed. {finding}"
        estimate = replace(estimate, electrode=estimate.electrode.warned(warning))
    quality, electrode = judge(sweep, steps, restored, estimate, settings), estimate.electrode
    if missing := np.count_nonzero(sweep.missing):
        electrode = electrode.warned(
            f"{missing / sweep.rate:.3g} s of this sweep are missing (NaN, or the zeros that pad a "
            "stopped sweep), and are NaN in the result."
        )

    def as_signal(values: Array, model: neo.AnalogSignal, unit: pq.Quantity) -> neo.AnalogSignal:
        scale = as_trace(model, unit, "signal").scale
        return signal_like(model, np.where(sweep.missing, np.nan, values / scale), recipe)

    raw, command = sweep.current_signal, sweep.command_signal
    current, soma = as_signal(restored.current, raw, pq.A), as_signal(restored.soma, command, pq.V)
    return ClampResult(current, soma, raw, command, electrode, quality, recipe, *names)
