"""Access to the sweep in a ``neo.Segment``.

A segment has one raw voltage and one current, which are distinguished by their units. It may also
hold compensated signals, which carry the annotation ``compensated_by``. The segment's annotation
``electrode`` names its electrode, and ``skip_reason`` says why a reader found it unusable. The
signals of a lazy segment are proxies, and are identified without being loaded.
"""

from typing import Any

import neo
import quantities as pq
from neo.core.objectlist import ObjectList

from nwbcomp.core.causes import SkipCause
from nwbcomp.core.clamp import is_clamped
from nwbcomp.core.errors import InputError
from nwbcomp.core.sweep import COMPENSATED_BY, Pair, load_pair
from nwbcomp.core.units import scale_to

ELECTRODE = "electrode"
SKIP_REASON = "skip_reason"


def raw_pair(segment: neo.Segment) -> tuple[neo.AnalogSignal, neo.AnalogSignal]:
    """Return a segment's raw voltage and current, or raise why it cannot be compensated."""
    reason = segment.annotations.get(SKIP_REASON)
    if is_clamped(segment.annotations):
        cause = SkipCause.VOLTAGE_CLAMP
        raise InputError.because(cause, reason or f"The segment is marked as {cause.reason}.")
    if reason:
        raise InputError(reason)
    return voltage_and_current(segment)


def voltage_and_current(segment: neo.Segment) -> tuple[neo.AnalogSignal, neo.AnalogSignal]:
    """Return a segment's raw voltage and current, even if the sweep cannot be compensated."""
    return _only(segment, pq.V, "uncompensated voltage"), _only(segment, pq.A, "current")


def segments_of(voltage: Any, current: Any) -> list[neo.Segment] | None:
    """Return the segments of a block, a segment or a list of them; None for other arguments."""
    given = voltage.segments if isinstance(voltage, neo.Block) else voltage
    segments = list(given) if isinstance(given, list | tuple | ObjectList) else [given]
    are_segments = segments and all(isinstance(one, neo.Segment) for one in segments)
    if not (are_segments or isinstance(voltage, neo.Block)):
        return None
    if current is not None:
        raise InputError(
            "A block or a segment holds its own currents. Leave out the current, and name any "
            "further argument, as in method=..."
        )
    return segments


def raw_pairs(voltage: Any, current: Any) -> list[Pair]:
    """Return one electrode's raw sweeps, loaded, from the user's signals or segments."""
    segments = segments_of(voltage, current)
    if segments is None:
        return list(map(load_pair, signal_pairs(voltage, current)))
    if len(segments) > 1:  # A single segment is refused with its own reason.
        segments = [s for s in segments if not s.annotations.get(SKIP_REASON)]
        segments = [s for s in segments if not is_clamped(s.annotations)]
    if len({segment.annotations.get(ELECTRODE) for segment in segments}) != 1:
        raise InputError(
            "The block must hold usable sweeps of exactly one electrode. "
            "Select one electrode when reading it."
        )
    return [load_pair(raw_pair(segment)) for segment in segments]


def signal_pairs(voltage: Any, current: Any) -> list[tuple[Any, Any]]:
    """Return the sweeps in the user's two signals, or two lists of them. Proxies stay unloaded."""
    if not (isinstance(voltage, list | tuple) and isinstance(current, list | tuple)):
        return [(voltage, current)]
    if len(voltage) != len(current) or not voltage:
        raise InputError(
            f"There are {len(voltage)} voltages and {len(current)} currents. "
            "Give one of each for every sweep."
        )
    return list(zip(voltage, current, strict=True))


def _only(segment: neo.Segment, unit: pq.Quantity, name: str) -> neo.AnalogSignal:
    found = [
        signal
        for signal in segment.analogsignals
        if COMPENSATED_BY not in signal.annotations and scale_to(signal.units, unit) is not None
    ]
    if len(found) != 1:
        raise InputError(
            f"The segment holds {len(found)} signals that could be its {name}, but exactly one is "
            "expected. Pass the voltage and the current as two signals."
        )
    return found[0]
