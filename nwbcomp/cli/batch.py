"""The flags of every command that the runner serves: which files are a cell, and who works."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Annotated, Any

import typer

from nwbcomp.cli.options import panel_option, wrong_call
from nwbcomp.cli.reading import CommandWithFlags, ReadingCommand, reading_options
from nwbcomp.cli.terminal import progress_bar

Inputs = Annotated[
    list[str] | None,
    typer.Argument(metavar="INPUT...", help="Recordings, folders of them, or URLs of NWB files."),
]

_ONE_CELL = panel_option("Cells", "--one-cell", None, "Join all the inputs into one recording.")
CELLS = panel_option(
    "Cells",
    "--cells",
    "folders|TABLE",
    "Make a cell of each folder, or as a table with the columns file and cell says.",
)
_JOBS = panel_option("Batch", "--jobs", "N", "How many files to work on at once.", "-j", min=1)
_SCHEDULER = panel_option(
    "Batch", "--scheduler", "ADDRESS", "Run on this Dask scheduler's workers."
)


def _flags(
    one_cell: Annotated[bool, _ONE_CELL] = False,
    cells: Annotated[str | None, CELLS] = None,
    jobs: Annotated[int, _JOBS] = 1,
    scheduler: Annotated[str | None, _SCHEDULER] = None,
) -> None:
    """Declares the flags to Typer."""


class BatchCommand(CommandWithFlags):
    """A command that has these flags beside its own, and uses them through `running`."""

    declarations = (_flags,)


class ReadingBatchCommand(CommandWithFlags):
    """Likewise, with the reading flags too."""

    declarations = (_flags, *ReadingCommand.declarations)


def is_batch(context: typer.Context, inputs: list[str] | None) -> bool:
    """Tell whether the inputs may stand for several outputs."""
    from nwbcomp.pipeline.discover import Sources

    with wrong_call():
        return Sources.of(inputs or [], context.obj["cells"], context.obj["one_cell"]).is_batch


@contextmanager
def running(
    context: typer.Context, inputs: list[str] | None, label: str
) -> Iterator[dict[str, Any]]:
    """Give the keywords that these flags mean for a function of many files, such as its workers.

    Such a function puts each file's fault in its outcome, so what it raises is a wrong call.
    """
    cells, one_cell, jobs, scheduler = map(
        context.obj.get, ("cells", "one_cell", "jobs", "scheduler")
    )
    if not inputs and cells in (None, "folders"):
        raise typer.BadParameter("name a recording, or a folder of them.", param_hint="INPUT")
    if scheduler and jobs > 1:
        raise typer.BadParameter("a cluster sets its own number of workers.", param_hint="--jobs")
    keywords = {"inputs": inputs or [], "cells": cells, "one_cell": one_cell}
    keywords |= vars(reading_options(context)) if "sweeps" in context.obj else {}
    with ExitStack() as stack:
        if scheduler or jobs > 1:
            from nwbcomp.pipeline.executors import dask_executor, process_executor

            workers = dask_executor(scheduler) if scheduler else process_executor(jobs)
            keywords["executor"] = stack.enter_context(workers)
        keywords["progress"] = stack.enter_context(progress_bar(label))
        with wrong_call():
            yield keywords
