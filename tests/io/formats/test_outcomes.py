"""What becomes of awkward and of real files, from reading through to the electrode."""

import json
import shutil
import warnings

import numpy as np
import pytest
import quantities as pq

import nwbcomp
from nwbcomp import NwbcompError


def compensated(path, **reading):
    """The results, and their resistances in megaohms."""
    with warnings.catch_warnings(action="ignore", category=nwbcomp.NwbcompWarning):
        results = nwbcomp.compensate(nwbcomp.read(path, **reading))
    return results, np.array([np.median(r.resistance.rescale(pq.MOhm).magnitude) for r in results])


@pytest.mark.parametrize(
    ("spoil", "cause", "remedy"),
    [
        (lambda v, i: (v * 1e3, i), "`voltage_unit='mV'`", {"voltage_unit": "mV"}),
        (lambda v, i: (v / 1e3, i), "`voltage_unit='V'`", {"voltage_unit": "1000V"}),
        (lambda v, i: (v, i * 1e12), "`current_unit=`", {"current_unit": "pA"}),
        (lambda v, i: (v, i / 1e3), "`current_unit=`", {"current_unit": "1000A"}),
        (lambda v, i: (v, i / 1e12), "`current_unit=`", {"current_unit": "1e12A"}),
        (lambda v, i: (i, v), "`swap=True`", {"swap": True}),
    ],
)
def test_wrong_magnitudes_are_refused_with_a_remedy_that_works(nwb, pairs, spoil, cause, remedy):
    nwb.sweep(0, *spoil(*pairs[0]))
    with pytest.raises(NwbcompError, match=cause):
        compensated(nwb.save())
    assert compensated(nwb.path, **remedy)[1] == pytest.approx([40], rel=0.03)


@pytest.mark.parametrize("padding", [np.nan, 0.0])
def test_a_stopped_sweep(nwb, pairs, padding):
    nwb.sweep(0, *(np.append(signal, np.full(2000, padding)) for signal in pairs[0]))
    (result,), resistance = compensated(nwb.save())
    assert resistance == pytest.approx([40], rel=0.03)
    assert np.array_equal(np.isnan(result.voltage.magnitude[:, 0]), np.arange(6000) >= 4000)


@pytest.mark.parametrize("gains", [(1e3, 1), (10, 1), (0.1, 1), (1, 10), (1, 0.1)])
def test_one_sweep_with_the_wrong_gain(nwb, pairs, gains):
    for k, (voltage, current) in enumerate(pairs):
        nwb.sweep(k, *((voltage * gains[0], current * gains[1]) if k == 2 else (voltage, current)))
    results, resistances = compensated(nwb.save())
    assert [skipped.name for skipped in results.skipped] == ["v2"]
    assert resistances == pytest.approx([40, 40], rel=0.03)


def test_a_step_of_zero_with_a_rounding_error(nwb, pairs):
    nwb.sweep(0, *pairs[0])
    noise = 2e-5 * np.random.default_rng(0).normal(size=4000)
    nwb.sweep(1, noise - 0.07, np.repeat([0, 3e-17], 2000))
    results, _ = compensated(nwb.save())
    np.testing.assert_allclose(results[1].voltage.magnitude[:, 0], noise - 0.07)


def test_two_electrodes_are_kept_apart(nwb, simulate):
    for k, ohms in enumerate((40e6, 80e6)):
        nwb.sweep(k, *simulate(k, resistance=ohms), electrode=k, start=0, number=0, table=False)
    assert compensated(nwb.save())[1] == pytest.approx([40, 80], rel=0.03)


def test_one_recording_stored_in_many_ways(test_data):
    expected = json.loads((test_data / "awkward/expected.json").read_text())
    outcomes = {"same": ([1, 1], 0), "skips": ([1, 1], 1), "two": ([1, 1, 2], 0)}
    for name, wanted in expected["files"].items():
        path = test_data / f"awkward/{name}.nwb"
        if wanted == "refuses":
            with pytest.raises(NwbcompError, match=r"pass `\w+="):
                compensated(path)
            continue
        results, resistances = compensated(path)
        shares, skipped = outcomes[wanted]
        assert resistances / expected["resistance_MOhm"] == pytest.approx(shares, rel=0.06), name
        assert len(results.skipped) == skipped, name


@pytest.fixture(scope="module")
def real(test_data):
    return test_data / "recordings"


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("nwb/LantyerEtAl2018_170328_AB_277_ST50_C.nwb", "voltage clamp"),
        ("nwb/mies_nwb1.nwb", "NWB 1.*Export it again as NWB 2"),
        ("nwb/2025053101.nwb", "VoltageClampSeries"),
        ("abf/17o05027_ic_ramp.abf", "stimulus cannot reveal the electrode"),
        ("abf/model_vc_step.abf", "voltage clamp"),
        ("other/wcp-file.wcp", "voltage clamp"),
    ],
)
def test_real_files_that_are_refused(real, name, cause):
    with pytest.raises(NwbcompError, match=cause):
        compensated(real / name)


@pytest.mark.parametrize(
    ("name", "count", "low", "high"),
    [
        ("nwb/2018_03_20_0005.nwb", 1, -3, 3),
        ("abf/171116sh_0018.abf", 17, 10, 18),
        ("abf/17o05028_ic_steps.abf", 16, 10, 18),
        ("abf/File_axon_5.abf", 9, -3, 3),
    ],
)
def test_real_resistances(real, name, count, low, high):
    results, resistances = compensated(real / name)
    assert len(resistances) == count
    # The ranges were read off the traces, which hide the amplifier's lead as they do from us.
    error = np.median([result.resistance_error.magnitude.mean() for result in results]) * (low > 0)
    assert low - error <= resistances.min() <= resistances.max() <= high + error
    assert resistances.std() <= 0.1 * max(resistances.mean(), 10)


def test_a_pipette_that_clogs_for_the_last_sweep(real):
    results, resistances = compensated(real / "nwb/LantyerEtAl2018_180817_ME_9_CC.nwb")
    assert "depends on the current" not in " ".join(results[0].warnings)
    steady = resistances[:8]
    assert len(resistances) == 10
    assert steady.std() <= 0.1 * steady.mean()
    assert resistances[9] - steady.mean() == pytest.approx(11, abs=5)


def test_a_spike_in_every_pulse_is_no_misalignment(real):
    results, resistances = compensated(real / "abf/File_axon_6.abf")
    assert not results.skipped
    assert resistances == pytest.approx(0, abs=3)


def test_a_monitor_that_swings_in_spikes_is_no_wrong_sign(real):
    assert len(compensated(real / "abf/2021_07_20_0010.abf")[0]) == 18


def test_neuroconv_gives_the_samples_of_its_abf(real, read, same):
    original = read(real / "abf/17o05028_ic_steps.abf")
    same(read(real / "nwb/neuroconv_17o05028.nwb"), original.samples)


def test_a_converted_file_gives_the_result_of_its_abf(real):
    names = "abf/PYR2.abf", "nwb/FergusonEtAl2015_PYR2.nwb"
    (_, original), (_, converted) = (compensated(real / name) for name in names)
    assert len(original) == 13
    assert converted == pytest.approx(original, abs=0.2)


def test_sweeps_whose_voltage_ignores_the_current(real):
    results, _ = compensated(real / "nwb/99111002.nwb")
    assert [skipped.name for skipped in results.skipped] == [f"ic__Step__{k}" for k in range(1, 6)]
    assert len(results) == 11


def test_current_clamp_stored_as_voltage_clamp_is_usable_by_name(real):
    names = {"voltage_channel": "*response*ch-2", "current_channel": "*response*ch-3"}
    results, resistances = compensated(real / "nwb/2025053101.nwb", **names)
    assert len(results) == 4
    assert resistances.min() > 0


def test_a_chirp_from_its_stimulus_file(real, read, tmp_path):
    import pyabf

    chirp = pyabf.ABF(real / "abf/sine sweep magnitude 20.abf").sweepY
    results, _ = compensated(real / "abf/171116sh_0017.abf")
    assert len(results) == 3
    np.testing.assert_allclose(results[2].current.magnitude[:, 0] * 1e12, chirp, atol=1e-4)
    with pytest.raises(NwbcompError, match=r"'sine sweep magnitude 20\.abf'"):
        compensated(shutil.copy(real / "abf/171116sh_0017.abf", tmp_path))


def test_a_recorded_current_stands_for_a_user_list(real, read):
    path = real / "abf/2020_03_02_0000.abf"
    steps = [np.median(i[5000:7000]) - np.median(i[:200]) for _, i in read(path).samples]
    listed = [*range(-200, 1, 50), 25, *range(50, 401, 50), 500, 600]
    assert np.array(steps) * 1e12 == pytest.approx(listed, abs=10)
    assert "user list" in read(path, current_channel="command").reasons[0]


@pytest.mark.parametrize(
    "name", ["raphe/DRN157_5ht_test.abf", "raphe/DRN651_5HT_AEC.abf", "abf/PYR2.abf"]
)
def test_abf_samples_agree_with_neos_reader(real, read, same, name):
    from neo.io import AxonIO

    with warnings.catch_warnings(action="ignore"):
        block = AxonIO(str(real / name)).read_block(signal_group_mode="split-all")
    expected = []
    for segment in block.segments:
        by_unit = {s.dimensionality.string: s.magnitude[:, 0] for s in segment.analogsignals}
        expected.append((by_unit["mV"] / 1e3, by_unit["pA"] / 1e12))
    same(read(real / name), expected, volts=1e-7, amperes=1e-15)


@pytest.mark.parametrize(
    ("voltage", "current", "rate", "order", "sizes"),
    [
        ("cortex/Cell3_Ger1Elec_ch2_1007", "cortex/Cell3_Ger1Elec_ch3_1007", 1e4, "<", (1, 1)),
        ("other/B6_Ch3_IDRest_181", "other/B6_Ch0_IDRest_181", 4e3, ">", (1e-3, 1e-12)),
    ],
)
def test_real_igor_pairs(real, read, same, voltage, current, rate, order, sizes):
    paths = real / f"{voltage}.ibw", real / f"{current}.ibw"
    found = read(paths[0], current_file=paths[1])
    count = found.sweeps[0].count
    stored = [np.fromfile(path, f"{order}f4", count, offset=384).astype(float) for path in paths]
    same(found, [[samples * size for samples, size in zip(stored, sizes, strict=True)]])
    assert found.sweeps[0].rate == rate
