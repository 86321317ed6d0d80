import multiprocessing

import h5py
import neo
import numpy as np
import pytest
import quantities as pq
from scipy.io import savemat

from nwbcomp import FileError, InputError
from nwbcomp.io.formats.opening import open_file
from nwbcomp.io.options import ReadOptions

SI = {"voltage_unit": "V", "current_unit": "A", "rate": "10kHz"}


@pytest.mark.parametrize("transposed", [False, True])
def test_one_array_of_two_signals(tmp_path, pairs, read, same, transposed):
    np.save(tmp_path / "a.npy", np.transpose(pairs[0]) if transposed else pairs[0])
    same(read(tmp_path / "a.npy", **SI), pairs[:1])
    same(read(tmp_path / "a.npy", voltage_channel=1, **SI), [pairs[0][::-1]])


def test_sweeps_in_two_files(tmp_path, pairs, read, same):
    voltages, currents = np.swapaxes(pairs, 0, 1)
    for name, array in (("v", voltages), ("i", currents.T), ("one", currents[0])):
        np.save(tmp_path / name, array)
    same(read(tmp_path / "v.npy", current_file=tmp_path / "i.npy", **SI), pairs)
    frozen = [(voltage, currents[0]) for voltage in voltages]
    same(read(tmp_path / "v.npy", current_file=tmp_path / "one.npy", **SI), frozen)
    with pytest.raises(FileError, match=r"The current file gone\.npy: There is no such file"):
        read(tmp_path / "v.npy", current_file=tmp_path / "gone.npy", **SI)


def save_hdf5_mat(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            file[name] = np.atleast_2d(value).T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "a.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "v5.mat": savemat,
    "struct.mat": lambda path, variables: savemat(path, {"cell": variables}),
    "v73.mat": save_hdf5_mat,
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    "clock", [{"rate_kHz": 10}, {"fs": 1e4}, {"dt_ms": 0.1}, {"t_s": np.arange(4000) / 1e4}]
)
def test_named_arrays(tmp_path, pairs, read, same, name, clock):
    voltages, currents = np.swapaxes(pairs, 0, 1)
    variables = {"I_pA": currents * 1e12, "Vm_mV": voltages * 1e3, "steps_pA": [1, 2, 3], **clock}
    WRITERS[name](tmp_path / name, variables)
    found = read(tmp_path / name)
    same(found, pairs)
    assert found.sweeps[0].rate == pytest.approx(1e4)


def test_units_in_variables_and_a_rate_that_may_be_kilohertz(tmp_path, pairs, read, same):
    voltage, current = pairs[0]
    savemat(
        tmp_path / "a.mat", {"a": voltage, "a_unit": "V", "b": current, "b_unit": "A", "fs": 10}
    )
    with pytest.raises(InputError, match="`rate=`"):
        read(tmp_path / "a.mat")
    same(read(tmp_path / "a.mat", rate=10 * pq.kHz), pairs[:1])


def test_a_matlab_file_that_crashes_scipy_is_an_error_even_in_a_daemon(tmp_path, pairs, read):
    savemat(path := tmp_path / "a.mat", {"voltage_mV": pairs[0][0]})
    content = bytearray(path.read_bytes())
    type_code = content.index(b"voltage_mV") + 16
    content[type_code : type_code + 2] = 0x53, 0x40
    path.write_bytes(content)
    with pytest.raises(FileError, match="damaged, and is not valid MATLAB"):
        read(path)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        opening = pool.apply_async(open_file, (path, ReadOptions()))
        with pytest.raises(FileError, match="damaged, and is not valid MATLAB"):
            opening.get(timeout=120)


def test_a_record_array(tmp_path, pairs, read, same):
    np.save(tmp_path / "a.npy", np.rec.fromarrays(pairs[0], names="voltage_V,current_A"))
    same(read(tmp_path / "a.npy", rate="10kHz"), pairs[:1])


def test_a_block_that_neo_wrote(tmp_path, pairs, read, same):
    block = neo.Block()
    for voltage, current in pairs:
        block.segments.append(segment := neo.Segment())
        for samples, unit in ((current * 1e9, "nA"), (voltage * 1e3, "mV")):
            segment.analogsignals.append(neo.AnalogSignal(samples, unit, sampling_rate=10 * pq.kHz))
    neo.io.NeoMatlabIO(str(tmp_path / "a.mat")).write_block(block)
    found = read(tmp_path / "a.mat")
    same(found, pairs)
    assert found.sweeps[0].rate == 1e4


def test_pickled_objects_are_not_loaded(tmp_path, pairs, read, same):
    np.save(tmp_path / "a.npy", np.array([{"v": 1}]), allow_pickle=True)
    with pytest.raises(FileError, match="pickled"):
        read(tmp_path / "a.npy")
    np.savez(tmp_path / "a.npz", voltage=pairs[0][0], current=pairs[0][1], notes=np.array([{}]))
    same(read(tmp_path / "a.npz", **SI), pairs[:1])


def test_voltage_clamp_is_told_by_its_traces(tmp_path, read):
    noise = np.random.default_rng(0).normal(size=(2, 3000))
    stepped, since = np.arange(3000) >= 1000, np.maximum(np.arange(3000) - 1000, 0)
    traces = {
        "clamp": (10 * stepped, stepped * (50 + 900 * np.exp(-since / 8))),
        "cell": (stepped * (20 - 2 * np.exp(-since / 400)), 200 * stepped),
    }
    for name, (millivolts, picoamperes) in traces.items():
        noisy = {"v_mV": millivolts - 70 + 0.05 * noise[0], "i_pA": picoamperes + 3 * noise[1]}
        np.savez(tmp_path / name, fs=1e4, **noisy)
    assert "voltage clamp" in read(tmp_path / "clamp.npz").reasons[0]
    assert "voltage clamp" in read(tmp_path / "clamp.npz", voltage_channel="v").warnings
    assert read(tmp_path / "cell.npz").reasons == [None]


def test_all_that_is_missing_is_asked_for_at_once(tmp_path, pairs, read, same):
    np.savez(tmp_path / "a.npz", voltage=pairs[0][0], current=pairs[0][1])
    given = {"voltage_unit": "V", "current_unit": "A", "rate": 10 * pq.kHz}
    flags = ["`voltage_unit=`", "`current_unit=`", "`rate=`"]
    for count in range(3):
        with pytest.raises(InputError) as caught:
            read(tmp_path / "a.npz", **dict(list(given.items())[:count]))
        assert [flag for flag in flags if flag in str(caught.value)] == flags[count:]
    same(read(tmp_path / "a.npz", **given), pairs[:1])
