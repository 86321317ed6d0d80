"""Reading and writing the criteria for quality control as a TOML file."""

import json
import os
import tomllib

from nwbcomp.analysis.criteria import Criteria
from nwbcomp.core.errors import InputError
from nwbcomp.core.text_files import read_text
from nwbcomp.io.formats.detection import naming

# Word processors substitute these characters for plain ones, and no criterion needs them.
_TYPESET = str.maketrans({"\u201c": '"', "\u201d": '"', "\u2212": "-", "\u2013": "-", "\xa0": " "})


def read_criteria(path: str | os.PathLike[str]) -> Criteria:
    """Return the default criteria, with the changes that a TOML file makes."""
    text = "\n".join(read_text(path).translate(_TYPESET).rstrip("\x1a").splitlines())
    with naming(f"The criteria file {path}"):
        try:
            return Criteria.of(tomllib.loads(text))
        except tomllib.TOMLDecodeError as error:
            raise InputError(
                f"The file is not TOML ({error}). Write each criterion on a line of its own, such "
                "as max_noise_mV = 0.1."
            ) from None


def criteria_text(criteria: Criteria) -> str:
    """Return the criteria as a file for `read_criteria`, with a comment that explains each one."""
    lines = [
        "# These tables were made with the criteria below. To change some, copy their lines to a",
        "# file of your own, and pass that file with --qc. Write false to switch a limit off.",
    ]
    for name, value, text in criteria.describe():
        lines += ["", f"# {text}", f"{name} = {json.dumps(False if value is None else value)}"]
    return "\n".join(lines) + "\n"
