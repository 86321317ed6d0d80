"""The membrane tests of a recording, a block or a file, and how they are shown."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import neo
import quantities as pq

from nwbcomp.core.clamp import CLAMP, TEST_FIGURES, ClampMode, MembraneTestRecord
from nwbcomp.core.errors import NwbcompError
from nwbcomp.core.segments import ELECTRODE
from nwbcomp.io.formats import open_recording
from nwbcomp.io.formats.file_pairs import FilePair
from nwbcomp.io.metadata import SOURCE_FILE
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.recording import RawSweep
from nwbcomp.io.tables import customary_quantity, label_of

#: A sweep's electrode, whether it is in voltage clamp, and what loads it.
_Described = tuple[str | None, bool, Callable[[], neo.Segment]]


@dataclass
class FileTests:
    """One file's usable `tests` and `unusable` ones, or the `error` that it has none to use."""

    input: Path
    tests: list[MembraneTestRecord] = field(default_factory=list)
    unusable: list[MembraneTestRecord] = field(default_factory=list)
    error: str | None = None

    def to_json(self) -> dict[str, Any]:
        """As plain values."""
        tests = {key: list(map(describe_test, getattr(self, key))) for key in ("tests", "unusable")}
        return {"input": self.input, "error": self.error, **tests}


def tests_among(sweeps: Iterable[RawSweep]) -> tuple[MembraneTestRecord, ...]:
    """Those of an open recording."""
    return _find((sweep.electrode, bool(sweep.clamp), sweep.segment) for sweep in sweeps)


def tests_in_block(block: neo.Block) -> tuple[MembraneTestRecord, ...]:
    """Those of the segments that are marked as voltage clamp."""
    return _find(
        (
            s.annotations.get(ELECTRODE),
            s.annotations.get(CLAMP) == ClampMode.VOLTAGE,
            partial(_same, s),
        )
        for s in block.segments
    )


def measure_file(pair: FilePair, reading: ReadOptions, lowpass: pq.Quantity | None) -> FileTests:
    """Every sweep is tried, since a table of numbers does not say which clamp mode it is in."""
    from nwbcomp.analysis.membrane.command import NO_TEST_STEP

    try:
        with open_recording(pair.path, pair.reading(reading)) as recording:
            sweeps = recording.sweeps
            is_marked = any(sweep.clamp for sweep in sweeps)
            described = ((s.electrode, bool(s.clamp) or not is_marked, s.segment) for s in sweeps)
            found = _find(described, lowpass)
    except NwbcompError as error:
        return FileTests(pair.path, error=str(error))
    tests, unusable = ([t for t in found if bool(t.reason) == wanted] for wanted in (False, True))
    if found:
        return FileTests(pair.path, tests, unusable, None if tests else unusable[0].reason)
    cause = NO_TEST_STEP
    if not any(sweep.voltage and sweep.current for sweep in sweeps):
        cause = "the file lacks the voltage command or the current, and a membrane test needs both."
    elif not is_marked:
        cause = f"this does not look like voltage clamp: {NO_TEST_STEP}"
    return FileTests(pair.path, error=cause)


def describe_test(test: MembraneTestRecord) -> dict[str, Any]:
    """With the figures in customary units, which end their names."""
    figures = {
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
        **figures,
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
        for is_clamped, stretch in groupby(own, lambda sweep: sweep[1])
        if is_clamped
    ]
    if not stretches:
        return ()
    from nwbcomp.analysis.membrane.finding import find_tests  # Most recordings need none of it.

    return tuple(find_tests(stretches, lowpass))


def _same(segment: neo.Segment) -> neo.Segment:
    return segment
