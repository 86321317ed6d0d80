"""A run of files as one cell, and many cells, through the command line."""

import json
import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import h5py
import numpy as np
import pynwb
import pytest
import quantities as pq
from pynwb import icephys

import nwbcomp
from nwbcomp import simulation as sim
from nwbcomp.report import plot_resistance
from tests.clamp import RATE, clamp_sweeps
from tests.io.formats.writers import write_abf
from tests.validity import validate

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")


def write_test(path):
    """A membrane test of 40 MOhm at midnight, in NWB."""
    file = pynwb.NWBFile("A test.", "test", datetime(2024, 3, 1, tzinfo=UTC))
    device = file.create_device(name="amplifier")
    shared = {"rate": float(RATE), "gain": 1.0, "stimulus_description": "seal test"}
    shared["electrode"] = file.create_icephys_electrode(
        name="pipette", description="-", device=device, filtering="3 kHz Bessel"
    )
    for k, (command, current) in enumerate(zip(*clamp_sweeps(40e6, count=3), strict=True)):
        shared["starting_time"] = float(k)
        file.add_intracellular_recording(
            response=icephys.VoltageClampSeries(
                name=f"i{k}", data=current.magnitude[:, 0], resistance_comp_correction=0.0, **shared
            ),
            stimulus=icephys.VoltageClampStimulusSeries(
                name=f"v{k}", data=command.magnitude[:, 0], **shared
            ),
        )
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)


def write_sweeps(path, second, recordings):
    voltages, currents = (
        [getattr(one, name).rescale(unit).magnitude[:, 0] for one in recordings]
        for name, unit in (("voltage", "mV"), ("current", "pA"))
    )
    period = float(recordings[0].voltage.sampling_period.rescale("us"))
    channels = {("Vm", "mV"): voltages, ("Im", "pA"): currents}
    write_abf(path, channels, period=period, fields=[(24, "i", second)])


@pytest.fixture(scope="module")
def run_of_files(tmp_path_factory, sweeps):
    """A membrane test, steps, a ramp at another rate, and noise, named against their order."""
    folder = tmp_path_factory.mktemp("run") / "pyramid"
    folder.mkdir()
    write_test(folder / "d.nwb")
    write_sweeps(folder / "c.abf", 20, sweeps[:2])
    current = sim.step(1 * pq.s, amplitude=1 * pq.pA, rate=20 * pq.kHz)
    current = current.duplicate_with_new_data(np.linspace(0, 80, len(current)))
    ramp = sim.Rig(pipette=sim.Pipette(40 * pq.MOhm)).record(current)
    write_sweeps(folder / "b.abf", 40, [ramp])
    write_sweeps(folder / "a.abf", 60, sweeps[2:])
    return folder


@pytest.fixture(scope="module")
def joined(run_of_files, cli, tmp_path_factory):
    """The output, and what was printed of it as JSON."""
    output, files = tmp_path_factory.mktemp("joined") / "cell.nwb", sorted(run_of_files.iterdir())
    done = cli("compensate", *files, "--one-cell", "-o", output, "--json")
    assert done.exit_code == 0, done.stderr
    (entry,) = json.loads(done.stdout)["files"]
    return output, entry


@pytest.fixture
def cells(run_of_files, tmp_path):
    """That cell, another of one file, and one that is damaged."""
    shutil.copytree(run_of_files, tmp_path / "cells/pyramid")
    for name in ("basket", "broken"):
        (tmp_path / "cells" / name).mkdir()
    shutil.copy(run_of_files / "c.abf", tmp_path / "cells/basket")
    (tmp_path / "cells/broken/x.abf").write_bytes((run_of_files / "c.abf").read_bytes()[:7000])
    return tmp_path / "cells"


def test_every_sweep_is_tied_to_its_file_and_protocol(joined):
    output, _ = joined
    assert validate(output) == []
    with pynwb.NWBHDF5IO(output) as io:
        file = io.read()
        rows, runs = file.intracellular_recordings, file.icephys_sequential_recordings
        assert (
            list(rows["source_file"][:])
            == ["d.nwb"] * 3 + ["c.abf"] * 2 + ["b.abf"] + ["a.abf"] * 2
        )
        assert list(runs["source_file"][:]) == ["d.nwb", "c.abf", "b.abf", "a.abf"]
        assert runs["stimulus_type"][0] == "seal test"
        together = runs["simultaneous_recordings"].get(1, index=True)
        recordings = file.icephys_simultaneous_recordings["recordings"]
        assert [list(recordings.get(k, index=True)) for k in together] == [[3], [4]]
        series = [entry.timeseries for entry in rows["responses"]["response"][:]]
        assert [one.starting_time for one in series] == pytest.approx(
            [0, 1, 2, 20, 20.6, 40, 60, 61]
        )
        assert isinstance(series[0], icephys.VoltageClampSeries)
        assert series[0].resistance_comp_correction == 0
        expected = clamp_sweeps(40e6, count=1)[1][0].magnitude[:, 0]
        np.testing.assert_array_equal(series[0].get_data_in_units(), expected)


def test_the_ramp_is_compensated_and_the_membrane_test_is_stored(joined):
    output, entry = joined
    found = [sweep["resistance_MOhm"] for sweep in entry["sweeps"]]
    assert found == [None] * 3 + [pytest.approx(40, rel=0.04)] * 5
    (test,) = entry["membrane_tests"]
    assert (test["source_file"], test["sweep_count"]) == ("d.nwb", 3)
    with pynwb.NWBHDF5IO(output) as io:
        table = (
            io.read().processing["icephys"]["membrane_tests"].compensated_analysis_tables["tests"]
        )
        assert table["access_resistance"][0] == pytest.approx(40e6, rel=0.04)
    results = nwbcomp.read_results(output)
    assert "A membrane test was combined" in " ".join(results[0].notes)
    ((point, *_),) = plot_resistance(results).containers
    assert np.ravel(point.get_data()) == pytest.approx([1.02, test["access_resistance_MOhm"]])


def test_the_other_commands_take_the_cell(joined, cli, tmp_path):
    output = shutil.copy(joined[0], tmp_path)
    for command in (["verify"], ["info"], ["report"], ["analyze", "--in-place"], ["verify"]):
        assert cli(*command, output).exit_code == 0
    page = (tmp_path / "cell.html").read_text("utf-8")
    assert "Membrane tests in voltage clamp" in page
    assert "could not be compensated" not in page
    (again,) = json.loads(cli("membrane-test", output, "--json").stdout)["files"][0]["tests"]
    assert again == joined[1]["membrane_tests"][0]


def test_a_changed_membrane_test_fails_the_replay(joined, tmp_path):
    with h5py.File(output := shutil.copy(joined[0], tmp_path), "r+") as file:
        file["processing/icephys/membrane_tests/tests/access_resistance"][0] = 43e6
    assert not nwbcomp.verify(output)


def test_in_memory_gives_the_same_and_can_be_stored(run_of_files, joined, tmp_path):
    results = nwbcomp.compensate(nwbcomp.read(sorted(run_of_files.iterdir())))
    for ours, stored in zip(results, nwbcomp.read_results(joined[0]), strict=True):
        assert (ours.name, ours.voltage.t_start) == (stored.name, stored.voltage.t_start)
        np.testing.assert_allclose(ours.voltage.magnitude, stored.voltage.magnitude, atol=1e-6)
    file = pynwb.NWBFile("A cell.", "cell", datetime(2024, 3, 1, tzinfo=UTC))
    device = file.create_device(name="amplifier")
    file.create_icephys_electrode(name="left", description="-", device=device)
    nwbcomp.add_to_nwbfile(file, results)
    with pynwb.NWBHDF5IO(tmp_path / "new.nwb", "w") as io:
        io.write(file)
    assert nwbcomp.verify(tmp_path / "new.nwb")


def test_a_sweep_that_cannot_be_read_costs_the_cell_no_other(cells, raw_file, tmp_path):
    with h5py.File(raw_file, "r+") as file:
        samples, attributes = (
            file["acquisition/s1/data"][:],
            dict(file["acquisition/s1/data"].attrs),
        )
        del file["acquisition/s1/data"]
        data = file["acquisition/s1"].create_dataset("data", data=samples, fletcher32=True)
        data.attrs.update(attributes)
        place = data.id.get_chunk_info(1).byte_offset
    with raw_file.open("r+b") as stream:
        stream.seek(place)
        stream.write(b"damaged")
    summary = nwbcomp.compensate_file([raw_file, cells / "basket/c.abf"], tmp_path / "out.nwb")
    assert [bool(sweep.reason) for sweep in summary.sweeps] == [False, True] + [False] * 4
    assert "cell.nwb: The samples of 's1' cannot be read" in summary.sweeps[1].reason


def test_folders_become_cells_past_what_is_bad_and_are_not_done_twice(cells, cli):
    (cells / "pyramid/notes.csv").write_text("what,when\nbreak-in,noon\n")
    (cells / "cells.csv").write_text("file,cell\npyramid/a.abf,pyramid\n")
    for status in ("compensated", "done"):
        done = cli("compensate", cells, "--cells", "folders", "--json", "-m", "bridge")
        files = {file["cell"]: file for file in json.loads(done.stdout)["files"]}
        assert done.exit_code == 1
        assert {name: file["status"] for name, file in files.items()} == {
            "basket": status,
            "broken": "failed",
            "pyramid": status,
        }
        assert "broken: x.abf: The file is truncated" in done.stderr
        assert ("notes.csv" in done.stderr) == (status == "compensated")
    assert files["basket"]["output"] == str(cells / "basket/basket_compensated.nwb")
    assert (cells / "summary.csv").read_text().splitlines()[1].startswith("basket,")


def test_a_manifests_columns_reach_the_file(cells, tmp_path):
    lines = [
        "File;Cell;Subject;Species;Genotype;LJP (mV);Drug;id",
        "pyramid\\c.abf;p/1;m7;Mus musculus;Pvalb-Cre;14,5;none;1",
        "pyramid\\a.abf;p/1;m7;;;14,5;10 µM <TTX>;2",
        "pyramid\\gone.abf;p/1",
        "basket;b;m8",
        "copy\\a.abf;mixed;m1",
        "copy\\c.abf;mixed;m2",
    ]
    shutil.copytree(cells / "pyramid", cells / "copy")
    (cells / "cells.csv").write_text("\r\n".join(lines), encoding="cp1252")
    with ThreadPoolExecutor(2) as pool:
        first, second, third = nwbcomp.compensate_files(
            [], tmp_path / "out", "bridge", cells=cells / "cells.csv", executor=pool
        )
    assert (first.output.name, second.output.name) == ("p_1.nwb", "b.nwb")
    assert "gone.abf: There is no such file" in first.warnings[-1]
    assert "more than one subject id: 'm1' and 'm2'" in third.error
    assert validate(first.output) == []
    with warnings.catch_warnings(action="error"), pynwb.NWBHDF5IO(first.output) as io:
        file = io.read()
        subject, runs = file.subject, file.icephys_sequential_recordings
        assert (subject.subject_id, subject.species, subject.genotype) == (
            "m7",
            "Mus musculus",
            "Pvalb-Cre",
        )
        assert file.icephys_electrodes["Vm"].cell_id == "p/1"
        assert (list(runs["Drug"][:]), list(runs["id_2"][:])) == (
            ["none", "10 µM <TTX>"],
            ["1", "2"],
        )
        assert file.processing["icephys"]["compensation"].junction_potential == pytest.approx(
            0.0145
        )


def test_inputs_narrow_a_manifest_and_processes_take_its_cells(cells, cli):
    (cells / "m.txt").write_text("file\tcell\nbasket/c.abf\tb\npyramid/c.abf\tp\nbroken\tx\n")
    flags = "--cells", cells / "m.txt", "-m", "bridge", "--jobs", 2, "--json"
    done = cli("compensate", cells / "basket", cells / "pyramid", *flags)
    assert [file["cell"] for file in json.loads(done.stdout)["files"]] == ["b", "p"]
    assert (done.exit_code, (cells / "p_compensated.nwb").exists()) == (0, True)
    assert "does not list" in done.stderr


def test_files_of_two_cells_are_refused_unless_the_user_insists(cells, cli, tmp_path):
    words = "compensate", cells / "basket", cells / "pyramid/c.abf", "--one-cell", "-m", "bridge"
    done = cli(*words, "-o", tmp_path / "out.nwb")
    assert (done.exit_code, (tmp_path / "out.nwb").exists()) == (1, False)
    assert "do not seem to be of one cell" in done.stderr
    assert cli(*words, "-o", tmp_path / "out.nwb", "--insist").exit_code == 0
    sources = [segment.file_origin for segment in nwbcomp.read(tmp_path / "out.nwb").segments]
    assert sorted(set(sources)) == ["basket/c.abf", "pyramid/c.abf"]


def test_no_recording_of_a_cell_is_overwritten(cells, cli):
    raw = cells / "pyramid/d.nwb"
    before = raw.read_bytes()
    done = cli("compensate", cells / "pyramid", "--one-cell", "-o", raw, "--overwrite")
    assert (done.exit_code, raw.read_bytes()) == (1, before)
    assert "is one of the inputs" in done.stderr


@pytest.mark.parametrize(
    "flags",
    [
        ["--one-cell", "--in-place"],
        ["--one-cell", "--cells", "folders"],
        ["--cells", "folder"],
        ["--cells", "folders", "-o", "one.nwb"],
    ],
)
def test_wrong_calls(cells, cli, flags):
    assert cli("compensate", cells, *flags).exit_code == 2


def test_a_real_cell(test_data, tmp_path):
    files = sorted((test_data / "recordings/one_cell").glob("*.abf"))
    summary = nwbcomp.compensate_file([files[k] for k in (10, 7, 6, 5, 0)], tmp_path / "cell.nwb")
    assert not any("sine sweep" in text for text in summary.warnings)
    assert len(summary.compensated) == 11 + 3 + 17
    (test,) = summary.membrane_tests
    for sweep in summary.compensated:
        assert sweep.resistance_MOhm == pytest.approx(
            test.figures["access_resistance"] / 1e6, rel=0.15
        )
        assert sweep.resistance_error_MOhm < 1.5
