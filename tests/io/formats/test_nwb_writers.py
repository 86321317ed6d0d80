"""NWB files as other programs lay them out: in linked files, with templates, and with monitors."""

import shutil
from datetime import UTC, datetime

import h5py
import neo
import numpy as np
import pynwb
import pytest
import quantities as pq
from pynwb.icephys import CurrentClampStimulusSeries

import nwbcomp
from tests.validity import validate

quietly = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")
DAY = datetime(2024, 3, 1, tzinfo=UTC)


def check_result(cli, path, output, count=3, **options):
    """Compensates it, and checks that every command can work with the output."""
    summary = nwbcomp.compensate_file(path, output, **options)
    found = [sweep.resistance_MOhm for sweep in summary.sweeps]
    assert found == pytest.approx([40] * count, rel=0.05)
    assert validate(output) == []
    assert cli("verify", output).exit_code == 0
    assert [len(s.analogsignals) for s in nwbcomp.read(output).segments] == [3] * count
    assert [len(s.analogsignals) for s in nwbcomp.read(output, sweeps="1").segments] == [3]
    with pynwb.NWBHDF5IO(output) as io:
        run = io.read().processing["icephys"]["compensation"]
        return {trace.electrode.name for _, _, trace in run.sweeps["compensated"][:]}


@pytest.fixture
def linked(nwb, pairs):
    """Turns members of a file of three sweeps into links to a copy of it."""

    def link(*paths):
        for k, pair in enumerate(pairs):
            nwb.sweep(k, *pair, table=False)
        (nwb.path.parent / "parts").mkdir()
        shutil.copy(nwb.save(), nwb.path.parent / "parts/part.nwb")
        with h5py.File(nwb.path, "r+") as file:
            for path in paths:
                del file[path]
                file[path] = h5py.ExternalLink("parts/part.nwb", path)
        return nwb.path

    return link


@quietly
@pytest.mark.parametrize(
    "path", ["acquisition/v1", "stimulus/presentation/i2", "acquisition/v0/data", "acquisition"]
)
def test_sweeps_in_a_linked_file(linked, pairs, read, same, cli, tmp_path, path):
    same(read(source := linked(path)), pairs)
    part = (tmp_path / "parts/part.nwb").read_bytes()
    output = tmp_path / "far/out.nwb"
    assert check_result(cli, source, output, holding_current=20 * pq.pA) == {"left"}
    assert (tmp_path / "parts/part.nwb").read_bytes() == part
    with h5py.File(tmp_path / "parts/part.nwb", "r+"):
        pass  # This fails if a handle is still open.


@quietly
def test_a_linked_sweep_can_be_the_calibration(linked, cli, tmp_path):
    options = {"method": "aec", "calibration_sweeps": "v1"}
    output = nwbcomp.compensate_file(linked("acquisition/v1"), tmp_path / "o.nwb", **options).output
    assert cli("verify", output).exit_code == 0


@pytest.mark.parametrize("path", ["acquisition/v2", "acquisition/v2/data"])
def test_a_missing_linked_file_is_named(linked, pairs, read, same, tmp_path, path):
    source = linked(path)
    (tmp_path / "parts/part.nwb").unlink()
    same(found := read(source), pairs[:2])
    assert "parts/part.nwb" in found.warnings + str(found.reasons)


def test_a_file_of_nothing_but_broken_links_says_so(linked, read, tmp_path):
    source = linked("acquisition")
    (tmp_path / "parts/part.nwb").write_text("Not HDF5.")
    with pytest.raises(nwbcomp.FileError, match=r"parts/part\.nwb"):
        read(source)


def template(nwb, k, current, **fields):
    series = CurrentClampStimulusSeries(
        name=f"t{k}", data=current, electrode=nwb.electrodes[0], rate=1e4, gain=1.0, **fields
    )
    nwb.file.add_stimulus_template(series)
    return series


@quietly
@pytest.mark.parametrize("way", ["table", "number", "name"])
def test_a_stimulus_that_is_only_a_template(nwb, pairs, read, same, cli, tmp_path, way):
    for k, (voltage, current) in enumerate(pairs):
        response = nwb.response(
            f"v{k}", voltage, start=2 * k, number=k if way == "number" else None
        )
        played = template(nwb, k, current, sweep_number=np.uint32(k) if way == "number" else None)
        if way == "table":
            nwb.row(response, stimulus_template=played)
    options = {"current_channel": "t*"} if way == "name" else {}
    same(found := read(nwb.save(), **options), pairs)
    assert ("template" in found.warnings) == (way != "name")
    check_result(cli, nwb.path, tmp_path / "out.nwb", **options)


def test_a_presented_stimulus_outranks_its_template(nwb, pairs, read, same):
    voltage, current = pairs[0]
    nwb.row(nwb.response("v", voltage), stimulus_template=template(nwb, 0, 2 * current))
    nwb.stimulus("i", current)
    same(found := read(nwb.save()), pairs[:1])
    assert not found.warnings


def test_a_short_template_has_no_known_place(nwb, pairs, read):
    nwb.response("v", pairs[0][0], number=0)
    template(nwb, 0, pairs[0][1][:1000], sweep_number=np.uint32(0))
    assert "does not say where" in read(nwb.save()).reasons[0]


def write_with_neo(path, blocks):
    """`blocks` maps names to segments, each a list of a name, samples in SI, and a unit."""
    made = [neo.Block(name=name) for name in blocks]
    for block, segments in zip(made, blocks.values(), strict=True):
        for k, signals in enumerate(segments):
            block.segments.append(segment := neo.Segment(name=f"{block.name} sweep{k}"))
            for name, samples, unit in signals:
                signal = neo.AnalogSignal(samples, unit[-1], sampling_rate=10 * pq.kHz, name=name)
                segment.analogsignals.append(signal.rescale(unit))
    facts = {"session_start_time": DAY, "identifier": "a", "session_description": "A test."}
    neo.io.NWBIO(str(path), "w", **facts).write_all_blocks(made, validate=False)
    return path


def both(pair):
    return [("Iinj", pair[1], "nA"), ("Vm", pair[0], "mV")]


@pytest.mark.filterwarnings("ignore")
def test_plain_series_as_neo_writes_them(tmp_path, pairs, read, same, cli):
    same(read(path := write_with_neo(tmp_path / "a.nwb", {"cell": map(both, pairs)})), pairs)
    assert check_result(cli, path, tmp_path / "out.nwb") == {"electrode_0"}
    again = nwbcomp.compensate_file(tmp_path / "out.nwb", in_place=True)
    assert {sweep.electrode for sweep in again.sweeps} == {"electrode_0"}


@pytest.mark.filterwarnings("ignore")
def test_neos_blocks_are_kept_apart(tmp_path, pairs, cli):
    path = write_with_neo(tmp_path / "a.nwb", {"a": map(both, pairs[:2]), "b": [both(pairs[2])]})
    assert check_result(cli, path, tmp_path / "out.nwb") == {"a_electrode_0", "b_electrode_0"}


@pytest.mark.filterwarnings("ignore")
def test_two_voltages_in_a_segment_need_naming(tmp_path, pairs, read, same):
    segments = [[*both(pair), ("Other", pairs[0][0], "mV")] for pair in pairs]
    path = write_with_neo(tmp_path / "a.nwb", {"cell": segments})
    assert ["`voltage_channel=`" in reason for reason in read(path).reasons] == [True] * 6
    same(read(path, voltage_channel="*Vm*"), pairs)


@pytest.mark.filterwarnings("ignore")
def test_a_current_of_another_segment_is_not_taken(tmp_path, pairs, read):
    path = write_with_neo(tmp_path / "a.nwb", {"cell": [both(pairs[0])[1:], both(pairs[1])[:1]]})
    assert "No stimulus could be paired" in read(path).reasons[0]


@pytest.mark.filterwarnings("ignore")
def test_plain_series_in_voltage_clamp_are_recognised(tmp_path, read):
    command = np.repeat([-0.07, -0.08], 2000)
    current = np.r_[np.zeros(2000), -1e-9 * np.exp(-np.arange(2000) / 10) - 5e-11]
    path = write_with_neo(tmp_path / "a.nwb", {"cell": [both((command, current))]})
    assert "voltage clamp" in read(path).reasons[0]


@quietly
@pytest.mark.parametrize("scale", [0.3, 0.0])
def test_a_monitor_on_another_electrode_outranks_the_command(
    nwb, pairs, read, same, cli, tmp_path, scale
):
    for k, (voltage, current) in enumerate(pairs):
        nwb.sweep(k, voltage, scale * current, number=None)
        monitor = {"start": 2 * k, "electrode": 1}
        nwb.row(
            nwb.response(f"m{k}", current, **monitor), nwb.stimulus(f"c{k}", 0 * current, **monitor)
        )
    same(found := read(nwb.save()), pairs)
    assert "taken as the recorded current of left" in found.warnings
    assert check_result(cli, nwb.path, tmp_path / "out.nwb") == {"left"}


def test_a_monitor_in_one_long_series_with_gaps(nwb, pairs, read, same):
    times = np.concatenate([2 * k + np.arange(4000) / 1e4 for k in range(3)])
    voltage, current = np.concatenate(pairs, axis=1)
    for electrode, samples in enumerate([voltage, current]):
        series = nwb.response(f"ch{electrode}", samples, electrode=electrode, timestamps=times)
        for k in range(3):
            nwb.row(series, response_start_index=4000 * k, response_index_count=4000)
    same(read(nwb.save()), pairs)


def test_a_current_that_the_voltage_does_not_follow_is_not_its_monitor(nwb, pairs, read, same):
    nwb.sweep(0, *pairs[0])
    nwb.row(nwb.response("m", pairs[1][1], electrode=1, number=0))
    same(found := read(nwb.save()), pairs[:1])
    assert "were not used" in found.warnings


def test_each_of_two_cells_gets_its_own_monitor(nwb, pairs, read, same):
    device = nwb.electrodes[0].device
    for name in "ab":
        nwb.electrodes.append(
            nwb.file.create_icephys_electrode(name=name, description="-", device=device)
        )
    for k, samples in enumerate([pairs[0][0], pairs[1][0], pairs[1][1], pairs[0][1]]):
        nwb.row(nwb.response(f"ch{k}", samples, electrode=k))
    same(read(nwb.save()), pairs[:2])


def test_neuroconvs_copy_gives_the_samples_of_its_source(test_data, read, same):
    original = read(test_data / "recordings/abf/2020_03_02_0000.abf")
    copy = read(test_data / "recordings/nwb/neuroconv_2020_03_02_0000.nwb")
    same(copy, original.samples, volts=1e-7, amperes=1e-15)


@quietly
def test_results_added_to_a_new_file_can_be_read_reported_and_analysed(tmp_path, sweeps, cli):
    nwbfile = pynwb.NWBFile("New.", "new", DAY)
    device = nwbfile.create_device(name="amplifier")
    nwbfile.create_icephys_electrode(name="pipette", description="-", device=device)
    block = neo.Block()
    for one in sweeps:
        block.segments.append(segment := neo.Segment())
        segment.analogsignals.extend([one.voltage.copy(), one.current.copy()])
    for method in ("bridge", "robust"):
        nwbcomp.add_to_nwbfile(nwbfile, nwbcomp.compensate(block, method=method))
    with pynwb.NWBHDF5IO(path := tmp_path / "new.nwb", "w") as io:
        io.write(nwbfile)

    segments = nwbcomp.read(path).segments
    assert [len(segment.analogsignals) for segment in segments] == [4] * 4
    raw = segments[2].analogsignals[0].magnitude
    np.testing.assert_allclose(raw, sweeps[2].voltage.rescale("V").magnitude)
    assert "4 of 4 sweeps usable" in cli("info", path).stdout
    assert cli("report", path, "-o", tmp_path / "page.html", "--sweeps", "1-3").exit_code == 0
    assert cli("analyze", path, "--sweeps", "0-1").exit_code == 0
