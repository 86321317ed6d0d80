"""Making a copy of an NWB file independent, with a new identity and links that still work."""

import os
import uuid
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path

import h5py
import numpy as np

from nwbcomp.io.nwb.hdf5_files import linked_file, open_hdf5
from nwbcomp.io.nwb.hdf5_values import child, is_stored_elsewhere, text_in

#: For the path of an external link or of a video's ``external_file``, the files that it names.
Links = Mapping[bytes, list[str]]


def renew_identity(file: h5py.File) -> None:
    """Give the file a new identifier and object id, and add today to its dates of creation."""
    earlier = child(file, "file_create_date")
    dates = list(map(text_in, np.ravel(earlier[()]))) if isinstance(earlier, h5py.Dataset) else []
    dates.append(datetime.now(UTC).isoformat())
    for name, value, encoding in (
        ("identifier", str(uuid.uuid4()), "utf-8"),
        ("file_create_date", [date.encode() for date in dates], "ascii"),
    ):
        file.pop(name, None)
        file.create_dataset(name, data=value, dtype=h5py.string_dtype(encoding))
    if "object_id" in file.attrs:
        file.attrs["object_id"] = str(uuid.uuid4())


def find_links(file: h5py.File) -> Links:
    """Return every place where the file names another file."""
    links = {}

    def note(path: bytes, info: h5py.h5l.LinkInfo) -> None:
        if info.type == h5py.h5l.TYPE_EXTERNAL:
            links[path] = [os.fsdecode(file.id.links.get_val(path)[0])]
        elif info.type == h5py.h5l.TYPE_HARD and path.endswith(b"/external_file"):
            videos = file[path]
            kind = h5py.check_string_dtype(videos.dtype) if hasattr(videos, "dtype") else None
            if kind and kind.length is None and videos.ndim == 1:
                links[path] = list(map(os.fsdecode, videos))

    file.id.links.visit(note, info=True)
    return links


def find_linked_files(path: Path) -> list[Path]:
    """Return the HDF5 files that a file links to. Its videos are never read."""
    with open_hdf5(path) as file:
        links = find_links(file)
    names = {names[0] for at, names in links.items() if not at.endswith(b"/external_file")}
    return list(filter(None, (linked_file(path, name) for name in sorted(names))))


def stands_alone(file: h5py.File) -> bool:
    """Return whether a file stores none of its data in other files, apart from videos."""

    def leads_out(path: bytes, info: h5py.h5l.LinkInfo) -> bool:
        if info.type != h5py.h5l.TYPE_HARD:
            return info.type != h5py.h5l.TYPE_SOFT
        found = h5py.h5o.open(file.id, path)
        return isinstance(found, h5py.h5d.DatasetID) and is_stored_elsewhere(found)

    return not file.id.links.visit(leads_out, info=True)


def seen_from(folder: Path, links: Links, holder: Path) -> Links:
    """Return the links of the file `holder`, rewritten to work from a file in `folder`."""

    def respell(name: str) -> str:
        found = linked_file(holder, name)
        if found is None or (Path(name).is_absolute() and found == Path(name)):
            return name
        # The file's own name stays, since it may be a symbolic link that a data manager keeps.
        target = Path(os.path.realpath(found.parent), found.name)
        try:
            return Path(os.path.relpath(target, os.path.realpath(folder))).as_posix()
        except ValueError:  # No relative path leads to another drive.
            return str(target)

    return {path: list(map(respell, names)) for path, names in links.items()}


def write_links(file: h5py.File, links: Links) -> None:
    """Point each link at the files that are given for it."""
    for path, names in links.items():
        if file.id.links.get_info(path).type == h5py.h5l.TYPE_EXTERNAL:
            _, inside = file.id.links.get_val(path)
            file.id.unlink(path)
            file.id.links.create_external(path, os.fsencode(names[0]), inside)
        else:
            file[path][:] = list(map(os.fsencode, names))
