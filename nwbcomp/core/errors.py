"""What nwbcomp raises. Each message gives what was found, what was expected and what to do."""

import warnings
from collections.abc import Iterable


class NwbcompError(Exception):
    """Base of every error that is about the user's input, as opposed to a bug.

    Examples
    --------
    >>> try:
    ...     nwbcomp.read_results("cell.nwb")
    ... except nwbcomp.NwbcompError as error:
    ...     print(error)
    the file holds no compensation. Run nwbcomp compensate on it first.
    """


class InputError(NwbcompError, ValueError):
    """An argument or a signal is not what the call needs.

    Examples
    --------
    >>> nwbcomp.Bridge(resistance=20)
    Traceback (most recent call last):
    nwbcomp.core.errors.InputError: resistance has no unit. Give it as a quantity, ...
    """


class EstimationError(NwbcompError, ValueError):
    """The input is well formed, but does not support an estimate.

    Examples
    --------
    >>> voltage, current = nwbcomp.read("cell.nwb", sweeps=0).segments[0].analogsignals
    >>> nwbcomp.Robust().fit(voltage, current * 0)
    Traceback (most recent call last):
    nwbcomp.core.errors.EstimationError: the current is flat (it never changes), ...
    """


class FileError(NwbcompError):
    """A file cannot be read or written.

    Examples
    --------
    >>> nwbcomp.read_results("cell.swc")
    Traceback (most recent call last):
    nwbcomp.core.errors.FileError: ...
    """


class NwbcompWarning(UserWarning):
    """A result exists, but there is a reason to doubt it.

    Examples
    --------
    To stop at the first such reason:

    >>> import warnings
    >>> warnings.simplefilter("error", nwbcomp.NwbcompWarning)
    """


def warn(texts: Iterable[str]) -> None:
    """Raise each distinct text as a warning, at the line that called our public function."""
    for text in dict.fromkeys(texts):
        warnings.warn(text, NwbcompWarning, stacklevel=3)
