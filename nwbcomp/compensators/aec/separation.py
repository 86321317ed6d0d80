"""Splitting the full kernel into the electrode's and the membrane's (Brette et al. 2008).

The current reaches the membrane through the electrode, so the full kernel is (equation 2)::

    K = K_e + K_m * K_e / R_e,    with R_e = sum(K_e) and K_m(t) = R / tau exp(-t / tau)
"""

import numpy as np
from scipy import optimize, signal, special

from nwbcomp.compensators.published import steady_electrode
from nwbcomp.core.electrode import Electrode
from nwbcomp.core.units import Array

# Under coloured noise the last of this many parts of K also stands in for all later lags.
_KERNEL_PARTS = 20
_MOST_DECAYS = 3  # What decays by more time constants than this before the tail is not seen in it.
_LONGEST_TIME_CONSTANT_S = 1.0  # No membrane is slower.
# R over its fit to the tail, which overestimates it; noise may call for slightly more than 1.
_LEAST_SHARE, _MOST_SHARE = 0.1, 1.2
_BRIDGE_DIP_SHARE = 0.2  # A step response that dips this far below zero is no passive filter's.
# More than this share and these ohms in its second half, and K_e has not died away.
_LATE_SHARE, _LATE_OHMS = 0.1, 1e6
_SUBTRACTED = (
    "The kernel starts out negative or sums to nothing, as with the amplifier's bridge on, so it "
    "is not the filter of the cell's current. The membrane was subtracted and not deconvolved."
)


def separate(
    kernel: Array, tail: int, rate: float, membrane: str, bridge: float = 0.0
) -> Electrode:
    """Solve equation 2 for ``K_e``, which is taken to vanish from the lag `tail` on.

    ``K_m`` is fitted to the tail. That overestimates it, since the electrode delays it, so its size
    is then refined until the least of ``K_e`` is left in the tail. The equation is of the whole
    electrode, so the ohms that the amplifier's `bridge` took out are put back meanwhile.
    """
    kernel = kernel[: len(kernel) - max(len(kernel) // _KERNEL_PARTS, 1)].copy()
    kernel[0] += bridge
    balanced = bridge * np.eye(1, tail)[0]
    cell, tau = _fit_tail(kernel, tail, rate, membrane)
    if cell[0] <= 0:
        note = "The kernel has no tail, and so no membrane."
        return steady_electrode(rate, kernel[:tail] - balanced, {}, [note])
    smooth = np.r_[kernel[:tail], cell[tail:]]

    def solve(share: float) -> Array:
        """In the Z-transform, ``K_e = K / (1 + K_m / R_e)``, which is one recursive filter."""
        ratio = share * cell / (smooth.sum() - share * cell.sum())
        return signal.lfilter([1], np.r_[1 + ratio[0], ratio[1:]], smooth)

    share, taps, notes = 1.0, (kernel - cell)[:tail], [_SUBTRACTED]
    if taps.sum() > 0 and -np.cumsum(taps).min() <= _BRIDGE_DIP_SHARE * taps.sum():
        # The search stops halfway to the share at which no R_e would be left.
        most = min(_MOST_SHARE, (1 + smooth.sum() / cell.sum()) / 2)
        share = optimize.minimize_scalar(
            lambda share: np.sum(solve(share)[tail:] ** 2),
            bounds=(_LEAST_SHARE, most),
            options={"xatol": 1e-8},
        ).x
        taps, notes = solve(share)[:tail], []
    values = {
        "membrane_resistance": (share * cell[0] / _membrane_kernel(1, tau, membrane)[0], "ohms"),
        "membrane_time_constant": (tau / rate, "seconds"),
    }
    return steady_electrode(rate, taps - balanced, values, notes).warned(*_check_decay(taps))


def _fit_tail(kernel: Array, tail: int, rate: float, membrane: str) -> tuple[Array, float]:
    """The ``K_m`` that fits the tail best, and its tau in samples."""

    def fit(log_tau: float) -> Array:
        shape = _membrane_kernel(len(kernel), np.exp(log_tau), membrane)
        return shape * (shape[tail:] @ kernel[tail:]) / (shape[tail:] @ shape[tail:])

    best = optimize.minimize_scalar(
        lambda log_tau: np.sum((fit(log_tau) - kernel)[tail:] ** 2),
        bounds=np.log([tail / _MOST_DECAYS, max(_LONGEST_TIME_CONSTANT_S * rate, tail)]),
        options={"xatol": 1e-8},
    ).x
    return fit(best), np.exp(best)


def _membrane_kernel(count: int, tau: float, membrane: str) -> Array:
    """The kernel of a membrane of one ohm, integrated over the half samples around each lag.

    It is ``exp(-t / tau)`` for a soma and ``exp(-t / tau) / sqrt(t)`` for a dendrite.
    """
    bounds = np.r_[0, np.arange(count) + 0.5] / tau
    return -np.diff(np.exp(-bounds) if membrane == "soma" else special.erfc(np.sqrt(bounds)))


def _check_decay(taps: Array) -> list[str]:
    late = abs(taps[len(taps) // 2 :].sum())
    if late <= max(_LATE_SHARE * abs(taps.sum()), _LATE_OHMS):
        return []
    return [
        "The electrode's kernel has not died away where the membrane's tail begins: "
        f"{late / 1e6:.1f} MOhm lie in its second half. The electrode is slow, or the kernel "
        "noisy. Start the tail later, or calibrate on white noise without spikes."
    ]
