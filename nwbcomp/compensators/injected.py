"""Recovery of the injected current. `injected_sweep` makes every sweep that a method receives."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import quantities as pq

from nwbcomp.compensators.adjusting import as_estimated
from nwbcomp.core.causes import Topic, topic_of
from nwbcomp.core.corrections import Corrections
from nwbcomp.core.electrode import Electrode
from nwbcomp.core.errors import InputError
from nwbcomp.core.sweep import (
    BASELINE_SAMPLES,
    BIAS,
    COMMAND_SHIFT,
    COMPENSATED_BY,
    STATED_JUNCTION,
    Pair,
    Sweep,
    aligned_by,
    begins_at,
    bias_of,
)
from nwbcomp.core.trace import Trace, as_trace
from nwbcomp.traces.alignment import EdgeAnswers, find_shifts
from nwbcomp.traces.monitor import MonitorNoise
from nwbcomp.traces.stimulus import with_stimulus


def injected_sweep(pair: Pair, corrections: Corrections | None = None, shift: float = 0.0) -> Sweep:
    """Return two raw signals as a checked sweep, whose current is the one that flowed.

    The current includes the user's holding current, or else the file's bias current. It is delayed
    by `shift` seconds and cleaned of a current monitor's noise.
    """
    corrections = corrections or Corrections()
    sweep = stored_sweep(pair, corrections)
    current = sweep.current
    if bias := lacking_bias(pair, corrections):
        current = replace(current, offset=bias)
    if samples := round(shift * sweep.rate):
        current = _delayed(current, samples)
    sweep = replace(sweep, current=current, shift=shift)
    # A command needs no cleaning, so its epochs can wait until they are asked for.
    return sweep if MonitorNoise.of(current, sweep.rate) == MonitorNoise() else with_stimulus(sweep)


def injected_sweeps(pairs: Sequence[Pair]) -> list[Sweep]:
    """Return one electrode's sweeps, corrected for any shift between current and voltage."""
    sweeps = [injected_sweep(pair) for pair in pairs]
    shifts = find_shifts(list(map(EdgeAnswers.of, sweeps)), sweeps)
    return [
        injected_sweep(pair, shift=shift) if shift else sweep
        for pair, sweep, shift in zip(pairs, sweeps, shifts, strict=True)
    ]


def stored_sweep(pair: Pair, corrections: Corrections) -> Sweep:
    """Return the stored signals as a sweep, with only the user's corrections applied."""
    sweep = Sweep.from_signals(*pair)
    if COMPENSATED_BY in pair[0].annotations:
        raise InputError(
            f"The voltage is already compensated (by {pair[0].annotations[COMPENSATED_BY]}), and "
            "the voltage drop across the electrode must not be subtracted twice. Pass the raw "
            "recording."
        )
    held = replace(sweep.current, offset=corrections.holding_current or 0.0)
    start = sweep.start + aligned_by(pair[0])  # The electrode is followed from sweep to sweep.
    return replace(sweep, current=held, start=start, bridge_balance=corrections.bridge_balance)


def is_as_stored(sweep: Sweep, pair: Pair, corrections: Corrections) -> bool:
    """Return whether a sweep's current is the stored current plus the user's holding current."""
    is_same = np.may_share_memory(sweep.current.samples, pair[1].magnitude)
    return is_same and sweep.current.offset == (corrections.holding_current or 0.0)


def describe_current(
    electrode: Electrode, sweep: Sweep, pair: Pair, corrections: Corrections
) -> Electrode:
    """Return the estimate with parameters and notes on how the sweep's current was corrected."""
    if bias := lacking_bias(pair, corrections):
        note = Topic.BIAS_ADDED.remark(
            f"The file's bias current of {bias * 1e12:.3g} pA was added to the stimulus, which "
            "did not include it. If this current did not flow, give 0 pA as `holding_current=`."
        )
        electrode = replace(
            electrode.stating(BIAS, bias, "amperes"), notes=(*electrode.notes, note)
        )
    if sweep.shift:
        warning = Topic.MISALIGNED.remark(
            f"The stored current is out of step with the voltage: {word_shift(sweep.shift)} Check "
            "the protocol and the file's export."
        )
        electrode = electrode.stating(COMMAND_SHIFT, sweep.shift, "seconds").warned(warning)
    return electrode


def word_shift(shift: float) -> str:
    """Return the end of a sentence that describes a shift, which is given in seconds."""
    milliseconds = abs(shift) * 1e3
    side, moved = ("after", "later") if shift > 0 else ("before", "earlier")
    return (
        f"the voltage responds about {float(f'{milliseconds:.2g}'):g} ms {side} the current, so "
        f"the current was moved {round(milliseconds, 2):g} ms {moved}."
    )


def for_other_sweeps(electrode: Electrode) -> Electrode:
    """Return a result's electrode estimate without the parts that apply only to its own sweep."""
    own = Topic.BIAS_ADDED, Topic.MISALIGNED, Topic.NEGATIVE_JUNCTION, Topic.OTHER_JUNCTION
    stated, electrode = (BIAS, COMMAND_SHIFT, STATED_JUNCTION), as_estimated(electrode)
    return replace(
        electrode,
        parameters={n: p for n, p in electrode.parameters.items() if n not in stated},
        warnings=tuple(text for text in electrode.warnings if topic_of(text) not in own),
        notes=tuple(text for text in electrode.notes if topic_of(text) not in own),
    )


def lacking_bias(pair: Pair, corrections: Corrections) -> float:
    """Return the file's bias current if the stimulus lacks it and no holding current was given."""
    bias = bias_of(pair[1])
    if not bias or corrections.holding_current is not None:
        return 0.0
    # Neo keeps annotations through arithmetic, so a user may have added the bias already.
    return 0.0 if begins_at(as_trace(pair[1], pq.A, "current")[:BASELINE_SAMPLES], bias) else bias


def _delayed(current: Trace, samples: int) -> Trace:
    """Return `current` delayed by `samples`, padded with its first or last value."""
    stored = current.samples
    if samples > 0:
        return replace(current, samples=np.pad(stored[:-samples], (samples, 0), "edge"))
    return replace(current, samples=np.pad(stored[-samples:], (0, -samples), "edge"))
