"""Several files as one recording. The files' start times, samples and filters are known."""

from datetime import UTC, datetime, timedelta, timezone

import h5py
import numpy as np
import pynwb
import pytest
import quantities as pq

import nwbcomp
from nwbcomp import FileError, InputError
from nwbcomp.io.formats import open_recording
from nwbcomp.io.nwb.convert import convert
from nwbcomp.io.options import ReadOptions
from tests.io.formats.writers import write_abf
from tests.validity import validate

MIDNIGHT = datetime(2024, 3, 1)
TOLERANCE = {"volts": 4e-6, "amperes": 2e-14}


@pytest.fixture
def abf(tmp_path):
    """Writes sweeps that follow each other at once, from `second` seconds after `MIDNIGHT`."""

    def write(name, second, pairs, period=100.0, lowpass=None):
        voltages, currents = np.swapaxes(pairs, 0, 1)
        fields = [(24, "i", second)]
        fields += [(4512, "h", 1), (4576, "f", 1), (4640, "f", lowpass)] if lowpass else []
        channels = {("Vm", "mV"): voltages * 1e3, ("Im", "pA"): currents * 1e12}
        return write_abf(tmp_path / name, channels, period=period, fields=fields)

    return write


@pytest.fixture
def undated(tmp_path):
    def write(name, pair):
        np.savez(tmp_path / name, voltage_V=pair[0], current_A=pair[1], rate_Hz=1e4)
        return tmp_path / name

    return write


def starts(found):
    return pytest.approx([sweep.start for sweep in found.sweeps], abs=1e-9)


def test_files_are_put_in_order_and_on_one_clock(abf, pairs, read, same):
    found = read([abf("a.abf", 160, pairs[2:]), abf("b.abf", 100, pairs[:2])])
    same(found, pairs, **TOLERANCE)
    assert starts(found) == [0, 0.4, 60]
    assert found.metadata["session_start_time"] == MIDNIGHT + timedelta(seconds=100)
    assert [(s.name, s.source, s.index, s.sweep_number) for s in found.sweeps] == [
        ("b_sweep_0", "b.abf", 0, 0),
        ("b_sweep_1", "b.abf", 1, 1),
        ("a_sweep_0", "a.abf", 2, 2),
    ]
    assert [signal.t_start for signal in found.sweeps[2].load()] == [60 * pq.s] * 2
    assert not found.warnings


def test_a_list_of_one_file_is_that_file(nwb, pairs):
    nwb.sweep(0, *pairs[0])
    with open_recording([nwb.save()]) as recording:
        assert recording.is_nwb
        assert (recording.sweeps[0].name, recording.sweeps[0].source) == ("v0", None)


def test_nwb_files_of_one_session_are_ordered_by_their_sweeps(nwb, pairs, read, same, tmp_path):
    earlier = type(nwb)(tmp_path / "earlier.nwb")
    earlier.sweep(3, *pairs[0])
    nwb.sweep(7, *pairs[1])
    with open_recording([nwb.save(), earlier.save()]) as recording:
        assert not recording.is_nwb
        assert "identifier" not in recording.metadata
        for sweep in recording.sweeps:
            assert (sweep.response, sweep.stimulus, sweep.electrode_path, sweep.row) == (None,) * 4
    assert not any(part.file for part in recording.parts)
    h5py.File(earlier.path, "r+").close()  # This fails while it is open.
    found = read([nwb.path, earlier.path])
    same(found, pairs[:2])
    assert starts(found) == [6, 14]
    assert [sweep.sweep_number for sweep in found.sweeps] == [3, 7]


def test_an_nwb_files_times_count_from_its_reference_time(abf, nwb, pairs, read):
    nwb.sweep(1, *pairs[0])
    with h5py.File(nwb.save(), "r+") as file:
        file["timestamps_reference_time"][()] = "2024-03-01T00:02:00+00:00"
    assert starts(read([nwb.path, abf("a.abf", 100, pairs[1:2])])) == [0, 22]


def test_a_file_without_a_start_time_follows_the_one_before_it(abf, undated, pairs, read, same):
    first, last = abf("a.abf", 100, pairs[:1]), abf("c.abf", 130, pairs[2:])
    middle = undated("b.npz", pairs[1])
    found = read([last, first, middle])
    same(found, pairs, **TOLERANCE)
    assert starts(found) == [0, 0.4, 30]
    assert "b.npz gives no start time of its own, and was taken to follow a.abf" in found.warnings
    assert starts(read([middle, first, last])) == [0, 30, 30.4]


def test_files_without_any_start_time_keep_their_order(undated, pairs, read, same):
    paths = [undated(f"{name}.npz", pair) for name, pair in zip("cab", pairs, strict=True)]
    found = read(paths)
    same(found, pairs)
    assert starts(found) == [0, 0.4, 0.8]
    assert "session_start_time" not in found.metadata


def test_the_users_start_time_is_that_of_the_whole(abf, pairs, read):
    paths = [abf("a.abf", 100, pairs[:1]), abf("b.abf", 130, pairs[1:2])]
    found = read(paths, metadata={"session_start_time": "2020-01-01T00:00+00:00"})
    assert starts(found) == [0, 30]
    assert found.metadata["session_start_time"] == datetime(2020, 1, 1, tzinfo=UTC)


def test_local_times_beside_a_time_with_a_zone(abf, nwb, pairs, read):
    nwb.sweep(0, *pairs[0])
    paths = [nwb.save(), abf("a.abf", 100, pairs[1:2])]
    found = read(paths)
    assert starts(found) == [0, 100]
    assert "a.abf gives no time zone for its start time" in found.warnings
    found = read(paths, metadata={"timezone": "+01:00"})
    assert [sweep.source for sweep in found.sweeps] == ["a.abf", "cell.nwb"]
    assert starts(found) == [0, 3500]
    assert found.metadata["session_start_time"].tzinfo == timezone(timedelta(hours=1))


@pytest.mark.parametrize(
    ("second", "objection"),
    [
        (100, "b.abf begins 1.2 s before a.abf ends"),
        (100 + 9 * 3600, "b.abf was recorded 9 hours after a.abf, on 2024-03-01"),
    ],
)
def test_files_of_other_cells_are_refused_unless_the_user_insists(
    abf, pairs, read, second, objection
):
    paths = [abf("a.abf", 100, pairs), abf("b.abf", second, pairs)]
    with pytest.raises(InputError, match=f"not seem to be of one cell: {objection}.*`insist=True`"):
        read(paths)
    found = read(paths, insist=True)
    assert len(found.sweeps) == 6
    assert objection in found.warnings


def test_files_of_other_subjects_are_refused_and_one_subject_is_kept(
    nwb, abf, pairs, read, tmp_path
):
    other = type(nwb)(tmp_path / "other.nwb")
    for k, builder in enumerate([nwb, other]):
        builder.sweep(k, *pairs[k])
        builder.file.subject = pynwb.file.Subject(subject_id=f"m{k}", species="Mus musculus")
    with pytest.raises(
        InputError, match=r"cell\.nwb has the subject_id 'm0' and other\.nwb has 'm1'"
    ):
        read([nwb.save(), other.save()])
    metadata = read([nwb.path, abf("a.abf", 100, pairs)]).metadata
    assert (metadata["subject_id"], metadata["species"]) == ("m0", "Mus musculus")


def test_lone_electrodes_are_one_whatever_their_names(abf, nwb, pairs, read):
    nwb.sweep(0, *pairs[0])
    found = read([nwb.save(), abf("a.abf", 100, pairs[1:])], electrodes="left")
    assert [sweep.electrode for sweep in found.sweeps] == ["left"] * 3
    assert "'left', 'Vm' were taken as the same" in found.warnings


def test_several_electrodes_are_matched_by_name(nwb, pairs, read, same, tmp_path):
    later = type(nwb)(tmp_path / "later.nwb")
    nwb.sweep(0, *pairs[0], electrode=0)
    nwb.sweep(1, *pairs[1], electrode=1)
    later.sweep(5, *pairs[2], electrode=1)
    paths = [nwb.save(), later.save()]
    same(read(paths, electrodes="right"), pairs[1:])
    same(read(paths, electrodes="left"), pairs[:1])


def test_sweeps_are_selected_from_the_whole(abf, pairs, read, same):
    paths = [abf("a.abf", 100, pairs[:2]), abf("b.abf", 130, pairs[2:])]
    same(read(paths, sweeps="1-2"), pairs[1:], **TOLERANCE)
    same(read(paths, sweeps="b_*"), pairs[2:], **TOLERANCE)
    with pytest.raises(InputError, match="from 0 to 2"):
        read(paths, sweeps="3")


def test_files_of_one_name_give_distinct_sweeps(abf, undated, pairs, read):
    found = read([abf("a.abf", 100, pairs[:1]), undated("a.npz", pairs[1])])
    assert len({sweep.name for sweep in found.sweeps}) == 2


def test_errors_name_the_file_and_leave_none_open(abf, nwb, pairs, tmp_path):
    nwb.sweep(0, *pairs[0])
    good, bad = nwb.save(), abf("a.abf", 100, pairs)
    with open_recording([good, bad]) as recording:
        bad.write_bytes(bad.read_bytes()[:-100])
        with pytest.raises(InputError, match=r"^a\.abf: The file is truncated"):
            recording.sweeps[-1].load()
    with pytest.raises(FileError, match=r"^a\.abf: The file is truncated") as caught:
        open_recording([good, bad])
    h5py.File(good, "r+").close()  # This fails while it is open, which `caught` would keep it.
    assert caught.value.__cause__
    with pytest.raises(InputError, match=r"^cell\.nwb: The file is named twice"):
        open_recording([good, good])
    with pytest.raises(InputError, match="no files"):
        open_recording([])


def test_conversion_keeps_what_differs_between_the_files(abf, nwb, pairs, read, same, tmp_path):
    voltage, current = pairs[0]
    response = nwb.response("v", voltage, bridge_balance=5e6, bias_current=-5e-10)
    nwb.row(response, nwb.stimulus("i", current))
    paths = [
        nwb.save(),
        abf("at 9kHz.abf", 100, pairs[1:2], period=50.0, lowpass=6000),
        abf("b.abf", 130, pairs[2:], lowpass=2000),
    ]
    with open_recording(paths, ReadOptions(sweeps="1")) as recording:
        converted = convert(recording, tmp_path / "all.nwb")
    converted.close()
    assert [(s.name, s.source) for s in converted.sweeps] == [("at 9kHz_sweep_0", "at 9kHz.abf")]
    found = read(tmp_path / "all.nwb")
    same(found, pairs, **TOLERANCE)
    assert starts(found) == [0, 100, 130]
    assert [(s.rate, s.voltage.lowpass, s.bridge_balance, s.lacks_bias) for s in found.sweeps] == [
        (1e4, None, 5e6, True),
        (2e4, 6000, None, False),
        (1e4, 2000, None, False),
    ]
    assert validate(tmp_path / "all.nwb") == []
    with pynwb.NWBHDF5IO(tmp_path / "all.nwb") as io:
        nwbfile = io.read()
        assert len(nwbfile.icephys_electrodes) == 1
        assert "in b.abf." in nwbfile.acquisition["b_sweep_0"].description
        assert all(path.name in nwbfile.notes for path in paths)
        assert str(tmp_path) not in nwbfile.notes + nwbfile.session_description


@pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")
def test_the_resistance_is_followed_across_files(abf, simulate):
    paths = [
        abf(f"{k}.abf", 60 * k, [simulate(k, 20_000, megaohms * 1e6)])
        for k, megaohms in enumerate([30, 40, 50])
    ]
    with open_recording(paths[::-1]) as recording:
        results = nwbcomp.compensate(recording.block())
    found = [np.median(result.resistance.rescale(pq.MOhm).magnitude) for result in results]
    assert found == pytest.approx([30, 40, 50], rel=0.05)


def test_a_real_cell(test_data, read):
    paths = sorted((test_data / "recordings/one_cell").glob("171116sh_001[5-9].abf"))
    found = read(paths[::-1])
    assert list(dict.fromkeys(sweep.source for sweep in found.sweeps)) == [p.name for p in paths]
    assert len({sweep.electrode for sweep in found.sweeps}) == 1
    assert np.all(np.diff([sweep.start for sweep in found.sweeps]) > 0)
    assert {s.source for s in found.sweeps if s.skip_reason} == {"171116sh_0015.abf"}
