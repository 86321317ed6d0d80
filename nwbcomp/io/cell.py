"""The files that were recorded from one cell."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from nwbcomp.io.nwb.pathless import Location


@dataclass(frozen=True)
class Cell:
    """A sequence of files from one cell, which are read as one recording.

    Attributes
    ----------
    folder : Path
        The folder for the cell's output, unless the user names another.
    columns : mapping
        For each file, the other columns of its row in a manifest, keyed by their headers.
    is_named : bool
        Whether the user chose `name`, in which case it is stored as the cell's identifier.
    """

    name: str
    folder: Path
    files: tuple[Location, ...]
    columns: Mapping[Location, Mapping[str, str]] = field(default_factory=dict)
    is_named: bool = False

    def with_absolute_paths(self) -> Self:
        """Return the cell with absolute paths, for a process with another working folder."""
        return replace(
            self,
            folder=self.folder.absolute(),
            files=tuple(path.absolute() for path in self.files),
            columns={path.absolute(): row for path, row in self.columns.items()},
        )


def by_column(rows: Sequence[Mapping[str, str]]) -> dict[str, list[str]]:
    """Return the values that some rows of a manifest have under each header."""
    headers = dict.fromkeys(header for row in rows for header in row)
    return {header: [row.get(header, "") for row in rows] for header in headers}
