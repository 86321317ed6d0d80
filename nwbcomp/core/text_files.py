"""Text files: their encoding, and the small ones that describe a morphology or a model."""

import codecs
import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path

from nwbcomp.core.errors import FileError

# Digits are half null bytes in UTF-16 and three quarters in UTF-32. These lie below each.
_UTF16_NULL_SHARE, _UTF32_NULL_SHARE = 0.25, 0.6
# The longer marks first: that of UTF-32 begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def find_encoding(head: bytes) -> str:
    """That of a file which begins with `head`. What is not Unicode is taken for Windows' own."""
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    if head.count(0) > _UTF16_NULL_SHARE * len(head):
        if head.count(0) > _UTF32_NULL_SHARE * len(head):
            return "utf-32-le" if head[0] else "utf-32-be"
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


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
