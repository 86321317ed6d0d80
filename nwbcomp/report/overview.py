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
from nwbcomp.report.electrode import Track
from nwbcomp.traces.spikes import find_spikes

#: The size of a sweep's small picture, in its own units.
THUMBNAIL = (1200, 100)

# The small pictures of all the sweeps share this many bins.
_ALL_BINS, _FEWEST_BINS, _MOST_BINS = 120_000, 30, 400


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
    outline : tuple of ndarray
        The decimated trace: times as shares of the sweep, and voltages.
    """

    index: int
    name: str
    electrode_name: str
    track: Track
    quality: Quality
    notes: list[str]
    spike_count: int
    correction: float
    steps: pd.DataFrame
    outline: tuple[Array, Array]

    @property
    def resistance(self) -> float:
        """The median over the sweep."""
        return float(np.median(self.track.electrode.resistance))

    @property
    def error(self) -> float:
        """The median standard error of the resistance."""
        return float(np.median(self.track.electrode.resistance_error))

    @property
    def severity(self) -> int:
        """The verdict's place in `VERDICTS`; an unknown one counts as doubtful."""
        return VERDICTS.index(self.quality.verdict) if self.quality.verdict in VERDICTS else 1

    @property
    def rank(self) -> tuple[int, float, float]:
        """Higher for a worse sweep: by its verdict, its bound, and how much was subtracted."""
        return self.severity, np.nan_to_num(self.figure("leftover_bound")), self.correction

    def figure(self, name: str) -> float:
        """One of the checks' figures, or NaN."""
        return self.quality.figures.get(name, np.nan)

    def thumbnail(self, low: float, high: float) -> str:
        """The outline as an SVG path, between two voltages. Missing samples break the line."""
        shares, volts = self.outline
        heights = (high - volts) / max(high - low, 1e-3) * THUMBNAIL[1]
        starts = np.isnan(np.r_[np.nan, volts[:-1]])
        return "".join(
            f"{'M' if start else ' '}{x:.0f} {y:.0f}"
            for start, x, y in zip(starts, shares * THUMBNAIL[0], heights, strict=True)
            if y == y
        )


def overviews_of(results: Sequence[Compensation]) -> list[Overview]:
    """One pass over the sweeps."""
    bins = int(np.clip(_ALL_BINS // len(results), _FEWEST_BINS, _MOST_BINS))
    return [_overview(results[index], index, bins) for index in range(len(results))]


def _overview(result: Compensation, index: int, bins: int) -> Overview:
    track, raw = Track.of(result), as_trace(result.raw, pq.V, "voltage")
    potential = as_trace(result.voltage, pq.V, "voltage")
    current = as_trace(result.current, pq.A, "current")
    sweep = Sweep(potential, current, result.electrode.rate, track.start)
    peaks = find_spikes(potential, sweep.rate).peaks
    positions, volts = extremes(potential, bins)
    shift = result.recipe.corrections.junction_potential or 0.0
    pieces = zip(raw.chunks(), potential.chunks(), strict=True)
    quality = getattr(result, "quality", None) or assess(result)
    return Overview(
        index,
        result.name or f"sweep {index}",
        result.electrode_name or "",
        track,
        quality,
        [*(text for text in result.warnings if text not in quality.reasons), *result.notes],
        len(peaks),
        max(np.fmax.reduce(np.abs(before - after - shift), initial=0) for before, after in pieces),
        measure_steps(sweep, peaks, features=False),
        (positions / len(potential), volts),
    )
