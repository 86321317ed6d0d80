"""``nwbcomp membrane-test``."""

from pathlib import Path
from typing import Annotated

import typer

from nwbcomp.cli.options import Json, quantity, wrong_call
from nwbcomp.cli.reading import reading_options
from nwbcomp.cli.summaries import print_tests
from nwbcomp.cli.terminal import fail, note, print_json, progress_bar, warn

_INPUTS = typer.Argument(metavar="FILE...", help="Recordings, or folders of them.", readable=False)
_LOWPASS = typer.Option(
    metavar="FREQUENCY", help="The current's filter: 2kHz. By default the file's, or else fitted."
)


def membrane_test(
    context: typer.Context,
    inputs: Annotated[list[Path], _INPUTS],
    lowpass: Annotated[str | None, _LOWPASS] = None,
    as_json: Json = False,
) -> None:
    """Measure access and input resistance, capacitance and holding current in voltage clamp.

    Repeats of a small square step are averaged, and a circuit is fitted through the filter. Each
    figure has one standard error. Nothing is written.
    """
    reading = reading_options(context)
    from nwbcomp.analysis.membrane.measurement import checked_lowpass
    from nwbcomp.io.formats.file_pairs import pair_files
    from nwbcomp.pipeline.membrane_tests import measure_file
    from nwbcomp.pipeline.planning import find_inputs

    corner, files = quantity(lowpass, "--lowpass"), []
    with wrong_call():
        checked_lowpass(corner)
        pairs = pair_files(find_inputs(inputs, reading.current_files), reading)
    with progress_bar("Measuring") as progress:
        for pair in pairs:
            files.append(measure_file(pair, reading, corner))
            progress(len(files), len(pairs))

    if as_json:
        print_json({"files": [file.to_json() for file in files]})
    elif any(file.tests for file in files):
        print_tests([(t.source or file.input.name, t) for file in files for t in file.tests])
    # Most files in a cell's folder hold no test, and that is no fault.
    failed = [file for file in files if file.error and (file.input in inputs or file.unusable)]
    for file in files:
        for test in [*file.tests, *(file.unusable if file.tests else ())]:
            for text in filter(None, [test.reason, *test.warnings]):
                warn(f"{file.input}, from {test.first_sweep}: {text}")
        if file in failed:
            fail(f"{file.input}: {file.error}")
    if others := [file for file in files if file.error and file not in failed]:
        note(f"{len(others)} of the {len(files)} files gave no test. Name one to see why.")
    if failed or not any(file.tests for file in files):
        raise typer.Exit(1)
