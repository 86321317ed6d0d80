"""Bringing a sweep's voltage and current to the same samples, whatever the format."""

from dataclasses import replace

import numpy as np

from nwbcomp.core.sweep import same_rate
from nwbcomp.io.channel import Channel
from nwbcomp.io.recording import RawSweep

# Rates outside this range come from a wrong time unit, or from a period stored as a rate.
SLOWEST_RATE, FASTEST_RATE = 200.0, 5e6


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
    if shared < voltage.count:
        sweep = sweep.warned(
            f"The current covers {shared} of the voltage's {voltage.count} samples; "
            "the others are left out."
        )
    voltage = voltage.part(max(lag, 0), shared)
    current = replace(current.part(max(-lag, 0), shared), start=voltage.start, rate=voltage.rate)
    return _timed_by(replace(sweep, voltage=voltage, current=current), voltage)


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
