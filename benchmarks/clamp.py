"""A simulator of membrane tests on random rigs, which shares no code with nwbcomp.

The circuit's nodes are integrated on a fine grid, and filtered by SciPy's digital Bessel filter.
Units are mV, ms, pA, nS and pF, and MOhm for the pipette.
"""

import neo
import numpy as np
import quantities as pq
from scipy import linalg, signal

DT = 0.001
BRANCH_TIMES = 0.004 * 2.0 ** np.arange(16)
CONVERTER_PA = 0.122


def random_rig(rng):
    """Draw a rig. 60% cancel the pipette's capacitance, 20% a part of it, and 20% none."""

    def spread(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    corner = float(rng.choice([2000, 2000, 3000, 4000, 5000, 6000, 10000, 10000]))
    pipette = rng.uniform(4, 9)
    left = [rng.normal(0.1, 0.5), pipette * rng.uniform(0.2, 0.6), pipette]
    return {
        "rate_Hz": int(rng.choice([r for r in (1e4, 2e4, 2e4, 5e4, 1e5) if r >= 2 * corner])),
        "filter_Hz": corner,
        "filter_error": rng.normal(1, 0.04),
        "poles": int(rng.choice([4, 4, 8])),
        "access_MOhm": spread(6, 50),
        "pipette_pF": pipette,
        "left_pF": left[rng.choice(3, p=[0.6, 0.2, 0.2])],
        "tip_pF": spread(0.05, 0.6),
        "shank": rng.uniform(0.15, 0.5),
        "command_ms": spread(0.002, 0.015),
        "null_ms": spread(0.001, 0.004),
        "delay_ms": rng.uniform(0, 0.03),
        "seal_nS": spread(0.1, 0.6),
        "noise_pA": spread(1.5, 6) * np.sqrt(corner / 2000),
        "hum_pA": rng.uniform(0, 2),
        "background_pA": spread(0.5, 4),
        "events_Hz": spread(0.5, 15),
        "holding_pA": rng.uniform(-150, 20),
        "step_mV": float(rng.choice([-10, -5, -5, 5, 10])),
        "step_ms": float(rng.choice([20, 50, 100])),
        "sweeps": int(rng.choice([1, 5, 10, 20])),
    }


def truth(cell, rig):
    """Return the values that a membrane test should give, by name."""
    return {
        "access_resistance": rig["access_MOhm"],
        "input_resistance": 1e3 / (cell["leak_nS"] + rig["seal_nS"]),
        "capacitance": cell["soma_pF"] + sum(cell["branches_pF"]),
        "holding_current": rig["holding_pA"],
    }


def response(cell, rig, command):
    """Return the unfiltered current for a `command` on the fine grid, which starts at zero."""
    branches = [(c, t) for c, t in zip(cell["branches_pF"], BRANCH_TIMES, strict=False) if c > 0]
    capacitances = np.array([rig["tip_pF"], cell["soma_pF"], *(c for c, _ in branches)])
    shank = 1e3 / (rig["shank"] * rig["access_MOhm"])
    links = [(0, 1e3 / ((1 - rig["shank"]) * rig["access_MOhm"]))]
    links += [(k, c / t) for k, (c, t) in enumerate(branches, 2)]
    matrix = np.diag([shank, cell["leak_nS"] + rig["seal_nS"], *[0.0] * len(branches)])
    for node, conductance in links:  # Each node is joined to the soma.
        matrix[np.ix_([1, node], [1, node])] += conductance * np.array([[1, -1], [-1, 1]])
    rates, modes = linalg.eigh(matrix, np.diag(capacitances))
    voltage = lagged(command, rig["command_ms"])
    tip = sum(
        shank * share**2 / rate * lagged(voltage, 1 / rate)
        for rate, share in zip(rates, modes[0], strict=True)
    )
    charge = (rig["pipette_pF"] - rig["tip_pF"]) * voltage
    charge -= (rig["pipette_pF"] - rig["left_pF"]) * lagged(voltage, rig["null_ms"])
    return shank * (voltage - tip) + np.diff(charge, prepend=0) / DT


def lagged(samples, time_constant):
    """Pass the samples through a first-order lag, by the trapezoidal rule."""
    return signal.lfilter(*signal.bilinear([1], [time_constant, 1], 1 / DT), samples)


def record(cell, rig, rng, respond=response):
    """Return the commands and the currents as lists of signals. The currents state the filter."""
    rate, per = rig["rate_Hz"], round(1e3 / rig["rate_Hz"] / DT)
    times = np.arange(round((10 + 2 * rig["step_ms"]) * rate / 1e3)) * 1e3 / rate
    command = rig["step_mV"] * ((times > 10 - DT) & (times < 10 + rig["step_ms"] - DT))
    corner = rig["filter_Hz"] * rig["filter_error"]
    bessel = signal.bessel(rig["poles"], corner, fs=1e3 / DT, norm="mag", output="sos")
    fine = signal.sosfilt(bessel, respond(cell, rig, np.repeat(command, per)))
    clean = np.interp(times - rig["delay_ms"], DT * np.arange(len(fine)), fine)
    timing, stated = {"sampling_rate": rate * pq.Hz}, {"lowpass": rig["filter_Hz"] * pq.Hz}
    currents = []
    for _ in range(rig["sweeps"]):
        current = clean + rig["holding_pA"] + disturbances(rig, times, rng)
        current = np.round(current / CONVERTER_PA) * CONVERTER_PA
        currents.append(neo.AnalogSignal(current, "pA", **timing, **stated))
    return [neo.AnalogSignal(command - 70, "mV", **timing)] * rig["sweeps"], currents


def disturbances(rig, times, rng):
    """Return filtered noise, hum, slow background, and synaptic currents of about 25 pA."""
    rate, count = rig["rate_Hz"], len(times)
    bessel = signal.bessel(rig["poles"], rig["filter_Hz"], fs=4 * rate, norm="mag", output="sos")
    hiss = signal.sosfilt(bessel, rng.standard_normal(8 * count))[4 * count :: 4]
    keep = np.exp(-1e3 / rate / 4)
    slow = signal.lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.standard_normal(2 * count))
    total = rig["noise_pA"] * hiss / hiss.std() + rig["background_pA"] * slow[count:]
    total += rig["hum_pA"] * np.sin(2 * np.pi * (0.05 * times + rng.random()))
    for start in rng.uniform(0, times[-1], rng.poisson(rig["events_Hz"] * times[-1] / 1e3)):
        since = np.maximum(times - start, 0)
        total -= rng.lognormal(np.log(35), 0.5) * (np.exp(-since / 4) - np.exp(-since / 0.4))
    return total
