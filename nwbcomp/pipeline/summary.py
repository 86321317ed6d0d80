"""What became of a file and of each of its sweeps."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nwbcomp.io.nwb.sweeps_table import SweepRecord


@dataclass(frozen=True)
class SweepSummary:
    """One sweep. A number that is unknown is None.

    Attributes
    ----------
    status : str
        ``compensated``, or ``skipped`` with a `reason`.
    resistance_MOhm, resistance_error_MOhm : float or None
        The medians over the sweep.
    verdict : str or None
        What the independent checks say: ``good``, or ``doubtful`` or ``bad`` with reasons.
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

    @classmethod
    def of(cls, record: SweepRecord) -> "SweepSummary":
        """From a row of a run."""
        resistance, error = (
            ohms / 1e6 if np.isfinite(ohms) else None
            for ohms in (record.resistance, record.resistance_error)
        )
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
        )


@dataclass(frozen=True, repr=False)
class FileSummary:
    """One file.

    Attributes
    ----------
    status : str
        ``compensated``; ``done``, if an earlier batch had compensated it; or ``failed``, with an
        `error` and without an `output`.
    run : str or None
        The run's name in the output.
    warnings : sequence of str
        About the file as a whole.
    """

    input: Path
    output: Path | None
    status: str
    run: str | None = None
    method: str | None = None
    error: str | None = None
    warnings: Sequence[str] = ()
    sweeps: Sequence[SweepSummary] = ()

    @property
    def compensated(self) -> list[SweepSummary]:
        """The sweeps that were not skipped."""
        return [sweep for sweep in self.sweeps if sweep.status == "compensated"]

    def to_json(self) -> dict[str, Any]:
        """As plain values."""
        return asdict(self) | {"input": str(self.input), "output": self.output and str(self.output)}

    def row(self) -> dict[str, Any]:
        """The file's line in a batch's summary."""
        done = self.compensated
        found = [sweep.resistance_MOhm for sweep in done if sweep.resistance_MOhm is not None]
        verdicts = [sweep.verdict for sweep in done]
        doubts = [*self.warnings, *(text for sweep in done for text in sweep.warnings)]
        return {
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
            "warnings": len(set(doubts)),
            "error": self.error,
        }

    def __repr__(self) -> str:
        if self.error:
            return f"<{self.input.name}: failed, {self.error}>"
        counts = f"{len(self.compensated)} of {len(self.sweeps)} sweeps compensated"
        return f"<{self.input.name}: {counts}, {self.row()['resistance_MOhm']} MOhm, {self.output}>"
