"""The report's summary of each sweep, which lets it hold only one sweep's traces in memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import quantities as pq

from nwbcomp.analysis.quality import VERDICTS, Quality, assess
from nwbcomp.analysis.sweep_features import MeasuredSweep, SpikeSettings, measure_each
from nwbcomp.core.result import Compensation
from nwbcomp.core.trace import as_trace
from nwbcomp.report.electrode import TimedElectrode
from nwbcomp.report.viewer.marks import MarkedSweep, mark_sweep
from nwbcomp.report.viewer.thinning import PageBudget


@dataclass(frozen=True, eq=False)
class ListedSweep:
    """One sweep with a result in either clamp mode, whose traces are packed. Numbers are SI.

    Attributes
    ----------
    index : int
        The sweep's position among the report's sweeps.
    marked : MarkedSweep
        The packed traces and marks for the viewer.
    """

    index: int
    name: str
    electrode_name: str
    timed: TimedElectrode
    quality: Quality
    notes: list[str]
    marked: MarkedSweep

    @property
    def resistance(self) -> float:
        """The median resistance over the sweep."""
        return float(np.median(self.timed.electrode.resistance))

    @property
    def error(self) -> float:
        """The median standard error of the resistance."""
        return float(np.median(self.timed.electrode.resistance_error))

    @property
    def severity(self) -> int:
        """The verdict's place in `VERDICTS`; an unknown one counts as doubtful."""
        return VERDICTS.index(self.quality.verdict) if self.quality.verdict in VERDICTS else 1

    @property
    def rank(self) -> tuple[int, float, float]:
        """A key that is higher for a worse sweep: its verdict, and then its voltage error."""
        return self.severity, 0.0, self.get_check("voltage_error")

    def get_check(self, name: str) -> float:
        """Return one of the values that the checks measured, or NaN."""
        return self.quality.figures.get(name, np.nan)


@dataclass(frozen=True, eq=False)
class Overview(ListedSweep):
    """A listed sweep in current clamp.

    Attributes
    ----------
    correction : float
        The largest voltage drop that was subtracted.
    measured : MeasuredSweep
        The sweep's features, from which the tables are made too.
    """

    spike_count: int
    correction: float
    measured: MeasuredSweep

    @property
    def rank(self) -> tuple[int, float, float]:
        """A key that is higher for a worse sweep: its verdict, error bound and correction."""
        return self.severity, np.nan_to_num(self.get_check("leftover_bound")), self.correction


Listed = TypeVar("Listed", bound=ListedSweep)


def summarise_sweeps(results: Sequence[Compensation], budget: PageBudget) -> list[Overview]:
    """Return an overview of each sweep, reading each sweep once."""
    readings = measure_each(results, SpikeSettings())
    return [_summarise(*reading, index, budget) for index, reading in enumerate(readings)]


def find_worst(sweeps: Sequence[Listed]) -> Listed:
    """Return the sweep with the highest rank."""
    return max(sweeps, key=lambda sweep: sweep.rank)


def split_by_electrode(sweeps: Sequence[Listed]) -> dict[str, list[Listed]]:
    """Return each electrode's sweeps, by the electrode's name."""
    names = dict.fromkeys(sweep.electrode_name for sweep in sweeps)
    return {name: [sweep for sweep in sweeps if sweep.electrode_name == name] for name in names}


def _summarise(
    result: Compensation, measured: MeasuredSweep, index: int, budget: PageBudget
) -> Overview:
    timed, raw = TimedElectrode.of(result), as_trace(result.raw, pq.V, "voltage")
    sweep = result.as_sweep()
    potential = sweep.voltage
    name = result.name or f"sweep {index}"
    shift = result.junction.shift
    chunks = zip(raw.chunks(), potential.chunks(), strict=True)
    quality = getattr(result, "quality", None) or assess(result)
    return Overview(
        index,
        name,
        result.electrode_name or "",
        timed,
        quality,
        [*(text for text in result.warnings if text not in quality.reasons), *result.notes],
        mark_sweep(sweep, raw, measured, budget),
        len(measured.marks),
        max(np.fmax.reduce(np.abs(before - after - shift), initial=0) for before, after in chunks),
        measured,
    )
