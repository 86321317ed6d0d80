"""``nwbcomp impedance``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nwbcomp.cli.options import (
    InPlace,
    Json,
    Output,
    Overwrite,
    Run,
    destination,
    quantity,
    wrong_call,
)
from nwbcomp.cli.reading import reading_options
from nwbcomp.cli.terminal import note, print_json, print_table, progress_bar, say, warn
from nwbcomp.core.errors import FileError, InputError

if TYPE_CHECKING:
    from nwbcomp.traces.impedance.profile import ImpedanceProfile
    from nwbcomp.workflows.impedance import FileProfiles


def impedance(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="A recording, raw or compensated.", readable=False)],
    output: Output = None,
    in_place: InPlace = False,
    overwrite: Overwrite = False,
    run: Run = None,
    method: Annotated[
        str, typer.Option(metavar="NAME", help="How to compensate a file that is still raw.")
    ] = "robust",
    highest: Annotated[
        str, typer.Option(metavar="FREQUENCY", help="The highest frequency to report.")
    ] = "300Hz",
    csv: Annotated[
        Path | None, typer.Option(help="Also write the profiles to this CSV file.", readable=False)
    ] = None,
    as_json: Json = False,
) -> None:
    """Measure the cell's impedance and resonance from noise, chirps or multi-sines.

    Each such sweep, or pair of opposite sign, gives one profile, which is stored in the NWB file.
    """
    reading = reading_options(context)
    target, top = destination(output, in_place, overwrite), quantity(highest, "--highest")
    import quantities as pq

    from nwbcomp.compensators.registry import as_method
    from nwbcomp.core.units import magnitude
    from nwbcomp.io.tables import write_csv
    from nwbcomp.workflows.impedance import KIND, as_frame, measure_file

    with wrong_call():
        compensator = as_method(method)
        if magnitude(top, pq.Hz, "--highest") <= 0:
            raise InputError(f"--highest is {highest}. Give a frequency above zero.")
        if csv and csv.resolve() in (file.resolve(), target.path_for(file, KIND).resolve()):
            raise InputError("--csv names the recording or its output. Give it a file of its own.")
    if csv and csv.exists() and not overwrite:
        raise FileError(f"{csv} exists already. Name another file, or pass --overwrite.")
    with progress_bar("Compensating") as progress:
        found = measure_file(
            file, target, top, run=run, method=compensator, reading=reading, progress=progress
        )
    if csv:
        write_csv(as_frame(found.profiles), csv, overwrite)
    if as_json:
        profiles = [_as_json(names, profile) for names, profile in found.profiles.items()]
        skipped = [{"name": skip.name, "reason": skip.reason} for skip in found.skipped]
        paths = {"input": file, "output": found.output, "analysis": found.name}
        print_json({"files": [{**paths, "profiles": profiles, "skipped": skipped}]})
    else:
        _print(found)


def _print(found: "FileProfiles") -> None:
    headers = ["sweeps", "holding (pA)", "potential (mV)", "band (Hz)", "at the lowest (MOhm)"]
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
        for names, profile in found.profiles.items()
    ]
    print_table([*headers, "resonance (Hz)", "strength"], rows)
    for names, profile in found.profiles.items():
        for warning in profile.warnings:
            warn(f"{names[0]}: {warning}")
    for reason in dict.fromkeys(skip.reason for skip in found.skipped):
        left_out = [str(skip.name) for skip in found.skipped if skip.reason == reason]
        more = f" and {len(left_out) - 1} more" if left_out[1:] else ""
        note(f"Left out {left_out[0]}{more}: {reason}")
    say(f"Stored as {found.name} in {found.output}.")


def _as_json(names: tuple[str, ...], profile: "ImpedanceProfile") -> dict[str, Any]:
    return {
        "sweeps": names,
        "holding_current_pA": float(profile.holding_current),
        "mean_potential_mV": float(profile.mean_potential),
        "resonance_frequency_Hz": float(profile.resonance_frequency),
        "resonance_strength": profile.resonance_strength,
        "asymmetry": profile.asymmetry,
        "frequency_Hz": profile.frequencies.magnitude,
        "magnitude_MOhm": profile.magnitude.magnitude,
        "phase_deg": profile.phase.magnitude,
        "error_MOhm": profile.error.magnitude,
        "warnings": profile.warnings,
    }
