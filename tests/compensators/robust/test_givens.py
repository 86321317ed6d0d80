"""What the user and the file know of the rig: the filter, the current's lead and the resistance."""

import json
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import quantities as pq

import nwbcomp
from nwbcomp import EstimationError, InputError, NwbcompWarning, Robust

pytestmark = pytest.mark.filterwarnings("ignore:.*known only to within:nwbcomp.NwbcompWarning")
TEN = 10 * pq.MOhm


@pytest.fixture(scope="module")
def leading(recorded):
    """A model cell behind 10 MOhm. The lead alone makes its jump 5 MOhm larger."""
    return recorded(lead=0.17)


def found(pair, **settings):
    result = nwbcomp.compensate(*pair, Robust(**settings))
    return result, np.median(result.resistance.magnitude), result.resistance_error.magnitude.max()


def test_an_unknown_lead_is_in_the_error_and_a_given_one_narrows_it(leading):
    _, blind, wide = found(leading)
    result, told, narrow = found(leading, current_lead=0.17 * pq.ms, lowpass=6 * pq.kHz)
    assert abs(blind - 10) < 2 * wide
    assert told == pytest.approx(10, abs=0.3)
    assert narrow < wide
    assert "filter was taken to be 6 kHz, as given" in result.notes[0]
    assert "0.17 ms, as given" in result.notes[1]


def test_a_measured_resistance_is_a_prior(leading):
    result, ohms, error = found(leading, resistance=TEN, resistance_error=0.2 * pq.MOhm)
    assert ohms == pytest.approx(10, abs=0.2)
    assert error < 0.4
    assert "10 +- 0.2 MOhm" in result.notes[0]


@pytest.mark.parametrize(
    ("settings", "figures"),
    [
        ({"lowpass": 1 * pq.kHz}, r"given as 1 kHz, but the recording shows [5-7]"),
        ({"resistance": 90 * pq.MOhm}, r"given as 90 MOhm, but the recording shows (29|30|31)"),
        ({"current_lead": 0.4 * pq.ms}, r"given as 0.4 ms, but the recording shows 0 "),
    ],
)
def test_a_given_value_that_the_data_contradict_is_set_aside(recorded, settings, figures):
    with pytest.warns(NwbcompWarning, match=figures):
        result, ohms, _ = found(recorded(ohms=30, soma=100, membrane=200), **settings)
    assert ohms == pytest.approx(30, rel=0.05)
    assert "was taken to be" not in " ".join(result.notes)


@pytest.mark.parametrize(
    "settings",
    [
        {"lowpass": 10 * pq.Hz},
        {"lowpass": 10 * pq.ms},
        {"current_lead": -0.1 * pq.ms},
        {"current_lead": 0.17 * pq.s},
        {"resistance": 10 * pq.ohm},
        {"resistance_error": 1 * pq.MOhm},
    ],
)
def test_implausible_values(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        Robust(**settings)


def test_a_rig_is_measured_on_a_model_cell(leading):
    rig = nwbcomp.measure_rig(*leading, resistance=TEN)
    assert float(rig.current_lead.rescale(pq.ms)) == pytest.approx(0.17, abs=0.015)
    assert float(rig.lowpass.rescale(pq.kHz)) == pytest.approx(6, rel=0.1)


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"rate": 5.0, "noise": 0.5}, "only"),
        ({"soma": 15, "trunk": (40, 100)}, "dendrites"),
    ],
)
def test_a_recording_that_cannot_tell_the_rig(recorded, parts, cause):
    with pytest.raises(EstimationError, match=f"{cause}.*Record a model cell"):
        nwbcomp.measure_rig(*recorded(lead=0.1, **parts), resistance=TEN)


def test_a_model_cell_with_another_resistance(recorded):
    with pytest.raises(EstimationError, match="given as 10 MOhm, but the recording shows 30"):
        nwbcomp.measure_rig(*recorded(ohms=30), resistance=TEN)


def test_a_rig_is_refused_with_the_reason_for_skipping_its_sweep(leading):
    noise = np.random.default_rng(0).normal(-70, 0.1, leading[0].shape)
    voltage = leading[0].duplicate_with_new_data(noise, units="mV")
    with pytest.raises(EstimationError, match=r"^The voltage does not follow.*\. Record a model"):
        nwbcomp.measure_rig(voltage, leading[1], resistance=TEN)


def test_a_flat_current_cannot_tell_the_rig(leading):
    with pytest.raises(nwbcomp.NwbcompError, match="Record a model cell"):
        nwbcomp.measure_rig(leading[0], leading[1] * 0, resistance=TEN)


@pytest.fixture
def model_cell(leading, write_nwb, tmp_path):
    return write_nwb(
        tmp_path / "model.nwb", [SimpleNamespace(voltage=leading[0], current=leading[1])]
    )


def test_a_rig_file_is_written_applied_stored_and_replayed(cli, model_cell, tmp_path):
    rig, out = tmp_path / "rig.json", tmp_path / "out.nwb"
    assert cli("rig", model_cell, "--resistance", "10MOhm", "-o", rig).exit_code == 0
    stored = json.loads(rig.read_text())
    assert (
        cli("compensate", model_cell, "-o", out, "--rig", rig, "--lowpass", "6kHz").exit_code == 0
    )
    (result,) = nwbcomp.read_results(out)
    assert result.resistance.magnitude == pytest.approx(10, abs=0.5)
    method = nwbcomp.load_compensator(out)
    assert float(method.current_lead.rescale(pq.ms)) == pytest.approx(stored["current_lead_ms"])
    assert method.lowpass == 6 * pq.kHz
    assert nwbcomp.verify(out).ok

    again = cli("rig", model_cell, "--resistance", "10MOhm", "-o", rig)
    assert (again.exit_code, json.loads(rig.read_text())) == (1, stored)


@pytest.mark.parametrize("text", ["", "[1]", '{"lowpass_Hz": 5000}', '{"lowpass_Hz": "a"}'])
def test_what_is_not_a_rig_file(cli, model_cell, tmp_path, text):
    (rig := tmp_path / "rig.json").write_text(text)
    result = cli("compensate", model_cell, "--rig", rig)
    assert result.exit_code == 2
    assert "--rig" in result.stderr


def test_the_filter_that_a_file_states_is_used_and_named(model_cell):
    with h5py.File(model_cell, "r+") as file:
        file["general/intracellular_ephys/pipette/filtering"] = "Bessel 6 kHz, sampled at 50 kHz"
    out = nwbcomp.compensate_file(model_cell).output
    assert "6 kHz, as the file states" in " ".join(nwbcomp.read_results(out)[0].notes)
    assert nwbcomp.verify(out).ok
