"""Steps and random currents. Each is a ``neo.AnalogSignal`` in picoamperes."""

import neo
import numpy as np
import quantities as pq
from scipy.signal import lfilter

from nwbcomp.core.errors import InputError
from nwbcomp.core.units import Array
from nwbcomp.simulation.parts import Sign, in_si, whole

RATE = 20 * pq.kHz
NO_CURRENT = 0 * pq.pA

# More than a day at 20 kHz: a mistaken unit, which would exhaust the memory.
_MOST_SAMPLES = 2e9
_EXCITATORY_DECAY, _INHIBITORY_DECAY = 3e-3, 10e-3


def step(
    duration: pq.Quantity,
    *,
    amplitude: pq.Quantity = 100 * pq.pA,
    start: pq.Quantity | None = None,
    stop: pq.Quantity | None = None,
    holding: pq.Quantity = NO_CURRENT,
    rate: pq.Quantity = RATE,
) -> neo.AnalogSignal:
    """One step on top of `holding`, by default from 10% to 70% of the duration.

    >>> step(1 * pq.ms, rate=5 * pq.kHz, start=0.2 * pq.ms, stop=0.6 * pq.ms).magnitude.ravel()
    array([  0., 100., 100.,   0.,   0.])
    """
    times, hertz = sample_times(duration, rate)
    first, last = (
        round(share * len(times) if time is None else seconds(time, name, "not negative") * hertz)
        for name, time, share in (("start", start, 0.1), ("stop", stop, 0.7))
    )
    if not first < last <= len(times):
        raise InputError(
            f"the step would run from {first / hertz:g} to {last / hertz:g} s. Give a start before "
            f"the stop, both within the duration of {len(times) / hertz:g} s."
        )
    values = np.zeros(len(times))
    values[first:last] = amperes(amplitude, "amplitude")
    return as_current("step", values + amperes(holding, "holding"), hertz)


def pulses(
    duration: pq.Quantity,
    *,
    amplitude: pq.Quantity = -50 * pq.pA,
    width: pq.Quantity = 50 * pq.ms,
    period: pq.Quantity = 200 * pq.ms,
    start: pq.Quantity = 50 * pq.ms,
    holding: pq.Quantity = NO_CURRENT,
    rate: pq.Quantity = RATE,
) -> neo.AnalogSignal:
    """Square pulses on top of `holding`, one each `period` from `start`, as many as fit whole."""
    times, hertz = sample_times(duration, rate)
    wide, apart = round(seconds(width, "width") * hertz), seconds(period, "period") * hertz
    if not 1 <= wide < apart:
        raise InputError(f"width is {width}. Give at least one sample and less than the period.")
    first = seconds(start, "start", "not negative") * hertz
    onsets = np.round(np.arange(first, len(times) - wide, apart)).astype(int)
    if not len(onsets):
        raise InputError("no pulse fits. Give a duration longer than start and width together.")
    values = np.zeros(len(times))
    values[onsets[:, None] + np.arange(wide)] = amperes(amplitude, "amplitude")
    return as_current("pulses", values + amperes(holding, "holding"), hertz)


def white_noise(
    duration: pq.Quantity,
    *,
    amplitude: pq.Quantity = 500 * pq.pA,
    holding: pq.Quantity = NO_CURRENT,
    silence: pq.Quantity = 0 * pq.ms,
    rate: pq.Quantity = RATE,
    seed: int = 0,
) -> neo.AnalogSignal:
    """Independent samples, uniform within `amplitude` of `holding` (Brette et al. 2008).

    The last `silence` of the duration is left at the holding current.
    """
    times, hertz = sample_times(duration, rate)
    noisy = len(times) - round(seconds(silence, "silence", "not negative") * hertz)
    if noisy < 1:
        raise InputError(f"silence is {silence}. Give less than the duration.")
    values = np.zeros(len(times))
    values[:noisy] = generator(seed).uniform(-1, 1, noisy) * _size(amplitude, "amplitude")
    return as_current("white_noise", values + amperes(holding, "holding"), hertz)


def ornstein_uhlenbeck(
    duration: pq.Quantity,
    *,
    mean: pq.Quantity = NO_CURRENT,
    std: pq.Quantity = 100 * pq.pA,
    time_constant: pq.Quantity = 10 * pq.ms,
    rate: pq.Quantity = RATE,
    seed: int = 0,
) -> neo.AnalogSignal:
    """Gaussian noise with the autocovariance ``std**2 * exp(-|t| / time_constant)``.

    The update is exact at any sampling rate, and the noise is stationary from the first sample.
    """
    times, hertz = sample_times(duration, rate)
    memory = seconds(time_constant, "time_constant") * hertz
    values = _size(std, "std") * unit_fluctuations(len(times), memory, generator(seed))
    return as_current("ornstein_uhlenbeck", values + amperes(mean, "mean"), hertz)


def two_timescale_noise(
    duration: pq.Quantity,
    *,
    mean: pq.Quantity = NO_CURRENT,
    fast_std: pq.Quantity = 180 * pq.pA,
    slow_std: pq.Quantity = 125 * pq.pA,
    fast_time: pq.Quantity = 3 * pq.ms,
    slow_time: pq.Quantity = 10 * pq.ms,
    rate: pq.Quantity = RATE,
    seed: int = 0,
) -> neo.AnalogSignal:
    """The sum of two Ornstein-Uhlenbeck processes (Badel et al. 2008).

    The defaults are the paper's high-variance current at a scale of 500 pA.
    """
    times, hertz = sample_times(duration, rate)
    random, values = generator(seed), np.full(len(times), amperes(mean, "mean"))
    for name, std, time in (("fast", fast_std, fast_time), ("slow", slow_std, slow_time)):
        memory = seconds(time, f"{name}_time") * hertz
        values += _size(std, f"{name}_std") * unit_fluctuations(len(times), memory, random)
    return as_current("two_timescale_noise", values, hertz)


def current_a(
    duration: pq.Quantity,
    *,
    mean: pq.Quantity = NO_CURRENT,
    std: pq.Quantity = 50 * pq.pA,
    amplitude: pq.Quantity = 665 * pq.pA,
    rate: pq.Quantity = RATE,
    seed: int = 0,
) -> neo.AnalogSignal:
    """Current A of Rossant et al. (2012): noise, and a synaptic current every 100 ms.

    The noise is Ornstein-Uhlenbeck with `mean`, `std` and 10 ms. Each synaptic current starts at
    0.04 to 1 times `amplitude` and decays in 3 ms.
    """
    times, hertz = sample_times(duration, rate)
    random, events = generator(seed), np.zeros(len(times))
    onsets = np.round(np.arange(0.1 * hertz, len(times) - 1, 0.1 * hertz)).astype(int)
    events[onsets] = amperes(amplitude, "amplitude") * random.uniform(0.04, 1, len(onsets))
    noise = _size(std, "std") * unit_fluctuations(len(times), 10e-3 * hertz, random)
    values = amperes(mean, "mean") + noise + _decaying(events, _EXCITATORY_DECAY * hertz)
    return as_current("current_a", values, hertz)


def current_b(
    duration: pq.Quantity,
    *,
    mean: pq.Quantity = NO_CURRENT,
    amplitude: pq.Quantity = 20 * pq.pA,
    synchrony: int = 15,
    event_rate: pq.Quantity = 5 * pq.Hz,
    input_rate: pq.Quantity = 1 * pq.kHz,
    rate: pq.Quantity = RATE,
    seed: int = 0,
) -> neo.AnalogSignal:
    """Current B of Rossant et al. (2012): random synaptic currents, some of them synchronous.

    Excitatory currents of `amplitude` decay in 3 ms and arrive at `input_rate`, over all synapses.
    At `event_rate`, `synchrony` more arrive at once. Inhibitory currents decay in 10 ms and arrive
    a quarter as often. The paper gives neither sizes nor input rates: here inhibition balances
    excitation, so that the current averages `mean`.
    """
    times, hertz = sample_times(duration, rate)
    random, count = generator(seed), len(times)
    inputs = in_si(input_rate, pq.Hz, "input_rate", "positive") / hertz
    events = in_si(event_rate, pq.Hz, "event_rate", "not negative") / hertz
    together = whole(synchrony, "synchrony", 0)
    excitatory = random.poisson(inputs, count) + together * random.poisson(events, count)
    excited = inputs + together * events
    fast, slow = _EXCITATORY_DECAY * hertz, _INHIBITORY_DECAY * hertz
    weight = excited * np.expm1(-1 / slow) / np.expm1(-1 / fast) / (inputs / 4)
    values = _decaying(excitatory - excited, fast)
    values -= weight * _decaying(random.poisson(inputs / 4, count) - inputs / 4, slow)
    values = amperes(mean, "mean") + _size(amplitude, "amplitude") * values
    return as_current("current_b", values, hertz)


def unit_fluctuations(count: int, memory: float, random: np.random.Generator) -> Array:
    """An Ornstein-Uhlenbeck process of unit variance, with a time constant of `memory` samples."""
    kicks = random.standard_normal(count)
    kicks[1:] *= np.sqrt(-np.expm1(-2 / memory))
    return _decaying(kicks, memory)


def sample_times(duration: pq.Quantity, rate: pq.Quantity) -> tuple[Array, float]:
    """The samples' times in seconds, and the rate in hertz."""
    hertz = in_si(rate, pq.Hz, "rate", "positive")
    count = seconds(duration, "duration") * hertz
    if not 2 <= round(count) <= _MOST_SAMPLES:
        raise InputError(
            f"{duration} at {rate} makes {count:.3g} samples, and 2 to {_MOST_SAMPLES:.0e} are "
            "expected. Check the units of both."
        )
    return np.arange(round(count)) / hertz, hertz


def as_current(name: str, values: Array, hertz: float) -> neo.AnalogSignal:
    """Amperes as a signal."""
    return neo.AnalogSignal(values[:, None] * 1e12, pq.pA, sampling_rate=hertz * pq.Hz, name=name)


def amperes(value: pq.Quantity, name: str) -> float:
    """The user's current `name`."""
    return in_si(value, pq.A, name)


def seconds(value: pq.Quantity, name: str, sign: Sign = "positive") -> float:
    """The user's time `name`."""
    return in_si(value, pq.s, name, sign)


def generator(seed: int) -> np.random.Generator:
    """The random numbers for the user's seed."""
    return np.random.default_rng(whole(seed, "seed", 0))


def _size(value: pq.Quantity, name: str) -> float:
    return in_si(value, pq.A, name, "not negative")


def _decaying(kicks: Array, memory: float) -> Array:
    return lfilter([1.0], [1.0, -np.exp(-1 / memory)], kicks)
