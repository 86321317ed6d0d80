"""What a second command does to the files of a first, and to the user's own."""

import hashlib
import json
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir, suppress
from pathlib import Path
from unittest import mock

import h5py
import pandas as pd
import pytest
import quantities as pq
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

import nwbcomp
from nwbcomp import FileError, NwbcompWarning

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")


@pytest.fixture(scope="module")
def recordings(tmp_path_factory, write_nwb, sweeps):
    """Three recordings that differ, each of one or two steps."""
    folder = tmp_path_factory.mktemp("recordings")
    parts = sweeps[:1], sweeps[1:2], sweeps[:2]
    return [write_nwb(folder / f"{k}.nwb", part).read_bytes() for k, part in enumerate(parts)]


def make_lab(folder, recordings):
    for cell, content in zip(("c1", "c2"), recordings, strict=False):
        (folder / "lab" / cell).mkdir(parents=True)
        (folder / "lab" / cell / "steps.nwb").write_bytes(content)


def analyze(inputs="lab", csv="t", **options):
    options = {"cells": "folders", "reports": False} | options
    return nwbcomp.analyze_files(inputs, csv=csv, **options)


def statuses(cohort):
    return [outcome.status for outcome in cohort.outcomes]


def names(folder):
    return sorted(path.name for path in Path(folder).glob("[!.]*"))


def add_note(path, text):
    with h5py.File(path, "a") as file:
        file[f"general/{text}"] = text


def has_note(path, text):
    with h5py.File(path) as file:
        return f"general/{text}" in file


@pytest.fixture(scope="module")
def first_run(tmp_path_factory, recordings):
    make_lab(folder := tmp_path_factory.mktemp("first"), recordings)
    with chdir(folder):
        analyze(reports=True)
    return folder


@pytest.fixture
def lab(first_run, tmp_path, monkeypatch):
    """A copy, and so another place and other times, of two cells and their tables in ``t``."""
    monkeypatch.chdir(shutil.copytree(first_run, tmp_path / "copy", copy_function=shutil.copy))


@pytest.mark.usefixtures("lab")
class TestAfterAFirstRun:
    def test_nothing_is_redone_or_written_for_the_cells(self):
        before = {path: path.stat().st_mtime_ns for path in Path("t").glob("*/c?.*")}
        assert statuses(analyze(reports=True)) == ["done", "done"]
        assert {path: path.stat().st_mtime_ns for path in before} == before
        assert len(before) == 4

    def test_what_another_program_added_is_never_lost(self):
        add_note("t/nwb/c1.nwb", "curated")
        assert statuses(analyze()) == ["done", "done"]
        cohort = analyze(junction_potential=14 * pq.mV)
        assert statuses(cohort) == ["failed", "new"]
        assert "has been changed" in str(cohort.outcomes[0].error)
        with pytest.warns(NwbcompWarning, match="kept as c1.kept.nwb"):
            analyze("lab/c1", junction_potential=14 * pq.mV, overwrite=True)
        assert has_note("t/nwb/c1.kept.nwb", "curated")
        assert not has_note("t/nwb/c1.nwb", "curated")

    def test_a_file_that_the_user_added_to_in_place_is_still_done(self):
        nwbcomp.analyze_file("t/nwb/c2.nwb", in_place=True, restore_spikes=True)
        cohort = analyze()
        assert statuses(cohort) == ["done", "done"]
        assert set(cohort.cells["spike_source"]) == set(analyze(csv=None).cells["spike_source"])

    def test_another_days_cell_of_the_same_name(self, recordings):
        Path("day2/c1").mkdir(parents=True)
        Path("day2/c1/steps.nwb").write_bytes(recordings[2])
        before = Path("t/nwb/c1.nwb").read_bytes()
        with pytest.raises(FileError, match=r"cells\.csv was made from other recordings"):
            analyze("day2")
        (outcome,) = analyze("day2", csv=None, output="t/nwb").outcomes
        assert "was made from other recordings" in str(outcome.error)
        assert Path("t/nwb/c1.nwb").read_bytes() == before

    def test_the_last_copy_of_a_recording_is_kept(self, recordings):
        before = Path("t/nwb/c1.nwb").read_bytes()
        Path("lab/c1/steps.nwb").write_bytes(recordings[2])
        assert statuses(analyze()) == ["new", "done"]
        assert Path("t/nwb/c1.kept.nwb").read_bytes() == before
        assert names("t/reports") == ["c2.html"]

    def test_overwrite_keeps_it_too_and_the_copy_is_no_further_cell(self, recordings):
        before = Path("t/nwb/c1.nwb").read_bytes()
        Path("lab/c1/steps.nwb").write_bytes(recordings[2])
        analyze(overwrite=True)
        assert Path("t/nwb/c1.kept.nwb").read_bytes() == before
        assert nwbcomp.analyze_files("t/nwb").cells["cell"].tolist() == ["c1", "c2"]

    def test_cells_may_come_and_go(self, recordings):
        Path("lab/c2").rename("spare")
        Path("lab/c3").mkdir()
        Path("lab/c3/steps.nwb").write_bytes(recordings[2])
        assert statuses(analyze()) == ["done", "new"]

    def test_a_table_is_not_replaced_by_one_of_refusals(self):
        before = Path("t/cells.csv").read_bytes()
        for old, new in (("c1", "c0"), ("c2", "c1"), ("c0", "c2")):
            Path("t/nwb", f"{old}.nwb").rename(f"t/nwb/{new}.nwb")
        with pytest.raises(FileError, match="left as it was"):
            analyze()
        assert Path("t/cells.csv").read_bytes() == before

    def test_the_outputs_of_the_first_release_are_renewed_in_one_step(self):
        tables = filter(Path.is_file, Path("t").iterdir())
        listed = {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in tables}
        Path("t/.nwbcomp-written.json").write_text(json.dumps(listed))
        for ledger in list(Path("t").rglob(".nwbcomp")):
            shutil.rmtree(ledger)
        assert statuses(analyze()) == ["done", "done"]
        assert len(analyze(reports=True, overwrite=True).reports) == 2
        assert names("t/reports") == ["c1.html", "c1.kept.html", "c2.html", "c2.kept.html"]

    def test_results_that_are_shared_without_the_ledger(self):
        nwbcomp.compensate_files("lab", "out", cells="folders", summary="out/summary.csv")
        shutil.copy("t/nwb/c2.nwb", "out/c1_analyzed.nwb")
        shutil.rmtree("out/.nwbcomp")
        found = nwbcomp.analyze_files("out").outcomes
        assert [outcome.inputs[0].name for outcome in found] == ["c1.nwb", "c2.nwb"]

    def test_the_earlier_result_of_a_renamed_cell_is_named(self):
        nwbcomp.compensate_files("lab", "out", cells="folders")
        Path("lab/c1").rename("lab/c9")
        with pytest.warns(NwbcompWarning, match=r"same recordings remain: out.c1\.nwb\."):
            nwbcomp.compensate_files("lab", "out", cells="folders")

    def test_a_resumed_cell_keeps_its_warnings(self):
        Path("lab/c1/junk.abf").write_text("Not a recording.")
        files = [nwbcomp.compensate_files("lab/c1", "out", cells="folders")[0] for _ in range(2)]
        runs = [analyze("lab/c1"), analyze("lab/c1"), analyze("lab/c1", restore_spikes=True)]
        assert [files[1].status, *statuses(runs[1])] == ["done", "done"]
        for found in (*files, *(run.outcomes[0].result for run in runs)):
            assert sum("junk.abf" in text for text in found.warnings) == 1

    def test_a_recording_that_changes_after_work_in_place_is_done_again(self):
        def work():
            (file,) = nwbcomp.compensate_files("lab/c1", in_place=True)
            cohort = nwbcomp.analyze_files("lab/c1", in_place=True)
            return file.status, *statuses(cohort), cohort.sweeps["rest_mV"][0]

        rest = work()[2]
        assert work() == ("done", "done", rest)
        with h5py.File("lab/c1/steps.nwb", "a") as file:
            file["acquisition/s0/data"].attrs["conversion"] *= 1.1
        assert work() == ("compensated", "new", pytest.approx(1.1 * rest, abs=0.1))

    def test_a_damaged_file_is_not_taken_for_one_without_a_membrane_test(self, cli):
        Path("lab/c1/cut.abf").write_bytes(b"ABF2")
        assert "cut.abf" in cli("membrane-test", "lab").stderr

    def test_a_misspelt_column_of_sweeps_excludes_no_whole_cell(self):
        Path("x.csv").write_text("cell,swep,reason\nc1,0,bumped\n")
        with pytest.raises(nwbcomp.InputError, match="may list sweeps"):
            analyze(exclude="x.csv")

    def test_a_renamed_cell_leaves_nothing_behind_and_one_that_is_left_out_is_named(self):
        Path("lab/c1").rename("lab/c9")
        with pytest.warns(NwbcompWarning, match=r"not in these tables: c2\.nwb"):
            analyze("lab/c9")
        assert (names("t/nwb"), names("t/reports")) == (["c2.nwb", "c9.nwb"], ["c2.html"])

    def test_each_list_of_exclusions_counts(self, cli):
        for cell in ("c1", "c2"):
            Path(f"{cell}.csv").write_text(f"cell,sweep,reason\n{cell},0,bumped\n")
        lists = "--exclude", "c1.csv", "--exclude", "c2.csv"
        cli("analyze", "lab", "--cells", "folders", "--csv", "t", "--no-reports", *lists)
        assert pd.read_csv("t/cells.csv")["excluded_sweep_count"].tolist() == [1, 1]

    @pytest.mark.parametrize(
        ("victim", "words"),
        [
            ("lab/c2/steps.nwb", "compensate lab/c1/steps.nwb -o lab/c2/steps.nwb"),
            ("lab/c2/steps.nwb", "compensate lab/c1 -o lab/c2"),
            ("t/nwb/c1.nwb", "analyze t/nwb/c1.nwb -o t/nwb/c1.nwb"),
            ("x.csv", "analyze lab/c1/steps.nwb --exclude x.csv -o x.csv"),
            ("x.csv", "compensate lab/c1 -o out --summary x.csv"),
            ("x.csv", "stimulus white-noise -o x.csv"),
            ("x.csv", "fit eif lab/c1 --csv x.csv"),
            ("x.html", "report t/nwb/c1.nwb -o x.html"),
        ],
    )
    def test_overwrite_replaces_our_outputs_and_nothing_else(self, cli, victim, words):
        Path("x.csv").write_text("sweep,reason\n0,bumped\n")
        Path("x.html").write_text("The lab's own page.")
        before = Path(victim).read_bytes()
        assert cli(*words.split(), "--overwrite").exit_code == 1
        assert Path(victim).read_bytes() == before

    def test_a_recording_that_was_compensated_in_place_is_still_a_recording(self):
        nwbcomp.compensate_file("lab/c2/steps.nwb", in_place=True)
        with pytest.raises(FileError, match="not appear to be a result of nwbcomp"):
            nwbcomp.compensate_file("lab/c1/steps.nwb", "lab/c2/steps.nwb", overwrite=True)

    @pytest.mark.parametrize("command", ["verify", "report", "membrane-test"])
    def test_the_other_commands_take_folders_and_cells(self, cli, command):
        inputs = "t/nwb" if command == "verify" else "lab"
        done = cli(command, inputs, "--cells", "folders")
        assert (done.exit_code, done.output.count("c1") > 0) == (command == "membrane-test", True)

    def test_pages_resume_and_follow_their_files(self):
        first = nwbcomp.write_reports("t/nwb/c1.nwb", "pages", cells="folders")
        nwbcomp.analyze_file("t/nwb/c2.nwb", in_place=True, restore_spikes=True)
        again = nwbcomp.write_reports("t/nwb/c1.nwb", "pages", cells="folders")
        assert [first[0].status, again[0].status] == ["new", "done"]
        before = Path("t/reports/c2.html").read_bytes()
        analyze(reports=True)
        assert Path("t/reports/c2.html").read_bytes() != before


def test_a_trial_beside_the_recordings_changes_nothing(tmp_path, recordings, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_lab(tmp_path, recordings[:1])
    before = analyze(csv=None).cells
    nwbcomp.compensate_files("lab", cells="folders", junction_potential=14 * pq.mV)
    nwbcomp.compensate_files("lab", junction_potential=14 * pq.mV)
    pd.testing.assert_frame_equal(analyze(csv=None).cells, before)
    (rest,) = nwbcomp.analyze_files("lab/c1/c1_compensated.nwb").cells["rest_mV"]
    assert rest == pytest.approx(before["rest_mV"][0] - 14, abs=0.05)


def test_a_shared_file_does_not_make_two_days_cells_one(tmp_path, recordings):
    for day, content in zip(("day1", "day2"), recordings, strict=False):
        (tmp_path / day / "c1").mkdir(parents=True)
        (tmp_path / day / "c1/steps.nwb").write_bytes(content)
        (tmp_path / day / "c1/stimulus.atf").write_text("The same every day.")
        (file,) = nwbcomp.compensate_files(tmp_path / day, tmp_path / "out", cells="folders")
    assert "was made from other recordings" in file.error


def test_two_runs_at_once_both_give_the_table(tmp_path, recordings, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_lab(tmp_path, recordings)
    with ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(nwbcomp.compensate_files, "lab", "out") for _ in range(2)]
    assert [[file.error for file in run.result()] for run in runs] == [[None, None]] * 2


def test_a_stimulus_file_that_arrives_later_is_noticed(test_data, tmp_path, cli):
    folder = test_data / "recordings/one_cell"
    for number in ("0017", "0018"):
        shutil.copy(folder / f"171116sh_{number}.abf", tmp_path)
    files = sorted(tmp_path.iterdir())

    def skipped():
        words = "compensate", *files, "--cells", "folders", "--sweeps", "0,3,4", "--json"
        (entry,) = json.loads(cli(*words).stdout)["files"]
        return sum(sweep["status"] == "skipped" for sweep in entry["sweeps"])

    assert skipped() == 1
    shutil.copy(folder / "sine sweep magnitude 20.abf", tmp_path)
    assert skipped() == 0


class Killed(BaseException):
    """Nothing catches it. What a real kill leaves of a draft is the subject of test_safety."""


def killed_at(count):
    """A context in which the process ends just before so many files have taken their places."""
    renames, rename = iter(range(count - 1)), Path.replace

    def replace(path, target):
        if next(renames, None) is None:
            raise Killed
        return rename(path, target)

    return mock.patch.object(Path, "replace", replace)


def test_no_sequence_of_commands_edits_renames_and_kills_loses_anything(tmp_path, recordings):
    kills, junctions = st.just(999) | st.integers(1, 12), st.sampled_from([None, 14 * pq.mV])

    class Lab(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.folder = Path(tempfile.mkdtemp(dir=tmp_path))
            make_lab(self.folder, recordings)
            self.lab, self.tables, self.notes = self.folder / "lab", self.folder / "t", []
            self.inputs = {path: path.read_bytes() for path in self.lab.glob("*/steps.nwb")}
            analyze(self.lab, self.tables)

        def pick(self, paths, choice):
            return sorted(paths)[choice % len(paths)]

        @rule(junction=junctions, overwrite=st.booleans(), kill=kills)
        def tabulate(self, junction, overwrite, kill):
            with killed_at(kill), suppress(Killed, FileError):
                analyze(self.lab, self.tables, junction_potential=junction, overwrite=overwrite)

        @rule(into=st.sampled_from([None, "t/nwb", "lab/c2"]), overwrite=st.booleans(), kill=kills)
        def try_other_options(self, into, overwrite, kill):
            options = {"overwrite": overwrite, "junction_potential": 9 * pq.mV}
            source = self.pick(self.inputs, kill).parent
            cells = "folders" if into != "lab/c2" else None
            with killed_at(kill), suppress(Killed):
                nwbcomp.compensate_files(
                    source, into and self.folder / into, cells=cells, **options
                )

        @rule(choice=st.integers(0, 9))
        def edit_an_output(self, choice):
            path = self.pick([*self.tables.glob("nwb/*.nwb"), self.tables / "cells.csv"], choice)
            self.notes.append(note := f"curated{len(self.notes)}x")
            if path.suffix == ".nwb":
                add_note(path, note)
            else:
                path.write_bytes(path.read_bytes() + note.encode())

        @rule(choice=st.integers(0, 1), name=st.sampled_from(["c1", "c2", "c3"]))
        def rename_a_cell(self, choice, name):
            old = self.pick(self.inputs, choice)
            if not (self.lab / name).exists():
                self.inputs[old.parent.rename(self.lab / name) / old.name] = self.inputs.pop(old)

        @rule(choice=st.integers(0, 1), content=st.sampled_from(recordings))
        def record_again(self, choice, content):
            self.inputs[path := self.pick(self.inputs, choice)] = content
            path.write_bytes(content)

        @invariant()
        def no_input_has_changed(self):
            assert {path: path.read_bytes() for path in self.inputs} == self.inputs

        @invariant()
        def no_edit_is_lost(self):
            files = [path for path in self.tables.rglob("[!.]*.*") if path.is_file()]
            contents = b"".join(map(Path.read_bytes, files))
            assert [note for note in self.notes if note.encode() not in contents] == []

        def teardown(self):
            """A rerun may refuse what is in its way, but whatever it gives is a fresh run's."""
            fresh, again = analyze(self.lab, csv=None), None
            with suppress(FileError):
                again = analyze(self.lab, self.tables)
            if again is None or "failed" in statuses(again):
                again = analyze(self.lab, self.tables, overwrite=True)
            assert len(fresh.cells) == 2
            pd.testing.assert_frame_equal(again.cells, fresh.cells)
            self.no_input_has_changed()
            self.no_edit_is_lost()

    run_state_machine_as_test(Lab, settings=settings(max_examples=5, stateful_step_count=9))
