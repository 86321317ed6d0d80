"""Short, readable names for sweeps, such as "0019, sweeps 9 to 21"."""

import re
from collections.abc import Mapping, Sequence
from itertools import takewhile

# An unnamed sweep gets a name of this form, with its file's name if the cell has several files.
_NUMBERED = re.compile(r"(?:(.*)_)?sweep_(\d+)")
_SAID = re.compile(r"(.*sweep) (\d+)")
_LONGEST_WHOLE = 18  # The list of sweeps has room for about this many characters.
_MOST_RUNS = 4  # A longer list would bury the warning that it introduces.


def file_of(name: str) -> str:
    """Return the file that a sweep's name mentions, which is empty if there is none."""
    return (match[1] or "") if (match := _NUMBERED.fullmatch(name)) else ""


def shorten_names(names: Sequence[str]) -> dict[str, str]:
    """Return a label for each name, without the words that all their files' names begin with.

    A long name of any other form loses the words within it that all the names have.

    >>> list(shorten_names(["cell_0018_sweep_3", "cell_0019_sweep_0", "ramp"]).values())
    ['0018, sweep 3', '0019, sweep 0', 'ramp']
    """
    files = [file.split("_") for file in set(map(file_of, names)) if file]
    shared = len(list(takewhile(lambda words: len(set(words)) == 1, zip(*files, strict=False))))

    inner = [{word for word in name.split("_")[1:-1] if not word.isdigit()} for name in names]
    idle = set.intersection(*inner) if len(names) > 1 else set()

    def shorten(name: str) -> str:
        if not (match := _NUMBERED.fullmatch(name)):
            words = [word for word in name.split("_") if word not in idle]
            return "_".join(words) if len(name) > _LONGEST_WHOLE else name
        file = "_".join(file_of(name).split("_")[shared:])
        return ", ".join(filter(None, [file, f"sweep {match[2]}"]))

    labels = {name: shorten(name) for name in names}
    return labels if len(set(labels.values())) == len(labels) else {name: name for name in names}


def word_runs(labels: Mapping[int, str], most: int = _MOST_RUNS) -> str:
    """Name the sweeps whose `labels` are keyed by position. Consecutive sweeps form a range.

    >>> word_runs({0: "a, sweep 8", 1: "a, sweep 9", 2: "a, sweep 10", 3: "ramp"})
    'a, sweeps 8 to 10; ramp'
    """
    runs: list[list[str]] = []
    for place, label in sorted(labels.items()):
        if place - 1 not in labels or not _follows(label, labels[place - 1]):
            runs.append([])
        runs[-1].append(label)
    more = sum(map(len, runs[most:]))
    return "; ".join([*map(_word_run, runs[:most]), *[f"and {more} more"] * bool(more)])


def _follows(label: str, previous: str) -> bool:
    """Return whether two labels differ only in one number, which has gone up by one."""
    old, new = (re.split(r"(\d+)", text) for text in (previous, label))
    if old[::2] != new[::2]:
        return False
    return [int(b) - int(a) for a, b in zip(old[1::2], new[1::2], strict=True) if a != b] == [1]


def _word_run(run: Sequence[str]) -> str:
    if len(run) == 1:
        return run[0]
    link = "and" if len(run) == 2 else "to"
    first, last = _SAID.fullmatch(run[0]), _SAID.fullmatch(run[-1])
    if first and last and first[1] == last[1]:
        return f"{first[1]}s {first[2]} {link} {last[2]}"
    return f"{run[0]} {link} {run[-1]}"
