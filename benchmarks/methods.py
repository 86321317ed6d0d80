"""A comparison of all methods on the same recordings, with AEC's speed and Lp's optimiser."""

import os
import sys
import time
import warnings
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path

import neo
import numpy as np
import quantities as pq
from scipy import linalg, optimize, signal

import nwbcomp
from benchmarks.rigs import KINDS, SECONDS, random_recording, trace_error
from benchmarks.tables import print_header, print_row
from nwbcomp import simulation as sim

SEEDS = range(100, 105)
WRONG_MILLIVOLTS = 1.0
SLOW_CELL, PATCH = sim.PassiveCell(500 * pq.MOhm, 60 * pq.pF), sim.Pipette(20 * pq.MOhm)
#: Each rig with its sampling rate in kHz.
STEADY_RIGS = {
    "60 pF": (sim.Rig(SLOW_CELL, PATCH), 20),
    "20 pF": (sim.Rig(sim.PassiveCell(1000 * pq.MOhm, 20 * pq.pF), PATCH), 50),
    "Dendrite": (sim.Rig(sim.CorticalCell(), PATCH), 10),
    "In vivo": (sim.Rig(sim.PassiveCell(), PATCH, background=sim.Background()), 10),
    "Slow electrode": (sim.Rig(sim.PassiveCell(), sim.Pipette(100 * pq.MOhm, 6 * pq.pF)), 10),
}
#: Each cell's file, and the file of its current if that is separate.
REAL_CALIBRATIONS = {
    "Raphe DRN157": ("raphe/DRN157_5ht_aec.abf", None),
    "Raphe DRN165": ("raphe/DRN165_5ht_aec.abf", None),
    "Raphe DRN651": ("raphe/DRN651_5HT_AEC.abf", None),
    "Cortex": ("cortex/Cell3_Ger1Elec_ch2_1007.ibw", "cortex/Cell3_Ger1Elec_ch3_1007.ibw"),
}


@lru_cache(maxsize=len(SEEDS))
def calibration(rig, recording):
    """Record 5 s of white noise on the same rig, before the recording and before any drift.

    As in Brette et al. (2008), a constant negative current keeps the cell from spiking.
    """
    spread = recording.command.std()
    shape = {"rate": recording.voltage.sampling_rate, "amplitude": min(500 * pq.pA, 5 * spread)}
    for spreads in (0, 0.5, 1, 2, 4):
        noise = sim.white_noise(SECONDS * pq.s, **shape, holding=-spreads * spread, seed=1)
        noise.t_start = -2 * SECONDS * pq.s
        if not len((cell := rig.record(noise, seed=1)).spikes):
            return cell
    raise RuntimeError("No holding current keeps this cell from spiking.")


def calibrated_aec(rig, recording):
    cell = calibration(rig, recording)
    return nwbcomp.AEC().fit(cell.voltage, cell.current)


def calibrated_pnec(rig, recording):
    cell = calibration(rig, recording)
    bath = replace(rig, cell=None).record(cell.command, seed=2)
    method = nwbcomp.PNEC(deconvolve=False)
    return method.fit([bath.voltage, cell.voltage], [bath.current, cell.current])


METHODS = {
    "Robust": lambda *_: "robust",
    "Bridge": lambda *_: "bridge",
    "Lp": lambda *_: "lp",
    "Badel": lambda *_: "badel",
    "AEC, uncalibrated": lambda *_: "aec",
    "AEC": calibrated_aec,
    "PNEC": calibrated_pnec,
}


def trial(prepare, rig, recording):
    """Return the residual error, whether the method warned, and its time; None if it refused."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            method = prepare(rig, recording)
            start = time.process_time()
            result = nwbcomp.compensate(recording.voltage, recording.current, method)
        except nwbcomp.NwbcompError:
            return None
    seconds = time.process_time() - start
    return trace_error(result.voltage, recording), bool(caught or result.warnings), seconds


def summary(trials):
    done = [one for one in trials if one]
    if not done:
        return "refused"
    refused = f" ({len(trials) - len(done)} refused)" if len(done) < len(trials) else ""
    return f"{np.median([millivolts for millivolts, _, _ in done]):.2f}{refused}"


def compare_methods():
    title = f"Simulated: the residual error in mV RMS, as the median of {len(SEEDS)} random rigs"
    print_header(title, "Case", "Raw", *METHODS)
    done = {name: [] for name in METHODS}
    for kind in KINDS:
        cases = [random_recording(kind, seed) for seed in SEEDS]
        raw = np.median([trace_error(recording.voltage, recording) for _, recording in cases])
        trials = {name: [trial(make, *case) for case in cases] for name, make in METHODS.items()}
        print_row(kind, f"{raw:.1f}", *map(summary, trials.values()))
        for name, found in trials.items():
            done[name] += filter(None, found)
    columns = [np.array(found).T for found in done.values()]
    wrong = [(errors > WRONG_MILLIVOLTS, warned > 0) for errors, warned, _ in columns]
    print_row("Results with a warning", "", *(f"{w.sum()} of {len(w)}" for _, w in wrong))
    label = f"Errors over {WRONG_MILLIVOLTS:g} mV without a warning"
    print_row(label, "", *(str(np.sum(off & ~warned)) for off, warned in wrong))
    print_row(
        "Times faster than real time", "", *(f"{SECONDS / np.median(c[2]):.0f}" for c in columns)
    )


def fit_each(method, pairs):
    """Return the fitted resistances in MOhm, and the number of fits that have a warning."""
    electrodes = [method().fit(*pair).electrode_ for pair in pairs]
    warned = sum(bool(electrode.warnings) for electrode in electrodes)
    return np.array([electrode.resistance[0] for electrode in electrodes]) / 1e6, warned


def scatter(method, pairs):
    megaohms, warned = fit_each(method, pairs)
    percent = 100 * megaohms.std(ddof=1) / abs(megaohms.mean())
    return f"{megaohms.mean():.1f} ± {percent:.1f}%" + f" ({warned} warned)" * bool(warned)


def compare_seeds():
    title = f"Simulated: the resistance in MOhm from {SECONDS} s of white noise"
    title += f", with {len(SEEDS)} seeds"
    print_header(title, "Case", "True resistance", "AEC", "AEC, `tail=5ms`", "Badel")
    methods = nwbcomp.AEC, partial(nwbcomp.AEC, tail=5 * pq.ms), nwbcomp.Badel
    for name, (rig, kilohertz) in STEADY_RIGS.items():
        shape = {"rate": kilohertz * pq.kHz, "amplitude": 300 * pq.pA, "holding": -20 * pq.pA}
        noises = [
            rig.record(sim.white_noise(SECONDS * pq.s, **shape, seed=seed), seed=seed)
            for seed in SEEDS
        ]
        pairs = [(noise.voltage, noise.current) for noise in noises]
        true = f"{float(noises[0].resistance.mean()):.0f}"
        print_row(f"{name}, {kilohertz} kHz", true, *(scatter(one, pairs) for one in methods))


def compare_real_calibrations():
    if not (folder := os.environ.get("NWBCOMP_TEST_DATA")):
        return
    title = "Real: the resistance in MOhm from 10 s of weak noise, and from each half"
    print_header(title, "Cell", "AEC", "Badel", "Bridge", "Robust")
    for name, (path, current_file) in REAL_CALIBRATIONS.items():
        files = [file and Path(folder) / "recordings" / file for file in (path, current_file)]
        voltage, current = nwbcomp.read(files[0], current_file=files[1]).segments[0].analogsignals
        spans = slice(None), slice(len(voltage) // 2), slice(len(voltage) // 2, None)
        cells = []
        for method in nwbcomp.AEC, nwbcomp.Badel, nwbcomp.Bridge, nwbcomp.Robust:
            megaohms, warned = fit_each(method, [(voltage[span], current[span]) for span in spans])
            cells.append(
                "{:.1f}; {:.1f}, {:.1f}".format(*megaohms) + f" ({warned} warned)" * bool(warned)
            )
        print_row(name, *cells)


def circuit_voltage(values, current, step):
    """Simulate the circuit in the appendix of Rossant et al. (2012), in mV, ms, nA and MOhm."""
    r_e, tau_e, r_m, tau_m, rest = values
    dynamics = np.array([[-1 / tau_e, 1 / tau_e], [r_m / r_e / tau_m, -(1 + r_m / r_e) / tau_m]])
    evolution = linalg.expm(dynamics * step)
    drive = np.linalg.solve(dynamics, (evolution[:, 0] - [1, 0]) * r_e / tau_e)
    trace = np.trace(evolution)
    numerator = [0, drive[0], (evolution @ drive - trace * drive)[0]]
    return rest + signal.lfilter(numerator, [1, -trace, linalg.det(evolution)], current)


def simplex_errors(voltage, current, rate):
    """Return each second's Lp error after SciPy's downhill simplex, from Lp's own two starts."""
    size, errors = round(rate), []
    first = previous = np.array([np.log(50), np.log(0.5), np.log(100), np.log(20), -70])
    for start in range(0, len(voltage), size):
        window, past = (
            voltage[start : start + size],
            current[max(start - size // 4, 0) : start + size],
        )

        def misfit(point, window=window, past=past):
            model = circuit_voltage([*np.exp(point[:4]), point[4]], past, 1e3 / rate)
            return np.mean(np.sqrt(np.abs(model[-len(window) :] - window)))

        ends = [
            optimize.fmin(misfit, x, xtol=1e-3, ftol=1e-5, disp=False) for x in (first, previous)
        ]
        previous = min(ends, key=misfit)
        errors.append(misfit(previous) ** 2)
    return np.array(errors)


def compare_lp():
    current = sim.ornstein_uhlenbeck(20 * pq.s, mean=150 * pq.pA, std=150 * pq.pA)
    recording = sim.Rig().record(current)
    nwbcomp.compensate(recording.voltage[:20000], current[:20000], "lp")  # Numba compiles here.
    start = time.process_time()
    ours = nwbcomp.compensate(recording.voltage, current, "lp").parameters["misfit"].magnitude
    middle = time.process_time()
    theirs = simplex_errors(recording.voltage.magnitude[:, 0], current.magnitude[:, 0] / 1e3, 2e4)
    print_header(
        "Lp's optimiser against the downhill simplex",
        "Optimiser",
        "Processor seconds per recorded second",
        "Mean Lp error, mV",
    )
    print_row("nwbcomp", f"{(middle - start) / 20:.3f}", f"{ours.mean():.4f}")
    print_row(
        "Downhill simplex", f"{(time.process_time() - middle) / 20:.3f}", f"{theirs.mean():.4f}"
    )
    if folder := os.environ.get("NWBCOMP_TEST_DATA"):
        voltage, current, published = (
            np.load(Path(folder) / "recordings" / "rossant" / f"{name}.npy")
            for name in ("trace", "current", "compensatedtrace")
        )
        pair = (
            neo.AnalogSignal(samples, unit, sampling_rate=10 * pq.kHz)
            for samples, unit in ((voltage, "V"), (current, "A"))
        )
        left = nwbcomp.compensate(*pair, nwbcomp.Lp(p=1)).voltage.magnitude[:, 0] - published
        millivolts = np.sqrt(np.mean(left**2)) * 1e3
        print(f"\nWith p = 1, Lp differs from the authors' own output by {millivolts:.2f} mV RMS.")


def time_streaming():
    recording = sim.Rig(sim.PassiveCell()).record(sim.white_noise(SECONDS * pq.s))
    samples = np.array([recording.voltage.magnitude / 1e3, recording.current.magnitude / 1e12])[
        ..., 0
    ]
    stream = nwbcomp.AEC().fit(recording.voltage, recording.current).stream()
    singles, blocks = samples.T.tolist(), np.split(samples, samples.shape[1] // 100, axis=1)
    print_header("Speed of AEC in a closed loop", "Call", "Microseconds per sample")
    for label, call, pieces in [
        ("`stream.step`", stream.step, singles),
        ("`stream.process`, blocks of 100", stream.process, blocks),
        ("`accumulator.add`, blocks of 100", nwbcomp.AEC().accumulator(20 * pq.kHz).add, blocks),
    ]:
        start = time.process_time()
        for piece in pieces:
            call(*piece)
        print_row(label, f"{(time.process_time() - start) / len(singles) * 1e6:.2f}")


def main():
    """Print the tables, and below each one the warnings that the table does not count."""
    tables = compare_methods, compare_seeds, compare_real_calibrations, compare_lp, time_streaming
    for table in tables:
        with warnings.catch_warnings(record=True, action="always") as caught:
            table()
        for text, category in dict.fromkeys((str(one.message), one.category) for one in caught):
            is_ours = issubclass(category, nwbcomp.NwbcompWarning)
            print(f"\nWarning: {text}", file=sys.stdout if is_ours else sys.stderr)


if __name__ == "__main__":
    main()
