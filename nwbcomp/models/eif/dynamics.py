"""The equations of the refractory exponential integrate-and-fire model, in SI units."""

import math
from typing import Any, NamedTuple

import numpy as np

from nwbcomp.core.jit import compiled
from nwbcomp.core.units import Array

#: This is the paper's Euler step. A current that is sampled more slowly takes several steps.
LONGEST_STEP_S = 50e-6
# Beyond this many slope factors from the threshold, the exponential is negligible or makes a spike
# certain.
_EXPONENT_RANGE = 20.0
# A decaying relaxation becomes a subnormal number, whose arithmetic is very slow. So negligible
# relaxations are set to zero at this interval in samples.
_FLUSH_EVERY, _NEGLIGIBLE = 256, 1e-30


class Parameters(NamedTuple):
    """The fields of `EIF` as plain numbers. The defaults switch every relaxation off."""

    capacitance: float
    time_constant: float
    rest: float
    threshold: float
    slope_factor: float
    reset: float
    refractory_period: float
    onset_margin: float
    rise_time: float
    peak: float
    leak_jump: float = 0.0
    leak_decay: float = 1.0
    rest_jump: float = 0.0
    rest_decay: float = 1.0
    sag: float = 0.0
    sag_decay: float = 1.0
    threshold_jump: float = 0.0
    threshold_decay: float = 1.0


def relaxing(p: Parameters, since: Any) -> tuple[Array, Array, Array]:
    """Return the leak rate 1/tau, the rest and the threshold at times `since` a spike's peak."""
    elapsed = np.maximum(since - p.refractory_period, 0.0)
    leak = 1 / p.time_constant + p.leak_jump * np.exp(-elapsed / p.leak_decay)
    rest = p.rest + p.rest_jump * np.exp(-elapsed / p.rest_decay)
    rest += p.sag * np.exp(-elapsed / p.sag_decay)
    return leak, rest, p.threshold + p.threshold_jump * np.exp(-elapsed / p.threshold_decay)


def drift(p: Parameters, voltage: Any, since: Any) -> Array:
    """Return the voltage's rate of change without current (Badel et al. 2008, equation 9).

    F(V) = (E_m - V + Delta_T exp((V - V_T) / Delta_T)) / tau_m
    """
    leak, rest, threshold = relaxing(p, since)
    exponent = np.minimum((voltage - threshold) / p.slope_factor, _EXPONENT_RANGE)
    return leak * (rest - voltage + p.slope_factor * np.exp(exponent))


def respond(p: Parameters, current: Array, rate: float) -> tuple[Array, Array]:
    """Return the voltage under a held current, starting from rest, and the peaks' times."""
    voltage, peaks = _integrate(p, current, rate, math.ceil(1 / rate / LONGEST_STEP_S - 1e-6))
    return voltage, peaks[peaks < len(current) / rate]


@compiled()
def _integrate(p: Parameters, current: Array, rate: float, steps: int) -> tuple[Array, Array]:
    dt = 1 / rate / steps
    rising, falling = round(p.rise_time / dt), max(round(p.refractory_period / dt), 1)
    leak_fade, rest_fade = math.exp(-dt / p.leak_decay), math.exp(-dt / p.rest_decay)
    sag_fade, threshold_fade = math.exp(-dt / p.sag_decay), math.exp(-dt / p.threshold_decay)
    voltage = np.empty(len(current))
    peaks = np.empty(len(current) * steps // falling + 1)
    v = onset = p.rest
    leak = rest = sag = threshold = 0.0
    count = spiking = 0
    for sample in range(len(current)):
        voltage[sample] = v
        if sample % _FLUSH_EVERY == 0:
            leak, rest = _flushed(leak), _flushed(rest)
            sag, threshold = _flushed(sag), _flushed(threshold)
        for step in range(steps):
            if spiking:
                spiking -= 1
                if spiking > falling:
                    v += (p.peak - onset) / rising
                else:
                    v = p.reset + (p.peak - p.reset) * (spiking / falling) ** 3
                continue
            pull = p.rest + rest + sag - v
            exponent = (v - p.threshold - threshold) / p.slope_factor
            if exponent > -_EXPONENT_RANGE:
                pull += p.slope_factor * math.exp(min(exponent, _EXPONENT_RANGE))
            v += dt * ((1 / p.time_constant + leak) * pull + current[sample] / p.capacitance)
            leak, rest = leak * leak_fade, rest * rest_fade
            sag, threshold = sag * sag_fade, threshold * threshold_fade
            onset = p.threshold + threshold + p.onset_margin
            if v >= onset:
                peaks[count] = (sample * steps + step + 1 + rising) * dt
                count += 1
                spiking = rising + falling
                v = onset if rising else p.peak
                leak, rest, sag, threshold = p.leak_jump, p.rest_jump, p.sag, p.threshold_jump
    return voltage, peaks[:count]


@compiled()
def _flushed(value: float) -> float:
    return value if abs(value) > _NEGLIGIBLE else 0.0
