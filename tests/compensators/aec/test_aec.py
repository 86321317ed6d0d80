import io

import neo
import numpy as np
import pytest
import quantities as pq
from scipy import signal

import nwbcomp
from nwbcomp import simulation as sim
from nwbcomp.compensators.aec import kernel_text, measure_nonlinearity
from nwbcomp.compensators.aec.correlations import KernelEquations
from nwbcomp.compensators.aec.separation import fit_tail, separate

RATE = 10 * pq.kHz
CELL = sim.PassiveCell(40 * pq.MOhm, 250 * pq.pF)
RIG = sim.Rig(CELL, sim.Pipette(80 * pq.MOhm, 1.5 * pq.pF))


def white(seconds=2, **settings):
    return sim.white_noise(seconds * pq.s, **{"rate": RATE, **settings})


def fitted(recording, **settings):
    return nwbcomp.AEC(**settings).fit(recording.voltage, recording.current)


@pytest.fixture(scope="module")
def aec():
    return fitted(RIG.record(white()))


@pytest.mark.parametrize("kilohertz", [2, 20, 100])
def test_a_calibration_compensates_another_stimulus_at_any_rate(kilohertz):
    rate = kilohertz * pq.kHz
    aec = fitted(RIG.record(white(40 / kilohertz + 1, rate=rate)))
    assert float(aec.resistance_) == pytest.approx(80, rel=0.02)
    recording = RIG.record(sim.ornstein_uhlenbeck(0.3 * pq.s, rate=rate))
    left = (aec.transform(recording.voltage, recording.current) - recording.ideal).magnitude
    assert np.sqrt(np.mean(left**2)) < 0.15


@pytest.mark.parametrize(
    ("cell", "background", "tail"),
    [
        (sim.PassiveCell(1000 * pq.MOhm, 60 * pq.pF), None, None),
        (sim.PassiveCell(1000 * pq.MOhm, 60 * pq.pF), None, 5 * pq.ms),
        (sim.PassiveCell(), sim.Background(), None),
    ],
    ids=["slow cell", "late tail", "in vivo"],
)
def test_the_noises_seed_hardly_matters(cell, background, tail):
    rig = sim.Rig(cell, sim.Pipette(20 * pq.MOhm, 2 * pq.pF), background=background)
    noises = [rig.record(white(1, seed=seed), seed=seed) for seed in range(3)]
    found = [float(fitted(noise, tail=tail).resistance_) for noise in noises]
    assert np.ptp(found) < 0.04 * 20
    assert found == pytest.approx([20] * 3, rel=0.06)


def test_a_slow_electrode_gets_a_later_tail(aec):
    slow = fitted(sim.Rig(CELL, sim.Pipette(80 * pq.MOhm, 8 * pq.pF)).record(white(1)))
    assert float(slow.resistance_) == pytest.approx(80, rel=0.05)
    assert not slow.electrode_.warnings
    assert len(aec.kernel_) < 20 < 7 * 6.4 < len(slow.kernel_)  # Its time constant is 6.4 samples.


@pytest.mark.parametrize("cell", ["DRN157", "DRN165"])
def test_the_halves_of_a_real_calibration_agree(test_data, cell):
    block = nwbcomp.read(test_data / f"recordings/raphe/{cell}_5ht_aec.abf")
    voltage, current = block.segments[0].analogsignals
    first, second = (
        float(nwbcomp.AEC().fit(voltage[half], current[half]).resistance_)
        for half in (slice(50_000), slice(50_000, None))
    )
    assert first == pytest.approx(second, rel=0.1)


def test_the_membrane_comes_with_it(aec):
    found = aec.electrode_.parameters
    assert found["membrane_resistance"].values == pytest.approx(40e6, rel=0.1)
    assert found["membrane_time_constant"].values == pytest.approx(0.01, rel=0.1)


def test_a_holding_current_does_not_bias_the_kernel(aec):
    held = fitted(RIG.record(white(holding=-500 * pq.pA), lead_in=0.2 * pq.s))
    np.testing.assert_allclose(held.kernel_.magnitude, aec.kernel_.magnitude, atol=0.02)


@pytest.mark.parametrize("membrane", ["soma", "dendrite"])
def test_equation_2_is_inverted(membrane):
    lags = np.arange(200)
    electrode = np.where(lags > 0, np.exp(-lags / 4), 0)
    electrode *= 50e6 / electrode.sum()
    times = (np.arange(200 * 400) + 0.5) / 400
    fine = np.exp(-times / 100) / (np.sqrt(times) if membrane == "dendrite" else 1)
    cell = np.bincount(np.round(times).astype(int), fine)[:200]
    cell *= 40e6 / cell.sum()
    full = electrode + np.convolve(cell, electrode / 50e6)[:200]
    equations = KernelEquations(np.eye(200), full, full @ full, rows=10_000)
    ohms, other = (
        separate(fit_tail(equations, np.eye(200), 50, 1e4, shape), 50, 1e4).resistance[0]
        for shape in (membrane, "soma" if membrane == "dendrite" else "dendrite")
    )
    assert ohms == pytest.approx(50e6, rel=0.005 if membrane == "soma" else 0.05)
    assert abs(other - 50e6) > 2 * abs(ohms - 50e6)


def test_a_pipette_in_the_bath():
    assert float(fitted(sim.Rig(None).record(white())).resistance_) == pytest.approx(30, rel=0.02)


def test_a_bridge_that_was_on_leaves_the_remainder():
    rig = sim.Rig(CELL, RIG.pipette, sim.Amplifier(bridge=70 * pq.MOhm))
    recording = rig.record(white())
    for told in ({}, {"bridge_balance": 70 * pq.MOhm}):
        result = nwbcomp.compensate(recording.voltage, recording.current, "aec", **told)
        assert result.resistance.item() == pytest.approx(10, abs=1.5)
        assert np.std((result.voltage - recording.ideal).magnitude) < 0.25


def test_an_electrode_that_outlasts_the_tail_is_reported():
    slow = sim.Rig(CELL, sim.Pipette(80 * pq.MOhm, 8 * pq.pF)).record(white())
    assert "not died away" in fitted(slow, tail=1.5 * pq.ms).electrode_.warnings[0]
    with pytest.warns(nwbcomp.NwbcompWarning) as caught:
        fitted(slow, tail=1.5 * pq.ms).stream()
    assert "not died away" in str(caught[0].message)


def test_a_spiking_cell_under_coloured_noise_gives_no_plausible_wrong_kernel():
    rig = sim.Rig(sim.RothmanManisCell(), sim.Pipette(50 * pq.MOhm, 2 * pq.pF))
    recording = rig.record(sim.ornstein_uhlenbeck(2 * pq.s, std=25 * pq.pA, rate=RATE))
    with pytest.raises(nwbcomp.EstimationError, match="white noise that causes no spikes"):
        fitted(recording)


def test_bad_settings_and_short_sweeps_are_refused():
    with pytest.raises(nwbcomp.InputError, match="too little of a tail"):
        nwbcomp.AEC(length=5 * pq.ms, tail=5 * pq.ms)
    with pytest.raises(nwbcomp.InputError, match="the limit is 50000"):
        fitted(RIG.record(white(0.1)), length=20 * pq.s)
    with pytest.raises(nwbcomp.EstimationError, match="too short"):
        fitted(RIG.record(white(0.05)))


@pytest.mark.parametrize("slope", [-8.0, 0.0])
def test_the_nonlinearity_is_measured(slope):
    pipette = sim.Pipette(80 * pq.MOhm, 1.5 * pq.pF, nonlinearity=slope * pq.MOhm / pq.nA)
    holding = [-0.6, -0.3, 0.0, 0.3] * pq.nA
    recordings = [
        sim.Rig(CELL, pipette).record(white(holding=held, seed=seed), seed=seed, lead_in=1 * pq.s)
        for seed, held in enumerate(holding)
    ]
    voltages = [recording.voltage for recording in recordings]
    found = measure_nonlinearity(voltages, [recording.current for recording in recordings])
    assert float(found.slope.rescale(pq.MOhm / pq.nA)) == pytest.approx(slope, abs=1)
    assert (found.p_value < 0.01) == bool(slope)
    assert float(found.resistance) == pytest.approx(80, rel=0.02)
    assert float(found.voltage_error(500 * pq.pA)) == pytest.approx(slope / 4, abs=0.25)

    bare = [white(seed=seed) for seed in range(4)]
    with pytest.raises(nwbcomp.InputError, match="pass `holding_currents=`"):
        measure_nonlinearity(voltages, bare)
    told = measure_nonlinearity(voltages, bare, holding_currents=holding)
    assert float(told.slope) == pytest.approx(float(found.slope), abs=1e-6)


def test_the_exported_text_does_the_same_compensation(aec):
    recording = RIG.record(white(0.1, seed=3))
    text = kernel_text(aec.electrode_, "MOhm")
    drop = signal.lfilter(np.loadtxt(io.StringIO(text)), 1, recording.current.magnitude[:, 0] / 1e3)
    ours = aec.transform(recording.voltage, recording.current).magnitude[:, 0]
    np.testing.assert_allclose((recording.voltage.magnitude[:, 0] - drop)[50:], ours[50:])
    assert "# sampling_rate_Hz: 10000\n" in text
    assert "#" not in kernel_text(aec.electrode_, header=False)
    with pytest.raises(nwbcomp.InputError, match="not a unit of resistance"):
        kernel_text(aec.electrode_, "mV")


def test_hardware_resistors(test_data):
    with np.load(test_data / "recordings/model_cell/resistor_50.npz") as case:
        voltage, current = (
            neo.AnalogSignal(case[key], key[-2:], sampling_rate=case["rate_Hz"] * pq.Hz)
            for key in ("raw_mV", "current_pA")
        )
    assert float(nwbcomp.AEC().fit(voltage, current).resistance_) == pytest.approx(50, abs=2)
