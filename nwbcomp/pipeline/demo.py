"""The demo: a simulated recording with a clogging electrode, compensated and checked."""

import os
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import neo
import numpy as np
import quantities as pq

from nwbcomp import simulation
from nwbcomp.core.errors import FileError
from nwbcomp.io.nwb.convert import write_signals
from nwbcomp.pipeline.jobs.compensate import compensate_files
from nwbcomp.pipeline.outputs import Claim, Written, check_output, remove_output, writing
from nwbcomp.pipeline.reading import read_results
from nwbcomp.pipeline.results import Result
from nwbcomp.pipeline.summary import FileSummary
from nwbcomp.simulation.rig import Recording

_DESCRIPTION = "Simulated by nwbcomp demo: a cortical cell behind an electrode that clogs."
_FILES = ("cell.nwb", "cell_compensated.nwb", "demo.png", "report.html")
_CLAIM = Claim("demo", overwrite=True)
_STEPS_PA = (-200, -100, 100, 200, 350, 500)
_NOISE_SWEEPS = 4
# A spike is left out of the error from this long before its peak until this long after.
_AROUND_SPIKE_S = (-0.002, 0.008)


@dataclass(frozen=True)
class Demo:
    """The files that the demo wrote, and its RMS errors against the simulation's true values.

    Attributes
    ----------
    before_mV, after_mV : float
        The errors of the raw and the compensated voltage, away from spikes.
    resistance_percent : float
        The error of the estimated resistance.
    """

    summary: FileSummary
    plot: Path
    report: Path
    before_mV: float
    after_mV: float
    resistance_percent: float


def write_recording(path: str | os.PathLike[str]) -> list[Recording]:
    """Simulate six steps and four sweeps of noise, write them as NWB, and return the truth.

    The electrode has 25 MOhm during the steps, and clogs to 60 MOhm during the noise.
    """
    pipette = simulation.Pipette(resistance=[25, 60] * pq.MOhm, times=[8, 19] * pq.s)
    rig = simulation.Rig(simulation.CorticalCell(), pipette, simulation.Amplifier())
    currents = {
        f"step_{index}": simulation.step(1 * pq.s, amplitude=amplitude * pq.pA)
        for index, amplitude in enumerate(_STEPS_PA)
    }
    for index in range(_NOISE_SWEEPS):
        currents[f"noise_{index}"] = simulation.ornstein_uhlenbeck(
            3 * pq.s, mean=250 * pq.pA, std=200 * pq.pA, seed=index
        )
    truth, start = [], 0 * pq.s
    for seed, current in enumerate(currents.values()):
        current.t_start = start
        truth.append(rig.record(current, seed=seed))
        start = start + current.duration.rescale(pq.s) + 0.1 * pq.s
    metadata = {
        "session_description": _DESCRIPTION,
        "session_start_time": datetime.now().astimezone(),
        "device": "A simulated amplifier with a 10 kHz Bessel filter and no bridge balance.",
    }
    pairs = [(sweep.voltage, sweep.current) for sweep in truth]
    with writing(Path(path), _CLAIM) as draft:
        write_signals(draft, pairs, names=list(currents), metadata=metadata)
    return truth


def run_demo(folder: Path, overwrite: bool = False) -> Demo:
    """Write the recording, its compensation, a plot and a report into `folder`.

    The files of an earlier demo are replaced. Other outputs of nwbcomp are replaced only with
    `overwrite`.
    """
    from nwbcomp.pipeline.jobs.report import write_report
    from nwbcomp.report.truth import plot_against_truth

    raw, compensated, plot, report = paths = [folder / name for name in _FILES]
    own = {path.resolve() for path in paths}
    for path in paths:
        written = Written.at(path)
        is_earlier = bool(written and written.is_intact and written.sources.keys() <= own)
        check_output(path, Claim("demo", overwrite or is_earlier))
    if _is_of_simulation(compensated, raw):
        # Otherwise it would be kept, as the last copy of the recording that is replaced next.
        remove_output(compensated)
    sweeps = write_recording(raw)
    (summary,) = compensate_files(raw, compensated, overwrite=True)
    if summary.error:
        raise FileError(summary.error)
    truth = {one.name: sweep for one, sweep in zip(summary.sweeps, sweeps, strict=True)}
    pairs = [(result, truth[str(result.name)]) for result in read_results(compensated)]
    with writing(plot, _CLAIM) as draft:
        plot_against_truth(pairs).savefig(draft, dpi=130)
    write_report(compensated, report, overwrite=True)
    return Demo(
        summary,
        plot,
        report,
        _rms([_voltage_errors(result.raw, true) for result, true in pairs]),
        _rms([_voltage_errors(result.voltage, true) for result, true in pairs]),
        _rms([_resistance_errors(result, true) for result, true in pairs]),
    )


def _is_of_simulation(compensated: Path, raw: Path) -> bool:
    """Return whether `compensated` holds only a compensation of an earlier demo's recording."""
    source, result = Written.at(raw), Written.at(compensated)
    if not (source and result and source.is_intact):
        return False
    jobs = source.entry.job, result.entry.job
    return jobs == ("demo", "compensate") and result.sources == {source.path: source.entry.sha256}


def _voltage_errors(voltage: neo.AnalogSignal, truth: Recording) -> np.ndarray:
    times, keep = voltage.times.rescale(pq.s).magnitude, np.ones(len(voltage), dtype=bool)
    for peak in truth.spikes.rescale(pq.s).magnitude:
        keep[slice(*np.searchsorted(times, peak + np.array(_AROUND_SPIKE_S)))] = False
    return (voltage.rescale(pq.mV).magnitude - truth.membrane.rescale(pq.mV).magnitude)[keep, 0]


def _resistance_errors(result: Result, truth: Recording) -> np.ndarray:
    ohms = truth.resistance.rescale(pq.ohm).magnitude[:, 0]
    true = ohms[(result.electrode.times * result.electrode.rate).astype(int)]
    return 100 * (result.electrode.resistance / true - 1)


def _rms(parts: list[np.ndarray]) -> float:
    return float(np.sqrt(np.mean(np.concatenate(parts) ** 2)))
