"""nwbcomp's errors. Each message says what was found, what was expected and what to do."""

import warnings
from collections.abc import Iterable
from typing import Self

from nwbcomp.core.causes import SkipCause


class NwbcompError(Exception):
    """The base class of every error that comes from the user's input and not from a bug.

    Examples
    --------
    >>> try:
    ...     nwbcomp.Bridge(resistance=20)
    ... except nwbcomp.NwbcompError as error:
    ...     print(error)
    resistance has no unit. Give it as a quantity, ...
    """

    #: The cause to record if a sweep is skipped because of this error.
    cause = SkipCause.OTHER

    @classmethod
    def because(cls, cause: SkipCause, reason: str | None = None) -> Self:
        """Return an error with this cause.

        Parameters
        ----------
        cause : SkipCause
            Why a sweep cannot be compensated.
        reason : str, optional
            The message. By default it is the standard reason of the cause.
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
    nwbcomp.core.errors.EstimationError: The current is flat (it never changes), ...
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
    """The connection to a file at a URL failed, so no part of that file can be relied on."""


class NwbcompWarning(UserWarning):
    """A result exists, but there is a reason to doubt it.

    To turn the first such warning into an error:

    >>> import warnings
    >>> warnings.simplefilter("error", nwbcomp.NwbcompWarning)
    """


def warn(texts: Iterable[str]) -> None:
    """Issue each distinct text as a warning, attributed to the caller of our public function."""
    for text in dict.fromkeys(texts):
        warnings.warn(text, NwbcompWarning, stacklevel=3)
