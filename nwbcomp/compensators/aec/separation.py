"""Splitting the full kernel into the electrode's and the membrane's."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize, signal, special

from nwbcomp.core.units import Array

_LONGEST_TIME_CONSTANT = 1.0
_SUBTRACTED = (
    "The kernel starts out negative or sums to nothing, as with the amplifier's bridge on, so it "
    "is not the filter of the cell's current. The membrane was subtracted and not deconvolved."
)


@dataclass(frozen=True, eq=False)
class Separation:
    """The electrode's taps, the membrane's parameters with their units, and what to say of them."""

    taps: Array
    membrane: Mapping[str, tuple[float, str]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def separate(kernel: Array, tail: int, rate: float, membrane: str) -> Separation:
    """Solve ``K = K_e + K_m * K_e / R_e`` for ``K_e``, which is taken to vanish from `tail` on.

    The membrane's kernel ``K_m`` is fitted to the tail. That overestimates it, since the electrode
    delays it, so its size is then refined until the least of ``K_e`` is left in the tail.
    """
    # Under coloured noise the last taps also stand in for all the lags beyond the kernel.
    kernel = kernel[: len(kernel) - max(len(kernel) // 20, 1)]

    def fitted(logarithm: float) -> Array:
        shape = _membrane_kernel(len(kernel), np.exp(logarithm), membrane)
        return shape * (shape[tail:] @ kernel[tail:]) / (shape[tail:] @ shape[tail:])

    def misfit(logarithm: float) -> float:
        return np.sum((fitted(logarithm) - kernel)[tail:] ** 2)

    bounds = np.log([tail / 3, max(_LONGEST_TIME_CONSTANT * rate, tail)])
    logarithm = optimize.minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-8}).x
    cell, constant = fitted(logarithm), np.exp(logarithm)
    if cell[0] <= 0:
        return Separation(kernel[:tail], notes=("The kernel has no tail, and so no membrane.",))
    smooth = np.r_[kernel[:tail], cell[tail:]]
    shape = _membrane_kernel(len(kernel), constant, membrane)

    def electrode(share: float) -> Array:
        divisor = share * cell / (smooth.sum() - share * cell.sum())
        return signal.lfilter([1], np.r_[1 + divisor[0], divisor[1:]], smooth)

    notes: tuple[str, ...] = ()
    plain = (kernel - cell)[:tail]
    if -np.cumsum(plain).min() > 0.2 * plain.sum() or plain.sum() <= 0:
        share, taps, notes = 1.0, plain, (_SUBTRACTED,)
    else:
        most = min(1.2, 0.5 + 0.5 * smooth.sum() / cell.sum())
        share = optimize.minimize_scalar(
            lambda share: np.sum(electrode(share)[tail:] ** 2),
            bounds=(0.1, most),
            options={"xatol": 1e-8},
        ).x
        taps = electrode(share)[:tail]
    found = {
        "membrane_resistance": (share * cell[0] / shape[0], "ohms"),
        "membrane_time_constant": (constant / rate, "seconds"),
    }
    return Separation(taps, found, _slowness(taps), notes)


def _membrane_kernel(count: int, constant: float, membrane: str) -> Array:
    """The kernel of a membrane of one ohm, integrated over the half samples around each lag.

    It is ``exp(-t / tau)`` for a soma and ``exp(-t / tau) / sqrt(t)`` for a dendrite.
    """
    bounds = np.r_[0, np.arange(count) + 0.5] / constant
    return -np.diff(np.exp(-bounds) if membrane == "soma" else special.erfc(np.sqrt(bounds)))


def _slowness(taps: Array) -> tuple[str, ...]:
    late = abs(taps[len(taps) // 2 :].sum())
    if late <= max(0.1 * abs(taps.sum()), 1e6):
        return ()
    return (
        "The electrode's kernel has not died away where the membrane's tail begins: "
        f"{late / 1e6:.1f} MOhm lie in its second half. The electrode is slow, or the kernel "
        "noisy. Start the tail later, or calibrate on white noise without spikes.",
    )
