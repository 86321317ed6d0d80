"""Conversion between the user's quantities and the plain SI numbers that are used inside.

``quantities`` evaluates unit strings as Python expressions, so text from a file or a command line
must go through `parse_unit` or `parse_quantity`, never to ``quantities`` itself.
"""

import re
import unicodedata
from typing import Any

import numpy as np
import quantities as pq
from numpy.typing import NDArray

from nwbcomp.core.errors import InputError

Array = NDArray[np.float64]

_PREFIXES = {
    "f": ("femto", 1e-15),
    "p": ("pico", 1e-12),
    "n": ("nano", 1e-9),
    "u": ("micro", 1e-6),
    "m": ("milli", 1e-3),
    "": ("", 1.0),
    "k": ("kilo", 1e3),
    "M": ("mega", 1e6),
    "G": ("giga", 1e9),
}
_BASES = [
    (pq.V, ["V"], ["volt"]),
    (pq.A, ["A"], ["ampere", "amp"]),
    (pq.ohm, ["Ohm", "ohm", "Ohms", "ohms", "\N{GREEK CAPITAL LETTER OMEGA}"], ["ohm"]),
    (pq.F, ["F"], ["farad"]),
    (pq.S, ["S"], ["siemens"]),
    (pq.H, ["H"], ["henry"]),
    (pq.s, ["s", "sec"], ["second"]),
    (pq.Hz, ["Hz"], ["hertz"]),
    (pq.m, ["m"], ["meter", "metre"]),
]
_SYMBOLS = {
    prefix + symbol: (factor, base)
    for base, symbols, _ in _BASES
    for symbol in symbols
    for prefix, (_, factor) in _PREFIXES.items()
}
_WORDS = {
    prefix + word + plural: (factor, base)
    for base, _, words in _BASES
    for word in words
    for prefix, factor in _PREFIXES.values()
    for plural in ("", "s")
}
_NUMBER = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)", re.DOTALL)
# Conversion factors are cached, since `quantities` takes 1 ms for each and a sweep needs dozens.
_FACTORS: dict[Any, float | None] = {}


def parse_unit(text: str) -> pq.Quantity:
    """Return the size of a unit, written as a symbol or a word, as a quantity in its SI base.

    One quotient, such as ``V/s``, is understood, and an empty text is dimensionless.

    >>> parse_unit("millivolts")
    array(0.001) * V
    """
    name = unicodedata.normalize("NFKC", text).strip().replace("\N{GREEK SMALL LETTER MU}", "u")
    if name in ("", "1", "dimensionless"):
        return 1.0 * pq.dimensionless
    if name.count("/") == 1:
        above, below = name.split("/")
        return parse_unit(above) / parse_unit(below)
    found = _SYMBOLS.get(name) or _WORDS.get(name.lower())
    if found is None:
        raise InputError(f"{text!r} is not a known unit. Use one such as mV, pA, MOhm, ms or kHz.")
    return found[0] * found[1]


def parse_quantity(text: str) -> pq.Quantity:
    """Return the quantity in a text that holds a number followed by its unit.

    >>> parse_quantity("20 kHz")
    array(20000.) * Hz
    """
    match = _NUMBER.fullmatch(text.replace("\N{MINUS SIGN}", "-"))
    if match is None:
        raise InputError(f"{text!r} is not a number with a unit. Write it like 25MOhm or -14mV.")
    return float(match[1]) * parse_unit(match[2])


def scale_to(value: pq.Quantity, unit: pq.Quantity) -> float | None:
    """Return the factor from the unit of `value` to `unit`, or None if the dimensions differ."""
    key = tuple(tuple((u.name, p) for u, p in q.dimensionality.items()) for q in (value, unit))
    if key not in _FACTORS:
        try:
            _FACTORS[key] = float(value.units.rescale(unit.units).magnitude)
        except ValueError:
            _FACTORS[key] = None
    factor = _FACTORS[key]
    return None if factor is None else factor / float(unit.magnitude)


def magnitudes(value: Any, unit: pq.Quantity, name: str) -> Array:
    """Return the user's argument `name`, a finite quantity, as plain numbers in `unit`."""
    example = f"such as 1 * quantities.{unit.dimensionality.string}"
    if not isinstance(value, pq.Quantity):
        raise InputError(f"{name} has no unit. Give it as a quantity, {example}.")
    scale = scale_to(value, unit)
    if scale is None:
        raise InputError(
            f"{name} is in {value.dimensionality.string}, which does not convert to "
            f"{unit.dimensionality.string}. Give it with a unit of that kind."
        )
    numbers = np.asarray(value.magnitude, dtype=float) * scale
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} is not finite. Give a number with its unit, {example}.")
    return numbers


def magnitude(value: Any, unit: pq.Quantity, name: str) -> float:
    """Return the user's argument `name`, a single finite quantity, as a number in `unit`.

    >>> magnitude(5 * pq.ms, pq.s, "window")
    0.005
    """
    numbers = magnitudes(value, unit, name)
    if numbers.size != 1:
        raise InputError(f"{name} holds {numbers.size} values. Give a single value.")
    return float(numbers.item())


def check_integer(value: Any, name: str, least: int, most: float = np.inf) -> int:
    """Return the user's argument `name`, after checking that it is an integer in a range."""
    if not isinstance(value, int | np.integer) or not least <= value <= most:
        limit = f"from {least} to {most}" if np.isfinite(most) else f"of {least} or more"
        raise InputError(f"{name} is {value!r}. Give a whole number {limit}.")
    return int(value)
