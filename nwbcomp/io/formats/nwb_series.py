"""The time series of an NWB file, read with h5py.

PyNWB builds every object of a file before it gives one, which takes ten times as long; it also
hides the units of amplifier settings, and stops at faults in parts that are of no concern here.
"""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import h5py
import neo
import numpy as np

from nwbcomp.core.errors import InputError
from nwbcomp.core.plausibility import LARGEST_CURRENT, LARGEST_RESISTANCE
from nwbcomp.io.channel import Channel, unit_size
from nwbcomp.io.formats import limits
from nwbcomp.io.formats.filtering import lowpass_in
from nwbcomp.io.formats.timing import regular_runs
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.recording import SeriesSlice

ICEPHYS = "/general/intracellular_ephys"
VOLTAGE, CURRENT = "CurrentClampSeries", "CurrentClampStimulusSeries"
CLAMPED, CLAMP_COMMAND = "VoltageClampSeries", "VoltageClampStimulusSeries"
I_ZERO, PATCH = "IZeroClampSeries", "PatchClampSeries"
_KINDS = {VOLTAGE, CURRENT, CLAMPED, CLAMP_COMMAND, I_ZERO, PATCH, "TimeSeries"}
# A setting outside these is in a unit that the file does not state, and so is unknown.
_PLAUSIBLE = {"bridge_balance": (1e4, LARGEST_RESISTANCE), "bias_current": (0, LARGEST_CURRENT)}


@dataclass(frozen=True, eq=False)
class Series:
    """A time series, or the part of it that a row of the recordings table refers to.

    Attributes
    ----------
    kind : str
        The type of the NWB core that it has or extends.
    electrode : str or None
        The path of its electrode.
    fault : str or None
        Why its samples cannot be used.
    """

    path: str
    kind: str
    channel: Channel
    electrode: str | None = None
    number: int | None = None
    protocol: str | None = None
    bridge_balance: float | None = None
    bias_current: float | None = None
    has_timestamps: bool = False
    fault: str | None = None

    @property
    def name(self) -> str:
        """The last part of the path."""
        return self.channel.name


class SeriesReader:
    """Describes the series of one open file."""

    def __init__(self, file: h5py.File, options: ReadOptions) -> None:
        self.file, self._rate = file, options.size_of("rate")
        self._second = options.size_of("time_unit") or 1.0
        self._size = file.id.get_filesize()
        # An open dataset keeps its unpacked chunks: a few serve one long series, all fill memory.
        self._dataset = lru_cache(maxsize=4)(file.__getitem__)
        self._paths: dict[Any, str] = {}
        self._filters: dict[str | None, float | None] = {}
        self.electrodes = [
            path
            for path, group in self._groups(ICEPHYS)
            if "colnames" not in group.attrs and "neurodata_type" in group.attrs
        ]

    def below(self, folder: str, depth: int = 3) -> Iterator[Series]:
        """Every time series in `folder` and in the containers there."""
        for path, group in self._groups(folder):
            if "data" in group:
                yield self.describe(path, group)
            elif depth:
                yield from self.below(path, depth - 1)

    def path_of(self, reference: h5py.Reference) -> str | None:
        """Where a reference leads. HDF5 would search the whole file for each name."""
        try:
            return self._path(self.file[reference])
        except (ValueError, KeyError):
            return None

    def describe(self, path: str, group: h5py.Group) -> Series:
        """The series at `path`, without reading its samples."""
        name, kind = path.rpartition("/")[2], self._kind(text(group.attrs.get("neurodata_type")))
        number, protocol = number_in(group.attrs.get("sweep_number")), None
        read = partial(self._read, f"{path}/data")
        series = Series(path, kind, Channel(name, "", read, 0, path=path), self._electrode(group))
        if kind not in (CURRENT, CLAMP_COMMAND):
            protocol = text(group.attrs.get("stimulus_description")).strip()
            protocol = None if protocol in ("", "N/A", "NA") else protocol
        series = replace(series, number=None if number is None else int(number), protocol=protocol)
        data = local(group, "data")
        if fault := _fault_of(data, name):
            return replace(series, fault=fault)

        conversion, offset = (data.attrs.get(key) for key in ("conversion", "offset"))
        scale = 1.0 if conversion is None else number_in(conversion)
        if not scale:
            fault = f"{name!r} has the conversion factor {conversion}. Correct it in the file."
        clock = local(group, "starting_time")
        rate = None if clock is None else number_in(clock.attrs.get("rate"))
        channel = replace(
            series.channel,
            unit=text(data.attrs.get("unit")),
            count=data.shape[0],
            rate=self._rate or (rate or np.nan) / self._second,
            start=0.0 if clock is None else (_scalar(clock) or 0.0) * self._second,
            conversion=scale or 1.0,
            offset=number_in(offset) or 0.0,
            lowpass=self._lowpass(series.electrode),
        )
        is_voltage = kind == VOLTAGE
        return replace(
            series,
            channel=channel,
            bridge_balance=_setting(group, "bridge_balance", "Ohm") if is_voltage else None,
            bias_current=_setting(group, "bias_current", "A") if is_voltage else None,
            has_timestamps=rate is None and "timestamps" in group,
            fault=fault,
        )

    def stretches(self, series: Series) -> list[Series]:
        """`series` as one or, if its timestamps have gaps, several evenly sampled parts."""
        channel = series.channel
        limits.check_sweep_length(channel.count, series.name)
        limits.check_total(channel.count, self._size)
        if series.fault or not series.has_timestamps or not channel.count:
            return [series]
        stamps = local(self.file[series.path], "timestamps")
        if fault := _fault_of(stamps, f"{series.name}/timestamps"):
            return [replace(series, fault=fault)]
        times = np.ravel(stamps[channel.first : channel.first + channel.count]) * self._second
        try:
            runs = regular_runs(times)
        except InputError as error:
            start = number_in(times[:1]) or 0.0
            fault = None if self._rate else str(error)
            return [replace(series, channel=replace(channel, start=start), fault=fault)]
        parts = [
            replace(
                channel.part(run.first, run.length), rate=self._rate or run.rate, start=run.start
            )
            for run in runs
        ]
        return [replace(series, channel=part, has_timestamps=False) for part in parts]

    def _read(self, path: str, first: int, last: int) -> np.ndarray:
        if not self.file:
            raise InputError("the file is closed. Load its sweeps while it is open.")
        return self._dataset(path)[first:last].reshape(-1)

    def _groups(self, folder: str) -> Iterator[tuple[str, h5py.Group]]:
        parent = self.file
        for name in folder.strip("/").split("/"):
            parent = local(parent, name)
            if not isinstance(parent, h5py.Group):
                return
        for name in parent:
            group = local(parent, name)
            # An object that is linked in twice is still one recording.
            if isinstance(group, h5py.Group) and (key := _identity(group)) not in self._paths:
                self._paths[key] = f"{folder}/{name}"
                yield f"{folder}/{name}", group

    def _path(self, item: h5py.HLObject) -> str:
        key = _identity(item)
        if key not in self._paths:
            self._paths[key] = item.name
        return self._paths[key]

    def _electrode(self, group: h5py.Group) -> str | None:
        electrode = local(group, "electrode")
        return self._path(electrode) if isinstance(electrode, h5py.Group) else None

    def _lowpass(self, electrode: str | None) -> float | None:
        """From the electrode's description of its filtering, or from the older one for all."""
        if electrode not in self._filters:
            groups = [self.file.get(path) for path in (electrode, ICEPHYS) if path]
            stated = [
                local(group, "filtering") for group in groups if isinstance(group, h5py.Group)
            ]
            texts = [text(one[()]) for one in stated if not _is_elsewhere(one) and one.size == 1]
            self._filters[electrode] = lowpass_in(texts[0]) if texts else None
        return self._filters[electrode]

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
            if isinstance(item, h5py.Dataset) and item.size == 1 and not name.startswith("core/"):
                with suppress(ValueError, TypeError):
                    json.loads(text(item[()]), object_hook=note)

        if isinstance(schemas := local(self.file, "specifications"), h5py.Group):
            schemas.visititems(parse)
        return parents


def in_si(channel: Channel, base: str, options: ReadOptions) -> Channel:
    """`channel` as the voltage (`base` V) or the current (A).

    NWB fixes the unit by the series' type. One that is used against its type therefore has a
    label that says nothing, and is taken to be in SI units as every other is.
    """
    given = options.size_of("voltage_unit" if base == "V" else "current_unit")
    other = "A" if base == "V" else "V"
    size = given or unit_size(channel.unit, base) or (1.0 if channel.holds(other) else None)
    if size is None:
        flag = "--voltage-unit" if base == "V" else "--current-unit"
        raise InputError(f"{channel.name!r} has the unknown unit {channel.unit!r}. Pass {flag}.")
    return channel.in_si(base, size)


def load_pair(
    file: h5py.File, response: SeriesSlice, stimulus: SeriesSlice, options: ReadOptions
) -> tuple[neo.AnalogSignal, neo.AnalogSignal]:
    """The voltage and the current that a sweep's references lead to, with no pairing involved."""
    reader, channels = SeriesReader(file, options), []
    for where, base in ((response, "V"), (stimulus, "A")):
        group = file.get(where.path)
        if not isinstance(group, h5py.Group):
            raise InputError(f"the file has no series {where.path!r}. Use the complete file.")
        series = part_of(reader.describe(where.path, group), where.start, where.count)
        series = reader.stretches(series)[0]
        if series.fault or series.channel.count != where.count:
            raise InputError(series.fault or f"the timestamps of {series.name!r} have gaps.")
        channels.append(in_si(series.channel, base, options))
    voltage, current = channels
    return voltage.signal(), replace(current, start=voltage.start, rate=voltage.rate).signal()


def part_of(series: Series, first: int, count: int) -> Series:
    """The `count` samples of a whole series from the index `first`."""
    if series.fault:
        return series
    if first + count > series.channel.count:
        fault = (
            f"the sweep ends at sample {first + count} of {series.name!r}, which has only "
            f"{series.channel.count}. The file is incomplete: leave this sweep out."
        )
        return replace(series, channel=series.channel.part(0, 0), fault=fault)
    if np.isnan(series.channel.rate):
        return replace(series, channel=replace(series.channel, first=first, count=count))
    return replace(series, channel=series.channel.part(first, count))


def local(group: h5py.Group, name: str) -> Any:
    """A member of `group`; None if it is missing, or a link into another file."""
    key = name.encode() if isinstance(name, str) else name
    links = group.id.links
    if not links.exists(key) or links.get_info(key).type == h5py.h5l.TYPE_EXTERNAL:
        return None
    return group.get(name)


def text(value: Any) -> str:
    """An attribute as text, however it was stored."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value.encode(errors="replace").decode() if isinstance(value, str) else ""


def number_in(value: Any) -> float | None:
    """A finite number, which may be stored as an array of one element."""
    try:
        number = float(np.asarray(value).item())
    except (TypeError, ValueError):
        return None
    return number if np.isfinite(number) else None


def _identity(item: h5py.HLObject) -> Any:
    return h5py.h5g.get_objinfo(item.id).objno


def _scalar(dataset: Any) -> float | None:
    return number_in(dataset[()]) if getattr(dataset, "size", 0) == 1 else None


def _is_elsewhere(data: Any) -> bool:
    return not isinstance(data, h5py.Dataset) or data.is_virtual or bool(data.external)


def _fault_of(data: Any, name: str) -> str | None:
    if _is_elsewhere(data):
        return f"the samples of {name!r} are not in this file. Export it with its links resolved."
    if not data.shape or data.shape[1:] not in ((), (1,)) or data.dtype.kind not in "fiu":
        return (
            f"{name!r} holds {data.dtype} values of shape {data.shape}, where one column of "
            "numbers is expected. Store each sweep as a series of its own."
        )
    return None


def _setting(group: h5py.Group, name: str, base: str) -> float | None:
    """An amplifier setting in SI units. MIES writes others, and says so in an attribute."""
    dataset = local(group, name)
    value = _scalar(dataset)
    if value is None:
        return None
    value *= unit_size(text(dataset.attrs.get("unit")) or base, base) or np.nan
    low, high = _PLAUSIBLE[name]
    return value if value == 0 or low <= abs(value) <= high else None
