"""Reading of text files in any common encoding, and writing of several text files at once."""

import io
import math
from collections.abc import Mapping
from os import PathLike
from pathlib import Path

import charset_normalizer

from nwbcomp.core.errors import FileError

_ENCODINGS = "utf_8 utf_16 utf_16_le utf_16_be utf_32 utf_32_le utf_32_be cp1252"


def as_text(content: bytes, encoding: str | None = None) -> io.TextIOWrapper:
    """Return a file's bytes as a stream of text, in `encoding` or else in the likeliest one."""
    if not encoding:
        # The default threshold rejects tables, which have far more punctuation than prose has.
        matches = charset_normalizer.from_bytes(
            content, cp_isolation=_ENCODINGS.split(), threshold=math.inf
        )
        # Any bytes are valid cp1252, so that encoding counts only if the text is not UTF-8.
        is_utf_8 = any("utf_8" in one.could_be_from_charset for one in matches)
        match = next((one for one in matches if not (is_utf_8 and one.encoding == "cp1252")), None)
        if match is None:
            raise FileError(
                "The text is neither Unicode nor cp1252. Save it as UTF-8, or pass `encoding=` "
                "for a recording or a table."
            )
        encoding = match.encoding
    return io.TextIOWrapper(io.BytesIO(content), encoding, errors="replace")


def read_text(path: str | PathLike[str]) -> str:
    """Return the text of a small file, such as a morphology."""
    try:
        return as_text(Path(path).read_bytes()).read().lstrip("\ufeff")
    except OSError as error:
        raise FileError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    except FileError as error:
        raise FileError(f"{path}: {error}") from None


def write_texts(folder: Path, texts: Mapping[str, str], overwrite: bool) -> list[Path]:
    """Write each text under its name in `folder`, after checking that all may be written."""
    paths = [folder / name for name in texts]
    for path in paths:
        if path.exists() and not overwrite:
            raise FileError(f"{path} exists. Choose another folder, or allow overwriting.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, text in zip(paths, texts.values(), strict=True):
            path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise FileError(
            f"{folder} cannot be written: {error.strerror}. Choose another folder."
        ) from None
    return paths
