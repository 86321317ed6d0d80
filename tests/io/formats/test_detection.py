import gzip
import io
import os
import zipfile

import h5py
import numpy as np
import pytest

from nwbcomp import FileError
from nwbcomp.io.formats import open_recording


def refusal(path):
    with pytest.raises(FileError) as caught:
        open_recording(path)
    assert "\n" not in str(caught.value)
    return str(caught.value)


@pytest.fixture
def whole(nwb, pairs):
    nwb.sweep(0, *pairs[0])
    return nwb.save()


def test_spoilt_copies_of_an_nwb_file(whole):
    data = whole.read_bytes()
    for content, cause in [
        (b"", "empty"),
        (data[: len(data) // 2], f"truncated: it has {len(data) // 2:,} bytes"),
        (data[:20], "truncated"),
        (gzip.compress(data), "gzip"),
        (data[:2000] + bytes(len(data) - 2000), "damaged"),
        (b"<!DOCTYPE html><title>Sign in</title>", "web page"),
        (b"version https://git-lfs.github.com/spec/v1", "placeholder"),
        (b"time,voltage\n0,1\n", "is not NWB"),
        (b"ABF2" + bytes(600), "is ABF"),
    ]:
        whole.write_bytes(content)
        assert cause in refusal(whole)


@pytest.mark.parametrize(("version", "cause"), [(None, "HDF5 but not NWB"), ("NWB-1.0.5", "NWB 1")])
def test_other_hdf5_files(tmp_path, version, cause):
    with h5py.File(tmp_path / "a.nwb", "w") as file:
        file["nwb_version" if version else "other"] = version or 1
    assert cause in refusal(tmp_path / "a.nwb")


def test_an_nwb_file_without_sweeps(nwb):
    assert "no intracellular recording" in refusal(nwb.save())


def test_what_is_no_file(tmp_path):
    assert "no such file" in refusal(tmp_path / "gone.nwb")
    assert "folder" in refusal(tmp_path)
    (tmp_path / ".zgroup").touch()
    assert "Zarr" in refusal(tmp_path)
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe.csv")
        assert "pipe" in refusal(tmp_path / "pipe.csv")


@pytest.mark.parametrize("name", ["cell_0001.h5", "cell_0001.hdf5", "cell.nwb"])
def test_wavesurfer_is_named_and_no_other_reader_is(tmp_path, name):
    with h5py.File(tmp_path / name, "w") as file:
        file["header/AcquisitionSampleRate"] = 2e4
        file["sweep_0001/analogScans"] = np.zeros((2, 100), "i2")
    message = refusal(tmp_path / name)
    assert "is WaveSurfer, which nwbcomp cannot read" in message
    assert "Neo" not in message


@pytest.mark.parametrize(
    ("suffix", "cause"),
    [
        (".pkl", "pickle"),
        (".xlsx", "CSV"),
        (".png", "no reader"),
        (".fake", "no reader"),
        (".wcp", "not valid WinWCP"),
        (".axgd", "Neo cannot read"),
        (".ma", "ACQ4"),
        (".mat", "damaged"),
        (".ibw", "not an Igor"),
        (".abf", "is not ABF"),
        (".csv", "neither Unicode nor cp1252"),
    ],
)
def test_noise_under_any_name(tmp_path, suffix, cause):
    path = tmp_path / f"a{suffix}"
    path.write_bytes(np.random.default_rng(0).bytes(5000))
    assert cause in refusal(path)


@pytest.mark.parametrize(("count", "limit"), [(10**13, "1,000,000,000"), (9 * 10**8, "each byte")])
def test_a_series_of_absurd_length(nwb, pairs, count, limit):
    nwb.sweep(0, *pairs[0], table=False)
    with h5py.File(nwb.save(), "r+") as file:
        for series in (file["acquisition/v0"], file["stimulus/presentation/i0"]):
            attributes = dict(series.pop("data").attrs)
            series.create_dataset("data", (count,), "f4", chunks=(1024,)).attrs.update(attributes)
    assert limit in refusal(nwb.path)


def test_a_table_of_absurd_length(whole):
    with h5py.File(whole, "r+") as file:
        table = file["general/intracellular_ephys/intracellular_recordings/responses"]
        table.create_dataset("response", (10**12,), table.pop("response").dtype, chunks=(64,))
    assert "limit is 1,000,000" in refusal(whole)


@pytest.mark.parametrize(("shape", "cause"), [((10**13,), "limit"), ((10**8, 2), "truncated")])
def test_an_array_of_absurd_size(tmp_path, shape, cause):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("voltage.npy", header.getvalue())
    assert cause in refusal(tmp_path / "a.npy")
    assert cause in refusal(tmp_path / "a.npz")
