"""Messages about many sweeps, each said once."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple


class Message(NamedTuple):
    """A text, the `sweeps` that it is about, and the `others` for which only its numbers differ."""

    text: str
    sweeps: list[str]
    others: list[str]


def merged(messages: Iterable[tuple[str, str]]) -> list[Message]:
    """Pairs of a sweep's name and a text. Of those that are worded alike, the first one is kept.

    >>> merged([("a", "2 mV off"), ("b", "1 mV off"), ("c", "2 mV off")])
    [Message(text='2 mV off', sweeps=['a', 'c'], others=['b'])]
    """
    found: dict[str, Message] = {}
    for name, text in messages:
        first = found.setdefault(re.sub(r"-?\d+(\.\d+)?", "", text), Message(text, [], []))
        (first.sweeps if text == first.text else first.others).append(name)
    return list(found.values())


def first_few(names: Sequence[str], most: int = 4) -> str:
    """Up to `most` names, and how many more there are."""
    more = len(names) - most
    return ", ".join(names[:most]) + (f" and {more} more" if more > 0 else "")
