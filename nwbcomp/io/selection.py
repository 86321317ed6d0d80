"""Choosing sweeps, electrodes and channels by name, pattern, number or range."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

from nwbcomp.core.errors import InputError
from nwbcomp.core.messages import first_few

_RANGE = re.compile(r"(\d{1,9})(?:\s*-\s*(\d{1,9}))?", re.ASCII)


def select(terms: str, names: Sequence[str], what: str) -> list[int]:
    """Return the positions in `names` that the comma-separated `terms` select, in their order.

    >>> select("0-1,noise*", ["a", "b", "c", "noise 1"], "sweep")
    [0, 1, 3]
    """
    chosen: list[int] = []
    for term in [terms] if terms in names else terms.split(","):
        found = _matches(term.strip(), names)
        if not found:
            raise InputError(
                f"No {what} matches {term.strip()!r}. Give a name, a pattern or a number from 0 "
                f"to {len(names) - 1}. The names are {listing(names)}."
            )
        chosen += found
    return list(dict.fromkeys(chosen))


def listing(names: Sequence[str], most: int = 8) -> str:
    """Return the first few `names`, quoted for a message."""
    return first_few([repr(name[:60]) for name in names], most)


def natural_order(name: str) -> list[tuple[int, str]]:
    """Return a sorting key that puts ``step_2`` before ``step_10``."""
    parts = re.findall(r"(\d{1,18})|(\D+)", name, re.ASCII)
    return [(int(digits or -1), text) for digits, text in parts]


def _matches(term: str, names: Sequence[str]) -> list[int]:
    if span := _RANGE.fullmatch(term):
        first, last = int(span[1]), int(span[2] or span[1])
        if last < len(names):
            return list(range(first, last + 1))
    exact = [k for k, name in enumerate(names) if name == term]
    return exact or [k for k, name in enumerate(names) if fnmatchcase(name.lower(), term.lower())]
