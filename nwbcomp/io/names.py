"""Names that NWB allows for the objects in a file."""

import re
from collections.abc import Collection

# NWB forbids the first three. HDF5 cannot hold a null, nor the surrogates of undecodable bytes.
_FORBIDDEN = re.compile(r"[/\\:\x00-\x1f\x7f\ud800-\udfff]")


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
