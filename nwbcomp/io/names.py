"""Names that NWB allows for the objects in a file, and that file systems allow for files."""

import re
from collections.abc import Collection

# NWB forbids the first three. HDF5 cannot hold a null, or the surrogates of undecodable bytes.
_FORBIDDEN = re.compile(r"[/\\:\x00-\x1f\x7f\ud800-\udfff]")
# Each is forbidden on some system.
_NO_FILE_NAME = re.compile(r'[<>:"/\\|?*\x00-\x1f]|^[. ]|[. ]$')
_LONGEST_STEM = 60  # A file's name can have 255 bytes, and a character may take four.


def nwb_name(text: str) -> str:
    """Return `text` as a name that NWB allows.

    >>> nwb_name("Vm: cell 1/2 "), nwb_name("..")
    ('Vm_ cell 1_2', 'unnamed')
    """
    name = _FORBIDDEN.sub("_", text).strip()
    return name if name.strip(".") else "unnamed"


def free_name(wanted: str, taken: Collection[str]) -> str:
    """Return `wanted` as a name that NWB allows, with a number appended if the name is taken.

    >>> free_name("a/b", ["a_b", "a_b_2"])
    'a_b_3'
    """
    name = stem = nwb_name(wanted)
    number = 1
    while name in taken:
        number += 1
        name = f"{stem}_{number}"
    return name


def file_name_for(name: str) -> str:
    """Convert a name, such as a cell's, to the stem of a file name that every system allows."""
    return _NO_FILE_NAME.sub("_", name[:_LONGEST_STEM])
