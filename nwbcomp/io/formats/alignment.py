"""Aligning a sweep's voltage and current so that they cover the same samples, in any format."""

from collections import Counter, defaultdict
from dataclasses import replace
from statistics import median_high

import numpy as np

from nwbcomp.core.sweep import same_rate
from nwbcomp.core.trace import CHUNK
from nwbcomp.io.channel import Channel
from nwbcomp.io.recording import RawSweep, VoltageClamp

# Rates outside this range come from a wrong time unit, or from a period stored as a rate.
_SLOWEST_RATE_HZ, _FASTEST_RATE_HZ = 200.0, 5e6
#: Two signals whose lengths differ by less than this share can belong to one sweep.
LENGTH_TOLERANCE_SHARE = 0.01
# A sweep is a fragment if it is shorter than both this time and this share of the usual sweep.
_LONGEST_FRAGMENT_S, _FRAGMENT_SHARE = 0.1, 0.1
# A sweep with a flat current and under this share of the usual length ended before its stimulus.
_EARLY_STOP_SHARE = 0.5
# At most this much is taken to be missing at a signal's start, which bounds the search.
_LONGEST_SHORTFALL_S = 0.02
_SPARE_LAGS = 50  # These extra lags make the median reflect the noise.
# A clear peak is this many times the median. A lower ratio would align some sweeps by their noise.
_CLEAR_PEAK_RATIO = 8


def align_channels(sweep: RawSweep) -> RawSweep:
    """Return `sweep` cut to the samples that both signals have, or marked as skipped."""
    voltage, current = sweep.voltage, sweep.current
    if voltage is None:
        return sweep
    sweep = _timed_by(sweep, voltage)
    if sweep.skip_reason or current is None:
        return sweep
    if reason := _fault(voltage, current):
        return sweep.skipped(reason)

    delay = current.start - voltage.start
    lag = round(delay * voltage.rate)
    shared = min(voltage.count - max(lag, 0), current.count + min(lag, 0))
    # A stimulus that is stored once, or timed from its own sweep's start, has no useful start.
    if lag and (shared <= 0 or (current.start == 0 and voltage.count == current.count)):
        lag, shared = 0, min(voltage.count, current.count)
        if shared < (1 - LENGTH_TOLERANCE_SHARE) * max(voltage.count, current.count):
            return sweep.skipped(
                f"The current starts {delay:+.6g} s from the voltage, and has {current.count} "
                f"samples against the voltage's {voltage.count}, so the two are not from one "
                "sweep. Check the pairing."
            )
        sweep = sweep.warned(
            "The file gives the current and the voltage different start times. They are about "
            "equally long, so they were taken to start together."
        )
    if lag == 0 and _lacks_its_start(voltage, current):
        lag = voltage.count - current.count
        sweep = sweep.warned(
            f"The {'current' if lag > 0 else 'voltage'} is {abs(lag)} samples short, and the "
            "voltage's response shows that the samples are missing at the start. The two signals "
            "were aligned at their ends."
        )
    elif shared < voltage.count:
        sweep = sweep.warned(
            f"The current covers {shared} of the voltage's {voltage.count} samples; "
            "the others are left out."
        )
    voltage = voltage.part(max(lag, 0), shared)
    current = replace(current.part(max(-lag, 0), shared), start=voltage.start, rate=voltage.rate)
    return _timed_by(replace(sweep, voltage=voltage, current=current), voltage)


def align_clamped(sweep: RawSweep, clamp: VoltageClamp, reason: str) -> RawSweep:
    """Return `sweep` as voltage clamp, skipped for `reason`. A misfitting command is dropped."""
    aligned = align_channels(replace(sweep, skip_reason=None))
    if sweep.current and (sweep.voltage is None or aligned.skip_reason):
        aligned = _timed_by(replace(sweep, voltage=None), sweep.current)
    return replace(aligned, clamp=clamp, skip_reason=reason, warnings=sweep.warnings)


def skip_aborted(sweeps: list[RawSweep]) -> list[RawSweep]:
    """Return `sweeps`, with the aborted ones marked as skipped.

    An aborted sweep has a length that no other sweep of its electrode has, and is either a short
    fragment or ends before its stimulus begins. A sweep that was stopped later holds good data, and
    is kept.
    """
    durations = defaultdict(list)
    for sweep in sweeps:
        if not sweep.skip_reason:
            durations[sweep.electrode, sweep.source].append(sweep.count / sweep.rate)
    usual = {key: median_high(found) for key, found in durations.items()}
    shares = Counter((sweep.electrode, sweep.count) for sweep in sweeps)

    def checked(sweep: RawSweep) -> RawSweep:
        if sweep.skip_reason or shares[sweep.electrode, sweep.count] > 1:
            return sweep
        duration, full = sweep.count / sweep.rate, usual[sweep.electrode, sweep.source]
        is_fragment = duration < min(full * _FRAGMENT_SHARE, _LONGEST_FRAGMENT_S)
        if is_fragment or (duration < full * _EARLY_STOP_SHARE and _is_flat(sweep.current)):
            return sweep.skipped(
                f"The sweep lasts {duration:.3g} s but the others last {full:.3g} s, so it looks "
                "aborted and is left out."
            )
        return sweep

    return [checked(sweep) for sweep in sweeps]


def _lacks_its_start(voltage: Channel, current: Channel) -> bool:
    """Return whether the shorter signal's samples are missing at its start, not at its end.

    A file does not say which. However, the voltage responds to a change of current at once, and
    never beforehand.
    """
    shift = voltage.count - current.count
    most = min(LENGTH_TOLERANCE_SHARE * voltage.count, _LONGEST_SHORTFALL_S * voltage.rate)
    if not 1 < abs(shift) <= most:
        return False
    count = min(voltage.count, current.count, CHUNK)
    slopes = [np.nan_to_num(np.diff(channel.head(count))) for channel in (voltage, current)]
    if not all(slope.size for slope in slopes):
        return False
    answer, change = (np.fft.rfft(slope, 2 * count) for slope in slopes)
    reach = 2 * abs(shift) + _SPARE_LAGS
    lags = np.arange(-reach, reach + 1)
    response = np.abs(np.fft.irfft(answer * change.conj())[lags])
    if not response.max() > _CLEAR_PEAK_RATIO * np.median(response):
        return False
    onset = lags[np.argmax(response > response.max() / 2)]
    return bool(onset >= shift and (shift > 0 or onset < 0))


def _is_flat(current: Channel | None) -> bool:
    values = current.head(current.count) if current else np.empty(0)
    return values.size > 0 and np.ptp(values) == 0


def _timed_by(sweep: RawSweep, channel: Channel) -> RawSweep:
    return replace(sweep, start=channel.start, rate=channel.rate, count=channel.count)


def _fault(voltage: Channel, current: Channel) -> str | None:
    for name, channel in (("voltage", voltage), ("current", current)):
        if channel.count < 2:
            return (
                f"The {name} holds only {channel.count} samples, so the sweep was aborted. Leave "
                "it out."
            )
        if np.isnan(channel.rate):
            return f"The file gives no sampling rate for the {name}. Pass `rate=`, such as 20kHz."
        if not _SLOWEST_RATE_HZ <= channel.rate <= _FASTEST_RATE_HZ:
            return (
                f"The {name} is sampled at {channel.rate:.6g} Hz, but {_SLOWEST_RATE_HZ:g} Hz to "
                f"{_FASTEST_RATE_HZ / 1e6:g} MHz is expected. Pass the true `rate=`, such as 20kHz."
            )
    if not same_rate(voltage.rate, current.rate):
        return (
            f"The voltage is sampled at {voltage.rate:.8g} Hz and the current at "
            f"{current.rate:.8g} Hz. Resample the current, or pass `rate=` if one of the rates is "
            "wrong."
        )
    return None
