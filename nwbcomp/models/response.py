"""What every model's ``simulate`` takes and returns."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import neo
import numpy as np
import quantities as pq

from nwbcomp.core.errors import InputError
from nwbcomp.core.plausibility import LARGEST_CURRENT
from nwbcomp.core.trace import as_trace, start_of
from nwbcomp.core.units import Array


@dataclass(frozen=True, eq=False, repr=False)
class Response:
    """A model's response to a current.

    Parameters
    ----------
    voltage : neo.AnalogSignal
        The membrane potential in millivolts, at the times of the current.
    spikes : neo.SpikeTrain
        The spike times in seconds, on the same clock.

    Examples
    --------
    >>> from nwbcomp.models import EIF
    >>> cell = EIF(capacitance=200 * pq.pF, time_constant=20 * pq.ms, rest=-65 * pq.mV,
    ...            threshold=-50 * pq.mV, slope_factor=1.5 * pq.mV, reset=-60 * pq.mV)
    >>> response = cell.simulate(nwbcomp.simulation.step(0.2 * pq.s, amplitude=200 * pq.pA))
    >>> print(response.voltage[0], response.spikes.times.round(2))
    [-65.] mV [0.06 0.09 0.12] s
    """

    voltage: neo.AnalogSignal
    spikes: neo.SpikeTrain

    @classmethod
    def of(cls, current: neo.AnalogSignal, volts: Array, spike_times: Array) -> "Response":
        """Create a response from plain arrays.

        Parameters
        ----------
        current : neo.AnalogSignal
            The stimulus, whose clock the response takes.
        volts : ndarray
            The membrane potential at each sample of the current, in V.
        spike_times : ndarray
            The spike times, in seconds from the current's first sample.
        """
        voltage = neo.AnalogSignal(
            volts * 1e3,
            units=pq.mV,
            sampling_rate=current.sampling_rate,
            t_start=current.t_start,
            name="model voltage",
        )
        return cls(voltage, *spike_trains(current, [spike_times]))

    def __repr__(self) -> str:
        seconds = float((self.spikes.t_stop - self.spikes.t_start).magnitude)
        return f"<Response: {len(self.spikes)} spikes in {seconds:g} s>"


def spike_trains(current: neo.AnalogSignal, runs: Iterable[Array]) -> list[neo.SpikeTrain]:
    """Return spike trains on the current's clock, from times since its first sample."""
    start, stop = start_of(current), float(current.t_stop.rescale(pq.s).magnitude)
    span = {"units": pq.s, "t_start": start, "t_stop": stop, "name": "model spikes"}
    return [
        neo.SpikeTrain(np.minimum(start + np.asarray(run, float), stop), **span) for run in runs
    ]


def driving_current(current: Any) -> Array:
    """Return the user's current in amperes, checked for its unit, size and missing samples."""
    amperes = as_trace(current, pq.A, "current")[:]
    peak = np.abs(amperes).max()
    if np.isnan(peak):
        raise InputError(
            f"{np.isnan(amperes).sum()} samples of the current are missing (NaN), and a model "
            "needs every one. Cut them out with time_slice, or fill them."
        )
    if peak > LARGEST_CURRENT:
        raise InputError(
            f"The current reaches {peak:.3g} A, but picoamperes to nanoamperes are expected. "
            "Correct its unit."
        )
    return amperes
