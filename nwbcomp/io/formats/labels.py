"""What the label of a column or an array says about its unit and its role."""

import re
import unicodedata

from nwbcomp.io.channel import unit_size

#: The unit of a column that is known not to be a signal: an index, a sweep number or words.
NO_SIGNAL = "1"

_LONGEST_LABEL_CHARACTERS = 200  # This bounds the time that the patterns take.
_BRACKETED = re.compile(r"[\s_,]*[(\[{<]\s*(?:in\s+)?([^()\[\]{}<>]*?)\s*[)\]}>]\s*")
_SUFFIXED = re.compile(r"(.+?)(?:\s+in\s+|_in_|[\s_/,:.-]+)([^\s_/,:.-]+)\.?")
# Tools that turn voltage_mV into words make it Voltage M V, which must not be read as volts.
_PARTED_PREFIX = re.compile(r"(?<=[\s_(\[])([pnum\u03bc])[ _]([va])(?=[)\]]?$)", re.IGNORECASE)
# These are units of other things that rigs record. A degree sign is often garbled or lost.
_OTHER_UNIT = re.compile(
    r"dB(A|V|FS| ?SPL)?|(deg(rees?)?\W?|[^\x00-\x7f]{1,3} ?|[?o])[CF]|deg(rees?)?|celsius|kelvin"
    r"|%|percent|mm ?Hg|psi|m?bar|[kh]Pa|pH|lux|mW|[kMG]?(Ohms?|\u03a9)|[pn][FS]|[cmnu\u03bc]m",
    re.IGNORECASE,
)
_ROLES = {
    "s": {"time", "times", "t", "timestamp", "timestamps"},
    "A": {"current", "currents", "i", "im", "iinj", "icmd", "stim", "stimulus", "command", "cmd"},
    "V": {"voltage", "voltages", "v", "vm", "vmem", "vrec", "potential", "response"},
    "sweep": {"sweep", "trial", "episode", "repeat"},
}


def split_label(label: str) -> tuple[str, str]:
    """Return the name and the unit in a label. The unit is empty if the label gives none.

    >>> [split_label(label) for label in ("Vm (mV)", "current_pA", "t/ms", "V")]
    [('Vm', 'mV'), ('current', 'pA'), ('t', 'ms'), ('V', '')]
    >>> split_label("Vm [raw] (mV)")
    ('Vm [raw]', 'mV')
    """
    label = _PARTED_PREFIX.sub(r"\1\2", tidy(label)[:_LONGEST_LABEL_CHARACTERS])
    for bracket in _BRACKETED.finditer(label):
        if is_unit(bracket[1]):
            name = f"{label[: bracket.start()]} {label[bracket.end() :]}".strip()
            return name or label, bracket[1]
    if (found := _SUFFIXED.fullmatch(label)) and is_unit(found[2]):
        return found[1], found[2]
    # These come last, since a voltage's label may also give the temperature or the sound level.
    for bracket in _BRACKETED.finditer(label):
        if is_other_unit(bracket[1]) and role_of(label) != "V":
            return label[: bracket.start()].strip() or label, bracket[1]
    if found and _OTHER_UNIT.fullmatch(found[2]) and role_of(label) != "V":
        return found[1], found[2]
    # A lone V is as often a name as a unit.
    return label, label if len(label) > 1 and is_unit(label) and not role_of(label) else ""


def tidy(text: str) -> str:
    """Return `text` with ordinary characters and single spaces, and no invisible characters."""
    text = re.sub("[\u200b-\u200f\u2060\ufeff\xad]", "", unicodedata.normalize("NFKC", text))
    return " ".join(text.split())


def is_unit(text: str) -> bool:
    """Return whether `text` is a unit of voltage, current, time or frequency."""
    return "/" not in text and any(unit_size(text, base) for base in ("V", "A", "s", "Hz"))


def is_other_unit(text: str) -> bool:
    """Return whether `text` is the unit of something that is neither a voltage nor a current.

    >>> [is_other_unit(unit) for unit in ("dB", "\N{DEGREE SIGN}C", "deg C", "C", "pA", "counts")]
    [True, True, True, True, False, False]
    """
    return text in ("C", "K") or bool(_OTHER_UNIT.fullmatch(tidy(text)))


def role_of(name: str) -> str | None:
    """Return the role that a name suggests: V, A, s (time) or sweep.

    >>> role_of("membranePotential"), role_of("I_inj"), role_of("sweep 2 voltage")
    ('V', 'A', 'V')
    """
    words = set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    roles = [role for role, known in _ROLES.items() if words & known]
    signals = [role for role in roles if role in ("V", "A")]
    if len(signals) == 2:
        named = [role for role, word in (("V", "voltage"), ("A", "current")) if word in words]
        return named[0] if len(named) == 1 else None
    return next(iter(signals or roles), None)
