import json
from datetime import UTC, datetime, timedelta

import neo
import numpy as np
import pynwb
import pytest
import quantities as pq
from nwbinspector import Importance, inspect_nwbfile, inspect_nwbfile_object, load_config

from nwbcomp import InputError
from nwbcomp.io.formats import open_recording
from nwbcomp.io.nwb.convert import convert, write_signals
from nwbcomp.io.options import ReadOptions
from tests.io.formats.conftest import rc_sweep
from tests.io.formats.writers import write_wcp
from tests.validity import validate

RNG = np.random.default_rng(0)
COUNTS = RNG.integers(-8000, -6000, (3, 2500)).astype(">i2")
PICOAMPERES = RNG.normal(0, 100, (3, 2500))


@pytest.fixture
def converted(tmp_path):
    """Converts three sweeps of counts, and gives the recording and the file as PyNWB reads it."""
    np.savez(tmp_path / "cell.npz", voltage=COUNTS, current_pA=PICOAMPERES, rate_kHz=20)
    opened = []

    def run(**options):
        reading = ReadOptions(voltage_unit="0.01mV", **options)
        with open_recording(tmp_path / "cell.npz", reading) as source:
            opened.append(convert(source, tmp_path / "cell.nwb"))
        opened.append(pynwb.NWBHDF5IO(tmp_path / "cell.nwb"))
        return opened[0], opened[1].read()

    yield run
    for file in opened:
        file.close()


def test_plain_pynwb_finds_the_raw_sweeps_in_the_table(converted, tmp_path):
    _, nwbfile = converted()
    table = nwbfile.intracellular_recordings
    assert len(table) == 3
    for k in range(3):
        response = table["responses"]["response"][k].timeseries
        stimulus = table["stimuli"]["stimulus"][k].timeseries
        assert np.array_equal(response.data, COUNTS[k])
        np.testing.assert_allclose(response.get_data_in_units(), COUNTS[k] * 1e-5)
        np.testing.assert_allclose(stimulus.get_data_in_units(), PICOAMPERES[k] * 1e-12)
        assert (response.rate, response.sweep_number, response.data.compression) == (2e4, k, "gzip")
    assert validate(tmp_path / "cell.nwb") == []


def test_the_selection_carries_over_and_the_overrides_do_not(converted):
    recording, _ = converted(sweeps="2")
    (sweep,) = recording.sweeps
    assert (sweep.index, sweep.response.path) == (2, "/acquisition/sweep_2")
    np.testing.assert_allclose(sweep.load()[0].magnitude[:, 0], COUNTS[2] * 1e-5)
    assert recording.options.to_json() == {}


def test_nothing_is_invented(converted, tmp_path):
    recording, nwbfile = converted()
    assert nwbfile.session_start_time == datetime(1970, 1, 1, tzinfo=UTC)
    assert "start time is unknown" in nwbfile.notes
    assert str(tmp_path) not in nwbfile.notes + nwbfile.session_description
    assert "`metadata={'session_start_time': " in recording.warnings[-1]
    assert (nwbfile.subject, nwbfile.experimenter, nwbfile.lab) == (None, None, None)
    response = nwbfile.acquisition["sweep_0"]
    assert (response.bridge_balance, response.bias_current) == (None, None)
    # Older versions of PyNWB need a gain, even if it is unknown.
    assert np.isnan([response.gain, nwbfile.stimulus["sweep_0_stimulus"].gain]).all()


def test_a_local_time_without_a_zone_is_marked(converted):
    _, nwbfile = converted(metadata={"session_start_time": "2024-07-01T14:30"})
    assert "time zone is unknown" in nwbfile.notes


def test_with_the_users_metadata_the_inspector_is_content(converted):
    facts = {"subject_id": "m1", "species": "Mus musculus", "sex": "F", "age": "P30D"}
    facts |= {"session_start_time": "2024-07-01T14:30", "timezone": "+02:00", "cell_id": "c1"}
    _, nwbfile = converted(metadata=facts)
    assert nwbfile.session_start_time.utcoffset() == timedelta(hours=2)
    assert nwbfile.subject.species == "Mus musculus"
    level = Importance.BEST_PRACTICE_VIOLATION
    assert list(inspect_nwbfile_object(nwbfile, importance_threshold=level)) == []


def test_signals_come_back_as_they_were_written(tmp_path):
    timing = {"sampling_rate": 20 * pq.kHz, "t_start": 1500 * pq.ms}
    voltage = neo.AnalogSignal(COUNTS[0] / 100, "mV", **timing)
    current = neo.AnalogSignal(PICOAMPERES[0] / 1e3, "nA", **timing)
    write_signals(tmp_path / "a.nwb", [(voltage, current)], names=["a/b: c"], protocol="noise")
    with open_recording(tmp_path / "a.nwb") as recording:
        (sweep,) = recording.sweeps
        assert (sweep.name, sweep.protocol, sweep.start, sweep.rate) == (
            "a_b_ c",
            "noise",
            1.5,
            2e4,
        )
        for written, found in zip((voltage, current), sweep.load(), strict=True):
            np.testing.assert_allclose(found.rescale(written.units).magnitude, written.magnitude)
    with pytest.raises(InputError, match="does not convert"):
        write_signals(tmp_path / "b.nwb", [(current, voltage)])


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({}, []),
        ({"age": "P21D/P28D", "species": "Caenorhabditis elegans", "sex": "XX"}, []),
        ({"sex": "", "age": ""}, ["sex", "age"]),
        ({"species": "mouse", "sex": "male", "age": "P21"}, ["species", "sex", "age"]),
        ({"subject_id": "a/1", "session_id": "1/3"}, ["subject_id", "session_id"]),
    ],
)
def test_one_message_lists_what_the_inspector_misses_for_dandi(tmp_path, cli, changes, named):
    facts = {"subject_id": "m1", "species": "Mus musculus", "sex": "F", "age": "P30D"} | changes
    words = [f"--metadata={key}={value}" for key, value in facts.items() if value]
    for name in "ab":
        write_wcp(tmp_path / f"{name}.wcp", [rc_sweep(0), rc_sweep(1)])
    done = cli("compensate", tmp_path, "-o", tmp_path / "out", "--json", *words)
    file = json.loads(done.stdout)["files"][0]
    assert [text.split()[0] for text in file["missing_for_dandi"]] == named
    assert done.stderr.count("DANDI") == bool(named)
    level = {"config": load_config("dandi"), "importance_threshold": Importance.CRITICAL}
    assert len(list(inspect_nwbfile(file["output"], skip_validate=True, **level))) == len(named)
    assert validate(file["output"]) == []
