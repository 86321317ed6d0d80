import json
from dataclasses import replace

import numpy as np
import pytest
import quantities as pq
from scipy import integrate, linalg

from benchmarks.neuron_runs import compiler, run_in_neuron
from benchmarks.perisomatic import published
from nwbcomp import FileError, InputError
from nwbcomp import simulation as sim
from nwbcomp.models import Perisomatic
from nwbcomp.models.perisomatic import channels, simulator
from nwbcomp.models.perisomatic.cable import Modes

BY_NAME = {channel.name: channel for one in channels.CHANNEL_SETS.values() for channel in one}


@pytest.mark.parametrize(
    ("name", "gate", "expected"),
    [
        ("Ih", 0, [0.018359, 42.154]),
        ("Ca_LVA", 1, [0.042088, 22.786]),
        ("K_T", 0, [0.3115, 0.42661]),
        ("NaTs", 1, [0.66076, 2.1436]),
        ("Nap", 1, [0.89283, 2144.9]),
        ("K_P", 0, [0.021561, 10.027]),
        ("Im_v2", 0, [0.0063458, 15.654]),
        ("Kv2like", 2, [0.74855, 1224.4]),
    ],
)
def test_gates_have_neurons_values_at_minus_70_and_34_degrees(name, gate, expected):
    gate = [BY_NAME[name].activation, *BY_NAME[name].inactivation][gate]
    steady, tau = gate.kinetics(-70.0)
    assert [steady, tau / channels.speedup(gate.measured_at, 34)] == pytest.approx(expected, 1e-4)


def test_the_sodium_chains_open_fraction():
    rates, place = np.zeros((12, 12)), channels.CHAIN_STATES.index
    for first, second, there, back in channels.sodium_chain(-20.0):
        rates[place(second), place(first)], rates[place(first), place(second)] = there, back
    steady = linalg.null_space(rates - np.diag(rates.sum(axis=0)))[:, 0]
    assert steady[place("O")] / steady.sum() == pytest.approx(6.3629e-3, rel=1e-4)


def spikes_by_scipy(model, nanoamperes, milliseconds):
    """Every compartment and gate as one stiff system, in mV, ms, nA and microsiemens."""
    cell, genome, rest = model.morphology, model.genome, model.constants.leak_reversal
    first = model.constants.start
    farads, leaks, axials = cell.circuit(0.01, 1.0, 1.0)
    farads = np.maximum(farads, 1e-17)  # Where sections meet there is no membrane.
    count, area = len(farads), cell.area[0] * 1e-2
    joins = np.eye(count)[1:] - np.eye(count)[cell.parent[1:]]
    passive = (joins.T * axials[1:] @ joins + np.diag(leaks)) * 1e6
    gated = [channel for channel in channels.CHANNEL_SETS["wide"] if channel.activation]
    gates = [gate for channel in gated for gate in (channel.activation, *channel.inactivation)]

    def slopes(_, state):
        volts, (*opened, calcium, sk) = state[:count], state[count:]
        changes, values = [], []
        for gate, value in zip(gates, opened, strict=True):
            steady, tau = gate.kinetics(volts[0])
            changes.append(
                (steady - value) * channels.speedup(gate.measured_at, 34) / (tau or np.inf)
            )
            values.append(value if tau else steady)
        reversals = {"na": 53, "k": -107, "h": -45, "ca": 13.2341 * np.log(2 / calcium)}
        densities = dict.fromkeys(reversals, 0.0) | {"k": genome["gbar_SK"] * sk}
        for channel in gated:
            share = values.pop(0) ** channel.power * (values.pop(0) if channel.inactivation else 1)
            densities[channel.ion] += genome[f"gbar_{channel.name}"] * share
        ionic = {ion: densities[ion] * (volts[0] - reversals[ion]) for ion in reversals}
        flows = -passive @ (volts - rest)
        flows[0] += nanoamperes - area * sum(ionic.values())
        inflow = -1e4 * genome["gamma_CaDynamics"] * ionic["ca"] / (2 * 96485.33 * 0.1)
        removal = (calcium - 1e-4) / genome["decay_CaDynamics"]
        changes += [inflow - removal, 1 / (1 + (0.00043 / calcium) ** 4.8) - sk]
        return [*flows / (farads * 1e9), *changes]

    def crossing(_, state):
        return state[0] + 20

    crossing.direction = 1
    start = [*[first] * count, *(gate.kinetics(first)[0] for gate in gates), 1e-4, 9.1e-4]
    options = {"events": crossing, "rtol": 1e-6, "atol": 1e-9}
    return integrate.solve_ivp(slopes, (0, milliseconds), start, "LSODA", **options).t_events[0]


def starting_from(model, millivolts):
    return replace(model, constants=replace(model.constants, initial_potential=millivolts))


@pytest.mark.parametrize("start", [None, -72.0])
def test_spike_times_are_those_of_the_full_equations(biophysical, start):
    biophysical = starting_from(biophysical, start)
    current = sim.step(0.08 * pq.s, amplitude=0 * pq.pA, holding=300 * pq.pA)
    found = biophysical.simulate(current, settle=0 * pq.s).spikes.rescale(pq.ms).magnitude
    assert len(found) > 3
    assert found == pytest.approx(spikes_by_scipy(biophysical, 0.3, 80), abs=0.05)


@pytest.mark.parametrize("count", [1, 3, 12, 13, 18])
def test_a_passive_cell_charges_as_any_number_of_modes_say(biophysical, monkeypatch, count):
    rates = np.geomspace(50, 2000, count)
    modes = Modes(rates, rates * 1e8 / count, np.ones(count) / count)  # 100 MOhm in all.
    monkeypatch.setattr(simulator, "reduce_tree", lambda *_: modes)
    passive = biophysical.scaled(**{name: 0 for name in biophysical.genome if "gbar" in name})
    current = sim.step(0.1 * pq.s, amplitude=0 * pq.pA, holding=100 * pq.pA)
    charged = -np.expm1(-np.outer(current.times.rescale(pq.s).magnitude, rates)).mean(axis=1)
    found = passive.simulate(current).voltage.magnitude[:, 0]
    assert found == pytest.approx(-85 + 10 * charged, abs=2e-3)


def test_every_region_needs_a_capacitance(biophysical):
    with pytest.raises(InputError, match="one for each of soma, axon, dend, apic"):
        replace(biophysical.constants, capacitance=(1.0, 2.0))


def test_the_rate_units_and_clock_of_the_current_do_not_matter(biophysical):
    slow = sim.ornstein_uhlenbeck(0.5 * pq.s, mean=200 * pq.pA, rate=5 * pq.kHz)
    fast = slow.duplicate_with_new_data(np.repeat(slow.magnitude, 4)).rescale(pq.nA)
    fast.sampling_rate, fast.t_start = 20 * pq.kHz, 7 * pq.s
    first, second = (biophysical.simulate(current).spikes.magnitude for current in (slow, fast))
    assert len(first) > 3
    assert second - 7 == pytest.approx(first, abs=1e-4)


def test_the_published_models_behave_as_in_neuron(test_data):
    for model, voltages, currents, spikes in published(test_data):
        responses = [model.simulate(current) for current in currents]
        for response, times in zip(responses, spikes, strict=True):
            assert response.spikes.magnitude * 1e3 == pytest.approx(times, abs=0.6)
        assert abs(responses[2].voltage - voltages[2]).max() < 0.05 * pq.mV


@pytest.mark.parametrize("start", [None, -72.0])
def test_allens_json_round_trips(biophysical, swc, tmp_path, start):
    biophysical = starting_from(biophysical, start)
    (tmp_path / "fit.json").write_text(json.dumps(biophysical.to_allen()), encoding="utf-16")
    assert Perisomatic.from_allen(tmp_path / "fit.json", swc).parameters == biophysical.parameters


def test_the_export_has_every_mechanism_and_replaces_nothing(biophysical, tmp_path):
    written = biophysical.to_neuron(tmp_path)
    assert len([path for path in written if path.suffix == ".mod"]) == 11
    with pytest.raises(FileError, match="exists"):
        biophysical.to_neuron(tmp_path)


@pytest.mark.skipif(not compiler(), reason="needs NEURON and a C++ compiler")
def test_neuron_runs_the_export_to_the_same_spikes(biophysical, tmp_path):
    biophysical = starting_from(biophysical, -72.0)
    (run,) = run_in_neuron(biophysical, tmp_path, [(0.2, "")])
    current = sim.step(3 * pq.s, amplitude=200 * pq.pA, start=1 * pq.s, stop=2 * pq.s)
    found = biophysical.simulate(current).spikes.magnitude * 1e3
    assert found == pytest.approx(run["spikes_ms"], abs=0.6)
