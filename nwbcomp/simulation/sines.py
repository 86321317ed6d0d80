"""Currents for measuring an impedance."""

import neo
import numpy as np
import quantities as pq
from numpy.typing import NDArray
from scipy import fft, signal

from nwbcomp.core.errors import InputError
from nwbcomp.core.units import Array
from nwbcomp.simulation.parts import in_si, whole
from nwbcomp.simulation.stimuli import (
    NO_CURRENT,
    RATE,
    amperes,
    as_current,
    generator,
    sample_times,
    seconds,
)

_CLIPPING_ROUNDS, _CLIPPING_LEVEL, _PHASE_STEP = 40, 0.85, 0.3


def chirp(
    duration: pq.Quantity,
    *,
    amplitude: pq.Quantity = 50 * pq.pA,
    lowest: pq.Quantity = 0.5 * pq.Hz,
    highest: pq.Quantity = 30 * pq.Hz,
    exponential: bool = False,
    holding: pq.Quantity = NO_CURRENT,
    rate: pq.Quantity = RATE,
) -> neo.AnalogSignal:
    """A sine whose frequency rises from `lowest` to `highest`, linearly or exponentially."""
    times, hertz = sample_times(duration, rate)
    low, high = _band(lowest, highest, hertz)
    method = "logarithmic" if exponential else "linear"
    values = signal.chirp(times, low, len(times) / hertz, high, method, phi=-90)
    values = amperes(holding, "holding") + amperes(amplitude, "amplitude") * values
    return as_current("chirp", values, hertz)


def multisine(
    duration: pq.Quantity,
    *,
    amplitude: pq.Quantity = 400 * pq.pA,
    lowest: pq.Quantity | None = None,
    highest: pq.Quantity = 2 * pq.kHz,
    count: int = 55,
    holding: pq.Quantity = NO_CURRENT,
    settling: pq.Quantity | None = None,
    inverted: bool = False,
    rate: pq.Quantity = RATE,
    seed: int = 0,
) -> neo.AnalogSignal:
    """Sines of one size, with phases that keep their sum small (Rössert et al. 2009).

    Parameters
    ----------
    duration : Quantity
        Of the whole signal. After `settling`, the rest is one period of the sines.
    amplitude : Quantity
        Half of the peak-to-peak range.
    lowest, highest : Quantity
        The band, by default from one cycle per period.
    count : int
        How many frequencies. They are spread evenly on a logarithmic axis, as far as whole
        numbers of cycles allow.
    holding : Quantity
        The mean.
    settling : Quantity, optional
        How long the holding current flows alone at first; by default a sixth of the duration.
    inverted : bool
        Whether the sines have the opposite sign, for the second run of a pair.
    rate : Quantity
    seed : int
        For the phases from which the search starts.
    """
    times, hertz = sample_times(duration, rate)
    early = len(times) // 6
    if settling is not None:
        early = round(seconds(settling, "settling", "not negative") * hertz)
    length = len(times) - early
    if length < 4:
        raise InputError(f"settling is {settling}. Give less than the duration.")
    spacing = hertz / length
    low, high = _band(spacing * pq.Hz if lowest is None else lowest, highest, hertz)
    first, last = int(np.ceil(low / spacing - 1e-6)), int(high / spacing + 1e-6)
    if last - first + 1 < whole(count, "count", 2):
        raise InputError(
            f"only {max(last - first + 1, 0)} frequencies between {low:g} and {high:g} Hz fit the "
            f"duration, and count is {count}. Lengthen it, widen the band or lower count."
        )
    cycles = [first]
    for left in range(count - 1, 0, -1):
        cycles.append(max(cycles[-1] + 1, round(cycles[-1] * (last / cycles[-1]) ** (1 / left))))
    sines = _low_crest_sum(np.array(cycles), length, generator(seed))
    sines *= (-2 if inverted else 2) * amperes(amplitude, "amplitude") / np.ptp(sines)
    values = amperes(holding, "holding") + np.pad(sines, (early, 0))
    return as_current("multisine", values, hertz)


def _low_crest_sum(cycles: NDArray[np.intp], length: int, random: np.random.Generator) -> Array:
    """From random phases, clip the peaks and restore the sines' sizes, again and again."""

    def summed(phases: Array, size: int) -> Array:
        spectrum = np.zeros(size // 2 + 1, complex)
        spectrum[cycles] = np.exp(1j * phases)
        return fft.irfft(spectrum, size)

    size = fft.next_fast_len(8 * int(cycles[-1]), real=True)
    phases = random.uniform(0, 2 * np.pi, len(cycles))
    tried = []
    for _ in range(_CLIPPING_ROUNDS):
        values = summed(phases, size)
        tried.append((np.ptp(values), phases))
        level = _CLIPPING_LEVEL * np.ptp(values) / 2
        # Clipping removes little, so its effect on the phases is magnified.
        excess = fft.rfft(values - np.clip(values, -level, level))[cycles]
        phases = np.angle(np.exp(1j * phases) - _PHASE_STEP * excess / np.abs(excess).max())
    return summed(min(tried, key=lambda trial: trial[0])[1], length)


def _band(lowest: pq.Quantity, highest: pq.Quantity, hertz: float) -> tuple[float, float]:
    low = in_si(lowest, pq.Hz, "lowest", "positive")
    high = in_si(highest, pq.Hz, "highest", "positive")
    if not low < high < hertz / 2:
        raise InputError(
            f"the band runs from {low:g} to {high:g} Hz. It must rise, and stay below half the "
            f"sampling rate ({hertz / 2:g} Hz)."
        )
    return low, high
