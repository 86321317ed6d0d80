"""Hardware and real cells."""

import neo
import numpy as np
import pytest
import quantities as pq

import nwbcomp


def test_the_model_cell_has_its_500_megaohms(test_data):
    block = nwbcomp.read(test_data / "recordings/abf/model_vc_step.abf")
    results = nwbcomp.correct_series_resistance(block)
    mean = np.mean([result.current.rescale("nA").magnitude[:, 0] for result in results], axis=0)
    assert -10 / (mean[2000:4100].mean() - mean[6000:].mean()) == pytest.approx(500, rel=0.01)
    assert {result.quality.verdict for result in results} == {"good"}


def test_a_neuron_s_sweeps_without_a_pulse_take_its_other_tests(test_data):
    paths = [test_data / f"recordings/one_cell/171116sh_00{k}.abf" for k in (11, 12, 13, 20)]
    results = nwbcomp.correct_series_resistance(nwbcomp.read(paths))
    assert not results.skipped
    # Its current clamp gives 10.5 and 11.1 MOhm.
    assert [float(r.resistance[0, 0]) for r in results] == pytest.approx([10] * 47, abs=1.5)


@pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")
def test_sodium_currents_are_bad_at_every_level_of_compensation(test_data):
    found, peaks = np.load(test_data / "recordings/voltage_clamp/sodium_current.npz"), []
    for k, percent in enumerate(found["compensation_percent"]):
        result = nwbcomp.correct_series_resistance(
            neo.AnalogSignal(found["command_mV"][k], "mV", sampling_rate=10 * pq.kHz),
            neo.AnalogSignal(found["current_pA"][k], "pA", sampling_rate=10 * pq.kHz),
            resistance=33.4 * pq.MOhm,
            whole_cell_capacitance=41.9 * pq.pF,
            series_compensation=percent * pq.percent,
        )
        assert result.quality.verdict == "bad"
        peaks.append(result.voltage.magnitude[4010:4100].max())
    assert -40 < peaks[-1] < -30 < peaks[0]


@pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")
@pytest.mark.parametrize(
    ("name", "dial"), [("one_cell/171116sh_0020.abf", 10), ("cultured/2024_11_14_01_0002.abf", 17)]
)
def test_a_neuron_is_not_good_with_compensation_that_was_off(test_data, name, dial):
    results = nwbcomp.correct_series_resistance(
        nwbcomp.read(test_data / "recordings" / name),
        reversal=0 * pq.mV,
        resistance=dial * pq.MOhm,
        whole_cell_capacitance=30 * pq.pF,
        series_compensation=0.7,
    )
    assert all("compensation was on" in " ".join(result.quality.reasons) for result in results)
