"""Reading a low-pass filter's corner frequency from the free text that NWB has for filtering."""

import re
from collections.abc import Iterable
from functools import lru_cache

_FREQUENCY = re.compile(r"(\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)[\s-]*(k?)(?:ilo)?\s*(?:hz|hertz)")
_CLAUSES = re.compile(r"[;:()\n]|[.,](?!\d)|\b(?:and|then|before|after|with)\b")
_OTHER = re.compile(r"sampl|digiti[sz]|acqui|\brate|high[\s-]*pass|\bhpf?\b|notch|hum|mains|\bac\b")
_LOW_PASS = re.compile(r"low[\s-]*pass|\blpf?\b|bessel|butterworth|filter|cut[\s-]*off|corner")
# Anything lower is a high-pass or a notch; an amplifier that states more has its filter bypassed.
_LOWEST_HZ, _BYPASSED_HZ = 100.0, 1e5

#: An electrode's ``filtering`` if its sweeps have different filters, for which NWB has no field.
#: The text is compared on reading, and must not change.
BY_SERIES = "Differs between sweeps. Each series' description gives its own, if that is known."


@lru_cache(maxsize=16)  # Each series of an electrode asks about the same text.
def lowpass_in(text: str) -> float | None:
    """Return the corner frequency in hertz, or None unless `text` names exactly one.

    >>> lowpass_in("4-pole Bessel at 2.9 kHz; digitized at 20 kHz")
    2900.0
    >>> lowpass_in("2 kHz in voltage clamp, 10 kHz in current clamp") is None
    True
    """
    corners, label = set(), ""
    for clause in _CLAUSES.split(text.lower()):
        found = list(_FREQUENCY.finditer(clause))
        for k, match in enumerate(found):
            # A frequency's purpose is named before it, or else after it, or in the previous clause.
            before = clause[found[k - 1].end() if k else 0 : match.start()]
            after = clause[match.end() : found[k + 1].start() if k + 1 < len(found) else None]
            words = (w for w in (before, after, label) if _OTHER.search(w) or _LOW_PASS.search(w))
            if not _OTHER.search(next(words, "")):
                corners.add(plausible_lowpass(_hertz(*match.groups())))
        label = "" if found else clause
    corners.discard(None)
    return corners.pop() if len(corners) == 1 else None


def plausible_lowpass(hertz: float) -> float | None:
    """Return `hertz`, or None if no low-pass filter in use on a voltage would have that corner."""
    return float(hertz) if _LOWEST_HZ <= hertz < _BYPASSED_HZ else None


def combine_lowpasses(corners: Iterable[float]) -> float | None:
    """Return the corner of filters in series, whose rise times add in squares.

    >>> combine_lowpasses([3000, 4000, 100_000]), combine_lowpasses([0])
    (2400.0, None)
    """
    active = list(filter(plausible_lowpass, corners))
    if len(active) < 2:
        return float(active[0]) if active else None
    return float(f"{sum(hertz**-2 for hertz in active) ** -0.5:.3g}")


def describe_lowpass(hertz: float) -> str:
    """Return a text that `described_lowpass` reads back. Files store it, so it must not change."""
    return f"Low-pass at {hertz:g} Hz, as the source states."


def described_lowpass(description: str) -> float | None:
    """Return the corner in hertz, if `description` ends in a text from `describe_lowpass`."""
    found = re.search(r"Low-pass at \S+ Hz, as the source states\.$", description)
    return lowpass_in(found[0]) if found else None


def _hertz(number: str, kilo: str) -> float:
    has_thousands = not kilo and re.fullmatch(r"\d+[.,]\d{3}", number)
    digits = re.sub(r"[.,]", "", number) if has_thousands else number.replace(",", ".")
    return float(digits) * (1e3 if kilo else 1)
