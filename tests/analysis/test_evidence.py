"""A cell's features rest on all its sweeps, and no odd one sets them."""

import json

import neo
import numpy as np
import pytest
import quantities as pq
from scipy import signal

import nwbcomp
from nwbcomp import simulation as sim
from nwbcomp.analysis import tabulate
from tests.analysis.drawn import MS, RATE, passive, result, square, step, with_spikes
from tests.analysis.test_cell_features import cell_of, holds


def wander(seed, millivolts, tau=30):
    kept = np.exp(-1e3 / RATE / tau)
    white = np.random.default_rng(seed).normal(0, millivolts, 2 * len(MS))
    return signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], white)[len(MS) :]


def response(current, extra=0, spikes=(), **cell):
    return result(with_spikes(passive(current, **cell), spikes) + extra, current, error=0)


def test_a_faint_step_does_not_set_the_time_constant():
    creep = -1.5 * np.clip(MS - 200, 0, None) / 500 * (MS < 700)
    faint, clear = response(square(-2), creep, megaohms=1000, tau=30), square(-25)
    cell = cell_of([faint, response(clear, megaohms=1000, tau=30)])
    holds(cell, rel=0.05, time_constant_ms=30, input_resistance_MOhm=1000)


def test_a_step_that_broke_the_membrane_down_sets_nothing():
    broken = response(square(-1000), 95 * square(1, 400, 700))
    cell = cell_of([broken, *(response(square(size)) for size in (-600, -300))])
    holds(cell, input_resistance_MOhm=100, time_constant_ms=10, input_resistance_sweep_count=1)
    assert cell["sag"] == pytest.approx(0, abs=0.01)
    assert np.isnan(cell_of(broken)["input_resistance_MOhm"])


def test_a_step_with_a_synaptic_barrage_is_outvoted():
    sweeps = [
        response(square(size), 9 * (size == -100) * square(1, 500, 700))
        for size in range(-160, 0, 20)
    ]
    holds(cell_of(sweeps), input_resistance_MOhm=100, input_resistance_sweep_count=7)


def test_one_stray_spike_is_no_rheobase_and_no_rebound():
    trains = {-80: [], -40: [800], 40: [500], 80: [], 120: [], 160: [400], 200: [300, 500]}
    cell = cell_of([step(size, times) for size, times in trains.items()])
    holds(cell, rheobase_pA=160, silent_step_pA=120, rebound_spikes=0, fi_slope_Hz_per_pA=0.05)


def test_repeats_are_averaged():
    volts = passive(square(200))
    trains = [(300, -44), (400, -48)]
    cell = cell_of([result(with_spikes(volts, [at], level), square(200)) for at, level in trains])
    holds(cell, rheobase_latency_ms=150, spike_threshold_mV=-46)


@pytest.mark.parametrize("count", [1, 5])
def test_the_errors_cover_the_scatter(count):
    truth, misses = {"input_resistance": 100, "time_constant": 10, "capacitance": 100}, []
    for seed in range(20):
        sweeps = [response(square(-150), wander([seed, k], 0.5)) for k in range(count)]
        cell = cell_of(sweeps)
        for (name, true), unit in zip(truth.items(), ("MOhm", "ms", "pF"), strict=True):
            assert cell[f"{name}_sweep_count"] == count
            misses.append((cell[f"{name}_{unit}"] - true) / cell[f"{name}_error_{unit}"])
    assert 0.5 < np.std(misses) < 1.5


def test_a_step_too_short_to_settle_still_gives_the_resistance():
    cell = cell_of([response(square(size, 200, 250), tau=30) for size in (-50, -100)])
    holds(cell, input_resistance_MOhm=100, time_constant_ms=30, capacitance_pF=300)


def test_of_several_families_the_long_steps_give_the_rheobase():
    brief = [response(square(size, 5, 55), spikes=[30]) for size in range(400, 900, 50)]
    weak = [response(square(size, 20, 1020)) for size in range(-100, 100, 25) if size]
    long = [step(size, [400] * (size > 150)) for size in (150, 200, 250)]
    holds(cell_of(brief + weak + long), rheobase_pA=200, input_resistance_MOhm=100)


def test_one_long_step_or_a_held_family_does_not_displace_a_family():
    family = [step(size, [400] * (size > 100)) for size in (50, 100, 150, 200)]
    long = response(square(400, 200, 1400), spikes=[300, 600])
    held = [response(square(size), 4, [400] * (size > 50)) for size in range(50, 300, 50)]
    held = [result(one.voltage.magnitude, one.current.magnitude + 40) for one in held]
    holds(cell_of([long, *held, *family]), rheobase_pA=150)


def test_a_staircase_and_prepulses_of_many_sizes_are_one_family():
    stairs = sum(square(size, 100 + 4 * size, 300 + 4 * size) for size in range(0, 300, 50))
    holds(cell_of(response(stairs, spikes=[800, 1000, 1200])), rheobase_pA=150)
    currents = {size: square(-size / 4, 100, 200) + square(size) for size in (250, 200, 150, 100)}
    sweeps = [response(current, spikes=[400] * (size > 100)) for size, current in currents.items()]
    holds(cell_of(sweeps), rheobase_pA=150)


def test_the_spike_of_a_pulse_on_a_step_is_no_rheobase():
    current = square(50, 200, 1000) + square(1500, 600, 603)
    assert np.isnan(cell_of(response(current, spikes=[603.5]))["rheobase_pA"])


def test_a_test_pulse_or_a_gap_before_the_step_changes_nothing():
    gap = np.where((MS > 20) & (MS < 21), np.nan, 0)
    currents = [square(-20, 50, 150) + square(size, 250, 1250) for size in (-40, -80)]
    holds(cell_of([response(i, gap, tau=60) for i in currents]), input_resistance_MOhm=100)


def test_repeats_that_a_monitor_reads_differently_give_no_slope():
    sweeps = [response(square(size), wander(k, 0.1)) for k, size in enumerate((-70, -68, -68))]
    holds(cell_of(sweeps), rel=0.05, peak_input_resistance_MOhm=100)


def test_neither_noise_nor_a_glitch_passes_for_sag():
    cell = cell_of([response(square(-250), wander(k, 1)) for k in range(3)])
    assert 0 < cell["sag"] < 2 * cell["sag_error"]
    assert cell_of(response(square(-250), -150 * square(1, 450, 450.1)))["sag"] < 0.001


@pytest.mark.parametrize("before", [square(-50, 60, 200), square(40, 100, 900) - square(40)])
def test_steps_after_a_prepulse_or_on_another_step(before):
    sizes = -100, 100, 200, 250
    cell = cell_of([response(before + square(size), spikes=[400] * (size > 100)) for size in sizes])
    holds(cell, rheobase_pA=200, input_resistance_MOhm=100, time_constant_ms=10, rest_mV=-70)


def test_noise_alone_gives_the_passive_features():
    currents = [wander(seed, 30, tau=3) for seed in range(4)]
    cell = cell_of([response(i - i[0], wander(9 + k, 0.1), tau=15) for k, i in enumerate(currents)])
    holds(cell, rel=0.05, input_resistance_MOhm=100, time_constant_ms=15, capacitance_pF=150)
    assert (cell["time_constant_sweep_count"], cell["qc_passed"]) == (4, True)


def test_a_cell_that_noise_drives_throughout_has_no_potential_and_passes():
    current = wander(0, 50, tau=3)
    cell = cell_of(response(current - current[0], 15, range(100, 1400, 150)))
    assert (cell[["rest_mV", "held_potential_mV"]].isna().all(), cell["qc_passed"]) == (True, True)


def pacemaker(size):
    """It climbs from -65 to -45 mV every 80 ms, and a step holds it on a line through -40 mV."""
    climb = -65 + MS % 80 / 4 + 70 * np.exp(-((MS % 80 - 79) ** 2) * 8)
    level = -40 + size * 0.2
    held = level + (-55 - level) * np.exp(-np.clip(MS - 200, 0, None) / 20)
    hiss = np.random.default_rng(0).normal(0, 0.04, len(MS))
    return result(np.where(square(1), held, climb) + hiss, square(size))


def test_a_pacemakers_resistance_is_from_its_silent_steps_and_its_noise_from_between_spikes():
    cell = cell_of([pacemaker(size) for size in (-100, -150, -200)])
    holds(cell, rel=0.05, input_resistance_MOhm=200, time_constant_ms=20, noise_mV=0.04)
    assert np.isnan(cell_of(pacemaker(-150))["input_resistance_MOhm"])


def test_a_pacemaker_is_known_without_idle_time():
    trains = {-20: [100], 20: [100, 400], 40: [100, 300, 500]}
    sweeps = [with_spikes(passive(square(size)), times) for size, times in trains.items()]
    cut = [
        result(v[:16000], square(i)[:16000], start=0.8 * k)
        for k, (v, i) in enumerate(zip(sweeps, trains, strict=True))
    ]
    assert np.isnan(cell_of(cut)["rheobase_pA"])


def test_a_held_potential_is_not_the_rest():
    held = [result(passive(square(size)) - 10, square(size) - 100) for size in (-50, -100)]
    tables = tabulate([*held, step(0)])
    holds(tables.cells.iloc[0], rest_mV=-70, held_potential_mV=-80, rest_sweep_count=1)
    assert tables.sweeps["rest_mV"].isna().tolist() == [True, True, False]
    assert "rest_error_mV: a holding current flowed" in cell_of(held)["missing_reasons"]


def test_a_spike_is_spontaneous_only_where_no_stimulus_flowed():
    driven = result(with_spikes(0 * MS - 50, [300, 900]), 0 * MS + 100)
    assert np.isnan(cell_of(driven)["spontaneous_rate_Hz"])
    first = response(square(-80, 900, 1450))
    rebound = result(with_spikes(0 * MS - 70, [50, 150]), 0 * MS, start=1.5)
    holds(cell_of([first, rebound]), spontaneous_rate_Hz=0)


@pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")
def test_a_lone_ramp_gives_what_does_not_depend_on_the_electrode(tmp_path):
    ramp = neo.AnalogSignal(
        np.clip(np.arange(-0.5, 2.5, 1 / RATE), 0, None) * 160, "pA", sampling_rate=RATE * pq.Hz
    )
    recording = sim.Rig(sim.CorticalCell()).record(ramp)
    signals = recording.voltage.rescale("mV").magnitude, ramp.rescale("pA").magnitude
    rows = np.c_[ramp.times.rescale("s").magnitude, *signals]
    header = "time (s),voltage (mV),current (pA)"
    np.savetxt(tmp_path / "ramp.csv", rows, delimiter=",", header=header, comments="")
    tables = nwbcomp.analyze_file(tmp_path / "ramp.csv", tmp_path / "ramp.nwb")
    cell, first = tables.cells.iloc[0], float(recording.spikes[0].rescale("s"))
    assert len(tables.spikes) == len(recording.spikes)
    assert tables.spikes["peak_mV"].isna().all()
    holds(cell, ramp_rheobase_pA=160 * (first - 0.5), rest_mV=np.median(signals[0][:5000]))
    assert np.isnan(cell["ramp_threshold_mV"])
    assert cell["qc_reasons"].startswith(
        "the access resistance could not be checked; not compensated: This stim"
    )
    assert nwbcomp.analyze_file(tmp_path / "ramp.nwb").cells.equals(tables.cells)
    with pytest.raises(nwbcomp.EstimationError, match="cannot reveal the electrode"):
        nwbcomp.write_report(tmp_path / "ramp.nwb")


def check(tables, cell=None, sweeps=None, may_be_empty=()):
    for frame, wanted in ((tables.cells, cell), (tables.sweeps, sweeps)):
        for column, (value, tolerance) in (wanted or {}).items():
            assert frame[column].tolist() == pytest.approx(np.atleast_1d(value), abs=tolerance), (
                column
            )


@pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")
@pytest.mark.parametrize(
    "name",
    [
        *("broad_spikes", "glitch", "breakdown", "faint_step", "prepulse", "step_on_a_step"),
        *("early_step", "noise_only", "pacemaker", "no_stimulus"),
    ],
)
def test_inputs_that_were_rebuilt_from_bug_reports(test_data, name):
    expected = json.loads((test_data / "drawn/expected.json").read_text())[f"{name}.nwb"]
    tables = tabulate(nwbcomp.compensate(nwbcomp.read(test_data / f"drawn/{name}.nwb")))
    check(tables, **expected)
    assert tables.cells["qc_passed"][0]


@pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")
@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("abf/demo_1.abf", {"rheobase_pA": (20, 2)}),
        ("abf/19221014.abf", {"half_width_from_threshold_ms": (20, 8)}),
        ("abf/96711008.abf", {"input_resistance_MOhm": (80, 25)}),
        ("cultured/2024_11_19_03_0006.abf", {"time_constant_ms": (30, 12)}),
    ],
)
def test_real_protocols(test_data, name, cell):
    tables = tabulate(nwbcomp.compensate(nwbcomp.read(test_data / "recordings" / name)))
    check(tables, cell)
    assert tables.cells["qc_passed"][0]


@pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")
def test_a_cell_of_a_published_study(test_data):
    folder = test_data / "recordings/layer5/C060109A1-SR-C1"
    cohort = nwbcomp.analyze_files(folder, one_cell=True)
    check(cohort, {"rheobase_pA": (180, 25), "spontaneous_rate_Hz": (0, 0), "qc_passed": (1, 0)})
    kinds = cohort.sweeps.groupby(cohort.sweeps["sweep"].str.split("_").str[1])["protocol"].agg(set)
    names = {
        "APThreshold": "ramp",
        "APWaveform": "step",
        "IDrest": "step",
        "SpikeRec": "short pulse",
    }
    assert {kind: kinds[kind] for kind in names} == {kind: {name} for kind, name in names.items()}
