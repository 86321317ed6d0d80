"""The perisomatic simulator beside NEURON, and the passive fit, on two published Allen models.

All evidence is simulated. Times are processor times on one thread.
"""

import os
import tempfile
from pathlib import Path

import neo
import numpy as np
import quantities as pq
from scipy import fft

import nwbcomp
from benchmarks.neuron_runs import compiler, run_in_neuron
from benchmarks.tables import least_time, print_header, print_row
from nwbcomp import simulation
from nwbcomp.models.perisomatic import Perisomatic, fit_passive
from nwbcomp.models.perisomatic.objective import feature_errors
from nwbcomp.models.perisomatic.simulator import COARSE, Simulator
from nwbcomp.models.perisomatic.target import RecordedStep, Target
from nwbcomp.models.perisomatic.trials import as_trials

CELLS = {"472363762": "Scnn1a_473845048_m.swc", "472912177": "Pvalb_470522102_m.swc"}
INTEGRATORS = {
    "as exported": "",
    "Allen's variable step": "{cvode.atol(1e-3)}",
    "fixed 0.025 ms": "{cvode_active(0) dt = 0.025}",
}


def published(folder=None):
    """Yield each model with NEURON's reference voltages, their currents and their spike times."""
    folder = Path(folder or os.environ["NWBCOMP_TEST_DATA"], "allen")
    for name, swc in CELLS.items():
        with np.load(folder / f"{name}_reference.npz") as file:
            during = (np.arange(60001) >= 20000) & (np.arange(60001) < 40000)
            voltages = [signal(v, "mV") for v in file["v_mV"]]
            currents = [signal(during * amplitude, "nA") for amplitude in file["amplitude_nA"]]
            spikes = [file[f"spike_times_ms_{k}"] for k in range(3)]
        model = Perisomatic.from_allen(folder / f"{name}_fit.json", folder / swc)
        yield model, voltages, currents, spikes


def signal(samples, unit):
    return neo.AnalogSignal(samples, units=unit, sampling_rate=20 * pq.kHz)


def drift(times, reference):
    if len(times) != len(reference):
        return f"{len(times) - len(reference):+d} spikes"
    return f"{np.abs(times - reference).max():.2f} ms"


def accuracy():
    columns = "Channels", "Step, pA", "Spikes, NEURON", "Spikes, nwbcomp", "Largest difference"
    print_header("The simulator against NEURON's traces", *columns)
    for model, voltages, currents, spikes in published():
        for voltage, current, times in zip(voltages, currents, spikes, strict=True):
            response = model.simulate(current)
            gap = f"{float(abs(response.voltage - voltage).max()):.4f} mV"
            gap = drift(response.spikes.magnitude * 1e3, times) if len(times) else gap
            cells = [model.channel_set, f"{float(current[30000, 0]) * 1e3:.0f}", len(times)]
            print_row(*cells, len(response.spikes), gap)


def speed():
    names = ["nwbcomp, `simulate`", "nwbcomp, in the search"]
    names += [f"NEURON, {name}" for name in INTEGRATORS]
    title = "Time for 3 s, and in brackets the largest error of a spike's time"
    print_header(title, "Channels, step", *names, "Search against the fastest NEURON")
    for model, voltages, currents, spikes in published():
        amplitudes = [float(current[30000, 0]) for current in currents[:2]]
        runs = [(a, line) for line in INTEGRATORS.values() for a in amplitudes]
        with tempfile.TemporaryDirectory() as folder:
            theirs = run_in_neuron(model, folder, runs)
        for k, amplitude in enumerate(amplitudes):
            ours = _own_times(model, voltages[k], currents[k])
            cells = [f"{seconds * 1e3:.1f} ms" for seconds in ours]
            cells += [
                f"{run['seconds'] * 1e3:.0f} ms ({drift(np.array(run['spikes_ms']), spikes[k])})"
                for run in theirs[k::2]
            ]
            ratio = min(run["seconds"] for run in theirs[k::2]) / ours[1]
            case = f"{model.channel_set}, {amplitude * 1e3:.0f} pA"
            print_row(case, *cells, f"{ratio:.0f} times")


def _own_times(model, voltage, current):
    """Time a simulation, and a search's evaluation with the reduction and the twelve features."""
    trial = as_trials(voltage, current, 0 * pq.mV)[0]
    firing = RecordedStep.of(trial, trial.step)
    target = Target.of([firing], [firing])
    parts = model.morphology, model.channel_set, model.constants, model.genome, COARSE
    return [
        least_time(lambda: model.simulate(current), 30),
        least_time(lambda: feature_errors(Simulator(*parts), target), 30),
    ]


def passive_recording(morphology, current, resistance, capacitance, seed, specific=0.02):
    """Record a passive cell (`specific` F/m2, 20 kOhm cm2, 150 Ohm cm) through a pipette."""
    amperes, finer = current.rescale(pq.A).magnitude[:, 0], 10
    held = np.repeat(amperes, finer)
    s = 2j * np.pi * fft.rfftfreq(len(held), 1 / (20e3 * finer))
    parts = np.array_split(s, 100)
    cell = 1 / np.concatenate(
        [morphology.admittance(part, specific, specific, 0.5, 1.5) for part in parts]
    )
    impedance = np.exp(-s / (40e3 * finer)) / (s * capacitance + 1 / (resistance + cell))
    volts = fft.irfft(fft.rfft(held) * impedance, len(held))[::finer]
    noise = np.random.default_rng(seed).normal(0, 0.05, len(volts))
    return signal(volts * 1e3 - 70 + noise, "mV")


def pulses_and_noise():
    """Return ten brief pulses of alternating sign, and a second of noise to fit the electrode."""
    pulses = np.zeros((10, 4000))
    pulses[:, 200:210] = 500 * (-1) ** np.arange(10)[:, None]
    noise = simulation.ornstein_uhlenbeck(1 * pq.s, std=50 * pq.pA, time_constant=1 * pq.ms)
    return signal(np.concatenate([pulses.ravel(), noise.magnitude[:, 0], pulses[0] * 0]), "pA")


def passive():
    columns = "Pipette", "Electrode", "Capacitance error, %", "Axial resistivity error, %"
    columns += ("Warnings",)
    print_header("The passive fit, on both morphologies", *columns)
    current = pulses_and_noise()
    for megaohms, picofarads in ((15, 1), (30, 4), (60, 6)):
        errors = {"Allen's rule": [], "measured": []}
        for seed, (model, *_) in enumerate(published()):
            cell = model.morphology
            raw = passive_recording(cell, current, megaohms * 1e6, picofarads * 1e-12, seed)
            methods = nwbcomp.Bridge(resistance=megaohms * pq.MOhm), nwbcomp.Robust(morphology=cell)
            for found, method in zip(errors.values(), methods, strict=True):
                result = nwbcomp.compensate(raw, current, method)
                fit = fit_passive(result, morphology=cell, spiny=False)
                shares = float(fit.capacitance) / 2, float(fit.resistivity) / 150
                texts = [*result.warnings, *fit.warnings]
                found.append([*(f"{100 * (share - 1):+.1f}" for share in shares), str(len(texts))])
        for name, found in errors.items():
            cells = map(", ".join, zip(*found, strict=True))
            print_row(f"{megaohms} MΩ, {picofarads} pF", name, *cells)


def main():
    accuracy()
    if compiler():
        speed()
    else:
        print("\nFor the times beside NEURON's, install nwbcomp[benchmarks] and a C++ compiler.")
    passive()


if __name__ == "__main__":
    main()
