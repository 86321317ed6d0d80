"""Merging of the messages about many sweeps, so that each message is shown once."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple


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


def first_few(names: Sequence[str], most: int = 4) -> str:
    """Return a list in words of up to `most` names, with the number of names left out."""
    more = len(names) - most
    return ", ".join(names[:most]) + (f" and {more} more" if more > 0 else "")
