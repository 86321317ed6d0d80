"""An NWB file gives the same whatever holds it, and what holds it is left as it was."""

import io
import warnings
from datetime import UTC, datetime

import h5py
import numpy as np
import pynwb
import pytest
import quantities as pq
from hdmf.data_utils import DataChunkIterator
from hdmf_zarr import NWBZarrIO
from hypothesis import given
from hypothesis import strategies as st
from numcodecs import JSON
from pynwb import icephys

import nwbcomp
from tests.validity import validate

BRIDGE = nwbcomp.Bridge(resistance=40 * pq.MOhm)


def contents(block):
    return [
        (one.name, str(one.annotations), float(s.t_start), s.name, s.magnitude.tobytes())
        for one in block.segments
        for s in one.analogsignals
    ]


def unwritten(sweeps, wrap=lambda data: data, has_table=True):
    file = pynwb.NWBFile("A simulated cell.", "unwritten", datetime(2024, 3, 1, tzinfo=UTC))
    device = file.create_device(name="amplifier")
    pipette = file.create_icephys_electrode(name="pipette", description="Glass.", device=device)
    for k, one in enumerate(sweeps):
        shared = {"electrode": pipette, "rate": 1e4, "starting_time": 2.0 * k, "gain": 1.0}
        volts, amperes = (wrap(s.simplified.magnitude[:, 0]) for s in (one.voltage, one.current))
        response = icephys.CurrentClampSeries(name=f"s{k}", data=volts, **shared)
        stimulus = icephys.CurrentClampStimulusSeries(name=f"i{k}", data=amperes, **shared)
        if has_table:
            spans = {"response_index_count": len(one.voltage), "response_start_index": 0}
            spans |= {"stimulus_index_count": len(one.voltage), "stimulus_start_index": 0}
            file.add_intracellular_recording(response=response, stimulus=stimulus, **spans)
        else:
            file.add_acquisition(response)
            file.add_stimulus(stimulus)
    return file


def write(nwbfile, path):
    with pynwb.NWBHDF5IO(path, "w") as writer:
        writer.write(nwbfile)
    return path


@pytest.fixture(params=["NWBFile", "changed NWBFile", "h5py", "stream", "h5py on a stream"])
def held(request, done_file):
    """The compensated file as an open object, which must still be open after the test."""
    stream = io.BytesIO(done_file.read_bytes())
    stream.seek(7)
    if request.param == "stream":
        yield stream
        assert stream.tell() == 7
        return
    with h5py.File(stream if request.param == "h5py on a stream" else done_file) as file:
        reader = pynwb.NWBHDF5IO(file=file)
        source = reader.read() if "NWBFile" in request.param else file
        if request.param == "changed NWBFile":
            source.add_trial(0.0, 1.0)
        yield source
        assert file["acquisition/s0/data"][0] < 0


def test_an_open_file_reads_as_its_path_does(held, done_file):
    assert contents(nwbcomp.read(held)) == contents(nwbcomp.read(done_file))
    assert [one.name for one in nwbcomp.read(held, sweeps="1,3").segments] == ["s1", "s3"]
    assert np.array_equal(*(nwbcomp.read_results(f)[2].voltage for f in (held, done_file)))
    assert float(nwbcomp.load_compensator(held).resistance_) == pytest.approx(40, rel=0.05)
    assert nwbcomp.verify(held).ok


def test_the_functions_for_files_take_an_open_one(held, done_file, tmp_path):
    found = nwbcomp.analyze_file(held, tmp_path / "analysed.nwb")
    numbers = [
        one.spikes.select_dtypes("number") for one in (found, nwbcomp.analyze_file(done_file))
    ]
    assert len(found.spikes) and numbers[0].equals(numbers[1])
    output = nwbcomp.compensate_file(held, tmp_path / "again.nwb", BRIDGE).output
    assert [(run.name, run.ok) for run in nwbcomp.verify(output).runs] == [
        ("compensation", True),
        ("compensation_2", True),
    ]
    assert validate(output) == []
    with pytest.raises(nwbcomp.InputError, match="given by its path"):
        nwbcomp.compensate_file(held, in_place=True)


WRAPPERS = {
    "arrays": lambda data: data,
    "lists": np.ndarray.tolist,
    "compressed": lambda data: pynwb.H5DataIO(data, compression="gzip"),
    "chunked": lambda data: DataChunkIterator(data, buffer_size=4000),
}


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
@pytest.mark.filterwarnings("ignore:The data attribute .* has no __len__")  # PyNWB 3, of iterators.
def test_a_converter_adds_a_run_that_links_to_its_series(wrap, sweeps, raw_file, tmp_path):
    nwbfile = unwritten(sweeps, wrap)
    block = nwbcomp.read(nwbfile)
    assert contents(block) == contents(nwbcomp.read(raw_file))
    nwbcomp.add_to_nwbfile(nwbfile, nwbcomp.compensate(block, method=BRIDGE))
    assert len(nwbcomp.read_results(nwbfile)) == 4
    path = write(nwbfile, tmp_path / "new.nwb")
    assert validate(path) == []
    assert nwbcomp.verify(path).ok
    with h5py.File(path) as file:
        run = file["processing/icephys/compensation"]
        assert run["s2_compensated/raw_response"] == file["acquisition/s2"]
        assert run["s2_compensated/raw_stimulus"] == file["stimulus/presentation/i2"]
        assert np.array_equal(file["acquisition/s2/data"], block.segments[2].analogsignals[0].T[0])


def test_an_iterator_is_not_used_up(sweeps, tmp_path):
    nwbfile = unwritten(sweeps[:2])
    video = DataChunkIterator(np.full((2, 2), k) for k in range(5))
    nwbfile.add_acquisition(pynwb.TimeSeries(name="video", data=video, unit="grey", rate=1.0))
    summary = nwbcomp.compensate_file(nwbfile, tmp_path / "out.nwb", BRIDGE)
    assert len(summary.sweeps) == 2
    with h5py.File(write(nwbfile, tmp_path / "new.nwb")) as file:
        assert file["acquisition/video/data"][:, 0, 0].tolist() == [0, 1, 2, 3, 4]


def test_a_sweep_from_an_iterator_says_why_it_cannot_be_read(sweeps):
    nwbfile = unwritten(sweeps[:1], lambda data: DataChunkIterator(iter(data)), has_table=False)
    assert "iterator" in nwbcomp.read(nwbfile).segments[0].annotations["skip_reason"]


def test_only_the_selected_samples_are_touched(sweeps):
    touched = set()

    class Watched(np.ndarray):
        def __getitem__(self, span):
            touched.update([id(self)] * isinstance(span, slice))
            return np.asarray(self)[span]

    nwbfile = unwritten(sweeps, lambda data: data.view(Watched))
    touched.clear()
    nwbcomp.read(nwbfile, sweeps="s2")
    assert touched == {id(nwbfile.acquisition["s2"].data), id(nwbfile.stimulus["i2"].data)}


def test_zarr(sweeps, raw_file, tmp_path):
    with NWBZarrIO(
        str(store := tmp_path / "cell.nwb.zarr"), "w", object_codec_class=JSON
    ) as writer:
        writer.write(unwritten(sweeps, has_table=False))
    with NWBZarrIO(str(store), "r") as zarr:
        block = nwbcomp.read(nwbfile := zarr.read())
        nwbcomp.add_to_nwbfile(nwbfile, nwbcomp.compensate(block, method=BRIDGE))
        with pynwb.NWBHDF5IO(tmp_path / "exported.nwb", "w") as writer:
            writer.export(zarr, nwbfile, write_args={"link_data": False})
    assert contents(block) == contents(nwbcomp.read(raw_file))
    assert nwbcomp.verify(tmp_path / "exported.nwb").ok


def test_every_awkward_file_is_paired_alike_as_an_nwbfile(test_data):
    for path in sorted(test_data.glob("awkward/*.nwb")):
        with pynwb.NWBHDF5IO(path) as reader, warnings.catch_warnings(action="ignore"):
            (nwbfile := reader.read()).add_trial(0.0, 1.0)
            assert contents(nwbcomp.read(nwbfile)) == contents(nwbcomp.read(path)), path.name


@pytest.mark.parametrize("part", [slice(None), slice(1, 2), slice(None, None, -1)])
def test_some_of_the_results_verify_by_their_stored_electrode(sweeps, tmp_path, part):
    nwbfile = unwritten(sweeps, lambda data: data * pq.dimensionless)
    nwbcomp.add_to_nwbfile(nwbfile, nwbcomp.compensate(nwbcomp.read(nwbfile))[part])
    (run,) = nwbcomp.verify(path := write(nwbfile, tmp_path / "new.nwb")).runs
    assert (run.ok, run.estimate_repeated) == (True, part == slice(None))
    assert validate(path) == []
    with pynwb.NWBHDF5IO(path) as reader:
        closed = reader.read()
    with pytest.raises(nwbcomp.InputError, match="has been closed"):
        nwbcomp.add_to_nwbfile(closed, nwbcomp.read_results(path))


def test_another_cells_results_are_refused(sweeps):
    nwbfile = unwritten(sweeps[:2])
    results = nwbcomp.compensate(nwbcomp.read(unwritten(sweeps)), method=BRIDGE)
    with pytest.raises(nwbcomp.InputError, match="s2 matches none of this file's recordings"):
        nwbcomp.add_to_nwbfile(nwbfile, results)
    assert not nwbfile.processing


@given(factor=st.floats(0.8, 1.25), delay=st.floats(0, 100), is_own=st.booleans())
def test_a_recording_is_known_in_any_unit_and_on_any_clock(sweeps, factor, delay, is_own):
    voltage, current = (s.time_shift(delay * pq.s) for s in (sweeps[0].voltage, sweeps[0].current))
    if not is_own:
        voltage = voltage + np.random.default_rng(0).normal(0, 0.05, voltage.shape) * pq.mV
    result, nwbfile = nwbcomp.compensate(voltage * factor, current, BRIDGE), unwritten(sweeps[:1])
    try:
        nwbcomp.add_to_nwbfile(nwbfile, result)
    except nwbcomp.InputError:
        assert not is_own
    else:
        assert is_own


def test_what_is_no_open_nwb_file_is_named(raw_file):
    with pynwb.NWBHDF5IO(raw_file) as reader, raw_file.open("rb") as stream:
        nwbfile = reader.read()
    with raw_file.open() as text:
        faults = [
            (nwbfile, "has been closed"),
            (stream, "stream is closed"),
            (text, "binary mode"),
            (reader, "type NWBHDF5IO"),
            (b"cell.nwb", "type bytes"),
            (io.BytesIO(b"time,voltage\n" * 100), "not an NWB file"),
            (io.BytesIO(raw_file.read_bytes()[:50_000]), "truncated"),
        ]
        for source, words in faults:
            with pytest.raises(nwbcomp.NwbcompError, match=words):
                nwbcomp.read(source)
