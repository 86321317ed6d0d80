"""How a cell behaves over all its steps, and how far a model is from that. All numbers are SI.

One firing step determines neither the input resistance nor the f-I curve. So the default objective
also compares the responses to subthreshold steps, the rheobase and the firing at several currents.
Neighbouring steps are averaged, which reduces both their noise and the number of simulations.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nwbcomp.core.units import Array
from nwbcomp.models.perisomatic.simulator import Simulator
from nwbcomp.models.perisomatic.target import (
    COURSE_BINS,
    REST_S,
    RecordedStep,
    Target,
    bin_course,
    group_by_duration,
    lasts,
    step_stimulus,
)

# This many currents of each kind are simulated. Three negative currents show the rectification.
_NEGATIVE_PROBES, _POSITIVE_PROBES, _FIRING_PROBES = 3, 1, 5
_PROBE_RATE_HZ = 5000.0  # Only spike times and slow voltages are read, so this is ample.
# A subthreshold response is compared in windows that double in length, so that the charging, the
# sag and the steady state count alike.
_WINDOW_STARTS = np.array([0, 2, 4, 8, 16, 32, 64]) * COURSE_BINS // 100
_WINDOW_SIZES = np.diff(_WINDOW_STARTS, append=COURSE_BINS)
# These tolerances are about what a healthy cell varies by between repeats of a step.
_VOLTAGE_TOLERANCE_V = 0.5e-3
_COUNT_TOLERANCE, _COUNT_SHARE = 1.0, 0.05
_RHEOBASE_SHARE = 0.1
_ABOVE_PLATEAU_V = 2e-3  # Without this margin, the test for block would reject a perfect model.
# Spikes in a step of at most this share of a silent step are taken to be spontaneous.
_SPONTANEOUS_SHARE = 0.5
# The model's rheobase is searched for up to this multiple of the cell's, with this many halvings.
_COARSE_RHEOBASE, _FINE_RHEOBASE = (2, 5), (10, 12)


class Families(NamedTuple):
    """The steps that show a cell's behaviour, each list in order of amplitude.

    The `negative` and the small `positive` steps have the same duration, and no spikes. The
    `silent` steps lie below the rheobase. Together with the `firing` steps they form the f-I curve.
    """

    negative: list[RecordedStep]
    positive: list[RecordedStep]
    silent: list[RecordedStep]
    firing: list[RecordedStep]

    @classmethod
    def of(cls, steps: Sequence[RecordedStep], target: Target) -> "Families":
        """Sort the steps that start from the target's resting potential into families.

        Where there are steps of several durations, the family with the most recorded time is used.
        """
        steps = [s for s in steps if target.starts_from(s.baseline) or s.name in target.sweeps]
        groups = group_by_duration(sorted(steps, key=lambda step: step.amplitude))

        def longest(families: list[list[RecordedStep]]) -> list[RecordedStep]:
            return max(families, key=lambda family: sum(s.duration for s in family), default=[])

        positives = [[step for step in group if step.amplitude > 0] for group in groups]
        series = longest([group for group in positives if any(len(s.spikes) for s in group)])
        counts = [len(step.spikes) for step in series]
        # The f-I curve ends at its highest count, since stronger steps drive the cell into block.
        last = len(counts) - int(np.argmax(counts[::-1]))
        silent = max((s.amplitude for s in series[:last] if not len(s.spikes)), default=0.0)
        evoked = [len(s.spikes) > 0 and s.amplitude > _SPONTANEOUS_SHARE * silent for s in series]
        first = evoked.index(True)
        quiet = [[s for s in group if not len(s.spikes) and s not in series] for group in groups]
        small = longest([group for group in quiet if group and group[0].amplitude < 0])
        split = sum(step.amplitude < 0 for step in small)
        return cls(small[:split], small[split:], series[:first], series[first:last])

    def without(self, left_out: Sequence[RecordedStep]) -> "Families":
        """Return the families without the steps in `left_out`."""
        return Families(*([step for step in steps if step not in left_out] for steps in self))


class Probe(NamedTuple):
    """A step to simulate, and the cell's mean `response` to the recorded steps around it.

    `plateau` is the highest level at which the cell's voltage stayed in those steps.
    """

    amplitude: float
    duration: float
    response: Array
    plateau: float


@dataclass(frozen=True, eq=False)
class Behaviour:
    """What the default objective compares, beside the features of the target step.

    Attributes
    ----------
    rest : float
        The potential from which the steps start.
    subthreshold : list of Probe
        Each response is the voltage's deflection in each window.
    firing : list of Probe
        Each response is a spike count, with a fraction for the last interval.
    rheobase : pair of float
        The cell's rheobase lies between these two steps. The lower one is zero if every step fires.
    """

    rest: float
    subthreshold: list[Probe]
    firing: list[Probe]
    rheobase: tuple[float, float]

    @classmethod
    def of(cls, families: Families, target: Target) -> "Behaviour":
        """Summarise the steps that are fitted."""
        negative, positive, silent, firing = families

        def deflection(step: RecordedStep) -> Array:
            return _in_windows(step.course) - step.baseline

        return cls(
            float(np.median([step.baseline for step in negative] or target["rest"])),
            _probes(negative, _NEGATIVE_PROBES, deflection)
            + _probes(positive, _POSITIVE_PROBES, deflection),
            _probes(firing, _FIRING_PROBES, lambda step: _count(step.spikes, step.duration)),
            (silent[-1].amplitude if silent else 0.0, firing[0].amplitude),
        )

    def subthreshold_errors(self, cell: Simulator) -> Array:
        """Return the model's signed error in each window of each probe, in tolerances."""
        errors = []
        for amplitude, duration, deflection, _ in self.subthreshold:
            volts, _ = respond_to_step(cell, amplitude, duration)
            errors.append(_in_windows(bin_course(volts)) - self.rest - deflection)
        return np.ravel(errors) / _VOLTAGE_TOLERANCE_V

    def firing_errors(self, cell: Simulator, block_level: float) -> Array | None:
        """Return the model's signed error in each spike count and the rheobase, in tolerances.

        Return None if the model goes into a block that the cell did not, by staying above both
        `block_level` and the cell's own plateau. It could otherwise match a low count by blocking.
        """
        errors = []
        for amplitude, duration, count, plateau in self.firing:
            volts, spikes = respond_to_step(cell, amplitude, duration)
            if lasts(volts > max(block_level, plateau + _ABOVE_PLATEAU_V), _PROBE_RATE_HZ):
                return None
            tolerance = max(_COUNT_TOLERANCE, _COUNT_SHARE * count.item())
            errors.append((_count(spikes, duration) - count).item() / tolerance)
        found = self.find_rheobase(cell)
        miss = found - np.clip(found, *self.rheobase)
        return np.array([*errors, miss / (_RHEOBASE_SHARE * self.rheobase[1])])

    def find_rheobase(self, cell: Simulator, is_fine: bool = False) -> float:
        """Return the weakest step that fires the model, by bisection.

        The search needs only a coarse value, which is limited to twice the cell's rheobase. A fine
        value is NaN if the model stays silent at ten times the cell's rheobase.
        """
        multiple, halvings = _FINE_RHEOBASE if is_fine else _COARSE_RHEOBASE
        low, high = 0.0, (strongest := multiple * self.rheobase[1])
        for _ in range(halvings):
            middle = (low + high) / 2
            fires = len(respond_to_step(cell, middle, self.firing[0].duration)[1])
            low, high = (low, middle) if fires else (middle, high)
        return np.nan if is_fine and high == strongest else (low + high) / 2

    def sizes(self) -> tuple[int, int]:
        """Return how many subthreshold errors and how many firing errors there are."""
        return len(self.subthreshold) * len(_WINDOW_STARTS), len(self.firing) + 1


def respond_to_step(cell: Simulator, amplitude: float, duration: float) -> tuple[Array, Array]:
    """Return the model's voltage during a step from rest, and its spike times from the onset."""
    stimulus, first, _ = step_stimulus(amplitude, duration, _PROBE_RATE_HZ)
    volts, spikes = cell.run(stimulus._replace(ends=stimulus.ends[:2]))
    return volts[first:], spikes[spikes >= REST_S] - REST_S


def _probes(
    steps: list[RecordedStep], count: int, measure: Callable[[RecordedStep], Array]
) -> list[Probe]:
    """Divide `steps` into at most `count` sets of neighbours, and average each set."""
    runs = np.array_split(np.arange(len(steps)), count)
    return [
        Probe(
            float(np.mean([steps[k].amplitude for k in run])),
            steps[0].duration,
            np.mean([measure(steps[k]) for k in run], axis=0),
            max(steps[k].plateau for k in run),
        )
        for run in runs
        if len(run)
    ]


def _in_windows(course: Array) -> Array:
    return np.add.reduceat(course, _WINDOW_STARTS) / _WINDOW_SIZES


def _count(spikes: Array, duration: float) -> Array:
    """Count the spikes with a fraction for the last interval, so that the count varies smoothly."""
    if len(spikes) < 2:
        return np.array(float(len(spikes)))
    return np.array(len(spikes) - 0.5 + min((duration - spikes[-1]) / (spikes[-1] - spikes[-2]), 1))
