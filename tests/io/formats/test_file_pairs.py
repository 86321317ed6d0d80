"""Waves that hold the voltage and the current apart."""

import json

import numpy as np
import pytest

import nwbcomp
from nwbcomp import InputError
from nwbcomp.io.formats.file_pairs import pair_files
from nwbcomp.io.options import ReadOptions
from tests.io.formats.writers import wave


@pytest.fixture
def write(tmp_path):
    def write(name, unit, samples=100):
        path = tmp_path / f"{name}.ibw"
        path.parent.mkdir(exist_ok=True)
        samples = np.ones(samples) if isinstance(samples, int) else samples
        path.write_bytes(wave("w", samples, unit))
        return path

    return write


def paired(paths):
    return {
        pair.path.stem: pair.fault or pair.current.stem for pair in pair_files(paths, ReadOptions())
    }


@pytest.mark.parametrize(
    ("voltage", "current"),
    [
        ("B6_Ch3_IDRest_{}", "B6_Ch0_IDRest_{}"),
        ("Vm{}", "Im{}"),
        ("trace {}", "Trace {} stim"),
        ("volts/w{}", "amperes/w{}"),
    ],
)
def test_names_differ_in_one_part(write, voltage, current):
    paths = [write(n.format(k), u) for k in (9, 10) for n, u in ((current, "pA"), (voltage, "V"))]
    found = pair_files(paths, ReadOptions())
    assert [pair.files for pair in found] == [(paths[1], paths[0]), (paths[3], paths[2])]


def test_lengths_settle_what_names_do_not(write):
    paths = [write("w1", "mV"), write("w2", "pA"), write("w3", "mV", 200), write("w4", "pA", 200)]
    assert paired(paths) == {"w1": "w2", "w3": "w4"}


def test_what_is_ambiguous_or_alone_is_named(write):
    paths = [write("a_ch1", "mV"), write("a_ch2", "pA"), write("a_ch3", "pA")]
    paths += [write("b_7_ch1", "mV"), write("b_7_ch2", "mV"), write("b_7_ch0", "pA")]
    found = paired([*paths, write("c_8_9_ch1", "mV"), write("d_1_1_ch0", "pA")])
    assert "could be any of 'a_ch2.ibw', 'a_ch3.ibw'" in found["a_ch1"]
    assert "'b_7_ch0.ibw' could belong to any of 'b_7_ch1.ibw', 'b_7_ch2.ibw'" in found["b_7_ch1"]
    assert "holds only a voltage" in found["c_8_9_ch1"]
    assert "holds only a current" in found["d_1_1_ch0"]


@pytest.fixture
def waves(write, pairs):
    """Voltages and currents, numbered against the order of their names."""
    names = ["steps_{}_8", "noise_{}_9", "chirp_{}_10"]
    return [
        [write(name.format(role), unit, pair[k]) for name, pair in zip(names, pairs, strict=True)]
        for k, (role, unit) in enumerate([("v", "V"), ("i", "A")])
    ]


def test_waves_of_one_date_follow_each_other_by_their_numbers(waves, pairs, read, same):
    found = read(sorted(waves[0] + waves[1]))
    same(found, pairs)
    assert [sweep.start for sweep in found.sweeps] == pytest.approx([0, 0.4, 0.8])


def test_a_batch_gives_each_voltage_its_own_current(cli, waves, pairs, tmp_path):
    flags = [word for path in waves[1] for word in ("--current-file", path)]
    for name, inputs in (("found", [tmp_path]), ("named", [*waves[0], *flags])):
        done = cli("compensate", *inputs, "-o", tmp_path / name, "--json", "-m", "bridge")
        outputs = {file["input"]: file["output"] for file in json.loads(done.stdout)["files"]}
        assert done.exit_code == 0
        for path, (_, current) in zip(waves[0], pairs, strict=True):
            (result,) = nwbcomp.read_results(outputs[str(path)])
            np.testing.assert_array_equal(result.current.magnitude[:, 0], current)


def test_current_files_that_do_not_match_the_inputs_are_refused(cli, waves, tmp_path):
    flags = [word for path in waves[1][:2] for word in ("--current-file", path)]
    done = cli("compensate", *waves[0], *flags, "-o", tmp_path / "out")
    assert (done.exit_code, (tmp_path / "out").exists()) == (2, False)
    with pytest.raises(InputError, match="2 current files for one input"):
        nwbcomp.read(waves[0][0], current_file=waves[1][:2])
    with pytest.warns(nwbcomp.NwbcompWarning) as caught:
        nwbcomp.read(waves[0], current_file=waves[1][0])
    assert "is the current of 3 inputs" in str(caught[-1].message)


@pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")
def test_real_waves(test_data):
    block = nwbcomp.read(test_data / "recordings/cortex")
    assert [s.file_origin[-12:-4] for s in block.segments] == [
        f"ch2_{number}" for number in (1007, 1009, 1010, 1011, 1012)
    ]
    assert [float(s.analogsignals[1].t_start) for s in block.segments] == [0, 213, 254, 295, 336]
