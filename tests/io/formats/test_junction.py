"""A junction potential that PatchMaster has subtracted is never subtracted again."""

from datetime import UTC, datetime

import h5py
import numpy as np
import pytest
import quantities as pq
from pynwb import NWBHDF5IO, NWBFile

import nwbcomp
from nwbcomp.analysis import tabulate
from nwbcomp.models.perisomatic.catalogue import SweepCatalogue
from nwbcomp.models.perisomatic.trials import as_trials
from tests.io.formats.writers import write_heka

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")

BRIDGE = nwbcomp.Bridge(resistance=40 * pq.MOhm)
COLUMN = "subtracted_junction_potential_mV"


@pytest.fixture
def recorded(tmp_path, pairs):
    """Writes a sweep for each junction potential in mV, as PatchMaster would have stored it."""

    def write(*stated, name="cell.dat", first=0):
        series = {
            f"noise{k}": [{"V": pairs[k][0] - millivolts / 1e3, "A": pairs[k][1]}]
            for k, millivolts in enumerate(stated, first)
        }
        states = {label: (2, one / 1e3) for label, one in zip(series, stated, strict=True)}
        return write_heka(tmp_path / name, {"E-1": series}, states=states)

    return write


@pytest.fixture
def shifts(pairs):
    """Gives the millivolts by which each trace lies below the uncorrected membrane potential."""

    def measure(traces):
        volts = [
            t.voltage.rescale("V").magnitude if hasattr(t, "voltage") else t.volts for t in traces
        ]
        return [
            round(1e3 * float(np.mean(voltage - 40e6 * current) - np.mean(found)), 1)
            for (voltage, current), found in zip(pairs, volts, strict=False)
        ]

    return measure


def quantity(millivolts):
    return None if millivolts is None else millivolts * pq.mV


@pytest.mark.parametrize(
    ("stated", "given", "totals", "warning"),
    [
        ((14, 14), None, [14, 14], None),
        ((14, 14), 0, [14, 14], None),
        ((14, 14), 14, [14, 14], None),
        ((10, 10), 14, [14, 14], "Only the difference, 4 mV, was subtracted"),
        ((14, 0), 14, [14, 14], None),
        ((14, 0), None, [14, 0], "different junction potentials, from 0 to 14 mV"),
        ((-14, -14), None, [-14, -14], "is negative (-14 mV)"),
    ],
)
def test_only_what_is_missing_is_subtracted(recorded, shifts, stated, given, totals, warning):
    path, junction = recorded(*stated), quantity(given)
    output = nwbcomp.compensate_file(path, method=BRIDGE, junction_potential=junction).output
    in_memory = nwbcomp.compensate(nwbcomp.read(path), method=BRIDGE, junction_potential=junction)
    for results in in_memory, nwbcomp.read_results(output):
        assert shifts(results) == totals
        found = [text for text in results[0].warnings if "junction" in text]
        assert [warning in text for text in found] == [True] * bool(warning)
        assert f"potential of {totals[0]} mV was subtracted" in results[0].notes[-1]
        assert "at acquisition" in results[0].notes[-1]
        tables = tabulate(results)
        np.testing.assert_allclose(tables.sweeps[COLUMN], totals)
        np.testing.assert_allclose(tables.cells[COLUMN], totals[0] if totals[1] else np.nan)
    assert nwbcomp.verify(output).ok


def test_the_converted_file_remembers(recorded, shifts, tmp_path):
    first = nwbcomp.compensate_file(recorded(10, 10), method=BRIDGE).output
    again = nwbcomp.compensate_file(first, tmp_path / "again.nwb", junction_potential=14 * pq.mV)
    assert shifts(nwbcomp.read_results(again.output)) == pytest.approx([14, 14], abs=0.2)
    assert nwbcomp.verify(again.output).ok
    with h5py.File(again.output) as file:
        series = file[f"processing/icephys/{again.run}/1_1_1_noise0_compensated"]
        assert "junction potential of 14 mV" in series.attrs["description"]
        assert "junction potential of 10 mV" in series["raw_response"].attrs["description"]
    plain = nwbcomp.analyze_files(first).cells
    corrected = nwbcomp.analyze_files(first, junction_potential=10 * pq.mV).cells
    assert [plain[COLUMN][0], corrected[COLUMN][0]] == pytest.approx([10, 10])


def test_a_manifest_brings_joined_files_to_one_correction(recorded, shifts, tmp_path):
    paths = [recorded(14, name="a.dat"), recorded(0, name="b.dat", first=1)]
    manifest = tmp_path / "cells.csv"
    manifest.write_text("file,cell,junction potential\na.dat,one,14\nb.dat,one,14\n")
    (summary,) = nwbcomp.compensate_files(paths, cells=manifest, method=BRIDGE)
    assert shifts(nwbcomp.read_results(summary.output)) == [14, 14]
    assert nwbcomp.verify(summary.output).ok


def test_results_that_are_added_to_a_file_remember(recorded, shifts, tmp_path):
    results = nwbcomp.compensate(nwbcomp.read(recorded(14, 14)), method=BRIDGE)
    file, path = NWBFile("A test.", "test", datetime(2024, 3, 1, tzinfo=UTC)), tmp_path / "a.nwb"
    device = file.create_device(name="amplifier")
    electrode = file.create_icephys_electrode(name="pipette", description="-", device=device)
    nwbcomp.add_to_nwbfile(file, results, electrode=electrode)
    with NWBHDF5IO(path, "w") as io:
        io.write(file)
    assert nwbcomp.verify(path).ok
    again = nwbcomp.compensate_file(path, method=BRIDGE, junction_potential=14 * pq.mV)
    assert shifts(nwbcomp.read_results(again.output)) == [14, 14]


def test_a_calibration_does_not_lend_its_correction(recorded, shifts):
    source = nwbcomp.compensate_file(recorded(14, 14)).output
    plain = recorded(0, 0, name="plain.dat")
    done = nwbcomp.compensate_file(plain, calibration=source, junction_potential=14 * pq.mV)
    assert shifts(nwbcomp.read_results(done.output)) == pytest.approx([14, 14], abs=0.2)


@pytest.mark.parametrize(
    ("stated", "given", "total"), [(10, None, 10), (10, 0, 10), (10, 10, 10), (0, 14, 14)]
)
def test_the_perisomatic_fit_takes_it_for_its_default(recorded, shifts, stated, given, total):
    output = nwbcomp.compensate_file(recorded(stated), method=BRIDGE).output
    (result,) = nwbcomp.read_results(output)
    for arguments in (result, None), (result.voltage, result.injected):
        trials = as_trials(*arguments, quantity(given))
        assert shifts(trials) == [total]
        assert trials[0].junction_potential == pytest.approx(total / 1e3)


def test_the_perisomatic_fit_refuses_two_junction_potentials(recorded):
    results = nwbcomp.compensate(nwbcomp.read(recorded(10, 0)), method=BRIDGE)
    with pytest.raises(nwbcomp.InputError, match="10 mV was subtracted at acquisition"):
        as_trials(results, None, 14 * pq.mV)[0]
    with pytest.raises(nwbcomp.InputError, match="neither the file nor its compensation gives"):
        SweepCatalogue(as_trials(results, None, None))
    results = nwbcomp.compensate(nwbcomp.read(recorded(10, 14, name="two.dat")), method=BRIDGE)
    with pytest.raises(nwbcomp.InputError, match=r"10 mV in 1_1_1_noise0 and 14 mV in 1_2_1"):
        SweepCatalogue(as_trials(results, None, None))


def test_the_report_says_when_it_was_subtracted(recorded, tmp_path):
    output = nwbcomp.compensate_file(recorded(14, 0), junction_potential=14 * pq.mV).output
    nwbcomp.write_reports(output, tmp_path / "cell.html")
    page = " ".join((tmp_path / "cell.html").read_text().split())
    assert "subtracted at acquisition, and was not subtracted again (1 sweep)" in page
