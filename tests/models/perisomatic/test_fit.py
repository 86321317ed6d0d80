import json
from types import SimpleNamespace

import numpy as np
import pytest
import quantities as pq
from hypothesis import given
from hypothesis import strategies as st

import nwbcomp
from benchmarks.perisomatic import passive_recording, pulses_and_noise
from nwbcomp import simulation as sim
from nwbcomp.models import fit_perisomatic
from nwbcomp.models.perisomatic import Budget, fit_passive, virtual_experiment
from nwbcomp.models.perisomatic.experiment import explained_variance
from nwbcomp.models.perisomatic.fit import channel_sets
from nwbcomp.models.perisomatic.optimisers import crossed, mutated
from nwbcomp.pipeline.compensated_file import load_analyses

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")

TINY = Budget(24, (5, 3), 1)
CURRENTS = [
    sim.step(2.5 * pq.s, amplitude=amplitude * pq.pA, start=0.5 * pq.s, stop=1.5 * pq.s)
    for amplitude in (-50, 130, 200)
]


@pytest.fixture(scope="module")
def voltages(biophysical):
    return [biophysical.simulate(current, settle=1 * pq.s).voltage for current in CURRENTS]


@pytest.fixture(scope="module")
def fit(voltages, swc):
    def run(**settings):
        settings = {"budget": TINY, "channels": "wide", "junction_potential": 0 * pq.mV} | settings
        return fit_perisomatic(voltages, CURRENTS, morphology=swc, **settings)

    return run


@pytest.fixture(scope="module")
def whole(fit):
    return fit(workers=1)


@pytest.mark.parametrize("objective", ["behaviour", "paper"])
def test_the_search_recovers_a_models_features(fit, objective):
    found = fit(budget=Budget(40, (15, 30), 1), objective=objective)
    assert found.score < 1
    assert found.target.amplitude == pytest.approx(200e-12)
    last = found.experiment.sweeps.iloc[-1]
    assert last["model_spikes"] == pytest.approx(last["cell_spikes"], abs=1)


@pytest.mark.parametrize("optimiser", ["guided", "genetic"])
def test_a_population_of_any_size_is_simulated_whole_and_never_loses_its_best(fit, optimiser):
    budget, counts = Budget(23, (5, 3), 1, optimiser), []
    found = fit(budget=budget, progress=lambda done, _: counts.append(done))
    assert counts == list(range(23, 231, 23))
    history = found.history["wide"][0, :6]
    assert np.all(np.diff(history) <= 0)
    assert history[-1] < history[0]


def test_too_small_a_population_is_refused():
    with pytest.raises(nwbcomp.InputError, match="4 or more"):
        Budget(3)


def test_neither_the_workers_nor_an_interruption_change_the_result(fit, whole, tmp_path):
    def interrupt(done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    counts = []
    with pytest.raises(KeyboardInterrupt):
        fit(workers=3, checkpoint=tmp_path / "state", progress=interrupt)
    resumed = fit(workers=2, checkpoint=tmp_path / "state", progress=lambda n, _: counts.append(n))
    assert resumed.model.genome == whole.model.genome != fit(seed=1).model.genome
    assert counts[0] > TINY.simulations / 2


def test_a_dask_client_gives_the_same_model(fit, whole):
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, dashboard_address=None, n_workers=1) as client:
        assert fit(executor=client).model.genome == whole.model.genome


def test_a_cell_that_never_fires_has_no_target(voltages, swc):
    with pytest.raises(nwbcomp.EstimationError, match="none fires"):
        fit_perisomatic(voltages[:1], CURRENTS[:1], morphology=swc, junction_potential=0 * pq.mV)


@pytest.mark.parametrize(
    ("spiny", "width", "sets"),
    [(True, 1e-3, ["wide"]), (False, 5e-4, ["narrow"]), (True, 5e-4, ["wide", "narrow"])],
)
def test_the_choice_of_channels(spiny, width, sets):
    assert channel_sets("auto", spiny, width) == sets


@given(seed=st.integers(0, 1000))
def test_the_genetic_operators_stay_in_bounds_at_the_papers_rates(seed):
    random = np.random.default_rng(seed)
    first, second = random.random((2, 500, 16))
    children = *crossed(first, second, random), mutated(first, random)
    assert np.all((np.array(children) >= 0) & (np.array(children) <= 1))
    assert np.mean(children[0] != first) == pytest.approx(0.5, abs=0.03)
    assert np.mean(children[2] != first) == pytest.approx(0.35, abs=0.03)


def test_the_explained_variance_of_one_shifted_spike():
    own, model = explained_variance([np.array([50.0])] * 2, np.array([50.02]), 100, 2e3)
    assert (own, model) == pytest.approx((1, np.exp(-1)), abs=1e-3)


def test_a_model_explains_its_own_noise(biophysical):
    noise = sim.ornstein_uhlenbeck(2 * pq.s, mean=120 * pq.pA)
    noise[0] = 0 * pq.pA
    voltage, exact = biophysical.simulate(noise, settle=1 * pq.s).voltage, 0 * pq.mV
    same, other, once = (
        virtual_experiment(model, [voltage] * count, [noise] * count, junction_potential=exact)
        for model, count in (
            (biophysical, 2),
            (biophysical.scaled(g_pas_dend=2), 2),
            (biophysical, 1),
        )
    )
    assert same.explained_variance_ratio > 0.99 > 0.9 > other.explained_variance_ratio
    for score in ("coincidence", "md_star"):
        assert same.noise[score][0] == pytest.approx(1)
        assert other.noise[score][0] < 0.9
    assert np.isnan(once.noise["md_star"][0])


def test_the_passive_fit_allows_for_the_measured_electrode(biophysical):
    cell, current = biophysical.morphology, pulses_and_noise()
    raw = passive_recording(cell, current, 50e6, 6e-12, 0)
    result = nwbcomp.compensate(raw, current, nwbcomp.Robust(morphology=cell))
    smooth, spiny = (fit_passive(result, morphology=cell, spiny=kind) for kind in (False, True))
    assert (smooth.electrode, float(smooth.capacitance)) == ("measured", pytest.approx(2, rel=0.05))
    areas = np.array([256 + 60, 1200])
    capacitances = [float(spiny.soma_capacitance), float(spiny.dendrite_capacitance)]
    assert capacitances[0] == 1
    assert areas @ capacitances == pytest.approx(areas.sum() * float(smooth.capacitance))


def test_without_pulses_the_steps_give_the_capacitance(voltages, swc):
    found = fit_passive(voltages, CURRENTS, morphology=swc)
    assert (found.stimulus, float(found.capacitance)) == ("steps", pytest.approx(1, rel=0.05))


@pytest.fixture
def sweeps(voltages, monkeypatch):
    monkeypatch.setitem(nwbcomp.models.perisomatic.budget.PRESETS, "quick", TINY)
    noise, sweeps = np.random.default_rng(0).normal(0, 0.03, (len(CURRENTS[0]), 1)) * pq.mV, []
    for voltage, current in zip(voltages, CURRENTS, strict=True):
        drop = np.roll(current.magnitude, 1) * 0.02 * pq.mV
        sweeps.append(SimpleNamespace(voltage=voltage + drop + noise + 14 * pq.mV, current=current))
    return sweeps


def test_a_batch_takes_each_cells_morphology_and_resumes(cli, write_nwb, sweeps, swc, tmp_path):
    for name in ("lab/a", "lab/b", "trees"):
        (tmp_path / name).mkdir(parents=True)
    for cell in "ab":
        write_nwb(tmp_path / f"lab/{cell}/steps.nwb", sweeps)

    def statuses(*more):
        flags = "--cells", "folders", "--morphology", tmp_path / "trees", "-o", tmp_path / "models"
        flags += "--budget", "quick", "--channels", "wide", "--export", tmp_path / "neuron"
        flags += "--junction-potential", "14mV"
        done = cli("fit", "perisomatic", tmp_path / "lab", *flags, "--json", *more)
        return [file["status"] for file in json.loads(done.stdout)["files"]]

    (tmp_path / "trees/a.swc").write_text(swc.read_text())
    assert statuses() == ["new", "failed"]
    assert statuses("--jobs", "1") == ["done", "failed"]
    assert (tmp_path / "neuron/a/fit.json").exists()
    assert nwbcomp.load_compensator(tmp_path / "models/a.nwb").morphology is not None
    assert statuses("--seed", "1") == ["failed", "failed"]
    (tmp_path / "trees/a.swc").write_text(swc.read_text() + "9999 3 5 5 400 1 1\n")
    assert statuses() == ["failed", "failed"]


def test_from_the_command_line_to_the_report(cli, write_nwb, voltages, sweeps, swc, tmp_path):
    path = write_nwb(tmp_path / "cell.nwb", sweeps)
    flags = "--budget", "quick", "--channels", "wide", "--export", tmp_path / "export", "--json"
    (tmp_path / "bad.csv").write_text("sweep,reason\ns1,drift\n")
    flags += "--borrowed", "--sodium-reversal", "0.06V", "--potassium-reversal", "-100mV"
    flags += "--exclude", tmp_path / "bad.csv"
    refused = cli("fit", "perisomatic", path, "--morphology", swc, *flags)
    assert (refused.exit_code, "--junction-potential" in refused.stderr) == (1, True)
    flags += "--junction-potential", "14mV"
    done = cli("fit", "perisomatic", path, "--morphology", swc, *flags)
    printed = json.loads(done.stdout)
    assert done.stderr.count("warning:") == len(printed["warnings"]) > 0
    stored = nwbcomp.load_perisomatic(printed["output"])
    assert [row["sweep"] for row in printed["sweeps"]] == ["s0", "s2"]
    assert load_analyses(printed["output"])[0].excluded == {"s1": "drift"}
    assert [float(stored.model.parameters[name]) for name in ("ena", "ek")] == [60, -100]
    assert (stored.borrowed, stored.passive.stimulus) == (True, "steps")
    assert nwbcomp.load_compensator(printed["output"]).morphology is None
    assert stored.score == pytest.approx(printed["score"])
    assert stored.target["rest"] * 1e3 == pytest.approx(float(voltages[2][9000, 0]), abs=0.1)
    exported = nwbcomp.models.Perisomatic.from_allen(tmp_path / "export/fit.json", swc)
    assert exported.genome == stored.model.genome
    assert "borrowed from another cell" in nwbcomp.write_report(printed["output"]).read_text(
        "utf-8"
    )
    assert nwbcomp.verify(printed["output"]).ok
    assert not list(tmp_path.glob("*.checkpoint"))
