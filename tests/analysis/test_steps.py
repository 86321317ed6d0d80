import neo
import numpy as np
import pytest
import quantities as pq

import nwbcomp
from nwbcomp import simulation as sim
from nwbcomp.analysis import step_family, step_features, tabulate

NAMES = "rate peak fast_trough slow_trough slow_trough_time width rest latency first_interval"
NAMES += " interval_cv adaptation mean_interval"
UNITS = [pq.Hz, *[pq.mV] * 3, pq.dimensionless, pq.ms, pq.mV, pq.ms, pq.ms]
UNITS += [pq.dimensionless, pq.dimensionless, pq.ms]
# IPFX 2.1.2's landmarks on NEURON's traces of two Allen models, and one unit of the last digit.
IPFX = {
    ("472363762", 0): "28 28.83 -63.68 1.04 .1282 .986 -92.10 36.55 30.45 .0328 .00248 35.093",
    ("472363762", 1): "61 30.20 -62.34 0.01 .0026 .952 -92.10 14.10 17.70 .0504 -.00126 16.309",
    ("472912177", 0): "45 -1.20 -69.67 0.00 .0000 .529 -95.27 19.20 18.10 .0360 .00195 21.905",
    ("472912177", 1): "99 0.41 -68.90 0.03 .0031 .513 -95.27 7.00 6.20 .1192 .00174 10.053",
}
DIGITS = [1e-9, 0.01, 0.01, 0.01, 1e-4, 1e-3, 0.01, 0.01, 0.01, 1e-4, 1e-5, 1e-3]


def signal(millivolts):
    return neo.AnalogSignal(millivolts, "mV", sampling_rate=20 * pq.kHz)


@pytest.mark.parametrize(("model", "step"), IPFX)
def test_the_twelve_features_are_allens(test_data, model, step):
    voltage = signal(np.load(test_data / f"allen/{model}_reference.npz")["v_mV"][step])
    features = step_features(voltage, start=1 * pq.s, stop=2 * pq.s)
    assert list(features) == NAMES.split()
    for name, unit, text, digit in zip(
        features, UNITS, IPFX[model, step].split(), DIGITS, strict=True
    ):
        assert float(features[name].rescale(unit)) == pytest.approx(float(text), abs=digit), name


def test_features_of_a_train_with_known_intervals():
    ms = np.arange(20000) / 20
    voltage = signal(-65 + sum(90 * np.exp(-((ms - t) ** 2)) for t in (250, 270, 310, 390)))
    found = step_features(voltage.rescale(pq.V), start=0.2 * pq.s, stop=700 * pq.ms)
    expected = {"rate": 8, "peak": 25, "rest": -65, "first_interval": 20, "adaptation": 1 / 3}
    expected |= {"mean_interval": 140 / 3, "interval_cv": np.std([2, 4, 8]) / np.mean([2, 4, 8])}
    assert {name: float(found[name]) for name in expected} == pytest.approx(expected, rel=1e-3)


def test_a_spike_that_the_step_cuts_off_does_not_lower_the_peak():
    ms = np.arange(20000) / 20
    voltage = signal(-65 + sum(90 * np.exp(-((ms - t) ** 2)) for t in (250, 400, 700.5)))
    found = step_features(voltage, start=0.2 * pq.s, stop=0.7 * pq.s)
    assert (float(found["rate"]), float(found["peak"])) == pytest.approx((6, 25))


def test_what_needs_spikes_is_nan_without_them():
    found = step_features(signal(np.full(20000, -65.0)), start=0.2 * pq.s, stop=0.7 * pq.s)
    assert [name for name, value in found.items() if not np.isnan(value)] == ["rate", "rest"]
    with pytest.raises(nwbcomp.InputError, match="own clock"):
        step_features(signal(np.full(20000, -65.0)), start=200 * pq.s, stop=700 * pq.s)


def family_of(cell, amplitudes):
    currents = [sim.step(1 * pq.s, amplitude=amplitude * pq.pA) for amplitude in amplitudes]
    recordings = [sim.Rig(cell).record(current) for current in currents]
    return step_family([r.membrane for r in recordings], currents), recordings


def test_a_passive_cell():
    family, _ = family_of(sim.PassiveCell(150 * pq.MOhm, 100 * pq.pF), [-100, -50, 50])
    assert float(family.input_resistance) == pytest.approx(150, rel=0.01)
    assert float(family.time_constant) == pytest.approx(15.45, rel=0.03)
    assert float(family.sag) == pytest.approx(0, abs=0.01)
    assert np.isnan(family.rheobase)


def test_sag():
    current = sim.step(1 * pq.s, amplitude=-100 * pq.pA, start=0.2 * pq.s, stop=0.8 * pq.s)
    ms = np.clip(np.arange(20000) / 20 - 200, 0, None)
    deflection = (20 * np.exp(-ms / 10) - 10 * np.exp(-ms / 60) - 10) * (ms < 600)
    family = step_family([signal(deflection - 70)], [current])
    assert float(family.sag) == pytest.approx(1 + 10 / deflection.min(), abs=0.01)


def test_rheobase_and_the_fi_curve():
    amplitudes = [50, 100, 250, 350, 450]
    family, recordings = family_of(sim.CorticalCell(), amplitudes)
    counts = np.array([len(recording.spikes) for recording in recordings])
    assert float(family.rheobase) == pytest.approx(amplitudes[np.argmax(counts > 0)])
    assert family.fi_curve["rate_Hz"].to_numpy() == pytest.approx(counts / 0.6, abs=1.7)


def test_the_tables_of_a_file(done_file, sweeps):
    tables = tabulate(nwbcomp.read_results(done_file))
    assert tables.sweeps["spike_count"].tolist() == [len(sweep.spikes) for sweep in sweeps]
    true = np.concatenate([sweep.spikes.magnitude for sweep in sweeps])
    assert tables.spikes["peak_time_s"].to_numpy() == pytest.approx(true, abs=4e-4)
    assert tables.steps["amplitude_pA"].tolist() == pytest.approx([-100, 400])


def test_the_interval_statistics_of_a_sweep():
    ms = np.arange(10000) / 20
    voltage = signal(-65 + sum(90 * np.exp(-((ms - t) ** 2)) for t in (250, 270, 310, 390)))
    current = neo.AnalogSignal(np.zeros(len(ms)), "pA", sampling_rate=20 * pq.kHz)
    result = nwbcomp.compensate(voltage, current, nwbcomp.Bridge(resistance=0 * pq.MOhm))
    found = tabulate(result).sweeps.iloc[0]
    expected = {"rate_Hz": 8, "mean_interval_ms": 140 / 3, "interval_cv2": 2 / 3}
    expected |= {"local_variation": 1 / 3, "interval_cv": np.std([2, 4, 8]) / np.mean([2, 4, 8])}
    assert {name: found[name] for name in expected} == pytest.approx(expected)
