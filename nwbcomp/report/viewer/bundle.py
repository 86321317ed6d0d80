"""The scripts that a page carries, and the hashes by which its policy allows those alone."""

import base64
import hashlib
import re
from functools import cache
from importlib import resources
from typing import NamedTuple

from bokeh.resources import Resources

# A module within a page cannot import another, so they are joined into one.
_LINKS = re.compile(r"^import [^;]*;\n|^export ", re.MULTILINE)


class Scripts(NamedTuple):
    """Bokeh's script, ours, and the ``script-src`` of a Content-Security-Policy for the two."""

    library: str
    viewer: str
    policy: str


@cache
def load_scripts() -> Scripts:
    """Read the scripts from the installed packages."""
    library = "\n".join(Resources(mode="inline", components=["bokeh"], log_level="warn").js_raw)
    folder = resources.files(__package__) / "scripts"
    # The other modules use page.js as they load, so it comes first. main.js starts them, and is
    # last.
    places = {"page.js": -1, "main.js": 1}
    files = [file for file in folder.iterdir() if file.name.endswith(".js")]
    files.sort(key=lambda file: (places.get(file.name, 0), file.name))
    modules = [file.read_text("utf-8") for file in files]
    viewer = _LINKS.sub("", "\n".join(modules))
    return Scripts(library, viewer, " ".join(map(_hash_source, (library, viewer))))


def _hash_source(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"
