"""Stage 2: the cell from one fit of its test pulses, and the resistance at each of them.

The split between the access and the cell's first charging is uncertain by some percent, and another
fit would split them differently. So the cell is fitted once, and each edge of each pulse is read
against that fit with only the resistance free. A change then shows to a fraction of a percent.
Sweeps that the fit does not explain, because the cell or the amplifier changed, get another.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import neo
import numpy as np

from nwbcomp.analysis.membrane import circuit
from nwbcomp.analysis.membrane.checks import FITS_POORLY, AlteredTransientError
from nwbcomp.analysis.membrane.circuit import ClampPlace
from nwbcomp.analysis.membrane.command import NO_TEST_STEP, CommandStep
from nwbcomp.analysis.membrane.measurement import FittedTest, fit_repeats
from nwbcomp.analysis.membrane.repeats import Repeats
from nwbcomp.core.electrode import Kernel
from nwbcomp.core.errors import EstimationError
from nwbcomp.core.units import Array
from nwbcomp.voltage_clamp.kernels import PassiveSoma, RecordingChain, through
from nwbcomp.voltage_clamp.sweeps import RECHARGED_S, ClampSweep, Pulse, SweepSurvey, edge_lags

_MOST_SWEEPS = 20  # In a fit. By then the circuit's own error outweighs the noise.
_MOST_FITS = 6  # For one setting of the amplifier, to bound the time.
# The resistances that are tried, as factors on the fit's. Between them a parabola is good to 0.1%.
_FACTORS = np.geomspace(1 / 6, 6, 91)
# An edge is explained if what is left is within so many times its noise, or this share of its peak.
_EXPLAINED_NOISE, _EXPLAINED_SHARE = 2.5, 0.025
_ALIKE_DISTANCE = 2.0  # Times the farthest of the sweeps whose fit failed. Nearer ones fail too.
_CALM_FACTOR = 3.0  # Times the typical unrest. A pulse with more would add more than it tells.
_STEADY_SHARE = 0.02  # A resistance that varies by less does not bend the mean transient.
_SLOWEST_S = 0.15  # A change of the resistance has left the transient by then.


class EdgeReading(NamedTuple):
    """One edge's resistance in ohms and its pulse's leak in siemens, with their errors."""

    sweep: int
    time: float
    resistance: float
    error: float
    leak: float
    leak_error: float
    is_onset: bool
    is_explained: bool


@dataclass(frozen=True, eq=False)
class CellFit:
    """A fitted test, and the `readings` against it of the sweeps that it explains.

    Attributes
    ----------
    cell : PassiveSoma
        With the leak that flows at the end of the step.
    error : float
        The standard error that all the readings share, as a share of the fitted resistance.
    """

    cell: PassiveSoma
    chain: RecordingChain
    resistance: float
    error: float
    warnings: list[str]
    readings: list[EdgeReading]


def fit_cells(
    segments: Sequence[neo.Segment], surveys: Mapping[int, SweepSurvey], usual: RecordingChain
) -> tuple[list[CellFit], dict[int, EstimationError]]:
    """Return fits for the sweeps of one amplifier setting, and why any others have none.

    What the `usual` chain hides is added to the current before it is fitted.
    """
    left = {k: survey for k, survey in surveys.items() if survey.pulses}
    fits, failures = [], dict[int, EstimationError]()
    for _ in range(_MOST_FITS):
        # A disturbed pulse is fitted only if nothing else shows the cell.
        seeds = {k: survey for k, survey in left.items() if not survey.is_disturbed}
        if not (seeds := seeds or ({} if fits or failures else left)):
            break
        typical, alike = _typical_sweeps(seeds)
        try:
            fits.append(_fit_cell(segments, left, typical, usual))
            done = {reading.sweep for reading in fits[-1].readings}
        except EstimationError as error:
            failures |= dict.fromkeys(done := set(alike), error)
        left = {k: survey for k, survey in left.items() if k not in done}
    unlike = AlteredTransientError("its transient is unlike those of the cell's other sweeps.")
    return fits, failures | dict.fromkeys(left, unlike)


def _typical_sweeps(surveys: Mapping[int, SweepSurvey]) -> tuple[list[int], list[int]]:
    """Return the typical half of the sweeps with the most telling step, and all that are alike."""
    series: list[tuple[CommandStep, list[int]]] = []
    for k, survey in surveys.items():
        assert survey.step
        if own := next((members for step, members in series if step.is_like(survey.step)), None):
            own.append(k)
        else:
            series.append((survey.step, [k]))
    _, members = max(series, key=lambda one: one[0].size ** 2 * min(len(one[1]), _MOST_SWEEPS))
    count = min(len(surveys[k].pulses[0].edges[0]) for k in members)
    onsets = np.array([surveys[k].pulses[0].edges[0, :count] for k in members])
    onsets -= onsets[:, :1]
    middle = onsets[np.argsort(np.ptp(onsets, axis=1), kind="stable")[len(members) // 2]]
    distances = np.std(onsets - middle, axis=1)
    nearest = np.argsort(distances, kind="stable")[: min((len(members) + 1) // 2, _MOST_SWEEPS)]
    alike = np.flatnonzero(distances <= _ALIKE_DISTANCE * distances[nearest].max())
    return [members[k] for k in sorted(nearest)], [members[k] for k in alike]


def _fit_cell(
    segments: Sequence[neo.Segment],
    surveys: Mapping[int, SweepSurvey],
    typical: list[int],
    usual: RecordingChain,
) -> CellFit:
    """Fit the `typical` sweeps, and then all that this explains as if at one resistance."""
    corner, step = surveys[typical[0]].amplifier.corner, surveys[typical[0]].step
    reader = _EdgeReader(
        fit_repeats(_gather(segments, typical, usual), corner, as_whole=True), usual
    )
    readings = reader.read_sweeps(surveys, typical)
    resistances: dict[int, list[float]] = {}
    for reading in readings:
        if reading.is_explained and step and step.is_like(surveys[reading.sweep].step or step):
            resistances.setdefault(reading.sweep, []).append(reading.resistance)
    usual_unrest = np.median([surveys[k].unrest for k in typical])
    chosen = [k for k in resistances if surveys[k].unrest <= _CALM_FACTOR * usual_unrest]
    chosen = chosen[:: len(chosen) // (_MOST_SWEEPS + 1) + 1]
    levels = {k: float(np.median(resistances[k])) for k in chosen}
    spread = np.ptp([*levels.values(), reader.resistance]) / reader.resistance
    if chosen and (len(chosen) > len(typical) or (chosen != typical and spread > _STEADY_SHARE)):
        try:
            test = fit_repeats(
                _gather(segments, chosen, usual, reader, levels), corner, as_whole=True
            )
            reader = _EdgeReader(test, usual)
            readings = reader.read_sweeps(surveys, chosen)
        except EstimationError:  # The typical sweeps have passed the same checks.
            pass
    fit = reader.cell_fit(readings)
    if FITS_POORLY in fit.warnings and surveys[typical[0]].is_disturbed:
        raise EstimationError("a passive cell behind a resistance fits the transient poorly.")
    return fit


def _gather(
    segments: Sequence[neo.Segment],
    chosen: Sequence[int],
    usual: RecordingChain,
    reader: "_EdgeReader | None" = None,
    levels: Mapping[int, float] | None = None,
) -> Repeats:
    """Average the pulses, each moved from its resistance in `levels` to that of the `reader`."""
    repeats = None
    for k in chosen:
        sweep = ClampSweep.of(segments[k])
        train, current = sweep.find_pulses(), sweep.current
        assert train
        train = train._replace(after=min(train.after, round(RECHARGED_S * sweep.rate)))
        if usual.hidden:
            current = current + usual.pass_command(sweep.clean_command())[2]
        if reader and levels:
            current = current - reader.change(sweep.clean_command(), levels[k])
        repeats = repeats or Repeats(train)
        repeats.add(train, sweep.command, np.where(sweep.missing, np.nan, current))
    if not (repeats and repeats.pulses):
        raise EstimationError(NO_TEST_STEP)
    return repeats


class _EdgeReader:
    """It matches edges with the fitted circuit's, whose resistance alone is changed."""

    def __init__(self, test: FittedTest, usual: RecordingChain) -> None:
        self._test, self._usual, self._values = test, usual, test.best.values
        self._chain = replace(usual, values=self._values, poles=test.best.hypothesis.poles)
        self.resistance = float(np.exp(self._values[ClampPlace.LOG_RESISTANCE]))
        # The average over all circuits is a better estimate than the best one's.
        self._excess = float(np.exp(test.figures[0])) - self.resistance
        self._tables: dict[int, tuple[Array, Array, Array]] = {}

    def change(self, command: Array, resistance: float) -> Array:
        """Return the current by which the response at `resistance` exceeds the fitted one."""
        times = np.arange(_SLOWEST_S * self._chain.rate) / self._chain.rate
        change = self._response(times, resistance - self._excess) - self._response(times)
        return through(command - command[0], Kernel(np.diff(change, prepend=0)[None]))[0]

    def read_sweeps(self, surveys: Mapping[int, SweepSurvey], own: list[int]) -> list[EdgeReading]:
        """Read the sweeps with an edge that the fit explains, and the fit's `own`."""
        readings = []
        for k, survey in surveys.items():
            found = [one for pulse in survey.pulses for one in self._read(k, survey, pulse)]
            if k in own or any(reading.is_explained for reading in found):
                readings += found
        return readings

    def cell_fit(self, readings: list[EdgeReading]) -> CellFit:
        """Return the fit with these readings."""
        soma, _, *shares = np.exp(self._values[ClampPlace.CELL :])
        cell = PassiveSoma(soma, max(self._test.best.figures[1], 0), np.array(shares), self._excess)
        resistance, error = self.resistance + self._excess, float(self._test.errors[0])
        return CellFit(cell, self._chain, resistance, error, self._test.warnings, readings)

    def _response(self, times: Array, resistance: float | None = None, leak: float = 0) -> Array:
        values = self._values.copy()
        values[ClampPlace.LOG_RESISTANCE] = np.log(resistance or self.resistance)
        values[ClampPlace.CELL + 1] = np.log(np.exp(values[ClampPlace.CELL + 1]) + leak)
        return circuit.step_response(values, self._chain.poles, times)

    def _table(self, step: CommandStep) -> tuple[Array, Array, Array]:
        """For each factor both edges and the steady current, and what projects the rest away.

        That rest is the holding current, its slope, and a change of the leak.
        """
        if step.length not in self._tables:
            lags = edge_lags(step)
            times = np.concatenate([lags, lags + step.length, [7 / 8 * step.length]]) / step.rate
            rows = np.array([self._response(times, self.resistance * x) for x in _FACTORS])
            rows -= self._usual.hidden_response(times)
            onsets, ends = rows[:, : len(lags)], rows[:, len(lags) : -1]
            early = times[: len(lags)]
            leaking = self._response(early, leak=0.01 / self.resistance) - self._response(early)
            rest, _ = np.linalg.qr(np.transpose([np.ones(len(lags)), lags, leaking]))
            edges = np.array([onsets, ends - onsets])
            self._tables[step.length] = edges - edges @ rest @ rest.T, rows[:, -1], rest
        return self._tables[step.length]

    def _read(self, sweep: int, survey: SweepSurvey, pulse: Pulse) -> list[EdgeReading]:
        assert survey.step
        step, readings = survey.step, []
        tables, steady, rest = self._table(step)
        noise = np.sqrt(survey.spectrum.sum()) / abs(step.size)
        # Behind the filter, only one in so many samples is independent.
        oversampling = max(step.rate / (2 * self._chain.corner), 1)
        for edge, (seen, table) in enumerate(zip(pulse.edges, tables, strict=False)):
            seen = seen - rest @ (seen @ rest)
            best = int(np.clip(((seen - table) ** 2).sum(axis=1).argmin(), 1, len(table) - 2))
            slope = (table[best + 1] - table[best - 1]) / 2
            shift = float(np.clip((seen - table[best]) @ slope / (slope @ slope), -1, 1))
            left = np.std(seen - table[best] - shift * slope)
            spacing = np.log(_FACTORS[1] / _FACTORS[0])
            ohms = self.resistance * _FACTORS[best] * np.exp(shift * spacing)
            error = ohms * spacing * left * np.sqrt(oversampling / (slope @ slope))
            allowed = max(_EXPLAINED_NOISE * noise, _EXPLAINED_SHARE * np.ptp(seen))
            expected = np.interp(best + shift, np.arange(len(steady)), steady)
            leak = (
                self._test.best.figures[1] + _behind(pulse.steady, ohms) - _behind(expected, ohms)
            )
            time = pulse.time + edge * step.length / step.rate
            is_explained = bool(left < allowed and abs(shift) < 1)
            readings.append(
                EdgeReading(
                    sweep,
                    time,
                    ohms + self._excess,
                    error,
                    leak,
                    pulse.unrest,
                    not edge,
                    is_explained,
                )
            )
        return readings


def _behind(conductance: float, resistance: float) -> float:
    """Return the cell's own conductance, which is at most nine times that of the access."""
    return conductance / max(1 - resistance * conductance, 0.1)
