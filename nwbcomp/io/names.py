"""Names that NWB allows for the objects in a file, and that file systems allow for files."""

import re
from collections.abc import Collection

# NWB forbids the first three. HDF5 cannot hold a null, nor the surrogates of undecodable bytes.
_FORBIDDEN = re.compile(r"[/\\:\x00-\x1f\x7f\ud800-\udfff]")
_NO_FILE_NAME = re.compile(r'[<>:"/\\|?*\x00-\x1f]|^[. ]|[. ]$')  # On some system or other.
_LONGEST_STEM = 60  # Characters, which may take four bytes each of the 255 that a name can have.


def nwb_name(text: str) -> str:
    """`text` as a valid name.

    >>> nwb_name("Vm: cell 1/2 "), nwb_name("..")
    ('Vm_ cell 1_2', 'unnamed')
    """
    name = _FORBIDDEN.sub("_", text).strip()
    return name if name.strip(".") else "unnamed"


def free_name(wanted: str, taken: Collection[str]) -> str:
    """`wanted` as a valid name, with a number appended if that is taken.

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
    """Return a name, such as a cell's, as the stem of a file's on any system."""
    return _NO_FILE_NAME.sub("_", name[:_LONGEST_STEM])
