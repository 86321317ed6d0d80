"""The membrane tests of a recording, a block or a file, and how they are shown."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import groupby
from typing import Any

import neo
import quantities as pq

from nwbcomp.core.clamp import TEST_FIGURES, MembraneTestRecord, is_clamped
from nwbcomp.core.segments import ELECTRODE
from nwbcomp.io.metadata import SOURCE_FILE
from nwbcomp.io.recording import RawSweep
from nwbcomp.io.tables import customary_quantity, label_of

#: A sweep's electrode, whether it is in voltage clamp, and the function that loads it.
_Described = tuple[str | None, bool, Callable[[], neo.Segment]]


def find_membrane_tests(
    sweeps: Iterable[RawSweep], lowpass: pq.Quantity | None = None, tries_all: bool = False
) -> tuple[MembraneTestRecord, ...]:
    """Return the membrane tests among a recording's sweeps in voltage clamp, or among all."""
    return _find(((s.electrode, tries_all or bool(s.clamp), s.segment) for s in sweeps), lowpass)


def find_tests_in_segments(segments: Iterable[neo.Segment]) -> tuple[MembraneTestRecord, ...]:
    """Return the membrane tests among the segments that are marked as voltage clamp."""
    return _find(
        (s.annotations.get(ELECTRODE), is_clamped(s.annotations), partial(_same, s))
        for s in segments
    )


def describe_test(test: MembraneTestRecord) -> dict[str, Any]:
    """Return a test as plain values in customary units. Each name ends in its unit."""
    values = {
        label_of(name, unit): float(customary_quantity(test.figures[name], unit))
        for name, (unit, _) in TEST_FIGURES.items()
        if test.figures
    }
    return {
        "electrode": test.electrode,
        SOURCE_FILE: test.source,
        "first_sweep": test.first_sweep,
        "sweep_count": test.sweep_count,
        "time_s": test.time,
        **values,
        "warnings": list(test.warnings),
        "reason": test.reason,
    }


def _find(
    sweeps: Iterable[_Described], lowpass: pq.Quantity | None = None
) -> tuple[MembraneTestRecord, ...]:
    electrodes: dict[str | None, list[_Described]] = defaultdict(list)
    for sweep in sweeps:
        electrodes[sweep[0]].append(sweep)
    stretches: Sequence[list[Callable[[], neo.Segment]]] = [
        [load for _, _, load in stretch]
        for own in electrodes.values()
        for clamped, stretch in groupby(own, lambda sweep: sweep[1])
        if clamped
    ]
    if not stretches:
        return ()
    from nwbcomp.analysis.membrane.measurement import find_tests  # Few recordings need this.

    return tuple(find_tests(stretches, lowpass))


def _same(segment: neo.Segment) -> neo.Segment:
    return segment
