"""The user's sweeps as the fit sees them, and what kind of stimulus each one holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import neo
import numpy as np
from scipy.ndimage import uniform_filter1d

from nwbcomp.analysis.steps import Step, find_step
from nwbcomp.core.corrections import Corrections
from nwbcomp.core.errors import InputError
from nwbcomp.core.result import Compensation
from nwbcomp.core.segments import signal_pairs
from nwbcomp.core.sweep import OnDemand, Sweep
from nwbcomp.core.units import Array

#: The white paper's junction potential, for its potassium gluconate pipettes.
ALLEN_JUNCTION_POTENTIAL = 0.014

_LONGEST_PULSE, _BASELINE, _QUIET_BEFORE, _QUIET_AFTER = 1.2e-3, 2e-3, 90e-3, 20e-3
_LEAST_CURRENT = 5e-12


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
    def step(self) -> Step | None:
        """The square step, if that is what the current holds."""
        return find_step(self.amperes, self.rate)

    def pulses(self) -> Array:
        """The first and one-past-last sample of each brief pulse that stands alone."""
        away = np.abs(self.amperes - np.median(self.amperes))
        height = away.max()
        edges = np.flatnonzero(np.diff(away > height / 2, prepend=False, append=False))
        before, after = round(_QUIET_BEFORE * self.rate), round(_QUIET_AFTER * self.rate)
        margin = round(0.5e-3 * self.rate) + 1  # A monitor of the current rounds the edges.
        found = [
            (first, last)
            for first, last in edges.reshape(-1, 2)
            if last - first <= _LONGEST_PULSE * self.rate
            and _BASELINE * self.rate <= first <= last + after <= len(away)
            and away[max(first - before, 0) : first - margin].max(initial=0) < 0.2 * height
            and away[last + margin : last + after].max(initial=0) < 0.2 * height
        ]
        return np.array(found if height > 4 * _LEAST_CURRENT else [], dtype=int).reshape(-1, 2)

    def outline(self) -> Array:
        """The current's mean in each millisecond."""
        size = min(max(round(1e-3 * self.rate), 1), len(self.amperes))
        return self.amperes[: len(self.amperes) // size * size].reshape(-1, size).mean(axis=1)

    def kind(self) -> str:
        """``step``, ``pulses``, ``noise`` (whatever keeps fluctuating), ``flat`` or ``other``."""
        if self.step:
            return "step"
        if len(self.pulses()):
            return "pulses"
        outline = self.outline()
        if np.ptp(outline) < _LEAST_CURRENT:
            return "flat"
        wiggles = outline - uniform_filter1d(outline, 200, mode="nearest")
        swings = np.sign(wiggles[np.abs(wiggles) > max(0.02 * np.ptp(outline), _LEAST_CURRENT)])
        return "noise" if np.count_nonzero(np.diff(swings)) > 20 else "other"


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
        return _trial(index, result.voltage, result.current, junction, result)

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
    total = next(value for value in (done, junction, ALLEN_JUNCTION_POTENTIAL) if value is not None)
    sweep = whole.longest_whole_part()
    return Trial(
        name=(result.name if result else None) or f"sweep {index}",
        volts=sweep.voltage[:] + ((done or 0.0) - total),
        amperes=sweep.current[:] + (corrections.holding_current or 0.0),
        rate=sweep.rate,
        start=sweep.start - whole.start,
        junction_potential=total,
        compensation=result,
    )
