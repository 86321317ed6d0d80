"""The spikes of a membrane potential, as a Neo spike train."""

import neo
import quantities as pq

from nwbcomp.core.trace import rate_of, start_of
from nwbcomp.core.units import magnitude
from nwbcomp.traces.spikes import find_spikes, spike_train, voltage_trace


def detect_spikes(
    voltage: neo.AnalogSignal, *, threshold: pq.Quantity | None = None
) -> neo.SpikeTrain:
    """Find the spikes in a membrane potential.

    Each peak that is 0.15 to 45 ms wide at half height is judged by its own size and shape. It is
    a spike if it rises by 30 mV to above -20 mV, or, at lower voltages, if it is sharp and its rise
    accelerates. Glitches, an electrode's transients and passive charging curves are left out.
    Smaller peaks count while they continue a train into block, down to 12 mV.

    The voltages at which dV/dt changes sign form two modes, fluctuations and spike peaks [1]_, and
    the threshold that is reported lies between them, halfway up the lowest spike. With each mode
    taken as normal, the hit rate is ``1 - Phi((threshold - mu_2) / sigma_2)``, and the false-alarm
    rate is the same for the lower mode.

    Parameters
    ----------
    voltage : neo.AnalogSignal
        A compensated trace, in any unit of voltage. In a raw trace, the voltage drop across the
        electrode can be mistaken for spikes.
    threshold : Quantity, optional
        A fixed detection level to use instead of judging shapes. Every peak above it then counts,
        if it rises and falls by 10 mV and has a spike's width.

    Returns
    -------
    neo.SpikeTrain
        The times of the peaks in s, with their voltages in mV as the array annotation ``peak``.
        The annotations ``threshold`` (mV), ``hit_rate`` and ``false_alarm_rate`` are NaN where
        there are too few spikes to estimate them. A cut-off spike is timed at its highest sample.

    References
    ----------
    .. [1] Rossant, Fontaine, Magnusson and Brette (2012), J Neurophysiol 108: 2629-2639.

    Examples
    --------
    >>> ms = np.arange(2000) / 10
    >>> trace = -65 + 90 * np.exp(-((ms - 50) ** 2)) + 80 * np.exp(-((ms - 120) ** 2))
    >>> detect_spikes(neo.AnalogSignal(trace, units="mV", sampling_rate=10 * pq.kHz)).times
    array([0.05, 0.12]) * s
    """
    trace, rate, start = voltage_trace(voltage), rate_of(voltage), start_of(voltage)
    level = None if threshold is None else magnitude(threshold, pq.V, "threshold")
    found = find_spikes(trace, rate, level)
    times, span = start + found.peaks / rate, (start, start + len(trace) / rate)
    levels = found.threshold, found.hit_rate, found.false_alarm_rate
    return spike_train(times, found.heights, span, rate, *levels)
