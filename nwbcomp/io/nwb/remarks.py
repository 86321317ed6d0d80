"""Storing the causes of skips and the topics of warnings and notes, and reading them back."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from nwbcomp.core.causes import SkipCause, Topic, topic_of
from nwbcomp.core.electrode import Electrode

_Value = TypeVar("_Value", SkipCause, Topic)
_TOPICS_OF = {"warnings": "warning_topics", "notes": "note_topics"}
REMARK_LISTS = *_TOPICS_OF, *_TOPICS_OF.values()
# Files from before version 1.2.0 of the extension hold only the texts, which have these phrases.
# They match what those files hold, so they must not change.
_OLD_PHRASES = {
    "voltage clamp, and only current clamp can be compensated": SkipCause.VOLTAGE_CLAMP,
    "the current is flat (it never changes)": SkipCause.FLAT_CURRENT,
    "this stimulus cannot reveal the electrode:": SkipCause.WEAK_STIMULUS,
    "the voltage does not follow the current.": SkipCause.NO_RESPONSE,
    "its gain looks wrong": Topic.WRONG_GAIN,
    "The current may not be the one that was injected": Topic.SUSPECT_CURRENT,
    "The stored current is out of step with the voltage": Topic.MISALIGNED,
    "The junction potential is negative": Topic.NEGATIVE_JUNCTION,
    "No current was injected": Topic.NO_CURRENT,
    "The file's bias current": Topic.BIAS_ADDED,
    "takes its electrode from the neighbouring sweeps": Topic.BORROWED,
    "weighed against the recording": Topic.TEST_WEIGHED,
    "The two disagree, so the test was not used": Topic.TEST_DISAGREES,
}


def recover(kind: type[_Value], stored: str | None, text: str) -> _Value:
    """Return the cause or the topic that is `stored` beside `text`, or that an old text implies.

    A value that only a later version knows counts as ``OTHER``.
    """
    found = [stored] if stored else [v for phrase, v in _OLD_PHRASES.items() if phrase in text]
    return next((kind(value) for value in found if value in list(kind)), kind.OTHER)


def list_remarks(electrode: Electrode | None) -> dict[str, Sequence[str]]:
    """Return an electrode's warnings and notes and their topics, under their names in a file."""
    lists: dict[str, Sequence[str]] = {}
    for name, topics in _TOPICS_OF.items():
        lists[name] = getattr(electrode, name, ())
        lists[topics] = list(map(topic_of, lists[name]))
    return lists


def read_remarks(lists: Mapping[str, Sequence[str]]) -> dict[str, Any]:
    """Return an electrode's ``warnings`` and ``notes`` from what `list_remarks` gave."""
    found = {}
    for name, topics in _TOPICS_OF.items():
        texts = lists.get(name, ())
        stored = dict(zip(texts, lists.get(topics, ()), strict=False))
        found[name] = tuple(recover(Topic, stored.get(text), text).remark(text) for text in texts)
    return found
