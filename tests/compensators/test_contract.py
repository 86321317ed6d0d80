"""What every registered method owes its users."""

import json
import pickle
from dataclasses import dataclass, replace
from importlib.metadata import EntryPoint

import neo
import numpy as np
import pytest
import quantities as pq
from hypothesis import given, settings
from hypothesis import strategies as st

import nwbcomp
from nwbcomp import InputError, NwbcompError
from nwbcomp import simulation as sim
from nwbcomp.compensators import registry
from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.settings import setting
from nwbcomp.core.corrections import Corrections
from nwbcomp.core.electrode import Electrode, Kernel, Parameter

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")

RATE = 10 * pq.kHz
RIG = sim.Rig(sim.PassiveCell(), sim.Pipette(50 * pq.MOhm, 2 * pq.pF), sim.Amplifier(cutoff=None))


@pytest.fixture(scope="module")
def recording():
    return RIG.record(sim.white_noise(2 * pq.s, amplitude=200 * pq.pA, rate=RATE))


@pytest.fixture(scope="module")
def slow():
    return RIG.record(sim.ornstein_uhlenbeck(0.5 * pq.s, rate=RATE, seed=1))


@pytest.fixture(scope="module", params=registry.method_names())
def cls(request):
    return registry.method_class(request.param)


def fit(cls, recording):
    voltages, currents = [recording.voltage], [recording.current]
    if cls is nwbcomp.PNEC:
        voltages.append(replace(RIG, cell=None).record(recording.current).voltage)
        currents *= 2
    return cls().fit(voltages, currents)


@pytest.fixture(scope="module")
def fitted(cls, recording):
    return fit(cls, recording)


@pytest.fixture(scope="module")
def method(cls, fitted):
    """Ready to compensate one sweep. PNEC alone cannot do so without a calibration."""
    return fitted if cls is nwbcomp.PNEC else cls()


def rms(signal):
    return float(np.sqrt(np.mean(signal.rescale(pq.mV).magnitude[200:] ** 2)))


def test_it_finds_the_electrode_and_removes_it_from_another_sweep(fitted, slow):
    assert float(fitted.resistance_) == pytest.approx(50, rel=0.08)
    left = fitted.transform(slow.voltage, slow.current) - slow.membrane
    assert rms(left) < 0.15 * rms(slow.voltage - slow.membrane)


def test_a_fitted_method_is_applied_and_not_refitted(fitted, slow):
    result = nwbcomp.compensate(slow.voltage + slow.current * 20 * pq.MOhm, slow.current, fitted)
    assert result.resistance.magnitude == pytest.approx(float(fitted.resistance_), rel=0.01)
    assert result.recipe.calibrated


def test_the_output_keeps_everything_and_the_inputs_are_untouched(method, recording):
    voltage, current = recording.voltage.rescale(pq.V), recording.current.rescale(pq.nA)
    voltage.t_start = current.t_start = 1500 * pq.ms
    voltage.annotate(cell={"layer": 5})
    voltage.array_annotate(channel=[3])
    before = pickle.dumps((voltage, current))
    voltage.flags.writeable = current.flags.writeable = False
    result = nwbcomp.compensate(voltage, current, method)
    out = result.voltage
    assert (out.units, out.shape, out.name) == (pq.V, voltage.shape, voltage.name)
    assert (out.t_start, out.sampling_rate) == (voltage.t_start, voltage.sampling_rate)
    assert out.annotations["cell"] == {"layer": 5}
    assert out.array_annotations["channel"] == [3]
    assert np.all((result.resistance.times > out.t_start) & (result.resistance.times < out.t_stop))
    out.annotations["cell"]["layer"] = 6
    voltage.flags.writeable = current.flags.writeable = True
    assert pickle.dumps((voltage, current)) == before


@settings(max_examples=3)
@given(
    volts=st.sampled_from(["V", "uV"]),
    amperes=st.sampled_from(["A", "nA"]),
    start=st.floats(-100, 1e4),
)
def test_units_and_the_clock_change_nothing(method, recording, volts, amperes, start):
    voltage, current = recording.voltage.rescale(volts), recording.current.rescale(amperes)
    voltage.t_start = current.t_start = start * pq.s
    moved = nwbcomp.compensate(voltage, current, method).voltage.rescale(pq.mV)
    plain = nwbcomp.compensate(recording.voltage, recording.current, method).voltage
    np.testing.assert_allclose(moved.magnitude, plain.magnitude, atol=0.01)


def changed(signal, **attributes):
    signal = signal[:]
    for name, value in attributes.items():
        setattr(signal, name, value)
    return signal


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda v, i: (v.magnitude, i), "AnalogSignal"),
        (lambda v, i: (v, i.magnitude * pq.pA), "AnalogSignal"),
        (lambda v, i: (i, v), "swapped"),
        (lambda v, i: (v, v), "current"),
        (lambda v, i: (v.merge(v), i), "channel"),
        (lambda v, i: (v, changed(i, sampling_rate=20 * pq.kHz)), "sampling rate"),
        (lambda v, i: (v, changed(i, t_start=1 * pq.s)), "start together"),
        (lambda v, i: (v, i[:-10]), "same length"),
        (lambda v, i: (v * 1000, i), "millivolts stored as volts"),
        (lambda v, i: (v * np.nan, i), "missing"),
        (lambda v, i: (v, i * 0 + 50 * pq.pA), "flat"),
    ],
)
def test_bad_input_gets_a_clear_error(cls, recording, spoil, cause):
    with pytest.raises(NwbcompError, match=cause):
        nwbcomp.compensate(*spoil(recording.voltage, recording.current), cls.name)
    with pytest.raises(NwbcompError, match=cause):
        cls().fit(*spoil(recording.voltage, recording.current))


def test_a_trace_is_not_compensated_twice(fitted, slow):
    with pytest.raises(InputError, match="already compensated"):
        fitted.transform(fitted.transform(slow.voltage, slow.current), slow.current)


def test_transform_needs_a_fit_at_the_same_rate(cls, fitted, slow):
    with pytest.raises(InputError, match="not fitted"):
        cls().transform(slow.voltage, slow.current)
    faster = (changed(s, sampling_rate=2 * RATE) for s in (slow.voltage, slow.current))
    with pytest.raises(InputError, match="sampling rate"):
        fitted.transform(*faster)


def test_missing_samples_stay_missing_and_do_not_spread_far(method, recording):
    voltage = recording.voltage.copy()
    voltage[-1000:] = np.nan * pq.mV
    result = nwbcomp.compensate(voltage, recording.current, method)
    missing = np.isnan(result.voltage.magnitude[:, 0])
    assert missing[-1000:].all()
    assert not missing[:-1100].any()
    assert any("missing" in warning for warning in result.warnings)


def test_settings_survive_json_and_a_fit_survives_pickling(cls, fitted, slow):
    stored = json.loads(json.dumps(cls().recipe(Corrections()).settings))
    assert cls.from_settings(stored).recipe(Corrections()).settings == stored
    copied = pickle.loads(pickle.dumps(fitted))
    traces = (one.transform(slow.voltage, slow.current).magnitude for one in (fitted, copied))
    np.testing.assert_array_equal(*traces)


def test_a_block_is_pooled_by_electrode_and_a_bad_sweep_is_skipped(recording):
    block = neo.Block()
    for electrode, added, gain in (("a", 0, 1), ("b", 30, 1), ("a", 0, 1000), ("a", 0, 1)):
        voltage = (recording.voltage + recording.current * added * pq.MOhm) * gain
        block.segments.append(neo.Segment(electrode=electrode))
        block.segments[-1].analogsignals.extend([voltage, recording.current.copy()])
    results = nwbcomp.compensate(block)
    assert [np.median(r.resistance.magnitude) for r in results] == pytest.approx([50, 80, 50], 0.03)
    assert [(skip.name, skip.electrode_name) for skip in results.skipped] == [("sweep 2", "a")]


@dataclass(eq=False, repr=False)
class Fixed(Compensator):
    name = "fixed"

    resistance: pq.Quantity = setting(10 * pq.MOhm, "What to subtract.", "ohms")

    def estimate(self, sweeps):
        ohms = self.resistance.simplified.magnitude.reshape(1)
        parts = {"drop": Kernel(ohms[None])}, {"resistance": Parameter(ohms, "ohms")}
        return [Electrode(sweep.rate, np.zeros(1), *parts) for sweep in sweeps]


def test_another_package_registers_a_method_that_is_stored_and_replayed(monkeypatch, raw_file):
    class Entries(list):
        names = ("fixed",)

    entry = EntryPoint("fixed", "elsewhere:Fixed", registry.ENTRY_POINT_GROUP)
    monkeypatch.setattr(EntryPoint, "load", lambda self: Fixed)
    monkeypatch.setattr(registry, "entry_points", lambda **_: Entries([entry]))
    output = nwbcomp.compensate_file(raw_file, method="fixed").output
    first = nwbcomp.read_results(output)[0]
    drop = (first.raw - first.voltage).rescale(pq.mV).magnitude
    np.testing.assert_allclose(drop, first.current.rescale(pq.nA).magnitude * 10, atol=1e-4)
    assert nwbcomp.verify(output).ok


def test_an_unknown_method_is_not_imported(recording):
    with pytest.raises(InputError, match="Choose one of: robust"):
        nwbcomp.compensate(recording.voltage, recording.current, "os:system")
