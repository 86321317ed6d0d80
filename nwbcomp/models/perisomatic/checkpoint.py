"""The state of a search, kept on disk so that an interrupted one can go on."""

import os
import time
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nwbcomp.core.errors import FileError
from nwbcomp.core.units import Array
from nwbcomp.models.perisomatic.optimisers import Population

_SAVE_EVERY_S = 15.0  # The work that a crash can lose, against the time spent writing.


class RunState(NamedTuple):
    """One run after a generation. `history` has the best score of that and each earlier one."""

    population: Population
    recent: Population
    history: Array


class Checkpoint:
    """Every run's latest state by name. Without a `path` it lives in memory alone.

    `fingerprint` stands for everything on which the search depends.
    """

    def __init__(self, path: str | os.PathLike[str] | None, fingerprint: str) -> None:
        self._path = None if path is None else Path(path)
        self._fingerprint, self._saved = fingerprint, 0.0
        self.runs: dict[str, RunState] = {}
        if self._path is not None and self._path.exists():
            self._load(self._path)
        self.save()  # A path that cannot be written should fail before the work, not after it.

    def update(self, name: str, state: RunState) -> None:
        """Note a run's state, and save if that is due."""
        self.runs[name] = state
        if time.monotonic() - self._saved > _SAVE_EVERY_S:
            self.save()

    def save(self) -> None:
        """Replace the file in one step, so that a crash leaves the older state."""
        if self._path is None:
            return
        arrays: dict = {"fingerprint": np.array(self._fingerprint)}
        for name, (population, recent, history) in self.runs.items():
            arrays |= {f"{name}/{k}": a for k, a in enumerate([*population, *recent, history])}
        draft = self._path.with_name(f".{self._path.name}.{os.getpid()}.tmp")
        try:
            with draft.open("wb") as file:
                np.savez(file, **arrays)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
        except OSError as error:
            raise FileError(
                f"the checkpoint {self._path} cannot be written: {error.strerror}. "
                "Choose another place for it."
            ) from None
        finally:
            if os.path.lexists(draft):
                draft.unlink()
        self._saved = time.monotonic()

    def _load(self, path: Path) -> None:
        try:
            with path.open("rb") as stream, np.lib.npyio.NpzFile(stream) as file:
                fingerprint = str(file["fingerprint"])
                for name in {key.partition("/")[0] for key in file if "/" in key}:
                    genes, errors, *recent, history = (file[f"{name}/{k}"] for k in range(5))
                    self.runs[name] = RunState(
                        Population(genes, errors), Population(*recent), history
                    )
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            raise FileError(
                f"{path} exists, and is not a readable checkpoint. Name another file for it."
            ) from None
        if fingerprint != self._fingerprint:
            raise FileError(
                f"{path} is the checkpoint of a fit with other data or settings. Go back to those "
                "to resume it, or delete it to start afresh."
            )
