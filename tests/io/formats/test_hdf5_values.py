import h5py
import numpy as np
import pytest

from nwbcomp.io.nwb import hdf5_values as values

SPACE_PADDED = h5py.h5t.C_S1.copy()
SPACE_PADDED.set_size(6)
SPACE_PADDED.set_strpad(h5py.h5t.STR_SPACEPAD)


@pytest.fixture
def file(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as opened:
        yield opened


@pytest.mark.parametrize(
    ("stored", "number", "text"),
    [
        (2.5, 2.5, ""),
        (np.uint64(7), 7.0, ""),
        (np.array(0.1, ">f4"), float(np.float32(0.1)), ""),
        ([[3]], 3.0, ""),
        ([1.0, 2.0], None, ""),
        (np.inf, None, ""),
        (h5py.Empty("f8"), None, ""),
        (h5py.Empty(h5py.string_dtype()), None, ""),
        ("1e-3", 1e-3, "1e-3"),
        ("µV", None, "µV"),
        (np.bytes_(b"mV"), None, "mV"),
        (["mV"], None, "mV"),
        (["mV", "pA"], None, ""),
    ],
)
def test_a_value_is_read_however_it_was_stored(file, stored, number, text):
    file.attrs["a"], file["a"] = stored, stored
    assert (values.number_attribute(file, "a"), values.text_attribute(file, "a")) == (number, text)
    assert (values.dataset_number(file["a"]), values.dataset_text(file["a"])) == (number, text)


def test_text_that_is_padded_with_spaces(file):
    attribute = h5py.h5a.create(file.id, b"a", SPACE_PADDED, h5py.h5s.create(h5py.h5s.SCALAR))
    attribute.write(np.array(b"mV    "), SPACE_PADDED)
    assert values.text_attribute(file, "a") == "mV"


def test_what_is_missing_or_in_another_file(file, tmp_path):
    with h5py.File(tmp_path / "b.h5", "w") as other:
        other["group/value"] = 1
        other["ring"] = h5py.ExternalLink("b.h5", "ring")
    file["own/value"] = 2
    file["outside"] = h5py.ExternalLink(tmp_path / "b.h5", "group")
    file["dangling"] = h5py.SoftLink("/nowhere")
    file["lost"] = h5py.ExternalLink("c.h5", "group")
    file["ring"] = h5py.ExternalLink("b.h5", "ring")
    assert [values.member(file, path)[()] for path in ("outside/value", "/own/value")] == [1, 2]
    for path in ("lost/value", "ring", "dangling", "own/other", "own/value/deeper"):
        assert values.member(file, path) is None
    assert (values.number_attribute(file, "a", 1.0), values.text_attribute(file, "a")) == (1.0, "")
