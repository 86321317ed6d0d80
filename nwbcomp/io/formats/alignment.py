"""Bringing a sweep's voltage and current to the same samples, whatever the format."""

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
#: Two signals whose lengths differ by less than this share can be of one sweep.
LENGTH_TOLERANCE_SHARE = 0.01
# A sweep that is shorter than both, the second as a share of the usual sweep, is a fragment.
_LONGEST_FRAGMENT_S, _FRAGMENT_SHARE = 0.1, 0.1
# A sweep with a flat current that is under this share of the usual one ended before its stimulus.
_EARLY_STOP_SHARE = 0.5
# Missing samples are looked for at a signal's start only up to this, which bounds the search.
_LONGEST_SHORTFALL_S = 0.02
_SPARE_LAGS = 50  # Lags beyond those in question, so that the median is that of the noise.
_CLEAR_PEAK_RATIO = 8  # Over the median. Lower would align more sweeps, and some by their noise.


def align_channels(sweep: RawSweep) -> RawSweep:
    """`sweep` cut to the samples that have both signals, or skipped if that cannot be done."""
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
                f"the current starts {delay:+.6g} s from the voltage and has {current.count} "
                f"samples against {voltage.count}, so they are not of one sweep. Check the pairing."
            )
        sweep = sweep.warned(
            "The file gives the current another start time than the voltage. They are about "
            "equally long, and were taken to start together."
        )
    if lag == 0 and _lacks_its_start(voltage, current):
        lag = voltage.count - current.count
        sweep = sweep.warned(
            f"The {'current' if lag > 0 else 'voltage'} is {abs(lag)} samples short, and the "
            "voltage's response shows that these are its first. The two were aligned at their ends."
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
    """`sweep` as one in voltage clamp, skipped for `reason`, less any ill-fitting command."""
    aligned = align_channels(replace(sweep, skip_reason=None))
    if sweep.current and (sweep.voltage is None or aligned.skip_reason):
        aligned = _timed_by(replace(sweep, voltage=None), sweep.current)
    return replace(aligned, clamp=clamp, skip_reason=reason, warnings=sweep.warnings)


def skip_aborted(sweeps: list[RawSweep]) -> list[RawSweep]:
    """`sweeps` with those skipped that broke off early.

    Such a sweep has a length that no other of its electrode and file has, and is either a mere
    fragment or ends before its stimulus begins. One that was stopped later holds good data, and
    stays.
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
                f"the sweep lasts {duration:.3g} s where the others last {full:.3g} s, so it "
                "looks aborted and is left out."
            )
        return sweep

    return [checked(sweep) for sweep in sweeps]


def _lacks_its_start(voltage: Channel, current: Channel) -> bool:
    """Whether the samples that one signal is short of are missing at its start, not at its end.

    A file cannot say, but the voltage begins to answer a change of current at once and never
    beforehand.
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
            return f"the {name} holds {channel.count} samples: the sweep was aborted. Leave it out."
        if np.isnan(channel.rate):
            return f"the file gives the {name} no sampling rate. Pass --rate, such as 20kHz."
        if not _SLOWEST_RATE_HZ <= channel.rate <= _FASTEST_RATE_HZ:
            return (
                f"the {name} is sampled at {channel.rate:.6g} Hz, where {_SLOWEST_RATE_HZ:g} Hz to "
                f"{_FASTEST_RATE_HZ / 1e6:g} MHz is expected. Pass the true --rate, such as 20kHz."
            )
    if not same_rate(voltage.rate, current.rate):
        return (
            f"the voltage is sampled at {voltage.rate:.8g} Hz and the current at "
            f"{current.rate:.8g} Hz. Resample the current, or pass --rate if one of them is wrong."
        )
    return None
