"""The viewer script's data other than the samples, ready for JSON, in s, mV, pA and MOhm."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nwbcomp.core.electrode import Skipped
from nwbcomp.core.result import Recipe
from nwbcomp.io.exclusions import WHOLE_CELL
from nwbcomp.report.clamp import VOLTAGE_CLAMP
from nwbcomp.report.electrode import find_corners, lay_out_resistance, tests_of, widen_resistances
from nwbcomp.report.families import Member
from nwbcomp.report.overview import ListedSweep, Overview, split_by_electrode
from nwbcomp.report.sections import as_sentence, megaohms, prose
from nwbcomp.report.viewer.figures import build_figures
from nwbcomp.report.viewer.marks import MarkedSweep
from nwbcomp.report.viewer.packing import CURRENT_STEP_A, VOLTAGE_STEP_V

# The slider reaches this many standard errors either way. Without a standard error it reaches this
# fraction of the resistance. It always reaches far enough to move a trace visibly.
_REACH_ERRORS, _REACH_SHARE, _LEAST_REACH_OHM = 4, 0.25, 1e6
_MARGIN_SHARE = 0.1  # The margin above and below the resistances, as a fraction of their range.
# The two plots of each clamp mode. In a plot's `unit`, `step` is the unit of the packed integers,
# and `leastSpan` is the scale for a flat trace. `digits` is the number of decimals in the readout.
_VOLTAGE = {"unit": "mV", "step": VOLTAGE_STEP_V * 1e3, "digits": 2, "leastSpan": 1}
_CURRENT = {"unit": "pA", "step": CURRENT_STEP_A * 1e12, "digits": 1, "leastSpan": 10}
_KINDS = {
    "current clamp": {
        "main": {"title": "Voltage", **_VOLTAGE},
        "lower": {"title": "Current", **_CURRENT},
        "names": {"raw": "raw", "compensated": "compensated", "lower": "current"},
    },
    VOLTAGE_CLAMP: {
        "main": {"title": "Current", **_CURRENT},
        "lower": {"title": "Soma", **_VOLTAGE},
        "names": {"raw": "raw", "compensated": "corrected", "lower": "soma"},
    },
}


class Origin(NamedTuple):
    """Where a page's sweeps come from.

    Attributes
    ----------
    cell : str
        The cell's name in a CSV file of exclusions.
    exclusions : mapping
        The stored reason for each excluded sweep. The name "" is the whole cell.
    word_command : callable
        Returns the command that stores a sweep's resistance, as the text before and after the
        value.
    """

    cell: str
    exclusions: Mapping[str, str]
    word_command: Callable[[str], tuple[str, str]]

    def excludes(self, sweep: str) -> bool:
        """Return whether a sweep is stored as excluded, by itself or with its cell."""
        return sweep in self.exclusions or WHOLE_CELL in self.exclusions


class Listing(NamedTuple):
    """How a page lists its sweeps.

    Attributes
    ----------
    labels : mapping
        The short label for each sweep's name.
    members : sequence of Member
        The family and the stimulus of each compensated sweep.
    failures : mapping
        The reasons of each sweep that failed quality control.
    opening : int
        The index of the sweep that is shown first.
    """

    labels: Mapping[str, str]
    members: Sequence[Member]
    failures: Mapping[str, str]
    opening: int


def build_catalogue(
    sweeps: Sequence[ListedSweep],
    skipped: Sequence[tuple[Skipped, MarkedSweep | None]],
    recipe: Recipe,
    origin: Origin,
    listing: Listing,
) -> dict[str, Any]:
    """Return the script's data. Its ``sweeps`` are the compensated and then the `skipped` ones."""
    described = [
        *(_describe_sweep(sweep, listing.members[sweep.index], origin) for sweep in sweeps),
        *(_describe_skipped(*one) for one in skipped),
    ]
    for one in described:
        one["label"] = listing.labels[one["name"]]
        if failure := listing.failures.get(one["name"]):
            one["failure"] = prose(as_sentence(failure))
    if not all(isinstance(sweep, Overview) for sweep in sweeps):  # The clamp modes may alternate.
        sweeps = sorted(sweeps, key=lambda sweep: sweep.timed.start)
    return {
        "cell": origin.cell,
        "exclusions": list(origin.exclusions.items()),
        "opening": listing.opening,
        "kinds": _KINDS,
        "sweeps": described,
        "electrodes": [
            _describe_electrode(own, recipe) for own in split_by_electrode(sweeps).values()
        ],
        "figures": build_figures(),
    }


def _describe_sweep(sweep: ListedSweep, member: Member, origin: Origin) -> dict[str, Any]:
    has_resistance = sweep.timed.electrode.has_resistance
    shared = {
        "name": sweep.name,
        "electrode": sweep.electrode_name,
        "verdict": sweep.quality.verdict,
        "subtracted": megaohms(sweep.resistance, sweep.error) if has_resistance else "no current",
        "reason": prose(" ".join(sweep.quality.reasons)),
        **_describe_traces(sweep.marked),
        "family": member.family,
        "resistance": _listed(sweep.resistance / 1e6, 2),
    }
    if isinstance(sweep, Overview):
        return shared | _describe_current_clamp(sweep, member, origin)
    bound, volts = sweep.get_check("error_bound"), sweep.get_check("voltage_error")
    errors = [f"peak within {bound:.0%}"] if np.isfinite(bound) else []
    errors.append(f"voltage error up to {volts * 1e3:.1f} mV")
    own = {"kind": VOLTAGE_CLAMP, "stimulus": "V clamp", "steps": [], "remark": ", ".join(errors)}
    return shared | own


def _describe_current_clamp(sweep: Overview, member: Member, origin: Origin) -> dict[str, Any]:
    electrode, start, duration = sweep.timed
    times, rows = find_corners(electrode, duration)
    reach = _REACH_ERRORS * sweep.error
    if np.isnan(reach):
        reach = _REACH_SHARE * abs(sweep.resistance)
    steps = np.reshape([(s["start"], s["stop"]) for s in sweep.measured.steps], (-1, 2))
    return {
        "spikeCount": sweep.spike_count,
        "leftover": _listed(sweep.get_check("leftover") * 1e3, 2),
        "bound": _listed(sweep.get_check("leftover_bound") * 1e3, 2),
        "protocol": member.protocol.value,
        "stimulus": member.stimulus,
        "size": _listed(member.size * 1e12, 1),
        "steps": _listed(steps - start, 6),
        "error": _listed(sweep.error / 1e6),
        "errors": [_listed(times), _listed(electrode.resistance_error[rows] / 1e6)],
        "reach": _listed(max(reach, _LEAST_REACH_OHM) / 1e6, 2),
        "command": origin.word_command(sweep.name) if electrode.has_resistance else None,
    }


def _describe_skipped(skip: Skipped, marked: MarkedSweep | None) -> dict[str, Any]:
    return {
        "name": skip.name or "",
        "electrode": skip.electrode_name or "",
        "verdict": "skipped",
        "reason": prose(f"This sweep was not compensated. {as_sentence(skip.reason)}"),
        "steps": [],
        **_describe_traces(marked),
    }


def _describe_traces(marked: MarkedSweep | None) -> dict[str, Any]:
    kind = {"kind": "current clamp"}
    if marked is None:
        return kind | {"protocol": "unknown", "start": None, "rate": 1, "length": 0}
    return kind | {
        "protocol": marked.protocol,
        "start": _listed(marked.start),
        "rate": marked.rate,
        "length": marked.length,
        "binSize": marked.packed.bin_size,
        "detail": marked.packed.detail,
        "stride": marked.packed.stride,
    }


def _describe_electrode(sweeps: Sequence[ListedSweep], recipe: Recipe) -> dict[str, Any]:
    name = sweeps[0].electrode_name
    layout = lay_out_resistance([sweep.timed for sweep in sweeps], tests_of(recipe, name))
    tests = [test for own in layout.tests.values() for test in own]
    bars = [np.array([[x, y - error], [x, y + error]]) for x, y, error in tests]
    shapes = {
        "courses": layout.lines,
        "errors": layout.bands,
        "wholes": layout.wholes,
        "test errors": bars,
        **{label: [np.array([test[:2]]) for test in own] for label, own in layout.tests.items()},
    }
    points = np.concatenate([shape for own in shapes.values() for shape in own])
    low, high = np.fmin.reduce(points), np.fmax.reduce(points)
    margin = _MARGIN_SHARE * (high[1] - low[1])
    return {
        "name": name,
        "label": layout.label,
        "span": _listed([low[0], high[0]]),
        "limits": _listed(widen_resistances(low[1] - margin, high[1] + margin)),
        "shapes": {label: _join(own) for label, own in shapes.items()},
        "jumps": _listed(layout.jumps),
        "places": [
            [sweep.index, *_listed(line[[0, -1], 0])]
            for sweep, line in zip(sweeps, layout.lines, strict=True)
        ],
    }


def _join(shapes: Sequence[np.ndarray]) -> dict[str, Any]:
    """Return the points of several shapes, with a gap after each shape."""
    gap = np.full((1, 2), np.nan)
    x, y = np.concatenate([gap[:0], *(part for shape in shapes for part in (shape, gap))]).T
    return {"x": _listed(x), "y": _listed(y)}


def _listed(values: Any, digits: int = 4) -> Any:
    """Return rounded numbers as lists, with None for values that JSON cannot hold."""
    rounded = np.round(np.asarray(values, float), digits)
    return np.where(np.isfinite(rounded), rounded.astype(object), np.array(None)).tolist()
