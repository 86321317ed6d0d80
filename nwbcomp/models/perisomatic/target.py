"""Which step responses the model should match, and their features. All numbers are SI."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nwbcomp.analysis.allen import FEATURES, features_of, landmarks
from nwbcomp.analysis.steps import Step
from nwbcomp.core.errors import EstimationError, InputError
from nwbcomp.core.units import Array
from nwbcomp.models.perisomatic.trials import Trial

#: The white paper's table 3, in the order of `FEATURES`.
MINIMUM_TOLERANCES = np.array(
    [0.5, 2e-3, 2e-3, 2e-3, 0.05, 0.1e-3, 2e-3, 5e-3, 1e-3, 0.01, 0.001, 0.5e-3]
)
#: How long a model rests before the step, and again after it.
REST_TIME = 1.0

_HIGHEST_RATE = 50_001.0
_LONG_STEP = 1.5
_SAME_AMPLITUDE = 3e-12
_CV = list(FEATURES).index("interval_cv")


@dataclass(frozen=True, eq=False)
class Firing:
    """One sweep's response to its step. `spikes` are threshold times from the onset."""

    name: str
    amplitude: float
    holding: float
    duration: float
    rate: float
    spikes: Array
    features: Array
    peak_scatter: float
    after_potential: float

    @classmethod
    def of(cls, trial: Trial, step: Step) -> "Firing":
        """Measure a trial, on the grid of at most 50 kHz on which the models will be measured."""
        stride = math.ceil(trial.rate / _HIGHEST_RATE)
        volts, rate = trial.volts[step.first % stride :: stride], trial.rate / stride
        first = step.first // stride
        last = first + (step.last - step.first) // stride
        marks = landmarks(volts, rate, first, last)
        peaks = volts[marks.peak] if len(marks.peak) else np.zeros(1)
        settled = volts[: last + round(REST_TIME * rate)][-round(0.01 * rate) - 1 :]
        return cls(
            trial.name,
            step.amplitude,
            step.baseline,
            (last - first) / rate,
            rate,
            (marks.threshold - first) / rate,
            features_of(volts, rate, first, last, marks),
            float(np.abs(peaks - peaks.mean()).mean()),
            float(abs(settled.mean() - np.median(volts[: first + 1]))),
        )

    @property
    def usable(self) -> bool:
        """Whether it fires at 5 Hz or more, to the end of the step and without a pause."""
        intervals = np.diff(self.spikes)
        if np.isnan(self.features).any() or len(self.spikes) < 5 * self.duration - 1e-6:
            return False
        pauses = intervals[1:-1] > 3 * np.maximum(intervals[:-2], intervals[2:])
        return self.duration - self.spikes[-1] <= 2 * intervals[-2:].mean() and not pauses.any()


@dataclass(frozen=True, eq=False)
class Target:
    """What a model should do.

    Attributes
    ----------
    sweeps : tuple of str
        The names of the repeats.
    amplitude, holding, duration : float
        The step, which starts from the current `holding`.
    rate : float
        The sampling rate at which features are measured.
    features, tolerances : ndarray
        The means over the repeats; their standard deviations, or `MINIMUM_TOLERANCES` if more.
    peak_scatter, after_potential : float
        How much the cell's peaks vary, and how far it is from rest a second after the step.
    block_amplitude : float
        The step that tests for depolarisation block.
    """

    sweeps: tuple[str, ...]
    amplitude: float
    holding: float
    duration: float
    rate: float
    features: Array
    tolerances: Array
    peak_scatter: float
    after_potential: float
    block_amplitude: float

    @classmethod
    def of(cls, repeats: Sequence[Firing], steps: Sequence[Firing], noise: float) -> "Target":
        """From the chosen `repeats`, all `steps`, and the highest current of any `noise`."""
        features = np.array([firing.features for firing in repeats])
        holding = float(np.mean([firing.holding for firing in repeats]))
        # Briefer steps are often far stronger than the cell could bear for long.
        lasting = min(repeats[0].duration, 1.0) * 0.9
        strongest = max(noise - holding, *(f.amplitude for f in steps if f.duration > lasting))
        return cls(
            tuple(firing.name for firing in repeats),
            float(np.mean([firing.amplitude for firing in repeats])),
            holding,
            repeats[0].duration,
            repeats[0].rate,
            features.mean(axis=0),
            np.maximum(features.std(axis=0), MINIMUM_TOLERANCES),
            max(firing.peak_scatter for firing in repeats),
            max(firing.after_potential for firing in repeats),
            strongest + 10e-12,
        )

    def __getitem__(self, feature: str) -> float:
        return float(self.features[list(FEATURES).index(feature)])


def choose_repeats(steps: Sequence[Firing]) -> list[Firing]:
    """The sweeps to fit: a repeated long step, or else one a little above rheobase."""
    usable = [firing for firing in steps if firing.usable]
    if not usable:
        raise EstimationError(
            f"{len(steps)} sweeps hold a square step, and none fires at 5 Hz or more, with three "
            "spikes at least, to the step's end and without a pause. Record such a step, or name "
            "the sweeps to fit (target_sweeps, or --target)."
        )
    short = [firing for firing in steps if firing.duration < _LONG_STEP]
    long = [firing for firing in steps if firing.duration >= _LONG_STEP]
    repeated = max(_grouped([f for f in long if f.usable], _same_step), key=len, default=[])
    series = [g for g in _grouped(short, _same_duration) if any(f.usable for f in g)]
    survey = max(series, key=len, default=[])
    if len(repeated) >= 2 and not (survey and abs(_shift(long, survey)) > 30e-12):
        return repeated
    return _above_rheobase(survey or long)


def named_repeats(steps: Sequence[Firing], names: Sequence[str]) -> list[Firing]:
    """The sweeps that the user chose."""
    known = {firing.name: firing for firing in steps}
    for name in names:
        if name not in known or np.isnan(known[name].features).any():
            firing = [f.name for f in steps if not np.isnan(f.features).any()]
            raise InputError(
                f"{name!r} is not a sweep with a square step and three spikes or more. "
                f"Choose among: {', '.join(firing) or 'there is none'}."
            )
        if not _same_step(known[name], known[names[0]]):
            raise InputError(
                f"{names[0]!r} and {name!r} hold different steps. Name repeats of one."
            )
    return [known[name] for name in dict.fromkeys(names)]


def _above_rheobase(steps: list[Firing]) -> list[Firing]:
    rheobase = min(firing.amplitude for firing in steps if len(firing.spikes))
    groups = _grouped([firing for firing in steps if firing.usable], _same_step)
    chosen, *stronger = [g for g in groups if g[0].amplitude >= rheobase + 39e-12] or groups[-1:]

    def irregularity(group: list[Firing]) -> float:
        return float(np.mean([firing.features[_CV] for firing in group]))

    if irregularity(chosen) <= 0.3:
        return chosen
    return next((g for g in stronger if irregularity(g) <= 0.8 * irregularity(chosen)), chosen)


def _shift(long: list[Firing], survey: list[Firing]) -> float:
    """How far the `long` steps lie, in amperes, beside the line through the survey's f-I curve."""
    span = survey[0].duration
    silent = max((f.amplitude for f in survey if not len(f.spikes)), default=-np.inf)
    rheobase = min(f.amplitude for f in survey if len(f.spikes))
    points = [(f.amplitude, len(f.spikes)) for f in survey if f.amplitude >= min(silent, rheobase)]
    amplitudes, counts = np.transpose(points)
    if np.ptp(amplitudes) < _SAME_AMPLITUDE or np.ptp(counts) == 0:
        return 0.0
    slope, intercept = np.polyfit(amplitudes, counts, 1)
    fired = [(f.amplitude, np.sum(f.spikes < span)) for f in long if len(f.spikes)]
    return float(np.mean([amplitude - (count - intercept) / slope for amplitude, count in fired]))


def _same_duration(first: Firing, second: Firing) -> bool:
    return math.isclose(first.duration, second.duration, rel_tol=0.01)


def _same_step(first: Firing, second: Firing) -> bool:
    return (
        _same_duration(first, second) and abs(first.amplitude - second.amplitude) < _SAME_AMPLITUDE
    )


def _grouped(steps: list[Firing], alike: Callable[[Firing, Firing], bool]) -> list[list[Firing]]:
    """Groups of like steps, the weakest first."""
    groups: list[list[Firing]] = []
    for firing in steps:
        home = next((group for group in groups if alike(group[0], firing)), None)
        if home is None:
            groups.append([firing])
        else:
            home.append(firing)
    return sorted(groups, key=lambda group: group[0].amplitude)
