"""Finding the sweeps that repeat one stimulus."""

from collections.abc import Callable, Iterable
from typing import TypeVar

Item = TypeVar("Item")


def group_alike(items: Iterable[Item], alike: Callable[[Item, Item], bool]) -> list[list[Item]]:
    """Put each item in the first group whose first member it is `alike`, or else in a new one."""
    groups: list[list[Item]] = []
    for item in items:
        home = next((group for group in groups if alike(group[0], item)), None)
        if home is None:
            groups.append([item])
        else:
            home.append(item)
    return groups
