"""Rebuilding the command waveform from an ABF file's protocol.

This module reads stimulus files itself, because pyABF takes every one from the first output,
without its scale, from its first sweep only, and from any folder that the header names. It also
builds the epochs itself, by the rules of Axon's own ABF library, because pyABF drops a train's last
pulse, stretches cosines, and knows no trains in version 1.
"""

import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np
import pyabf

from nwbcomp.core.errors import InputError, NwbcompError
from nwbcomp.io.channel import Channel, unit_size

_EPISODIC_MODE = 5
_FROM_EPOCHS, _FROM_FILE = 1, 2
# These user lists change what happens between sweeps, or the digital outputs, but not the command.
_HARMLESS_LISTS = (*range(5), 7, 9, *range(11, 21))
# These are offsets of fields in a version 1 header that pyABF does not read, or reads wrongly.
_V1_HOLDING_OFFSET, _V1_TRAINS_OFFSET, _V1_CONDITIONING_OFFSET = 1394, 2136, 3260
_V1_LISTS_OFFSET, _V1_ALTERNATION_OFFSET, _V1_OLD_SOURCE_OFFSET = 3360, 5876, 1438
_V1_EPOCHS = 10  # Each of the two outputs has this many.
V1_LONG_HEADER_BYTES = 6144
_RATE_TOLERANCE_SHARE = 1e-3  # pyABF truncates the recording's rate to whole hertz.
_INSTEAD = "Give the injected current with `current_file=`."

_OFF, _STEP, _RAMP, _PULSES, _TRIANGLES, _COSINES, _BIPHASIC = 0, 1, 2, 3, 4, 5, 7
_TRAINS = {_PULSES: "pulse", _TRIANGLES: "triangle", _COSINES: "cosine", _BIPHASIC: "biphasic"}
_NOT_DRAWN = {6: "resistance", 8: "slope"}
# A sweep stays at the holding level for 1/64 of its length before the first epoch.
_HOLDING_FRACTION = 64

StimulusReader = Callable[[Path, int], list[Channel]]


class _Epoch(NamedTuple):
    """One epoch of the protocol. Times are in samples, and increments apply from sweep to sweep."""

    kind: int
    level: float
    level_increment: float
    duration: int
    duration_increment: int
    period: int
    width: int

    def level_in(self, sweep: int) -> float:
        """Return the epoch's level in a sweep. Sweeps are counted from 0."""
        return self.level + sweep * self.level_increment

    def duration_in(self, sweep: int) -> int:
        """Return the epoch's number of samples in a sweep. Sweeps are counted from 0."""
        return 0 if self.kind == _OFF else max(self.duration + sweep * self.duration_increment, 0)


@dataclass(frozen=True)
class _EpochWaveform:
    """The waveform that one output plays in sweeps of `count` samples.

    Attributes
    ----------
    keeps_last_level : bool
        Whether the output stays at the last epoch's level, and does not return to `holding`.
    conditioned : float or None
        The level at which a conditioning train before each sweep leaves the output.
    turn : int or None
        If two outputs alternate, 0 if this output plays the even sweeps and 1 if the odd ones.
    """

    epochs: Sequence[_Epoch]
    count: int
    holding: float
    keeps_last_level: bool = False
    conditioned: float | None = None
    turn: int | None = None

    def check(self, sweeps: int) -> None:
        """Raise `InputError`, naming the cause, unless this many sweeps can be rebuilt."""
        if self.turn is not None and self.keeps_last_level:
            raise _not_rebuilt("alternates between outputs that keep their last level")
        # The total duration is convex in the sweep's number, so it is longest at an end.
        for sweep in (0, sweeps - 1):
            played = [epoch for epoch in self.epochs if epoch.duration_in(sweep)]
            for epoch in played:
                if epoch.kind not in (_STEP, _RAMP, *_TRAINS):
                    kind = _NOT_DRAWN.get(epoch.kind, epoch.kind)
                    raise _not_rebuilt(f"has an epoch of the type {kind}")
                if epoch.kind in _TRAINS and (epoch.period <= 0 or epoch.width < 0):
                    raise _not_rebuilt(f"has a {_TRAINS[epoch.kind]} train with no period or width")
            if self._lead + sum(epoch.duration_in(sweep) for epoch in played) > self.count:
                raise _not_rebuilt("has epochs that do not fit in its sweeps")
            if not np.isfinite([self._start(sweep), *(e.level_in(sweep) for e in played)]).all():
                raise _not_rebuilt("has a level that is not a number")

    def draw(self, sweep: int) -> np.ndarray:
        """Return the samples of a sweep. Sweeps are counted from 0."""
        level, first = self._start(sweep), self._lead
        samples = np.full(self.count, level, dtype=float)
        for epoch in self.epochs:
            if not (count := epoch.duration_in(sweep)):
                continue
            if self.turn in (None, sweep % 2):
                rise = epoch.level_in(sweep) - level
                samples[first : first + count] = level + rise * _shape(epoch, count)
            level, first = epoch.level_in(sweep), first + count
        samples[first:] = level if self.keeps_last_level else self.holding
        return samples

    @property
    def _lead(self) -> int:
        return max(self.count // _HOLDING_FRACTION, 1)

    def _start(self, sweep: int) -> float:
        if self.conditioned is not None:
            return self.conditioned
        used = [epoch for epoch in self.epochs if epoch.kind != _OFF]
        is_kept = self.keeps_last_level and sweep > 0 and used
        return used[-1].level_in(sweep - 1) if is_kept else self.holding


def _shape(epoch: _Epoch, count: int) -> np.ndarray:
    """Return an epoch's time course, with 0 for the previous level and 1 for its own level."""
    if epoch.kind == _STEP:
        return np.ones(count)
    if epoch.kind == _RAMP:
        return np.arange(1, count + 1) / count
    period, width = epoch.period, epoch.width
    phase, spare = np.arange(count) % period, count % period
    if epoch.kind == _COSINES:
        shape = (1 - np.cos(2 * np.pi * phase / period)) / 2
    elif epoch.kind == _TRIANGLES:
        falling = (period - phase) / max(period - width, 1)
        shape = np.where(phase < width, phase / max(width, 1), falling)
    else:
        shape = np.where(phase < width, 1.0, 0.0)
        if epoch.kind == _BIPHASIC:
            shape[phase >= width // 2] *= -1
    # An incomplete last period is played only in a train of pulses, and only if its pulse fits.
    if epoch.kind in (_COSINES, _TRIANGLES) or spare < width:
        shape[count - spare :] = 0
    return shape


class _AnalogOutput(NamedTuple):
    """An analog output, and a function from a sweep's number to its waveform."""

    name: str
    unit: str
    waveform: Callable[[int], np.ndarray]

    def read(self, sweep: int, first: int, last: int) -> np.ndarray:
        return self.waveform(sweep)[first:last].astype(np.float32)


class AbfCommands:
    """The outputs of a protocol that are in units of `base`: A, or V in voltage clamp.

    Attributes
    ----------
    fault : str or None
        Why the commands cannot be rebuilt.
    stimulus_files : list of Path
        The stimulus files beside the recording that the protocol played.
    """

    def __init__(
        self, abf: pyabf.ABF, path: Path, read_stimulus: StimulusReader, base: str
    ) -> None:
        self._base = base
        self._abf, self._path, self._read_stimulus = abf, path, read_stimulus
        self._is_new = abf.abfVersion["major"] == 2
        self._outputs: list[_AnalogOutput] = []
        self.fault: str | None = None
        self.stimulus_files: list[Path] = []
        try:
            self._outputs = self._current_outputs()
        except NwbcompError as error:
            self.fault = str(error)

    def during(self, sweep: int, recorded: Channel) -> list[Channel]:
        """Return the commands of one sweep, with the timing of its channel `recorded`."""
        return [
            Channel(
                f"command {output.name}",
                output.unit,
                partial(output.read, sweep),
                min(recorded.count, self._abf.sweepPointCount),
                recorded.rate,
                recorded.start,
            )
            for output in self._outputs
        ]

    def _current_outputs(self) -> list[_AnalogOutput]:
        abf = self._abf
        if self._is_new:
            section, strings = abf._dacSection, abf._stringsSection._indexedStrings
            names = [strings[k] for k in section.lDACChannelNameIndex]
            units = [strings[k] for k in section.lDACChannelUnitsIndex]
        elif abf.dataByteStart < V1_LONG_HEADER_BYTES:
            (source,) = self._header_values("<h", _V1_OLD_SOURCE_OFFSET)
            if source and abf.nOperationMode == _EPISODIC_MODE:
                raise _not_rebuilt("is from before ABF 1.6")
            return []
        else:
            section, names, units = abf._headerV1, abf.dacNames, abf.dacUnits
            abf.holdingCommand = list(self._header_values("<4f", _V1_HOLDING_OFFSET))
        units = [unit.strip("\0 ") for unit in units]
        outputs = range(len(section.nWaveformEnable))
        currents = [k for k in outputs if unit_size(units[k], self._base)]
        driven = [k for k in currents if section.nWaveformEnable[k] and section.nWaveformSource[k]]
        if abf.nOperationMode != _EPISODIC_MODE or not driven:
            return [
                _AnalogOutput(names[k], units[k], partial(self._pad, k, np.empty(0)))
                for k in currents[:1]
            ]
        self._refuse_variations()
        return [_AnalogOutput(names[k], units[k], self._waveform(section, k)) for k in driven]

    def _refuse_variations(self) -> None:
        abf = self._abf
        if self._is_new:
            lists = [kind for kind in abf.userListParamToVary if kind is not None]
        else:
            values = self._header_values("<8h", _V1_LISTS_OFFSET)
            lists = [kind for used, kind in zip(values[:4], values[4:], strict=True) if used]
        if any(kind not in _HARMLESS_LISTS for kind in lists):
            raise _not_rebuilt("follows a user list")

    def _waveform(self, section: Any, output: int) -> Callable[[int], np.ndarray]:
        source, turn = section.nWaveformSource[output], self._turn(output)
        if source == _FROM_FILE and turn is None:
            return self._from_file(section, output)
        if source == _FROM_FILE:
            raise _not_rebuilt("alternates between outputs that play stimulus files")
        if source != _FROM_EPOCHS:
            raise _not_rebuilt("takes its waveform from an unknown source")
        abf = self._abf
        waveform = _EpochWaveform(
            self._epochs(output),
            abf.sweepPointCount,
            abf.holdingCommand[output],
            bool(section.nInterEpisodeLevel[output]),
            self._conditioned(section, output),
            turn,
        )
        varies = any(e.level_increment or e.duration_increment for e in waveform.epochs)
        planned = (abf._protocolSection if self._is_new else abf._headerV1).lEpisodesPerRun
        if varies and 0 < planned < abf.sweepCount:
            raise _not_rebuilt(f"has {planned} sweeps but the file has {abf.sweepCount}")
        waveform.check(abf.sweepCount)
        return waveform.draw

    def _epochs(self, output: int) -> list[_Epoch]:
        if self._is_new:
            table = self._abf._epochPerDacSection
            rows = [k for k, number in enumerate(table.nDACNum) if number == output]
            rows.sort(key=table.nEpochNum.__getitem__)
            periods, widths = table.lEpochPulsePeriod, table.lEpochPulseWidth
        else:
            table = self._abf._headerV1
            rows = list(range(_V1_EPOCHS * output, _V1_EPOCHS * (output + 1)))
            trains = self._header_values(f"<{4 * _V1_EPOCHS}i", _V1_TRAINS_OFFSET)
            periods, widths = trains[: 2 * _V1_EPOCHS], trains[2 * _V1_EPOCHS :]
        columns = [table.nEpochType, table.fEpochInitLevel, table.fEpochLevelInc]
        columns += [table.lEpochInitDuration, table.lEpochDurationInc, periods, widths]
        return [_Epoch(*(column[k] for column in columns)) for k in rows]

    def _turn(self, output: int) -> int | None:
        """Return an output's turn, if it alternates. Only outputs 0 and 1 can, and 0 begins."""
        if self._is_new:
            alternates = self._abf._protocolSection.nAlternateDACOutputState
        else:
            (alternates,) = self._header_values("<h", _V1_ALTERNATION_OFFSET)
        return output if alternates and output < 2 else None

    def _conditioned(self, section: Any, output: int) -> float | None:
        """Return the level after a conditioning train, if there is one."""
        if self._is_new:
            fields = section.nConditEnable, section.fPostTrainPeriod, section.fPostTrainLevel
            is_used, period, level = (field[output] for field in fields)
        else:
            values = self._header_values("<2h40x4f", _V1_CONDITIONING_OFFSET)
            is_used, period, level = values[output::2]
        if not is_used:
            return None
        return level if period > 0 else self._abf.holdingCommand[output]

    def _from_file(self, section: Any, output: int) -> Callable[[int], np.ndarray]:
        stored = (
            self._abf._stringsSection._indexedStrings[section.lDACFilePathIndex[output]]
            if self._is_new
            else section.sDACFilePath[output]
        )
        name = PureWindowsPath(stored.strip("\0 ")).name
        # The file was named on Windows, which ignores case.
        found = [p for p in self._path.parent.iterdir() if p.name.lower() == name.lower()]
        if not found:
            raise InputError(
                f"The current came from the stimulus file {name!r}, which is not in the "
                "recording's folder. Copy the stimulus file there."
            )
        self.stimulus_files.append(found[0])
        try:
            sweeps = self._read_stimulus(found[0], section.nDACFileADCNum[output])
        except Exception as error:
            raise InputError(f"The stimulus file {name!r} cannot be read: {error}") from error
        chosen = section.lDACFileEpisodeNum[output]
        if not sweeps or not 0 <= chosen <= len(sweeps):
            raise InputError(
                f"The stimulus file {name!r} lacks the sweep that was used. {_INSTEAD}"
            )
        if abs(sweeps[0].rate / self._abf.dataRate - 1) > _RATE_TOLERANCE_SHARE:
            raise InputError(
                f"The stimulus file {name!r} is sampled at {sweeps[0].rate:g} Hz and the "
                f"recording at {self._abf.dataRate:g} Hz. {_INSTEAD}"
            )
        scale, offset = section.fDACFileScale[output], section.fDACFileOffset[output]

        def waveform(sweep: int) -> np.ndarray:
            # Sweep 0 in the protocol means each of the file's sweeps in turn.
            played = sweeps[chosen - 1 if chosen else sweep % len(sweeps)]
            return self._pad(output, played.values() * scale + offset, sweep)

        return waveform

    def _pad(self, output: int, samples: np.ndarray, sweep: int) -> np.ndarray:
        """Return `samples`, followed by the holding level until the sweep ends."""
        rest = max(self._abf.sweepPointCount - len(samples), 0)
        return np.concatenate([samples, np.full(rest, self._abf.holdingCommand[output])])

    def _header_values(self, layout: str, offset: int) -> tuple[Any, ...]:
        with self._path.open("rb") as file:
            return struct.unpack_from(layout, file.read(V1_LONG_HEADER_BYTES), offset)


def _not_rebuilt(cause: str) -> InputError:
    return InputError(f"The protocol {cause}, so its command cannot be rebuilt. {_INSTEAD}")
