"""The impedance profiles of a file's sweeps: measured, stored and read back."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import quantities as pq

from nwbcomp.compensators.pnec import PNEC
from nwbcomp.compensators.pnec.cell import cell_profile, subtracted
from nwbcomp.core.electrode import Skipped
from nwbcomp.core.errors import EstimationError
from nwbcomp.core.sweep import OnDemand, Sweep
from nwbcomp.core.units import magnitude
from nwbcomp.io.destination import Destination
from nwbcomp.io.store.analysis import Analysis, Table, Values
from nwbcomp.traces.impedance.profile import HIGHEST, ImpedanceProfile, doubted, profile_of
from nwbcomp.traces.impedance.trials import trials
from nwbcomp.workflows.compensated import CompensatedFile, load_analyses, open_compensated

if TYPE_CHECKING:
    from nwbcomp.report.sections import Section

KIND = "impedance"

#: Each profile under the names of the one or two sweeps that gave it.
Profiles = dict[tuple[str, ...], ImpedanceProfile]

_COLUMNS = {
    "frequency": ("hertz", "A frequency that the stimulus excited."),
    "magnitude": ("ohms", "The size of the cell's impedance."),
    "phase": ("radians", "The angle by which the voltage leads the current."),
    "error": ("ohms", "One standard error of the magnitude, from noise alone."),
}
# The unit in the file, that unit as a quantity, and the unit in a profile.
_FIGURES = {
    "resonance_frequency": ("hertz", pq.Hz, pq.Hz, "where the magnitude peaks; NaN without a peak"),
    "resonance_strength": ("1", 1, 1, "the peak over the magnitude at the lowest frequencies"),
    "holding_current": ("amperes", pq.A, pq.pA, "the mean current during the stimulus"),
    "mean_potential": ("volts", pq.V, pq.mV, "the mean membrane potential during the stimulus"),
    "asymmetry": ("1", 1, 1, "the RMS of the opposite runs' sum over that of their difference"),
}


@dataclass(frozen=True, eq=False)
class FileProfiles:
    """What `measure_file` found, and the file in which it is stored under `name`."""

    output: Path
    name: str
    profiles: Profiles
    skipped: list[Skipped]


def measure_file(
    source: str | os.PathLike[str],
    destination: Destination,
    highest: pq.Quantity = HIGHEST,
    **opening: Any,
) -> FileProfiles:
    """Store a profile for each sweep, or pair of opposite sign, whose current fluctuates.

    `opening` is passed to `open_compensated`.
    """
    settings = {"highest": {"value": magnitude(highest, pq.Hz, "highest"), "unit": "Hz"}}
    with open_compensated(source, destination, suffix=KIND, **opening) as file:
        profiles: Profiles = {}
        failed = []
        for electrode in dict.fromkeys(record.electrode_name for record in file.records):
            own = [k for k, record in enumerate(file.records) if record.electrode_name == electrode]
            for names, outcome in _measured(file, own, highest):
                if isinstance(outcome, str):
                    failed += [Skipped(outcome, name, electrode) for name in names]
                else:
                    profiles[names] = outcome
        if not profiles:
            raise EstimationError(f"no sweep gives a profile. {failed[0].name}: {failed[0].reason}")
        name = file.add(_analysis(profiles, settings))
        return FileProfiles(file.path, name, profiles, file.skipped + failed)


def load_impedance(path: str | os.PathLike[str]) -> Profiles:
    """The profiles that ``nwbcomp impedance`` last stored in a file.

    Returns
    -------
    dict
        Each `analysis.ImpedanceProfile`, under the names of the one or two sweeps that gave it.
    """
    stored = load_analyses(path, KIND)
    if not stored:
        return {}
    analysis, profiles = stored[-1], {}
    for index, rows in analysis.tables["profiles"].frame.groupby("profile"):
        facts = analysis.parameters["profiles"][index]
        figures = {}
        for name, (_, stored_unit, unit, _) in _FIGURES.items():
            value = float(analysis.arrays[name].data[index]) * stored_unit
            figures[name] = value.rescale(unit) if isinstance(value, pq.Quantity) else value
        ohms = rows["magnitude"].to_numpy() * np.exp(1j * rows["phase"].to_numpy())
        profiles[tuple(facts["sweeps"])] = ImpedanceProfile(
            frequencies=rows["frequency"].to_numpy() * pq.Hz,
            impedance=pq.Quantity(ohms / 1e6, pq.MOhm),
            error=rows["error"].to_numpy() / 1e6 * pq.MOhm,
            warnings=tuple(facts["warnings"]),
            **figures,
        )
    return profiles


def as_frame(profiles: Profiles) -> pd.DataFrame:
    """A row per profile and frequency, with units in the columns' names."""
    return pd.concat(
        pd.DataFrame(
            {
                "sweeps": " ".join(names),
                "frequency_Hz": profile.frequencies.magnitude,
                "magnitude_MOhm": profile.magnitude.magnitude,
                "phase_deg": profile.phase.magnitude,
                "error_MOhm": profile.error.magnitude,
            }
        )
        for names, profile in profiles.items()
    )


def report_sections(path: Path) -> list["Section"]:
    """The report's section on the file's profiles."""
    profiles = load_impedance(path)
    if not profiles:
        return []
    from nwbcomp.report.impedance import impedance_section

    return [impedance_section(profiles)]


def _measured(
    file: CompensatedFile, indices: Sequence[int], highest: pq.Quantity
) -> Iterator[tuple[tuple[str, ...], ImpedanceProfile | str]]:
    """Each trial among one electrode's sweeps, with its profile or the reason why it has none."""
    corrections, by_pnec = file.run.recipe.corrections, file.run.recipe.method == PNEC.name

    def load(index: int) -> Sweep:
        result = file.results[index]
        raw = corrections.sweep(result.raw, result.current)
        if by_pnec:
            return subtracted(raw, result.electrode, corrections.junction_potential or 0.0)
        voltage = Sweep.from_signals(result.voltage, result.current).voltage
        return Sweep(voltage, raw.current, raw.rate)

    sweeps = OnDemand(load, indices)
    records = [file.records[index] for index in indices]
    electrodes = [record.electrode for record in records if record.electrode]
    for trial in trials(sweeps):
        names = tuple(records[position].name for position in trial.indices)
        try:
            if by_pnec:
                yield names, cell_profile(sweeps, [trial], electrodes, highest)
            else:
                yield names, doubted(profile_of(sweeps, [trial], highest), [trial], electrodes)
        except EstimationError as error:
            yield names, str(error)


def _analysis(profiles: Profiles, settings: dict[str, Any]) -> Analysis:
    frame = pd.concat(
        (
            pd.DataFrame(
                {
                    "profile": index,
                    "sweep": names[0],
                    "frequency": profile.frequencies.magnitude,
                    "magnitude": profile.magnitude.magnitude * 1e6,
                    "phase": np.angle(profile.impedance.magnitude),
                    "error": profile.error.magnitude * 1e6,
                }
            )
            for index, (names, profile) in enumerate(profiles.items())
        ),
        ignore_index=True,
    )
    descriptions = {name: description for name, (_, description) in _COLUMNS.items()}
    descriptions["profile"] = "The profile's position in the arrays beside this table."
    descriptions["sweep"] = "The sweep, or the first of two runs of opposite sign."
    table = Table(
        frame,
        "The cell's impedance: a row per profile and frequency.",
        {name: unit for name, (unit, _) in _COLUMNS.items()},
        descriptions,
    )
    arrays = {}
    for name, (unit, stored_unit, _, description) in _FIGURES.items():
        values = [getattr(profile, name) / stored_unit for profile in profiles.values()]
        numbers = np.array([float(pq.Quantity(value).simplified) for value in values])
        arrays[name] = Values(numbers, unit, f"For each profile, {description}.")
    facts = [{"sweeps": list(names), "warnings": list(p.warnings)} for names, p in profiles.items()]
    return Analysis(
        kind=KIND,
        description="The cell's impedance against frequency, and its resonance.",
        settings=settings,
        parameters={"profiles": facts},
        tables={"profiles": table},
        arrays=arrays,
        sweeps=[name for names in profiles for name in names],
    )
