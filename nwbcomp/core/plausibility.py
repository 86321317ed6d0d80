"""Sizes that no current-clamp recording has, which give away a wrong unit or a padded sweep."""

import numpy as np

from nwbcomp.core.errors import InputError
from nwbcomp.core.trace import CHUNK, Trace

# Amplifiers saturate at about a volt, and inject at most a few hundred nanoamperes.
LARGEST_VOLTAGE = 2.0
LARGEST_CURRENT = 1e-6
# Below these, the whole recording would be smaller than an amplifier's noise.
SMALLEST_VOLTAGE = 2e-4
SMALLEST_CURRENT = 1e-14
# The sharpest electrodes have a few hundred megaohms.
LARGEST_RESISTANCE = 3e9
# Swapped signals: a "voltage" of the size of a current, and a "current" of the size of a voltage.
_SWAPPED_BELOW, _SWAPPED_ABOVE = 100 * LARGEST_CURRENT, 10 * SMALLEST_VOLTAGE
# A real trace may touch zero, but does not fall to it from this far and then stay on it exactly.
_PADDING_FALL_V, _LEAST_PADDING_S, _LEAST_PADDING_SAMPLES = 5e-3, 1e-3, 5


def check_magnitudes(voltage: Trace, current: Trace) -> bool:
    """Refuse a voltage or a current whose size cannot be right in its stated unit.

    Returns whether the current is minute. That is a wrong unit if all the sweeps are so, and
    otherwise the rounding error of a step of zero in a family of steps.
    """
    volts, amperes = (max(trace.extent(), key=abs) for trace in (voltage, current))
    for name, peak in (("voltage", volts), ("current", amperes)):
        if np.isnan(peak):
            raise InputError(f"every sample of the {name} is missing (NaN). Leave this sweep out.")
    if volts == 0:
        raise InputError("the voltage is zero throughout. Check that it is the right channel.")
    if abs(volts) < _SWAPPED_BELOW and abs(amperes) > _SWAPPED_ABOVE:
        raise InputError(
            f"the voltage reaches only {volts:.3g} V and the current {amperes:.3g} A, so the two "
            "look swapped. Exchange them if so (for a file, pass --swap)."
        )
    if abs(volts) > LARGEST_VOLTAGE:
        raise InputError(
            f"the voltage reaches {volts:.3g} V, which looks like millivolts stored as volts. "
            "If so, correct its unit (for a file, pass --voltage-unit mV)."
        )
    if abs(volts) < SMALLEST_VOLTAGE:
        raise InputError(
            f"the voltage reaches only {volts * 1e3:.3g} mV, which looks like volts stored as "
            "millivolts. If so, correct its unit (for a file, pass --voltage-unit V)."
        )
    if abs(amperes) > LARGEST_CURRENT:
        raise InputError(
            f"the current reaches {amperes:.3g} A, where picoamperes to nanoamperes are expected. "
            "Correct its unit (for a file, pass --current-unit, such as pA)."
        )
    return 0 < abs(amperes) < SMALLEST_CURRENT


def recorded_length(voltage: Trace, rate: float) -> int | None:
    """Where a stopped sweep's padding of zeros begins, or None if it has none.

    Padding is a fall from a membrane potential to exactly zero that lasts until the end.
    """
    if voltage[-1:][0] != 0:
        return None
    for stop in range(len(voltage), 0, -CHUNK):
        start = max(stop - CHUNK, 0)
        part = voltage[start:stop]
        if part.any():
            last = np.flatnonzero(part)[-1]
            length = int(start + last + 1)
            lasting = len(voltage) - length >= max(_LEAST_PADDING_S * rate, _LEAST_PADDING_SAMPLES)
            return length if lasting and abs(part[last]) > _PADDING_FALL_V else None
    return None
