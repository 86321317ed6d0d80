"""The ratio of voltage to current, frequency by frequency. All numbers are SI.

A recording is not periodic, so its Fourier transform is ``V = Z I + T``, where T represents the
states in which it begins and ends. Z and T are smooth while I is not, so both can be fitted among
a few neighbouring frequencies, as low-order rational functions with one denominator. For a
settled multi-sine this is the plain ratio ``V / I`` at each of its frequencies. It needs no
window, serves noise and chirps as well, and its residual gives an error.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from nwbcomp.core.units import Array

#: Fewer samples than this have too few neighbouring frequencies for a spectrum.
FEWEST_SAMPLES = 64

_BANDS_PER_DECADE = 20  # Each band is 12% wide, far narrower than a membrane's resonance.
_BAND_OFFSET = 0.37  # This fraction of a band keeps round frequencies off the bands' edges.
# Z is fitted over this many frequencies on either side, or this fraction of its own frequency if
# that is more. The first gives two frequencies for each unknown, and the second is half a band.
_FEWEST_NEIGHBOURS, _NEIGHBOURHOOD_SHARE = 6, 0.06
# A frequency counts as excited down to the first fraction of the strongest frequency's power, or
# down to the second fraction if its neighbours are all alike.
_WEAKEST_SHARE, _SKIRT_SHARE = 1e-5, 0.1
# These priors apply where noise leaves the fit open. A transient decays in this many seconds, from
# the mismatch of the ends plus this fraction of the fluctuations. Z changes over this many hertz.
_MEMBRANE_TIME_S, _HIDDEN_STATE_SHARE, _NARROWEST_FEATURE_HZ = 0.02, 0.3, 2.0
_ANY_SIZE = 1e3  # The prior on Z, relative to the local |V / I|, is so wide that the data decide.
_RIDGE, _BEST_PRECISION = 1e-11, 1e-9  # These floors avoid a division by zero without noise.


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Complex ohms at increasing frequencies, with the standard error of either part."""

    frequencies: Array
    values: np.ndarray
    errors: Array

    def __len__(self) -> int:
        return len(self.frequencies)

    def __getitem__(self, chosen: np.ndarray) -> "Spectrum":
        return Spectrum(self.frequencies[chosen], self.values[chosen], self.errors[chosen])

    def between(self, lowest: float, highest: float) -> "Spectrum":
        """Return the part of the spectrum within a band, including its ends."""
        return self[(self.frequencies >= lowest) & (self.frequencies <= highest * (1 + 1e-9))]

    def precise(self, share: float) -> "Spectrum":
        """Return the part of the spectrum whose errors are below `share` of the magnitude."""
        return self[self.errors < share * np.abs(self.values)]


def measure_spectrum(voltage: Array, current: Array, rate: float) -> Spectrum:
    """Return the spectrum of one unbroken stretch, at one excited frequency in each band."""
    if len(current) < FEWEST_SAMPLES or not np.ptp(current) or not np.ptp(voltage):
        return merge_spectra([])
    volts, amperes = (fft.rfft(trace - trace.mean())[1:] for trace in (voltage, current))
    power = np.abs(amperes) ** 2
    frequencies = np.arange(1, len(power) + 1) * rate / len(current)
    starts = np.flatnonzero(np.diff(_band(frequencies), prepend=-np.inf))
    strength = np.maximum.reduceat(power, starts) / power.max()
    # Beyond a chirp's band there is only the weak, smooth skirt that its abrupt ends leave.
    steps = np.add.reduceat(np.abs(np.diff(amperes, append=0)) ** 2, starts)
    skirt = (strength < _SKIRT_SHARE) & (steps < _SKIRT_SHARE * np.add.reduceat(power, starts))
    excited = (strength >= _WEAKEST_SHARE) & ~skirt
    # The median of a band's power lies on a multi-sine's line, where its mean might not.
    centres = [
        start + int(np.searchsorted(np.cumsum(band), band.sum() / 2))
        for start, band, used in zip(starts, np.split(power, starts[1:]), excited, strict=True)
        if used
    ]
    mismatch = np.hypot(voltage[-1] - voltage[0], _HIDDEN_STATE_SHARE * voltage.std())
    transients = mismatch * rate / np.hypot(1 / _MEMBRANE_TIME_S, 2 * np.pi * frequencies[centres])
    fits = [
        _local_fit(volts, amperes, int(centre), frequencies[0], transient)
        for centre, transient in zip(centres, transients, strict=True)
    ]
    return Spectrum(frequencies[centres], *map(np.array, zip(*fits, strict=True)))


def merge_spectra(spectra: Iterable[Spectrum]) -> Spectrum:
    """Return the spectra's mean in each band, weighted by precision."""
    parts = [spectrum for spectrum in spectra if len(spectrum)]
    if len(parts) <= 1:
        return parts[0] if parts else Spectrum(np.empty(0), np.empty(0, complex), np.empty(0))
    frequencies = np.concatenate([part.frequencies for part in parts])
    values = np.concatenate([part.values for part in parts])
    weights = np.concatenate([part.errors for part in parts]) ** -2
    bands = _band(frequencies)
    weights = weights * (bands == np.unique(bands)[:, None])
    total = weights.sum(axis=1)
    return Spectrum(weights @ frequencies / total, weights @ values / total, total**-0.5)


def _band(frequencies: Array) -> Array:
    return np.floor(_BANDS_PER_DECADE * np.log10(frequencies) + _BAND_OFFSET)


def _local_fit(
    volts: np.ndarray, amperes: np.ndarray, centre: int, spacing: float, transient: float
) -> tuple[complex, float]:
    """Return Z and its error at `centre`, where T is expected to be about `transient` in size."""
    reach = max(_FEWEST_NEIGHBOURS, round(_NEIGHBOURHOOD_SHARE * centre))
    first = max(min(centre - reach, len(volts) - 2 * _FEWEST_NEIGHBOURS - 1), 0)
    last = min(max(centre + reach, 2 * _FEWEST_NEIGHBOURS) + 1, len(volts))
    away = (np.arange(first, last) - centre) / reach
    sizes = [np.sqrt(np.mean(np.abs(x[first:last]) ** 2)) or 1.0 for x in (volts, amperes)]
    v, i = volts[first:last] / sizes[0], amperes[first:last] / sizes[1]
    design = np.array([i, i * away, i * away**2, np.ones(len(v)), away, v * away])
    gram, wanted = design.conj() @ design.T, design.conj() @ v

    # Where a chirp begins, I is as smooth as T, and only their likely sizes distinguish them.
    change = min(1.0, reach / max(centre + 1, _NARROWEST_FEATURE_HZ / spacing))
    start = transient / sizes[0]
    likely = np.array([_ANY_SIZE, change, change**2, start, start * change, change])
    variance = 0.0
    for _ in range(2):  # The first pass measures the noise, against which the priors are weighed.
        inverse = np.linalg.inv(gram + np.diag(variance / likely**2 + _RIDGE * len(v)))
        coefficients = inverse @ wanted
        freedom = len(v) - np.trace(inverse @ gram).real
        variance = np.sum(np.abs(v - coefficients @ design) ** 2) / freedom
    error = max(np.sqrt(variance * abs(inverse[0, 0]) / 2), _BEST_PRECISION)
    return coefficients[0] * sizes[0] / sizes[1], error * sizes[0] / sizes[1]
