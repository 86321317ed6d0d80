"""The declaration of an analysis, and the code that loads and shows any analysis."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from nwbcomp.core.errors import EstimationError, FileError, InputError
from nwbcomp.io.nwb.analysis import Analysis, AnalysisLayout
from nwbcomp.io.nwb.pathless import FileLike, locate
from nwbcomp.io.selection import listing
from nwbcomp.pipeline.compensated_file import CompensatedFile, load_analyses
from nwbcomp.pipeline.kinds import KINDS, import_kind
from nwbcomp.report.sections import Section, Table


@dataclass(frozen=True, kw_only=True)
class AnalysisKind(AnalysisLayout):
    """An analysis's stored layout, and the functions that fill and show it. `measure` is required.

    Everything that is returned, printed or drawn is made by `restore` from the stored data. A
    result that is loaded later is therefore identical to the original.

    Attributes
    ----------
    measure : function(file, settings)
        Yields an `Analysis` in SI units for the file, or one for each cell.
    settings : function(**choices)
        Checks the user's choices before any work is done, and returns what `measure` gets.
    restore : function(analysis)
        Returns the result for users. By default, this is the tables in customary units, by name.
    frames : function(result)
        Returns the tables for CSV files, by name.
    summary : function(result)
        Returns plain values for JSON; by default the rows of `frames`.
    text : function(result)
        Returns lines and tables for the terminal; by default `frames`.
    section : function(result, file, label)
        Returns the report's section. `label` is the stored name if several results are shown, and
        otherwise None.
    model : str
        The name of the model in messages, if the analysis is a model. The report shows every stored
        model, but only the latest of any other analysis.
    lists_every_sweep : bool
        Whether `measure` also gets the excluded sweeps, and a run in which the electrode could not
        be estimated.
    dictionary : function(result)
        Returns the definitions of the columns, to be written beside the CSV files.
    """

    measure: Callable[[CompensatedFile, Any], Iterable[Analysis]]
    settings: Callable[..., Mapping[str, Any]] = dict
    restore: Callable[[Analysis], Any] | None = None
    frames: Callable[[Any], Mapping[str, pd.DataFrame]] = dict
    summary: Callable[[Any], dict[str, Any]] | None = None
    text: Callable[[Any], Iterable[str | Table]] | None = None
    section: Callable[[Any, CompensatedFile, str | None], Section] | None = None
    model: str = ""
    lists_every_sweep: bool = False
    dictionary: Callable[[Any], pd.DataFrame] | None = None

    @property
    def suffix(self) -> str:
        """The end of a default output's name."""
        return KINDS[self.name][1]

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the declaration by its name, for another process."""
        return import_kind, (self.name,)

    def load(self, path: FileLike) -> list[Any]:
        """Return every result of this analysis in a file, oldest first."""
        return [self.result(analysis) for analysis in load_analyses(path, self.name)]

    def load_one(self, path: FileLike, name: str | None) -> Any:
        """Return the model called `name`, or else the latest if all the models are of one cell."""
        path = locate(path)  # Messages must not show the credentials in a URL.
        stored = {analysis.name: analysis for analysis in load_analyses(path, self.name)}
        if not stored:
            raise FileError(
                f"{path} holds no {self.model} model. Run nwbcomp fit {self.name} on it."
            )
        if name is None and len({one.parameters.get("electrode") for one in stored.values()}) == 1:
            name = list(stored)[-1]
        if name not in stored:
            found = "models of several electrodes" if name is None else f"no model {name!r}"
            raise InputError(f"{path} holds {found}. Name one of {listing(list(stored))}.")
        return self.result(stored[name])

    def result(self, analysis: Analysis) -> Any:
        """Restore a stored analysis, or raise `FileError` if it is too new or damaged."""
        what, verb = ("model", "Fit") if self.model else ("analysis", "Run")
        if analysis.version > self.version:
            raise FileError(
                f"The {what} {analysis.name!r} is from a newer nwbcomp. Upgrade to read it."
            )
        try:
            return (self.restore or self.customary_tables)(analysis)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise FileError(
                f"The stored {what} {analysis.name!r} is damaged ({error}). {verb} it again."
            ) from None

    def customary_tables(self, analysis: Analysis) -> dict[str, pd.DataFrame]:
        """Return the stored tables in customary units. Each column's name ends in its unit."""
        return {name: self.tables[name].to_customary(t) for name, t in analysis.tables.items()}

    def to_json(self, result: Any) -> dict[str, Any]:
        """Return a result as plain values."""
        if self.summary:
            return self.summary(result)
        return {name: frame.to_dict("records") for name, frame in self.frames(result).items()}

    def to_text(self, result: Any) -> Iterable[str | Table]:
        """Return a result as lines and tables for the terminal."""
        if self.text:
            return self.text(result)
        return [Table.of(frame, caption=name) for name, frame in self.frames(result).items()]


def fit_each_cell(file: CompensatedFile, fit: Callable[[CompensatedFile], Any]) -> list[Any]:
    """Fit each electrode's sweeps. A cell that fails causes a warning, unless all cells fail."""
    cells, fits, failures = file.by_electrode(), [], []
    for electrode, cell in cells.items():
        try:
            fits.append(fit(cell))
        except EstimationError as error:
            failures.append(f"{electrode}: {error}" if len(cells) > 1 else str(error))
    if not fits:
        raise EstimationError(" ".join(failures))
    file.warnings += [f"No model was fitted for {failure}" for failure in failures]
    return fits
