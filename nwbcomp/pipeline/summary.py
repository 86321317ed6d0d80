"""Summaries of the compensation of a file and of each of its sweeps."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nwbcomp.analysis.quality import Quality
from nwbcomp.core.causes import SkipCause, Topic, select_remarks
from nwbcomp.core.clamp import ClampMode, MembraneTestRecord
from nwbcomp.core.electrode import Skipped
from nwbcomp.core.result import Compensation
from nwbcomp.io.nwb.pathless import Location
from nwbcomp.io.nwb.sweeps_table import SweepRecord
from nwbcomp.pipeline.membrane_tests import describe_test

if TYPE_CHECKING:
    import pandas as pd

_VOLTAGE_FIGURES = "leftover", "leftover_bound", "tolerance"


@dataclass(frozen=True)
class SweepSummary:
    """The summary of one sweep. A number that is unknown is None.

    Attributes
    ----------
    status : str
        ``compensated``; ``unchanged``, if there was no voltage drop to remove; or ``skipped``, with
        a `reason`.
    resistance_MOhm, resistance_error_MOhm : float or None
        The resistance and its standard error, as medians over the sweep.
    verdict : str or None
        ``good``, or ``doubtful`` or ``bad`` with reasons.
    leftover_mV, leftover_bound_mV, tolerance_mV : float or None
        The estimated residual error of the compensated voltage, its upper bound, and the largest
        bound that is good.
    notes : sequence of str
        Facts about the result that cast no doubt on it.
    skip_cause : SkipCause or None
        The category of the `reason`.
    """

    name: str
    electrode: str | None
    status: str
    reason: str | None
    resistance_MOhm: float | None
    resistance_error_MOhm: float | None
    warnings: list[str]
    verdict: str | None
    verdict_reasons: list[str]
    leftover_mV: float | None = None
    leftover_bound_mV: float | None = None
    tolerance_mV: float | None = None
    notes: Sequence[str] = ()
    skip_cause: SkipCause | None = None

    @property
    def is_clamped(self) -> bool:
        """Whether the sweep was skipped for being in voltage clamp."""
        return self.skip_cause is SkipCause.VOLTAGE_CLAMP

    @classmethod
    def of(cls, record: SweepRecord) -> "SweepSummary":
        """Return the summary of a row in a run's table of sweeps."""
        resistance, error = (
            ohms / 1e6 if np.isfinite(ohms) else None
            for ohms in (record.resistance, record.resistance_error)
        )
        volts = (record.quality_figures.get(name, np.nan) for name in _VOLTAGE_FIGURES)
        likely, bound, tolerance = (one * 1e3 if np.isfinite(one) else None for one in volts)
        return cls(
            record.name,
            record.electrode_name,
            record.status,
            record.reason,
            resistance,
            error,
            list(record.warnings),
            record.verdict,
            list(record.quality_reasons),
            likely,
            bound,
            tolerance,
            list(record.electrode.notes) if record.electrode else [],
            record.skip_cause,
        )


@dataclass(frozen=True)
class ClampSummary(SweepSummary):
    """The summary of a sweep in voltage clamp. Its ``leftover`` and ``tolerance`` are None.

    Attributes
    ----------
    error_bound_percent : float or None
        The upper bound of the error in the peak of the largest current.
    voltage_error_mV : float or None
        The largest difference between the soma's potential and the command.
    bandwidth_Hz, noise_growth : float or None
        The bandwidth of the correction, and the factor by which it raised the noise.
    """

    clamp: ClampMode = ClampMode.VOLTAGE
    error_bound_percent: float | None = None
    voltage_error_mV: float | None = None
    bandwidth_Hz: float | None = None
    noise_growth: float | None = None

    @classmethod
    def of(cls, record: SweepRecord) -> "ClampSummary":
        """Return the summary of a row in a correction's table of sweeps."""
        scales = {"error_bound": 100, "voltage_error": 1e3, "bandwidth": 1, "noise_growth": 1}
        values = (record.quality_figures.get(name, np.nan) * by for name, by in scales.items())
        bound, volts, hertz, growth = (one if np.isfinite(one) else None for one in values)
        return cls(
            **vars(SweepSummary.of(record)),
            error_bound_percent=bound,
            voltage_error_mV=volts,
            bandwidth_Hz=hertz,
            noise_growth=growth,
        )


def summarise_sweeps(
    compensated: Sequence[SweepRecord], corrected: Sequence[SweepRecord]
) -> list[SweepSummary]:
    """Return a summary of each sweep, preferring the record of its voltage-clamp correction."""
    found = {record.name: SweepSummary.of(record) for record in compensated}
    return list((found | {record.name: ClampSummary.of(record) for record in corrected}).values())


@dataclass(frozen=True, repr=False)
class FileSummary:
    """The summary of one file, or of one cell that was joined from several files.

    Attributes
    ----------
    input : Path
        The input file. For a cell, this is the first of its `inputs`.
    status : str
        ``compensated``; ``done``, if an earlier batch had compensated it; or ``failed``, with an
        `error` and without an `output`.
    run : str or None
        The run's name in the output.
    warnings : sequence of str
        The warnings about the file as a whole.
    cell : str or None
        The cell's name, if its files were joined.
    missing_for_dandi : sequence of str
        The metadata that a converted file lacks for the DANDI archive.
    correction : str or None
        The name of the run in voltage clamp, if there is one. Without current clamp, it is `run`.
    """

    input: Location
    output: Path | None
    status: str
    run: str | None = None
    method: str | None = None
    error: str | None = None
    warnings: Sequence[str] = ()
    sweeps: Sequence[SweepSummary] = ()
    membrane_tests: Sequence[MembraneTestRecord] = ()
    cell: str | None = None
    inputs: Sequence[Location] = ()
    missing_for_dandi: Sequence[str] = ()
    correction: str | None = None

    @property
    def label(self) -> str:
        """The name used in messages: the cell's name, or else the file's path."""
        return self.cell or str(self.input)

    @property
    def compensated(self) -> list[SweepSummary]:
        """The sweeps that were not skipped."""
        return [sweep for sweep in self.sweeps if sweep.status != "skipped"]

    def to_json(self) -> dict[str, Any]:
        """Return the summary as plain values for JSON."""
        plain = {key: v for key, v in asdict(self).items() if v or key != "correction"}
        return plain | {
            "input": str(self.input),
            "output": self.output and str(self.output),
            "membrane_tests": list(map(describe_test, self.membrane_tests)),
            "inputs": list(map(str, self.inputs)),
        }

    def row(self) -> dict[str, Any]:
        """Return the file's row in a batch's summary table."""
        done = self.compensated
        clamped = [sweep for sweep in done if isinstance(sweep, ClampSummary)]
        # In current clamp the resistance excludes any bridge balance, so the modes are not mixed.
        free = [sweep for sweep in done if not isinstance(sweep, ClampSummary)]
        found = [s.resistance_MOhm for s in free or clamped if s.resistance_MOhm is not None]
        errors = {"largest_voltage_error_mV": _largest([s.voltage_error_mV for s in clamped])}
        verdicts = [sweep.verdict for sweep in done]
        warnings = [*self.warnings, *(text for sweep in done for text in sweep.warnings)]
        return {
            "cell": self.cell,
            "input": str(self.input),
            "output": str(self.output or ""),
            "status": self.status,
            "run": self.run,
            "compensated": len(done),
            "skipped": len(self.sweeps) - len(done),
            **{verdict: verdicts.count(verdict) for verdict in ("good", "doubtful", "bad")},
            "resistance_MOhm": round(float(np.median(found)), 3) if found else None,
            "lowest_MOhm": round(min(found), 3) if found else None,
            "highest_MOhm": round(max(found), 3) if found else None,
            "largest_leftover_mV": _largest([sweep.leftover_mV for sweep in free]),
            "largest_leftover_bound_mV": _largest([sweep.leftover_bound_mV for sweep in free]),
            **(errors if clamped else {}),
            "warnings": len(set(warnings)),
            "error": self.error,
        }

    def __repr__(self) -> str:
        name = self.cell or self.input.name
        if self.error:
            return f"<{name}: failed. {self.error}>"
        counts = f"{len(self.compensated)} of {len(self.sweeps)} sweeps compensated"
        median = self.row()["resistance_MOhm"]
        found = "no current" if median is None else f"{median} MOhm"
        return f"<{name}: {counts}, {found}, {self.output}>"


def tabulate_sweeps(
    results: Sequence[tuple[Compensation, Quality]], skipped: Sequence[Skipped]
) -> "pd.DataFrame":
    """Return the `SweepSummary` of each sweep in memory as a row, with its sentences joined."""
    import pandas as pd

    records = [
        replace(SweepRecord.of(result, quality, 0), name=result.name or f"sweep {index}")
        for index, (result, quality) in enumerate(results)
    ]
    records += map(SweepRecord.of_skipped, skipped)
    rows = [
        [" ".join(cell) if isinstance(cell, list) else cell for cell in vars(summary).values()]
        for summary in map(SweepSummary.of, records)
    ]
    columns = fields(SweepSummary)
    frame = pd.DataFrame(rows, columns=[column.name for column in columns])
    return frame.astype({column.name: float for column in columns if column.type == float | None})


def list_recording_warnings(records: Sequence[SweepRecord]) -> list[str]:
    """Return the sweeps' warnings that are about the whole recording, each once."""
    topics = Topic.MISALIGNED, Topic.NEGATIVE_JUNCTION, Topic.OTHER_JUNCTION, Topic.WRONG_GAIN
    return select_remarks((text for one in records for text in one.warnings), *topics)


def _largest(millivolts: list[float | None]) -> float | None:
    """Return the largest value, or None if any value is unknown."""
    known = [value for value in millivolts if value is not None]
    return round(max(known), 2) if known and len(known) == len(millivolts) else None
