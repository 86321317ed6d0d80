"""An open recording in any format, whose sweeps are described at once and loaded on demand."""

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

_SMALLEST_BIAS_A = 1e-12  # A smaller bias causes a voltage drop of at most 0.1 mV across 100 MOhm.
# A stimulus that omits the bias begins within this share of the bias from zero, noise included.
_ZERO_SHARE = 0.2
#: The start of the warning that a bias current was not added. A converted file keeps the warning in
#: the series' comments, where these words are searched for, so they must not change.
DOUBTFUL_BIAS = "The file states a bias current of"


@dataclass(frozen=True)
class SeriesSlice:
    """`count` samples from index `start` of the time series at `path` in an NWB file."""

    path: str
    start: int
    count: int


@dataclass(frozen=True)
class VoltageClamp:
    """The amplifier's settings in voltage clamp, as the file states them. None means unknown.

    Attributes
    ----------
    series_compensation : float or None
        The share of the series resistance that was compensated.
    whole_cell_capacitance : float or None
        The capacitance that the whole-cell compensation was set to, in farads.
    whole_cell_resistance : float or None
        The resistance that the whole-cell compensation was set to, in ohms.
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
        The signals, in volts and amperes. Unless the sweep is skipped, both exist and cover the
        same samples.
    index : int
        The sweep's position in the order of recording, from 0.
    skip_reason : str or None
        Why the sweep cannot be compensated, as far as is known before its samples are loaded.
    bridge_balance, bias_current : float or None
        The values that the file states, in ohms and amperes. None means unknown, not zero.
    lacks_bias : bool
        Whether the current seems to leave out `bias_current`.
    is_bias_doubtful : bool
        Whether the evidence for `lacks_bias` is too weak for the bias to be added.
    electrode_path, row : optional
        In an NWB file, the path of the electrode, and the row of the recordings table.
    source : str or None
        The name of the sweep's file, in a recording that joins several files.
    columns : mapping
        The columns that a manifest gives for that file.
    clamp : VoltageClamp or None
        The amplifier's settings, if the sweep is in voltage clamp. Such a sweep is marked as
        skipped. Its `voltage` is the command, if the command is known for the same samples as the
        current.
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
        """The category of `skip_reason`, if the sweep has one."""
        return SkipCause.VOLTAGE_CLAMP if self.clamp else SkipCause.OTHER

    @property
    def number(self) -> int:
        """The file's own number for the sweep, or else its position."""
        return self.index if self.sweep_number is None else self.sweep_number

    @property
    def recorded(self) -> Channel | None:
        """The signal that the amplifier measured: the current in voltage clamp, or the voltage."""
        return self.current if self.clamp else self.voltage

    @property
    def lowpass(self) -> float | None:
        """The corner frequency of the recorded signal's filter in hertz, if the file states one."""
        return self.recorded.lowpass if self.recorded else None

    @property
    def response(self) -> SeriesSlice | None:
        """The location of the voltage's samples in an NWB file."""
        return _slice_of(self.voltage)

    @property
    def stimulus(self) -> SeriesSlice | None:
        """The location of the current's samples in an NWB file."""
        return _slice_of(self.current)

    def skipped(self, reason: str) -> Self:
        """Return this sweep marked as skipped. If it has a reason already, that one is kept."""
        return replace(self, skip_reason=self.skip_reason or reason)

    def warned(self, *warnings: str) -> Self:
        """Return this sweep with more warnings."""
        return replace(self, warnings=(*self.warnings, *warnings))

    def with_bias_checked(self, may_be_stale: bool) -> Self:
        """Return this sweep, noting whether its current begins at the stated bias or omits it.

        No format says whether a stimulus includes the bias. If the stated bias `may_be_stale`, it
        is never added.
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
            "whether it flowed in addition to the stimulus. If it did, compensate with "
            "`holding_current=`; otherwise its constant voltage drop across the electrode remains "
            "in the trace."
        )

    def usable_channels(self) -> tuple[Channel, Channel]:
        """Return the unread voltage and current. Raise `InputError` if the sweep is unusable."""
        if self.skip_reason or self.voltage is None or self.current is None:
            raise InputError(self.skip_reason)
        return self.voltage, self.current

    def load(self, lean: bool = False) -> tuple[neo.AnalogSignal, neo.AnalogSignal]:
        """Read the voltage and the current. Raise `InputError` if the sweep is unusable."""
        voltage, current = self.usable_channels()
        return self._signal(voltage, lean), self._signal(current, lean)

    def as_clamped(self) -> Self:
        """Return a sweep in voltage clamp as a usable sweep, with its two signals exchanged.

        Its `voltage` is then the response (the recorded current), and its `current` is the stimulus
        (the voltage command).
        """
        if not (self.voltage and self.current):
            raise InputError(
                "The file does not give this sweep's voltage command, and the correction needs it. "
                "Record the command as a channel."
            )
        return replace(
            self, voltage=self.current, current=self.voltage, skip_reason=None, clamp=None
        )

    def in_memory(self) -> Self:
        """Return this sweep with its samples in memory. Raise `InputError` if it is unusable."""
        voltage, current = self.usable_channels()
        return replace(self, voltage=voltage.in_memory(), current=current.in_memory())

    def segment(self) -> neo.Segment:
        """Return the sweep as a Neo segment. A skipped sweep keeps any signals that can be read."""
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
    """An open file, or several files joined. Close it, or use it in a ``with`` statement.

    Attributes
    ----------
    path : Path or PathlessFile
        The file, or the first of several.
    all_sweeps : list of RawSweep
        Every sweep in the order of recording, including those that `options` does not select.
    metadata : mapping
        Facts about the session from the file or the user, under the keys of `io.metadata`.
    warnings : list of str
        Warnings about the file as a whole.
    channels : list of (str, str)
        The name and the unit of each channel or series that `options` can choose from.
    file : h5py.File or None
        The open file, if the recording is a single NWB file.
    parts : list of OpenRecording
        The files in order of recording, if they were joined.
    stimulus_files : list of Path
        The stimulus files that the recording's protocol played.
    is_archive : bool
        Whether only the selected sweeps are converted, because the file may hold a whole day's
        cells or may be remote.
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
        """Whether the recording is a single NWB file, so that results can be added to a copy."""
        return self.file is not None

    @cached_property
    def sweeps(self) -> list[RawSweep]:
        """The sweeps that the options select, skipped ones included."""
        terms = self.options.sweeps
        chosen = self._of_electrodes(self.all_sweeps) if terms is None else self.select(terms)
        if not chosen:
            raise InputError(
                "None of the selected sweeps is from a selected electrode. Change one of the two "
                "selections."
            )
        return chosen

    def select(self, terms: Any) -> list[RawSweep]:
        """Return the selected electrodes' sweeps that `terms` names, as in ``"0-3,noise*"``."""
        names = [sweep.name for sweep in self.all_sweeps]
        chosen = select(ReadOptions(sweeps=terms).sweeps, names, "sweep")
        return self._of_electrodes([self.all_sweeps[index] for index in sorted(chosen)])

    def block(self) -> neo.Block:
        """Load the selected sweeps into a Neo block, with a segment for each sweep."""
        block = neo.Block(
            name=self.path.stem,
            description=self.metadata.get("session_description"),
            file_origin=self.path.name,
            rec_datetime=self.metadata.get("session_start_time"),
        )
        block.segments.extend([sweep.segment() for sweep in self.sweeps])
        return block

    def close(self) -> None:
        """Close the files. No sweep can be loaded afterwards."""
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
    """Return `sweeps` with their positions set, and with distinct names that NWB allows."""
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
