"""The somatic channels, written once for both the simulator's tables and the NMODL export.

As in the literature, voltages are in mV, times in ms and concentrations in mM. The kinetics use
only arithmetic and NumPy ufuncs, so they take an array of voltages or a symbol alike.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, exprel

# The temperature coefficient, the reversal of Ih and the calcium shell are the white paper's.
Q10 = 2.3
H_REVERSAL_MV = -45.0
CALCIUM_OUTSIDE_MM, CALCIUM_REST_MM = 2.0, 1e-4
SHELL_DEPTH_UM = 0.1

FARADAY, GAS_CONSTANT = 96485.33212, 8.314462618
#: SK opens with calcium as a Hill function, and with a fixed time constant.
SK_HALF_MM, SK_HILL, SK_TAU_MS = 0.00043, 4.8, 1.0

#: Takes the voltage, and returns a gate's steady state and time constant (None if it is instant).
Kinetics = Callable[[Any], tuple[Any, Any]]


@dataclass(frozen=True)
class Gate:
    """A first-order gate. If it was `measured_at` a temperature, `Q10` scales its speed."""

    kinetics: Kinetics
    measured_at: float | None = None


@dataclass(frozen=True)
class IonChannel:
    """A conductance whose open fraction is ``activation ** power`` times the mean `inactivation`.

    Two channels have no `activation`: calcium opens SK, and NaV is the Markov chain `sodium_chain`.
    """

    name: str
    ion: str
    activation: Gate | None = None
    power: int = 1
    inactivation: tuple[Gate, ...] = ()


def speedup(measured_at: float | None, celsius: Any) -> Any:
    """Return the factor by which rates at `celsius` exceed the measured ones."""
    return 1.0 if measured_at is None else Q10 ** ((celsius - measured_at) / 10)


CHAIN_STATES = ("C1", "C2", "C3", "C4", "C5", "O", "I1", "I2", "I3", "I4", "I5", "I6")
CHAIN_MEASURED_AT = 37.0


def sodium_chain(v: Any) -> Iterator[tuple[str, str, Any, Any]]:
    """Yield each transition of NaV (Carter et al. 2012) as two states and the rate each way."""
    up, down = 400 * np.exp(v / 24), 12 * np.exp(-v / 24)
    for k in range(1, 5):
        yield f"C{k}", f"C{k + 1}", (5 - k) * up, k * down
        yield f"I{k}", f"I{k + 1}", 2.51 * (5 - k) * up, k * down / 5.32
    for k in range(5):
        yield f"C{k + 1}", f"I{k + 1}", 0.01 * 2.51**k, 40 / 5.32**k
    yield "C5", "O", 250.0, 60.0
    yield "I5", "I6", 250.0, 60.0
    yield "O", "I6", 8.0, 0.05


def _linoid(x: Any, k: float) -> Any:
    """Return ``x / (exp(x / k) - 1)``, or its limit at zero."""
    return k / exprel(x / k)


def _bell(x: Any) -> Any:
    return np.exp(-x * x)


def _rates(alpha: Any, beta: Any) -> tuple[Any, Any]:
    return alpha / (alpha + beta), 1 / (alpha + beta)


def _ih_m(v: Any) -> tuple[Any, Any]:
    return _rates(0.00643 * _linoid(v + 154.9, 11.9), 0.193 * np.exp(v / 33.1))


def _hva_m(v: Any) -> tuple[Any, Any]:
    return _rates(0.055 * _linoid(-27 - v, 3.8), 0.94 * np.exp(-(v + 75) / 17))


def _hva_h(v: Any) -> tuple[Any, Any]:
    return _rates(0.000457 * np.exp(-(v + 13) / 50), 0.0065 * expit((v + 15) / 28))


def _lva_m(v: Any) -> tuple[Any, Any]:
    return expit((v + 40) / 6), 5 + 20 * expit(-(v + 35) / 5)


def _lva_h(v: Any) -> tuple[Any, Any]:
    return expit(-(v + 90) / 6.4), 20 + 50 * expit(-(v + 50) / 7)


def _kv3_m(v: Any) -> tuple[Any, Any]:
    return expit((v - 18.7) / 9.7), 4 * expit((v + 46.56) / 44.14)


def _kt_m(v: Any) -> tuple[Any, Any]:
    return expit((v + 47) / 29), 0.34 + 0.92 * _bell((v + 71) / 59)


def _kt_h(v: Any) -> tuple[Any, Any]:
    return expit(-(v + 66) / 10), 8 + 49 * _bell((v + 73) / 23)


def _nats_m(v: Any) -> tuple[Any, Any]:
    return _rates(0.182 * _linoid(-(v + 40), 6), 0.124 * _linoid(v + 40, 6))


def _nats_h(v: Any) -> tuple[Any, Any]:
    return _rates(0.015 * _linoid(v + 66, 6), 0.015 * _linoid(-(v + 66), 6))


def _nap_m(v: Any) -> tuple[Any, Any]:
    return expit((v + 52.6) / 4.6), None


def _nap_h(v: Any) -> tuple[Any, Any]:
    speed = 2.88e-6 * _linoid(v + 17, 4.63) + 6.94e-6 * _linoid(-(v + 64.4), 2.63)
    return expit(-(v + 48.8) / 10), 1 / speed


def _im_m(v: Any) -> tuple[Any, Any]:
    return _rates(0.0033 * np.exp((v + 35) / 10), 0.0033 * np.exp(-(v + 35) / 10))


def _kp_m(v: Any) -> tuple[Any, Any]:
    above = np.heaviside(v + 50, 1)
    tau = 1.25 + (1 - above) * 175.03 * np.exp(0.026 * v) + above * 13 * np.exp(-0.026 * v)
    return expit((v + 14.3) / 14.6), tau


def _kp_h(v: Any) -> tuple[Any, Any]:
    return expit(-(v + 54) / 11), 360 + (1010 + 24 * (v + 55)) * _bell((v + 75) / 48)


def _im2_m(v: Any) -> tuple[Any, Any]:
    x = (v + 48) / 26.12
    steady, tau = _rates(0.007 * np.exp(2.4 * x), 0.007 * np.exp(-3.6 * x))
    return steady, 15 + tau


def _kd_m(v: Any) -> tuple[Any, Any]:
    return expit((v + 43) / 8), 1.0


def _kd_h(v: Any) -> tuple[Any, Any]:
    return expit(-(v + 67) / 7.3), 1500.0


def _kv2_m(v: Any) -> tuple[Any, Any]:
    steady, tau = _rates(0.12 * _linoid(43 - v, 11), 0.02 * np.exp(-(v + 1.27) / 120))
    return steady, 2.5 * tau


def _kv2_h1(v: Any) -> tuple[Any, Any]:
    return expit(-(v + 58) / 11), 360 + (1010 + 23.7 * (v + 54)) * _bell((v + 75) / 48)


def _kv2_h2(v: Any) -> tuple[Any, Any]:
    # The expression turns negative below -119 mV.
    tau = np.maximum(2350 + 1380 * np.exp(-0.011 * v) - 210 * np.exp(-0.03 * v), 0.003)
    return expit(-(v + 58) / 11), tau


_COMMON = (
    IonChannel("Ih", "h", Gate(_ih_m)),
    IonChannel("Ca_HVA", "ca", Gate(_hva_m), 2, (Gate(_hva_h),)),
    IonChannel("Ca_LVA", "ca", Gate(_lva_m, 21), 2, (Gate(_lva_h, 21),)),
    IonChannel("Kv3_1", "k", Gate(_kv3_m)),
    IonChannel("K_T", "k", Gate(_kt_m, 21), 4, (Gate(_kt_h, 21),)),
    IonChannel("SK", "k"),
)

#: The white paper's two sets of channels, for cells with wide and with narrow spikes.
CHANNEL_SETS = {
    "wide": (
        *_COMMON,
        IonChannel("NaTs", "na", Gate(_nats_m, 23), 3, (Gate(_nats_h, 23),)),
        IonChannel("Nap", "na", Gate(_nap_m), 1, (Gate(_nap_h, 21),)),
        IonChannel("Im", "k", Gate(_im_m, 21)),
        IonChannel("K_P", "k", Gate(_kp_m, 21), 2, (Gate(_kp_h, 21),)),
    ),
    "narrow": (
        *_COMMON,
        IonChannel("NaV", "na"),
        IonChannel("Im_v2", "k", Gate(_im2_m, 30)),
        IonChannel("Kd", "k", Gate(_kd_m), 1, (Gate(_kd_h),)),
        IonChannel("Kv2like", "k", Gate(_kv2_m, 21), 2, (Gate(_kv2_h1, 21), Gate(_kv2_h2, 21))),
    ),
}
