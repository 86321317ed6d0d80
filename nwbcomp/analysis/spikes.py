"""The spikes of a membrane potential, as a Neo spike train."""

import neo
import quantities as pq

from nwbcomp.core.trace import rate_of, start_of
from nwbcomp.core.units import magnitude
from nwbcomp.traces.spikes import find_spikes, voltage_trace


def detect_spikes(
    voltage: neo.AnalogSignal, *, threshold: pq.Quantity | None = None
) -> neo.SpikeTrain:
    """Find the spikes in a membrane potential.

    The voltages at which dV/dt changes sign form two modes, fluctuations and spike peaks, and the
    threshold is put in the emptiest stretch of their histogram [1]_. With each mode taken as
    normal, the hit rate is ``1 - Phi((threshold - mu_2) / sigma_2)``, and the false-alarm rate is
    the same for the lower mode. Only brief peaks count, so a plateau is not a spike, and a trace in
    which no peak has a spike's shape has none.

    Parameters
    ----------
    voltage : neo.AnalogSignal
        A compensated trace, in any unit of voltage. In a raw one, the electrode's drop can pass
        for spikes.
    threshold : Quantity, optional
        A voltage to use in place of the automatic threshold.

    Returns
    -------
    neo.SpikeTrain
        The times of the peaks in s, with their voltages in mV as the array annotation ``peak``.
        The annotations ``threshold`` (mV), ``hit_rate`` and ``false_alarm_rate`` are NaN where
        there are too few spikes to tell. A spike cut by an edge has the time of its highest sample.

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
    return neo.SpikeTrain(
        (start + found.peaks / rate) * pq.s,
        t_start=start * pq.s,
        t_stop=(start + len(trace) / rate) * pq.s,
        sampling_rate=rate * pq.Hz,
        name="spikes",
        array_annotations={"peak": found.heights * 1e3 * pq.mV},
        threshold=found.threshold * 1e3 * pq.mV,
        hit_rate=found.hit_rate,
        false_alarm_rate=found.false_alarm_rate,
    )
