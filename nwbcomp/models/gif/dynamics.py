"""The equations of the generalized integrate-and-fire model, in SI units.

`respond` lets the model fire freely. For the fit, its spikes are forced at a sweep's recorded
times. Between them each variable is then a linear filter, which is what makes the fit convex.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import signal

from nwbcomp.core.jit import compiled
from nwbcomp.core.units import Array
from nwbcomp.models.spiking.sweeps import Indices, SpikingSweep

#: This is lambda_0, the firing rate at the threshold. The papers fix it, because V_T* can make up
#: for it.
BASE_RATE_HZ = 1.0
# A current that is sampled more slowly is integrated in several steps.
_LONGEST_STEP_S = 1e-4
# This many times the softness below the threshold, a spike would take years.
_SILENT_EXPONENT = -20.0
# A decaying value becomes a subnormal number, whose arithmetic is slow. This floor prevents that.
_FLOOR = 1e-30


class GIFParameters(NamedTuple):
    """The fields of `GIF` as plain numbers and arrays."""

    capacitance: float
    time_constant: float
    rest: float
    threshold: float
    softness: float
    reset: float
    refractory_period: float
    rise_time: float
    peak: float
    eta: Array
    eta_decays: Array
    gamma: Array
    gamma_decays: Array
    coupling: Array
    coupling_voltages: Array
    coupling_decays: Array


def exponentials(since_reset: Array, decays: Array) -> Array:
    """Return the basis functions of eta and gamma, along a new last axis."""
    return np.exp(-np.maximum(since_reset, 0.0)[..., None] / decays)


def respond(
    p: GIFParameters, current: Array, rate: float, generator: np.random.Generator
) -> tuple[Array, Array]:
    """Return the voltage under a held current, starting from rest, and the peaks' times."""
    steps = math.ceil(1 / rate / _LONGEST_STEP_S - 1e-6)
    dt = 1 / rate / steps
    rising, falling = (max(round(time / dt), 1) for time in (p.rise_time, p.refractory_period))
    # A spike comes when the integral of lambda reaches a number that is drawn for it.
    waits = generator.standard_exponential(len(current) * steps // (rising + falling) + 2)
    fades = tuple(np.exp(-dt / d) for d in (p.eta_decays, p.gamma_decays, p.coupling_decays))
    terms = tuple(np.zeros(len(fade)) for fade in fades)
    voltage, peaks = np.empty(len(current)), np.empty(len(waits))
    count = _integrate(p, current, dt, steps, rising, falling, fades, terms, waits, voltage, peaks)
    return voltage, peaks[:count][peaks[:count] < len(current) / rate]


@compiled()
def _integrate(
    p: GIFParameters,
    current: Array,
    dt: float,
    steps: int,
    rising: int,
    falling: int,
    fades: tuple[Array, ...],
    terms: tuple[Array, ...],
    waits: Array,
    voltage: Array,
    peaks: Array,
) -> int:
    """Fill `voltage` and `peaks`, and count the peaks. `terms` holds eta, gamma and theta."""
    (eta, gamma, theta), (eta_fade, gamma_fade, theta_fade) = terms, fades
    coupling, knots, sharpness = p.coupling, p.coupling_voltages, 1 / p.softness
    leak, resistance = math.exp(-dt / p.time_constant), p.time_constant / p.capacitance
    v = onset = p.rest
    count = spiking = knot = 0
    wait, is_fresh = waits[0], True
    for sample in range(len(current)):
        voltage[sample] = v
        for step in range(steps):
            drive, threshold = current[sample], p.threshold
            for k in range(len(eta)):
                drive -= eta[k]
                eta[k] = eta[k] * eta_fade[k] + _FLOOR
            for k in range(len(gamma)):
                threshold += gamma[k]
                gamma[k] = gamma[k] * gamma_fade[k] + _FLOOR
            if not spiking:
                if len(theta):
                    while knot > 0 and v < knots[knot]:
                        knot -= 1
                    while knot < len(knots) - 2 and v > knots[knot + 1]:
                        knot += 1
                    share = min(max((v - knots[knot]) / (knots[knot + 1] - knots[knot]), 0.0), 1.0)
                    for k in range(len(theta)):
                        goal = (1 - share) * coupling[k, knot] + share * coupling[k, knot + 1]
                        now = goal if is_fresh else theta[k]
                        threshold += now
                        theta[k] = goal + (now - goal) * theta_fade[k] + _FLOOR
                    is_fresh = False
                exponent = (v - threshold) * sharpness
                if exponent > _SILENT_EXPONENT:
                    wait -= BASE_RATE_HZ * dt * math.exp(exponent)
                if wait >= 0:
                    settled = p.rest + resistance * drive
                    v = settled + (v - settled) * leak
                    continue
                peaks[count] = (sample * steps + step + rising) * dt
                count += 1
                wait, onset, spiking, is_fresh = waits[count], v, rising + falling, True
            spiking -= 1
            if spiking >= falling:
                v += (p.peak - onset) / rising
            else:
                left = spiking / falling
                v = p.reset + (p.peak - p.reset) * left * left * left
            if not spiking:
                for k in range(len(eta)):
                    eta[k] += p.eta[k]
                for k in range(len(gamma)):
                    gamma[k] += p.gamma[k]
    return count


def resets(sweep: SpikingSweep, pause: float) -> Indices:
    """Return the samples at which the refractory periods end, `pause` seconds after the peaks."""
    ends = sweep.peaks + sweep.samples(pause)
    return ends[ends < len(sweep.voltage)]


def history(sweep: SpikingSweep, pause: float, decay: float) -> Array:
    """Return one basis function of eta or gamma, summed over the past spikes, at every sample."""
    impulses = np.zeros(len(sweep.voltage))
    impulses[resets(sweep, pause)] = 1.0
    return signal.lfilter([1.0], [1.0, -np.exp(-1 / sweep.rate / decay)], impulses + _FLOOR)


def relax(goal: Array, samples: float, starts: Indices, values: Array, at: Indices) -> Array:
    """Solve ``samples * dx/dt = goal - x`` at the samples `at`, from `values` at `starts`."""
    fade = np.exp(-1 / samples)
    free = signal.lfilter([0.0, 1 - fade], [1.0, -fade], goal + _FLOOR)
    last = np.searchsorted(starts, at, "right") - 1
    return free[at] + (values - free[starts])[last] * np.exp((starts[last] - at) / samples)


def forced_voltage(p: GIFParameters, sweep: SpikingSweep) -> Array:
    """Return the model's voltage with the recorded spikes forced. It is invalid within a spike."""
    drive = sweep.held_current.copy()
    for size, decay in zip(p.eta, p.eta_decays, strict=True):
        drive -= size * history(sweep, p.refractory_period, decay)
    starts = np.append(0, resets(sweep, p.refractory_period))
    values = np.append(p.rest, np.full(len(starts) - 1, p.reset))
    settled = p.rest + drive * p.time_constant / p.capacitance
    return relax(settled, p.time_constant * sweep.rate, starts, values, np.arange(len(drive)))
