import json

import h5py
import numpy as np
import pytest
from pynwb import TimeSeries

import nwbcomp
from nwbcomp import InputError
from nwbcomp.io.formats import open_recording
from nwbcomp.io.nwb.stored_traces import load_pair
from nwbcomp.io.options import ReadOptions


def fill(nwb, pairs, **fields):
    for k, pair in enumerate(pairs):
        nwb.sweep(k, *pair, **fields)
    return nwb


def test_conversion_and_offset_are_applied_and_gain_is_not(nwb, pairs, read, same):
    voltage, current = pairs[0]
    counts = np.round((voltage + 0.05) / 1e-5).astype(np.int16)
    nwb.row(
        nwb.response("v", counts, conversion=1e-5, offset=-0.05, gain=50.0),
        nwb.stimulus("i", current * 1e12, conversion=1e-12, gain=400.0),
    )
    same(read(nwb.save()), pairs[:1], volts=5.1e-6)


@pytest.mark.parametrize(("unit", "size"), [("V", 1), ("Volts", 1), ("mV", 1e-3), (b"volt", 1)])
def test_unit_spellings(nwb, pairs, read, same, unit, size):
    nwb.sweep(0, pairs[0][0] / size, pairs[0][1])
    with h5py.File(nwb.save(), "r+") as file:
        file["acquisition/v0/data"].attrs["unit"] = unit
    same(read(nwb.path), pairs[:1])


def test_an_unknown_unit_is_asked_for(nwb, pairs, read, same):
    with h5py.File(fill(nwb, pairs[:1]).save(), "r+") as file:
        file["stimulus/presentation/i0/data"].attrs["unit"] = "counts"
    assert "`current_unit=`" in read(nwb.path).reasons[0]
    same(read(nwb.path, current_unit="A"), pairs[:1])
    with h5py.File(nwb.path, "r+") as file:
        file["acquisition/v0/data"].attrs["unit"] = "counts"
    assert all(f"`{role}_unit=`" in read(nwb.path).reasons[0] for role in ("voltage", "current"))


def test_the_table_outranks_names_and_numbers(nwb, pairs, read, same):
    stimuli = [nwb.stimulus(f"i{k}", pairs[2 - k][1], number=k) for k in range(3)]
    for k in range(3):
        nwb.row(nwb.response(f"v{k}", pairs[k][0], number=k), stimuli[2 - k])
    same(read(nwb.save()), pairs)
    same(read(nwb.path, pairing="number"), [(pairs[k][0], pairs[2 - k][1]) for k in range(3)])


@pytest.mark.parametrize(
    ("numbers", "starts"),
    [((4, 5, 6), (0, 0, 0)), ((1, 1, 1), (0, 2, 4)), ((None,) * 3, (0, 2, 4))],
    ids=["by number", "repeated numbers", "by time"],
)
def test_pairing_without_a_table(nwb, pairs, read, same, numbers, starts):
    for k, (voltage, current) in enumerate(pairs):
        nwb.response("cba"[k], voltage, number=numbers[k], start=starts[k])
        nwb.stimulus("yzx"[k], current, number=numbers[k], start=starts[k])
    found = read(nwb.save())
    same(found, pairs)
    assert not found.warnings


def test_names_pair_as_a_last_resort_and_sort_naturally(nwb, pairs, read, same):
    for k, (voltage, current) in zip((2, 9, 10), pairs, strict=True):
        nwb.response(f"step_{k}", voltage)
        nwb.stimulus(f"command_{k:03}", current)
    found = read(nwb.save())
    same(found, pairs)
    assert "numbers in their names" in found.warnings


def test_what_is_ambiguous_stays_unpaired_until_the_user_says(nwb, pairs, read, same):
    for k, (voltage, current) in enumerate(pairs):
        nwb.response("abc"[k], voltage, number=0)
        nwb.stimulus("xyz"[k], current, number=0)
    assert all("`pairing='order'`" in reason for reason in read(nwb.save()).reasons)
    same(read(nwb.path, pairing="order"), pairs)
    same(read(nwb.path, current_channel="y"), [(voltage, pairs[1][1]) for voltage, _ in pairs])
    with pytest.raises(InputError, match="no recordings table"):
        read(nwb.path, pairing="table")


def test_a_response_does_not_take_another_electrodes_stimulus(nwb, pairs, read, same):
    nwb.response("a", pairs[0][0], number=0, electrode=0)
    nwb.response("b", pairs[1][0], number=0, electrode=1)
    nwb.stimulus("x", pairs[1][1], number=0, electrode=1)
    found = read(nwb.save())
    same(found, pairs[1:2])
    assert "No stimulus" in found.reasons[0]
    assert [sweep.name for sweep in read(nwb.path, electrodes="right").sweeps] == ["b"]


def test_a_stimulus_with_an_electrode_of_its_own(nwb, pairs, read, same):
    nwb.response("a", pairs[0][0], number=0, electrode=0)
    nwb.stimulus("x", pairs[0][1], number=0, electrode=1)
    same(read(nwb.save()), pairs[:1])


def test_numbers_from_the_sweep_table(nwb, pairs, read, same):
    for k, (voltage, current) in enumerate(pairs):
        nwb.response("abc"[k], voltage)
        nwb.stimulus("zyx"[k], current)
    with h5py.File(nwb.save(), "r+") as file:
        table = file.create_group("general/intracellular_ephys/sweep_table")
        folders = file["acquisition"], file["stimulus/presentation"]
        series = [folders[k % 2][name].ref for k, name in enumerate("azbycx")]
        table.create_dataset("series", data=series, dtype=h5py.ref_dtype)
        table["series_index"], table["sweep_number"] = np.arange(1, 7), np.arange(6) // 2
    same(read(nwb.path), pairs)


def test_series_that_the_table_leaves_out(nwb, pairs, read, same):
    for k, pair in enumerate(pairs):
        nwb.sweep(k, *pair, table=k != 1)
    same(read(nwb.save()), pairs)


@pytest.mark.parametrize("table", [True, False])
def test_one_long_series_with_gaps(nwb, pairs, read, same, table):
    times = np.concatenate([100 + 2 * k + np.arange(4000) / 1e4 for k in range(3)])
    voltage, current = np.concatenate(pairs, axis=1)
    both = (
        nwb.response("v", voltage, timestamps=times),
        nwb.stimulus("i", current, timestamps=times),
    )
    for k in range(3 * table):
        nwb.row(
            *both,
            **{f"{role}_start_index": 4000 * k for role in ("response", "stimulus")},
            **{f"{role}_index_count": 4000 for role in ("response", "stimulus")},
        )
    found = read(nwb.save())
    same(found, pairs)
    assert [(s.name, s.start, s.rate) for s in found.sweeps] == [
        (f"v_{k}", 100 + 2 * k, 1e4) for k in range(3)
    ]
    with open_recording(nwb.path) as recording:
        sweep = recording.sweeps[2]
        replayed = load_pair(recording.file, sweep.response, sweep.stimulus, ReadOptions())
        for signal, again in zip(sweep.load(), replayed, strict=True):
            assert np.array_equal(signal, again)
            assert (signal.t_start, signal.sampling_rate) == (again.t_start, again.sampling_rate)


def test_uneven_timestamps_are_refused(nwb, pairs, read, same):
    times = np.cumsum(np.random.default_rng(0).uniform(0.2e-4, 3e-4, 4000))
    nwb.sweep(0, *pairs[0], timestamps=times)
    assert "not evenly spaced" in read(nwb.save()).reasons[0]
    same(read(nwb.path, rate="10kHz"), pairs[:1])


@pytest.mark.parametrize("short", [3, 5, 30])
@pytest.mark.parametrize("role", [0, 1], ids=["voltage", "current"])
@pytest.mark.parametrize("end", ["start", "end"])
def test_a_signal_that_is_a_few_samples_short(nwb, pairs, read, same, short, role, end):
    kept = slice(short, None) if end == "start" else slice(None, -short)
    signals = list(pairs[0])
    signals[role] = signals[role][kept]
    nwb.sweep(0, *signals, table=False)
    same(read(nwb.save()), [[signal[kept] for signal in pairs[0]]])


def test_a_stimulus_that_starts_later_is_aligned_by_time(nwb, pairs, read, same):
    voltage, current = pairs[0]
    nwb.row(nwb.response("v", voltage, start=5), nwb.stimulus("i", current[700:], start=5.07))
    found = read(nwb.save())
    same(found, [(voltage[700:], current[700:])])
    assert found.sweeps[0].start == pytest.approx(5.07)
    assert "3300 of the voltage's 4000" in found.warnings


def test_a_stimulus_that_is_stored_once(nwb, pairs, read, same):
    stimulus = nwb.stimulus("frozen", pairs[0][1])
    for k, start in enumerate((0, 0.2, 60)):
        nwb.row(nwb.response(f"v{k}", pairs[k][0], start=start), stimulus)
    same(read(nwb.save()), [(voltage, pairs[0][1]) for voltage, _ in pairs])


def test_each_unusable_sweep_gives_its_reason_and_spares_the_rest(nwb, pairs, read, same):
    voltage, current = pairs[2]
    fill(nwb, pairs[:2]).sweep(2, voltage[:200], current[:200])
    nwb.sweep(3, voltage[:1500], np.zeros(1500))
    nwb.row(
        nwb.series("VoltageClampSeries", "seal", current, start=8),
        nwb.series("VoltageClampStimulusSeries", "seal_command", voltage, start=8),
    )
    nwb.row(nwb.series("IZeroClampSeries", "rest", voltage, start=10))
    nwb.row(nwb.response("alone", voltage, start=12))
    nwb.row(nwb.response("v", voltage, start=14), nwb.stimulus("i", current, start=14, rate=5e3))
    nwb.sweep(8, voltage[:0], current[:0], table=False)
    found = read(nwb.save())
    same(found, [*pairs[:2], (voltage, 0 * current)])
    causes = ["aborted", "aborted", "voltage clamp", "No stimulus", "5000 Hz", "aborted"]
    reasons = filter(None, found.reasons)
    assert all(cause in reason for cause, reason in zip(causes, reasons, strict=True))
    with open_recording(nwb.path) as recording:
        rest = recording.block().segments[5]
    assert np.array_equal(rest.analogsignals[0].magnitude[:, 0], voltage)


def test_a_recording_in_i_zero_mode_passes_through(nwb, pairs):
    nwb.row(nwb.series("IZeroClampSeries", "rest", pairs[0][0]))
    done = nwbcomp.compensate_file(nwb.save())
    assert [(one.status, one.resistance_MOhm) for one in done.sweeps] == [("unchanged", None)]
    assert nwbcomp.verify(done.output).ok
    (segment,) = nwbcomp.read(done.output).segments
    assert segment.analogsignals[2].magnitude[:, 0] == pytest.approx(pairs[0][0])


def test_a_sweep_that_was_stopped_late_is_kept(nwb, pairs, read, same):
    expected = [*pairs[:2], [signal[:1500] for signal in pairs[2]]]
    same(read(fill(nwb, expected).save()), expected)


@pytest.mark.parametrize("kind", ["VoltageClampSeries", "CurrentClampSeries", "TimeSeries"])
@pytest.mark.parametrize("has_stimulus", [True, False])
def test_a_current_monitor_among_the_responses(nwb, pairs, read, same, kind, has_stimulus):
    for k, (voltage, current) in enumerate(pairs):
        timing = {"start": 2 * k, "number": k}
        stimulus = nwb.stimulus(f"i{k}", current, **timing) if has_stimulus else None
        nwb.row(nwb.response(f"v{k}", voltage, **timing), stimulus)
        monitored = current * (1.01 if has_stimulus else 1)
        if kind == "TimeSeries":
            clock = {"rate": 1e4, "starting_time": 2.0 * k}
            nwb.file.add_acquisition(TimeSeries(name=f"m{k}", data=monitored, unit="A", **clock))
        else:
            nwb.row(nwb.series(kind, f"m{k}", monitored, **timing))
    found = read(nwb.save())
    same(found, pairs)
    assert len(found.sweeps) == 3
    assert "'m0'" in found.warnings
    named = read(nwb.path, current_channel="m*")
    same(named, [(v, i * (1.01 if has_stimulus else 1)) for v, i in pairs])


def test_voltage_clamp_without_times_or_numbers_is_not_taken_for_a_monitor(nwb, pairs, read):
    nwb.response("v", pairs[0][0])
    nwb.series("VoltageClampSeries", "seal", pairs[1][1])
    nwb.series("VoltageClampStimulusSeries", "command", pairs[1][0])
    assert not read(nwb.save()).samples


def test_current_clamp_stored_as_voltage_clamp(nwb, pairs, read, same):
    for k, (voltage, current) in enumerate(pairs):
        nwb.row(
            nwb.series("VoltageClampSeries", f"v{k}", voltage, start=2 * k),
            nwb.series("VoltageClampStimulusSeries", f"i{k}", current, start=2 * k),
        )
    assert all("VoltageClampSeries" in reason for reason in read(nwb.save()).reasons)
    same(read(nwb.path, voltage_channel="v*"), pairs)
    same(read(nwb.path, voltage_channel="v*", current_channel="i*", pairing="number"), pairs)


def test_overrides_of_units_and_roles(nwb, pairs, read, same):
    fill(nwb, [(current * 1e9, voltage * 1e4) for voltage, current in pairs]).save()
    same(read(nwb.path, swap=True, voltage_unit="0.1mV", current_unit="nA"), pairs)


@pytest.mark.parametrize(
    ("bridge", "unit", "expected"),
    [
        (12e6, None, 12e6),
        ([12e6], None, 12e6),
        (12.0, "M\N{OHM SIGN}", 12e6),
        (0.0, None, 0.0),
        (np.nan, None, None),
        (12.0, None, None),
    ],
)
def test_the_bridge_balance_is_in_ohms_or_unknown(nwb, pairs, read, bridge, unit, expected):
    with h5py.File(fill(nwb, pairs[:1]).save(), "r+") as file:
        file["acquisition/v0/bridge_balance"] = bridge
        if unit:
            file["acquisition/v0/bridge_balance"].attrs["unit"] = unit
    assert read(nwb.path).sweeps[0].bridge_balance == expected


@pytest.mark.parametrize(
    ("first", "annotation"),
    [(0.0, "bias_current"), (-50e-12, None), (-15e-12, "uncounted_bias_current")],
)
def test_the_start_of_the_command_shows_whether_it_has_the_bias(
    nwb, pairs, read, first, annotation
):
    step = np.repeat([0, 1e-10], 2000) + first
    nwb.row(nwb.response("v", pairs[0][0], bias_current=-50e-12), nwb.stimulus("i", step))
    stated = nwbcomp.read(path := nwb.save()).segments[0].analogsignals[1].annotations
    assert next((name for name in stated if "bias" in name), None) == annotation
    assert ("`holding_current=`" in read(path).warnings) == (annotation == "uncounted_bias_current")


def test_a_type_from_an_extension(nwb, pairs, read, same):
    spec = {"groups": [{"neurodata_type_def": "Lab", "neurodata_type_inc": "CurrentClampSeries"}]}
    with h5py.File(fill(nwb, pairs, table=False).save(), "r+") as file:
        file["specifications/ndx-lab/1.0/extensions"] = json.dumps(spec)
        file["acquisition/v1"].attrs["neurodata_type"] = "Lab"
    same(read(nwb.path), pairs)


def test_a_virtual_dataset_is_not_followed(nwb, pairs, read, same, tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["data"] = pairs[2][0]
        layout = h5py.VirtualLayout(file["data"].shape, float)
        layout[:] = h5py.VirtualSource(file["data"])
    with h5py.File(fill(nwb, pairs).save(), "r+") as file:
        del file["acquisition/v2/data"]
        file["acquisition/v2"].create_virtual_dataset("data", layout)
    found = read(nwb.path)
    same(found, pairs[:2])
    assert any("not in this file" in reason for reason in found.reasons if reason)


def test_a_damaged_chunk_costs_one_sweep(nwb, pairs):
    with h5py.File(fill(nwb, pairs).save(), "r+") as file:
        series = file["acquisition/v1"]
        attributes = dict(series.pop("data").attrs)
        data = series.create_dataset("data", (4000,), float, chunks=(4000,), compression="gzip")
        data.attrs.update(attributes)
        data.id.write_direct_chunk((0,), b"not deflate")
    with open_recording(nwb.path) as recording:
        reasons = [segment.annotations.get("skip_reason") for segment in recording.block().segments]
    assert (reasons[0], "damaged" in reasons[1], reasons[2]) == (None, True, None)


def test_selection_keeps_the_files_numbers(nwb, pairs, read, same):
    found = read(fill(nwb, pairs).save(), sweeps="v2,0")
    same(found, pairs[::2])
    assert [sweep.index for sweep in found.sweeps] == [0, 2]
    with pytest.raises(InputError, match="No sweep matches '7'"):
        read(nwb.path, sweeps=[7])


def test_a_sweep_in_memory_outlives_its_file(nwb, pairs):
    voltage, current = pairs[0]
    spans = {f"{role}_start_index": 1000 for role in ("response", "stimulus")}
    spans |= {f"{role}_index_count": 2000 for role in ("response", "stimulus")}
    nwb.row(nwb.response("v", voltage), nwb.stimulus("i", current), **spans)
    with open_recording(nwb.save()) as recording:
        sweep = recording.sweeps[0]
        held = sweep.in_memory()
        with pytest.raises(InputError, match="a reason"):
            sweep.skipped("a reason").in_memory()
    assert (held.response, held.stimulus) == (sweep.response, sweep.stimulus)
    np.testing.assert_array_equal(held.voltage.stored(), voltage[1000:3000])
    np.testing.assert_array_equal(held.current.part(5, 10).stored(), current[1005:1015])
    np.testing.assert_array_equal(held.load()[1].magnitude[:, 0], current[1000:3000])
