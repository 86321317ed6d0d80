"""The flags of batch commands: which files belong to one cell, and how many workers to use."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Annotated, Any

import typer

from nwbcomp.cli.options import panel_option, wrong_call
from nwbcomp.cli.reading import CommandWithFlags, ReadingCommand, reading_options
from nwbcomp.cli.terminal import progress_bar

Inputs = Annotated[
    list[str] | None,
    typer.Argument(metavar="INPUT", help="Recordings, folders of them, or URLs of NWB files."),
]

_ONE_CELL = panel_option(
    "Cells", "--one-cell", None, "Treat all the inputs as the files of one cell, and join them."
)
CELLS = panel_option(
    "Cells",
    "--cells",
    "folders|TABLE",
    "Group the files into cells. Give the word folders if each folder holds one cell, or give a "
    "manifest (a table with the columns file and cell).",
)
_JOBS = panel_option("Batch", "--jobs", "N", "The number of files to process at once.", "-j", min=1)
_SCHEDULER = panel_option(
    "Batch", "--scheduler", "ADDRESS", "Run on the Dask cluster whose scheduler has this address."
)


def _flags(
    one_cell: Annotated[bool, _ONE_CELL] = False,
    cells: Annotated[str | None, CELLS] = None,
    jobs: Annotated[int, _JOBS] = 1,
    scheduler: Annotated[str | None, _SCHEDULER] = None,
) -> None:
    """Declare the batch flags to Typer."""


class BatchCommand(CommandWithFlags):
    """A command that has the batch flags as well as its own, and uses them through `running`."""

    declarations = (_flags,)


class ReadingBatchCommand(CommandWithFlags):
    """A command that has both the batch flags and the reading flags."""

    declarations = (_flags, *ReadingCommand.declarations)


def is_batch(context: typer.Context, inputs: list[str] | None) -> bool:
    """Return whether the inputs may produce several outputs."""
    from nwbcomp.pipeline.discover import Sources

    with wrong_call():
        return Sources.of(inputs or [], context.obj["cells"], context.obj["one_cell"]).is_batch


@contextmanager
def running(
    context: typer.Context, inputs: list[str] | None, label: str
) -> Iterator[dict[str, Any]]:
    """Yield the batch flags as keyword arguments for a function that processes many files.

    Such a function reports each file's error in that file's outcome. An `InputError` that it raises
    therefore means that the command was called wrongly.
    """
    cells, one_cell, jobs, scheduler = map(
        context.obj.get, ("cells", "one_cell", "jobs", "scheduler")
    )
    if not inputs and cells in (None, "folders"):
        raise typer.BadParameter("Name a recording, or a folder of recordings.", param_hint="INPUT")
    if scheduler and jobs > 1:
        raise typer.BadParameter(
            "A Dask cluster sets its own number of workers. Leave out --jobs or --scheduler.",
            param_hint="--jobs",
        )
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
