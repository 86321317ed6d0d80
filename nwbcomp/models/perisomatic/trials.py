"""The user's sweeps as the fit sees them, and what kind of stimulus each one holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import neo
import numpy as np

from nwbcomp.core.corrections import SAME_JUNCTION_V, Corrections
from nwbcomp.core.errors import InputError
from nwbcomp.core.result import Compensation
from nwbcomp.core.segments import signal_pairs
from nwbcomp.core.stimulus import Stimulus
from nwbcomp.core.sweep import OnDemand, Pair, Sweep, junction_of
from nwbcomp.core.trace import Trace
from nwbcomp.core.units import Array
from nwbcomp.traces.protocol import Protocol, ProtocolName, Step, protocol_of

#: A pulse's response is measured from the mean voltage over this long before it.
PULSE_BASELINE_S = 2e-3
#: A monitor of the current rounds a pulse's edges for up to this long.
PULSE_EDGE_S = 0.5e-3

_LONGEST_PULSE_S = 1.2e-3  # The paper's pulses last 0.5 ms; this admits those of 1 ms too.
# Earlier responses must have faded, and this one needs time to show its decay.
_QUIET_BEFORE_S, _QUIET_AFTER_S = 90e-3, 20e-3
_BASELINE_S = 1.0  # The potential before a stimulus is taken over at most this long.
_LEAST_PULSE_A = 20e-12  # A weaker pulse is lost in the noise.


@dataclass(frozen=True, eq=False)
class Trial:
    """The longest part of one sweep that has no gaps, in SI units.

    `volts` is the membrane potential: `junction_potential` has been subtracted, here or before.
    `start` is the time from the sweep's first sample to the trial's.
    """

    name: str
    volts: Array
    amperes: Array
    rate: float
    start: float
    junction_potential: float
    compensation: Compensation | None = None
    stimulus: Stimulus | None = None

    @cached_property
    def protocol(self) -> Protocol:
        """The steps, pulses or other stimulus in the current."""
        traces = Trace(self.volts), Trace(self.amperes)
        return protocol_of(Sweep(*traces, self.rate, stimulus=self.stimulus))

    @cached_property
    def step(self) -> Step | None:
        """The longest step from the holding current. A depolarising step is preferred."""
        return max(
            (step for step in self.protocol.steps if not step.previous),
            key=lambda step: (step.amplitude > 0, round((step.last - step.first) / self.rate, 2)),
            default=None,
        )

    @cached_property
    def baseline(self) -> float:
        """The potential before the step, or before any other stimulus; NaN if there is no time."""
        onset = self.step.first if self.step else min(self.protocol.active[:, 0], default=None)
        before = self.volts[:onset][-round(_BASELINE_S * self.rate) :]
        return float(np.median(before)) if len(before) else np.nan

    def quiet_after(self, step: Step) -> int:
        """Return for how many samples after `step` the current stays at the holding level."""
        firsts = self.protocol.active[:, 0]
        return int(min(firsts[firsts >= step.last], default=len(self.volts))) - step.last

    def pulses(self) -> list[Step]:
        """Return the brief pulses that stand alone."""
        before, after = round(_QUIET_BEFORE_S * self.rate), round(_QUIET_AFTER_S * self.rate)
        ends = self.protocol.active[:, 1]
        return [
            pulse
            for pulse in self.protocol.pulses
            if pulse.last - pulse.first <= _LONGEST_PULSE_S * self.rate
            and abs(pulse.amplitude) > _LEAST_PULSE_A
            and pulse.first >= PULSE_BASELINE_S * self.rate
            and not np.any((ends > pulse.first - before) & (ends <= pulse.first))
            and self.quiet_after(pulse) >= after
        ]

    def kind(self) -> str:
        """Return ``step``, ``pulses``, ``noise`` (whatever fluctuates), ``flat`` or ``other``."""
        if self.step or self.pulses():
            return "step" if self.step else "pulses"
        if self.protocol.name in (ProtocolName.NOISE, ProtocolName.CHIRP):
            return "noise"
        return "flat" if self.protocol.name == ProtocolName.NONE else "other"


def as_trials(
    voltage: Any, current: Any, junction_potential: Any, is_relative: bool = False
) -> Sequence[Trial]:
    """Return the user's arguments as trials, each of which is loaded when it is asked for.

    If only changes of the voltage matter (`is_relative`), no junction potential is needed.
    """
    junction = Corrections.from_quantities(junction_potential).junction_potential
    if isinstance(voltage, neo.Block | neo.Segment):
        raise InputError(
            "A block or a segment holds raw sweeps. Compensate it first, and pass the results."
        )
    if current is not None:
        pairs = signal_pairs(voltage, current)
        return OnDemand(lambda k: _trial(k, pairs[k], junction, is_relative), range(len(pairs)))
    results = [voltage] if isinstance(voltage, Compensation) else voltage
    if not (isinstance(results, Sequence) and results and isinstance(results[0], Compensation)):
        raise InputError(
            "There is no current. Give voltages and currents, or the results of nwbcomp.compensate."
        )
    electrode = results[0].electrode_name

    def load(index: int) -> Trial:
        result = results[index]
        if result.electrode_name != electrode:
            raise InputError(
                f"The sweeps come from the electrodes {electrode!r} and {result.electrode_name!r}, "
                "but a model describes one cell. Pass the sweeps of one electrode."
            )
        return _trial(index, result, junction, is_relative)

    return OnDemand(load, range(len(results)))


def _trial(
    index: int, source: Compensation | Pair, junction: float | None, is_relative: bool
) -> Trial:
    if isinstance(source, Compensation):
        result, whole, given = source, source.as_sweep(), source.junction.given
        done = source.junction.total or given
    else:
        result, whole, given = None, Sweep.from_signals(*source), None
        done = junction_of(source[0])
    if done and not given and junction == 0:  # Zero means that the recording is already corrected.
        junction = None
    if done is not None and junction is not None and abs(done - junction) > SAME_JUNCTION_V:
        raise InputError(
            f"A junction potential of {done * 1e3:g} mV was subtracted at acquisition or during "
            f"compensation, but the fit was given {junction * 1e3:g} mV. Leave out "
            "`junction_potential=`, or compensate again with that value."
        )
    total = 0.0 if is_relative else junction if done is None else done
    if total is None:
        raise InputError(
            "The channels depend on the true membrane potential, and neither the file nor its "
            "compensation gives the liquid junction potential. Give `junction_potential=`, which "
            "is about 14 mV for potassium gluconate, or 0 mV if the recording is already corrected."
        )
    sweep = whole.longest_whole_part() if len(whole.gaps()) else whole
    return Trial(
        name=(result.name if result else None) or f"sweep {index}",
        volts=sweep.voltage[:] + ((done or 0.0) - total),
        amperes=sweep.current[:],
        rate=sweep.rate,
        start=sweep.start - whole.start,
        junction_potential=total,
        compensation=result,
        stimulus=sweep.stimulus,
    )
