"""A cell's row, against drawn traces and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
import quantities as pq
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import nwbcomp
from nwbcomp.analysis import spike_shapes, step_family, step_features, tabulate
from nwbcomp.analysis.steps import find_bursts, find_pauses
from tests.analysis import drawn
from tests.analysis.drawn import MS, RATE, passive, result, square, step, with_spikes


def cell_of(sweeps, **options):
    return tabulate(sweeps, **options).cells.iloc[0]


def holds(row, rel=0.01, **expected):
    assert {name: row[name] for name in expected} == pytest.approx(expected, rel=rel, abs=1e-6)


@pytest.fixture(scope="module")
def family():
    trains = {-80: [], -40: [], 200: [], 240: [500], 280: [250, 350, 500], 320: range(210, 690, 60)}
    return [step(size, times, start=2 * k) for k, (size, times) in enumerate(trains.items())]


@pytest.fixture(scope="module")
def cell(family):
    return cell_of(family)


def test_passive_properties(cell):
    holds(cell, rest_mV=-70, input_resistance_MOhm=100, peak_input_resistance_MOhm=100)
    holds(cell, time_constant_ms=10, capacitance_pF=100, spontaneous_rate_Hz=0, rebound_spikes=0)


def test_firing(cell):
    holds(cell, rheobase_pA=240, silent_step_pA=200, rheobase_latency_ms=300, latency_ms=50)
    holds(cell, adaptation=0.2, adaptation_step_pA=280, highest_rate_Hz=16, bursts=0, pauses=0)


def test_the_first_spike_at_rheobase(cell):
    holds(cell, spike_threshold_mV=-45, spike_height_mV=80, spike_peak_mV=35)
    holds(cell, upstroke_V_per_s=200, downstroke_V_per_s=-100, upstroke_downstroke_ratio=2)
    holds(cell, half_width_from_threshold_ms=0.2 + 0.4, half_width_from_trough_ms=0.225 + 0.45)
    holds(cell, fast_ahp_mV=10, medium_ahp_mV=14, deepest_ahp_mV=14)
    holds(cell, adp_mV=3, rel=0.05)


def test_the_electrodes_error_is_passed_on(cell):
    holds(cell, input_resistance_error_MOhm=2, spike_threshold_error_mV=2 * 0.24)


def test_every_empty_figure_has_its_reason(cell):
    empty = cell.index[cell.isna()]
    assert {"ramp_rheobase_pA", "pulse_threshold_mV", "resonance_strength"} < set(empty)
    named = [part.partition(": ")[0].split(", ") for part in cell["missing_reasons"].split("; ")]
    assert sorted(name for names in named for name in names) == sorted(empty)
    assert "ramp_rheobase_pA: the recording has no ramp" in cell["missing_reasons"]


@settings(max_examples=3)
@given(st.integers(1, 5000), st.sampled_from(["V", "uV"]))
def test_units_and_the_clock_change_nothing(family, cell, delay, unit):
    def moved(signal, unit):
        return signal.rescale(unit).time_shift(delay * pq.s)

    sweeps = [
        replace(
            one,
            voltage=moved(one.voltage, unit),
            raw=moved(one.raw, unit),
            current=moved(one.current, "nA"),
        )
        for one in family
    ]
    numbers = cell[cell.map(lambda value: isinstance(value, float))].dropna()
    holds(cell_of(sweeps), rel=1e-4, **numbers)


def test_restoring_undoes_the_electrodes_low_pass_and_is_recorded():
    true = passive(square(240)) + 80 * np.exp(-(((MS - 500) / 0.4) ** 2))
    # A stage of 0.15 ms, by the bilinear transform.
    blunted = signal.lfilter(*signal.bilinear([1], [0.15e-3, 1], RATE), true + 70) - 70
    sweep = result(blunted, square(240), tau=0.15)
    plain, restored = (cell_of(sweep, restore_spikes=choice) for choice in (False, True))
    lost = true.max() - blunted.max()
    assert (plain["spike_source"], restored["spike_source"]) == ("subtracted", "restored")
    assert restored["spike_peak_mV"] == pytest.approx(true.max(), abs=0.05 * lost)
    assert plain["spike_blunting_mV"] == pytest.approx(lost, rel=0.05)
    assert restored["spike_height_error_mV"] < lost < plain["spike_height_error_mV"]
    with pytest.raises(nwbcomp.InputError, match="time constant"):
        tabulate(step(240, [500]), restore_spikes=True)


def test_a_cell_that_fires_by_itself_has_no_rheobase():
    sweeps = [step(-40, [100, 900, 1300]), step(0, [100, 600, 1100]), step(20, [100, 400, 1300])]
    cell = cell_of(sweeps)
    assert np.isnan(cell[["rheobase_pA", "latency_ms", "rebound_spikes"]].astype(float)).all()
    assert "rheobase_pA" in cell["missing_reasons"].partition(": the cell fires spontaneously")[0]
    holds(cell, spontaneous_rate_Hz=7 / (0.5 + 1.5 + 0.5), spike_threshold_mV=-45)
    assert np.isnan(step_family(sweeps).rheobase)


def test_steps_of_another_protocol_do_not_bend_the_curve(family, cell):
    aborted = result(with_spikes(passive(square(400)), [210, 230])[:5200], square(400)[:5200])
    held = result(with_spikes(passive(square(50)) + 8, [400]), square(50) + 80)
    tables = tabulate([*family, aborted, held])
    mixed = tables.cells.iloc[0]
    holds(mixed, **cell[["rheobase_pA", "highest_rate_Hz", "fi_slope_Hz_per_pA"]])
    assert "2 steps belong to other" in mixed["qc_notes"]
    assert tables.steps["is_used"].tolist() == [True] * len(family) + [False] * 2


def test_a_step_that_lacks_samples_is_not_dropped_silently():
    volts = passive(square(100))
    volts[13000] = np.nan
    tables = tabulate([step(-50), result(volts, square(100))])
    assert tables.sweeps["qc_reasons"].tolist() == ["", "samples are missing during a step"]
    assert "1 steps have missing samples" in tables.cells["qc_notes"][0]


def test_fine_steps_stay_apart_beside_a_strong_one():
    sweeps = [step(size, [400] * (size > 103)) for size in (100, 102, 104, 106, 1200)]
    holds(cell_of(sweeps), rel=1e-3, rheobase_pA=104, silent_step_pA=102)


def test_rebound_spikes_are_neither_spontaneous_nor_a_rheobase():
    cell = cell_of([step(-80, [750, 850]), step(-40, [800]), step(240, [500])])
    holds(cell, rebound_spikes=2, spontaneous_rate_Hz=0, rheobase_pA=240)


def test_a_ramp_and_one_that_is_spread_over_sweeps():
    ramp = np.clip(MS - 200, 0, None) * (MS < 1200) / 4
    whole = cell_of(result(with_spikes(passive(ramp), [1000, 1100], -42), ramp - 30))
    holds(whole, ramp_rheobase_pA=200, ramp_threshold_mV=-42, ramp_threshold_error_mV=0.34)

    parts = [(100 * k + MS / 15, times) for k, times in enumerate([[], [1200], [300, 900]])]
    spread = cell_of([result(with_spikes(-70 + i / 10, times), i) for i, times in parts])
    holds(spread, ramp_rheobase_pA=180)
    assert spread["holding_current_pA"] == pytest.approx(0, abs=1)


def test_the_threshold_of_a_pulse_that_charges_faster_than_the_criterion():
    # 15 V/s, which is over 5% of the upstroke, up to -40 mV.
    volts = np.interp(MS, [200, 202, 202.4, 203.4, 230], [-70, -40, 40, -55, -70])
    weak = np.interp(MS, [200, 203, 230], [-70, -55, -70])
    cell = cell_of([result(weak, square(500, 200, 203)), result(volts, square(1500, 200, 203))])
    holds(cell, pulse_amplitude_pA=1500, pulse_duration_ms=3, pulse_threshold_error_mV=3)
    assert cell["pulse_threshold_mV"] == pytest.approx(-40, abs=0.8)


def test_the_transient_at_a_pulses_end_is_no_threshold():
    volts = np.interp(MS, [200, 202.8, 203, 203.4, 204.4, 230], [-70, -45, -80, 40, -55, -70])
    tables = tabulate(result(volts, square(1500, 200, 203)))
    assert (tables.spikes["peak_mV"][0], tables.cells["pulse_amplitude_pA"][0]) == pytest.approx(
        (40, 1500)
    )
    assert np.isnan(tables.cells["pulse_threshold_mV"][0])


def test_resonance_from_a_chirp():
    seconds = np.arange(8 * RATE) / RATE
    chirp = 20 * signal.chirp(seconds, 0.5, 8, 30, phi=-90)
    # A leak and a capacitor beside an inductive branch, in GOhm.
    impedance = [0.1, 1], np.polyadd(np.polymul([0.2, 10], [0.1, 1]), [20])
    volts = -70 + signal.lfilter(*signal.bilinear(*impedance, RATE), chirp)
    hertz = np.linspace(0.5, 30, 3000)
    sizes = np.abs(signal.freqs(*impedance, 2 * np.pi * hertz)[1])
    cell = cell_of(result(volts, chirp))
    holds(cell, rel=0.05, resonance_frequency_Hz=hertz[sizes.argmax()])
    holds(cell, rel=0.15, resonance_strength=sizes.max() / sizes[0])


@pytest.mark.parametrize(
    ("intervals", "silence", "bursts", "pauses"),
    [
        ([50] * 9, 20, {}, []),
        ([20, 30, 45, 60, 80, 260], 20, {}, []),
        ([6, 54, 60, 60], 20, {(0, 1): 0.8}, []),
        ([5, 5, 95, 5, 5, 95, 5], 195, {(0, 2): 0.9, (3, 5): 0.9, (6, 7): 0.9}, []),
        ([10] * 12 + [200] + [10] * 12, 5, {}, [12]),
        ([8, 8], 72, {(0, 2): 0.8}, []),
    ],
    ids=["regular", "adapting", "doublet", "bursting", "stuttering", "one burst"],
)
def test_bursts_and_pauses(intervals, silence, bursts, pauses):
    found = find_bursts(np.array(intervals) / 1e3, silence / 1e3)
    assert (found, find_pauses(np.array(intervals) / 1e3, found)) == (pytest.approx(bursts), pauses)


def test_spikes_that_fill_the_sweep_are_counted():
    phase = np.arange(3200) % 70 / RATE * 1e3
    volts = np.interp(phase, [0, 2.5, 2.8, 3.3, 3.5], [-66, -45, 5, -66, -66])
    assert tabulate(result(volts, 0 * volts)).sweeps["spike_count"][0] == pytest.approx(45, abs=1)


def test_one_quantity_has_one_value_everywhere(family):
    spikes, sweeps, steps, cells = tabulate(family)
    found, last = step_family(family), family[-1]
    assert found.steps.drop(columns="sweep").equals(steps.drop(columns="sweep"))
    assert (float(found.rest), float(found.rheobase)) == (cells.rest_mV[0], cells.rheobase_pA[0])
    own = spikes[spikes["sweep"] == sweeps["sweep"].iloc[-1]].reset_index(drop=True)
    shapes = spike_shapes(last.voltage, current=last.injected)
    assert shapes.equals(own[shapes.columns])
    row = steps.iloc[-1]
    allens = step_features(last.voltage, row["start_s"] * pq.s, row["stop_s"] * pq.s)
    columns = {"rate": "rate_Hz", "latency": "latency_ms", "width": "allen_width_ms"}
    columns |= {"rest": "baseline_mV", "slow_trough": "slow_trough_depth_mV"}
    holds(row, rel=1e-9, **{column: float(allens[name]) for name, column in columns.items()})
    holds(row, rel=1e-9, **own[["peak_mV", "fast_trough_mV", "half_width_from_trough_ms"]].mean())


def test_landmarks_are_ipfxs_on_a_model_of_allens(test_data):
    """The means that IPFX 2.1.2 gives for this trace, as in test_steps."""
    volts = np.load(test_data / "allen/472363762_reference.npz")["v_mV"][0]
    current = 300.0 * (np.arange(len(volts)) // drawn.RATE == 1)
    spikes = tabulate(result(volts, current)).spikes
    troughs = spikes["threshold_voltage_mV"] - spikes["fast_ahp_mV"]
    assert (troughs.mean(), spikes["threshold_time_s"][0]) == pytest.approx(
        (-63.68, 1.03655), abs=0.01
    )
    assert spikes["half_width_from_trough_ms"].mean() == pytest.approx(0.986 - 0.05, abs=0.02)
