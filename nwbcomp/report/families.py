"""Families of sweeps that repeat one protocol, and the step by which the sweeps differ.

The tables pool all comparable steps. For an overlay, the steps must also coincide in time.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nwbcomp.analysis.baseline import SAME_HOLDING_A
from nwbcomp.analysis.families import SAME_POTENTIAL_V
from nwbcomp.report.names import file_of
from nwbcomp.report.overview import Overview
from nwbcomp.report.sections import number
from nwbcomp.traces.protocol import ProtocolName, Step

# A step of zero leaves a sweep with only its test pulse, or with no stimulus at all.
_SQUARE = ProtocolName.STEP, ProtocolName.SHORT_PULSE, ProtocolName.NONE
_SAME_TIME_S = 1e-3  # A monitor places an edge to within this time.


class Member(NamedTuple):
    """A sweep's `family`, its `protocol`, and the `size` in amperes of the step that varies in it.

    The size is NaN unless the family is one of steps or of short pulses.
    """

    family: int
    protocol: ProtocolName
    size: float

    @property
    def stimulus(self) -> str:
        """The size of its step, or else the name of its protocol."""
        if np.isnan(self.size):
            return self.protocol.value
        return word_size(self.size) + " pulse" * (self.protocol is ProtocolName.SHORT_PULSE)


def word_size(amperes: float) -> str:
    """Return a step's size in picoamperes, with a decimal only if it is small and needs one."""
    picoamperes = round(amperes * 1e12, 1)
    return number(picoamperes, int(abs(picoamperes) < 10 and not picoamperes.is_integer()), "pA")


def find_families(sweeps: Sequence[Overview]) -> list[Member]:
    """Return each sweep's place in a family: sweeps of one file, rate, timing and holding."""
    files = defaultdict(list)
    for sweep in sweeps:
        files[file_of(sweep.name)].append(sweep)
    alike = defaultdict(list)
    for file, own in files.items():
        for sweep in own:
            protocol = sweep.measured.protocol.name
            shape = None if protocol in _SQUARE else protocol
            # Some rigs write a file for each sweep.
            key = sweep.electrode_name, sweep.marked.rate, shape, file if own[1:] else ""
            alike[key].append(sweep)
    families = [family for own in alike.values() for family in _split_by_timing(own)]
    members = {
        sweep.index: Member(k, family[0].measured.protocol.name, size)
        for k, family in enumerate(families)
        for sweep, size in zip(family, _measure_sizes(family), strict=True)
    }
    return [members[sweep.index] for sweep in sweeps]


def _squares_of(sweep: Overview) -> list[Step]:
    protocol = sweep.measured.protocol
    return protocol.steps + protocol.pulses if protocol.name in _SQUARE else []


def _split_by_timing(sweeps: Sequence[Overview]) -> Iterator[list[Overview]]:
    """Yield families, each led by a sweep that has all the edges of the others."""
    grain = _SAME_TIME_S * sweeps[0].marked.rate
    edges = {
        sweep: {round(at / grain) for step in _squares_of(sweep) for at in (step.first, step.last)}
        for sweep in sweeps
    }
    left = sorted(sweeps, key=lambda sweep: -len(edges[sweep]))
    while left:
        leader = left[0]
        near = {at + shift for at in edges[leader] for shift in (-1, 0, 1)}
        family = {
            sweep: None
            for sweep in left
            if edges[sweep] <= near
            and (
                len(edges[sweep]) == len(edges[leader])
                or sweep.marked.length == leader.marked.length
            )
            and _is_held_alike(sweep, leader)
        }
        left = [sweep for sweep in left if sweep not in family]
        yield list(family)


def _is_held_alike(sweep: Overview, other: Overview) -> bool:
    """Return whether two sweeps share a holding current, or the potential that it maintains."""
    ours, theirs = sweep.measured, other.measured
    return (
        sweep is other
        or ours.protocol.name not in _SQUARE
        or abs(ours.protocol.holding - theirs.protocol.holding) <= SAME_HOLDING_A
        or abs(ours.row["baseline"] - theirs.row["baseline"]) <= SAME_POTENTIAL_V
    )


def _measure_sizes(family: Sequence[Overview]) -> list[float]:
    """Return the sizes of the step that varies most, or of the largest if none varies."""
    middles = np.array([(step.first + step.last) // 2 for step in _squares_of(family[0])])
    if not len(middles):
        return [np.nan] * len(family)
    sizes = np.zeros((len(family), len(middles)))
    for row, sweep in zip(sizes, family, strict=True):
        for step in _squares_of(sweep):
            row[(step.first <= middles) & (middles < step.last)] = step.amplitude
    spread = np.ptp(sizes, axis=0)
    chosen = spread.argmax() if spread.max() > SAME_HOLDING_A else np.abs(sizes[0]).argmax()
    return sizes[:, chosen].tolist()
