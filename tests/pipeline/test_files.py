"""What a compensated file holds."""

import json
import subprocess
import sys

import h5py
import numpy as np
import nwbinspector
import pynwb
import pytest
import quantities as pq
from elephant import spectral, spike_train_generation

import nwbcomp
from nwbcomp import FileError, InputError
from tests.validity import validate

quietly = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")

PLAIN = """
import json, sys, pynwb
with pynwb.NWBHDF5IO(sys.argv[1]) as io:
    run = io.read().processing["icephys"]["compensation"]
    trace = run.sweeps["compensated"][3][2]
    print(json.dumps({
        "method": run.method,
        "status": list(run.sweeps["status"][:]),
        "ohms": list(run.sweeps["resistance"][:]),
        "volts": trace.get_data_in_units()[:50].tolist(),
        "links": [trace.electrode.name, trace.raw_response.name, trace.raw_stimulus.name],
        "is_series": isinstance(trace, pynwb.icephys.CurrentClampSeries),
        "imported": "nwbcomp" in sys.modules,
    }))
"""


def contents(path):
    """Every dataset's samples and every object's attributes."""
    found = {}

    def keep(name, item):
        found[name] = sorted((key, repr(value)) for key, value in item.attrs.items())
        if isinstance(item, h5py.Dataset):
            found[name].append(repr(np.asarray(item[()]).tolist()))

    with h5py.File(path) as file:
        file.visititems(keep)
    return found


def findings(path):
    messages = nwbinspector.inspect_nwbfile(path, skip_validate=True)
    return {(message.check_function_name, message.location) for message in messages}


def test_plain_pynwb_reads_it_without_us(done_file, sweeps):
    run = subprocess.run([sys.executable, "-c", PLAIN, done_file], capture_output=True, check=True)
    found = json.loads(run.stdout)
    assert found.pop("ohms") == pytest.approx([40e6] * 4, rel=0.03)
    assert found.pop("volts") == pytest.approx(sweeps[3].ideal.magnitude[:50, 0] / 1e3, abs=5e-4)
    assert found == {
        "method": "robust",
        "status": ["compensated"] * 4,
        "links": ["pipette", "s3", "i3"],
        "is_series": True,
        "imported": False,
    }


@pytest.mark.filterwarnings("ignore")
def test_it_is_valid_and_adds_no_finding_with_every_analysis(raw_file, done_file, cli):
    assert findings(done_file) <= findings(raw_file)
    for command in ("analyze", "impedance"):
        assert cli(command, done_file, "--in-place").exit_code == 0
    assert pynwb.validate(path=str(done_file)) == []
    # The table of cells has a row for each, and the Inspector remarks on any table of one row.
    assert findings(done_file) - findings(raw_file) == {("check_single_row", None)}


def test_everything_that_was_there_is_kept(raw_file):
    with h5py.File(raw_file, "r+") as file:
        file["general/labnotebook/values"] = np.arange(5)
    before, original = contents(raw_file), raw_file.read_bytes()
    del before["identifier"], before["file_create_date"]
    assert before.items() <= contents(nwbcomp.compensate_file(raw_file).output).items()
    assert raw_file.read_bytes() == original


def test_it_holds_no_local_path(originals):
    assert str(originals[1].parent).encode() not in originals[1].read_bytes()


def test_what_is_read_back_is_what_was_computed(raw_file, done_file):
    computed = nwbcomp.compensate(nwbcomp.read(raw_file))
    for stored, fresh in zip(nwbcomp.read_results(done_file), computed, strict=True):
        np.testing.assert_allclose(stored.voltage.magnitude, fresh.voltage.magnitude, atol=1e-7)
        np.testing.assert_allclose(stored.kernel.magnitude, fresh.kernel.magnitude)
        for name, series in fresh.parameters.items():
            assert stored.parameters[name].times.magnitude == pytest.approx(series.times.magnitude)
            assert stored.parameters[name].magnitude == pytest.approx(series.magnitude)
        assert (stored.quality.verdict, stored.notes) == (fresh.quality.verdict, fresh.notes)


def test_elephant_takes_the_stored_trace_as_it_is(done_file, sweeps):
    trace = nwbcomp.read(done_file).segments[3].filter(compensated_by="robust")[0]
    assert len(spike_train_generation.threshold_detection(trace, 0 * pq.mV)) == len(
        sweeps[3].spikes
    )
    hertz, power = spectral.welch_psd(trace, n_segments=1)
    assert float(power.sum() * hertz[1]) == pytest.approx(trace.magnitude.var(), rel=0.3)


@quietly
def test_runs_live_side_by_side_and_each_replays(done_file):
    options = {"junction_potential": 14 * pq.mV, "holding_current": 20 * pq.pA, "in_place": True}
    method = nwbcomp.Robust(restore_spikes=True, cell_current=True)
    assert nwbcomp.compensate_file(done_file, method=method, **options).run == "compensation_2"
    nwbcomp.compensate_file(done_file, method="bridge", name="bridge", sweeps="0-1", in_place=True)
    runs = nwbcomp.read(done_file).annotations["runs"]
    assert [run["method"] for run in runs.values()] == ["robust", "robust", "bridge"]
    second = nwbcomp.read_results(done_file, "compensation_2")[0]
    assert second.recipe.corrections.junction_potential == pytest.approx(0.014)
    assert second.cell_current is not None
    assert [(run.ok, run.replayed) for run in nwbcomp.verify(done_file).runs] == [
        (True, 4),
        (True, 4),
        (True, 2),
    ]
    with pytest.raises(InputError, match="another name"):
        nwbcomp.compensate_file(done_file, name="bridge", in_place=True)


@pytest.mark.parametrize(
    ("dataset", "problem"),
    [
        ("acquisition/s1/data", "raw voltage has changed"),
        ("processing/icephys/compensation/s1_compensated/data", "from the replayed one by up to"),
        (
            "processing/icephys/compensation/pipette_track/resistance/data",
            "differs in its resistance",
        ),
    ],
)
def test_verify_finds_a_change(cli, done_file, dataset, problem):
    assert cli("verify", done_file).exit_code == 0
    with h5py.File(done_file, "r+") as file:
        file[dataset][1] *= 1.1
    result = cli("verify", done_file, "--json")
    assert result.exit_code == 1
    assert problem in " ".join(json.loads(result.stdout)["runs"][0]["problems"])


@pytest.mark.parametrize("elsewhere", [False, True])
def test_a_calibration_is_applied_to_the_rest_and_replays(
    raw_file, write_nwb, sweeps, tmp_path, elsewhere
):
    calibration = write_nwb(tmp_path / "noise.nwb", sweeps[2:3]) if elsewhere else "s2"
    summary = nwbcomp.compensate_file(raw_file, calibration=calibration)
    (tmp_path / "noise.nwb").unlink(missing_ok=True)
    alone = nwbcomp.Robust().fit(sweeps[2].voltage, sweeps[2].current)
    found = [sweep.resistance_MOhm for sweep in summary.sweeps]
    assert found == pytest.approx([float(alone.resistance_)] * 4, rel=1e-3)
    assert nwbcomp.verify(summary.output).ok


def test_a_stored_compensator_applies_to_other_data(done_file, sweeps):
    found = nwbcomp.load_compensator(done_file).transform(
        sweeps[2].voltage[:3000], sweeps[2].current[:3000]
    )
    assert np.std((found - sweeps[2].ideal[:3000]).magnitude) < 0.05


ADDING = """
import sys, pynwb, nwbcomp
source, output = sys.argv[1:]
results = nwbcomp.compensate(nwbcomp.read(source))
with pynwb.NWBHDF5IO(source, "r+" if source == output else "r") as io:
    nwbfile = io.read()
    writer = io if source == output else pynwb.NWBHDF5IO(output, "w")
    nwbcomp.add_to_nwbfile(nwbfile, results, name="added")
    io.write(nwbfile) if writer is io else writer.export(io, nwbfile)
    writer.close()
"""


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", ["append", "append a second run", "another writer"])
def test_adding_to_a_file_that_was_opened_before_pynwb_knew_our_types(raw_file, done_file, case):
    source = done_file if "second" in case else raw_file
    output = source.with_name("new.nwb") if "writer" in case else source
    subprocess.run([sys.executable, "-c", ADDING, source, output], check=True)
    assert validate(output) == []
    checks = nwbcomp.verify(output).runs
    assert (checks[-1].name, checks[-1].replayed) == ("added", 4)
    assert [check.ok for check in checks] == [True] * (1 + ("second" in case))


def test_a_result_from_a_later_format_does_not_hide_the_recording(done_file):
    with h5py.File(done_file, "r+") as file:
        file["processing/icephys/compensation/provenance"].attrs["format_version"] = 99
    with pytest.raises(FileError, match="pgrade"):
        nwbcomp.read_results(done_file)
    with pytest.warns(nwbcomp.NwbcompWarning, match="left out"):
        assert len(nwbcomp.read(done_file).segments) == 4


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name", ["nwb/LantyerEtAl2018_180817_ME_9_CC.nwb", "nwb/99111002.nwb", "abf/File_axon_5.abf"]
)
def test_real_files_come_out_valid(test_data, tmp_path, name):
    source = test_data / "recordings" / name
    output = nwbcomp.compensate_file(source, tmp_path / "out.nwb").output
    if source.suffix == ".nwb":
        assert findings(output) <= findings(source)
    assert validate(output) == []
    assert nwbcomp.verify(output).ok
