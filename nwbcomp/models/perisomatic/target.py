"""Which step responses the model should match, and their features. All numbers are SI.

The white paper prefers repeated steps of 2 s as the target. It takes a step of 1 s if there are no
such repeats, or if the cell had changed. The rules for this choice are from Allen's software,
except those that are marked as ours.

The white paper also rejects a model in depolarisation block, in which the voltage stays high for
longer than any spike. Here the cell takes the same test, and a model is tested only on currents
that the cell tolerated.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import quantities as pq
from scipy.ndimage import minimum_filter1d

from nwbcomp.analysis.allen import FEATURES, features_of, find_train
from nwbcomp.analysis.landmarks import spike_times
from nwbcomp.core.errors import EstimationError, InputError
from nwbcomp.core.filtering import find_runs
from nwbcomp.core.trace import Trace
from nwbcomp.core.units import Array
from nwbcomp.models.perisomatic.simulator import HeldCurrent
from nwbcomp.models.perisomatic.trials import Trial
from nwbcomp.models.repeats import group_alike
from nwbcomp.traces.protocol import Step

_TABLE_3 = {
    "rate": 0.5,
    "peak": 2e-3,
    "fast_trough": 2e-3,
    "slow_trough": 2e-3,
    "slow_trough_time": 0.05,
    "width": 0.1e-3,
    "rest": 2e-3,
    "latency": 5e-3,
    "first_interval": 1e-3,
    "interval_cv": 0.01,
    "adaptation": 0.001,
    "mean_interval": 0.5e-3,
}
#: The white paper's minimum tolerances, in the order of `FEATURES`.
MINIMUM_TOLERANCES = np.array([_TABLE_3[name] for name in FEATURES])
#: A model rests for this long before the step and after it, which is about its time to settle.
REST_S = 1.0
#: Allen's software counts a voltage above this level for longer than this time as block.
DEPOLARISED_V, _LONGEST_PLATEAU_S = -0.05, 0.05
#: The voltage during a step is kept as this many means.
COURSE_BINS = 100

# The paper's tolerances on timing are far below what a cell varies by from sweep to sweep, and
# would let the timing of one sweep outweigh all else. The default objective allows this much.
_VARIES_BY_SHARE = {
    "rate": 0.05,
    "mean_interval": 0.05,
    "width": 0.1,
    "latency": 0.2,
    "first_interval": 0.2,
}
_VARIES_BY = {"interval_cv": 0.05, "adaptation": 0.01}
# Experimenters adjust the holding current to keep a cell within about this much of one potential.
_SAME_REST_V = 5e-3
_HIGHEST_RATE_HZ = 50_001.0  # Finer sampling slows the search. The 1 allows for a rounded rate.
_SETTLED_S = 0.01  # The voltage after the step is averaged over this long, against noise.
_LONG_STEP_S = 1.5  # This lies between the paper's steps of one and of two seconds.
_SAME_AMPLITUDE_A, _SAME_DURATION_SHARE = 3e-12, 0.01  # Measured repeats differ by this much.
# A target has enough intervals to measure, and fires to the end. A pause is an interval this many
# times its neighbours; a stop is a final silence this many times the last intervals.
_LEAST_RATE_HZ, _PAUSE_RATIO, _STOP_RATIO = 5, 3, 2
# Ours: that rate gives this many spikes in Allen's shortest step. In a briefer one it gives so few
# that the five features of their timing describe the cell's noise.
_AMPLE_SPIKES = 5
# Ours: a step of less than this share of the longest was meant to show a spike, and not a train.
BRIEF_SHARE = 0.2
# Near rheobase firing is erratic. The target is 40 pA stronger, less an error of measurement.
_ABOVE_RHEOBASE_A = 39e-12
# If the intervals' CV exceeds this, a stronger step is taken if its CV is at most this share of it.
_IRREGULAR_CV, _STEADIER_SHARE = 0.3, 0.8
# Ours: a repeated or steadier step is preferred only up to this multiple of the first choice. A
# series may go on until the cell blocks, and its strongest steps say little about the weaker ones.
_FURTHEST_RATIO = 2
# A larger shift of the f-I curve means that the cell had changed by the time of the long steps.
_LARGEST_SHIFT_A = 30e-12
# The test for block is this much stronger than the strongest step that the cell tolerated for this
# share of the target's duration, or of a second. A cell tolerates far more in a briefer step.
_BLOCK_MARGIN_A, _LASTING_SHARE = 10e-12, 0.9
# Ours: the level of block is at least this far above the troughs, or the cell itself might fail.
_ABOVE_TROUGH_V = 10e-3
_CV, _FAST_TROUGH = map(list(FEATURES).index, ["interval_cv", "fast_trough"])


class NoiseRepeats(NamedTuple):
    """The trials that repeat a noise, its `highest` current, and the cell's highest `plateau`."""

    indices: list[int]
    highest: float
    plateau: float


@dataclass(frozen=True, eq=False)
class RecordedStep:
    """One sweep's response to its step.

    `spikes` are threshold times from the onset. `baseline` is the voltage before the step, and
    `course` the binned voltage during it. `peak_margin` is how far a sampled peak may fall short.
    """

    name: str
    amplitude: float
    holding: float
    duration: float
    rate: float
    spikes: Array
    features: Array
    peak_scatter: float
    after_potential: float
    plateau: float
    baseline: float
    course: Array
    peak_margin: float

    @classmethod
    def of(cls, trial: Trial, step: Step) -> "RecordedStep":
        """Measure a trial, on the grid of at most 50 kHz on which the models will be measured."""
        stride = math.ceil(trial.rate / _HIGHEST_RATE_HZ)
        volts, rate = trial.volts[step.first % stride :: stride], trial.rate / stride
        first = step.first // stride
        last = first + (step.last - step.first) // stride
        train = find_train(Trace(volts), rate, first, last)
        peaks = train["peak"] if len(train) else np.zeros(1)
        quiet = min(round(REST_S * rate), trial.quiet_after(step) // stride)
        settled = volts[: last + quiet][-round(_SETTLED_S * rate) - 1 :]
        # A parabola's top lies up to an eighth of its second difference above its highest sample.
        around = volts.take(train["peak_at"].astype(int)[:, None] + [-1, 0, 1], mode="clip")
        return cls(
            trial.name,
            step.amplitude,
            step.holding,
            (last - first) / rate,
            rate,
            (spike_times(train) - first) / rate,
            features_of(Trace(volts), rate, first, last, train),
            float(np.abs(peaks - peaks.mean()).mean()),
            float(abs(settled.mean() - trial.baseline)),
            highest_plateau(volts, rate),
            trial.baseline,
            bin_course(volts[first:last]),
            float(np.sum(around @ [-1, 2, -1]) / 8 / max(len(train), 1)),
        )

    @property
    def has_train(self) -> bool:
        """Whether the step is depolarising, and all twelve features can be measured."""
        return self.amplitude > 0 and not np.isnan(self.features).any()

    @property
    def usable(self) -> bool:
        """Whether the cell fires at 5 Hz or more, to the end of the step and without a pause."""
        intervals = np.diff(self.spikes)
        if not self.has_train or len(self.spikes) < _LEAST_RATE_HZ * self.duration - 1e-6:
            return False
        pauses = intervals[1:-1] > _PAUSE_RATIO * np.maximum(intervals[:-2], intervals[2:])
        stops = self.duration - self.spikes[-1] > _STOP_RATIO * intervals[-2:].mean()
        return not (stops or pauses.any())


@dataclass(frozen=True, eq=False)
class Target:
    """The target step, and the features of the cell's response that a model should match.

    Attributes
    ----------
    sweeps : tuple of str
        The names of the repeats.
    amplitude, holding, duration : float
        The step's amplitude, the holding current from which it starts, and its duration.
    rate : float
        The sampling rate at which features are measured.
    features, tolerances : ndarray
        The features' means over the repeats, and the units in which their errors are counted. A
        tolerance is at least the repeats' standard deviation, and at least `MINIMUM_TOLERANCES`.
    peak_scatter, after_potential : float
        How much the cell's peaks vary, and how far it is from rest a second after the step, or
        when the next stimulus starts if that is sooner.
    block_amplitude : float
        The amplitude of the step that tests for depolarisation block.
    margins : ndarray
        For each feature, the difference that the sampling rate cannot resolve, and that the search
        therefore ignores. It is zero for a feature that is resolved.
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
    margins: Array = field(default_factory=lambda: np.zeros(len(FEATURES)))

    @classmethod
    def of(
        cls,
        repeats: Sequence[RecordedStep],
        steps: Sequence[RecordedStep],
        noises: Sequence[NoiseRepeats] = (),
    ) -> "Target":
        """Make the target from its `repeats`, and from all the cell's `steps` and `noises`."""
        features = np.array([firing.features for firing in repeats])
        holding = float(np.mean([firing.holding for firing in repeats]))
        lasting = min(repeats[0].duration, 1.0) * _LASTING_SHARE
        level = block_level(features[:, _FAST_TROUGH].mean())
        tolerated = [f.amplitude for f in steps if f.duration > lasting and f.plateau <= level]
        tolerated += [noise.highest - holding for noise in noises if noise.plateau <= level]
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
            max(tolerated, default=0.0) + _BLOCK_MARGIN_A,
        )

    def relaxed(self, repeats: Sequence[RecordedStep]) -> "Target":
        """Return the target with tolerances that allow for the cell's variability and sampling."""
        names = list(FEATURES)
        shares, floors = (
            np.array([table.get(name, 0.0) for name in names])
            for table in (_VARIES_BY_SHARE, _VARIES_BY)
        )
        tolerances = np.max([self.tolerances, shares * np.abs(self.features), floors], axis=0)
        # A time is counted in whole samples, and each of its two ends can be a sample off.
        is_coarse = np.array([FEATURES[name] is pq.ms for name in names])
        is_coarse &= MINIMUM_TOLERANCES * self.rate < 1 - _SAME_DURATION_SHARE
        margins, peak = is_coarse * 2 / self.rate, names.index("peak")
        if (missed := np.mean([step.peak_margin for step in repeats])) > MINIMUM_TOLERANCES[peak]:
            margins[peak] = missed
        return replace(self, tolerances=np.maximum(tolerances, margins), margins=margins)

    def starts_from(self, baseline: float) -> bool:
        """Return whether the target step starts from about this potential."""
        return abs(baseline - self["rest"]) <= _SAME_REST_V

    def holding_for(self, trial: Trial) -> float:
        """Return the current in `trial` that corresponds to the model at rest.

        A holding current that was adjusted to keep the cell at one potential only makes up for a
        drift, which the model does not have.
        """
        is_alike = trial.kind() != "noise" and self.starts_from(trial.baseline)
        return trial.protocol.holding if is_alike else self.holding

    def __getitem__(self, feature: str) -> float:
        return float(self.features[list(FEATURES).index(feature)])


def step_stimulus(amplitude: float, duration: float, rate: float) -> tuple[HeldCurrent, int, int]:
    """Return a step between two rests, and its first and last sample."""
    first = round(REST_S * rate)
    last = first + round(duration * rate)
    ends, amperes = np.array([first, last, last + first]), np.array([0.0, amplitude, 0.0])
    return HeldCurrent(ends, amperes, rate), first, last


def bin_course(volts: Array) -> Array:
    """Return the mean of `volts` in each of `COURSE_BINS` equal bins."""
    starts = np.arange(COURSE_BINS) * len(volts) // COURSE_BINS
    return np.add.reduceat(volts, starts) / np.maximum(np.diff(starts, append=len(volts)), 1)


def group_by_duration(steps: list[RecordedStep]) -> list[list[RecordedStep]]:
    """Return the steps in groups of one duration."""
    return _group_steps(steps, _same_duration)


def group_repeats(steps: list[RecordedStep]) -> list[list[RecordedStep]]:
    """Return the steps in groups of one duration and amplitude, the weakest first."""
    return _group_steps(steps, _same_step)


def block_level(fast_trough: float) -> float:
    """Return the voltage above which a cell with such troughs, or its model, must not stay."""
    return max(DEPOLARISED_V, fast_trough + _ABOVE_TROUGH_V)


def highest_plateau(volts: Array, rate: float) -> float:
    """Return the highest level that the voltage keeps for `_LONGEST_PLATEAU_S`."""
    size = round(_LONGEST_PLATEAU_S * rate)
    return float(minimum_filter1d(volts, size, mode="constant", cval=volts.min()).max())


def lasts(condition: np.ndarray, rate: float) -> bool:
    """Return whether `condition` ever holds for longer than `_LONGEST_PLATEAU_S`."""
    return bool(np.diff(find_runs(condition)).max(initial=0) > _LONGEST_PLATEAU_S * rate)


def choose_repeats(steps: Sequence[RecordedStep]) -> list[RecordedStep]:
    """Choose the target sweeps: a repeated long step, or else a step a little above rheobase."""
    usable = [firing for firing in steps if firing.usable]
    if not usable:
        raise EstimationError(
            f"The fit needs a target step, but of {len(steps)} sweeps with a square step, none "
            "fires regularly. The target must be depolarising and follow a baseline, and the cell "
            "must fire at least three spikes, at 5 Hz or more, to the step's end and without a "
            "pause. Record such a step, or name the target with `target_sweeps=`."
        )
    longest = max(firing.duration for firing in usable)
    steps = [firing for firing in steps if firing.duration > BRIEF_SHARE * longest]
    short = [firing for firing in steps if firing.duration < _LONG_STEP_S]
    long = [firing for firing in steps if firing.duration >= _LONG_STEP_S]
    repeated = max(group_repeats([f for f in long if f.usable]), key=len, default=[])
    usable_series = [g for g in group_by_duration(short) if any(f.usable for f in g)]
    series = max(usable_series, key=len, default=[])
    if len(repeated) >= 2 and not (series and abs(_shift(long, series)) > _LARGEST_SHIFT_A):
        return repeated
    return _above_rheobase(series or long)


def named_repeats(steps: Sequence[RecordedStep], names: Sequence[str]) -> list[RecordedStep]:
    """Return the target sweeps that the user named, after checking that they are suitable."""
    known = {firing.name: firing for firing in steps}
    for name in names:
        if name not in known or not known[name].has_train:
            firing = ", ".join(step.name for step in steps if step.has_train)
            raise InputError(
                f"{name!r} is not a sweep with a baseline, a depolarising square step and at least "
                "three spikes. "
                + (f"Choose among {firing}." if firing else "The recording has no such sweep.")
            )
        if not _same_step(known[name], known[names[0]]):
            raise InputError(
                f"The sweeps {names[0]!r} and {name!r} hold different steps. Name only repeats of "
                "one step."
            )
    return [known[name] for name in dict.fromkeys(names)]


def _above_rheobase(steps: list[RecordedStep]) -> list[RecordedStep]:
    rheobase = min(firing.amplitude for firing in steps if len(firing.spikes))
    groups = group_repeats([firing for firing in steps if firing.usable])
    strong = [group for group in groups if group[0].amplitude >= rheobase + _ABOVE_RHEOBASE_A]
    ample = [group for group in strong if min(len(f.spikes) for f in group) >= _AMPLE_SPIKES]
    candidates = ample or strong or groups[-1:]
    furthest = _FURTHEST_RATIO * abs(candidates[0][0].amplitude)
    near = [group for group in candidates if group[0].amplitude <= furthest]
    # Only repeats show the cell's variability, in which the white paper measures errors.
    chosen, *stronger = [group for group in near if len(group) >= 2] or near

    def irregularity(group: list[RecordedStep]) -> float:
        return float(np.mean([firing.features[_CV] for firing in group]))

    if irregularity(chosen) <= _IRREGULAR_CV:
        return chosen
    wanted = _STEADIER_SHARE * irregularity(chosen)
    return next((group for group in stronger if irregularity(group) <= wanted), chosen)


def _shift(long: list[RecordedStep], series: list[RecordedStep]) -> float:
    """Return how far, in amperes, the `long` steps lie from a line through the f-I `series`."""
    span = series[0].duration
    silent = max((f.amplitude for f in series if not len(f.spikes)), default=-np.inf)
    rheobase = min(f.amplitude for f in series if len(f.spikes))
    points = [(f.amplitude, len(f.spikes)) for f in series if f.amplitude >= min(silent, rheobase)]
    amplitudes, counts = np.transpose(points)
    if np.ptp(amplitudes) < _SAME_AMPLITUDE_A or np.ptp(counts) == 0:
        return 0.0
    slope, intercept = np.polyfit(amplitudes, counts, 1)
    fired = [(f.amplitude, np.sum(f.spikes < span)) for f in long if len(f.spikes)]
    return float(np.mean([amplitude - (count - intercept) / slope for amplitude, count in fired]))


def _same_duration(first: RecordedStep, second: RecordedStep) -> bool:
    return math.isclose(first.duration, second.duration, rel_tol=_SAME_DURATION_SHARE)


def _same_step(first: RecordedStep, second: RecordedStep) -> bool:
    return (
        _same_duration(first, second)
        and abs(first.amplitude - second.amplitude) < _SAME_AMPLITUDE_A
    )


def _group_steps(
    steps: list[RecordedStep], alike: Callable[[RecordedStep, RecordedStep], bool]
) -> list[list[RecordedStep]]:
    """Return the steps in groups that are `alike`, the weakest first."""
    return sorted(group_alike(steps, alike), key=lambda group: group[0].amplitude)
