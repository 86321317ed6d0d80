"""Adding to an NWB file without risk to it: copy, append to the copy, validate, rename."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py

from nwbcomp.core.errors import FileError
from nwbcomp.io.destination import Destination
from nwbcomp.io.formats import open_recording
from nwbcomp.io.formats.detection import damage, detect
from nwbcomp.io.staging import staged
from nwbcomp.io.store import hdf5
from nwbcomp.io.store.nodes import Node
from nwbcomp.io.store.writable import writable
from nwbcomp.io.store.writing import CalibrationEntry, RunWriter


class Draft:
    """A file under construction at `path`, in a folder of its own. It will become `output`."""

    def __init__(self, path: Path, output: Path) -> None:
        self.path, self.output = path, output
        self._added: list[str] = []

    @property
    def scratch(self) -> Path:
        """A second file beside the draft, which is removed with it."""
        return self.path.with_name("b.nwb" if self.path.name.lower() == "a.nwb" else "a.nwb")

    def start_from(self, file: h5py.File) -> None:
        """Copy `file` byte for byte, which also keeps whatever lies outside the NWB schema."""
        shutil.copyfile(file.filename, self.path)

    def append(self, node: Node) -> None:
        """Add a result under ``processing/icephys``."""
        with writable(self.path, "r+") as (file, _):
            self._added.append(hdf5.append(file, node).name)

    @contextmanager
    def new_run(
        self, header: Node, calibrations: Sequence[CalibrationEntry]
    ) -> Iterator[RunWriter]:
        """Add a run, whose sweeps go into the file as the block hands them to the writer."""
        with writable(self.path, "r+") as (file, check_disk):
            group = hdf5.append(file, header)

            def write(node: Node) -> None:
                hdf5.write(group, node)
                check_disk()

            run = RunWriter(write)
            yield run
            run.finish(calibrations)
            self._added.append(group.name)

    def validate(self) -> None:
        """Refuse a draft in which something that was added is not valid NWB."""
        from nwbcomp.io.store.validation import findings

        if self._added and (found := findings(self.path, self._added)):
            raise FileError(
                f"the result is not valid NWB ({found[0]}), so {self.output} was not written. "
                "Please report this."
            )


@contextmanager
def drafting(source: Path, destination: Destination | None, suffix: str) -> Iterator[Draft]:
    """The draft of the output for `source`; without a destination, one that is thrown away."""
    if destination is None:
        with TemporaryDirectory(prefix="nwbcomp-") as folder:
            yield Draft(Path(folder, "draft.nwb"), source)
        return
    if detect(source) != "NWB" and destination.in_place:
        raise FileError("only an NWB file can be added to in place. Name an output with -o.")
    output = destination.path_for(source, suffix)
    with drafting_at(output, destination.overwrite or destination.in_place) as draft:
        yield draft


@contextmanager
def drafting_at(output: Path, overwrite: bool) -> Iterator[Draft]:
    """The draft that becomes `output` if the block ends without an error."""
    with staged(output, overwrite) as path:
        draft = Draft(path, output)
        yield draft
        draft.validate()


@contextmanager
def open_stored(path: str | os.PathLike[str]) -> Iterator[h5py.File | None]:
    """A file opened for its stored results, without pairing its sweeps; None if it is not NWB."""
    if detect(Path(path)) != "NWB":
        yield None
        return
    with ExitStack() as stack:
        try:
            file = stack.enter_context(h5py.File(path, "r"))
        except OSError as error:
            raise damage("NWB", error) from None
        if "nwb_version" not in file.attrs:
            open_recording(path).close()  # It says what kind of file this is instead.
        yield file
