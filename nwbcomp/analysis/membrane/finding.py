"""Finding the membrane tests among a recording's sweeps in voltage clamp."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import neo
import quantities as pq

from nwbcomp.analysis.membrane.command import CommandStep, find_test_step
from nwbcomp.analysis.membrane.measurement import measure_test
from nwbcomp.core.clamp import TEST_FIGURES, MembraneTestRecord
from nwbcomp.core.errors import EstimationError, InputError
from nwbcomp.core.segments import ELECTRODE, voltage_and_current
from nwbcomp.core.sweep import check_pair, lowpass_of
from nwbcomp.core.trace import rate_of, start_of

# Repeats over a longer time are several tests, so that a changing access shows.
_LONGEST_TEST_S = 120.0

LoadSegment = Callable[[], neo.Segment]


class _Repeat(NamedTuple):
    """A sweep with a test step. Repeats of one test have the same `setting`."""

    name: str
    load: LoadSegment
    electrode: str | None
    setting: tuple[str | None, float | None]
    step: CommandStep
    start: float


@dataclass
class _Series:
    """Repeats of one step, which are averaged."""

    repeats: list[_Repeat] = field(default_factory=list)

    def takes(self, repeat: _Repeat) -> bool:
        first = self.repeats[0]
        return (
            (first.electrode, first.setting) == (repeat.electrode, repeat.setting)
            and first.step.is_like(repeat.step)
            and repeat.start - first.start < _LONGEST_TEST_S
        )


def find_tests(
    stretches: Iterable[Iterable[LoadSegment]], lowpass: pq.Quantity | None = None
) -> list[MembraneTestRecord]:
    """The tests in each stretch of sweeps in voltage clamp. No sweep is kept in memory."""
    found: list[_Series] = []
    for stretch in stretches:
        own: list[_Series] = []
        for repeat in filter(None, map(_as_repeat, stretch)):
            series = next((one for one in reversed(own) if one.takes(repeat)), None)
            if series is None:
                own.append(series := _Series())
            series.repeats.append(repeat)
        found += own
    return [_measured(series.repeats, lowpass) for series in found]


def _as_repeat(load: LoadSegment) -> _Repeat | None:
    segment = load()
    try:
        command, current = voltage_and_current(segment)
        volts, _ = check_pair(command, current)
    except InputError:  # It lacks its command.
        return None
    step = find_test_step(volts[:], rate_of(command))
    if step is None:
        return None
    electrode = segment.annotations.get(ELECTRODE)
    setting = segment.file_origin, lowpass_of(current)
    start = start_of(command) + step.onset / step.rate
    return _Repeat(str(segment.name), load, electrode, setting, step, start)


def _measured(repeats: list[_Repeat], lowpass: pq.Quantity | None) -> MembraneTestRecord:
    first, last = repeats[0], repeats[-1]
    place = first.electrode, first.setting[0], first.name
    time = (first.start + last.start) / 2
    try:
        test = measure_test((voltage_and_current(one.load()) for one in repeats), lowpass)
    except (EstimationError, InputError) as error:
        return MembraneTestRecord(*place, len(repeats), time, reason=str(error))
    figures = {name: float(getattr(test, name).simplified) for name in TEST_FIGURES}
    return MembraneTestRecord(*place, test.sweep_count, time, figures, test.warnings)
