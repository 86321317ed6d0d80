"""Reading and writing the small text files that describe a morphology or a model."""

import json
from collections.abc import Mapping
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


def write_texts(folder: Path, texts: Mapping[str, str], overwrite: bool) -> list[Path]:
    """Write each text under its name in `folder`. Nothing is written if one would be replaced."""
    paths = [folder / name for name in texts]
    for path in paths:
        if path.exists() and not overwrite:
            raise FileError(f"{path} exists. Choose another folder, or allow overwriting.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, text in zip(paths, texts.values(), strict=True):
            path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise FileError(f"{folder} cannot be written: {error.strerror}. Choose another.") from None
    return paths
