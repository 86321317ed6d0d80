"""Currents for measuring an impedance."""

import neo
import numpy as np
import quantities as pq
from scipy import fft, signal

from nwbcomp.core.errors import InputError
from nwbcomp.core.units import Array, check_integer
from nwbcomp.simulation.parts import to_amperes, to_seconds, to_si
from nwbcomp.simulation.stimuli import NO_CURRENT, RATE, as_current, count_samples, seed_generator

# By default the cell has the first sixth of a multisine to settle at the holding current.
_SETTLING_PARTS = 6
# A shorter period has no room for two sines.
_FEWEST_SAMPLES = 4
# A frequency this near to the band's edge is inside it, whatever the rounding.
_EDGE_CYCLES = 1e-6
# The search for phases has this many rounds, clips at this fraction of the peak, and turns a phase
# by at most this angle per round. More rounds of smaller turns search more finely, but take longer.
_CLIPPING_ROUNDS, _CLIPPING_SHARE, _PHASE_STEP_RAD = 40, 0.85, 0.3
# The search sees the fastest sine at this many samples a cycle, so that it misses no peak by much.
_SAMPLES_PER_CYCLE = 8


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
    """Return a sine whose frequency rises from `lowest` to `highest`, linearly or exponentially.

    Parameters
    ----------
    duration : Quantity
        The duration of the whole signal, in any unit of time.
    amplitude : Quantity
        Half of the peak-to-peak range. Any unit of current; by default 50 pA.
    lowest, highest : Quantity
        The frequencies at the start and at the end. Any unit of frequency; by default 0.5 and
        30 Hz.
    exponential : bool
        Whether the frequency rises exponentially (equal time per octave) instead of linearly.
    holding, rate : Quantity
        As for `step`.

    Returns
    -------
    neo.AnalogSignal
        The current in pA, starting at 0 s.

    Examples
    --------
    A second from 5 to 15 Hz holds ten cycles.

    >>> from nwbcomp import simulation as sim
    >>> current = sim.chirp(1 * pq.s, lowest=5 * pq.Hz, highest=15 * pq.Hz)
    >>> int(np.sum(np.diff(np.sign(current.magnitude.ravel())) < 0))
    10
    """
    samples, hertz = count_samples(duration, rate)
    low, high = _check_band(lowest, highest, hertz)
    method = "logarithmic" if exponential else "linear"
    values = signal.chirp(np.arange(samples) / hertz, low, samples / hertz, high, method, phi=-90)
    values = to_amperes(holding, "holding") + to_amperes(amplitude, "amplitude") * values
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
    """Return a sum of equal sines, with phases that keep the sum small (Rössert et al. 2009).

    Parameters
    ----------
    duration : Quantity
        The duration of the whole signal, in any unit of time. The time after `settling` is one
        period of the sines.
    amplitude : Quantity
        Half of the peak-to-peak range. Any unit of current; by default 400 pA.
    lowest, highest : Quantity
        The limits of the band. Any unit of frequency; by default one cycle per period and 2 kHz.
    count : int
        The number of frequencies. They are spread evenly on a logarithmic axis, as far as whole
        numbers of cycles allow.
    holding : Quantity
        A constant current throughout. Any unit of current; by default zero.
    settling : Quantity, optional
        How long the holding current flows alone at first. Any unit of time; by default a sixth
        of the duration.
    inverted : bool
        Whether the sines have the opposite sign, for the second sweep of a pair.
    rate : Quantity
        The sampling rate. Any unit of frequency; by default 20 kHz.
    seed : int
        The seed of the random phases from which the search starts.

    Returns
    -------
    neo.AnalogSignal
        The current in pA, starting at 0 s.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> current = sim.multisine(1 * pq.s, highest=1 * pq.kHz, count=4, settling=0 * pq.s)
    >>> np.flatnonzero(np.abs(np.fft.rfft(current.magnitude.ravel())) > 1)  # In hertz.
    array([   1,   10,  100, 1000])
    """
    samples, hertz = count_samples(duration, rate)
    early = samples // _SETTLING_PARTS
    if settling is not None:
        early = round(to_seconds(settling, "settling", "not negative") * hertz)
    length = samples - early
    if length < _FEWEST_SAMPLES:
        raise InputError(f"settling is {settling}. Give less than the duration.")
    spacing = hertz / length
    low, high = _check_band(spacing * pq.Hz if lowest is None else lowest, highest, hertz)
    first, last = int(np.ceil(low / spacing - _EDGE_CYCLES)), int(high / spacing + _EDGE_CYCLES)
    if last - first + 1 < check_integer(count, "count", 2):
        raise InputError(
            f"Only {max(last - first + 1, 0)} frequencies between {low:g} and {high:g} Hz fit the "
            f"duration, but count is {count}. Lengthen the duration, widen the band or lower "
            "count."
        )
    cycles = [first]
    for left in range(count - 1, 0, -1):
        cycles.append(max(cycles[-1] + 1, round(cycles[-1] * (last / cycles[-1]) ** (1 / left))))
    sines = _sum_with_low_crest(cycles, length, seed_generator(seed))
    sines *= (-2 if inverted else 2) * to_amperes(amplitude, "amplitude") / np.ptp(sines)
    values = to_amperes(holding, "holding") + np.pad(sines, (early, 0))
    return as_current("multisine", values, hertz)


def _sum_with_low_crest(cycles: list[int], length: int, random: np.random.Generator) -> Array:
    """Return a sum of sines with low peaks, by repeatedly clipping and restoring their sizes."""

    def summed(phases: Array, size: int) -> Array:
        spectrum = np.zeros(size // 2 + 1, complex)
        spectrum[cycles] = np.exp(1j * phases)
        return fft.irfft(spectrum, size)

    size = fft.next_fast_len(_SAMPLES_PER_CYCLE * cycles[-1], real=True)
    phases = random.uniform(0, 2 * np.pi, len(cycles))
    tried = []
    for _ in range(_CLIPPING_ROUNDS):
        values = summed(phases, size)
        tried.append((np.ptp(values), phases))
        level = _CLIPPING_SHARE * np.ptp(values) / 2
        # Clipping removes little, so its effect on the phases is magnified.
        excess = fft.rfft(values - np.clip(values, -level, level))[cycles]
        phases = np.angle(np.exp(1j * phases) - _PHASE_STEP_RAD * excess / np.abs(excess).max())
    return summed(min(tried, key=lambda trial: trial[0])[1], length)


def _check_band(lowest: pq.Quantity, highest: pq.Quantity, hertz: float) -> tuple[float, float]:
    low = to_si(lowest, pq.Hz, "lowest", "positive")
    high = to_si(highest, pq.Hz, "highest", "positive")
    if not low < high < hertz / 2:
        raise InputError(
            f"The band runs from {low:g} to {high:g} Hz. It must rise, and stay below half the "
            f"sampling rate ({hertz / 2:g} Hz)."
        )
    return low, high
