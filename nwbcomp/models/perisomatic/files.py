"""Reading the small text files that describe a model."""

import json
from os import PathLike
from pathlib import Path

from nwbcomp.core.errors import FileError


def read_text(path: str | PathLike[str]) -> str:
    """A file's text, in any Unicode encoding. Other code pages garble only the comments."""
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise FileError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    return content.decode(json.detect_encoding(content), errors="replace")
