"""NumPy and MATLAB files. Time is an array's longest axis, and names may end in a unit."""

import math
import pickle
import re
import subprocess
import sys
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.lib import format as npy

from nwbcomp.core.errors import FileError, InputError
from nwbcomp.io.channel import Channel, unit_size
from nwbcomp.io.formats import limits
from nwbcomp.io.formats.detection import check_complete
from nwbcomp.io.formats.labels import role_of, split_label
from nwbcomp.io.formats.source import Frame, Source
from nwbcomp.io.formats.tables import cut_into_frames, guess_time_unit
from nwbcomp.io.nwb.hdf5_files import open_hdf5
from nwbcomp.io.nwb.hdf5_values import child
from nwbcomp.io.options import ReadOptions

_RATE = re.compile(r"fs|sr|s?rate|sampl(e|ing)_?(rate|freq(uency)?)", re.IGNORECASE)
_PERIOD = re.compile(r"dt|si|time_?step|sampl(e|ing)_?(interval|period)", re.IGNORECASE)
_DEEPEST_STRUCTURE = 8  # A structure in HDF5 can contain itself.
_LONGEST_UNIT_CHARACTERS = 100  # A text variable is useful only as a unit.
# An array that is this many times shorter than the longest is a setting, such as the steps' sizes.
_SETTING_RATIO = 10
_SLOWEST_BARE_RATE_HZ = 1000  # A smaller rate without a unit may be in kilohertz.
_MATLAB_LOADER = """
import pickle, sys, scipy.io
try:
    pickle.dump(scipy.io.loadmat(sys.stdin.buffer, simplify_cells=True), sys.stdout.buffer, 5)
except Exception as error:
    sys.exit(str(error) or type(error).__name__)
"""


def read_numpy(path: Path, options: ReadOptions) -> Source:
    """Return the signals in a ``.npy`` file, which is memory-mapped, or in a ``.npz`` file."""
    size = path.stat().st_size
    with path.open("rb") as file:
        is_single = file.read(2) != b"PK"
        file.seek(0)
        if is_single:
            _check_header(file, size, is_alone=True)
            return _source("NumPy", {"": np.load(path, mmap_mode="r")}, options)
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        limits.check_total(sum(member.file_size for member in archive.infolist()) // 8, size)
        for member in archive.infolist():
            with archive.open(member) as file:
                if member.filename.endswith(".npy") and _check_header(file, member.file_size):
                    file.seek(0)
                    arrays[member.filename.removesuffix(".npy")] = npy.read_array(file)
    return _source("NumPy", arrays, options)


def read_matlab(path: Path, options: ReadOptions) -> Source:
    """Return the numeric variables of a ``.mat`` file of any version, including structures."""
    from scipy.io import whosmat

    size = path.stat().st_size
    if h5py.is_hdf5(path):
        with open_hdf5(path) as file:
            return _source("MATLAB", dict(_hdf5_arrays(file, "", size)), options)
    limits.check_total(sum(math.prod(shape) for _, shape, _ in whosmat(path)), size)
    variables = {k: v for k, v in _load_matlab(path).items() if k[:2] != "__"}
    if isinstance(block := variables.get("block"), dict) and "segments" in block:
        return Source("MATLAB", [_neo_frame(segment) for segment in _listed(block["segments"])])
    return _source("MATLAB", dict(_flatten(variables, "")), options)


def _load_matlab(path: Path) -> dict[str, Any]:
    """Load the variables in a process of their own, since a damaged file can crash SciPy.

    A daemonic worker may not use multiprocessing, but it may start a program.
    """
    # -P keeps a script in the user's working folder from being imported in place of a module.
    command = [sys.executable, "-P", "-W", "ignore", "-c", _MATLAB_LOADER]
    with path.open("rb") as file:
        done = subprocess.run(command, stdin=file, capture_output=True, check=False)
    if done.returncode:
        cause = done.stderr.decode(errors="replace") if done.returncode == 1 else ""
        raise ValueError(cause or "SciPy's reader crashed on it")
    return pickle.loads(done.stdout)  # The loader above made this pickle; the file holds none.


def _check_header(file: Any, size: int, is_alone: bool = False) -> bool:
    """Return whether an array can be read without unpickling. Refuse a lone array that cannot."""
    read = npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
    shape, _, kind = read(file)
    if kind.hasobject and is_alone:
        raise FileError(
            "The file holds pickled objects, and loading those can run any code. Save plain "
            "arrays with numpy.savez(file, voltage_mV=..., current_pA=..., rate_Hz=...)."
        )
    limits.check_sweep_length(max(shape, default=1), "an array")
    if not kind.hasobject:
        check_complete(size, file.tell() + math.prod(shape) * kind.itemsize)
    return not kind.hasobject


def _flatten(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.ravel())
    if isinstance(value, list):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        yield name, np.asarray(value)
    elif name.count(".") < _DEEPEST_STRUCTURE:
        for key, item in value.items():
            yield from _flatten(item, f"{name}.{key}".lstrip("."))


def _hdf5_arrays(group: h5py.Group, prefix: str, size: int) -> Iterator[tuple[str, Any]]:
    for name in group:
        item = None if name.startswith("#") else child(group, name)
        if isinstance(item, h5py.Group) and prefix.count(".") < _DEEPEST_STRUCTURE:
            yield from _hdf5_arrays(item, f"{prefix}{name}.", size)
        elif isinstance(item, h5py.Dataset) and item.dtype.kind in "fiu":
            limits.check_total(item.size, size)
            if item.is_virtual or item.external or "MATLAB_empty" in item.attrs:
                continue
            values = np.asarray(item[()]).T
            is_text = item.attrs.get("MATLAB_class") == b"char"
            text = "".join(map(chr, values.ravel()[:_LONGEST_UNIT_CHARACTERS])) if is_text else None
            yield prefix + name, values if text is None else np.asarray(text)


def _neo_frame(segment: Mapping[str, Any]) -> Frame:
    """Return a frame for a segment in the layout of Neo's MATLAB writer."""
    channels = []
    for number, signal in enumerate(_listed(segment.get("analogsignals", []))):
        rate = signal["sampling_rate"] * (unit_size(signal["sampling_rate_units"], "Hz") or np.nan)
        start = signal["t_start"] * (unit_size(signal["t_start_units"], "s") or 0.0)
        name, samples = signal.get("name"), np.asarray(signal["signal"])
        name = name if isinstance(name, str) and name != "Py_None" else f"signal {number}"
        channels += [
            Channel.of(name, signal["signal_units"], column, rate=float(rate), start=float(start))
            for column in samples.reshape(len(samples), -1).T
        ]
    return Frame(channels)


def _listed(value: Any) -> list:
    return [value] if isinstance(value, dict) else list(value)


def _source(kind: str, arrays: dict[str, np.ndarray], options: ReadOptions) -> Source:
    warnings: list[str] = []
    for name, array in list(arrays.items()):
        if array.dtype.names:
            arrays |= {field: arrays[name][field] for field in array.dtype.names}
    numeric = {name: np.squeeze(a) for name, a in arrays.items() if a.dtype.kind in "fiu"}
    longest = max((max(a.shape, default=1) for a in numeric.values()), default=0)
    columns = []
    for label, array in numeric.items():
        if array.ndim and max(array.shape) > max(longest // _SETTING_RATIO, 1):
            columns += _columns(*_name_and_unit(label, arrays), array)
    if not columns:
        raise FileError("The file holds no array of samples. Check that it is the right file.")
    has_clock = any(column.holds("s") for column in columns)
    rate = None if options.rate or has_clock else _stated_rate(numeric, arrays, warnings)
    return Source(kind, cut_into_frames(columns, rate, options, warnings), True, warnings=warnings)


def _name_and_unit(label: str, arrays: Mapping[str, np.ndarray]) -> tuple[str, str]:
    """Return an array's name and unit. The unit ends the name, or is in ``<name>_unit``."""
    for key in (f"{label}_unit", f"{label}_units"):
        if key in arrays and arrays[key].dtype.kind in "US" and arrays[key].size == 1:
            return label, str(arrays[key].astype(str).item())
    holder, dot, last = label.rpartition(".")
    name, unit = split_label(last)
    return holder + dot + name, unit


def _columns(name: str, unit: str, array: np.ndarray) -> list[Channel]:
    array = np.moveaxis(array, int(np.argmax(array.shape)), -1)
    limits.check_sweep_count(array.size // array.shape[-1])
    if array.ndim == 1:
        return [Channel.of(name or "column 0", unit, array)]
    if array.ndim > 2:
        raise InputError(
            f"The array {name!r} has {array.ndim} dimensions, so it is unclear which one counts "
            "the sweeps. Save the voltage and the current as two arrays of sweeps by samples."
        )
    is_one_kind = unit or role_of(name)
    return [
        Channel.of(name if is_one_kind else f"{name or 'column'} {k}", unit, row)
        for k, row in enumerate(array)
    ]


def _stated_rate(
    numeric: Mapping[str, np.ndarray], arrays: Mapping[str, np.ndarray], warnings: list[str]
) -> float | None:
    rates = set()
    for label, array in numeric.items():
        name, unit = _name_and_unit(label, arrays)
        name = name.rpartition(".")[2]
        if array.size != 1 or not 0 < (value := float(array)) < np.inf:
            continue
        if _RATE.fullmatch(name) and (
            hertz := unit_size(unit, "Hz") or value >= _SLOWEST_BARE_RATE_HZ
        ):
            rates.add(value * hertz)
        elif _PERIOD.fullmatch(name) and (
            second := unit_size(unit, "s") or guess_time_unit(value, warnings)
        ):
            rates.add(1 / (value * second))
    if len({f"{rate:.6g}" for rate in rates}) > 1:
        raise InputError("The file states several sampling rates. Pass the true one as `rate=`.")
    return min(rates, default=None)
