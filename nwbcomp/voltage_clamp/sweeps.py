"""Stage 1: the checks on a sweep in voltage clamp, and its summary without samples."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import neo
import numpy as np
import quantities as pq

from nwbcomp.analysis.membrane.command import CommandStep, PulseTrain, clean_command, find_train
from nwbcomp.analysis.membrane.repeats import is_clipped
from nwbcomp.core.clamp import SERIES_COMPENSATION, WHOLE_CELL_CAPACITANCE, WHOLE_CELL_RESISTANCE
from nwbcomp.core.errors import InputError
from nwbcomp.core.filtering import bin_means, frames, hold_over_gaps
from nwbcomp.core.plausibility import check_magnitudes, recorded_length
from nwbcomp.core.segments import ELECTRODE, voltage_and_current
from nwbcomp.core.sweep import COMPENSATED_BY, check_pair, load_pair, lowpass_of
from nwbcomp.core.trace import Trace, rate_of, start_of
from nwbcomp.core.units import Array, scale_to
from nwbcomp.voltage_clamp.settings import ClampSettings, as_share

#: A smaller change of the command is a monitor's noise, or affects no channel.
LEAST_CHANGE_V = 0.5e-3

_LOWEST_RATE_HZ = 2e3  # Below this, most transients are over within a sample or two.
# The resistance is measured in this window around an edge. The window is brief, so that few
# synaptic currents fall into it.
_BEFORE_EDGE_S, _AFTER_EDGE_S = 1e-3, 3e-3
_PULSE_SPACING_S = 0.5  # In a denser train only some pulses are kept, to limit the memory.
# The noise is measured in pieces this brief, since most then hold no event.
_PIECE_S, _MOST_PIECES = 12.8e-3, 200
# A pulse is disturbed by anything above this multiple of the noise plus this fraction of its peak.
_UNREST_NOISE, _UNREST_SHARE, _UNREST_BIN_S = 3.0, 0.1, 1e-3
_RECHARGED_S = 0.02  # This long after a test pulse, its transient is small beside any event.
_QUIET_S = 0.1  # A fit uses at most this much of the time after a pulse.
_LEAST_PADDING_FALL_A = 1e-12  # A real current does not fall from this far to exactly zero.
_LEAST_PADDING_S = 1e-3


class RigSetting(NamedTuple):
    """The amplifier's settings during a sweep. Sweeps with equal settings can share one fit.

    Attributes
    ----------
    rate, corner : float
        The sampling rate and any stated corner of the filter, in hertz.
    share : float or None
        The fraction of the series resistance that was compensated, or None if unknown.
    hidden : float or None
        The capacitance in farads that the whole-cell compensation cancelled, or None if unknown.
    dial : float or None
        The resistance in ohms to which the file says the whole-cell compensation was set.
    """

    rate: float
    corner: float | None
    share: float | None
    hidden: float | None
    dial: float | None = None

    @property
    def kept(self) -> float:
        """The fraction of the series resistance that the amplifier did not compensate."""
        return 1 - (self.share or 0.0)


@dataclass(frozen=True, eq=False)
class ClampSweep:
    """A sweep's signals, and their samples in SI units with the `missing` ones filled in."""

    command_signal: neo.AnalogSignal
    current_signal: neo.AnalogSignal
    command: Array
    current: Array
    missing: np.ndarray
    rate: float

    @classmethod
    def of(cls, segment: neo.Segment) -> Self:
        """Return a segment's sweep, or raise `InputError` if it has no usable pair of signals."""
        command, current = _raw_signals(segment)
        volts, amperes = check_pair(command, current)
        if (rate := rate_of(command)) < _LOWEST_RATE_HZ:
            raise InputError(
                f"The sweep is sampled at {rate:g} Hz, too slowly to show how the cell charges. "
                "Record at 10 kHz or more."
            )
        # A cell may be clamped at 0 V, which would count as a fault in current clamp.
        sized = Trace(np.ones(1)) if volts.extent() == (0, 0) else volts
        if check_magnitudes(sized, amperes):
            raise InputError("The current stays below 0.01 pA. Correct its unit.")
        held, flowing = volts[:], amperes[:]
        missing = np.isnan(held + flowing)
        missing[_padding_start(volts, flowing, rate) :] = True
        if missing.all():
            raise InputError("No sample has both a command and a current. Leave this sweep out.")
        if missing.any():  # A jump at the end of a gap would be corrected into a spike.
            held[missing], known = np.nan, np.flatnonzero(~missing)
            flowing[missing] = np.interp(np.flatnonzero(missing), known, flowing[known])
        return cls(command, current, hold_over_gaps(held), flowing, missing, rate)

    def find_pulses(self) -> PulseTrain | None:
        """Return the test pulses that come before any missing sample."""
        if not self.missing.any():
            return find_train(self.command, self.rate)
        first = int(self.missing.argmin())
        command = self.command.copy()
        command[first:][self.missing[first:]] = np.nan
        train = find_train(command, self.rate)
        return train if train and train.onsets[0] - first > _BEFORE_EDGE_S * self.rate else None

    def clean_command(self) -> Array:
        """Return the command without a monitor's noise."""
        return clean_command(self.command, self.rate)

    def is_clipped(self, span: slice = slice(None)) -> bool:
        """Return whether the current runs into the limit of the amplifier or the converter."""
        current = self.current[span][~self.missing[span]]
        changes = np.abs(np.diff(current))
        # A simulation's current stays level by itself, since it has no noise.
        is_noisy = np.count_nonzero(changes) > len(changes) / 10 and np.any(changes[:20])
        return bool(is_noisy) and is_clipped(current, changes[changes > 0].min())


class Pulse(NamedTuple):
    """The summary of a test pulse. Currents are per volt of the step, in siemens.

    Attributes
    ----------
    time : float
        The pulse's onset, in seconds from the sweep's start.
    edges : ndarray
        The current at `edge_lags` around the onset and, if the sweep shows it, around the end.
    steady : float
        The current over the pulse's last quarter, minus the current before the pulse.
    unrest : float
        The size of any disturbance that no passive cell or amplifier causes, such as a synaptic
        current.
    quiet : int
        The number of undisturbed samples after the pulse's end.
    """

    time: float
    edges: Array
    steady: float
    unrest: float
    quiet: int


@dataclass(frozen=True, eq=False)
class SweepSurvey:
    """The summary of a sweep that the estimate needs.

    Attributes
    ----------
    start, duration : float
        The sweep's start and duration in seconds.
    step : CommandStep or None
        The test step of the `pulses`. A clipped step has no pulses.
    spectrum : ndarray
        The noise's variance at evenly spaced frequencies, from zero to half the sampling rate.
    size : float
        The current's largest excursion outside the test pulses, in amperes.
    """

    name: str | None
    electrode_name: str | None
    amplifier: RigSetting
    start: float
    duration: float
    step: CommandStep | None
    pulses: list[Pulse]
    spectrum: Array
    size: float

    @property
    def unrest(self) -> float:
        """The median disturbance of the pulses, in siemens."""
        return float(np.median([pulse.unrest for pulse in self.pulses]))

    @property
    def is_disturbed(self) -> bool:
        """Whether events or channels spoil the pulses, so that they cannot check the amplifier."""
        if not (self.step and self.pulses):
            return False
        noise = _UNREST_NOISE * np.sqrt(self.spectrum.sum()) / abs(self.step.size)
        return bool(self.unrest > noise + _UNREST_SHARE * np.ptp(self.pulses[0].edges[0]))

    @classmethod
    def of(cls, segment: neo.Segment) -> Self:
        """Return a segment's summary, or raise `InputError` if the segment is unusable."""
        sweep = ClampSweep.of(segment)
        train, rate, calm = sweep.find_pulses(), sweep.rate, ~sweep.missing
        if train:
            for onset in train.onsets:
                calm[onset : onset + train.step.length + round(_RECHARGED_S * rate)] = False
        rest = sweep.current[calm]
        return cls(
            segment.name,
            segment.annotations.get(ELECTRODE),
            _stated_amplifier(sweep.current_signal, rate),
            start_of(sweep.command_signal),
            len(sweep.current) / rate,
            train.step if train else None,
            _cut_pulses(sweep, train) if train else [],
            noise_spectrum(sweep.current[~sweep.missing], rate),
            float(np.abs(rest - np.median(rest)).max()) if len(rest) else 0.0,
        )


def edge_lags(step: CommandStep) -> np.ndarray:
    """Return the samples, counted from an edge, from which the resistance is read."""
    after = min(round(_AFTER_EDGE_S * step.rate), 3 * step.length // 4)
    return np.arange(-round(_BEFORE_EDGE_S * step.rate), after)


def noise_spectrum(current: Array, rate: float) -> Array:
    """Return the variance at each frequency, as a median over pieces, which ignores events."""
    length = 2 * round(_PIECE_S * rate / 2)
    current = np.pad(current, (0, max(length - len(current), 0)), "edge")
    pieces = frames(current, length, max(length // 2, len(current) // _MOST_PIECES))
    window = np.hanning(length)
    spectra = np.abs(np.fft.rfft(_less_line(pieces) * window)) ** 2
    # The median of an exponential distribution is ln 2 of its mean.
    return 2 * np.median(spectra, axis=0) / (np.log(2) * length * window @ window)


def with_given(stated: RigSetting, settings: ClampSettings, is_switched: bool) -> RigSetting:
    """Return a sweep's amplifier settings, with the user's values in place of the file's.

    If the files state that whole-cell compensation `is_switched` on for some sweeps and off for
    others, the latter are the cell's uncompensated tests, and stay as they are.
    """
    if is_switched and stated.hidden == 0:
        return stated
    given = {"share": settings.series_compensation, "hidden": settings.whole_cell_capacitance}
    return stated._replace(**{key: value for key, value in given.items() if value is not None})


def _raw_signals(segment: neo.Segment) -> tuple[neo.AnalogSignal, neo.AnalogSignal]:
    for unit, name in ((pq.A, "current"), (pq.V, "command")):
        found = [one for one in segment.analogsignals if scale_to(one.units, unit) is not None]
        if found and all(COMPENSATED_BY in one.annotations for one in found):
            raise InputError(
                f"The {name} is a result of nwbcomp, and correcting it again would remove the "
                "series resistance twice. Give the recorded command and current."
            )
        if not found:
            raise InputError(
                f"The sweep holds no {name}, and the correction needs the command and the "
                "current. Pass them as two signals, or name the channel when reading the file."
            )
    return load_pair(voltage_and_current(segment))


def _padding_start(command: Trace, current: Array, rate: float) -> int:
    """Return where the zeros begin that pad a stopped sweep, or else the sweep's length."""
    if current[-1] != 0 or not current.any():
        return len(current)
    start = int(np.flatnonzero(current)[-1]) + 1
    has_fallen = abs(current[start - 1]) > _LEAST_PADDING_FALL_A
    is_padded = has_fallen or recorded_length(command, rate) is not None
    return start if is_padded and len(current) - start >= _LEAST_PADDING_S * rate else len(current)


def _stated_amplifier(current: neo.AnalogSignal, rate: float) -> RigSetting:
    share, hidden = map(current.annotations.get, (SERIES_COMPENSATION, WHOLE_CELL_CAPACITANCE))
    stated = ClampSettings.from_quantities(
        series_compensation=None if share is None else as_share(share),
        whole_cell_capacitance=hidden,
        resistance=current.annotations.get(WHOLE_CELL_RESISTANCE) if hidden else None,
    )
    # Files store these in single precision, and a replay from a conversion must group them alike.
    corner, share, hidden, dial = (
        None if value is None else float(f"{value:.5g}")
        for value in (
            lowpass_of(current),
            stated.series_compensation,
            stated.whole_cell_capacitance,
            stated.resistance,
        )
    )
    return RigSetting(float(f"{rate:.6g}"), corner, share, hidden, dial)


def _cut_pulses(sweep: ClampSweep, train: PulseTrain) -> list[Pulse]:
    step, lags, pulses = train.step, edge_lags(train.step), list[Pulse]()
    rests = [*np.diff(train.onsets) - step.length, train.after]
    befores = [train.before, *rests]
    for onset, before, rest in zip(train.onsets, befores, rests, strict=False):
        time, end = onset / sweep.rate, onset + step.length
        if onset + lags[0] < 0 or (pulses and time - pulses[-1].time < _PULSE_SPACING_S):
            continue
        edges = np.array([onset, end] if rest > lags[-1] else [onset])
        if sweep.is_clipped(slice(onset + lags[0], edges[-1] + lags[-1])):
            continue
        quarter = step.length // 4 + 1
        baseline = sweep.current[onset - max(min(quarter, before // 2), 1) : onset]
        steady = np.median(sweep.current[end - quarter : end]) - np.median(baseline)
        size = sweep.command[onset:end].mean() - sweep.command[onset + lags[0] : onset].mean()
        unrest = _measure_unrest(sweep, onset, end, rest)
        around = sweep.current[edges[:, None] + lags]
        after = (
            sweep.current[end : end + min(rest, round(_QUIET_S * sweep.rate))] - np.median(baseline)
        ) / size
        quiet = _count_quiet(after, sweep.rate, float(np.ptp(around[0] / size)))
        pulses.append(Pulse(time, around / size, steady / size, unrest / abs(size), quiet))
    return pulses


def _measure_unrest(sweep: ClampSweep, onset: int, end: int, rest: int) -> float:
    """Return how far a pulse's response departs from that of a linear circuit.

    In a linear circuit, the responses to the two edges add up to a line. A late decay is a line
    too.
    """
    width, current = round(_UNREST_BIN_S * sweep.rate), sweep.current
    count = min(round(_RECHARGED_S * sweep.rate), end - onset, rest - width)
    early = min(count // 4, onset)
    parts = [current[(onset + end) // 2 : end - width]]
    if count > 0:
        parts.append(current[onset - early : onset + count] + current[end - early : end + count])
    means = [bin_means(part, width) for part in parts]
    return max((float(np.ptp(_less_line(part))) for part in means if len(part) > 2), default=0.0)


def _count_quiet(after: Array, rate: float, peak: float) -> int:
    """Return how many of the samples `after` a pulse come before the current turns away again."""
    width, settled = round(_UNREST_BIN_S * rate), round(_AFTER_EDGE_S * rate)
    away = np.abs(bin_means(after[settled:], width))
    turns = np.flatnonzero(away - np.minimum.accumulate(away) > _UNREST_SHARE * peak)
    return settled + width * max(int(turns[0]) - 2, 0) if len(turns) else len(after)


def _less_line(rows: Array) -> Array:
    places = np.arange(rows.shape[-1]) - (rows.shape[-1] - 1) / 2
    slopes = rows @ places / (places @ places)
    return rows - rows.mean(axis=-1, keepdims=True) - np.multiply.outer(slopes, places)
