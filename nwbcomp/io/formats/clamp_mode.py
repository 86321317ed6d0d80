"""Distinguishing voltage clamp from current clamp by the traces, where the file does not say."""

from dataclasses import replace

import numpy as np

from nwbcomp.core.causes import SkipCause
from nwbcomp.core.trace import CHUNK
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.recording import RawSweep, VoltageClamp

_MOST_SAMPLES = 4 * CHUNK  # Only a sweep's beginning is judged, which keeps opening fast.
_EDGE_S, _FEWEST_EDGE_SAMPLES = 1e-3, 2  # A clamped voltage completes its step in this time.
_LEVEL_S, _FEWEST_LEVEL_SAMPLES = 8e-3, 6  # An unclamped membrane charges visibly in this time.
# Each limit below trades voltage clamp that is missed against current clamp that is refused.
_SMALLEST_STEP_V = 2e-3
_SMALLEST_STEP_SHARE = 0.3  # This is a share of the voltage's whole range.
_FLAT_SHARE = 0.04  # A level is flat if its standard deviation is under this share of the step.
_RIGID_SHARE = 0.003  # Under this share, a level is too flat for an unclamped membrane.
# A transient exceeds the settled current by this ratio plus this many standard deviations.
_OVERSHOOT_RATIO, _OVERSHOOT_DEVIATIONS = 1.5, 8
_CLAMPED = "the voltage steps between flat levels and is steadier than the current"


def check_clamp_mode(sweeps: list[RawSweep], options: ReadOptions) -> list[RawSweep]:
    """Mark the sweeps of each electrode whose traces look like voltage clamp.

    A file that records both signals need not say which one the amplifier controlled.
    """
    clamped = set()
    for electrode in {sweep.electrode for sweep in sweeps}:
        usable = [s for s in sweeps if s.electrode == electrode and not s.skip_reason]
        examples = {0, len(usable) // 2, len(usable) - 1}
        if usable and any(looks_voltage_clamped(usable[k]) for k in examples):
            clamped.add(electrode)
    checked = []
    for sweep in sweeps:
        if sweep.electrode in clamped and options.voltage_channel is None:
            if sweep.current and not sweep.skip_reason:
                # The sweep was read as current clamp, and the user's gain applies only to that.
                current = sweep.current.in_si("A", 1 / options.current_gain)
                sweep = replace(sweep, current=current, clamp=VoltageClamp())
            sweep = sweep.skipped(
                f"{_CLAMPED.capitalize()}, so this is {SkipCause.VOLTAGE_CLAMP.reason}. If the "
                "sweep is in current clamp, name the voltage with `voltage_channel=`."
            )
        elif sweep.electrode in clamped:
            sweep = sweep.warned(f"This looks like voltage clamp: {_CLAMPED}.")
        checked.append(sweep)
    return checked


@np.errstate(all="ignore")  # A damaged file's samples can have any size.
def looks_voltage_clamped(sweep: RawSweep) -> bool:
    """Return whether the voltage steps between flat levels in a way the current cannot explain.

    Only the voltage's largest jump is judged. In current clamp the voltage can jump only when the
    current does, so the current does not overshoot. A membrane also goes on charging, so the
    voltage is never the steadier of the two signals.
    """
    if sweep.voltage is None or sweep.current is None:
        return False
    count = min(sweep.count, _MOST_SAMPLES)
    voltage, current = sweep.voltage.head(count), sweep.current.head(count)
    if not (voltage.size and current.size):
        return False
    edge = max(round(_EDGE_S * sweep.rate), _FEWEST_EDGE_SAMPLES)
    level = max(round(_LEVEL_S * sweep.rate), _FEWEST_LEVEL_SAMPLES)
    if count < 2 * (edge + level) + 1 or not np.isfinite(voltage.sum() + current.sum()):
        return False
    jumps = np.abs(voltage[edge:] - voltage[:-edge])
    inner = jumps[level + edge : len(jumps) - level - edge]
    if not inner.size:
        return False
    first = level + edge + int(np.argmax(inner))
    before = slice(first - edge - level, first - edge)
    after = slice(first + 2 * edge, first + 2 * edge + level)
    jump = abs(voltage[after].mean() - voltage[before].mean())
    wander = max(voltage[before].std(), voltage[after].std())
    smallest = max(_SMALLEST_STEP_V, _SMALLEST_STEP_SHARE * np.ptp(voltage))
    if jump < smallest or wander > _FLAT_SHARE * jump:
        return False
    change = current[before.stop : after.stop] - current[before].mean()
    peak, settled = np.abs(change).max(), abs(change[-level // 2 :].mean())
    if peak > _OVERSHOOT_RATIO * settled + _OVERSHOOT_DEVIATIONS * current[before].std():
        return True
    unrest = max(current[before].std(), current[after].std())
    return bool(wander < _RIGID_SHARE * jump and unrest * jump > wander * settled)
