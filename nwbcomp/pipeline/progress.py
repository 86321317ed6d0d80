"""Telling the caller how far a long job has come."""

from collections.abc import Callable

#: Called as ``progress(done, total)``.
Progress = Callable[[float, float], None]


class TwoReads:
    """The progress of a compensation, of which each read of the sweeps is one half."""

    def __init__(self, sweeps: int, progress: Progress | None) -> None:
        self._sweeps, self._progress = sweeps, progress or (lambda done, total: None)
        self._looks = self._written = 0

    def first(self) -> None:
        """A method looks at a sweep. It may do so many times, so its half is only approached."""
        self._looks += 1
        self._progress(self._sweeps * self._looks / (self._looks + self._sweeps), 2 * self._sweeps)

    def second(self) -> None:
        """A sweep has been written."""
        self._written += 1
        self._progress(self._sweeps + self._written, 2 * self._sweeps)
