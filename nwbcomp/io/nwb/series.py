"""The time series of an NWB file, read with h5py.

PyNWB builds every object of a file before it returns any, which takes ten times as long. It also
hides the units of amplifier settings, and stops at faults in parts that nwbcomp does not need.
"""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import h5py
import numpy as np

from nwbcomp.core.errors import InputError
from nwbcomp.core.plausibility import LARGEST_CURRENT, LARGEST_RESISTANCE
from nwbcomp.io.channel import Channel, noted_junction, unit_size
from nwbcomp.io.formats import limits
from nwbcomp.io.formats.filtering import BY_SERIES, described_lowpass, lowpass_in
from nwbcomp.io.formats.timing import find_even_spans
from nwbcomp.io.nwb.hdf5_files import Hdf5File
from nwbcomp.io.nwb.hdf5_tree import Hdf5Tree
from nwbcomp.io.nwb.hdf5_values import (
    child,
    dataset_number,
    dataset_text,
    is_elsewhere,
    link_target,
    member,
    number_attribute,
    number_in,
    text_attribute,
    text_in,
)
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.recording import DOUBTFUL_BIAS, VoltageClamp

ICEPHYS = "/general/intracellular_ephys"
VOLTAGE, CURRENT = "CurrentClampSeries", "CurrentClampStimulusSeries"
CLAMPED, CLAMP_COMMAND = "VoltageClampSeries", "VoltageClampStimulusSeries"
I_ZERO, PATCH, PLAIN = "IZeroClampSeries", "PatchClampSeries", "TimeSeries"
_KINDS = {VOLTAGE, CURRENT, CLAMPED, CLAMP_COMMAND, I_ZERO, PATCH, PLAIN}
# A setting outside these ranges is in a unit that the file does not state, so it is unknown.
_SMALLEST_BRIDGE_OHM, _LARGEST_CELL_F = 1e4, 1e-6
_PLAUSIBLE = {
    "bridge_balance": (_SMALLEST_BRIDGE_OHM, LARGEST_RESISTANCE),
    "whole_cell_series_resistance_comp": (_SMALLEST_BRIDGE_OHM, LARGEST_RESISTANCE),
    "bias_current": (0, LARGEST_CURRENT),
    "whole_cell_capacitance_comp": (0, _LARGEST_CELL_F),
}
#: The remedy for a link that cannot be followed.
RESTORE_LINKED = "Put the linked files back. Links are never followed from a URL or a stream."
_DEEPEST_CONTAINER = 3  # Series are looked for this many groups deep, which bounds the search.


@dataclass(frozen=True, eq=False)
class NwbSeries:
    """A time series, or the part of it that a row of the recordings table refers to.

    Attributes
    ----------
    path : str
        The path that leads to the series. If it is a link to another file, the channel has no path.
    kind : str
        The core NWB type that the series has or extends.
    electrode : str or None
        The path of its electrode.
    fault : str or None
        Why its samples cannot be used.
    segment : (str, str) or None
        The names of its block and its segment, if Neo wrote it.
    """

    path: str
    kind: str
    channel: Channel
    electrode: str | None = None
    number: int | None = None
    protocol: str | None = None
    bridge_balance: float | None = None
    bias_current: float | None = None
    may_have_stale_bias: bool = False
    has_timestamps: bool = False
    fault: str | None = None
    clamp: VoltageClamp = field(default_factory=VoltageClamp)
    segment: tuple[str, str] | None = None

    @property
    def name(self) -> str:
        """The last part of the path."""
        return self.channel.name

    @property
    def start_us(self) -> int:
        """The start time in microseconds."""
        return round(self.channel.start * 1e6)


@dataclass(frozen=True)
class SeriesPair:
    """A response, its stimulus if one was found, and any warning about the pairing."""

    response: NwbSeries
    stimulus: NwbSeries | None = None
    row: int | None = None
    warning: str | None = None


class SeriesReader:
    """A reader that describes the series of one open file.

    Attributes
    ----------
    electrodes : list of str
        The paths of the file's electrodes.
    """

    def __init__(self, file: Hdf5File, options: ReadOptions) -> None:
        self.file, self._rate = file, options.size_of("rate")
        self._second = options.size_of("time_unit") or 1.0
        self.tree = Hdf5Tree(file)
        held = sum(file[path].size for path in file.samples)
        self._sizes = {"": file.id.get_filesize() + held}
        self._filters: dict[str | None, str] = {}
        self.electrodes = [
            path
            for path, group in self.tree.groups(ICEPHYS)
            if "colnames" not in group.attrs and "neurodata_type" in group.attrs
        ]

    @property
    def size(self) -> int:
        """The size in bytes of the file, plus the linked files of the series described so far."""
        return sum(self._sizes.values())

    def below(self, folder: str, depth: int = _DEEPEST_CONTAINER) -> Iterator[NwbSeries]:
        """Yield every time series in `folder` and in the containers there."""
        for path, group in self.tree.groups(folder):
            if group.id.links.exists(b"data"):
                yield self.describe(path, group)
            elif depth:
                yield from self.below(path, depth - 1)

    def describe(self, path: str, group: h5py.Group) -> NwbSeries:
        """Describe the series at `path`, without reading its samples."""
        name, kind = path.rpartition("/")[2], self._kind(text_attribute(group, "neurodata_type"))
        electrode, number = self._electrode(group), number_attribute(group, "sweep_number")
        is_stimulus = kind in (CURRENT, CLAMP_COMMAND)
        protocol = "" if is_stimulus else text_attribute(group, "stimulus_description").strip()
        series = partial(
            NwbSeries,
            path,
            kind,
            electrode=electrode,
            number=None if number is None else int(number),
            protocol=None if protocol in ("", "N/A", "NA") else protocol,
            segment=_neo_segment(group) if kind == PLAIN else None,
        )
        data, read = child(group, "data"), partial(self.tree.read, path)
        place = None if self.tree.other_file(group.id) else path
        unit = text_attribute(data, "unit") if data is not None else ""
        fault = _fault_of(data, name, link_target(group, "data") if data is None else None)
        if any(self.file.samples.get(f"{path}/{key}", 0) is None for key in ("data", "timestamps")):
            fault = (
                f"{name!r} comes from an iterator, which can be read only once. Write the file "
                "first."
            )
        if fault:
            return series(Channel(name, unit, read, 0, path=place), fault=fault)
        if other := self.tree.other_file(data.id):
            self._sizes[other] = data.file.id.get_filesize()

        if not (conversion := number_attribute(data, "conversion", default=1.0)):
            stated = data.attrs["conversion"]
            fault = f"{name!r} has the conversion factor {stated}. Correct it in the file."
        clock = child(group, "starting_time")
        rate = None if clock is None else number_attribute(clock, "rate")
        channel = Channel(
            name,
            unit,
            read,
            count=data.shape[0],
            rate=self._rate or (rate or np.nan) / self._second,
            start=(dataset_number(clock) or 0.0) * self._second,
            conversion=conversion or 1.0,
            offset=number_attribute(data, "offset") or 0.0,
            path=place,
            lowpass=self._lowpass(electrode, group),
            junction=noted_junction(text_attribute(group, "description")),
        )
        is_voltage = kind == VOLTAGE
        bias = _setting(group, "bias_current", "A") if is_voltage else None
        return series(
            channel,
            bridge_balance=_setting(group, "bridge_balance", "Ohm") if is_voltage else None,
            bias_current=bias,
            may_have_stale_bias=bool(bias) and DOUBTFUL_BIAS in text_attribute(group, "comments"),
            has_timestamps=rate is None and "timestamps" in group,
            fault=fault,
            clamp=_clamp_settings(group) if kind == CLAMPED else VoltageClamp(),
        )

    def stretches(self, series: NwbSeries) -> list[NwbSeries]:
        """Return `series` as evenly sampled parts, cut wherever its timestamps have gaps."""
        channel = series.channel
        limits.check_sweep_length(channel.count, series.name)
        limits.check_total(channel.count, self.size)
        if series.fault or not series.has_timestamps or not channel.count:
            return [series]
        stamps = member(self.file, f"{series.path}/timestamps")
        if fault := _fault_of(stamps, f"{series.name}/timestamps"):
            return [replace(series, fault=fault)]
        times = np.ravel(stamps[channel.first : channel.first + channel.count]) * self._second
        try:
            spans = find_even_spans(times)
        except InputError as error:
            start = number_in(times[:1]) or 0.0
            fault = None if self._rate else str(error)
            return [replace(series, channel=replace(channel, start=start), fault=fault)]
        parts = [
            replace(
                channel.part(span.first, span.length),
                rate=self._rate or span.rate,
                start=span.start,
            )
            for span in spans
        ]
        return [replace(series, channel=part, has_timestamps=False) for part in parts]

    def first_time(self, series: NwbSeries) -> float:
        """Return the time of a whole series' first sample, whether or not it has timestamps."""
        stamps = member(self.file, f"{series.path}/timestamps") if series.has_timestamps else None
        if stamps is None or _fault_of(stamps, series.name):
            return series.channel.start
        return (number_in(stamps[:1]) or 0.0) * self._second

    def _electrode(self, series: h5py.Group) -> str | None:
        """Return a series' electrode. One in a linked file maps to the same name in this file."""
        if not isinstance(found := child(series, "electrode"), h5py.Group):
            return None
        if (path := self.tree.path_to(found.id)) is not None:
            return path
        there = getattr(series.get("electrode", getlink=True), "path", "electrode")
        return f"{ICEPHYS}/{text_in(there).rpartition('/')[2]}"

    def _lowpass(self, electrode: str | None, series: h5py.Group) -> float | None:
        """Return the corner, from the electrode's ``filtering`` or the older shared one."""
        if electrode not in self._filters:
            stated = [member(self.file, f"{at}/filtering") for at in (electrode, ICEPHYS) if at]
            texts = [dataset_text(one) for one in stated if one is not None]
            self._filters[electrode] = texts[0] if texts else ""
        if self._filters[electrode] == BY_SERIES:
            return described_lowpass(text_attribute(series, "description"))
        return lowpass_in(self._filters[electrode])

    def _kind(self, name: str) -> str:
        seen = set()
        while name not in _KINDS and name not in seen:
            seen.add(name)
            name = self._parents.get(name, name)
        return name

    @cached_property
    def _parents(self) -> dict[str, str]:
        """The type that each type of an extension extends, from the schemas in the file."""
        parents: dict[str, str] = {}

        def note(spec: dict) -> dict:
            if "neurodata_type_def" in spec:
                parents[spec["neurodata_type_def"]] = spec.get("neurodata_type_inc", "")
            return spec

        def parse(name: str, item: h5py.HLObject) -> None:
            if not name.startswith("core/"):
                with suppress(ValueError, TypeError):
                    json.loads(dataset_text(item), object_hook=note)

        if isinstance(schemas := child(self.file, "specifications"), h5py.Group):
            schemas.visititems(parse)
        return parents


def size_in_si(unit: str, base: str) -> float | None:
    """Return the size of a series' unit in volts (`base` V) or in amperes (`base` A).

    NWB fixes the unit by the series' type. A series that is used against its type therefore has a
    meaningless label, and is taken to be in SI units like every other series.
    """
    return unit_size(unit, base) or (1.0 if unit_size(unit, "A" if base == "V" else "V") else None)


def in_si(channel: Channel, base: str, options: ReadOptions) -> Channel:
    """Return `channel` as a voltage in volts (`base` V) or a current in amperes (`base` A)."""
    option = "voltage_unit" if base == "V" else "current_unit"
    size = options.size_of(option) or size_in_si(channel.unit, base)
    if size is None:
        raise InputError(
            f"{channel.name!r} has the unknown unit {channel.unit!r}. Pass `{option}=`."
        )
    return channel.in_si(base, size)


def part_of(series: NwbSeries, first: int, count: int) -> NwbSeries:
    """Return the `count` samples of a whole series from the index `first`."""
    if series.fault:
        return series
    if first + count > series.channel.count:
        fault = (
            f"The sweep ends at sample {first + count} of {series.name!r}, which has only "
            f"{series.channel.count} samples. The file is incomplete, so leave this sweep out."
        )
        return replace(series, channel=series.channel.part(0, 0), fault=fault)
    if np.isnan(series.channel.rate):
        return replace(series, channel=replace(series.channel, first=first, count=count))
    return replace(series, channel=series.channel.part(first, count))


def read_column(file: h5py.File, path: str) -> list:
    """Return a column of one of the icephys tables, or an empty list if the file lacks it."""
    item = member(file, f"{ICEPHYS}/{path}")
    if is_elsewhere(item):
        return []
    limits.check_sweep_count(item.size)
    return item[()].tolist()


def _neo_segment(group: h5py.Group) -> tuple[str, str] | None:
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        place = json.loads(text_attribute(group, "comments"))
        return str(place["block"]), str(place["segment"])
    return None


def _fault_of(data: Any, name: str, link: str | None = None) -> str | None:
    if link:
        return (
            f"The samples of {name!r} are in the file {link!r}, which is missing or does not hold "
            f"them. {RESTORE_LINKED}"
        )
    if is_elsewhere(data):
        return f"The samples of {name!r} are not in this file. Export it with its links resolved."
    if not data.shape or data.shape[1:] not in ((), (1,)) or data.dtype.kind not in "fiu":
        return (
            f"{name!r} holds {data.dtype} values of shape {data.shape}, but one column of numbers "
            "is expected. Store each sweep as a series of its own."
        )
    return None


def _clamp_settings(group: h5py.Group) -> VoltageClamp:
    percent = dataset_number(child(group, "resistance_comp_correction"))
    return VoltageClamp(
        percent and percent / 100,
        _setting(group, "whole_cell_capacitance_comp", "F"),
        _setting(group, "whole_cell_series_resistance_comp", "Ohm") or None,
    )


def _setting(group: h5py.Group, name: str, base: str) -> float | None:
    """Return an amplifier setting in SI units. MIES writes other units, named in an attribute."""
    dataset = child(group, name)
    value = dataset_number(dataset)
    if value is None:
        return None
    value *= unit_size(text_attribute(dataset, "unit") or base, base) or np.nan
    low, high = _PLAUSIBLE[name]
    return value if value == 0 or low <= abs(value) <= high else None
