"""Sweeps in voltage clamp: their annotations, and what a membrane test among them found.

Such a sweep's voltage is the command, and its current is the response. The current states its
low-pass filter under `sweep.LOWPASS`, as the voltage does in current clamp.
"""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from enum import StrEnum
from typing import Any

#: The annotation of a segment that holds the value of its `ClampMode`.
CLAMP = "clamp"
#: The current's annotation for the share of the series resistance that the amplifier compensated.
#: Zero is off.
SERIES_COMPENSATION = "series_compensation"
#: The current's annotation for the capacitance whose charging the amplifier's whole-cell
#: compensation hid, as a quantity. Zero is off.
WHOLE_CELL_CAPACITANCE = "whole_cell_capacitance"
#: The current's annotation for the resistance that the whole-cell compensation was set to.
WHOLE_CELL_RESISTANCE = "whole_cell_resistance"
#: The annotation in which a block of results keeps the membrane tests that were weighed, as JSON.
MEMBRANE_TESTS = "membrane_tests"

#: The figures of a membrane test, each with its unit and meaning.
TEST_FIGURES = {
    "access_resistance": ("ohms", "From the amplifier to the inside of the soma."),
    "access_resistance_error": ("ohms", "Its standard error."),
    "input_resistance": ("ohms", "The cell's, without the access resistance."),
    "input_resistance_error": ("ohms", "Its standard error."),
    "capacitance": ("farads", "The membrane's charge per volt of steady change at the soma."),
    "capacitance_error": ("farads", "Its standard error."),
    "holding_current": ("amperes", "The current before the step."),
    "holding_current_error": ("amperes", "Its standard error."),
    "holding_potential": ("volts", "The command before the step."),
    "step_size": ("volts", "The step from there."),
}


class ClampMode(StrEnum):
    """Which signal the amplifier controlled during a sweep."""

    CURRENT = "current"
    VOLTAGE = "voltage"


def is_clamped(annotations: Mapping[str, Any]) -> bool:
    """Return whether a segment with these annotations is in voltage clamp."""
    return annotations.get(CLAMP) == ClampMode.VOLTAGE


@dataclass(frozen=True)
class MembraneTestRecord:
    """A membrane test within a recording, without its traces.

    Attributes
    ----------
    source : str or None
        The name of its file, in a recording of several.
    time : float
        Its middle, in seconds on the recording's clock.
    figures : mapping of float
        Those of `TEST_FIGURES`, in SI units. A test that is unusable has a `reason` instead.
    group : int or None
        In a run of several calls, the number of the sweeps that it was recorded with.
    """

    electrode: str | None
    source: str | None
    first_sweep: str
    sweep_count: int
    time: float
    figures: Mapping[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    reason: str | None = None
    group: int | None = None

    @property
    def is_sound(self) -> bool:
        """Whether it has figures, and nothing casts doubt on them."""
        return not (self.reason or self.warnings)


def pack_tests(tests: Iterable[MembraneTestRecord]) -> str:
    """Return tests as text, which any of Neo's writers can store."""
    return json.dumps(list(map(asdict, tests)), default=lambda number: number.item())


def unpack_tests(text: Any) -> tuple[MembraneTestRecord, ...]:
    """Undo `pack_tests`. Annotations are free-form, so anything else is not ours to read."""
    try:
        rows = json.loads(text)
        return tuple(MembraneTestRecord(**r | {"warnings": tuple(r["warnings"])}) for r in rows)
    except (LookupError, TypeError, ValueError):
        return ()


def unused_tests(tests: Iterable[MembraneTestRecord]) -> list[str]:
    """Why any of them was no evidence for a run."""
    return [
        f"The membrane test from {test.first_sweep} was not used. {text[0].upper()}{text[1:]}"
        for test in tests
        for text in filter(None, [test.reason, *test.warnings])
    ]
