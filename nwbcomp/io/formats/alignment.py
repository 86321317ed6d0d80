"""Bringing a sweep's voltage and current to the same samples, whatever the format."""

from collections import Counter, defaultdict
from dataclasses import replace
from statistics import median_high

import numpy as np

from nwbcomp.core.errors import InputError
from nwbcomp.core.sweep import same_rate
from nwbcomp.core.trace import CHUNK
from nwbcomp.io.channel import Channel
from nwbcomp.io.recording import RawSweep

# Rates outside this range come from a wrong time unit, or from a period stored as a rate.
SLOWEST_RATE, FASTEST_RATE = 200.0, 5e6
_LONGEST_FRAGMENT, _LONGEST_SHORTFALL = 0.1, 0.02


def aligned(sweep: RawSweep) -> RawSweep:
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
        if shared < 0.99 * max(voltage.count, current.count):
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


def without_aborted(sweeps: list[RawSweep]) -> list[RawSweep]:
    """`sweeps` with those skipped that broke off early.

    Such a sweep has a length that no other of its electrode has, and is either a mere fragment or
    ends before its stimulus begins. One that was stopped later holds good data, and stays.
    """
    durations = defaultdict(list)
    for sweep in sweeps:
        if not sweep.skip_reason:
            durations[sweep.electrode].append(sweep.count / sweep.rate)
    usual = {electrode: median_high(found) for electrode, found in durations.items()}
    shares = Counter((sweep.electrode, sweep.count) for sweep in sweeps)

    def checked(sweep: RawSweep) -> RawSweep:
        if sweep.skip_reason or shares[sweep.electrode, sweep.count] > 1:
            return sweep
        duration, full = sweep.count / sweep.rate, usual[sweep.electrode]
        is_fragment = duration < min(full / 10, _LONGEST_FRAGMENT)
        if is_fragment or (duration < full / 2 and _is_flat(sweep.current)):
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
    if not 2 <= abs(shift) <= min(0.01 * voltage.count, _LONGEST_SHORTFALL * voltage.rate):
        return False
    count = min(voltage.count, current.count, CHUNK)
    try:
        slopes = [np.nan_to_num(np.diff(c.part(0, count).values())) for c in (voltage, current)]
    except InputError:
        return False
    answer, change = (np.fft.rfft(slope, 2 * count) for slope in slopes)
    lags = np.arange(-2 * abs(shift) - 50, 2 * abs(shift) + 51)
    response = np.abs(np.fft.irfft(answer * change.conj())[lags])
    if not response.max() > 8 * np.median(response):
        return False
    onset = lags[np.argmax(response > response.max() / 2)]
    return bool(onset >= shift and (shift > 0 or onset < 0))


def _is_flat(current: Channel | None) -> bool:
    try:
        return current is not None and np.ptp(current.values()) == 0
    except InputError:
        return False


def _timed_by(sweep: RawSweep, channel: Channel) -> RawSweep:
    return replace(sweep, start=channel.start, rate=channel.rate, count=channel.count)


def _fault(voltage: Channel, current: Channel) -> str | None:
    for name, channel in (("voltage", voltage), ("current", current)):
        if channel.count < 2:
            return f"the {name} holds {channel.count} samples: the sweep was aborted. Leave it out."
        if np.isnan(channel.rate):
            return f"the file gives the {name} no sampling rate. Pass --rate, such as 20kHz."
        if not SLOWEST_RATE <= channel.rate <= FASTEST_RATE:
            return (
                f"the {name} is sampled at {channel.rate:.6g} Hz, where {SLOWEST_RATE:g} Hz to "
                f"{FASTEST_RATE / 1e6:g} MHz is expected. Pass the true --rate, such as 20kHz."
            )
    if not same_rate(voltage.rate, current.rate):
        return (
            f"the voltage is sampled at {voltage.rate:.8g} Hz and the current at "
            f"{current.rate:.8g} Hz. Resample the current, or pass --rate if one of them is wrong."
        )
    return None
