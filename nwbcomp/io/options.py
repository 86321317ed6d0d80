"""Options for reading a file, which supply what it omits and correct what it states wrongly.

The command line imports this module to build its flags, so it imports nothing heavy.
"""

import codecs
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import Any, Self

from nwbcomp.core.errors import InputError
from nwbcomp.io.metadata import check_metadata

PAIRINGS = ("auto", "table", "number", "order", "previous", "next")
_BASES = {"voltage_unit": "V", "current_unit": "A", "time_unit": "s", "rate": "Hz"}
_EXAMPLES = {"voltage_unit": "mV", "current_unit": "pA", "time_unit": "ms", "rate": "20kHz"}
_GAIN = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*x\s*(.*?)\s*", re.IGNORECASE)
_RECORDED = (*_BASES, "voltage_channel", "current_channel", "swap", "pairing")


@dataclass(frozen=True)
class ReadOptions:
    """The options for reading a recording. By default, everything that the file states is trusted.

    Attributes
    ----------
    voltage_unit, current_unit, time_unit : str or Quantity
        The unit to use in place of the one that the file states. A factor corrects a wrong gain, as
        in ``"0.1mV"``. The current unit ``"10x"`` multiplies the current in current clamp only, and
        leaves any membrane tests unchanged. A unit for both clamp modes may follow the factor, as
        in ``"10x pA"``.
    rate : str or Quantity
        The sampling rate to use in place of the one that the file states.
    voltage_channel, current_channel : str or int
        The channels, columns, arrays or NWB series to use, given as names, as patterns such as
        ``"*ch-2"``, or as numbers from 0. The current channel ``"command"`` is the waveform of an
        ABF file's protocol.
    current_file : path or a list of them
        A second file that holds the current. For several inputs, give one file for each, in the
        same order.
    swap : bool
        Whether the samples labelled as voltage are really the current, and the reverse.
    pairing : {"auto", "table", "number", "order", "previous", "next"}
        How each response in an NWB file is paired with its stimulus. ``"previous"`` and ``"next"``
        give each response the stimulus of the neighbouring sweep.
    sweeps, electrodes : str, int or a list of them
        The sweeps and electrodes to use, given as names, patterns, numbers from 0 or ranges, as in
        ``"0-3,7,noise*"``.
    encoding, decimal : str
        The character encoding and the decimal mark of a text file.
    metadata : mapping
        Facts about the session, to be stored when a file in another format is converted to NWB.
    insist : bool
        Whether to join files even if their times or identifiers suggest different cells.
    """

    voltage_unit: Any = None
    current_unit: Any = None
    rate: Any = None
    time_unit: Any = None
    voltage_channel: Any = None
    current_channel: Any = None
    current_file: Any = None
    swap: bool = False
    pairing: str = "auto"
    sweeps: Any = None
    electrodes: Any = None
    encoding: str | None = None
    decimal: str | None = None
    metadata: Mapping[str, Any] = field(default_factory=dict)
    insist: bool = False

    def __post_init__(self) -> None:
        plain: dict[str, Any] = {"metadata": check_metadata(self.metadata)}
        for name in ("voltage_channel", "current_channel", "sweeps", "electrodes"):
            plain[name] = _as_terms(getattr(self, name))
        for name, base in _BASES.items():
            size = self.size_of(name)
            if size is not None and not isinstance(getattr(self, name), str):
                plain[name] = f"{size!r} {base}"
        files = self.current_files
        plain["current_file"] = tuple(files) if files[1:] else next(iter(files), None)
        for name, value in plain.items():
            object.__setattr__(self, name, value)
        if self.pairing not in PAIRINGS:
            raise InputError(f"The pairing is {self.pairing!r}. Use one of {', '.join(PAIRINGS)}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark is {self.decimal!r}. Use '.' or ','.")
        if self.encoding is not None:
            _check_encoding(self.encoding)

    @property
    def current_files(self) -> list[Path]:
        """The files in `current_file`, as a list."""
        files = self.current_file or []
        return [Path(files)] if isinstance(files, str | PathLike) else list(map(Path, files))

    @classmethod
    def of(cls, **keywords: Any) -> Self:
        """Return the options for a user's keyword arguments, and refuse unknown keywords."""
        known = [entry.name for entry in fields(cls)]
        if unknown := sorted(keywords.keys() - known):
            raise InputError(f"{unknown[0]!r} is not an option. Use one of {', '.join(known)}.")
        return cls(**keywords)

    @classmethod
    def from_json(cls, values: Mapping[str, Any]) -> Self:
        """Return the options that `to_json` described."""
        return cls(**{name: values[name] for name in _RECORDED if name in values})

    def to_json(self) -> dict[str, Any]:
        """Return the options that are set and that change which samples are read from NWB."""
        values = {name: getattr(self, name) for name in _RECORDED}
        return {name: value for name, value in values.items() if value not in (None, False, "auto")}

    def size_of(self, name: str) -> float | None:
        """Return the unit or the rate called `name` in SI units, or None if it is not set.

        >>> ReadOptions(rate="20 kHz").size_of("rate")
        20000.0
        """
        value = getattr(self, name)
        if name == "current_unit":
            value = _split_gain(value)[1]
        return None if value is None else _size(name, value)

    @property
    def current_gain(self) -> float:
        """The additional factor by which the current is multiplied in current clamp.

        >>> ReadOptions(current_unit="10x").current_gain
        10.0
        """
        return _split_gain(self.current_unit)[0]


def _split_gain(unit: Any) -> tuple[float, Any]:
    """Return the factor with which a current unit begins, and the rest of it if there is any."""
    found = _GAIN.fullmatch(unit) if isinstance(unit, str) else None
    if found is None:
        return 1.0, unit
    if not 0 < abs(float(found[1])) < math.inf:
        raise InputError(
            f"The factor in the current unit {unit!r} must be finite and not zero. Give one such "
            "as 10x."
        )
    return float(found[1]), found[2] or None


def _size(name: str, value: Any) -> float:
    from nwbcomp.core.units import magnitude, parse_quantity, parse_unit

    words = f"the {name.replace('_', ' ')}"
    if isinstance(value, str):
        has_number = value.strip()[:1] in tuple("+-.0123456789")
        value = parse_quantity(value) if has_number else parse_unit(value)
    try:
        size = magnitude(value, parse_unit(_BASES[name]), words)
    except InputError as error:
        raise InputError(
            f"{words.capitalize()} does not convert to {_BASES[name]}. Write it like "
            f"{_EXAMPLES[name]}."
        ) from error
    # A negative factor is a way to read a channel that was recorded upside down.
    if size == 0 or (size < 0 and name in ("rate", "time_unit")):
        raise InputError(f"{words.capitalize()} is not positive. Write it like {_EXAMPLES[name]}.")
    return size


def _as_terms(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    return ",".join(map(str, value)) if isinstance(value, Iterable) else str(value)


def _check_encoding(name: str) -> None:
    try:
        "".encode(codecs.lookup(name).name)
    except (LookupError, ValueError) as error:
        raise InputError(
            f"{name!r} is not a text encoding. Use one such as utf-8, utf-16 or cp1252."
        ) from error
