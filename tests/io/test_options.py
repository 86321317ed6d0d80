import json

import pytest
import quantities as pq

from nwbcomp import InputError
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.selection import select


def test_what_changes_the_samples_survives_json_and_paths_do_not():
    options = ReadOptions(
        voltage_unit=pq.mV, rate=20 * pq.kHz, current_channel=0, swap=True, current_file="/a/b.npy"
    )
    again = ReadOptions.from_json(json.loads(json.dumps(options.to_json())))
    assert (again.size_of("voltage_unit"), again.size_of("rate")) == (1e-3, 2e4)
    assert (again.current_channel, again.swap, again.current_file) == ("0", True, None)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"voltage_unit": "pA"}, "like mV"),
        ({"current_unit": "__import__('os')"}, "not a known unit"),
        ({"rate": 20000}, "like 20kHz"),
        ({"rate": "20000"}, "like 20kHz"),
        ({"rate": "-1kHz"}, "not positive"),
        ({"pairing": "luck"}, "auto, table"),
        ({"decimal": ";"}, "decimal mark"),
        ({"encoding": "zip"}, "not a text encoding"),
        ({"metadata": {"colour": "red"}}, "not a metadata key"),
        ({"metadata": {"session_start_time": "01/02/2024"}}, "ISO 8601"),
        ({"metadata": {"timezone": "Nowhere/Town"}}, "not a time zone"),
        ({"sweep": 1}, "not an option"),
    ],
)
def test_wrong_options(keywords, message):
    with pytest.raises(InputError, match=message):
        ReadOptions.of(**keywords)


@pytest.mark.parametrize(
    ("terms", "expected"),
    [("1-2", [1, 2]), ("3, 0, 3", [3, 0]), ("STEP*", [0, 1]), ("a, b", [2]), ("v[0]", [3])],
)
def test_selection(terms, expected):
    assert select(terms, ["step 1", "step 2", "a, b", "v[0]"], "sweep") == expected


@pytest.mark.parametrize("terms", ["2", "1-0", "0-999999999", "", "x*"])
def test_a_term_that_matches_nothing(terms):
    with pytest.raises(InputError, match="No sweep matches"):
        select(terms, ["a", "b"], "sweep")
