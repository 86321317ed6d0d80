"""Groups: the sweeps of one electrode at one sampling rate, which are estimated together."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

from nwbcomp.core.corrections import Corrections
from nwbcomp.core.errors import InputError
from nwbcomp.core.sweep import Pair, Sweep
from nwbcomp.core.trace import rate_of

# A group of up to this many samples (32 MB; 100 s at 20 kHz) stays in memory while it is estimated.
HELD_SAMPLES = 2_000_000


class Readable(Protocol):
    """A sweep that is described, and not read yet. A file's `RawSweep` is one."""

    @property
    def name(self) -> str: ...
    @property
    def electrode(self) -> str | None: ...
    @property
    def rate(self) -> float: ...
    @property
    def count(self) -> int: ...
    @property
    def skip_reason(self) -> str | None: ...
    def load(self) -> Pair: ...


@dataclass(eq=False)
class SignalSweep:
    """A `Readable` for whatever two signals `source` gives, such as those of a block's segment."""

    name: str
    electrode: str | None
    source: Callable[[], Pair]

    def __post_init__(self) -> None:
        self.rate, self.count = float("nan"), 0
        self.skip_reason: str | None = None
        try:
            voltage, _ = self.source()
            self.rate, self.count = rate_of(voltage), len(voltage)
        except InputError as error:
            self.skip_reason = str(error)

    @classmethod
    def holding(cls, pair: Pair) -> "SignalSweep":
        """For two signals by themselves."""
        return cls("", None, partial(tuple, pair))  # Unlike a lambda, it pickles.

    def load(self) -> Pair:
        """The voltage and the current."""
        return self.source()


class Group:
    """Reads and checks its `members` when they are asked for.

    A small group keeps them all, so that a method which makes several passes reads each once. A
    large one keeps only the last, so that memory follows the longest sweep and not the recording.
    """

    def __init__(
        self,
        members: Sequence[Readable],
        corrections: Corrections,
        on_read: Callable[[], None] | None = None,
    ) -> None:
        self.members, self.electrode = members, members[0].electrode
        self.is_held = sum(member.count for member in members) <= HELD_SAMPLES
        self._corrections, self._on_read = corrections, on_read
        self._kept: dict[Readable, Sweep] = {}

    def read(self, member: Readable) -> Sweep:
        """A member's samples. Raises `InputError` if they are unusable."""
        if self._on_read:
            self._on_read()
        if member not in self._kept:
            if not self.is_held:
                self._kept.clear()
            self._kept[member] = self._corrections.sweep(*member.load())
        return self._kept[member]

    @cached_property
    def unusable(self) -> dict[Readable, str]:
        """The members that `read` refuses, with its reasons. This reads them all."""
        reasons = {}
        for member in self.members:
            try:
                self.read(member)
            except InputError as error:
                reasons[member] = str(error)
        return reasons


def group_sweeps(
    sweeps: Iterable[Readable], corrections: Corrections, on_read: Callable[[], None] | None = None
) -> Iterator[Group]:
    """The groups among the sweeps that are not skipped, each in the order of recording."""
    members: dict[tuple[str | None, str], list[Readable]] = {}
    for sweep in sweeps:
        if not sweep.skip_reason:
            # Files store rates in single precision, which has six digits.
            members.setdefault((sweep.electrode, f"{sweep.rate:.6g}"), []).append(sweep)
    return (Group(alike, corrections, on_read) for alike in members.values())
