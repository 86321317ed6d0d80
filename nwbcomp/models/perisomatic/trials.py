"""The user's sweeps as the fit sees them, and what kind of stimulus each one holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import neo
import numpy as np
from scipy.ndimage import uniform_filter1d

from nwbcomp.analysis.steps import Step, find_steps
from nwbcomp.core.corrections import Corrections
from nwbcomp.core.errors import InputError
from nwbcomp.core.filtering import bin_means, find_runs
from nwbcomp.core.result import Compensation
from nwbcomp.core.segments import signal_pairs
from nwbcomp.core.sweep import OnDemand, Sweep
from nwbcomp.core.units import Array

#: The white paper's junction potential, which it gives as -14 mV to be added.
ALLEN_JUNCTION_POTENTIAL_V = 0.014
#: A pulse's response is measured from the mean voltage over this long before it.
PULSE_BASELINE_S = 2e-3
#: A monitor of the current rounds a pulse's edges for up to this long.
PULSE_EDGE_S = 0.5e-3
#: Around a pulse, the current counts as quiet while it stays within this share of the pulse.
QUIET_SHARE = 0.2

_LONGEST_PULSE_S = 1.2e-3  # The paper's pulses last 0.5 ms; this admits those of 1 ms too.
# Earlier responses must have faded, and this one needs time to show its decay.
_QUIET_BEFORE_S, _QUIET_AFTER_S = 90e-3, 20e-3
_LEAST_CURRENT_A, _LEAST_PULSE_A = 5e-12, 20e-12  # Less may be the monitor's noise.
_BIN_S = 1e-3  # Long enough to average that noise, and short beside a stimulus's fluctuations.
_SETTLING_BINS = 20  # A monitor's slow edge, and a last spike that it picks up, are over by then.
# A noise crosses its running mean often, by a visible share of its range. Steps and ramps do not.
_RUNNING_MEAN_BINS, _LEAST_SWING_SHARE, _MOST_CROSSINGS_OF_OTHERS = 200, 0.02, 20


@dataclass(frozen=True, eq=False)
class Trial:
    """The longest whole part of one sweep, in SI units.

    `volts` is the membrane potential: `junction_potential` has been subtracted, here or before.
    `start` is the time of its first sample from the sweep's.
    """

    name: str
    volts: Array
    amperes: Array
    rate: float
    start: float
    junction_potential: float
    compensation: Compensation | None = None

    @cached_property
    def steps(self) -> list[Step]:
        """The square steps that the current holds, in order."""
        return find_steps(self.amperes, self.rate)

    @cached_property
    def step(self) -> Step | None:
        """The longest square step to the nearest 10 ms, a depolarising one before any other."""
        return max(
            self.steps,
            key=lambda step: (step.amplitude > 0, round((step.last - step.first) / self.rate, 2)),
            default=None,
        )

    def quiet_after(self, step: Step) -> int:
        """For how many samples after `step` the current stays at its baseline."""
        size, rest = self._bin_size, self.amperes[step.last :]
        busy = np.abs(bin_means(rest, size) - step.baseline) > _LEAST_PULSE_A
        busy[:_SETTLING_BINS] = False
        return int(np.argmax(busy)) * size if busy.any() else len(rest)

    def pulses(self) -> Array:
        """The first and one-past-last sample of each brief pulse that stands alone."""
        away = np.abs(self.amperes - np.median(self.amperes))
        height = away.max()
        before, after = round(_QUIET_BEFORE_S * self.rate), round(_QUIET_AFTER_S * self.rate)
        margin = round(PULSE_EDGE_S * self.rate) + 1
        found = [
            (first, last)
            for first, last in find_runs(away > height / 2)
            if last - first <= _LONGEST_PULSE_S * self.rate
            and PULSE_BASELINE_S * self.rate <= first <= last + after <= len(away)
            and away[max(first - before, 0) : first - margin].max(initial=0) < QUIET_SHARE * height
            and away[last + margin : last + after].max(initial=0) < QUIET_SHARE * height
        ]
        return np.array(found if height > _LEAST_PULSE_A else [], dtype=int).reshape(-1, 2)

    def binned_current(self) -> Array:
        """The current's mean in each millisecond."""
        return bin_means(self.amperes, self._bin_size)

    @property
    def _bin_size(self) -> int:
        return min(max(round(_BIN_S * self.rate), 1), len(self.amperes))

    def kind(self) -> str:
        """``step``, ``pulses``, ``noise`` (whatever keeps fluctuating), ``flat`` or ``other``."""
        if self.step:
            return "step"
        if len(self.pulses()):
            return "pulses"
        current = self.binned_current()
        if np.ptp(current) < _LEAST_CURRENT_A:
            return "flat"
        swings = current - uniform_filter1d(current, _RUNNING_MEAN_BINS, mode="nearest")
        least = max(_LEAST_SWING_SHARE * np.ptp(current), _LEAST_CURRENT_A)
        crossings = np.count_nonzero(np.diff(np.sign(swings[np.abs(swings) > least])))
        return "noise" if crossings > _MOST_CROSSINGS_OF_OTHERS else "other"


def as_trials(voltage: Any, current: Any, junction_potential: Any) -> Sequence[Trial]:
    """The user's arguments as trials, each loaded when it is asked for."""
    junction = Corrections.from_quantities(junction_potential).junction_potential
    if isinstance(voltage, neo.Block):
        raise InputError("a block holds raw sweeps. Pass the result of nwbcomp.compensate(block).")
    if current is not None:
        pairs = signal_pairs(voltage, current)
        return OnDemand(lambda k: _trial(k, *pairs[k], junction), range(len(pairs)))
    results = [voltage] if isinstance(voltage, Compensation) else voltage
    if not (isinstance(results, Sequence) and results and isinstance(results[0], Compensation)):
        raise InputError(
            "there is no current. Give voltages and currents, or the results of nwbcomp.compensate."
        )
    electrode = results[0].electrode_name

    def load(index: int) -> Trial:
        result = results[index]
        if result.electrode_name != electrode:
            raise InputError(
                f"the sweeps come from the electrodes {electrode!r} and {result.electrode_name!r}, "
                "and a model is of one cell. Select one electrode."
            )
        return _trial(index, result.voltage, result.injected, junction, result)

    return OnDemand(load, range(len(results)))


def _trial(
    index: int,
    voltage: Any,
    current: Any,
    junction: float | None,
    result: Compensation | None = None,
) -> Trial:
    whole = Sweep.from_signals(voltage, current)
    corrections = result.recipe.corrections if result else Corrections()
    done = corrections.junction_potential
    if done is not None and junction is not None and abs(done - junction) > 1e-6:
        raise InputError(
            f"a junction potential of {done * 1e3:g} mV was subtracted during compensation, and "
            f"{junction * 1e3:g} mV is given now. Leave it out, or compensate again."
        )
    total = next(
        value for value in (done, junction, ALLEN_JUNCTION_POTENTIAL_V) if value is not None
    )
    sweep = whole.longest_whole_part()
    return Trial(
        name=(result.name if result else None) or f"sweep {index}",
        volts=sweep.voltage[:] + ((done or 0.0) - total),
        amperes=sweep.current[:],
        rate=sweep.rate,
        start=sweep.start - whole.start,
        junction_potential=total,
        compensation=result,
    )
