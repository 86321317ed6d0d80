"""What a page keeps of each sweep, so that only one sweep's traces are ever in memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import quantities as pq

from nwbcomp.analysis.family import measure_steps
from nwbcomp.analysis.quality import VERDICTS, Quality, assess
from nwbcomp.core.result import Compensation
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import as_trace
from nwbcomp.core.units import Array
from nwbcomp.report.decimation import extremes
from nwbcomp.report.electrode import TimedElectrode
from nwbcomp.traces.spikes import find_spikes

#: The size of a sweep's small picture, in its own units.
THUMBNAIL = (1200, 100)

# The small pictures of all the sweeps share this many bins, which bounds the page's size.
_ALL_BINS, _FEWEST_BINS, _MOST_BINS = 120_000, 30, 400
# Flat traces still need a scale.
_LEAST_RANGE_V = 1e-3


@dataclass(frozen=True, eq=False)
class Overview:
    """One compensated sweep without its traces. Numbers are SI.

    Attributes
    ----------
    index : int
        Its place among the results.
    correction : float
        The most that was subtracted.
    steps : pandas.DataFrame
        The responses to any steps.
    decimated : tuple of ndarray
        The compensated trace: times as shares of the sweep, and voltages.
    """

    index: int
    name: str
    electrode_name: str
    timed: TimedElectrode
    quality: Quality
    notes: list[str]
    spike_count: int
    correction: float
    steps: pd.DataFrame
    decimated: tuple[Array, Array]

    @property
    def resistance(self) -> float:
        """The median over the sweep."""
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
        """Higher for a worse sweep: by its verdict, its bound, and how much was subtracted."""
        return self.severity, np.nan_to_num(self.get_check("leftover_bound")), self.correction

    def get_check(self, name: str) -> float:
        """One of the checks' figures, or NaN."""
        return self.quality.figures.get(name, np.nan)

    def draw_thumbnail(self, low: float, high: float) -> str:
        """The trace as an SVG path, between two voltages. Missing samples break the line."""
        shares, volts = self.decimated
        heights = (high - volts) / max(high - low, _LEAST_RANGE_V) * THUMBNAIL[1]
        starts = np.isnan(np.r_[np.nan, volts[:-1]])
        return "".join(
            f"{'M' if start else ' '}{x:.0f} {y:.0f}"
            for start, x, y in zip(starts, shares * THUMBNAIL[0], heights, strict=True)
            if y == y
        )


def summarise_sweeps(results: Sequence[Compensation]) -> list[Overview]:
    """One pass over the sweeps."""
    bins = int(np.clip(_ALL_BINS // len(results), _FEWEST_BINS, _MOST_BINS))
    return [_summarise(results[index], index, bins) for index in range(len(results))]


def find_worst(sweeps: Sequence[Overview]) -> Overview:
    """The sweep of the highest rank."""
    return max(sweeps, key=lambda sweep: sweep.rank)


def split_by_electrode(sweeps: Sequence[Overview]) -> dict[str, list[Overview]]:
    """Each electrode's sweeps, under its name."""
    names = dict.fromkeys(sweep.electrode_name for sweep in sweeps)
    return {name: [sweep for sweep in sweeps if sweep.electrode_name == name] for name in names}


def _summarise(result: Compensation, index: int, bins: int) -> Overview:
    timed, raw = TimedElectrode.of(result), as_trace(result.raw, pq.V, "voltage")
    potential = as_trace(result.voltage, pq.V, "voltage")
    current = as_trace(result.current, pq.A, "current")
    sweep = Sweep(potential, current, result.electrode.rate, timed.start)
    peaks = find_spikes(potential, sweep.rate).peaks
    positions, volts = extremes(potential, bins)
    shift = result.recipe.corrections.junction_potential or 0.0
    chunks = zip(raw.chunks(), potential.chunks(), strict=True)
    quality = getattr(result, "quality", None) or assess(result)
    return Overview(
        index,
        result.name or f"sweep {index}",
        result.electrode_name or "",
        timed,
        quality,
        [*(text for text in result.warnings if text not in quality.reasons), *result.notes],
        len(peaks),
        max(np.fmax.reduce(np.abs(before - after - shift), initial=0) for before, after in chunks),
        measure_steps(sweep, peaks, features=False),
        (positions / len(potential), volts),
    )
