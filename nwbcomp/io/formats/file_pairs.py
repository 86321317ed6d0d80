"""Pairing voltage files with current files, where each file holds one signal."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nwbcomp.core.errors import InputError, NwbcompError
from nwbcomp.io.formats.alignment import LENGTH_TOLERANCE_SHARE
from nwbcomp.io.formats.labels import role_of
from nwbcomp.io.formats.opening import read_as
from nwbcomp.io.formats.registry import BY_SUFFIX
from nwbcomp.io.nwb.pathless import Location
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.selection import listing

_ONE_WAVE = ".ibw"
_BY_HAND = (
    "Name the voltage files as the inputs, and give `current_file=` for each in the same order."
)


class FilePair(NamedTuple):
    """A recording's file, with the one that holds its `current`, or a `fault` in pairing them."""

    path: Location
    current: Path | None = None
    fault: str | None = None

    @property
    def files(self) -> tuple[Location, ...]:
        """The recording's file, and the current's file if there is one."""
        return (self.path, self.current) if self.current else (self.path,)

    def with_absolute_paths(self) -> "FilePair":
        """Return the pair with absolute paths, for a process with another working folder."""
        return FilePair(self.path.absolute(), self.current and self.current.absolute(), self.fault)

    def reading(self, options: ReadOptions) -> ReadOptions:
        """Return `options` with this pair's current file. Raise `InputError` if pairing failed."""
        if self.fault:
            raise InputError(self.fault)
        return replace(options, current_file=self.current)


class _Wave(NamedTuple):
    """A file with one signal, whose `role` is V or A."""

    path: Path
    role: str
    length: int
    rate: float
    words: tuple[str, ...]

    def fits(self, other: "_Wave") -> bool:
        same_rate = np.isnan(self.rate + other.rate) or np.isclose(self.rate, other.rate)
        gap = abs(self.length - other.length)
        return bool(same_rate and gap <= LENGTH_TOLERANCE_SHARE * self.length)

    def namesakes(self) -> Iterator[tuple[tuple[str, ...], tuple[str, ...]]]:
        """Yield keys that two names share if they differ by at most one word or number."""
        for k in range(len(self.words) + 1):
            yield self.words[:k], self.words[k:]
            yield self.words[:k], self.words[k + 1 :]


# These rules say what partners share, from strict to loose. Some labs keep the currents in a folder
# of their own.
_RULES: list[Callable[[_Wave], Iterable]] = [
    lambda wave: [(wave.path.parent, key) for key in wave.namesakes()],
    lambda wave: [wave.words],
    _Wave.namesakes,
]


def pair_files(paths: Sequence[Location], options: ReadOptions) -> list[FilePair]:
    """Return the recordings among `paths` in order, each with the file of its current, if any.

    Current files that the user gave are assigned to the recordings in order. Otherwise Igor waves
    are paired by their units, names and lengths.
    """
    if given := options.current_files:
        if len(given) not in (1, len(paths)):
            raise InputError(
                f"There are {len(given)} current files for {len(paths)} "
                f"input{'s' * (len(paths) != 1)}. Give one for each, in the same order."
            )
        return list(map(FilePair, paths, given * (len(paths) // len(given))))
    single = [path for path in paths if isinstance(path, Path) and path.suffix.lower() == _ONE_WAVE]
    waves = [wave for path in single if single[1:] and (wave := _describe(path, options))]
    if len({wave.role for wave in waves}) < 2:
        return list(map(FilePair, paths))
    found = _match(waves)
    return [pair for path in paths if (pair := found.get(path, FilePair(path)))]


def shared_current(pairs: Sequence[FilePair]) -> list[str]:
    """Return a warning for each current file that serves several inputs."""
    counts = Counter(pair.current for pair in pairs)
    return [
        f"{path.name} is the current of {count} inputs, which is right only if they repeat one "
        "stimulus. Otherwise give `current_file=` for each, in the same order."
        for path, count in counts.items()
        if path and count > 1
    ]


def _describe(path: Path, options: ReadOptions) -> _Wave | None:
    try:
        channel, *_ = read_as(BY_SUFFIX[_ONE_WAVE], path, options).frames[0].channels
    except (NwbcompError, ValueError):  # Opening it will say what is wrong.
        return None
    role = next((base for base in "VA" if channel.holds(base)), None)
    role = role or role_of(path.stem) or role_of(channel.name)
    words = tuple(re.findall(r"\d+|[^\W\d_]+", path.stem.casefold()))
    return _Wave(path, role, channel.count, channel.rate, words) if role in ("V", "A") else None


def _match(waves: list[_Wave]) -> dict[Location, FilePair | None]:
    """Return each wave's pair, or its fault. A current that some voltage may claim maps to None."""
    found: dict[Location, FilePair | None] = {}
    for keys in _RULES:
        options = _candidates(waves, keys)
        claims = Counter(current for currents in options.values() for current in currents)
        for voltage, currents in options.items():
            if len(currents) == 1 and claims[currents[0]] == 1:
                found[voltage.path] = FilePair(voltage.path, currents[0].path)
            else:
                found[voltage.path] = FilePair(voltage.path, fault=_ambiguity(voltage, options))
        waves = [wave for wave in waves if wave not in options and wave not in claims]
        found |= {current.path: None for current in claims}
    for wave in waves:
        own, other = ("voltage", "current") if wave.role == "V" else ("current", "voltage")
        fault = (
            f"The file holds only a {own}, and no {other} file has the same length, the same rate "
            f"and a name that differs in one part. {_BY_HAND}"
        )
        found[wave.path] = FilePair(wave.path, fault=fault)
    return found


def _candidates(waves: list[_Wave], keys: Callable[[_Wave], Iterable]) -> dict[_Wave, list[_Wave]]:
    """Return the possible currents of each voltage that has any."""
    currents = defaultdict(list)
    for wave in waves:
        for key in keys(wave) if wave.role == "A" else ():
            currents[key].append(wave)
    options = {
        wave: list(dict.fromkeys(c for key in keys(wave) for c in currents[key] if c.fits(wave)))
        for wave in waves
        if wave.role == "V"
    }
    return {voltage: found for voltage, found in options.items() if found}


def _ambiguity(voltage: _Wave, options: dict[_Wave, list[_Wave]]) -> str:
    names = [current.path.name for current in options[voltage]]
    if len(names) > 1:
        return f"The current for this voltage could be any of {listing(names, 4)}. {_BY_HAND}"
    rivals = [one.path.name for one, found in options.items() if options[voltage][0] in found]
    return f"The current {names[0]!r} could belong to any of {listing(rivals, 4)}. {_BY_HAND}"
