"""The second pass over the sweeps, which applies an electrode estimate and gives Neo signals."""

import copy
from dataclasses import replace
from typing import TYPE_CHECKING

import neo
import numpy as np
import quantities as pq

from nwbcomp.compensators.grouping import Readable
from nwbcomp.compensators.injected import describe_current, injected_sweep, is_as_stored
from nwbcomp.core import filtering
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.errors import InputError
from nwbcomp.core.result import Compensation, Recipe, injected_signal
from nwbcomp.core.sweep import (
    COMMAND_SHIFT,
    COMPENSATED_BY,
    STATED_JUNCTION,
    Pair,
    Sweep,
    inherited_annotations,
    junction_of,
    mark_junction,
)
from nwbcomp.core.trace import as_trace
from nwbcomp.core.units import Array

if TYPE_CHECKING:
    from nwbcomp.compensators.base import Compensator


def apply(
    method: "Compensator",
    sweep: Readable,
    electrode: Electrode | Skipped | None,
    recipe: Recipe,
    lean: bool = False,
) -> Compensation | Skipped:
    """Read a sweep and subtract the voltage drop across its electrode.

    `electrode` is None for a sweep that took no part in the estimation. In a `lean` result, a
    corrected current replaces the stored current, to save memory.
    """
    if sweep.skip_reason or electrode is None:
        electrode = Skipped(str(sweep.skip_reason), cause=sweep.skip_cause)
    if isinstance(electrode, Skipped):
        return replace(electrode, name=sweep.name, electrode_name=sweep.electrode)
    shift = electrode.parameters.get(COMMAND_SHIFT)
    try:
        pair = sweep.load()
        checked = injected_sweep(pair, recipe.corrections, shift.values[0] if shift else 0.0)
    except InputError as error:
        return Skipped(str(error), sweep.name, sweep.electrode)
    electrode, corrected = _note_current(pair, checked, electrode, recipe)
    if lean and corrected is not None:
        corrected.annotate(**pair[1].annotations)
        pair, current = (pair[0], corrected), as_trace(corrected, pq.A, "current")
        stimulus = checked.stimulus and replace(checked.stimulus, waveform=current)
        checked = replace(checked, current=current, stimulus=stimulus)
    result = _subtract(method, pair, checked, electrode, corrected, recipe)
    return replace(result, name=sweep.name, electrode_name=sweep.electrode)


def subtract(
    method: "Compensator", pair: Pair, sweep: Sweep, electrode: Electrode, recipe: Recipe
) -> Compensation:
    """Compensate `sweep`, which was made from the signals `pair`, for `electrode`."""
    return _subtract(method, pair, sweep, *_note_current(pair, sweep, electrode, recipe), recipe)


def _note_current(
    pair: Pair, sweep: Sweep, electrode: Electrode, recipe: Recipe
) -> tuple[Electrode, neo.AnalogSignal | None]:
    """Return the estimate with notes on the current, and the corrected current if there is one."""
    is_stored = is_as_stored(sweep, pair, recipe.corrections)
    corrected = None if is_stored else injected_signal(sweep.current, pair[1])
    return describe_current(electrode, sweep, pair, recipe.corrections), corrected


def _subtract(
    method: "Compensator",
    pair: Pair,
    sweep: Sweep,
    electrode: Electrode,
    corrected: neo.AnalogSignal | None,
    recipe: Recipe,
) -> Compensation:
    voltage, current = pair
    if stated := junction_of(voltage):
        electrode = electrode.stating(STATED_JUNCTION, stated, "volts")
    junction = recipe.junction_for(electrode)
    if electrode.has_resistance:
        potential = method.membrane_potential(sweep, electrode)
        potential /= sweep.voltage.scale
    else:  # The trace stays in its own units, so that rounding cannot change it.
        potential = replace(sweep.voltage, scale=1.0)[:]
    if junction.shift:
        potential -= junction.shift / sweep.voltage.scale
    if missing := int(np.count_nonzero(np.isnan(potential))):
        electrode = electrode.warned(
            f"{missing / sweep.rate:.3g} s of this sweep are missing (NaN, or the zeros that pad "
            "a stopped sweep). Those samples are NaN in the result."
        )
    if sweep.has_minute_current:
        electrode = electrode.warned(
            "The current stays below 0.01 pA and was taken as zero. If a current did flow, "
            "correct its unit (for a file, pass `current_unit=`)."
        )
    entering = filtering.cell_current(sweep, electrode)
    if entering is not None:
        entering /= as_trace(current, pq.A, "current").scale
    compensated = signal_like(voltage, potential, recipe)
    mark_junction(compensated, junction.total)
    return Compensation(
        compensated,
        voltage,
        current,
        electrode,
        recipe,
        None if entering is None else signal_like(current, entering, recipe),
        corrected_current=corrected,
        stimulus=sweep.stimulus,
    )


def signal_like(model: neo.AnalogSignal, values: Array, recipe: Recipe) -> neo.AnalogSignal:
    """Return `values` as a signal with the units, timing and annotations of `model`."""
    signal = neo.AnalogSignal(
        values.astype(model.dtype if model.dtype == np.float32 else float, copy=False)[:, None],
        units=model.units,
        sampling_rate=model.sampling_rate.copy(),
        t_start=model.t_start.copy(),
        name=model.name,
        description=model.description,
        file_origin=model.file_origin,
        array_annotations=copy.deepcopy(dict(model.array_annotations)),
    )
    signal.annotations = {**inherited_annotations(model), COMPENSATED_BY: recipe.method}
    return signal
