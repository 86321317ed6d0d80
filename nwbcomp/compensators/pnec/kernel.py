"""The electrode in the time domain: the paper's equations 9 to 11. All numbers are SI."""

from math import ceil

import numpy as np
from scipy import fft

from nwbcomp.compensators.pnec.admittance import Chain
from nwbcomp.core.electrode import Kernel
from nwbcomp.core.units import Array
from nwbcomp.traces.impedance.spectrum import Spectrum

_SLOWEST, _PER_DECADE, _SETTLED = 0.1, 5, 9
_FREE_TAPS, _LEAD = 8, 2
# How far a real electrode is expected to stray from one RC stage, and how well it can be known.
_STRAY, _BEST_PRECISION = 0.03, 2e-4
_NEGLIGIBLE = 1e-4


def kernel_of(alone: Spectrum, chain: Chain, resistance: float, time_constant: float) -> Kernel:
    """The impulse response that has the measured spectrum.

    A multi-sine leaves most frequencies unmeasured, so its inverse transform is no kernel. One RC
    stage is the starting point, and what holds outside the measured band; exponentials and the
    first few taps then take up every measured departure from it.
    """
    step, delay = 1 / chain.rate, chain.delay
    fastest = max(time_constant, step / 20)
    slowest = max(min(_SLOWEST, 1 / (2 * np.pi * alone.frequencies[0])), 2 * fastest)
    count = ceil(_PER_DECADE * np.log10(slowest / step + 1)) + 1
    constants = np.append(fastest, np.geomspace(step, slowest, count))
    lead = _LEAD + ceil(max(-delay, 0) * chain.rate)
    free = lead + ceil(max(delay, 0) * chain.rate) + _FREE_TAPS
    times = np.arange(-lead, free + _SETTLED * slowest * chain.rate) * step - delay
    rises = -np.expm1(-np.maximum(times, 0) / constants[:, None])
    shapes = resistance * np.diff(rises, prepend=0)
    basis = np.vstack([_STRAY * shapes, 3 * _STRAY * shapes[0].max() * np.eye(free, len(times))])

    responses = response(Kernel(np.vstack([shapes[0], basis]), lead), alone.frequencies, chain.rate)
    errors = np.hypot(alone.errors, _BEST_PRECISION * np.abs(alone.values))
    design, wanted = responses[1:] / errors, (alone.values - responses[0]) / errors
    normal = (design.conj() @ design.T).real + np.eye(len(design))
    taps = shapes[0] + np.linalg.solve(normal, (design.conj() @ wanted).real) @ basis
    return _trimmed(taps, lead)


def response(kernel: Kernel, frequencies: Array, rate: float) -> np.ndarray:
    """The Fourier transform of each row of `kernel` at any frequencies."""
    angles = np.outer(np.arange(kernel.taps.shape[1]) - kernel.lead, 2 * np.pi * frequencies / rate)
    return kernel.taps @ np.cos(angles) - 1j * (kernel.taps @ np.sin(angles))


def shifted(kernel: Kernel, chain: Chain, conductance: float) -> Kernel:
    """The kernel of the same electrode with `conductance` added to its admittance (equation 9)."""
    size = fft.next_fast_len(4 * kernel.taps.shape[1] + 256, real=True)
    frequencies = fft.rfftfreq(size, 1 / chain.rate)
    outside = fft.rfft(kernel.taps[0], size)
    prompt = outside * np.exp(2j * np.pi * frequencies * kernel.lead / chain.rate)
    added = conductance * chain.hold(frequencies) * chain.advance(frequencies)
    inside = fft.irfft(outside / (1 + prompt * added), size)
    return _trimmed(inside[: size // 2], kernel.lead)


def deconvolution(time_constant: float, rate: float) -> Kernel:
    """``V + tau dV/dt``, with a central difference (equation 11)."""
    slope = time_constant * rate / 2
    return Kernel(np.array([[slope, 1.0, -slope]]), lead=1)


def _trimmed(taps: Array, lead: int) -> Kernel:
    remaining = np.cumsum(np.abs(taps[::-1]))[::-1]
    length = max(np.count_nonzero(remaining > _NEGLIGIBLE * abs(taps.sum())), lead + 1)
    return Kernel(taps[None, :length].copy(), lead)
