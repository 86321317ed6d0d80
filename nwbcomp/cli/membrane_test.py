"""The command ``nwbcomp membrane-test``."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from nwbcomp.cli.batch import Inputs, running
from nwbcomp.cli.options import Json, quantity
from nwbcomp.cli.summaries import print_tests
from nwbcomp.cli.terminal import fail, note, print_json, warn
from nwbcomp.core.errors import FileError

if TYPE_CHECKING:
    from nwbcomp.pipeline.run import Outcome

_LOWPASS = typer.Option(
    metavar="FREQUENCY",
    help=(
        "The corner frequency of the current's filter, such as 2kHz. By default, it is read from "
        "the file, or else fitted."
    ),
)


def membrane_test(
    context: typer.Context,
    inputs: Inputs = None,
    lowpass: Annotated[str | None, _LOWPASS] = None,
    as_json: Json = False,
) -> None:
    """Measure access and input resistance, capacitance and holding current in voltage clamp.

    The command averages the responses to a small square voltage step, and fits a circuit model that
    allows for the amplifier's filter. Each value is printed with its standard error. No file is
    written.
    """
    from nwbcomp.io.nwb.pathless import locate_all
    from nwbcomp.pipeline.jobs.membrane_test import measure_membrane_tests

    with running(context, inputs, "Measuring") as batch:
        outcomes = measure_membrane_tests(lowpass=quantity(lowpass, "--lowpass"), **batch)
    files = list(map(_describe, outcomes))
    found = [(one.task.path.name, test) for one in outcomes for test in one.result or ()]
    usable = [(test.source or name, test) for name, test in found if not test.reason]
    if as_json:
        print_json({"files": files})
    elif usable:
        print_tests(usable)
    named = locate_all(inputs)
    failed = without = 0
    for outcome, file in zip(outcomes, files, strict=True):
        for test in (outcome.result or ()) if file["tests"] else ():
            for text in filter(None, [test.reason, *test.warnings]):
                warn(f"{outcome.label}, from {test.first_sweep}: {text}")
        # Most files in a cell's folder hold no membrane test, which is not an error.
        is_expected = outcome.result or outcome.task.cell or outcome.task.path in named
        if file["error"] and (is_expected or isinstance(outcome.error, FileError)):
            fail(f"{outcome.label}: {file['error']}")
            failed += 1
        elif file["error"]:
            without += 1
    if without:
        note(
            f"No membrane test was found in {without} of the {len(files)} files. To see why, run "
            "the command on one of them."
        )
    if failed or not usable:
        raise typer.Exit(1)


def _describe(outcome: "Outcome") -> dict[str, Any]:
    from nwbcomp.pipeline.membrane_tests import describe_test

    found = list(map(describe_test, outcome.result or ()))
    tests, unusable = ([one for one in found if bool(one["reason"]) == k] for k in (False, True))
    error = None if tests else unusable[0]["reason"] if unusable else str(outcome.error)
    about = {"input": outcome.task.path, "cell": outcome.task.cell, "error": error}
    return about | {"tests": tests, "unusable": unusable}
