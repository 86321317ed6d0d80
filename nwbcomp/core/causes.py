"""The reasons for skipping a sweep, and the topics of warnings and notes, as typed values.

Code tests these values and never the English text, which may be reworded. Files store the values.
"""

from collections.abc import Iterable
from enum import StrEnum


class SkipCause(StrEnum):
    """The kind of reason for which a sweep is not compensated.

    Attributes
    ----------
    VOLTAGE_CLAMP
        The sweep is in voltage clamp.
    FLAT_CURRENT
        The current never changes.
    WEAK_STIMULUS
        The current changes too slowly or too little to reveal the electrode.
    NO_RESPONSE
        The voltage does not follow the current.
    OTHER
        The sweep has another problem, which the text of the reason describes.

    Examples
    --------
    >>> nwbcomp.compensators.Skipped("The pipette broke.").cause is SkipCause.OTHER
    True
    """

    VOLTAGE_CLAMP = "voltage_clamp"
    FLAT_CURRENT = "flat_current"
    WEAK_STIMULUS = "weak_stimulus"
    NO_RESPONSE = "no_response"
    OTHER = "other"

    @property
    def reason(self) -> str:
        """The cause in words, with its remedy if the remedy is always the same."""
        return _REASONS[self]


#: A sweep with one of these causes is sound, and can use the electrode estimate of other sweeps.
UNREVEALING = SkipCause.FLAT_CURRENT, SkipCause.WEAK_STIMULUS
#: This advice follows the reason for skipping a voltage-clamp sweep, if nothing was compensated.
TO_VOLTAGE_CLAMP = (
    " To correct its currents for the series resistance, run nwbcomp compensate --voltage-clamp."
)
_USE_A_STIMULUS = (
    "Use a recording with steps or noise, or estimate the electrode from a calibration sweep."
)
_REASONS = {
    # This reason is a phrase, because its callers complete the sentence "This is ...".
    SkipCause.VOLTAGE_CLAMP: "voltage clamp, and only current clamp can be compensated",
    SkipCause.FLAT_CURRENT: (
        "The current is flat (it never changes), so it cannot reveal the electrode. "
        f"{_USE_A_STIMULUS}"
    ),
    SkipCause.WEAK_STIMULUS: (
        "This stimulus cannot reveal the electrode: the current changes too slowly or too little. "
        f"{_USE_A_STIMULUS}"
    ),
    SkipCause.NO_RESPONSE: (
        "The voltage does not follow the current. Check that the two signals belong together, "
        "and that this stimulus was really delivered. To select another current, read the file "
        "with `pairing=` or `current_channel=`."
    ),
    SkipCause.OTHER: "The sweep cannot be compensated.",
}


class Topic(StrEnum):
    """The subject of a warning or a note, for code that needs to recognise it."""

    SUSPECT_CURRENT = "suspect_current"
    WRONG_GAIN = "wrong_gain"
    MISALIGNED = "misaligned"
    NEGATIVE_JUNCTION = "negative_junction"
    OTHER_JUNCTION = "other_junction"
    NO_CURRENT = "no_current"
    BIAS_ADDED = "bias_added"
    BORROWED = "borrowed"
    ADJUSTED = "adjusted"
    TEST_WEIGHED = "test_weighed"
    TEST_DISAGREES = "test_disagrees"
    OTHER = "other"

    def remark(self, text: str) -> str:
        """Return `text` as a warning or a note that has this topic."""
        remark = _Remark(text)
        remark.topic = self
        return remark


#: No error bar covers a warning with one of these topics, so its sweep is never called good.
DOUBTS_OF_CURRENT = Topic.SUSPECT_CURRENT, Topic.WRONG_GAIN


class _Remark(str):
    """A warning or a note. Users see it as plain text, and code reads its topic."""

    topic: Topic


def topic_of(text: str) -> Topic:
    """Return the topic of a warning or a note."""
    return text.topic if isinstance(text, _Remark) else Topic.OTHER


def select_remarks(texts: Iterable[str], *topics: Topic) -> list[str]:
    """Return the warnings or notes that have one of the `topics`, each once."""
    return list(dict.fromkeys(text for text in texts if topic_of(text) in topics))


def doubt_current(evidence: str, topic: Topic = Topic.SUSPECT_CURRENT) -> str:
    """Return the warning that the stored current may be wrong."""
    return topic.remark(f"The current may not be the one that was injected: {evidence}")
