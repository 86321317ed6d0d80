"""Telling voltage clamp from current clamp by the traces, where the file does not say."""

import numpy as np

from nwbcomp.core.trace import CHUNK
from nwbcomp.io.recording import RawSweep

_SMALLEST_STEP = 2e-3


def looks_voltage_clamped(sweep: RawSweep) -> bool:
    """Whether the voltage's largest jump joins two flat levels, which the current does not explain.

    In current clamp the voltage can jump only as the current does, so the current does not
    overshoot. And a membrane goes on charging, so the voltage is never the steadier of the two.
    """
    if sweep.voltage is None or sweep.current is None:
        return False
    count = min(sweep.count, 4 * CHUNK)
    voltage, current = (c.part(0, count).values() for c in (sweep.voltage, sweep.current))
    edge, level = max(round(1e-3 * sweep.rate), 2), max(round(8e-3 * sweep.rate), 6)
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
    if jump < max(_SMALLEST_STEP, 0.3 * np.ptp(voltage)) or wander > 0.04 * jump:
        return False
    change = current[before.stop : after.stop] - current[before].mean()
    peak, settled = np.abs(change).max(), abs(change[-level // 2 :].mean())
    if peak > 1.5 * settled + 8 * current[before].std():
        return True
    unrest = max(current[before].std(), current[after].std())
    return bool(wander < 0.003 * jump and unrest * jump > wander * settled)
