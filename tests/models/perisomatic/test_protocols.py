"""What labs record, unlike Allen: short steps, two to a sweep, and up to where the cell blocks."""

from dataclasses import replace

import numpy as np
import pytest
import quantities as pq
from hypothesis import given
from hypothesis import strategies as st

import nwbcomp
from benchmarks.perisomatic import passive_recording, signal
from nwbcomp.models import fit_perisomatic
from nwbcomp.models.perisomatic import virtual_experiment
from nwbcomp.models.perisomatic.catalogue import SweepCatalogue
from nwbcomp.models.perisomatic.outcome import list_data_warnings
from nwbcomp.models.perisomatic.passive import choose_passive
from nwbcomp.models.perisomatic.target import Target, choose_repeats, highest_plateau, lasts
from nwbcomp.models.perisomatic.trials import Trial, as_trials

MS = np.arange(9000) / 5
STEP, PREPULSE = (MS >= 150) & (MS < 650), (MS >= 1150) & (MS < 1700)
EXACT = 0 * pq.mV


def sweep(picoamperes, spikes, level=-60, height=90, prepulse=-100):
    """Return a step that holds `level` mV, with `spikes` (a count or times), and a `prepulse`.

    The prepulse is the longer step, and must not hide the first step.
    """
    times = np.linspace(170, 630, spikes) if np.isscalar(spikes) else spikes
    millivolts = np.where(STEP, level, -70.0) - 10 * PREPULSE
    millivolts += sum(height * np.exp(-((MS - time) ** 2)) for time in times)
    amperes = (picoamperes * STEP + prepulse * PREPULSE) * 1e-12
    return Trial(str(picoamperes), millivolts * 1e-3, amperes, 5e3, 0.0, 0.0)


def target_of(*trials):
    catalogue = SweepCatalogue(trials)
    return Target.of(choose_repeats(catalogue.steps), catalogue.steps, catalogue.noises)


ADAPTING = [170, 190, 260, 370, 490, 620]


@pytest.mark.parametrize(
    ("steps", "chosen"),
    [
        ([(100, 3), (125, 4), (150, 5), (200, 6)], ("150",)),
        ([(100, 3), (125, 4)], ("100",)),
        ([(100, 3), (100, 3), (150, 5), (200, 6), (200, 6)], ("200", "200")),
        ([(150, 5), (900, 15), (900, 15)], ("150",)),
        ([(150, ADAPTING), (250, 8)], ("250",)),
        ([(150, ADAPTING), (900, 15)], ("150",)),
    ],
)
def test_the_target_among_short_steps(steps, chosen):
    assert target_of(sweep(50, 1), *(sweep(*step) for step in steps)).sweeps == chosen


def test_brief_steps_are_no_target_beside_long_ones():
    brief = [replace(sweep(900, [160, 180, 200]), amperes=900e-12 * (STEP & (MS < 210)))] * 3
    brief = [replace(one, volts=np.where(MS < 210, one.volts, -0.07)) for one in brief]
    assert target_of(*brief).sweeps == ("900",) * 3
    assert target_of(*brief, sweep(50, 1), sweep(150, 5)).sweeps == ("150",)


@pytest.mark.parametrize(("level", "picoamperes"), [(-60, 1510), (-30, 410)])
def test_a_model_need_not_bear_a_step_that_blocked_the_cell(level, picoamperes):
    target = target_of(sweep(50, 1), sweep(150, 5), sweep(400, 9), sweep(1500, [160], level))
    assert target.block_amplitude == pytest.approx(picoamperes * 1e-12, rel=1e-6, abs=0)


@pytest.mark.parametrize(("volts", "borne"), [(-0.06, True), (-0.03, False)])
def test_nor_a_noise_that_did(volts, borne):
    amperes = np.random.default_rng(0).normal(1e-9, 3e-10, len(MS))
    target = target_of(sweep(150, 5), Trial("noise", 0 * MS + volts, amperes, 5e3, 0.0, 0.0))
    assert (target.block_amplitude > 1e-9) == borne


def test_the_next_step_is_not_taken_for_an_afterpotential():
    assert target_of(sweep(150, 5)).after_potential < 1e-6


@given(seed=st.integers(0, 1000))
def test_the_cell_and_the_model_take_the_same_test_for_block(seed):
    volts = np.random.default_rng(seed).normal(size=300).cumsum()
    plateau = highest_plateau(volts, 1e3)
    assert plateau == max(volts[k : k + 50].min() for k in range(251))
    assert not lasts(volts > plateau, 1e3)
    assert lasts(volts >= plateau, 980)


@pytest.mark.parametrize(("height", "warned"), [(90, False), (108, True)])
def test_spikes_near_sodiums_reversal_are_warned_of(biophysical, height, warned):
    trials = [sweep(150, 5, height=height)]
    found = list_data_warnings(
        trials, SweepCatalogue(trials), target_of(*trials), biophysical.constants
    )
    assert ("spikes reach 48 mV" in " ".join(found)) == warned


def test_a_reversal_of_the_wrong_sign_is_refused(swc):
    with pytest.raises(nwbcomp.InputError, match="107 mV for potassium"):
        fit_perisomatic([], morphology=swc, potassium_reversal=107 * pq.mV)


def test_a_steps_rate_leaves_out_the_sweeps_other_steps(biophysical):
    picoamperes = np.repeat([0, 200, 0, 300, 0], [2000, 6000, 4000, 4000, 1000])
    response = biophysical.simulate(current := signal(picoamperes, "pA"), settle=0.9 * pq.s)
    found = virtual_experiment(biophysical, response.voltage, current, junction_potential=EXACT)
    (row,), within = found.sweeps.itertuples(), np.sum(response.spikes < 0.4 * pq.s)
    assert row.cell_spikes > within > 3
    assert [row.cell_rate, row.model_rate] == pytest.approx([within / 0.3] * 2)


def test_a_ramp_may_go_on_from_the_sweep_before(biophysical):
    current = signal(np.linspace(30, 40, 4000), "pA")
    voltage = biophysical.simulate(current, settle=1 * pq.s).voltage
    found = virtual_experiment(biophysical, voltage, current, junction_potential=EXACT)
    assert found.sweeps["voltage_error"][0] < 2e-5


@pytest.fixture(scope="module")
def charging(biophysical):
    """A step in a passive cell of 3 uF/cm2 and 150 ohm cm, in one period of its exact response."""
    current = signal(np.repeat([0, -50, 0], [500, 1200, 7300]), "pA")
    voltage = passive_recording(biophysical.morphology, current, 0, 0, 0, specific=0.03)
    return SweepCatalogue(as_trials(voltage, current, EXACT))


@pytest.mark.parametrize(("factor", "warned"), [(1, False), (3, False), (15, True)])
def test_the_steps_size_the_morphology(biophysical, charging, factor, warned):
    tree = biophysical.morphology
    tree = replace(tree, area=tree.area * factor, path=tree.path / factor)
    found = choose_passive(charging, tree, spiny=False)
    assert float(found.dendrite_capacitance) == pytest.approx(
        3 / factor, rel=0.2 if warned else 0.05
    )
    assert ("no membrane has" in " ".join(found.warnings)) == warned


def test_a_morphology_that_nothing_sizes_gets_standard_values_and_a_warning(biophysical):
    found = choose_passive(SweepCatalogue([sweep(150, 5)]), biophysical.morphology, spiny=True)
    values = found.soma_capacitance, found.dendrite_capacitance, found.resistivity
    assert (found.sweeps, list(map(float, values))) == ((), [1, 2, 100])
    assert "standard capacitance" in found.warnings[0]
