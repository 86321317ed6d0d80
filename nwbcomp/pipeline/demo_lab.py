"""A small simulated lab for the tutorial: a folder of files for each cell, and a manifest."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import neo
import numpy as np
import quantities as pq

from nwbcomp import simulation
from nwbcomp.io.nwb.convert import write_signals
from nwbcomp.pipeline.outputs import Claim, check_output, write_text, writing

_RATE = 10 * pq.kHz
_STEPS_PA = (-80, -40, 100, 200, 300)
_SWEEP_GAP_S = 2.0
# Each cell's genotype, whether it has a dendrite, and its electrode's resistance in megaohms at the
# start and at the end.
_CELLS = {
    "c1": ("wild type", True, (10, 10)),
    "c2": ("wild type", True, (12, 30)),
    "c3": ("mutant", False, (16, 16)),
}
_BUMPED = "c3", 1  # Something shakes the electrode during this step.


def write_lab(folder: Path, overwrite: bool = False) -> Path:
    """Write three cells, each with a file of steps and one with a ramp. Return their manifest.

    The second cell's electrode clogs, and one of the third's sweeps has an artefact.
    """
    manifest, rejected = folder / "manifest.csv", folder / "rejected.csv"
    files = [folder / cell / f"{name}.nwb" for cell in _CELLS for name in ("steps", "ramp")]
    claim = Claim("demo", overwrite)
    for path in (manifest, rejected, *files):
        check_output(path, claim)
    lines = ["file,cell,genotype,subject,species,sex,age"]
    for number, (cell, (genotype, *_)) in enumerate(_CELLS.items()):
        pairs = _record(cell, seed=10 * number)
        start = datetime(2024, 3, 1, 10 + number, tzinfo=UTC)
        for name, own in (("steps", pairs[:-1]), ("ramp", pairs[-1:])):
            delay = float(own[0][0].t_start)
            metadata = {
                "session_description": "Simulated by nwbcomp demo.",
                "session_start_time": start + timedelta(seconds=delay),
            }
            shifted = [tuple(signal.time_shift(-delay * pq.s) for signal in pair) for pair in own]
            with writing(folder / cell / f"{name}.nwb", claim) as draft:
                write_signals(draft, shifted, metadata=metadata)
        lines.append(f"{cell},{cell},{genotype},mouse{number + 1},Mus musculus,F,P30D")
    exclusions = ["cell,sweep,reason", "{},steps_sweep_{},the table was bumped".format(*_BUMPED)]
    for path, rows in ((manifest, lines), (rejected, exclusions)):
        write_text(path, "\n".join(rows) + "\n", claim)
    return manifest


def _record(cell: str, seed: int) -> list[tuple[neo.AnalogSignal, neo.AnalogSignal]]:
    _, has_dendrite, megaohms = _CELLS[cell]
    neuron = simulation.CorticalCell(simulation.Dendrite() if has_dendrite else None)
    pipette = simulation.Pipette(megaohms * pq.MOhm, times=[2, 8] * pq.s)
    rig = simulation.Rig(neuron, pipette, simulation.Amplifier(cutoff=4 * pq.kHz))
    currents = [
        simulation.step(0.7 * pq.s, amplitude=size * pq.pA, rate=_RATE) for size in _STEPS_PA
    ]
    ramp = np.r_[np.zeros(2000), np.linspace(0, max(_STEPS_PA), 10_000), np.zeros(1000)]
    currents.append(neo.AnalogSignal(ramp, "pA", sampling_rate=_RATE))
    pairs = []
    for index, current in enumerate(currents):
        current.t_start = index * _SWEEP_GAP_S * pq.s
        voltage = rig.record(current, seed=seed + index).voltage
        if (cell, index) == _BUMPED:
            seconds = np.arange(len(voltage))[:, None] / float(_RATE.simplified)
            voltage = voltage + 6 * np.exp(-(((seconds - 0.5) / 0.03) ** 2)) * pq.mV
        pairs.append((voltage, current))
    return pairs
