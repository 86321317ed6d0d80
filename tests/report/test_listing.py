"""How a page names sweeps, and which it takes for one family."""

import numpy as np
import pytest
import quantities as pq

import nwbcomp
from nwbcomp import simulation as sim
from nwbcomp.report.families import find_families
from nwbcomp.report.names import shorten_names, word_runs
from nwbcomp.report.overview import summarise_sweeps
from nwbcomp.report.viewer.thinning import PageBudget

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        ({0: "sweep 3", 1: "sweep 4"}, "sweeps 3 and 4"),
        ({0: "sweep 3", 1: "sweep 5", 2: "sweep 6"}, "sweep 3; sweeps 5 and 6"),
        ({0: "a, sweep 1", 1: "b, sweep 2"}, "a, sweep 1; b, sweep 2"),
        ({k: f"data_{k + 8:03}_AD0" for k in range(3)}, "data_008_AD0 to data_010_AD0"),
        ({2 * k: f"s{2 * k}" for k in range(6)}, "s0; s2; s4; s6; and 2 more"),
    ],
)
def test_a_range_holds_no_sweep_that_is_not_meant(labels, words):
    assert word_runs(labels) == words


def test_names_stay_whole_if_their_labels_would_be_alike():
    names = ["a_sweep_1", "sweep_1"]
    assert list(shorten_names(names).values()) == names


def test_long_names_lose_what_they_all_have_within():
    names = ["1_1_1_Long protocol_amp1", "1_2_1_Long protocol_amp1"]
    assert list(shorten_names(names).values()) == ["1_1_1_amp1", "1_2_1_amp1"]


def test_a_family_has_one_timing_and_holding_and_its_size_is_of_the_step_that_varies():
    def record(size, holding=0, stop=5000):
        current = sim.step(0.6 * pq.s, amplitude=0 * pq.pA, rate=10 * pq.kHz)
        picoamperes = np.full(len(current), float(holding))
        picoamperes[500:1500] -= 80  # The same test step is in every sweep.
        picoamperes[2500:stop] += size
        current[:] = picoamperes[:, None] * pq.pA
        sweep = sim.Rig(sim.PassiveCell()).record(current)
        return nwbcomp.compensate(sweep.voltage, current, nwbcomp.Bridge(resistance=20 * pq.MOhm))

    results = [record(-20), record(0), record(20), record(20, holding=-100), record(30, stop=4000)]
    members = find_families(summarise_sweeps(results, PageBudget(30_000, 1e6, 0)))
    assert [one.stimulus for one in members[:3]] == ["\N{MINUS SIGN}20 pA", "0 pA", "20 pA"]
    assert [one.family for one in members] == [0, 0, 0, 1, 2]
