"""Causes and topics are values, which survive a file whatever their English says."""

import pickle
from dataclasses import dataclass

import h5py
import pytest
import quantities as pq

import nwbcomp
from nwbcomp.compensators import SkipCause, Skipped
from nwbcomp.core.causes import Topic, topic_of
from nwbcomp.io.nwb.remarks import recover
from nwbcomp.io.nwb.runs import stored_run
from tests.validity import validate

CLAMPED = "the cell was held in voltage clamp, and only current clamp can be compensated. If so."
SUSPECT = "The current may not be the one that was injected: "


@dataclass(eq=False, repr=False)
class Misleading(nwbcomp.Bridge):
    """Its English says the opposite of its values."""

    def estimate(self, sweeps):
        first, *others = super().estimate(sweeps)
        skips = [Skipped(CLAMPED), Skipped("Reworded.", cause=SkipCause.VOLTAGE_CLAMP)]
        return [first.warned(SUSPECT, Topic.MISALIGNED.remark("Reworded.")), *skips, *others[2:]]


def stored(path):
    with h5py.File(path) as file:
        first, *others = stored_run(file, None).sweeps
    topics = {text: topic_of(text) for text in first.warnings}
    return topics[SUSPECT], topics["Reworded."], others[0].skip_cause, others[1].skip_cause


def test_only_a_file_without_the_values_is_read_by_its_english(raw_file, tmp_path):
    output = tmp_path / "out.nwb"
    with pytest.warns(nwbcomp.NwbcompWarning):
        nwbcomp.compensate_file(raw_file, output, method=Misleading(resistance=40 * pq.MOhm))
    assert validate(output) == []
    assert stored(output) == ("other", "misaligned", "other", "voltage_clamp")
    with h5py.File(output, "r+") as file:
        for name in ("skip_cause", "warning_topics", "warning_topics_index"):
            del file[f"processing/icephys/compensation/sweeps/{name}"]
    assert stored(output) == ("suspect_current", "other", "voltage_clamp", "other")


def test_a_wrong_gain_is_told_from_other_doubts_of_the_current():
    assert recover(Topic, None, f"{SUSPECT}its gain looks wrong by 10.") is Topic.WRONG_GAIN


def test_a_value_of_a_later_version_is_other():
    assert recover(SkipCause, "unheard_of", CLAMPED) is SkipCause.OTHER


def test_values_reach_another_process():
    sent = Topic.BORROWED.remark("Text."), nwbcomp.InputError.because(SkipCause.FLAT_CURRENT)
    remark, error = pickle.loads(pickle.dumps(sent))
    assert (remark, topic_of(remark), error.cause) == ("Text.", "borrowed", "flat_current")
