"""What a kind of analysis declares, and how any kind is run, stored, loaded and exported."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from nwbcomp.core.electrode import Skipped
from nwbcomp.core.errors import EstimationError, FileError, InputError, warn
from nwbcomp.io.cell import Cell
from nwbcomp.io.destination import Destination
from nwbcomp.io.store.analysis import Analysis, AnalysisLayout
from nwbcomp.io.tables import refuse_existing, write_csv
from nwbcomp.report.sections import Section, Table
from nwbcomp.pipeline.compensated_file import CompensatedFile, load_analyses, open_compensated
from nwbcomp.pipeline.kinds import KINDS

_COUNTS = {2: "two", 3: "three", 4: "four"}


@dataclass(frozen=True, kw_only=True)
class AnalysisKind(AnalysisLayout):
    """A stored layout, and the functions that fill it and show it. Only `measure` is required.

    Whatever is returned, printed or drawn is made by `restore` from what is stored, so a result
    that is loaded later is the one that was seen at first.

    Attributes
    ----------
    measure : function(file, settings)
        Yields an `Analysis` in SI units for the file, or one for each cell.
    settings : function(**choices)
        Checks the user's choices before any work is done, and returns what `measure` gets.
    restore : function(analysis)
        The result as users get it. By default, the tables in customary units, by name.
    frames : function(result)
        The tables for CSV, by name.
    summary : function(result)
        Plain values for JSON. By default, the rows of `frames`.
    text : function(result)
        Lines and tables for the terminal. By default, `frames`.
    section : function(result, file, label)
        The report's section. `label` is the stored name if several are shown, and otherwise None.
    model : str
        What messages call this kind, if it is a model. The report shows every stored model, and of
        another kind the latest.
    lists_excluded : bool
        Whether `measure` is given the excluded sweeps too, to account for them.
    """

    measure: Callable[[CompensatedFile, Any], Iterable[Analysis]]
    settings: Callable[..., Mapping[str, Any]] = dict
    restore: Callable[[Analysis], Any] | None = None
    frames: Callable[[Any], Mapping[str, pd.DataFrame]] = dict
    summary: Callable[[Any], dict[str, Any]] | None = None
    text: Callable[[Any], Iterable[str | Table]] | None = None
    section: Callable[[Any, CompensatedFile, str | None], Section] | None = None
    model: str = ""
    lists_excluded: bool = False

    @property
    def suffix(self) -> str:
        """The end of a default output's name."""
        return KINDS[self.name][1]

    def run(
        self,
        source: str | os.PathLike[str] | Cell,
        destination: Destination | None,
        settings: Mapping[str, Any],
        csv: Mapping[str, Path] | None = None,
        overwrite: bool = False,
        digests: Mapping[str, str] | None = None,
        tell: Callable[[Iterable[str]], None] = warn,
        **opening: Any,
    ) -> "MeasuredFile":
        """Compensate `source` if need be, measure it, and store that if there is a `destination`.

        `csv` comes from `csv_paths`, `digests` go into the provenance, and `tell` is given the
        warnings. `opening` is passed to `open_compensated`.
        """
        opening |= {"suffix": self.suffix, "keep_excluded": self.lists_excluded, "tell": tell}
        with open_compensated(source, destination, **opening) as file:
            measured = self.measure(file, settings)
            added = [file.add(self, analysis, **digests or {}) for analysis in measured]
        tell(file.warnings)
        results, csv = [self.result(analysis) for analysis in added], csv or {}
        for name, path in csv.items():
            write_csv(pd.concat(self.frames(result)[name] for result in results), path, overwrite)
        return MeasuredFile(
            self, file.source, file.path, added, results, file.skipped, list(csv.values())
        )

    def csv_paths(
        self, csv: Path | None, source: Path, destination: Destination | None, overwrite: bool
    ) -> dict[str, Path]:
        """Where each table goes: a single one to the file `csv`, and several into that folder."""
        if csv is None:
            return {}
        if len(self.tables) == 1:
            output = destination.path_for(source, self.suffix) if destination else source
            if csv.resolve() in (source.resolve(), output.resolve()):
                raise InputError(
                    "--csv names the recording or its output. Give it a file of its own."
                )
            refuse_existing([csv], overwrite, "file")
            return dict.fromkeys(self.tables, csv)
        if csv.is_file() or (csv.suffix.lower() == ".csv" and not csv.is_dir()):
            count = _COUNTS.get(len(self.tables), "several")
            raise FileError(f"{csv} names a file, and there are {count} tables. Name a folder.")
        paths = {name: csv / f"{source.stem}_{name}.csv" for name in self.tables}
        refuse_existing(paths.values(), overwrite, "folder")
        return paths

    def load(self, path: str | os.PathLike[str]) -> list[Any]:
        """Every result of this kind in a file, oldest first."""
        return [self.result(analysis) for analysis in load_analyses(path, self.name)]

    def result(self, analysis: Analysis) -> Any:
        """What `restore` makes of an analysis, unless that is too new or damaged."""
        what, verb = ("model", "Fit") if self.model else ("analysis", "Run")
        if analysis.version > self.version:
            raise FileError(
                f"the {what} {analysis.name!r} is from a newer nwbcomp. Upgrade to read it."
            )
        try:
            return (self.restore or self.customary_tables)(analysis)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise FileError(
                f"the stored {what} {analysis.name!r} is damaged ({error}). {verb} it again."
            ) from None

    def customary_tables(self, analysis: Analysis) -> dict[str, pd.DataFrame]:
        """The stored tables in customary units, which end the columns' names."""
        return {name: self.tables[name].to_customary(t) for name, t in analysis.tables.items()}

    def to_json(self, result: Any) -> dict[str, Any]:
        """A result as plain values."""
        if self.summary:
            return self.summary(result)
        return {name: frame.to_dict("records") for name, frame in self.frames(result).items()}

    def sections(self, path: Path) -> list[Section]:
        """The report's sections on what a file holds of this kind."""
        if self.section is None:
            return []
        stored, sections = load_analyses(path, self.name), []
        shown = stored if self.model else stored[-1:]
        for analysis in shown:
            with open_compensated(path, run=analysis.run) as file:
                label = analysis.name if len(shown) > 1 else None
                sections.append(self.section(self.result(analysis), file, label))
        return sections


@dataclass(frozen=True)
class MeasuredFile:
    """What `AnalysisKind.run` did: the files, and each analysis as stored and its result."""

    kind: AnalysisKind
    source: Path
    path: Path
    analyses: list[Analysis]
    results: list[Any]
    skipped: list[Skipped]
    csv: list[Path]

    @property
    def names(self) -> list[str]:
        """Those under which the analyses are stored."""
        return [analysis.name for analysis in self.analyses]

    def to_json(self) -> dict[str, Any]:
        """The one result of the file, as plain values."""
        (result,) = self.results
        return self.kind.to_json(result)

    def to_text(self) -> Iterable[str | Table]:
        """The one result of the file, as lines and tables for the terminal."""
        (result,) = self.results
        if self.kind.text:
            return self.kind.text(result)
        return [Table.of(frame, caption=name) for name, frame in self.kind.frames(result).items()]


def fit_each_cell(file: CompensatedFile, fit: Callable[[CompensatedFile], Any]) -> list[Any]:
    """`fit` of each electrode's sweeps. A cell that fails is a warning, unless all of them do."""
    cells, fits, failures = file.by_electrode(), [], []
    for electrode, cell in cells.items():
        try:
            fits.append(fit(cell))
        except EstimationError as error:
            failures.append(f"{electrode}: {error}" if len(cells) > 1 else str(error))
    if not fits:
        raise EstimationError(" ".join(failures))
    file.warnings += [f"no model for {failure}" for failure in failures]
    return fits
