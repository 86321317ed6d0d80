"""The electrode in the time domain (Rössert et al. 2009, equations 9 to 11). All numbers are SI."""

from math import ceil

import numpy as np
from scipy import fft

from nwbcomp.compensators.pnec.timing import SampleTiming
from nwbcomp.core.electrode import Kernel
from nwbcomp.core.units import Array
from nwbcomp.traces.impedance.spectrum import Spectrum

_SLOWEST_S = 0.1  # The slowest exponential bounds the kernel's length.
_FASTEST_SAMPLES = 0.05  # A faster stage has settled within one sample anyway.
_PER_DECADE = 5  # This many exponentials per decade can add up to any smooth decay.
_SETTLED = 9  # After this many time constants, a ten-thousandth of an exponential is left.
# These samples after and before the delay fit the shape of an amplifier's filter.
_FREE_TAPS, _LEAD_TAPS = 8, 2
# The first two values are how far a real electrode is expected to depart from one RC stage, in each
# exponential and in each free sample. The third is the best precision of a measurement. Wider
# priors would follow the noise between the measured frequencies.
_STRAY_SHARE, _TAP_STRAY_SHARE, _BEST_PRECISION = 0.03, 0.09, 2e-4
_NEGLIGIBLE_SHARE = 1e-4  # This share of the resistance is far below the measurement's own error.
# A shifted kernel may last longer, and these lengths and samples keep it from wrapping around.
_FFT_LENGTHS, _FFT_SAMPLES = 4, 256


def fit_kernel(
    alone: Spectrum, timing: SampleTiming, resistance: float, time_constant: float
) -> Kernel:
    """Fit the impulse response that has the measured spectrum.

    A multi-sine leaves most frequencies unmeasured, so its inverse transform is not a kernel. The
    fit starts from one RC stage, which also applies outside the measured band. Exponentials and the
    first few kernel samples then absorb every measured difference from that stage.
    """
    step, delay = 1 / timing.rate, timing.delay
    fastest = max(time_constant, _FASTEST_SAMPLES * step)
    slowest = max(min(_SLOWEST_S, 1 / (2 * np.pi * alone.frequencies[0])), 2 * fastest)
    count = ceil(_PER_DECADE * np.log10(slowest / step + 1)) + 1
    constants = np.append(fastest, np.geomspace(step, slowest, count))
    lead = _LEAD_TAPS + ceil(max(-delay, 0) * timing.rate)
    free = lead + ceil(max(delay, 0) * timing.rate) + _FREE_TAPS
    times = np.arange(-lead, free + _SETTLED * slowest * timing.rate) * step - delay
    rises = -np.expm1(-np.maximum(times, 0) / constants[:, None])
    shapes = resistance * np.diff(rises, prepend=0)
    single_taps = shapes[0].max() * np.eye(free, len(times))
    basis = np.vstack([_STRAY_SHARE * shapes, _TAP_STRAY_SHARE * single_taps])

    stacked = Kernel(np.vstack([shapes[0], basis]), lead)
    responses = frequency_response(stacked, alone.frequencies, timing.rate)
    errors = np.hypot(alone.errors, _BEST_PRECISION * np.abs(alone.values))
    design, wanted = responses[1:] / errors, (alone.values - responses[0]) / errors
    normal = (design.conj() @ design.T).real + np.eye(len(design))
    taps = shapes[0] + np.linalg.solve(normal, (design.conj() @ wanted).real) @ basis
    return _trim(taps, lead)


def frequency_response(kernel: Kernel, frequencies: Array, rate: float) -> np.ndarray:
    """Return the Fourier transform of each row of `kernel` at any frequencies."""
    angles = np.outer(np.arange(kernel.taps.shape[1]) - kernel.lead, 2 * np.pi * frequencies / rate)
    return kernel.taps @ np.cos(angles) - 1j * (kernel.taps @ np.sin(angles))


def shift_kernel(kernel: Kernel, timing: SampleTiming, conductance: float) -> Kernel:
    """Return ``IFFT(1 / (1 / FFT(K_outside) + G_T))`` for the `conductance` G_T (equation 9)."""
    size = fft.next_fast_len(_FFT_LENGTHS * kernel.taps.shape[1] + _FFT_SAMPLES, real=True)
    frequencies = fft.rfftfreq(size, 1 / timing.rate)
    outside = fft.rfft(kernel.taps[0], size)
    prompt = outside * np.exp(2j * np.pi * frequencies * kernel.lead / timing.rate)
    added = conductance * timing.hold(frequencies) * timing.advance(frequencies)
    inside = fft.irfft(outside / (1 + prompt * added), size)
    return _trim(inside[: size // 2], kernel.lead)


def deconvolution(time_constant: float, rate: float) -> Kernel:
    """Return the kernel for ``V + tau dV/dt``, with a central difference (equation 11)."""
    slope = time_constant * rate / 2
    return Kernel(np.array([[slope, 1.0, -slope]]), lead=1)


def _trim(taps: Array, lead: int) -> Kernel:
    remaining = np.cumsum(np.abs(taps[::-1]))[::-1]
    length = max(np.count_nonzero(remaining > _NEGLIGIBLE_SHARE * abs(taps.sum())), lead + 1)
    return Kernel(taps[None, :length].copy(), lead)
