"""The impedance profile of each sweep, or pair of opposite sign, whose current fluctuates."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import quantities as pq

from nwbcomp.compensators.pnec import PNEC
from nwbcomp.compensators.pnec.cell import cell_profile, subtracted
from nwbcomp.core.electrode import Skipped
from nwbcomp.core.errors import EstimationError
from nwbcomp.core.sweep import OnDemand, Sweep
from nwbcomp.core.units import magnitude
from nwbcomp.io.nwb.analysis import Analysis, StoredArray
from nwbcomp.io.nwb.pathless import FileLike
from nwbcomp.io.tables import TableLayout, customary_quantity, label_of, si_number
from nwbcomp.pipeline.compensated_file import CompensatedFile, load_analyses
from nwbcomp.pipeline.kinds.base import AnalysisKind
from nwbcomp.report.sections import Section, Table
from nwbcomp.traces.impedance.profile import ImpedanceProfile, doubted, profile_of
from nwbcomp.traces.impedance.trials import trials

#: Each profile under the names of the one or two sweeps that gave it.
Profiles = dict[tuple[str, ...], ImpedanceProfile]

_TABLE = TableLayout(
    "The cell's impedance, with a row for each profile and frequency.",
    {
        "profile": (
            "",
            "The index of the impedance profile in the arrays stored beside this table.",
        ),
        "sweep": (
            "",
            "The name of the sweep, or of the first of two sweeps with opposite currents.",
        ),
        "frequency": ("hertz", "The frequency at which the impedance was measured."),
        "magnitude": ("ohms", "The magnitude of the cell's impedance."),
        "phase": ("radians", "The angle by which the voltage leads the current."),
        "error": ("ohms", "The standard error of the magnitude, from noise alone."),
    },
)
_ARRAYS = {
    "holding_current": ("amperes", "the mean current during the stimulus"),
    "mean_potential": ("volts", "the mean membrane potential during the stimulus"),
    "resonance_frequency": (
        "hertz",
        "the frequency at which the impedance peaks, or NaN if it has no peak",
    ),
    "resonance_strength": (
        "1",
        "the peak impedance divided by the impedance at the lowest frequencies",
    ),
    "asymmetry": (
        "1",
        "the RMS of the sum of the responses to two opposite currents, divided by the RMS of "
        "their difference",
    ),
}


def load_impedance(path: FileLike) -> Profiles:
    """Load the profiles that ``nwbcomp impedance`` last stored in a file.

    Parameters
    ----------
    path : path, URL or open NWB file
        The NWB file.

    Returns
    -------
    dict
        Each `analysis.ImpedanceProfile`, in Hz and MOhm, under the names of the one or two sweeps
        that gave it. Empty if the file holds none.

    Examples
    --------
    >>> import subprocess, sys
    >>> command = "nwbcomp impedance cell.nwb --sweeps noise_0 -o profiles.nwb"
    >>> _ = subprocess.run([sys.executable, "-m", *command.split()], capture_output=True)
    >>> profiles = nwbcomp.load_impedance("profiles.nwb")
    >>> {sweeps: round(float(p.holding_current) / 50) * 50 for sweeps, p in profiles.items()}  # pA
    {('noise_0',): 250}
    """
    stored = load_analyses(path, KIND.name)
    return KIND.result(stored[-1]) if stored else {}


def _settings(highest: pq.Quantity) -> dict[str, Any]:
    return {"highest": {"value": magnitude(highest, pq.Hz, "highest"), "unit": "Hz"}}


def _measure(file: CompensatedFile, settings: Mapping[str, Any]) -> Iterator[Analysis]:
    profiles: Profiles = {}
    failed = []
    for electrode, cell in file.by_electrode().items():
        for names, outcome in _measure_cell(cell, settings["highest"]["value"] * pq.Hz):
            if isinstance(outcome, str):
                failed += [Skipped(outcome, name, electrode) for name in names]
            else:
                profiles[names] = outcome
    if not profiles:
        raise EstimationError(f"No sweep gives a profile. {failed[0].name}: {failed[0].reason}")
    file.skipped += failed
    yield _to_analysis(profiles, settings)


def _measure_cell(
    cell: CompensatedFile, highest: pq.Quantity
) -> Iterator[tuple[tuple[str, ...], ImpedanceProfile | str]]:
    """Yield each trial among one electrode's sweeps, with its profile or why it has none."""
    by_pnec = cell.run.recipe.method == PNEC.name

    def load(index: int) -> Sweep:
        result = cell.results[index]
        if by_pnec and result.electrode.has_resistance:
            return subtracted(result.as_sweep(raw=True), result.electrode, result.junction.shift)
        return replace(result.as_sweep(), start=0.0)

    sweeps = OnDemand(load, range(len(cell.records)))
    electrodes = [record.electrode for record in cell.records if record.electrode]
    for trial in trials(sweeps):
        names = tuple(cell.records[position].name for position in trial.indices)
        try:
            if by_pnec:
                yield names, cell_profile(sweeps, [trial], electrodes, highest)
            else:
                yield names, doubted(profile_of(sweeps, [trial], highest), [trial], electrodes)
        except EstimationError as error:
            yield names, str(error)


def _to_analysis(profiles: Profiles, settings: Mapping[str, Any]) -> Analysis:
    frames = [
        pd.DataFrame({"profile": index, "sweep": names[0], **_curves(profile)})
        for index, (names, profile) in enumerate(profiles.items())
    ]
    arrays = {}
    for name, (unit, text) in _ARRAYS.items():
        numbers = np.array([si_number(getattr(profile, name)) for profile in profiles.values()])
        arrays[name] = StoredArray(numbers, unit, f"For each impedance profile, this gives {text}.")
    facts = [{"sweeps": list(names), "warnings": list(p.warnings)} for names, p in profiles.items()]
    return Analysis(
        settings,
        {"profiles": facts},
        tables={"profiles": _TABLE.to_si(pd.concat(frames, ignore_index=True))},
        arrays=arrays,
        sweeps=[name for names in profiles for name in names],
    )


def _restore(analysis: Analysis) -> Profiles:
    profiles = {}
    for index, rows in _TABLE.to_customary(analysis.tables["profiles"]).groupby("profile"):
        facts, angle = analysis.parameters["profiles"][index], np.radians(rows["phase_deg"])
        profiles[tuple(facts["sweeps"])] = ImpedanceProfile(
            frequencies=rows["frequency_Hz"].to_numpy() * pq.Hz,
            impedance=(rows["magnitude_MOhm"] * np.exp(1j * angle)).to_numpy() * pq.MOhm,
            error=rows["error_MOhm"].to_numpy() * pq.MOhm,
            warnings=tuple(facts["warnings"]),
            **{
                name: customary_quantity(analysis.arrays[name].data[index], unit)
                for name, (unit, _) in _ARRAYS.items()
            },
        )
    return profiles


def _curves(profile: ImpedanceProfile) -> dict[str, np.ndarray]:
    return {
        "frequency_Hz": profile.frequencies.magnitude,
        "magnitude_MOhm": profile.magnitude.magnitude,
        "phase_deg": profile.phase.magnitude,
        "error_MOhm": profile.error.magnitude,
    }


def _frames(profiles: Profiles) -> dict[str, pd.DataFrame]:
    parts = [pd.DataFrame({"sweeps": " ".join(k), **_curves(p)}) for k, p in profiles.items()]
    return {"profiles": pd.concat(parts)}


def _summary(profiles: Profiles) -> dict[str, Any]:
    entries = []
    for names, p in profiles.items():
        values = {label_of(k, unit): float(getattr(p, k)) for k, (unit, _) in _ARRAYS.items()}
        entries.append({"sweeps": names, **values, **_curves(p), "warnings": p.warnings})
    return {"profiles": entries}


def _text(profiles: Profiles) -> Iterator[Table]:
    headers = [
        "sweeps",
        "holding (pA)",
        "potential (mV)",
        "band (Hz)",
        "impedance at lowest frequency (MOhm)",
    ]
    rows = [
        [
            " ".join(names),
            round(float(profile.holding_current)),
            f"{float(profile.mean_potential):.1f}",
            f"{float(profile.frequencies[0]):.3g} to {float(profile.frequencies[-1]):.4g}",
            f"{float(profile.magnitude[0]):.1f} +- {float(profile.error[0]):.1f}",
            f"{float(profile.resonance_frequency):.1f}" if profile.resonance_strength > 1 else "-",
            f"{profile.resonance_strength:.2f}",
        ]
        for names, profile in profiles.items()
    ]
    yield Table([*headers, "resonance (Hz)", "strength (Q)"], rows)


def _section(profiles: Profiles, file: CompensatedFile, label: str | None) -> Section:
    from nwbcomp.report.impedance import impedance_section

    return impedance_section(profiles)


KIND = AnalysisKind(
    name="impedance",
    version=1,
    description="The cell's impedance against frequency, and its resonance.",
    tables={"profiles": _TABLE},
    settings=_settings,
    measure=_measure,
    restore=_restore,
    frames=_frames,
    summary=_summary,
    text=_text,
    section=_section,
)
