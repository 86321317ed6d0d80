"""The Units table and the intervals, as PyNWB, pynapple and the NWB Inspector see them."""

import copy
import shutil
from dataclasses import replace

import h5py
import numpy as np
import nwbinspector
import pandas as pd
import pynapple
import pynwb
import pytest
import quantities as pq
from hdmf.common import DynamicTable
from hypothesis import given
from hypothesis import strategies as st

import nwbcomp
from nwbcomp.io.nwb.spike_tables import Observations, replace_spike_tables
from nwbcomp.pipeline.outputs import Written
from tests.validity import validate

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")


def starting_at(recording, seconds):
    voltage, current = copy.deepcopy((recording.voltage, recording.current))
    voltage.t_start = current.t_start = seconds * pq.s
    return replace(recording, voltage=voltage, current=current)


def tables_in(path):
    """Every Units and TimeIntervals of a file as a DataFrame, by its name."""
    with pynwb.NWBHDF5IO(path) as io:
        kinds = pynwb.misc.Units, pynwb.epoch.TimeIntervals
        return {o.name: o.to_dataframe() for o in io.read().objects.values() if type(o) in kinds}


def findings(path):
    """Without the remark on the one row of the table ``cells``."""
    messages = nwbinspector.inspect_nwbfile(path, skip_validate=True)
    return {(m.check_function_name, m.object_name) for m in messages if m.object_name != "cells"}


def analyse(path, **options):
    return nwbcomp.analyze_file(path, in_place=True, **options)


def test_the_tables_hold_the_simulated_spikes_and_steps(done_file, sweeps):
    before = findings(done_file)
    tables = analyse(done_file)
    assert not validate(done_file)
    assert findings(done_file) == before
    with pynwb.NWBHDF5IO(done_file) as io:
        nwbfile = io.read()
        (unit,) = nwbfile.units.to_dataframe().itertuples()
        assert nwbfile.units.resolution == 1e-4
        assert list(nwbfile.intervals) == ["current_steps"]
        loaded = pynapple.NWBFile(nwbfile)
        steps = loaded["current_steps"]
        counts = loaded["units"].count(ep=steps).values.ravel()
    truth = np.concatenate([one.spikes.magnitude for one in sweeps])
    assert unit.spike_times == pytest.approx(truth, abs=1e-3)
    assert unit.spike_times.tolist() == tables.spikes["peak_time_s"].tolist()
    assert unit.obs_intervals == pytest.approx(np.array([[0, 0.6], [2, 2.6], [4, 5], [6, 7]]))
    assert (unit.electrode, list(unit.sweep)) == ("pipette", ["s0", "s1", "s2", "s3"])
    assert steps.values == pytest.approx(np.array([[0.06, 0.42], [2.06, 2.42]]))
    assert list(steps.amplitude_pA) == pytest.approx([-100, 400])
    assert counts.tolist() == [0, len(sweeps[1].spikes)]


def test_another_analysis_replaces_them(done_file, tmp_path):
    analyse(done_file)
    nwbcomp.compensate_file(done_file, method="bridge", sweeps="0-1", in_place=True)
    analyse(done_file)
    found = tables_in(done_file)
    assert set(found) == {"units", "current_steps"}
    assert list(found["units"]["sweep"][0]) == ["s0", "s1"]

    (table := tmp_path / "exclude.csv").write_text("sweep,reason\ns1,bumped\n")
    tables = analyse(done_file, run="compensation", exclude=table)
    found = tables_in(done_file)
    assert list(found["units"]["sweep"][0]) == ["s0", "s2", "s3"]
    assert len(found["units"]["spike_times"][0]) == len(tables.spikes) > 0
    assert found["current_steps"]["sweep"].tolist() == ["s0"]

    analyse(done_file, threshold=200 * pq.mV)
    assert set(tables_in(done_file)) == {"current_steps"}
    assert not validate(done_file)


def test_an_output_stays_ours_and_can_be_made_again(done_file, tmp_path):
    for overwrite in (False, True):
        nwbcomp.analyze_file(done_file, output := tmp_path / "out.nwb", overwrite=overwrite)
        assert Written.at(output).is_intact
    assert not list(tmp_path.glob("*.kept*"))
    nwbcomp.analyze_file(output, second := tmp_path / "second.nwb")
    assert set(tables_in(second)) == {"units", "current_steps"}
    assert not tables_in(done_file)


@pytest.mark.parametrize("module", [None, "ecephys"])
def test_a_files_own_tables_stay_and_keep_their_names(done_file, module):
    with pynwb.NWBHDF5IO(done_file, "r+") as io:
        nwbfile, units = io.read(), pynwb.misc.Units(name="units", description="Sorted.")
        units.add_unit(spike_times=[0.25, 0.5])
        if module:
            nwbfile.create_processing_module(module, "Theirs.").add(units)
        else:
            nwbfile.units = units
        nwbfile.create_time_intervals("current_steps", "Theirs.").add_interval(1.0, 2.0)
        io.write(nwbfile)
    analyse(done_file)
    tables = analyse(done_file)
    assert len(tables_in(done_file)) == 4
    with pynwb.NWBHDF5IO(done_file) as io:
        loaded = pynapple.NWBFile(io.read())
        assert loaded["units"][0].t.tolist() == [0.25, 0.5]
        assert loaded["current_steps"].values.tolist() == [[1, 2]]
        assert len(loaded["intracellular_units"][0]) == len(tables.spikes)
        assert len(loaded["current_steps_2"]) == 2


@pytest.mark.parametrize("change", ["value", "column", "region", "link"])
def test_a_table_that_another_program_changed_or_uses_is_kept(done_file, change):
    analyse(done_file)
    with pynwb.NWBHDF5IO(done_file, "r+") as io:
        nwbfile = io.read()
        if change == "value":
            nwbfile.units.spike_times.data[0] = 2.0
        elif change == "column":
            nwbfile.units.add_column("layer", "Where it lay.", data=[5])
        elif change == "region":
            rates = DynamicTable(name="rates", description="Theirs.")
            rates.add_column("unit", "Whose.", table=nwbfile.units)
            rates.add_row(unit=0)
            nwbfile.add_analysis(rates)
        else:
            nwbfile.create_processing_module("theirs", "Theirs.").add(nwbfile.units)
        io.write(nwbfile)
    before = tables_in(done_file)["units"]
    with pytest.warns(nwbcomp.NwbcompWarning, match="changed or used the table units"):
        analyse(done_file, sweeps="s1")
    found = tables_in(done_file)
    assert set(found) == {"units", "intracellular_units", "current_steps"}
    pd.testing.assert_frame_equal(found["units"], before)


def test_an_export_leaves_them_ours(done_file, tmp_path):
    analyse(done_file)
    with pynwb.NWBHDF5IO(done_file) as io, pynwb.NWBHDF5IO(tmp_path / "copy.nwb", "w") as output:
        output.export(io)
    analyse(tmp_path / "copy.nwb")
    assert set(tables_in(tmp_path / "copy.nwb")) == {"units", "current_steps"}


def test_sweeps_that_all_start_at_zero_follow_one_another(write_nwb, sweeps, tmp_path):
    path = write_nwb(tmp_path / "zero.nwb", [starting_at(sweeps[k], 0) for k in (1, 0, 1)])
    nwbcomp.compensate_file(path, in_place=True)
    before = findings(path)
    with pytest.warns(nwbcomp.NwbcompWarning, match="times that overlap"):
        analyse(path)
    assert findings(path) == before
    found, truth = tables_in(path), sweeps[1].spikes.magnitude - 2
    assert found["units"]["shift"][0] == pytest.approx([0, 1.6, 3.2])
    assert found["units"]["spike_times"][0] == pytest.approx(np.r_[truth, truth + 3.2], abs=1e-3)
    assert found["current_steps"]["start_time"].tolist() == pytest.approx([0.06, 1.66, 3.26])


def test_two_electrodes_at_once_of_which_one_is_silent(write_nwb, sweeps, tmp_path):
    recordings = [starting_at(sweeps[k], start) for start in (0, 2) for k in (1, 0)]
    path = write_nwb(tmp_path / "pair.nwb", recordings, electrodes=["a", "b"] * 2)
    nwbcomp.compensate_file(path, in_place=True)
    before = findings(path)
    analyse(path)
    assert findings(path) == before
    found = tables_in(path)
    assert set(found) == {"units", "current_steps_a", "current_steps_b"}
    assert found["units"]["electrode"].tolist() == ["a", "b"]
    assert list(map(len, found["units"]["spike_times"])) == [2 * len(sweeps[1].spikes), 0]
    assert found["units"]["obs_intervals"][1] == pytest.approx(np.array([[0, 0.6], [2, 2.6]]))


def test_a_cell_without_spikes_has_only_its_steps(done_file):
    before = findings(done_file)
    analyse(done_file, threshold=200 * pq.mV)
    assert set(tables_in(done_file)) == {"current_steps"}
    assert findings(done_file) == before


def test_missing_samples_are_not_observed(raw_file):
    with h5py.File(raw_file, "r+") as file:
        file["acquisition/s3/data"][3000:4000] = np.nan
    analyse(raw_file)
    unit = tables_in(raw_file)["units"].iloc[0]
    assert unit["obs_intervals"][3:] == pytest.approx(np.array([[6, 6.3], [6.4, 7]]))
    assert list(unit["sweep"][3:]) == ["s3", "s3"]


@given(st.lists(st.tuples(st.sampled_from("ab"), st.integers(0, 6)), min_size=1, max_size=6))
def test_intervals_never_overlap_and_each_keeps_its_spike(originals, tmp_path_factory, stated):
    names = [f"s{k}" for k in range(len(stated))]
    sweeps = pd.DataFrame(stated, columns=["electrode", "start"]).astype({"start": float})
    sweeps = sweeps.assign(sweep=names, qc_passed=True)
    spikes = sweeps.assign(peak_time=sweeps["start"] + 0.5)
    steps = sweeps[["sweep", "electrode", "start"]].assign(stop=sweeps["start"] + 1, amplitude=1.0)
    recorded = {n: np.array([[s, s + 2.0]]) for n, (_, s) in zip(names, stated, strict=True)}
    path = shutil.copy(originals[1], tmp_path_factory.mktemp("units"))
    replace_spike_tables(path, Observations(spikes, sweeps, steps, recorded, names, 1e-4), "a")
    units = tables_in(path)["units"]
    assert sum(map(len, units["spike_times"])) == len(stated)
    for unit in units.to_dict("records"):
        spans = unit["obs_intervals"]
        assert np.all(np.diff(spans.ravel()) >= 0)
        assert unit["spike_times"] == pytest.approx(spans[:, 0] + 0.5)
        starts = [recorded[name][0, 0] for name in unit["sweep"]]
        assert spans[:, 0] - unit.get("shift", 0) == pytest.approx(starts)
