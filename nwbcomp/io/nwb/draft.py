"""Adding results to an NWB file safely, through a temporary copy that is validated and renamed."""

import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import h5py

from nwbcomp.core.errors import FileError, InputError, NwbcompError
from nwbcomp.io.formats import open_recording
from nwbcomp.io.formats.detection import damage, detect
from nwbcomp.io.nwb import copying, hdf5
from nwbcomp.io.nwb.hdf5_files import Hdf5File, linked_file, open_hdf5, writable
from nwbcomp.io.nwb.hdf5_values import child, dataset_text
from nwbcomp.io.nwb.nodes import Node, storable
from nwbcomp.io.nwb.pathless import FileLike, Location, PathlessFile, locate
from nwbcomp.io.nwb.provenance import Lineage
from nwbcomp.io.nwb.writing import CalibrationEntry, RunWriter


class Draft:
    """A temporary NWB file at `path`, in a folder of its own, that will become `output`.

    Each result that is added records the `urls` of the recordings that came from the web.
    """

    def __init__(self, path: Path, output: Path, urls: Sequence[str] = ()) -> None:
        self.path, self.output = path, output
        self._added: list[str] = []
        self._origin = {"source_url": " ".join(urls)}
        self._final_links: copying.Links = {}

    @property
    def scratch(self) -> Path:
        """The path of a second temporary file, which is removed with the first."""
        return self.path.with_name("b.nwb" if self.path.name.lower() == "a.nwb" else "a.nwb")

    def fetch(self, source: PathlessFile) -> bool:
        """Save a file as `scratch` with a new identity. Return False if it needs other files."""
        try:
            source.save(self.scratch)
        except InputError:
            return False
        with writable(self.scratch, "r+") as (copy, _):
            if stands_alone := copying.stands_alone(copy):
                self._renew_identity(copy)
        return stands_alone

    def start_from(self, file: Hdf5File) -> None:
        """Copy `file` byte for byte, which also keeps whatever lies outside the NWB schema.

        The copy gets a new identity, unless it will replace `file`, or `file` is `scratch`.
        """
        if isinstance(source := file.source, PathlessFile):
            if not self.fetch(source):
                raise FileError(
                    "The file takes data from other files or from iterators, so a copy of it "
                    "would not stand alone. Save it with all its data, and give its path."
                )
            self.scratch.replace(self.path)
            return
        shutil.copyfile(source, self.path)
        if source == self.scratch:
            return
        links, is_in_place = copying.find_links(file), self._will_replace(source)
        needed = {linked_file(source, name) for names in links.values() for name in names}
        if not is_in_place and any(self._will_replace(other) for other in needed if other):
            raise FileError(f"The input links to the output {self.output}. Name another output.")
        folder = Path(os.path.realpath(self.output)).parent
        self._final_links = links if is_in_place else copying.seen_from(folder, links, source)
        with writable(self.path, "r+") as (copy, _):
            # The temporary file is read too, so its links must work from its own folder.
            copying.write_links(copy, copying.seen_from(self.path.parent, links, source))
            if not is_in_place:
                self._renew_identity(copy)

    def add_electrodes(self, paths: Sequence[str]) -> None:
        """Add electrodes that the file lacks, since NWB requires one for every trace."""
        with writable(self.path, "r+") as (file, _):
            for path in paths:
                hdf5.add_electrode(file, path)

    def replace_manifest(self, manifest: Mapping[str, Sequence[str]]) -> None:
        """Replace the manifest's columns in a file that nwbcomp joined from several files."""
        from nwbcomp.io.nwb.icephys_tables import replace_manifest  # Imports PyNWB.

        with writable(self.path, "r+") as (file, _):
            replace_manifest(file, manifest)

    def append(self, node: Node) -> None:
        """Add a result under ``processing/icephys``."""
        with writable(self.path, "r+") as (file, _):
            self._note(hdf5.append(file, node))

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
            self._note(group)

    def validate(self) -> None:
        """Raise `FileError` if anything that was added to the temporary file is not valid NWB."""
        from nwbcomp.io.nwb.validation import findings

        if self._added and (found := findings(self.path, self._added)):
            raise FileError(
                f"The result is not valid NWB ({found[0]}), so {self.output} was not written. "
                "Please report this."
            )

    def finish(self) -> None:
        """Validate the temporary file, and rewrite its links for the output's folder."""
        self.validate()
        if self._final_links:
            with writable(self.path, "r+") as (file, _):
                copying.write_links(file, self._final_links)

    def _renew_identity(self, copy: h5py.File) -> None:
        self._origin["source_identifier"] = dataset_text(child(copy, "identifier"))
        copying.renew_identity(copy)

    def _note(self, result: h5py.Group) -> None:
        self._added.append(result.name)
        result["provenance"].attrs.update({k: storable(v) for k, v in self._origin.items() if v})

    def _will_replace(self, path: Path) -> bool:
        return self.output.exists() and self.output.samefile(path)


@contextmanager
def open_stored(source: FileLike) -> Iterator[Hdf5File | None]:
    """Open a file for its stored results, without pairing sweeps. Yield None if it is not NWB."""
    if detect(path := locate(source)) != "NWB":
        yield None
        return
    with ExitStack() as stack:
        try:
            file = stack.enter_context(open_hdf5(path))
        except OSError as error:
            raise damage("NWB", error) from None
        if "nwb_version" not in file.attrs:
            open_recording(path).close()  # This raises an error that names the file's real format.
        yield file


def read_lineage(path: Location) -> Lineage:
    """Return a file's lineage, which is empty if the file is not NWB or cannot be read."""
    with suppress(NwbcompError, OSError, KeyError, ValueError), open_stored(path) as file:
        return Lineage.of(file) if file else Lineage()
    return Lineage()
