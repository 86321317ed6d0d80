"""The separation of the electrode's kernel from the membrane's (Brette et al. 2008).

The current reaches the membrane through the electrode, so the full kernel is (equation 2)::

    K = K_e + K_m * K_e / R_e,    with R_e = sum(K_e) and K_m(t) = R / tau exp(-t / tau)
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, signal, special

from nwbcomp.compensators.aec.correlations import KernelEquations
from nwbcomp.compensators.published import steady_electrode
from nwbcomp.core.electrode import Electrode
from nwbcomp.core.errors import EstimationError
from nwbcomp.core.units import Array

# A component that decays by more time constants before the tail is not seen there.
_MOST_DECAYS = 3
_LONGEST_TIME_CONSTANT_S = 1.0  # No membrane is slower.
_CHANCE_FACTOR = 4  # The fit must explain this many times what as many random regressors would.
# These bound the ratio of R to its fit to the tail. That fit overestimates R, but noise may call
# for a ratio slightly above 1.
_LEAST_SHARE, _MOST_SHARE = 0.1, 1.2
_BRIDGE_DIP_SHARE = 0.2  # A passive filter's step response does not dip this far below zero.
# K_e has not died away if its second half holds more than this share and this many ohms.
_LATE_SHARE, _LATE_OHMS = 0.1, 1e6
# The membrane's fit hides much of what outlasts a kernel this long, so a smaller share applies.
_LONG_KERNEL_S, _LONG_LATE_SHARE = 4e-3, 0.05
_LONGEST_RISE_S = 1e-3  # Behind a slow filter, a short kernel may still be rising until then.
_SUBTRACTED = (
    "The kernel starts out negative or its sum is not positive, as happens with the amplifier's "
    "bridge on, so it does not describe how the current reaches the cell. The membrane's kernel "
    "was therefore subtracted and not deconvolved."
)


@dataclass(frozen=True, eq=False)
class FullKernel:
    """The kernel ``K``, as free samples followed by the membrane's kernel. Lags are in samples.

    Attributes
    ----------
    taps : ndarray
        The kernel's samples up to the tail.
    cell : ndarray
        The ``K_m`` that fits the tail, at all lags.
    tau, resistance : float
        The time constant and the resistance of `cell`.
    """

    taps: Array
    cell: Array
    tau: float
    resistance: float


def fit_tail(
    equations: KernelEquations, basis: Array, tail: int, rate: float, membrane: str
) -> FullKernel:
    """Fit the kernel that best explains the voltage and has a membrane's shape from `tail` on.

    The paper fits the membrane to the kernel's samples in the tail. In an active cell their errors
    are strongly correlated, so here the membrane is fitted by the same least squares as the samples
    themselves.
    """
    lags = basis.argmax(axis=0)
    late = lags >= tail
    of_tail = equations.given_the_others(late)

    def shape(log_tau: float) -> Array:
        return _membrane_kernel(len(basis), np.exp(log_tau), membrane)

    def unexplained(log_tau: float) -> float:
        taps = shape(log_tau)[lags[late]]
        explained = (taps @ of_tail.moments) ** 2 / (taps @ of_tail.gram @ taps)
        return float(-explained / of_tail.energy)

    best = optimize.minimize_scalar(
        unexplained,
        bounds=np.log([tail / _MOST_DECAYS, max(_LONGEST_TIME_CONSTANT_S * rate, tail)]),
        options={"xatol": 1e-8},
    ).x
    shapes = np.c_[np.eye(len(lags))[:, ~late], shape(best)[lags] * late]
    reduced = equations.of_combinations(shapes)
    sizes = reduced.solve()
    by_chance = _CHANCE_FACTOR * equations.energy * len(sizes) / equations.rows
    if not sizes @ reduced.moments > by_chance:
        raise EstimationError(
            "The current explains no more of the voltage than chance would. Check that the "
            "current is the one that was injected, and that it is a noise stimulus."
        )
    taps = basis[:tail] @ (shapes @ sizes)
    return FullKernel(taps, sizes[-1] * shape(best), np.exp(best), sizes[-1])


def separate(full: FullKernel, charged: int, rate: float, bridge: float = 0.0) -> Electrode:
    """Solve equation 2 for ``K_e``, which is taken to vanish where the tail begins.

    The tail overestimates ``K_m``, because the electrode delays it. So the size of ``K_m`` is
    refined until the tail of ``K_e`` is smallest. This magnifies an error at the lag t by
    ``exp(t / (R_e C_m))``, so it is done only up to the lag `charged`, by which the current has
    reached the cell. From later samples the membrane's kernel is simply subtracted. The equation
    describes the whole electrode, so the ohms that the amplifier's `bridge` removed are added back
    while it is solved.
    """
    cell, tail = full.cell, len(full.taps)
    balanced, head = bridge * np.eye(1, tail)[0], min(charged, tail)
    if full.resistance <= 0:
        return steady_electrode(
            rate, full.taps, {}, ["The kernel has no tail, so no membrane was separated from it."]
        )
    smooth = np.r_[(full.taps + balanced)[:head], cell[head:]]

    def solve(share: float) -> Array:
        """Solve ``K_e = K / (1 + K_m / R_e)`` in the Z-transform, by one recursive filter."""
        ratio = share * cell / (smooth.sum() - share * cell.sum())
        return signal.lfilter([1], np.r_[1 + ratio[0], ratio[1:]], smooth)

    share, taps, notes = 1.0, full.taps + balanced - cell[:tail], [_SUBTRACTED]
    early = taps[:head].sum()
    if early > 0 and -np.cumsum(taps).min() <= _BRIDGE_DIP_SHARE * early:
        # The search stops halfway to the share at which no R_e would be left.
        most = min(_MOST_SHARE, (1 + smooth.sum() / cell.sum()) / 2)
        share = optimize.minimize_scalar(
            lambda share: np.sum(solve(share)[head:] ** 2),
            bounds=(_LEAST_SHARE, most),
            options={"xatol": 1e-8},
        ).x
        taps[:head], notes = solve(share)[:head], []
    values = {
        "membrane_resistance": (share * full.resistance, "ohms"),
        "membrane_time_constant": (full.tau / rate, "seconds"),
    }
    warnings = _check_decay(taps, charged, rate)
    return steady_electrode(rate, taps - balanced, values, notes).warned(*warnings)


def _membrane_kernel(count: int, tau: float, membrane: str) -> Array:
    """Return a one-ohm membrane's kernel, integrated over half a sample around each lag.

    The kernel is ``exp(-t / tau)`` for a soma and ``exp(-t / tau) / sqrt(t)`` for a dendrite.
    """
    bounds = np.r_[0, np.arange(count) + 0.5] / tau
    return -np.diff(np.exp(-bounds) if membrane == "soma" else special.erfc(np.sqrt(bounds)))


def _check_decay(taps: Array, charged: int, rate: float) -> list[str]:
    risen = min(charged, round(_LONGEST_RISE_S * rate)) if charged < len(taps) else 0
    late = abs(taps[max(len(taps) // 2, risen) :].sum())
    share = _LONG_LATE_SHARE if len(taps) > _LONG_KERNEL_S * rate else _LATE_SHARE
    if late <= max(share * abs(taps.sum()), _LATE_OHMS):
        return []
    return [
        "The electrode's kernel has not died away where the membrane's tail begins: "
        f"{late / 1e6:.1f} MOhm lie in its last part. Either the electrode is slow or the kernel "
        "is noisy. Start the tail later, or calibrate on white noise without spikes."
    ]
