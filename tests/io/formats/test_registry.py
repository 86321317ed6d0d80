"""What every format must do, and that a new one needs a reader and a line."""

import struct
import subprocess
import sys
from unittest.mock import patch

import numpy as np
import pytest
import quantities as pq
from scipy.io import savemat

import nwbcomp
from nwbcomp.io.formats import open_recording, registry
from nwbcomp.io.formats.detection import detect
from nwbcomp.io.nwb.convert import convert
from nwbcomp.io.options import ReadOptions
from tests.io.formats.writers import wave, write_abf, write_edr, write_heka, write_spike2, write_wcp

TOY_READER = """
import numpy as np

from nwbcomp.io.channel import Channel
from nwbcomp.io.formats.source import Frame, Source


def read_toy(path, options):
    volts, amperes = np.fromfile(path, "<f8", offset=4).reshape(2, -1)
    channels = [Channel.of("Vm", "V", volts, rate=1e4), Channel.of("Im", "A", amperes, rate=1e4)]
    return Source("Toy", [Frame(channels)])
"""


def write_packed(path, voltage, current):
    waves = wave("v", voltage, "V"), wave("i", current, "A")
    path.write_bytes(b"".join(struct.pack("<Hhi", 3, 1, len(one)) + one for one in waves))


def write_text(path, voltage, current):
    rows = np.column_stack([np.arange(len(voltage)) / 1e4, voltage, current])
    np.savetxt(path, rows, delimiter=",", header="t (s),Vm (V),Im (A)", comments="")


def variables(voltage, current):
    return {"voltage_V": voltage, "current_A": current, "rate_Hz": 1e4}


WRITERS = {
    "ABF": lambda path, v, i: write_abf(path, {("Vm", "mV"): [v * 1e3], ("Im", "pA"): [i * 1e12]}),
    "Igor": write_packed,
    "text": write_text,
    "NumPy": lambda path, v, i: np.savez(path, **variables(v, i)),
    "MATLAB": lambda path, v, i: savemat(path, variables(v, i)),
    "HEKA": lambda path, v, i: write_heka(path, {"E-1": {"noise": [{"V": v, "A": i}]}}),
    "WinWCP": lambda path, v, i: write_wcp(path, [(v, i)]),
    "WinEDR": write_edr,
    "Neo": write_spike2,
}
SUFFIXES = {
    "ABF": "abf",
    "Igor": "pxp",
    "text": "csv",
    "NumPy": "npz",
    "MATLAB": "mat",
    "HEKA": "dat",
    "WinWCP": "wcp",
    "WinEDR": "edr",
    "Neo": "smr",
}


@pytest.fixture(params=list(registry.FORMATS))
def kind(request):
    return request.param


@pytest.fixture
def sample(kind, nwb, pairs, tmp_path):
    """A file of the format, with one sweep at 10 kHz."""
    if kind == "NWB":
        nwb.sweep(0, *pairs[0])
        return nwb.save()
    path = tmp_path / f"cell.{SUFFIXES[kind]}"
    WRITERS[kind](path, *pairs[0])
    return path


def test_a_file_gives_its_samples_and_stays_as_it_was(kind, sample, pairs, read, same):
    before = sample.read_bytes()
    assert detect(sample) == kind
    assert registry.is_taken_from_folder(sample)
    found = read(sample)
    same(found, pairs[:1], volts=4e-6, amperes=2e-14)
    assert (found.sweeps[0].rate, found.sweeps[0].count) == (1e4, 4000)
    assert sample.read_bytes() == before


def test_the_users_word_replaces_the_files(sample, read):
    assert read(sample, rate="25kHz").sweeps[0].rate == 25e3
    with pytest.raises(nwbcomp.InputError, match="No sweep matches"):
        read(sample, sweeps="7")


def test_a_sweep_in_memory_needs_no_file(sample, pairs):
    with open_recording(sample) as recording:
        held = recording.sweeps[0].in_memory()
    with sample.open("r+b") as file:
        file.write(bytes(sample.stat().st_size))
    np.testing.assert_allclose(held.load()[0].magnitude[:, 0], pairs[0][0], rtol=0, atol=4e-6)


def test_conversion_keeps_the_samples(sample, read, same, tmp_path):
    with open_recording(sample, ReadOptions()) as recording:
        convert(recording, tmp_path / "converted.nwb").close()
    same(read(tmp_path / "converted.nwb"), read(sample).samples, volts=0, amperes=0)


def test_a_mere_beginning_is_refused_in_one_line(sample):
    sample.write_bytes(sample.read_bytes()[:24])
    with pytest.raises(nwbcomp.FileError, match=r"\A[^\n]+\Z"):
        open_recording(sample)


@pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")
@pytest.mark.parametrize("kind", ["ABF", "HEKA", "WinWCP", "WinEDR", "Igor", "text", "NumPy"])
def test_random_damage_gives_sweeps_or_a_clear_error(sample):
    """The damage is to either end, where the headers and the lists of contents are."""
    whole, rng, refusals = sample.read_bytes(), np.random.default_rng(0), 0
    for trial in range(40):
        damaged = np.frombuffer(whole, np.uint8).copy()
        reach = rng.choice([64, 400, 2400])
        places = rng.integers(-reach, reach, rng.integers(1, 30))
        damaged[places] = rng.choice([0, 0x7F, 0xFF, *rng.integers(256, size=3)], len(places))
        sample.write_bytes(damaged[: rng.integers(len(whole)) if trial % 6 == 0 else None])
        try:
            block = nwbcomp.read(sample)
        except (nwbcomp.FileError, nwbcomp.InputError) as error:
            assert "\n" not in str(error)
            refusals += 1
        else:
            lengths = [len(s) for segment in block.segments for s in segment.analogsignals]
            assert max(lengths, default=0) <= len(whole)
    assert refusals


def test_only_the_files_own_reader_is_imported(nwb, pairs):
    nwb.sweep(0, *pairs[0])
    code = "import sys, nwbcomp.io.formats as f; f.open_recording(sys.argv[1]); print(*sys.modules)"
    command = [sys.executable, "-c", code, nwb.save()]
    modules = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    readers = {name: kind.reader.partition(":")[0] for name, kind in registry.FORMATS.items()}
    assert [name for name, reader in readers.items() if reader in modules] == ["NWB"]
    assert not {"pyabf", "igor2", "pynwb"} & set(modules)


@pytest.fixture
def toy(tmp_path, monkeypatch, pairs):
    """A file in a format that is a module and a line."""
    (tmp_path / "toy_format.py").write_text(TOY_READER)
    monkeypatch.syspath_prepend(tmp_path)
    path = tmp_path / "cells" / "a.toy"
    path.parent.mkdir()
    path.write_bytes(b"TOY1" + np.array(pairs[0], "<f8").tobytes())
    with patch.dict(registry.FORMATS), patch.dict(registry.BY_SUFFIX):
        registry.register("Toy", "toy_format:read_toy", (".toy",), signatures=(b"TOY1",))
        yield path


@pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")
def test_a_new_format_is_compensated_by_name_and_from_a_folder(toy, tmp_path):
    nwbcomp.compensate_file(toy.rename(toy.with_suffix(".bin")), tmp_path / "named.nwb")
    toy.with_suffix(".bin").rename(toy)
    (summary,) = nwbcomp.compensate_files(toy.parent, tmp_path / "out")
    for output in (tmp_path / "named.nwb", summary.output):
        (result,) = nwbcomp.read_results(output)
        assert np.median(result.resistance.rescale(pq.MOhm).magnitude) == pytest.approx(
            40, rel=0.05
        )
