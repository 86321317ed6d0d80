"""The sorting of sweeps into experiments and groups.

An experiment is all the sweeps of one electrode. A group is the sweeps of an experiment that can
share a kernel, because they have the same sampling rate and, for the default method, filter.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import neo

from nwbcomp.compensators.injected import injected_sweep
from nwbcomp.core.causes import SkipCause
from nwbcomp.core.clamp import MembraneTestRecord
from nwbcomp.core.corrections import Corrections
from nwbcomp.core.electrode import ACCESS
from nwbcomp.core.errors import InputError
from nwbcomp.core.segments import ELECTRODE, raw_pair
from nwbcomp.core.sweep import (
    AccessMeasurement,
    OnDemand,
    Pair,
    Sweep,
    aligned_by,
    bridge_of,
    junction_of,
    load_pair,
    lowpass_of,
)
from nwbcomp.core.trace import rate_of, start_of
from nwbcomp.traces.alignment import EdgeAnswers, find_shifts
from nwbcomp.traces.stimulus import with_stimulus

# An experiment of up to this many samples (32 MB; 100 s at 20 kHz) stays in memory while it is
# estimated.
HELD_SAMPLES = 2_000_000


class Readable(Protocol):
    """A sweep whose samples have not been read yet, such as a file's `RawSweep`."""

    @property
    def name(self) -> str: ...
    @property
    def electrode(self) -> str | None: ...
    @property
    def start(self) -> float: ...
    @property
    def rate(self) -> float: ...
    @property
    def count(self) -> int: ...
    @property
    def lowpass(self) -> float | None: ...
    @property
    def bridge_balance(self) -> float | None: ...
    @property
    def skip_reason(self) -> str | None: ...
    @property
    def skip_cause(self) -> SkipCause: ...
    def load(self) -> Pair: ...


@dataclass(eq=False)
class SignalSweep:
    """A `Readable` for the two signals that `source` returns, such as those of a segment.

    Proxies are loaded anew each time, until `hold` is called.
    """

    name: str
    electrode: str | None
    source: Callable[[], Pair]

    def __post_init__(self) -> None:
        self.start, self.rate, self.count = 0.0, float("nan"), 0
        self.lowpass: float | None = None
        self.bridge_balance: float | None = None
        self.skip_reason: str | None = None
        self.skip_cause = SkipCause.OTHER
        try:
            voltage, _ = self.source()
            self.start = start_of(voltage) + aligned_by(voltage)
            self.rate, self.count = rate_of(voltage), voltage.shape[0]
            self.lowpass, self.bridge_balance = lowpass_of(voltage), bridge_of(voltage)
        except InputError as error:
            self.skip_reason, self.skip_cause = str(error), error.cause

    @classmethod
    def holding(cls, pair: Pair) -> "SignalSweep":
        """Return a sweep for a pair of signals that belong to no segment."""
        return cls("", None, partial(tuple, pair))  # Unlike a lambda, it pickles.

    @classmethod
    def of_segment(cls, segment: neo.Segment, index: int) -> "SignalSweep":
        """Return a sweep for a block's segment, named by its `index` if it has no name."""
        name = segment.name or f"sweep {index}"
        return cls(name, segment.annotations.get(ELECTRODE), partial(raw_pair, segment))

    def load(self) -> Pair:
        """Return the voltage and the current."""
        return load_pair(self.source())

    def hold(self, pair: Pair) -> None:
        """Keep the signals that `load` returned, so that the file is not needed again."""
        self.source = partial(tuple, pair)


class PatchExperiment:
    """One electrode's sweeps in order, which are read and checked when they are asked for.

    A small experiment keeps all its sweeps in memory, so that a method with several passes reads
    each sweep once. A large experiment keeps only the last sweep read, so that memory use depends
    on the longest sweep and not on the whole recording.
    """

    def __init__(
        self,
        members: Sequence[Readable],
        corrections: Corrections,
        tests: Iterable[MembraneTestRecord] = (),
        on_read: Callable[[], None] | None = None,
    ) -> None:
        self.members, self.electrode = members, members[0].electrode
        self.is_held = sum(member.count for member in members) <= HELD_SAMPLES
        self._tests = [t for t in tests if t.electrode == self.electrode and t.figures]
        self.corrections, self._on_read = corrections, on_read
        #: The seconds by which `align` has delayed the current of any member.
        self.shifts: dict[Readable, float] = {}
        #: The junction potential for which each member that was read is already corrected.
        self.junctions: dict[Readable, float | None] = {}
        self._kept: dict[Readable, Sweep] = {}
        self._answers: dict[Readable, EdgeAnswers] | None = {}

    def read(self, member: Readable) -> Sweep:
        """Return a member's samples, or raise `InputError` if they are unusable."""
        if self._on_read:
            self._on_read()
        if member not in self._kept:
            if not self.is_held:
                self.release()
            pair = member.load()
            sweep = injected_sweep(pair, self.corrections, self.shifts.get(member, 0.0))
            self.junctions[member] = junction_of(pair[0])
            del pair  # A current that was cleaned need not stay in memory twice.
            self._kept[member] = sweep = with_stimulus(sweep)
            if self._answers is not None and member not in self._answers:
                self._answers[member] = EdgeAnswers.of(sweep)
        return self._kept[member]

    def release(self) -> None:
        """Free the samples held in memory. They are read again when they are needed."""
        self._kept.clear()

    def align(self) -> bool:
        """Check the timing of the currents once, and return whether any current had to be shifted.

        The evidence is collected when a sweep is first read, so an aligned sweep is not read again.
        """
        answers = self._answers
        if answers is None:
            return False
        for member in self.members:
            with suppress(InputError):
                if member not in answers:
                    self.read(member)
        usable, self._answers = [member for member in self.members if member in answers], None
        shifts = find_shifts([answers[member] for member in usable], OnDemand(self.read, usable))
        self.shifts = {member: s for member, s in zip(usable, shifts, strict=True) if s}
        self._kept = {m: sweep for m, sweep in self._kept.items() if m not in self.shifts}
        return bool(self.shifts)

    def groups(self, by_filter: bool = False) -> list["Group"]:
        """Group the members by sampling rate, and also by filter if `by_filter` is set."""
        alike: dict[tuple[str, float | None], list[Readable]] = {}
        for member in self.members:
            # Files store rates in single precision, which has six digits.
            key = f"{member.rate:.6g}", member.lowpass if by_filter else None
            alike.setdefault(key, []).append(member)
        tests = [
            AccessMeasurement(
                test.time,
                test.figures[ACCESS],
                test.figures[f"{ACCESS}_error"],
                is_sound=test.is_sound,
                input_resistance=test.figures["input_resistance"],
                capacitance=test.figures["capacitance"],
            )
            for test in self._tests
        ]
        return [Group(self, members, tuple(tests)) for members in alike.values()]


@dataclass(frozen=True, eq=False)
class Group:
    """The sweeps that are estimated together, with other measurements of the access resistance."""

    experiment: PatchExperiment
    members: Sequence[Readable]
    measurements: tuple[AccessMeasurement, ...]

    def read(self, member: Readable) -> Sweep:
        """Return a member's samples with the measurements, or raise `InputError` if unusable."""
        return replace(self.experiment.read(member), measurements=self.measurements)


def find_experiments(
    sweeps: Iterable[Readable],
    corrections: Corrections,
    tests: Sequence[MembraneTestRecord] = (),
    on_read: Callable[[], None] | None = None,
) -> Iterator[PatchExperiment]:
    """Yield an experiment for each electrode, leaving out the skipped sweeps."""
    members: dict[str | None, list[Readable]] = {}
    for sweep in sweeps:
        if not sweep.skip_reason:
            members.setdefault(sweep.electrode, []).append(sweep)
    for own in members.values():
        yield (experiment := PatchExperiment(own, corrections, tests, on_read))
        experiment.release()
