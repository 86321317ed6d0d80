"""Metadata about a recording session, which come from the file or from the user."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

from nwbcomp.core.errors import InputError

#: Keys that are fields of the NWB file, of its subject and of its electrodes.
SESSION_KEYS = (
    "session_description",
    "identifier",
    "session_id",
    "experiment_description",
    "experimenter",
    "lab",
    "institution",
    "protocol",
    "slices",
    "pharmacology",
    "notes",
)
SUBJECT_KEYS = ("subject_id", "species", "strain", "genotype", "sex", "age")
ELECTRODE_KEYS = ("cell_id", "location", "filtering")
#: Files that differ in one of these keys are not from the same cell.
IDENTITY_KEYS = ("subject_id", "cell_id")
KEYS = ("session_start_time", "timezone", "device", *SESSION_KEYS, *SUBJECT_KEYS, *ELECTRODE_KEYS)

#: The column of NWB's icephys tables that names a sweep's file, where several were joined.
SOURCE_FILE = "source_file"
#: The description of a column from a manifest is this text, then the header. It is parsed on
#: reading, and must not change.
OF_THE_MANIFEST = "The manifest's column "

#: NWB requires a start time. No real recording has this one, and the file's notes say so.
UNKNOWN_START = datetime(1970, 1, 1, tzinfo=UTC)

_DURATION = r"P(?=.)([\d.]+Y)?([\d.]+M)?([\d.]+W)?([\d.]+D)?(T([\d.]+[HMS])+)?"
# What the DANDI archive requires of the subject: each key's form, and an example of it.
_DANDI = {
    "subject_id": (r"[^/]+", "mouse12"),
    "species": (r"[A-Z][a-z]* [a-z]+|http://purl.obolibrary.org/obo/NCBITaxon_\d+", "Mus musculus"),
    "sex": (r"[MFOU]", "F"),
    "age": (rf"{_DURATION}|({_DURATION})?/({_DURATION})?", "P30D"),
}
_WORM, _WORM_SEX = "Caenorhabditis elegans", (r"XX|XO", "XX")


def missing_for_dandi(metadata: Mapping[str, Any]) -> list[str]:
    """Return the metadata that the DANDI archive requires and that are missing, with examples.

    >>> missing_for_dandi({"subject_id": "m1", "species": "Mus musculus", "age": "30 days"})
    ["sex (such as 'F')", "age (written like 'P30D', not '30 days')"]
    """
    forms = _DANDI | ({"sex": _WORM_SEX} if metadata.get("species") == _WORM else {})
    if "session_id" in metadata:
        forms["session_id"] = r"[^/]+", "2024-03-01-a"
    return [
        f"{key} (written like {example!r}, not {metadata[key]!r})"
        if key in metadata
        else f"{key} (such as {example!r})"
        for key, (form, example) in forms.items()
        if not re.fullmatch(form, metadata.get(key, ""))
    ]


def check_metadata(given: Mapping[str, Any]) -> dict[str, Any]:
    """Check the user's metadata, and return them as text, with the start time as a datetime."""
    if unknown := sorted(given.keys() - KEYS):
        raise InputError(f"{unknown[0]!r} is not a metadata key. Use one of {', '.join(KEYS)}.")
    metadata: dict[str, Any] = {key: str(value) for key, value in given.items() if value}
    if "timezone" in metadata:
        _zone(metadata["timezone"])
    if "session_start_time" in metadata:
        try:
            metadata["session_start_time"] = datetime.fromisoformat(metadata["session_start_time"])
        except ValueError as error:
            raise InputError(
                f"The session_start_time {metadata['session_start_time']!r} is not an ISO 8601 "
                "time. Write it like 2024-03-01T14:30+01:00."
            ) from error
    return metadata


def session_start(metadata: Mapping[str, Any]) -> tuple[datetime, str | None]:
    """Return the start time with the zone that NWB requires, and a note on any unknown part."""
    start = metadata.get("session_start_time")
    if start is None:
        return (
            UNKNOWN_START,
            "The session's start time is unknown, so 1970-01-01 is stored in its place.",
        )
    if start.tzinfo is not None:
        return start, None
    if "timezone" in metadata:
        return start.replace(tzinfo=_zone(metadata["timezone"])), None
    return start.replace(tzinfo=UTC), (
        "The session's time zone is unknown; its local time is stored as if it were UTC."
    )


def _zone(name: str) -> tzinfo | None:
    try:
        return datetime.strptime(name, "%z").tzinfo if name[0] in "+-" else ZoneInfo(name)
    except (ValueError, KeyError, OSError) as error:
        raise InputError(
            f"{name!r} is not a time zone. Write it like Europe/Paris or +01:00."
        ) from error
