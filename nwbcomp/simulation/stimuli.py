"""Steps and random currents. Each is a ``neo.AnalogSignal`` in picoamperes."""

import neo
import numpy as np
import quantities as pq
from scipy.signal import lfilter

from nwbcomp.core.errors import InputError
from nwbcomp.core.units import Array, check_integer
from nwbcomp.simulation.parts import to_amperes, to_seconds, to_si

RATE = 20 * pq.kHz
NO_CURRENT = 0 * pq.pA

# More samples (over a day at 20 kHz) mean a wrong unit, which would exhaust the memory.
_MOST_SAMPLES = 2e9
# The default step leaves a baseline before it, and time to recover after it.
_STEP_START_SHARE, _STEP_STOP_SHARE = 0.1, 0.7
# These are the time constants tau_e (or tau_s), tau_i and tau_N of Rossant et al. (2012).
_EXCITATORY_DECAY_S, _INHIBITORY_DECAY_S, _NOISE_DECAY_S = 3e-3, 10e-3, 10e-3
# Their current A has this time between synaptic currents, and this smallest random weight w.
_EVENT_PERIOD_S, _LEAST_WEIGHT = 0.1, 0.04
# They give no rates for current B. This is the usual ratio of synapses in a model of cortex.
_EXCITATORY_PER_INHIBITORY = 4


def step(
    duration: pq.Quantity,
    *,
    amplitude: pq.Quantity = 100 * pq.pA,
    start: pq.Quantity | None = None,
    stop: pq.Quantity | None = None,
    holding: pq.Quantity = NO_CURRENT,
    rate: pq.Quantity = RATE,
) -> neo.AnalogSignal:
    """Return one square step on top of a holding current.

    Parameters
    ----------
    duration : Quantity
        The duration of the whole signal, in any unit of time.
    amplitude : Quantity
        The step's size. Any unit of current; by default 100 pA.
    start, stop : Quantity, optional
        The step's onset and end. Any unit of time; by default at 10% and 70% of the duration.
    holding : Quantity
        A constant current throughout. Any unit of current; by default zero.
    rate : Quantity
        The sampling rate. Any unit of frequency; by default 20 kHz.

    Returns
    -------
    neo.AnalogSignal
        The current in pA, starting at 0 s.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> current = sim.step(5 * pq.ms, start=1 * pq.ms, stop=3 * pq.ms, rate=1 * pq.kHz)
    >>> current.magnitude.ravel()
    array([  0., 100., 100.,   0.,   0.])
    """
    samples, hertz = count_samples(duration, rate)
    first, last = round(_STEP_START_SHARE * samples), round(_STEP_STOP_SHARE * samples)
    if start is not None:
        first = round(to_seconds(start, "start", "not negative") * hertz)
    if stop is not None:
        last = round(to_seconds(stop, "stop", "not negative") * hertz)
    if not first < last <= samples:
        raise InputError(
            f"The step would run from {first / hertz:g} to {last / hertz:g} s. Give a start before "
            f"the stop, both within the duration of {samples / hertz:g} s."
        )
    values = np.zeros(samples)
    values[first:last] = to_amperes(amplitude, "amplitude")
    return as_current("step", values + to_amperes(holding, "holding"), hertz)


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
    """Return as many whole square pulses as fit, one each `period` from `start`, on `holding`.

    Parameters
    ----------
    duration : Quantity
        The duration of the whole signal, in any unit of time.
    amplitude : Quantity
        Each pulse's size. Any unit of current; by default -50 pA.
    width, period : Quantity
        Each pulse's length, and the time from one onset to the next. Any unit of time; by
        default 50 and 200 ms.
    start : Quantity
        The first onset. Any unit of time; by default 50 ms.
    holding, rate : Quantity
        As for `step`.

    Returns
    -------
    neo.AnalogSignal
        The current in pA, starting at 0 s.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> sim.pulses(400 * pq.ms, rate=20 * pq.Hz).magnitude.ravel().round().tolist()
    [0.0, -50.0, 0.0, 0.0, 0.0, -50.0, 0.0, 0.0]
    """
    samples, hertz = count_samples(duration, rate)
    wide, apart = round(to_seconds(width, "width") * hertz), to_seconds(period, "period") * hertz
    if not 1 <= wide < apart:
        raise InputError(f"width is {width}. Give at least one sample and less than the period.")
    first = to_seconds(start, "start", "not negative") * hertz
    onsets = np.round(np.arange(first, samples - wide, apart)).astype(int)
    if not len(onsets):
        raise InputError("No pulse fits. Give a duration longer than start and width together.")
    values = np.zeros(samples)
    values[onsets[:, None] + np.arange(wide)] = to_amperes(amplitude, "amplitude")
    return as_current("pulses", values + to_amperes(holding, "holding"), hertz)


def white_noise(
    duration: pq.Quantity,
    *,
    amplitude: pq.Quantity = 500 * pq.pA,
    holding: pq.Quantity = NO_CURRENT,
    silence: pq.Quantity = 0 * pq.ms,
    rate: pq.Quantity = RATE,
    seed: int = 0,
) -> neo.AnalogSignal:
    """Return independent samples, uniform within `amplitude` of `holding` (Brette et al. 2008).

    Parameters
    ----------
    duration : Quantity
        The duration of the whole signal, in any unit of time.
    amplitude : Quantity
        The largest deviation either way. Any unit of current; by default 500 pA.
    holding : Quantity
        A constant current throughout. Any unit of current; by default zero.
    silence : Quantity
        How long the holding current flows alone at the end. Any unit of time; by default zero.
    rate : Quantity
        The sampling rate. Any unit of frequency; by default 20 kHz.
    seed : int
        The same seed gives the same current.

    Returns
    -------
    neo.AnalogSignal
        The current in pA, starting at 0 s.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> current = sim.white_noise(1 * pq.s, amplitude=0.3 * pq.nA)
    >>> round(float(current.min())), round(float(current.max()))
    (-300, 300)
    """
    samples, hertz = count_samples(duration, rate)
    noisy = samples - round(to_seconds(silence, "silence", "not negative") * hertz)
    if noisy < 1:
        raise InputError(f"silence is {silence}. Give less than the duration.")
    size = to_amperes(amplitude, "amplitude", "not negative")
    values = np.pad(size * seed_generator(seed).uniform(-1, 1, noisy), (0, samples - noisy))
    return as_current("white_noise", values + to_amperes(holding, "holding"), hertz)


def ornstein_uhlenbeck(
    duration: pq.Quantity,
    *,
    mean: pq.Quantity = NO_CURRENT,
    std: pq.Quantity = 100 * pq.pA,
    time_constant: pq.Quantity = 10 * pq.ms,
    rate: pq.Quantity = RATE,
    seed: int = 0,
) -> neo.AnalogSignal:
    """Return Gaussian noise with the autocovariance ``std**2 * exp(-|t| / time_constant)``.

    The update is exact at any sampling rate, and the noise is stationary from the first sample.

    Parameters
    ----------
    duration : Quantity
        The duration of the whole signal, in any unit of time.
    mean : Quantity
        The expected value. Any unit of current; by default zero.
    std : Quantity
        The standard deviation. Any unit of current; by default 100 pA.
    time_constant : Quantity
        The time constant of the autocovariance. Any unit of time; by default 10 ms.
    rate, seed : optional
        As for `white_noise`.

    Returns
    -------
    neo.AnalogSignal
        The current in pA, starting at 0 s.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> current = sim.ornstein_uhlenbeck(20 * pq.s, mean=200 * pq.pA, time_constant=2 * pq.ms)
    >>> round(float(current.mean()), -1), round(float(current.std()), -1)
    (200.0, 100.0)
    """
    samples, hertz = count_samples(duration, rate)
    memory = to_seconds(time_constant, "time_constant") * hertz
    size = to_amperes(std, "std", "not negative")
    values = size * draw_fluctuations(samples, memory, seed_generator(seed))
    return as_current("ornstein_uhlenbeck", values + to_amperes(mean, "mean"), hertz)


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
    """Return the sum of two Ornstein-Uhlenbeck processes (Badel et al. 2008).

    The defaults are the paper's high-variance current at a scale of 500 pA.

    Parameters
    ----------
    duration : Quantity
        The duration of the whole signal, in any unit of time.
    mean : Quantity
        The expected value. Any unit of current; by default zero.
    fast_std, slow_std : Quantity
        The processes' standard deviations. Any unit of current; by default 180 and 125 pA.
    fast_time, slow_time : Quantity
        Their time constants. Any unit of time; by default 3 and 10 ms.
    rate, seed : optional
        As for `white_noise`.

    Returns
    -------
    neo.AnalogSignal
        The current in pA, starting at 0 s.

    Examples
    --------
    The variances add.

    >>> from nwbcomp import simulation as sim
    >>> current = sim.two_timescale_noise(20 * pq.s, fast_std=30 * pq.pA, slow_std=40 * pq.pA)
    >>> round(float(current.std()), -1)
    50.0
    """
    samples, hertz = count_samples(duration, rate)
    random, values = seed_generator(seed), np.full(samples, to_amperes(mean, "mean"))
    for name, std, time in (("fast", fast_std, fast_time), ("slow", slow_std, slow_time)):
        memory = to_seconds(time, f"{name}_time") * hertz
        size = to_amperes(std, f"{name}_std", "not negative")
        values += size * draw_fluctuations(samples, memory, random)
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
    """Return current A of Rossant et al. (2012): noise, and a synaptic current every 100 ms.

    The noise is an Ornstein-Uhlenbeck process with `mean`, `std` and a time constant of 10 ms. Each
    synaptic current starts at 0.04 to 1 times `amplitude`, and decays in 3 ms.

    Parameters
    ----------
    duration : Quantity
        The duration of the whole signal, in any unit of time.
    mean, std : Quantity
        The mean and standard deviation of the noise. Any unit of current; by default 0 and 50 pA.
    amplitude : Quantity
        The largest that a synaptic current can be: the paper's alpha. Any unit of current; by
        default 665 pA.
    rate, seed : optional
        As for `white_noise`.

    Returns
    -------
    neo.AnalogSignal
        The current in pA, starting at 0 s.

    Examples
    --------
    Without the noise, only the synaptic currents remain.

    >>> from nwbcomp import simulation as sim
    >>> current = sim.current_a(350 * pq.ms, std=0 * pq.pA)
    >>> current.times[1:][np.diff(current.magnitude.ravel()) > 0].rescale(pq.ms)
    array([100., 200., 300.]) * ms
    """
    samples, hertz = count_samples(duration, rate)
    random, events, period = seed_generator(seed), np.zeros(samples), _EVENT_PERIOD_S * hertz
    # PSC(t) = alpha w exp(-t / tau_s), where alpha is the amplitude.
    onsets = np.round(np.arange(period, samples - 1, period)).astype(int)
    weights = random.uniform(_LEAST_WEIGHT, 1, len(onsets))
    events[onsets] = to_amperes(amplitude, "amplitude") * weights
    noise = draw_fluctuations(samples, _NOISE_DECAY_S * hertz, random)
    values = to_amperes(mean, "mean") + to_amperes(std, "std", "not negative") * noise
    values += _decay(events, _EXCITATORY_DECAY_S * hertz)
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
    """Return current B of Rossant et al. (2012): random synaptic currents, some synchronous.

    Excitatory currents of `amplitude` decay in 3 ms and arrive at `input_rate`, over all synapses.
    At `event_rate`, `synchrony` more arrive at once. Inhibitory currents decay in 10 ms and arrive
    a quarter as often. The paper gives neither sizes nor input rates: here inhibition balances
    excitation, so that the current averages `mean`.

    Parameters
    ----------
    duration : Quantity
        The duration of the whole signal, in any unit of time.
    mean : Quantity
        The expected value. Any unit of current; by default zero.
    amplitude : Quantity
        The size of one excitatory current. Any unit of current; by default 20 pA.
    synchrony : int
        The number of excitatory synapses that fire in one event: the paper's P.
    event_rate, input_rate : Quantity
        The rates of those events and of single excitatory currents. Any unit of frequency; by
        default 5 Hz and 1 kHz.
    rate, seed : optional
        As for `white_noise`.

    Returns
    -------
    neo.AnalogSignal
        The current in pA, starting at 0 s.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> current = sim.current_b(20 * pq.s, mean=100 * pq.pA)
    >>> round(float(current.mean()), -1)
    100.0
    """
    samples, hertz = count_samples(duration, rate)
    random = seed_generator(seed)
    inputs = to_si(input_rate, pq.Hz, "input_rate", "positive") / hertz
    events = to_si(event_rate, pq.Hz, "event_rate", "not negative") / hertz
    together = check_integer(synchrony, "synchrony", 0)
    excitatory = random.poisson(inputs, samples) + together * random.poisson(events, samples)
    excited, inhibited = inputs + together * events, inputs / _EXCITATORY_PER_INHIBITORY
    fast, slow = _EXCITATORY_DECAY_S * hertz, _INHIBITORY_DECAY_S * hertz
    # At this size, the inhibitory currents carry as much charge as the excitatory ones.
    weight = excited * np.expm1(-1 / slow) / np.expm1(-1 / fast) / inhibited
    values = _decay(excitatory - excited, fast)
    values -= weight * _decay(random.poisson(inhibited, samples) - inhibited, slow)
    values = to_amperes(mean, "mean") + to_amperes(amplitude, "amplitude", "not negative") * values
    return as_current("current_b", values, hertz)


def draw_fluctuations(count: int, memory: float, random: np.random.Generator) -> Array:
    """Return an Ornstein-Uhlenbeck process of variance 1 and time constant `memory` samples."""
    kicks = random.standard_normal(count)
    kicks[1:] *= np.sqrt(-np.expm1(-2 / memory))
    return _decay(kicks, memory)


def count_samples(duration: pq.Quantity, rate: pq.Quantity) -> tuple[int, float]:
    """Return the number of samples, and the rate in hertz."""
    hertz = to_si(rate, pq.Hz, "rate", "positive")
    count = to_seconds(duration, "duration") * hertz
    if not 2 <= round(count) <= _MOST_SAMPLES:
        raise InputError(
            f"{duration} at {rate} makes {count:.3g} samples, but 2 to {_MOST_SAMPLES:.0e} are "
            "expected. Check the units of both."
        )
    return round(count), hertz


def as_current(name: str, values: Array, hertz: float) -> neo.AnalogSignal:
    """Return currents in amperes as a signal in picoamperes."""
    return neo.AnalogSignal(values[:, None] * 1e12, pq.pA, sampling_rate=hertz * pq.Hz, name=name)


def seed_generator(seed: int) -> np.random.Generator:
    """Return the random generator for the user's seed."""
    return np.random.default_rng(check_integer(seed, "seed", 0))


def _decay(kicks: Array, memory: float) -> Array:
    """Return the sum of the `kicks`, each decaying with a time constant of `memory` samples."""
    return lfilter([1.0], [1.0, -np.exp(-1 / memory)], kicks)
