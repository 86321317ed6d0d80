"""Stage 2: the cell from one fit of its test pulses, and the resistance at each of them.

Separating the access resistance from the cell's early charging is uncertain by a few percent, and
each fit would separate them differently. The cell is therefore fitted once, and each edge of each
pulse is compared with that fit with only the resistance free. A change can then be measured to a
fraction of a percent. Sweeps that the fit does not explain, because the cell or the amplifier
changed, get another fit.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import neo
import numpy as np

from nwbcomp.analysis.membrane import circuit
from nwbcomp.analysis.membrane.checks import FITS_POORLY, AlteredTransientError
from nwbcomp.analysis.membrane.circuit import ClampPlace
from nwbcomp.analysis.membrane.command import NO_TEST_STEP, CommandStep
from nwbcomp.analysis.membrane.measurement import FittedTest, fit_repeats
from nwbcomp.analysis.membrane.repeats import Repeats
from nwbcomp.compensators.robust.tuning import CLEAR_ERRORS
from nwbcomp.core.electrode import Kernel
from nwbcomp.core.errors import EstimationError
from nwbcomp.core.units import Array
from nwbcomp.voltage_clamp.kernels import PassiveSoma, RecordingChain, through
from nwbcomp.voltage_clamp.sweeps import ClampSweep, Pulse, SweepSurvey, edge_lags

#: A dial, or a value that the user gives and no test confirms, is off by about this fraction.
DIAL_ERROR = 0.1

_MOST_SWEEPS = 20  # With more sweeps in a fit, the circuit's own error outweighs the noise.
_MOST_FITS = 6  # This limits the time that is spent on one setting of the amplifier.
# These multiples of the fitted resistance are tried. Between them, a parabola is good to 0.1%.
_FACTORS = np.geomspace(1 / 6, 6, 91)
# An edge is explained if its residual is within this multiple of its noise, or this fraction of its
# peak. It is near the fit if that holds once the leak and the baseline's slope are free.
_EXPLAINED_NOISE, _EXPLAINED_SHARE = 2.5, 0.025
_FEWEST_CHANGED = 3  # If this many sweeps are only near a fit, the cell has changed.
_LEAST_PIPETTE_F = -3e-12  # Nobody cancels this much more than the pipette's own capacitance.
# If a fit fails, sweeps within this multiple of its farthest sweep's distance fail too.
_ALIKE_DISTANCE = 2.0
_CALM_FACTOR = 3.0  # A pulse with this multiple of the typical disturbance would worsen the fit.
_STEADY_SHARE = 0.02  # A resistance that varies by less does not bend the mean transient.
# The finite difference changes the leak by this fraction of the access conductance.
_LEAK_NUDGE = 0.01
# On a real neuron, the access moved by over twice this fraction with the span that was fitted.
_LEAST_ERROR = 0.05
_SLOWEST_S = 0.15  # A change of the resistance does not affect the transient after this time.
# Fits are compared by their capacitance at this frequency. The total capacitance depends on a tail
# that is lost in noise, and at higher frequencies it depends on the access and the filter.
_COMPARED_HZ = 20.0
# Two fits of one cell differ in that capacitance by up to the first fraction, plus the second for
# each volt between their potentials. A real neuron changed by over half of that from -70 to -50 mV.
_CAPACITANCE_SCATTER, _CAPACITANCE_PER_V = 0.05, 20.0
_LEAK_AS_CHARGING = 0.1  # A fit may mistake this fraction of the leak for slow charging.

_SEEMS_OFF = (
    "The test pulse looks like that of an uncompensated cell behind {:.3g} MOhm. If so, too "
    "little has been corrected. Check that the stated compensation was on in this sweep, and check "
    "the resistance on its dial. If it was off, correct the sweep without those settings."
)


class EdgeReading(NamedTuple):
    """One edge's resistance in ohms and its pulse's leak in siemens, with their errors."""

    sweep: int
    time: float
    resistance: float
    error: float
    leak: float
    leak_error: float
    is_onset: bool
    is_near: bool
    is_explained: bool


@dataclass(frozen=True, eq=False)
class CellFit:
    """A fitted test, and the `readings` of the sweeps that it explains.

    Attributes
    ----------
    cell : PassiveSoma
        The fitted cell, with the leak that flows at the end of the step.
    error : float
        The standard error that all the readings share, as a fraction of the fitted resistance.
    potential : float
        The middle of the test's step, in volts.
    """

    cell: PassiveSoma
    chain: RecordingChain
    resistance: float
    error: float
    warnings: list[str]
    readings: list[EdgeReading]
    potential: float

    def check_charge(self, other: "CellFit") -> None:
        """Raise `AlteredTransientError` if a part of the `other` fit's capacitance is missing."""
        own, full = (fit.cell.admittance(np.array([_COMPARED_HZ]))[0].imag for fit in (self, other))
        allowed = _CAPACITANCE_SCATTER + _CAPACITANCE_PER_V * abs(self.potential - other.potential)
        # A drug's conductance looks like a capacitance as it relaxes, of at most half its size.
        of_leak = abs(self.cell.leak - other.cell.leak) / 2 + _LEAK_AS_CHARGING * other.cell.leak
        if own * (1 + allowed) + of_leak < full:
            raise AlteredTransientError(
                f"The transient holds {1 - own / full:.0%} less charge than in the electrode's "
                "other sweeps, as when the amplifier compensates. If the cell itself changed, "
                "read and correct these sweeps separately from the others (`sweeps=`)."
            )


def fit_cells(
    segments: Sequence[neo.Segment], surveys: Mapping[int, SweepSurvey], usual: RecordingChain
) -> tuple[list[CellFit], dict[int, EstimationError]]:
    """Return fits for the sweeps of one amplifier setting, and why any others have none.

    What the `usual` chain hides is added to the current before it is fitted.
    """
    left = {k: survey for k, survey in surveys.items() if survey.pulses}
    fits, failures = list[CellFit](), dict[int, EstimationError]()
    for spare in reversed(range(_MOST_FITS)):
        # A disturbed pulse is fitted only if nothing else shows the cell.
        seeds = {k: survey for k, survey in left.items() if not survey.is_disturbed}
        if not (seeds := seeds or ({} if fits or failures else left)):
            break
        typical, alike = _typical_sweeps(seeds)
        try:
            fit = _fit_cell(segments, left, typical, usual)
            done = {reading.sweep for reading in fit.readings}
            explained = {r.sweep for r in fit.readings if r.is_explained or r.sweep in typical}
            if spare and len((done - explained) & seeds.keys()) >= _FEWEST_CHANGED:
                done = explained
            fits.append(replace(fit, readings=[r for r in fit.readings if r.sweep in done]))
        except EstimationError as error:
            failures |= dict.fromkeys(done := set(alike), error)
        left = {k: survey for k, survey in left.items() if k not in done}
    unlike = AlteredTransientError(
        "The sweep's transient is unlike those of the cell's other sweeps."
    )
    return fits, failures | dict.fromkeys(left, unlike)


def warn_if_off(
    segments: Sequence[neo.Segment], surveys: Mapping[int, SweepSurvey], fit: CellFit
) -> CellFit:
    """Return the `fit` of a hidden transient, with a warning if the compensation seems off.

    If it was off, the pulses also fit as they were recorded. Compensated pulses can do so too, so
    the warning also needs a sign that the added transient never flowed: the fit puts it in parallel
    with the plain access, mistakes it for the pipette's, or is far from the dial.
    """
    own, chain = {reading.sweep: surveys[reading.sweep] for reading in fit.readings}, fit.chain
    most = chain.dial * (1 + DIAL_ERROR / surveys[fit.readings[0].sweep].amplifier.kept)
    for plain in fit_cells(segments, own, chain.hiding(None, 0.0))[0]:
        least = (1 + CLEAR_ERRORS * fit.error) / (1 / plain.resistance + 1 / chain.dial)
        # The current rises too slowly for its filter, as when it is compensated.
        if plain.warnings:
            least = min(least, (1 - CLEAR_ERRORS * fit.error) * chain.dial)
        pipette = (chain.values - plain.chain.values)[ClampPlace.PIPETTE]
        if not least < fit.resistance < most or pipette > -_LEAST_PIPETTE_F:
            return replace(fit, warnings=[_SEEMS_OFF.format(plain.resistance / 1e6), *fit.warnings])
    return fit


def _typical_sweeps(surveys: Mapping[int, SweepSurvey]) -> tuple[list[int], list[int]]:
    """Return the typical half of the sweeps with the best test step, and all similar sweeps."""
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
    """Fit the `typical` sweeps, then refit with all explained sweeps at a common resistance."""
    corner, step = surveys[typical[0]].amplifier.corner, surveys[typical[0]].step

    def fit_sweeps(chosen: list[int], *moving: Any) -> _EdgeReader:
        repeats = _gather(segments, {k: surveys[k] for k in chosen}, usual, *moving)
        return _EdgeReader(fit_repeats(repeats, corner, as_whole=True), usual)

    reader = fit_sweeps(typical)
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
        with suppress(EstimationError):  # The typical sweeps have passed the same checks.
            reader = fit_sweeps(chosen, reader, levels)
            readings = reader.read_sweeps(surveys, chosen)
    fit = reader.cell_fit(readings)
    if FITS_POORLY in fit.warnings and not usual.hidden:
        raise AlteredTransientError("A passive cell behind a resistance fits the transient poorly.")
    if fit.chain.values[ClampPlace.PIPETTE] < _LEAST_PIPETTE_F and not usual.hidden:
        raise AlteredTransientError("The start of the transient is missing.")
    return fit


def _gather(
    segments: Sequence[neo.Segment],
    chosen: Mapping[int, SweepSurvey],
    usual: RecordingChain,
    reader: "_EdgeReader | None" = None,
    levels: Mapping[int, float] | None = None,
) -> Repeats:
    """Average the pulses, each moved from its resistance in `levels` to that of the `reader`."""
    # The sweep's own stimulus may follow soon, and would be mistaken for a part of every repeat.
    repeats, quiet = None, int(np.median([one.pulses[0].quiet for one in chosen.values()]))
    for k in chosen:
        sweep = ClampSweep.of(segments[k])
        train, current = sweep.find_pulses(), sweep.current
        assert train
        train = train._replace(after=min(train.after, quiet))
        if usual.hidden:
            current = current + usual.pass_command(sweep.clean_command())[2]
        if reader and levels:
            current = current - reader.change(sweep.clean_command(), levels[k])
        repeats = repeats or Repeats(train)
        repeats.add(train, sweep.command, np.where(sweep.missing, np.nan, current))
    if not (repeats and repeats.pulses):
        raise EstimationError(NO_TEST_STEP)
    return repeats


class _EdgeTable(NamedTuple):
    """The fitted circuit's response to a pulse, with a row for each of `_FACTORS`.

    Attributes
    ----------
    edges, steady : ndarray
        The response around the onset and the end, and its mean over the last quarter.
    leaking : ndarray
        The change of the response around the onset per siemens of added leak.
    free, shapes : ndarray
        A basis of `leaking`, a level and a slope, and the `edges` with that basis projected out.
    """

    edges: Array
    steady: Array
    leaking: Array
    free: Array
    shapes: Array


class _EdgeReader:
    """A matcher of recorded edges to the fitted circuit's, in which only the resistance varies."""

    def __init__(self, test: FittedTest, usual: RecordingChain) -> None:
        self._test, self._usual, self._values = test, usual, test.best.values
        self._chain = replace(usual, values=self._values, poles=test.best.hypothesis.poles)
        self.resistance = float(np.exp(self._values[ClampPlace.LOG_RESISTANCE]))
        # The average over all circuits is a better estimate than the best one's.
        self._excess = float(np.exp(test.figures[0])) - self.resistance
        self._tables: dict[int, _EdgeTable] = {}

    def change(self, command: Array, resistance: float) -> Array:
        """Return the current by which the response at `resistance` exceeds the fitted one."""
        times = np.arange(_SLOWEST_S * self._chain.rate) / self._chain.rate
        change = self._response(times, resistance - self._excess) - self._response(times)
        return through(command - command[0], Kernel(np.diff(change, prepend=0)[None]))[0]

    def read_sweeps(self, surveys: Mapping[int, SweepSurvey], own: list[int]) -> list[EdgeReading]:
        """Return the readings of the fit's `own` sweeps, and of others with an edge near it."""
        readings = []
        for k, survey in surveys.items():
            found = [one for pulse in survey.pulses for one in self._read(k, survey, pulse)]
            if k in own or any(reading.is_near for reading in found):
                readings += found
        return readings

    def cell_fit(self, readings: list[EdgeReading]) -> CellFit:
        """Return the fit with these readings."""
        soma, _, *shares = np.exp(self._values[ClampPlace.CELL :])
        cell = PassiveSoma(soma, max(self._test.best.figures[1], 0), np.array(shares), self._excess)
        resistance, error = self.resistance + self._excess, max(self._test.errors[0], _LEAST_ERROR)
        (holding, size), warnings = self._test.transient.repeats.levels(), self._test.warnings
        return CellFit(cell, self._chain, resistance, error, warnings, readings, holding + size / 2)

    def _response(self, times: Array, resistance: float | None = None, leak: float = 0) -> Array:
        values = self._values.copy()
        values[ClampPlace.LOG_RESISTANCE] = np.log(resistance or self.resistance)
        values[ClampPlace.CELL + 1] = np.log(np.exp(values[ClampPlace.CELL + 1]) + leak)
        return circuit.step_response(values, self._chain.poles, times)

    def _table(self, step: CommandStep) -> _EdgeTable:
        if step.length not in self._tables:
            lags = edge_lags(step)
            times = np.concatenate([lags, lags + step.length, [7 / 8 * step.length]]) / step.rate
            rows = np.array([self._response(times, self.resistance * x) for x in _FACTORS])
            rows -= self._usual.hidden_response(times)
            onsets, ends = rows[:, : len(lags)], rows[:, len(lags) : -1]
            edges, early = np.array([onsets, ends - onsets]), times[: len(lags)]
            nudge = _LEAK_NUDGE / self.resistance
            leaking = (self._response(early, leak=nudge) - self._response(early)) / nudge
            free, _ = np.linalg.qr(np.transpose([np.ones(len(lags)), lags, leaking]))
            shapes = edges - edges @ free @ free.T
            self._tables[step.length] = _EdgeTable(edges, rows[:, -1], leaking, free, shapes)
        return self._tables[step.length]

    def _read(self, sweep: int, survey: SweepSurvey, pulse: Pulse) -> Iterator[EdgeReading]:
        assert survey.step
        step, table = survey.step, self._table(survey.step)
        noise = np.sqrt(survey.spectrum.sum()) / abs(step.size)
        # Behind the filter, only one in this many samples is independent.
        oversampling = max(step.rate / (2 * self._chain.corner), 1)
        spacing = np.log(_FACTORS[1] / _FACTORS[0])
        for edge, seen in enumerate(pulse.edges):
            shape, shapes = seen - table.free @ (seen @ table.free), table.shapes[edge]
            best = int(np.clip(((shape - shapes) ** 2).sum(axis=1).argmin(), 1, len(shapes) - 2))
            slope = (shapes[best + 1] - shapes[best - 1]) / 2
            shift = float(np.clip((shape - shapes[best]) @ slope / (slope @ slope), -1, 1))
            weights = np.array([-shift / 2, 1, shift / 2])
            rows = slice(best - 1, best + 2)
            ohms = self.resistance * _FACTORS[best] * np.exp(shift * spacing)
            change = _behind(pulse.steady, ohms) - _behind(weights @ table.steady[rows], ohms)
            expected = weights @ table.edges[edge, rows] + (-1) ** edge * change * table.leaking
            left = np.std(shape - weights @ shapes[rows])
            allowed = max(_EXPLAINED_NOISE * noise, _EXPLAINED_SHARE * np.ptp(shape))
            is_near = bool(left < allowed and abs(shift) < 1)
            yield EdgeReading(
                sweep,
                pulse.time + edge * step.length / step.rate,
                ohms + self._excess,
                ohms * spacing * left * np.sqrt(oversampling / (slope @ slope)),
                self._test.best.figures[1] + change,
                pulse.unrest,
                not edge,
                is_near,
                is_near and bool(np.std(seen - expected) < allowed),
            )


def _behind(conductance: float, resistance: float) -> float:
    """Return the cell's own conductance, which is at most nine times that of the access."""
    return conductance / max(1 - resistance * conductance, 0.1)
