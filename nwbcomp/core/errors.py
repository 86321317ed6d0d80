"""What nwbcomp raises. Each message gives what was found, what was expected and what to do."""

import warnings
from collections.abc import Iterable
from typing import Self

from nwbcomp.core.causes import SkipCause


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

    #: The cause that a sweep is given if this error makes it be skipped.
    cause = SkipCause.OTHER

    @classmethod
    def because(cls, cause: SkipCause, reason: str | None = None) -> Self:
        """Return an error with this cause.

        Parameters
        ----------
        cause : SkipCause
            Why a sweep cannot be compensated.
        reason : str, optional
            The message, if it says more than the cause's own.
        """
        error = cls(reason or cause.reason)
        error.cause = cause
        return error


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


class UnreachableError(FileError):
    """The connection to a file at a URL has failed, so no part of that file may be relied on."""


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
