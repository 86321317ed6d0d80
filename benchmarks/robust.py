"""The default method's accuracy on simulations, hardware and real cells, and its speed."""

import json
import os
import tracemalloc
import warnings
from pathlib import Path

import neo
import numpy as np
import quantities as pq
from scipy import signal

import nwbcomp
from benchmarks.perisomatic import passive_recording, published
from benchmarks.rigs import KINDS, random_recording, trace_error, true_and_found
from benchmarks.tables import least_time, print_header, print_row
from nwbcomp import simulation as sim
from nwbcomp.analysis import spike_shapes

# The method was developed on the seeds below 10.
SEEDS = range(300, 330)


def random_rigs():
    columns = "Median error of the resistance", "90th percentile"
    columns += "Largest error", "Median error bar"
    columns += "Truth within two error bars", "Error of the raw voltage", "Residual error"
    print_header(f"Simulated: {len(SEEDS)} random rigs of each kind", "Kind of rig", *columns)
    for kind in KINDS:
        rows = []
        for seed in SEEDS:
            rig, recording = random_recording(kind, seed)
            result = nwbcomp.compensate(recording.voltage, recording.current)
            true, found, error = true_and_found(recording, result)
            pipette, miss = true + float(rig.amplifier.bridge), np.abs(found - true)
            traces = [trace_error(one.voltage, recording) for one in (recording, result)]
            rows.append([*np.mean([miss / pipette, error / pipette, miss < 2 * error], 1), *traces])
        misses, bars, covered, raw, left = np.transpose(rows)
        shares = *np.percentile(misses, [50, 90, 100]), np.median(bars)
        millivolts = f"{np.median(raw):.1f} mV", f"{np.median(left):.2f} mV"
        print_row(kind, *(f"{x:.1%}" for x in shares), f"{covered.mean():.0%}", *millivolts)


def reconstructed_trees(folder):
    title = "Simulated: two morphologies of 1 or 2 µF/cm², each behind 15 to 50 MΩ"
    print_header(
        title,
        "Settings",
        "Median error of the resistance",
        "Largest error",
        "Truth within two error bars",
    )
    rows = {"default": [], "with `morphology`": []}
    for model, *_ in published(folder):
        for seed, megaohms in enumerate(np.geomspace(15, 50, 8)):
            current = sim.ornstein_uhlenbeck(3 * pq.s, time_constant=3 * pq.ms, seed=seed)
            picofarads, specific = 2 + 3 * seed % 5, 0.01 * (1 + seed % 2)
            raw = passive_recording(
                model.morphology, current, megaohms * 1e6, picofarads / 1e12, seed, specific
            )
            for found, cell in zip(rows.values(), (None, model.morphology), strict=True):
                ohms, error = estimate(raw, current, nwbcomp.Robust(morphology=cell))
                found.append([abs(ohms / megaohms - 1), abs(ohms - megaohms) < 2 * error])
    for name, found in rows.items():
        misses, covered = np.transpose(found)
        print_row(name, f"{np.median(misses):.1%}", f"{misses.max():.1%}", f"{covered.mean():.0%}")


def estimate(voltage, current, method="robust"):
    """Return the median resistance and its standard error, in MOhm."""
    result = nwbcomp.compensate(voltage, current, method)
    return np.median([result.resistance.magnitude, result.resistance_error.magnitude], axis=(1, 2))


def npz_pair(path):
    case = np.load(path)
    return [
        neo.AnalogSignal(np.float64(case[key]), unit, sampling_rate=float(case["rate_Hz"]) * pq.Hz)
        for key, unit in (("raw_mV", "mV"), ("current_pA", "pA"))
    ]


def other_simulators(folder):
    misses = {}
    for name in json.loads((folder / "truth/limits.json").read_text()):
        result = nwbcomp.compensate(*npz_pair(folder / f"truth/{name}.npz"))
        true = np.load(folder / f"truth/{name}.npz")["resistance_MOhm"]
        samples = (result.electrode.times * result.electrode.rate).astype(int)
        misses[name] = np.mean(np.abs(result.resistance.magnitude[:, 0] / true[samples] - 1))
    title = f"Simulated by other programs: {len(misses)} cases, also used in development"
    print_header(title, "Median error of the resistance", "Largest error")
    worst = max(misses, key=misses.get)
    print_row(f"{np.median(list(misses.values())):.1%}", f"{misses[worst]:.1%} (`{worst}`)")


def hardware(folder):
    def found(name, **settings):
        return estimate(*npz_pair(folder / f"{name}.npz"), nwbcomp.Robust(**settings))

    print_header(
        "Hardware: a MultiClamp 700B at 250 kHz", "Part", "Nominal value, MΩ", "Estimate, MΩ"
    )
    rig = nwbcomp.measure_rig(*npz_pair(folder / "resistor_50.npz"), resistance=50 * pq.MOhm)
    lead = float(rig.current_lead)
    with_lead = f"The model cell, given the current lead of {lead:.2f} ms from the first resistor"
    for part, ohms, values in [
        ("Resistor", 50, found("resistor_50")),
        ("Resistor", 100, found("resistor_100")),
        ("A model cell of 32 pF", 10, found("cell_bridge_off")),
        (with_lead, 10, found("cell_bridge_off", current_lead=rig.current_lead)),
    ]:
        print_row(part, ohms, "{:.1f} ± {:.1f}".format(*values))
    bridge = found("cell_bridge_off")[0] - found("cell_bridge_10")[0]
    print_row("The bridge balance, as the difference that it makes", 10, f"{bridge:.1f}")


def first_pair(path):
    other = {"current_file": str(path).replace("_ch2_", "_ch3_")} if path.suffix == ".ibw" else {}
    voltage, current = nwbcomp.read(path, **other).segments[0].analogsignals
    return voltage.rescale(pq.mV), current.rescale(pq.nA)


def real_cells(folder):
    cells = {
        f"Raphe {cell}": [f"raphe/{cell}_5ht_{kind}.abf" for kind in ("aec", "training", "test")]
        for cell in ("DRN157", "DRN165")
    }
    names = "Elec_ch2_1007", "Test_ch2_1009", "Test_ch2_1010"
    cells["Cortex"] = [f"cortex/Cell3_Ger1{name}.ibw" for name in names]
    columns = "Weak noise", "Strong noise", "Strong noise again", "Estimate of an added 20 MΩ"
    print_header("Real: the estimated resistance of three cells, in MΩ", "Cell", *columns)
    for cell, paths in cells.items():
        pairs = [first_pair(folder / path) for path in paths]
        found = [estimate(*pair) for pair in pairs]
        voltage, current = pairs[1]
        drop = signal.lfilter([0, 20 * (1 - 1 / np.e)], [1, -1 / np.e], current.magnitude, axis=0)
        added = estimate(voltage + drop * pq.mV, current) - [found[1][0], 0]
        print_row(cell, *("{:.1f} ± {:.1f}".format(*one) for one in [*found, added]))


def restoring():
    columns = "Settings", "Error of the peak, mV", "Error of the half-width", "Noise, mV RMS"
    print_header("Simulated: spikes behind 50 MΩ and 5 pF, at 20 kHz", *columns)
    rig = sim.Rig(pipette=sim.Pipette(50 * pq.MOhm, 5 * pq.pF))
    current = sim.ornstein_uhlenbeck(5 * pq.s, mean=250 * pq.pA, std=200 * pq.pA)
    spiking, resting = rig.record(current), rig.record(current * 0)
    true = spike_shapes(spiking.membrane).mean()
    for name, wanted in (("default", False), ("`restore_spikes`", True)):
        method = nwbcomp.Robust(restore_spikes=wanted).fit(spiking.voltage, current)
        found = spike_shapes(method.transform(spiking.voltage, current)).mean()
        noise = method.transform(resting.voltage, resting.current).magnitude.std()
        width = "half_width_from_threshold_ms"
        errors = found["peak_mV"] - true["peak_mV"], found[width] / true[width] - 1
        print_row(name, "{:+.1f} | {:+.0%}".format(*errors), f"{noise:.2f}")


def speed():
    columns = "Recording", "Processor time"
    columns += "Times faster than real time", "Memory beyond the output"
    print_header("Speed of the default method, on a spiking cell under noise", *columns)
    for kilohertz, seconds in ((20, 5), (20, 60), (20, 600), (20, 3600), (250, 20)):
        stimulus = {"mean": 150 * pq.pA, "std": 150 * pq.pA, "rate": kilohertz * pq.kHz}
        recording = sim.Rig().record(sim.ornstein_uhlenbeck(5 * pq.s, **stimulus))
        pair = [
            one.duplicate_with_new_data(np.tile(one.magnitude, (seconds // 5, 1)))
            for one in (recording.voltage, recording.current)
        ]
        taken = least_time(lambda pair=pair: nwbcomp.compensate(*pair), 2)
        tracemalloc.start()
        output = nwbcomp.compensate(*pair).voltage.nbytes
        memory = (tracemalloc.get_traced_memory()[1] - output) / 1e6
        tracemalloc.stop()
        cells = f"{taken:.2f} s", f"{seconds / taken:.0f}", f"{memory:.0f} MB"
        print_row(f"{seconds} s at {kilohertz} kHz", *cells)


def main():
    warnings.simplefilter("ignore", nwbcomp.NwbcompWarning)
    folder = Path(os.environ["NWBCOMP_TEST_DATA"])
    random_rigs()
    reconstructed_trees(folder)
    other_simulators(folder)
    hardware(folder / "recordings/model_cell")
    real_cells(folder / "recordings")
    restoring()
    speed()


if __name__ == "__main__":
    main()
