"""The annotations of sweeps in voltage clamp, and the record of a membrane test.

In voltage clamp, a sweep's voltage is the command and its current is the response. The current
states its low-pass filter under `sweep.LOWPASS`, as the voltage does in current clamp.
"""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from enum import StrEnum
from typing import Any

#: The annotation of a segment that holds the value of its `ClampMode`.
CLAMP = "clamp"
#: The current's annotation for the fraction of the series resistance that the amplifier
#: compensated. Zero means that this compensation was off.
SERIES_COMPENSATION = "series_compensation"
#: The current's annotation for the capacitance, as a quantity, whose charging the amplifier's
#: whole-cell compensation cancelled. Zero means that this compensation was off.
WHOLE_CELL_CAPACITANCE = "whole_cell_capacitance"
#: The current's annotation for the resistance that the whole-cell compensation was set to.
WHOLE_CELL_RESISTANCE = "whole_cell_resistance"
#: The annotation in which a block of results keeps the membrane tests that were used, as JSON.
MEMBRANE_TESTS = "membrane_tests"

#: The results of a membrane test, each with its unit and description.
TEST_FIGURES = {
    "access_resistance": (
        "ohms",
        "The access resistance, between the amplifier and the inside of the soma.",
    ),
    "access_resistance_error": ("ohms", "The standard error of the access resistance."),
    "input_resistance": ("ohms", "The cell's input resistance, without the access resistance."),
    "input_resistance_error": ("ohms", "The standard error of the input resistance."),
    "capacitance": (
        "farads",
        "The membrane capacitance, as the charge per volt of steady change at the soma.",
    ),
    "capacitance_error": ("farads", "The standard error of the membrane capacitance."),
    "holding_current": ("amperes", "The holding current before the test step."),
    "holding_current_error": ("amperes", "The standard error of the holding current."),
    "holding_potential": ("volts", "The command voltage before the test step."),
    "step_size": ("volts", "The size of the test step, measured from the holding potential."),
}


class ClampMode(StrEnum):
    """The signal that the amplifier controlled during a sweep."""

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
        The name of the test's file, if the recording consists of several files.
    time : float
        The middle of the test, in seconds on the recording's clock.
    figures : mapping of float
        The results named in `TEST_FIGURES`, in SI units. An unusable test has a `reason` instead.
    group : int or None
        If a run combines several calls, the index of the call whose sweeps include this test.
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
        """Whether the test is usable and has no warnings."""
        return not (self.reason or self.warnings)


def pack_tests(tests: Iterable[MembraneTestRecord]) -> str:
    """Return tests as text, which any of Neo's writers can store."""
    return json.dumps(list(map(asdict, tests)), default=lambda number: number.item())


def unpack_tests(text: Any) -> tuple[MembraneTestRecord, ...]:
    """Return the tests that `pack_tests` stored, or none if the annotation holds anything else."""
    try:
        rows = json.loads(text)
        return tuple(MembraneTestRecord(**r | {"warnings": tuple(r["warnings"])}) for r in rows)
    except (LookupError, TypeError, ValueError):
        return ()


def unused_tests(tests: Iterable[MembraneTestRecord]) -> list[str]:
    """Return a warning for each membrane test that a run could not use."""
    return [
        f"The membrane test from {test.first_sweep} was not used. {text[0].upper()}{text[1:]}"
        for test in tests
        for text in filter(None, [test.reason, *test.warnings])
    ]
