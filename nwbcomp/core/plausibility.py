"""Checks for implausible signals, which reveal a wrong unit or a sweep padded with zeros."""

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
# Signals look swapped if the voltage has a current's magnitude, and the current a voltage's.
_SWAPPED_BELOW, _SWAPPED_ABOVE = 100 * LARGEST_CURRENT, 10 * SMALLEST_VOLTAGE
# A real trace may cross zero, but it does not fall this far to exactly zero and then stay there.
_PADDING_FALL_V, _LEAST_PADDING_S, _LEAST_PADDING_SAMPLES = 5e-3, 1e-3, 5


def check_magnitudes(voltage: Trace, current: Trace) -> bool:
    """Refuse a voltage or a current whose size cannot be right in its stated unit.

    Return whether the current is too small for any amplifier. If that holds for all sweeps, the
    unit is wrong. Otherwise the current is the rounding error of a step of zero in a family of
    steps.
    """
    volts, amperes = (max(trace.extent(), key=abs) for trace in (voltage, current))
    for name, peak in (("voltage", volts), ("current", amperes)):
        if np.isnan(peak):
            raise InputError(f"Every sample of the {name} is missing (NaN). Leave this sweep out.")
    if volts == 0:
        raise InputError("The voltage is zero throughout. Check that it is the right channel.")
    if abs(volts) < _SWAPPED_BELOW and abs(amperes) > _SWAPPED_ABOVE:
        raise InputError(
            f"The voltage reaches only {volts:.3g} V and the current {amperes:.3g} A, so the two "
            "look swapped. Exchange them if so (for a file, pass `swap=True`)."
        )
    if abs(volts) > LARGEST_VOLTAGE:
        raise InputError(
            f"The voltage reaches {volts:.3g} V, which looks like millivolts stored as volts. "
            "If so, correct its unit (for a file, pass `voltage_unit='mV'`)."
        )
    if abs(volts) < SMALLEST_VOLTAGE:
        raise InputError(
            f"The voltage reaches only {volts * 1e3:.3g} mV, which looks like volts stored as "
            "millivolts. If so, correct its unit (for a file, pass `voltage_unit='V'`)."
        )
    if abs(amperes) > LARGEST_CURRENT:
        raise InputError(
            f"The current reaches {amperes:.3g} A, where picoamperes to nanoamperes are expected. "
            "Correct its unit (for a file, pass `current_unit=`, such as pA)."
        )
    return 0 < abs(amperes) < SMALLEST_CURRENT


def recorded_length(voltage: Trace, rate: float) -> int | None:
    """Return the sample at which a stopped sweep's padding of zeros begins, or None.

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
