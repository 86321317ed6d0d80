"""How a ``neo.Segment`` holds a sweep.

A segment has one raw voltage and one current, told apart by their units, and any number of our
results, which carry the annotation ``compensated_by``. The segment's annotation ``electrode`` names
its electrode, and ``skip_reason`` says why a reader found it unusable.
"""

from typing import Any

import neo
import quantities as pq

from nwbcomp.core.causes import SkipCause
from nwbcomp.core.clamp import is_clamped
from nwbcomp.core.errors import InputError
from nwbcomp.core.sweep import COMPENSATED_BY
from nwbcomp.core.units import scale_to

ELECTRODE = "electrode"
SKIP_REASON = "skip_reason"


def raw_pair(segment: neo.Segment) -> tuple[neo.AnalogSignal, neo.AnalogSignal]:
    """The segment's raw voltage and its current."""
    reason = segment.annotations.get(SKIP_REASON)
    if is_clamped(segment.annotations):
        cause = SkipCause.VOLTAGE_CLAMP
        raise InputError.because(cause, reason or f"the segment is marked as {cause.reason}.")
    if reason:
        raise InputError(reason)
    return voltage_and_current(segment)


def voltage_and_current(segment: neo.Segment) -> tuple[neo.AnalogSignal, neo.AnalogSignal]:
    """Likewise, even if the sweep cannot be compensated."""
    return _only(segment, pq.V, "uncompensated voltage"), _only(segment, pq.A, "current")


def signal_pairs(voltage: Any, current: Any) -> list[tuple[Any, Any]]:
    """One electrode's sweeps from the user's arguments: two signals, two lists or one block."""
    if isinstance(voltage, neo.Block) and current is None:
        usable = [s for s in voltage.segments if not s.annotations.get(SKIP_REASON)]
        usable = [s for s in usable if not is_clamped(s.annotations)]
        if len({segment.annotations.get(ELECTRODE) for segment in usable}) != 1:
            raise InputError(
                "the block must hold usable sweeps of exactly one electrode. "
                "Select one electrode when reading it."
            )
        return [raw_pair(segment) for segment in usable]
    if not (isinstance(voltage, list | tuple) and isinstance(current, list | tuple)):
        return [(voltage, current)]
    if len(voltage) != len(current) or not voltage:
        raise InputError(
            f"there are {len(voltage)} voltages and {len(current)} currents. "
            "Give one of each for every sweep."
        )
    return list(zip(voltage, current, strict=True))


def _only(segment: neo.Segment, unit: pq.Quantity, name: str) -> neo.AnalogSignal:
    found = [
        signal
        for signal in segment.analogsignals
        if COMPENSATED_BY not in signal.annotations and scale_to(signal, unit) is not None
    ]
    if len(found) != 1:
        raise InputError(
            f"the segment holds {len(found)} signals that could be its {name}, and one is "
            "expected. Pass the voltage and the current as two signals."
        )
    return found[0]
