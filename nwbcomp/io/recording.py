"""An opened recording of any format: its sweeps are described at once and loaded on demand."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import neo
import numpy as np
import quantities as pq

from nwbcomp.core.causes import SkipCause
from nwbcomp.core.clamp import (
    CLAMP,
    SERIES_COMPENSATION,
    WHOLE_CELL_CAPACITANCE,
    WHOLE_CELL_RESISTANCE,
    ClampMode,
)
from nwbcomp.core.errors import InputError
from nwbcomp.core.segments import ELECTRODE, SKIP_REASON
from nwbcomp.core.sweep import (
    BASELINE_SAMPLES,
    BIAS,
    LOWPASS,
    STATED_BRIDGE,
    UNCOUNTED_BIAS,
    begins_at,
)
from nwbcomp.io.channel import Channel
from nwbcomp.io.names import nwb_name
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.selection import select

if TYPE_CHECKING:
    from nwbcomp.io.nwb.pathless import Location

_SMALLEST_BIAS_A = 1e-12  # Less drops a tenth of a millivolt at most, across 100 MOhm.
_ZERO_SHARE = 0.2  # Of the bias. A stimulus that lacks it begins this near to zero, with its noise.
#: How the warning begins that a bias was not added. A conversion keeps it in the series' comments.
DOUBTFUL_BIAS = "The file states a bias current of"


@dataclass(frozen=True)
class SeriesSlice:
    """`count` samples from index `start` of the time series at `path` in an NWB file."""

    path: str
    start: int
    count: int


@dataclass(frozen=True)
class VoltageClamp:
    """What a file states of the amplifier during a sweep in voltage clamp. None is unknown.

    Attributes
    ----------
    series_compensation : float or None
        The share of the series resistance that was compensated.
    whole_cell_capacitance : float or None
        The farads whose charging the whole-cell compensation hid.
    whole_cell_resistance : float or None
        The ohms that this compensation was set to.
    """

    series_compensation: float | None = None
    whole_cell_capacitance: float | None = None
    whole_cell_resistance: float | None = None


@dataclass(frozen=True, eq=False)
class RawSweep:
    """One electrode's voltage and current during one sweep.

    Attributes
    ----------
    voltage, current : Channel or None
        In volts and amperes. Unless the sweep is skipped, both exist and cover the same samples.
    index : int
        The position in the file's order of recording, from 0.
    skip_reason : str or None
        Why the sweep cannot be compensated, as far as the file's description shows.
    bridge_balance, bias_current : float or None
        What the file states, in ohms and amperes. None is unknown, which is not zero.
    lacks_bias : bool
        Whether the current seems to leave out `bias_current`.
    is_bias_doubtful : bool
        Whether that is too unsure for the bias to be added.
    electrode_path, row : optional
        In an NWB file, where the electrode is, and the row of the recordings table.
    source : str or None
        The name of its file, in a recording of several.
    columns : mapping
        What a manifest says of that file.
    clamp : VoltageClamp or None
        Set in voltage clamp. Such a sweep is skipped, and its voltage is the command, if that is
        known for the same samples as the current.
    """

    name: str
    electrode: str
    voltage: Channel | None = None
    current: Channel | None = None
    index: int = 0
    start: float = 0.0
    rate: float = float("nan")
    count: int = 0
    skip_reason: str | None = None
    warnings: tuple[str, ...] = ()
    bridge_balance: float | None = None
    bias_current: float | None = None
    lacks_bias: bool = False
    is_bias_doubtful: bool = False
    protocol: str | None = None
    sweep_number: int | None = None
    electrode_path: str | None = None
    row: int | None = None
    source: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    clamp: VoltageClamp | None = None

    @property
    def skip_cause(self) -> SkipCause:
        """The kind of `skip_reason`, if the sweep has one."""
        return SkipCause.VOLTAGE_CLAMP if self.clamp else SkipCause.OTHER

    @property
    def number(self) -> int:
        """The file's own number for the sweep, or else its position."""
        return self.index if self.sweep_number is None else self.sweep_number

    @property
    def recorded(self) -> Channel | None:
        """What the amplifier measured."""
        return self.current if self.clamp else self.voltage

    @property
    def lowpass(self) -> float | None:
        """The corner in hertz of the filter on what was recorded, if the file states one."""
        return self.recorded.lowpass if self.recorded else None

    @property
    def response(self) -> SeriesSlice | None:
        """Where the voltage is in an NWB file."""
        return _slice_of(self.voltage)

    @property
    def stimulus(self) -> SeriesSlice | None:
        """Where the current is in an NWB file."""
        return _slice_of(self.current)

    def skipped(self, reason: str) -> Self:
        """This sweep marked as unusable. The first reason stays."""
        return replace(self, skip_reason=self.skip_reason or reason)

    def warned(self, *warnings: str) -> Self:
        """This sweep with further warnings."""
        return replace(self, warnings=(*self.warnings, *warnings))

    def with_bias_checked(self, may_be_stale: bool) -> Self:
        """This sweep with what the start of its current shows of the stated bias.

        No format says whether a stimulus includes it. One that `may_be_stale` is never added.
        """
        bias = self.bias_current or 0.0
        if self.skip_reason or self.current is None or not abs(bias) >= _SMALLEST_BIAS_A:
            return self
        baseline = self.current.head(min(self.count, BASELINE_SAMPLES))
        if not baseline.size or begins_at(baseline, bias):
            return self
        if not may_be_stale and np.sqrt(np.mean(baseline**2)) < _ZERO_SHARE * abs(bias):
            return replace(self, lacks_bias=True)
        return replace(self, lacks_bias=True, is_bias_doubtful=True).warned(
            f"{DOUBTFUL_BIAS} {bias * 1e12:.3g} pA, which was not added, since it is unclear "
            "whether it flowed beside the stimulus. If it did, give it with --holding-current, or "
            "its constant drop stays in the trace."
        )

    def usable_channels(self) -> tuple[Channel, Channel]:
        """The voltage and the current, unread. Raises `InputError` if the sweep is unusable."""
        if self.skip_reason or self.voltage is None or self.current is None:
            raise InputError(self.skip_reason)
        return self.voltage, self.current

    def load(self, lean: bool = False) -> tuple[neo.AnalogSignal, neo.AnalogSignal]:
        """The voltage and the current. Raises `InputError` if the sweep is unusable."""
        voltage, current = self.usable_channels()
        return self._signal(voltage, lean), self._signal(current, lean)

    def as_clamped(self) -> Self:
        """A sweep in voltage clamp as a usable one, whose response and stimulus are its own.

        Its `voltage` is then the recorded current, and its `current` the command.
        """
        if not (self.voltage and self.current):
            raise InputError(
                "the file does not give this sweep's voltage command, and the correction needs it. "
                "Record the command as a channel."
            )
        return replace(
            self, voltage=self.current, current=self.voltage, skip_reason=None, clamp=None
        )

    def in_memory(self) -> Self:
        """This sweep with its samples read and held. Raises `InputError` if it is unusable."""
        voltage, current = self.usable_channels()
        return replace(self, voltage=voltage.in_memory(), current=current.in_memory())

    def segment(self) -> neo.Segment:
        """The sweep as a segment. One that is skipped keeps whichever signals can be read."""
        segment = neo.Segment(name=self.name, index=self.index, file_origin=self.source)
        known = {
            ELECTRODE: self.electrode,
            SKIP_REASON: self.skip_reason,
            "warnings": list(self.warnings) or None,
            CLAMP: self.clamp and ClampMode.VOLTAGE.value,
            "protocol": self.protocol,
            "sweep_number": self.sweep_number,
            "bridge_balance": _quantity(self.bridge_balance, "ohm"),
            "bias_current": _quantity(self.bias_current, "A"),
        }
        segment.annotate(**{key: value for key, value in known.items() if value is not None})
        for channel in (self.voltage, self.current):
            if channel and channel.is_sampled:
                try:
                    segment.analogsignals.append(self._signal(channel))
                except InputError as error:
                    segment.annotations.setdefault(SKIP_REASON, str(error))
        return segment

    def _signal(self, channel: Channel, lean: bool = False) -> neo.AnalogSignal:
        signal = channel.signal(lean)
        if self.bridge_balance is not None and channel is self.voltage:
            signal.annotations[STATED_BRIDGE] = _quantity(self.bridge_balance, "ohm")
        if self.lacks_bias and channel is self.current:
            name = UNCOUNTED_BIAS if self.is_bias_doubtful else BIAS
            signal.annotations[name] = _quantity(self.bias_current, "A")
        if self.clamp and channel is self.current:
            stated = {
                LOWPASS: _quantity(channel.lowpass, "Hz"),
                SERIES_COMPENSATION: self.clamp.series_compensation,
                WHOLE_CELL_CAPACITANCE: _quantity(self.clamp.whole_cell_capacitance, "F"),
                WHOLE_CELL_RESISTANCE: _quantity(self.clamp.whole_cell_resistance, "ohm"),
            }
            signal.annotate(**{key: value for key, value in stated.items() if value is not None})
        return signal


@dataclass(eq=False)
class OpenRecording:
    """An open file, or several as one. Close it, or use it in a ``with`` statement.

    Attributes
    ----------
    path : Path or PathlessFile
        The file, or the first of several.
    all_sweeps : list of RawSweep
        In the order of recording, whatever `options` selects.
    metadata : mapping
        What the file or the user says about the session, under the keys of `io.metadata`.
    warnings : list of str
        What the user should know about the file as a whole.
    channels : list of (str, str)
        The name and the unit of each channel or series that `options` can choose from.
    file : h5py.File or None
        The file itself, if there is one and it is NWB.
    parts : list of OpenRecording
        The files in order of recording, if they were joined.
    stimulus_files : list of Path
        Those that its protocol played.
    is_archive : bool
        Whether only the chosen sweeps are converted: it may hold a day's cells, or be far away.
    """

    path: "Location"
    format: str
    all_sweeps: list[RawSweep]
    options: ReadOptions = field(default_factory=ReadOptions)
    metadata: Mapping[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    channels: list[tuple[str, str]] = field(default_factory=list)
    file: Any = None
    release: Callable[[], None] = lambda: None
    parts: list["OpenRecording"] = field(default_factory=list)
    stimulus_files: list[Path] = field(default_factory=list)
    is_archive: bool = False

    @property
    def is_nwb(self) -> bool:
        """Whether it is one NWB file, to a copy of which results can be added."""
        return self.file is not None

    @cached_property
    def sweeps(self) -> list[RawSweep]:
        """The sweeps that the options select, skipped ones included."""
        terms = self.options.sweeps
        chosen = self._of_electrodes(self.all_sweeps) if terms is None else self.select(terms)
        if not chosen:
            raise InputError("the selected sweeps are of other electrodes. Select fewer.")
        return chosen

    def select(self, terms: Any) -> list[RawSweep]:
        """The sweeps of the selected electrodes that `terms` names, as in ``"0-3,noise*"``."""
        names = [sweep.name for sweep in self.all_sweeps]
        chosen = select(ReadOptions(sweeps=terms).sweeps, names, "sweep")
        return self._of_electrodes([self.all_sweeps[index] for index in sorted(chosen)])

    def block(self) -> neo.Block:
        """The selected sweeps in memory, a segment each."""
        block = neo.Block(
            name=self.path.stem,
            description=self.metadata.get("session_description"),
            file_origin=self.path.name,
            rec_datetime=self.metadata.get("session_start_time"),
        )
        block.segments.extend([sweep.segment() for sweep in self.sweeps])
        return block

    def close(self) -> None:
        """Let go of the files. No sweep can be loaded afterwards."""
        with suppress(OSError):
            self.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _of_electrodes(self, sweeps: list[RawSweep]) -> list[RawSweep]:
        if self.options.electrodes is None:
            return sweeps
        names = list(dict.fromkeys(sweep.electrode for sweep in self.all_sweeps))
        wanted = {names[k] for k in select(self.options.electrodes, names, "electrode")}
        return [sweep for sweep in sweeps if sweep.electrode in wanted]


def number_sweeps(sweeps: Iterable[RawSweep]) -> list[RawSweep]:
    """`sweeps` with their positions, and with names that are distinct and that NWB allows."""
    named: dict[str, RawSweep] = {}
    for index, sweep in enumerate(sweeps):
        name = nwb_name(sweep.name)
        while name in named:
            name = f"{name}_{index}"
        named[name] = replace(sweep, index=index, name=name)
    return list(named.values())


def _slice_of(channel: Channel | None) -> SeriesSlice | None:
    if channel is None or channel.path is None:
        return None
    return SeriesSlice(channel.path, channel.first, channel.count)


def _quantity(value: float | None, unit: str) -> pq.Quantity | None:
    return None if value is None else pq.Quantity(value, unit)
