"""What nwbcomp raises. Each message gives what was found, what was expected and what to do."""

import warnings
from collections.abc import Iterable


class NwbcompError(Exception):
    """Base of every error that is about the user's input, as opposed to a bug."""


class InputError(NwbcompError, ValueError):
    """An argument or a signal is not what the call needs."""


class EstimationError(NwbcompError, ValueError):
    """The input is well formed, but does not support an estimate."""


class FileError(NwbcompError):
    """A file cannot be read or written."""


class NwbcompWarning(UserWarning):
    """A result exists, but there is a reason to doubt it."""


def warn(texts: Iterable[str]) -> None:
    """Raise each distinct text as a warning, at the line that called our public function."""
    for text in dict.fromkeys(texts):
        warnings.warn(text, NwbcompWarning, stacklevel=3)
