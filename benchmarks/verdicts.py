"""The verdict compared with the true residual error, on neurons left out of the prior's fit."""

import warnings

import neo
import numpy as np
import quantities as pq

import nwbcomp
from benchmarks import neurons
from benchmarks.tables import least_time, print_header, print_row
from nwbcomp import simulation as sim
from nwbcomp.analysis import assess

# The errors of the wrongly balanced bridges, as shares of the pipette's resistance.
MISSES = (-0.5, -0.25, 0.25, 0.5)


def true_error(case, sweep, result):
    """Return the residual error in mV RMS while current flows, away from spikes."""
    ms, size = case["rate_Hz"] // 1000, np.abs(case["current_pA"][sweep])
    counted = size > size.max() / 5
    for peak in neurons.true_spikes(case, sweep):
        counted[max(peak - 2 * ms, 0) : peak + 8 * ms] = False
    if counted.sum() < 5 * ms:
        return np.nan
    trace = result.voltage.rescale(pq.mV).magnitude[counted, 0]
    truths = (case[name][sweep][counted] for name in ("membrane_mV", "ideal_mV"))
    return min(np.sqrt(np.mean((trace - truth) ** 2)) for truth in truths)


def judged(case, method):
    """Yield each sweep's true residual error, its upper bound, and whether it is good or bad."""
    for sweep, result in neurons.compensated(case, method).items():
        verdict, bound = result.quality.verdict, float(result.quality.leftover_bound)
        yield true_error(case, sweep, result), bound, verdict == "good", verdict == "bad"


def rates():
    default, bridged = [], []
    for number, (cell, seed) in enumerate(neurons.held_out_cells()):
        for case in neurons.both_protocols(cell, seed):
            ohms = case["resistance_MOhm"] + MISSES[number % len(MISSES)] * case["pipette_MOhm"]
            default += judged(case, "robust")
            bridged += judged(case, nwbcomp.Bridge(resistance=max(ohms, 0.0) * pq.MOhm))
    columns = []
    for rows in map(np.array, (default, bridged)):
        error, bound, good, bad = rows[np.isfinite(rows[:, 0])].T
        shares = good, error[good == 1] > 1, good[error > 2], good[error < 0.3]
        shares += bad[error < 0.5], bad[error > 3], error <= bound
        columns.append([f"{share.mean():.1%}" for share in shares])
    title = f"Simulated: {len(default)} sweeps of {number + 1} reconstructed neurons"
    print_header(
        title, "Sweeps", "Share of them", "Default method", "A bridge that is 25 or 50% wrong"
    )
    labels = (
        ("All sweeps", "called good"),
        ("Sweeps called good", "with a residual error over 1 mV"),
        ("Sweeps with a residual error over 2 mV", "called good"),
        ("Sweeps with a residual error under 0.3 mV", "called good"),
        ("Sweeps with a residual error under 0.5 mV", "called bad"),
        ("Sweeps with a residual error over 3 mV", "called bad"),
        ("All sweeps", "with a residual error within its upper bound"),
    )
    for label, *shares in zip(labels, *columns, strict=True):
        print_row(*label, *shares)


def cost():
    columns = "Recording", "Default compensation", "Verdict", "Time that the verdict adds"
    print_header("Processor time of the verdict", *columns)
    rig = sim.Rig(pipette=sim.Pipette(40 * pq.MOhm))
    cases = {
        f"{count} steps": [
            sim.step(1 * pq.s, amplitude=a * pq.pA) for a in np.linspace(-200, 400, count)
        ]
        for count in (10, 100)
    }
    for seconds in (5, 60, 600):
        noise = sim.ornstein_uhlenbeck(seconds * pq.s, mean=250 * pq.pA, std=200 * pq.pA)
        cases[f"{seconds} s of noise"] = [noise]
    for name, currents in cases.items():
        block = neo.Block()
        for seed, current in enumerate(currents):
            recording = rig.record(current, seed=seed)
            block.segments.append(neo.Segment())
            block.segments[-1].analogsignals.extend([recording.voltage, recording.current])
        results = nwbcomp.compensate(block)
        whole = least_time(lambda block=block: nwbcomp.compensate(block))
        verdict = least_time(lambda results=results: list(map(assess, results)))
        print_row(name, f"{whole:.2f} s", f"{verdict:.2f} s", f"{verdict / whole:.0%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rates()
    cost()
