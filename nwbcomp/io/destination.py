"""Where the result for an input file goes."""

import os
from dataclasses import dataclass
from pathlib import Path

from nwbcomp.core.errors import FileError, InputError


@dataclass(frozen=True)
class Destination:
    """The user's choice of output. With neither of the first two, a new file beside the input.

    Attributes
    ----------
    output : path, optional
        A file; or a folder, which is any path that is one already or has no suffix.
    in_place : bool
        Whether to add to the input file itself.
    overwrite : bool
        Whether an existing output may be replaced.
    """

    output: str | os.PathLike[str] | None = None
    in_place: bool = False
    overwrite: bool = False

    def __post_init__(self) -> None:
        if self.output is not None and self.in_place:
            raise InputError("both an output and --in-place are given. Choose one of them.")

    @property
    def is_folder(self) -> bool:
        """Whether `output` names a folder."""
        if self.output is None:
            return False
        output = Path(self.output)
        return output.is_dir() or not (output.suffix or output.exists())

    def path_for(self, source: str | os.PathLike[str], suffix: str = "compensated") -> Path:
        """The NWB file that the result for `source` goes to."""
        source = Path(source)
        if self.in_place:
            return source
        if self.output is None:
            path = source.with_name(f"{source.stem}_{suffix}.nwb")
        else:
            path = Path(self.output, f"{source.stem}.nwb") if self.is_folder else Path(self.output)
        if path.exists() and source.exists() and path.samefile(source):
            raise FileError(
                f"the output {path} is the input itself. Name another file, or pass --in-place "
                "to add the result to it."
            )
        return path
