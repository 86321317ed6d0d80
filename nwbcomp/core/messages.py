"""Preparing messages for display: merging those of many sweeps, and showing keywords as flags."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

# A keyword follows a space or a bracket, so a name that merely contains one is left alone.
_KEYWORD = re.compile(r"`(?<=[ (]`)([a-z_]+)=(True|False|'[^`']*'|\{'\w+': '[^`']*'\}|)`")
# These keywords have a flag of another name.
_FLAGS = {
    "electrodes": "--electrode",
    "output": "-o",
    "restore_spikes": "--set restore_spikes=true",
    "target_sweeps": "--target",
    "workers": "--jobs",
}


class Message(NamedTuple):
    """A text, the `sweeps` that have it, and the `others` whose text differs only in numbers."""

    text: str
    sweeps: list[str]
    others: list[str]


def merged(messages: Iterable[tuple[str, str]]) -> list[Message]:
    """Merge (sweep name, text) pairs, keeping the first of the texts that differ only in numbers.

    >>> merged([("a", "2 mV off"), ("b", "1 mV off"), ("c", "2 mV off")])
    [Message(text='2 mV off', sweeps=['a', 'c'], others=['b'])]
    """
    found: dict[str, Message] = {}
    for name, text in messages:
        first = found.setdefault(re.sub(r"-?\d+(\.\d+)?", "", text), Message(text, [], []))
        (first.sweeps if text == first.text else first.others).append(name)
    return list(found.values())


def show_flags(text: str) -> str:
    """Return a message with the command line's flag in place of each keyword in backticks.

    >>> show_flags("Pass `time_unit=`, `pairing='order'`, `in_place=True` or `refractory=False`.")
    'Pass --time-unit, --pairing order, --in-place or --no-refractory.'
    """
    return _KEYWORD.sub(_as_flag, text)


def _as_flag(found: re.Match[str]) -> str:
    keyword, value = found.groups()
    flag = _FLAGS.get(keyword, f"--{'no-' * (value == 'False')}{keyword.replace('_', '-')}")
    if value in ("", "True", "False"):
        return flag
    return flag + " " + value.strip("{'}").replace("': '", "=")


def first_few(names: Sequence[str], most: int = 4) -> str:
    """Return a list in words of up to `most` names, with the number of names left out."""
    more = len(names) - most
    return ", ".join(names[:most]) + (f" and {more} more" if more > 0 else "")
