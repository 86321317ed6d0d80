"""Printing the outcome of a compensation."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from nwbcomp.cli.terminal import fail, note, print_table, say, warn
from nwbcomp.core.causes import Topic, select_remarks
from nwbcomp.core.clamp import MembraneTestRecord, unused_tests
from nwbcomp.core.messages import first_few, merged
from nwbcomp.report.sections import counted

if TYPE_CHECKING:
    from nwbcomp.pipeline.summary import FileSummary, SweepSummary

_MOST_NAMES = 3  # A message names this many sweeps, and counts the rest.
_MOST_MISSING = 8  # Enough for every key, and for a few misspelt values in a manifest.


def print_file(file: "FileSummary", quiet: bool = False, brief: bool = False) -> None:
    """Print a table of a file's sweeps, or one line if `brief`, or only messages if `quiet`."""
    if file.error:
        fail(f"{file.label}: {file.error}")
        others = [s for s in file.sweeps if s.reason and s.reason not in file.error]
        for line in [] if brief else _grouped(others, lambda sweep: [sweep.reason]):
            note(f"Skipped {line}")
        return
    sweeps = [sweep for sweep in file.sweeps if not sweep.is_clamped]
    if not (quiet or brief):
        first = ["sweep", "electrode", "status", "resistance (MOhm)"]
        free, clamped = _by_mode(file)
        if free:
            print_table(
                [*first, "residual error (mV)", "upper bound (mV)", "verdict"], map(_row, free)
            )
        if clamped:
            headers = [*first, "voltage error (mV)", "bound on peak error (%)", "verdict"]
            print_table(headers, map(_row, clamped), "\nVoltage clamp" if free else None)
        if tests := [(test.source or "", test) for test in file.membrane_tests if test.figures]:
            print_tests(tests, "\nMembrane tests")
            say()
    prefix = f"{file.label}: " if brief else ""
    if file.status != "done":
        for text in [*file.warnings, *unused_tests(file.membrane_tests)]:
            warn(prefix + text)
        for line in _grouped(sweeps, lambda sweep: [sweep.reason]):
            warn(f"{prefix}Skipped {line}")
        texts = _disagreements if brief else _warnings_of
        for line in _grouped(sweeps, lambda s: [t for t in texts(s) if t not in file.warnings]):
            warn(prefix + line)
        for line in _grouped(sweeps, _notes_on_current):
            note(prefix + line)
    if not quiet:
        say(prefix + _outcome(file))


def print_totals(files: Sequence["FileSummary"], summary: Path) -> None:
    """Print how many files of a batch were compensated, were already done, or failed."""
    statuses = [file.status for file in files]
    counts = (statuses.count(status) for status in ("compensated", "done", "failed"))
    what = "Cells" if files[0].cell else "Files"
    note("{}: {} compensated, {} done earlier, {} failed. See {}.".format(what, *counts, summary))


def print_missing_metadata(files: Sequence["FileSummary"]) -> None:
    """Print one note on the metadata that the converted files lack for the DANDI archive."""
    lacking = [file for file in files if file.missing_for_dandi]
    if missing := list(dict.fromkeys(text for one in lacking for text in one.missing_for_dandi)):
        names = first_few([Path(str(file.output)).name for file in lacking], _MOST_NAMES)
        note(
            f"To share {names} on DANDI, give {first_few(missing, _MOST_MISSING)} with "
            "--metadata KEY=VALUE or in a manifest."
        )


def print_tests(tests: Sequence[tuple[str, MembraneTestRecord]], title: str | None = None) -> None:
    """Print the membrane tests that have results, each with the name of its file."""
    from nwbcomp.report.membrane_tests import tabulate_tests

    table = tabulate_tests(tests)
    print_table(table.header, table.rows, title)


def _row(sweep: "SweepSummary") -> list[str | None]:
    from nwbcomp.pipeline.summary import ClampSummary

    resistance = "" if sweep.resistance_MOhm is None else f"{sweep.resistance_MOhm:.1f}"
    if sweep.resistance_error_MOhm is not None:
        resistance += f" +- {sweep.resistance_error_MOhm:.1f}"
    values, digits = (sweep.leftover_mV, sweep.leftover_bound_mV), 2
    if isinstance(sweep, ClampSummary):
        values, digits = (sweep.voltage_error_mV, sweep.error_bound_percent), 1
    errors = ("" if value is None else f"{value:.{digits}f}" for value in values)
    return [sweep.name, sweep.electrode, sweep.status, resistance, *errors, sweep.verdict]


def _by_mode(file: "FileSummary") -> tuple[list["SweepSummary"], list["SweepSummary"]]:
    """Return the sweeps in current clamp, and those in voltage clamp that were to be corrected."""
    from nwbcomp.pipeline.summary import ClampSummary

    clamped: list[SweepSummary] = [one for one in file.sweeps if isinstance(one, ClampSummary)]
    return [s for s in file.sweeps if not (s.is_clamped or isinstance(s, ClampSummary))], clamped


def _outcome(file: "FileSummary") -> str:
    free, clamped = _by_mode(file)
    earlier, lines = " earlier" * (file.status == "done"), []
    if file.run != file.correction:
        left = sum(sweep.is_clamped for sweep in file.sweeps)
        lines.append(
            _count(replace(file, sweeps=free), f"compensated{earlier} by the method {file.method}")
            + f" The result is stored in {file.output} as the run '{file.run}'."
            + f" The file also holds {counted(left, 'sweep')} in voltage clamp." * (left > 0)
        )
    if file.correction:
        lines.append(
            _count(replace(file, sweeps=clamped), f"in voltage clamp corrected{earlier}")
            + f" The correction is stored in {file.output} as the run '{file.correction}'."
        )
    return " ".join(lines)


def _count(file: "FileSummary", done: str) -> str:
    row = file.row()
    verdicts = ", ".join(f"{row[word]} {word}" for word in ("good", "doubtful", "bad") if row[word])
    span = "with no current injected"
    if row["resistance_MOhm"] is not None:
        ends = dict.fromkeys(f"{row[end]:.1f}" for end in ("lowest_MOhm", "highest_MOhm"))
        span = f"with a resistance of {' to '.join(ends)} MOhm"
    return f"{row['compensated']} of {len(file.sweeps)} sweeps {done} ({verdicts}), {span}."


def _disagreements(sweep: "SweepSummary") -> list[str]:
    """Return the warnings that a membrane test disagrees, which no verdict would reveal."""
    return select_remarks(sweep.warnings, Topic.TEST_DISAGREES)


def _notes_on_current(sweep: "SweepSummary") -> list[str]:
    return select_remarks(sweep.notes, Topic.BIAS_ADDED, Topic.NO_CURRENT)


def _warnings_of(sweep: "SweepSummary") -> list[str]:
    return list(dict.fromkeys([*sweep.verdict_reasons, *sweep.warnings]))


def _grouped(
    sweeps: Sequence["SweepSummary"], texts: Callable[["SweepSummary"], Iterable[str | None]]
) -> list[str]:
    """Return each message once, with the values of the sweep that has the largest error."""
    ranked = sorted(sweeps, key=lambda sweep: -(sweep.leftover_bound_mV or 0))
    order = {sweep.name: place for place, sweep in enumerate(sweeps)}

    def listed(names: list[str]) -> str:
        return first_few(sorted(names, key=order.__getitem__), _MOST_NAMES)

    return [
        f"{listed(names)}: {text}"
        + (f" The same holds for {listed(others)}, with other values." if others else "")
        for text, names, others in merged((s.name, t) for s in ranked for t in texts(s) if t)
    ]
