"""The series-resistance correction on reconstructed neurons, left out of the cell prior's fit."""

import time
import warnings
from collections import defaultdict
from unittest import mock

import neo
import numpy as np
import quantities as pq
from scipy import signal

import nwbcomp
from benchmarks import neurons
from benchmarks.tables import print_header, print_row
from nwbcomp.voltage_clamp import estimate
from nwbcomp.voltage_clamp.transients import fit_cells

#: Each variant's method, and whether it is given the reversal potential.
VARIANTS = {
    "**Default method, with `reversal`**": ("transient", True),
    "Default method, without `reversal`": ("transient", False),
    "One compartment (Traynelis), with `reversal`": ("traynelis", True),
}
PAUSE_S = 10
#: The recordings that are timed, as the number of sweeps and the seconds in each.
LENGTHS = (1, 60), (1, 240), (6, 10), (24, 10), (96, 10), (240, 1), (480, 0.3)


def simulator():
    """Return the data folder's simulator of synapses, which shares no code with nwbcomp."""
    neurons.simulator()
    import synapses

    return synapses


def as_block(command, currents, case):
    block = neo.Block()
    for k, current in enumerate(currents):
        timing = {"sampling_rate": case["rate_Hz"] * pq.Hz, "t_start": PAUSE_S * k * pq.s}
        block.segments.append(neo.Segment(clamp="voltage"))
        block.segments[-1].analogsignals.extend(
            [
                neo.AnalogSignal(command, "mV", **timing),
                neo.AnalogSignal(current, "pA", lowpass=case["filter_Hz"] * pq.Hz, **timing),
            ]
        )
    return block


def peak(case, currents):
    """Return the peak of the sweeps' mean current, after a 2 kHz filter without delay."""
    rate, sign = case["rate_Hz"], np.sign(case["holding_mV"] - case["reversal_mV"])
    bessel = signal.bessel(2, 2000, fs=rate, norm="mag", output="sos")
    mean = sign * signal.sosfiltfilt(bessel, np.mean(currents, axis=0))
    since = np.arange(len(mean)) * 1e3 / rate - simulator().EVENT_MS
    return mean[(since >= 0) & (since < 20)].max() - mean[(since > -10) & (since < -0.5)].mean()


def judged(case, currents, results=()):
    """Return the peak's error and change, the verdict, the upper bound and the noise's growth."""
    error = abs(peak(case, currents) / peak(case, [case["ideal_pA"]]) - 1)
    change = abs(peak(case, currents[-3:]) / peak(case, currents[:3]) - 1)
    checks = [(r.quality.verdict == "good", r.quality.error_bound, r.noise_growth) for r in results]
    is_good, bound, noise = np.transpose(checks or [(np.nan,) * 3])
    return error, change if case["growth"] > 1 else np.nan, is_good.min(), bound.max(), noise.mean()


def corrected(case, method, is_told):
    """Correct a recording and judge it. A skipped sweep counts as an infinite error."""
    block = as_block(case["command_mV"], case["current_pA"], case)
    reversal = case["reversal_mV"] * pq.mV if is_told else None
    try:
        results = nwbcomp.correct_series_resistance(block, reversal=reversal, method=method)
    except nwbcomp.EstimationError:
        results = []
    if len(results) < len(block.segments):
        return np.inf, np.nan, 0, np.nan, np.nan
    return judged(case, [result.current.magnitude[:, 0] for result in results], results)


def fitting_once():
    """Return a `fit_cells` that fits only once, so that the variants share this slow step."""
    found = []

    def fit(*arguments):
        found[:] = found or [fit_cells(*arguments)]
        return found[0]

    return fit


def accuracy():
    rows = defaultdict(list)
    for cell, seed in neurons.held_out_cells():
        case = simulator().record(cell, seed)
        rows["Uncorrected"].append(judged(case, case["current_pA"]))
        with mock.patch.object(estimate, "fit_cells", fitting_once()):
            for name, variant in VARIANTS.items():
                rows[name].append(corrected(case, *variant))
    title = f"Simulated: synaptic currents of {len(rows['Uncorrected'])} reconstructed neurons"
    columns = "Method", "Median error of the peak", "90th percentile"
    columns += "Change of the peak as the access worsens", "Recordings called good"
    columns += "Good recordings with an error over 10%", "Error within its upper bound"
    print_header(title, *columns, "Noise gain")
    for name, found in rows.items():
        error, change, is_good, bound, noise = np.transpose(found)
        shares = np.median(error), np.percentile(error, 90, method="nearest"), np.nanmedian(change)
        cells = [""] * 4
        if name in VARIANTS:
            cells = [
                f"{is_good.mean():.0%}",
                f"{np.count_nonzero(error[is_good > 0] > 0.1)} of {is_good.sum():.0f}",
                f"{np.mean((error <= bound)[np.isfinite(bound)]):.0%}",
                f"{np.nanmedian(noise):.1f}",
            ]
        print_row(name, *(f"{share:.1%}" for share in shares), *cells)


def speed():
    cell = neurons.simulator().load_cells()[0]
    case = simulator().record(cell, neurons.SEED, rate_Hz=20_000, filter_Hz=4000.0, sweeps=1)
    rng, first = np.random.default_rng(0), case["current_pA"][0]
    columns = "Processor time, s", "Times faster than real time"
    columns += ("Times faster than real time, for one compartment",)
    print_header("Speed at 20 kHz, with a test pulse in each sweep", "Sweeps", *columns)
    for count, seconds in LENGTHS:
        rest = round(seconds * case["rate_Hz"]) - len(first)
        currents = np.pad(first, (0, rest)) + rng.standard_normal((count, len(first) + rest))
        block = as_block(np.pad(case["command_mV"], (0, rest), "edge"), currents, case)
        times = []
        for method in ("transient", "traynelis"):
            start = time.process_time()
            reversal = case["reversal_mV"] * pq.mV
            nwbcomp.correct_series_resistance(block, reversal=reversal, method=method)
            times.append(time.process_time() - start)
        ratios = (f"{count * seconds / one:.0f}" for one in times)
        print_row(f"{count} of {seconds:g} s", f"{times[0]:.1f}", *ratios)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    accuracy()
    speed()
