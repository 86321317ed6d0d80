"""The default objective, on a known model with sag, and the steps that are held out from it."""

from dataclasses import replace

import numpy as np
import pytest
import quantities as pq
from hypothesis import given
from hypothesis import strategies as st

import nwbcomp
from nwbcomp import simulation as sim
from nwbcomp.analysis.allen import FEATURES
from nwbcomp.models import fit_perisomatic
from nwbcomp.models.perisomatic import Budget
from nwbcomp.models.perisomatic.behaviour import Behaviour, Families
from nwbcomp.models.perisomatic.catalogue import SweepCatalogue
from nwbcomp.models.perisomatic.fit import choose_objective
from nwbcomp.models.perisomatic.held_out import (
    choose_held_out,
    summarise_held_out,
    tabulate_held_out,
)
from nwbcomp.models.perisomatic.objective import in_tolerances
from nwbcomp.models.perisomatic.target import Target, choose_repeats, named_repeats
from nwbcomp.models.perisomatic.trials import as_trials
from tests.models.perisomatic.test_protocols import sweep

pytestmark = [pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning"), pytest.mark.slow]

EXACT, TINY = 0 * pq.mV, Budget(24, (5, 3), 1)
PICOAMPERES = -80, -60, -40, -20, 20, 50, 80, 110, 140, 170, 200, 230, 260


def step(picoamperes, holding=0, kilohertz=20):
    times = {"start": 0.1 * pq.s, "stop": 0.6 * pq.s, "rate": kilohertz * pq.kHz}
    return sim.step(0.8 * pq.s, amplitude=picoamperes * pq.pA, holding=holding * pq.pA, **times)


def record(model, currents):
    return [model.simulate(current, settle=2 * pq.s).voltage for current in currents]


@pytest.fixture(scope="module")
def cell(biophysical):
    """The tests' model with sag, and with a capacitance that is not the standard one."""
    constants = replace(biophysical.constants, capacitance=(1.5,) * 4)
    return replace(biophysical.scaled(gbar_Ih=40), constants=constants)


@pytest.fixture(scope="module")
def recording(cell):
    currents = list(map(step, PICOAMPERES))
    return record(cell, currents), currents


@pytest.fixture(scope="module")
def run(swc):
    def fit(voltages, currents, **settings):
        settings = {"budget": TINY, "channels": "wide", "junction_potential": EXACT} | settings
        return fit_perisomatic(voltages, currents, morphology=swc, **settings)

    return fit


@pytest.fixture(scope="module")
def fit(run, recording):
    return run(*recording, budget=Budget(40, (20, 40), 1))


def test_the_model_predicts_steps_that_it_never_saw(cell, fit):
    for picoamperes in (125, 245):
        true, found = (m.simulate(step(picoamperes), settle=2 * pq.s) for m in (cell, fit.model))
        assert len(found.spikes) == pytest.approx(len(true.spikes), abs=2)
    # Without settling, since a fitted model starts at rest.
    (true,), found = record(cell, [step(-70)]), fit.simulate(step(-70)).voltage
    assert np.sqrt(np.mean((found - true).magnitude ** 2)) < 1
    true, found = (v.magnitude[11_900, 0] - v.magnitude.min() for v in (true, found))
    assert true > 1
    assert found == pytest.approx(true, rel=0.35)


def test_the_steps_size_the_cells_own_morphology(fit):
    assert float(fit.passive.capacitance) == pytest.approx(1.5, rel=0.1)


def test_the_rheobases_are_those_of_the_recording_and_of_the_model(fit, recording):
    fires = [voltage.max() > 0 * pq.mV for voltage in recording[0]]
    silent, firing, model = np.multiply(fit.rheobases, 1e12)
    assert [silent, firing] == pytest.approx(PICOAMPERES[fires.index(True) - 1 :][:2])
    assert 0.8 * silent < model < 1.2 * firing
    counts = [len(fit.simulate(step(model + more), settle=1 * pq.s).spikes) for more in (-1, 1)]
    assert counts[0] == 0 < counts[1]


def test_the_held_out_errors_are_those_of_a_replay(fit, recording):
    voltages, currents = recording
    rows = {int(row.sweep.split()[1]): row for row in fit.held_out.itertuples()}
    (negative,), firing = [k for k in rows if k < 4], [k for k in rows if k >= 4]
    during = [voltage.magnitude[2000:12_000, 0] for voltage in voltages]
    model = record(fit.model, currents)
    between = (during[negative - 1] + during[negative + 1]) / 2
    predictions = model[negative].magnitude[2000:12_000, 0], between
    errors = [np.sqrt(np.mean((one - during[negative]) ** 2)) for one in predictions]
    found = fit.validation.loc["negative_steps", ["model", "cell"]]
    assert list(found) == pytest.approx(errors, abs=0.02)

    def count(voltage):
        return np.count_nonzero(np.diff(voltage.magnitude[:12_000, 0] > -20, prepend=False)) // 2

    true, ours = (np.array([count(traces[k]) for k in firing]) for traces in (voltages, model))
    share = 100 * np.abs(true - ours).sum() / true.sum()
    assert fit.validation.loc["spike_count", "model"] == pytest.approx(share)


def test_a_held_out_step_does_not_shape_the_model(run, cell, recording):
    voltages, currents = recording
    first, changed = run(voltages, currents), list(voltages)
    for name in first.held_out["sweep"]:
        index = int(name.split()[1])
        (changed[index],) = record(cell, [currents[index] * 1.1])
    second = run(changed, currents)
    assert second.model.parameters == first.model.parameters
    assert second.validation.loc["negative_steps", "cell"] > 0.3
    assert first.validation.loc["negative_steps", "cell"] < 0.2


def test_the_papers_objective_sees_only_the_target_step(run, cell, recording):
    voltages, currents = recording
    weaker = [*voltages[:-1], *record(cell, [step(240)])]
    for objective, is_same in (("paper", True), ("behaviour", False)):
        first, second = (run(v, currents, objective=objective) for v in (voltages, weaker))
        assert np.array_equal(first.history["wide"], second.history["wide"]) == is_same
        constants = first.model.constants
        assert (constants.leak_reversal == pytest.approx(first.target["rest"] * 1e3)) == is_same


@pytest.mark.parametrize(
    ("choice", "budget", "objective"),
    [(None, "paper", "paper"), (None, "quick", "behaviour"), ("behaviour", "paper", "behaviour")],
)
def test_the_papers_budget_keeps_its_objective(choice, budget, objective):
    assert choose_objective(choice, Budget.named(budget)) == objective


def test_a_holding_current_that_only_offsets_a_drift_is_not_replayed(run, recording):
    voltages, currents = recording
    held = [step(size, holding=-100 * (size < 0)) for size in PICOAMPERES]
    plain, drifting = (run(voltages, one).experiment.sweeps for one in (currents, held))
    assert list(drifting["voltage_error"]) == pytest.approx(list(plain["voltage_error"]), abs=1e-5)


def test_the_junction_potential_is_required_unless_the_compensation_gives_it(run, recording):
    voltages, currents = recording
    with pytest.raises(nwbcomp.InputError, match="Give `junction_potential=`"):
        run(voltages, currents, junction_potential=None)
    bridge, junction = nwbcomp.Bridge(resistance=0 * pq.MOhm), 9 * pq.mV
    result = nwbcomp.compensate(
        voltages[-1] + junction, currents[-1], bridge, junction_potential=junction
    )
    found = run(result, None, junction_potential=None)
    assert found.model.junction_potential == pytest.approx(9)
    assert found.target["rest"] * 1e3 == pytest.approx(float(voltages[-1][0, 0]), abs=0.01)
    assert found.validation.empty


@pytest.mark.parametrize(("kilohertz", "unresolved"), [(20, []), (4, ["peak", "width"])])
def test_what_sampling_cannot_resolve_has_no_error(cell, kilohertz, unresolved):
    def target(rate):
        current = step(200, kilohertz=rate)
        steps = SweepCatalogue(as_trials(record(cell, [current]), [current], EXACT)).steps
        return Target.of(steps, steps).relaxed(steps)

    sampled, exact = target(kilohertz), target(50)
    assert np.array(list(FEATURES))[sampled.margins > 0].tolist() == unresolved
    errors = dict(
        zip(FEATURES, in_tolerances(exact.features, sampled, sampled.tolerances), strict=True)
    )
    assert [errors[name] for name in unresolved] == [0] * len(unresolved)
    wide = in_tolerances(exact.features * 3, sampled, sampled.tolerances)
    assert wide[list(FEATURES).index("width")] > 1


@given(density=st.floats(0, 20), rest=st.floats(-90, -75))
def test_a_balanced_leak_makes_the_model_rest_where_it_starts(biophysical, density, rest):
    model = biophysical.scaled(gbar_Ih=density)
    model = replace(model, constants=replace(model.constants, initial_potential=rest))
    constants = replace(model.constants, leak_reversal=model.simulator().balance_leak())
    (voltage,) = record(replace(model, constants=constants), [step(0)])
    assert float(voltage[-1, 0]) == pytest.approx(rest, abs=0.1)


def test_a_model_that_blocks_where_the_cell_fires_is_rejected(cell, recording):
    steps = SweepCatalogue(as_trials(*recording, EXACT)).steps
    target = Target.of(choose_repeats(steps), steps)
    behaviour = Behaviour.of(Families.of(steps, target), target)
    assert np.abs(behaviour.firing_errors(cell.simulator(), -0.05)).mean() < 0.5
    blocking = cell.scaled(gbar_Kv3_1=0, gbar_K_P=0, gbar_Im=0, gbar_SK=0)
    assert blocking.simulate(step(200)).voltage[8000:11_000].min() > -45 * pq.mV
    assert behaviour.firing_errors(blocking.simulator(), -0.05) is None


def families_of(*steps):
    found = SweepCatalogue([sweep(*one) for one in steps]).steps
    target = Target.of(repeats := choose_repeats(found), found)
    return Families.of(found, target), repeats, target


def test_the_f_i_curve_ends_before_block():
    families, _, target = families_of((30, 0), (60, 0), (90, 2), (150, 6), (400, 9), (900, 2))
    assert [step.name for step in families.firing] == ["90", "150", "400"]
    assert np.multiply(Behaviour.of(families, target).rheobase, 1e12) == pytest.approx([60, 90])


@pytest.mark.parametrize(("weakest", "rheobase"), [(20, [90, 150]), (50, [0, 50])])
def test_a_spike_far_below_a_silent_step_is_no_rheobase(weakest, rheobase):
    families, _, target = families_of((weakest, 1), (60, 0), (90, 0), (150, 6), (400, 9))
    assert np.multiply(Behaviour.of(families, target).rheobase, 1e12) == pytest.approx(rheobase)


def test_held_out_steps_without_spikes_give_no_percentage():
    assert summarise_held_out(tabulate_held_out([("a", 1e-10, 0, 2, 1.5, np.nan, np.nan)])).empty


def test_a_negative_step_with_spikes_is_no_target():
    steps = SweepCatalogue([sweep(-150, 6, prepulse=0), sweep(150, 6)]).steps
    with pytest.raises(nwbcomp.InputError, match=r"depolarising square step.*Choose among 150\."):
        named_repeats(steps, ["-150"])
    with pytest.raises(nwbcomp.EstimationError, match="none fires"):
        choose_repeats(steps[:1])


def test_negative_steps_from_another_potential_are_not_dropped_in_silence(run, recording, fit):
    voltages, currents = recording
    drifted = [voltage - 7 * (k < 4) * pq.mV for k, voltage in enumerate(voltages)]
    for found, is_warned in (fit, False), (run(drifted, currents), True):
        assert ("No negative step" in " ".join(found.warnings)) == is_warned


@given(count=st.integers(1, 12))
def test_the_ends_and_the_target_are_never_held_out(count):
    families, repeats, _ = families_of(*((100 + 50 * k, 5 + k) for k in range(count)))
    held_out = choose_held_out(families, repeats)
    assert not {*held_out} & {*repeats, families.firing[0], families.firing[-1]}
    assert (count - 3) / 4 <= len(held_out) <= count / 3


def test_a_real_cell_with_its_own_morphology(test_data):
    """The white paper's objective misses this cell's negative steps by 5 mV or more."""
    folder = test_data / "recordings/layer5"
    block = nwbcomp.read(folder / "C060114A5-SR-C1", sweeps="*_IV_*,*_IDrest_*")
    found = fit_perisomatic(
        nwbcomp.compensate(block),
        morphology=folder / "C060114A5.swc",
        junction_potential=14 * pq.mV,
        budget="quick",
    )
    _, recorded, fitted = found.passive.curves
    assert np.abs(fitted - recorded).max() < 0.02 * np.ptp(recorded)
    assert float(found.passive.dendrite_capacitance) < 1  # The standard value is 2 uF/cm2.
    assert found.validation.loc["negative_steps", "model"] < 2.5
    assert found.validation.loc["spike_count", "model"] < 25
