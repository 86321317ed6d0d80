"""The public class of the generalized integrate-and-fire model."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import neo
import numpy as np
import quantities as pq

from nwbcomp.core.errors import InputError
from nwbcomp.core.trace import rate_of
from nwbcomp.core.units import check_integer, magnitudes
from nwbcomp.models.gif.dynamics import GIFParameters, exponentials, respond
from nwbcomp.models.response import Response, driving_current, spike_trains
from nwbcomp.models.spiking.checks import seed_generator
from nwbcomp.models.spiking.parameters import (
    as_quantities,
    check_ranges,
    describe,
    parameter,
    si_values,
)

if TYPE_CHECKING:
    from nwbcomp.models.gif.measurement import GIFMeasurement


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GIF:
    """A generalized integrate-and-fire neuron, whose threshold may follow its voltage (the iGIF).

    Between spikes, with t_j the ends of the past refractory periods (Pozzorini et al. 2015)::

        dV/dt = (rest - V) / time_constant + (I - sum of eta(t - t_j)) / capacitance
        V_T   = threshold + sum of gamma(t - t_j) + theta

    A spike starts at random, at the rate ``exp((V - V_T) / softness)`` per second. It is at its
    `peak` a `rise_time` later, and ends at `reset` after a further `refractory_period`.

    In the iGIF (Mensi et al. 2016), theta has a term for each row f of `coupling`, which starts
    from f(reset) after each spike::

        d theta/dt = (f(V) - theta) / coupling_decay

    Get a model from `fit_gif`, build it from its parameters, or vary a model with
    ``dataclasses.replace``.

    Parameters
    ----------
    capacitance : Quantity
        The membrane capacitance, in any unit of capacitance.
    time_constant : Quantity
        The membrane time constant, which is the capacitance divided by the `leak`, in any unit of
        time.
    rest, threshold : Quantity
        The papers' E_L and V_T*, in any unit of voltage.
    softness : Quantity
        The papers' Delta V, in any unit of voltage. A smaller value gives more reliable spikes.
    reset : Quantity
        The voltage at which V starts again after a spike, in any unit of voltage.
    refractory_period : Quantity
        The time from the peak to the reset, in any unit of time. The default is 4 ms.
    rise_time : Quantity
        The time from the onset to the peak, in any unit of time. The default is 0.5 ms.
    peak : Quantity
        The voltage up to which a spike is drawn, in any unit of voltage. The default is 30 mV.
    eta, eta_decays : Quantity
        The sizes and the time constants of the exponentials that add up to eta, in any units of
        current and of time. A positive current is outward. Both are empty by default.
    gamma, gamma_decays : Quantity
        The sizes and the time constants of the exponentials that add up to gamma, in any units of
        voltage and of time. Both are empty by default.
    coupling, coupling_voltages, coupling_decays : Quantity
        The functions f, the rising voltages at which they are given, and their time constants, in
        any units of voltage, voltage and time. `coupling` has a row for each time constant and a
        column for each voltage. Each f is linear between the voltages, and constant beyond them.
        All three are empty by default.
    measurement : GIFMeasurement, optional
        For a fitted model, its curves, the parameters' errors and any warnings.

    Examples
    --------
    >>> model = GIF(capacitance=200 * pq.pF, time_constant=20 * pq.ms, rest=-65 * pq.mV,
    ...             threshold=-50 * pq.mV, softness=1 * pq.mV, reset=-55 * pq.mV,
    ...             gamma=[10, 1] * pq.mV, gamma_decays=[10, 300] * pq.ms)
    >>> step = neo.AnalogSignal(np.full(20000, 250.0), units="pA", sampling_rate=20 * pq.kHz)
    >>> model.simulate(step, seed=1)
    <Response: 20 spikes in 1 s>
    """

    capacitance: pq.Quantity = parameter("pF", "The membrane capacitance.")
    time_constant: pq.Quantity = parameter("ms", "The membrane time constant.")
    rest: pq.Quantity = parameter("mV", "The resting potential long after a spike.")
    threshold: pq.Quantity = parameter(
        "mV", "The voltage at which the model fires at 1 Hz, without the shifts gamma and theta."
    )
    softness: pq.Quantity = parameter(
        "mV", "The rise in voltage that multiplies the firing rate by e."
    )
    reset: pq.Quantity = parameter("mV", "The voltage at the end of the refractory period.")
    refractory_period: pq.Quantity = parameter(
        "ms", "The time from a spike's peak to the reset.", 4.0
    )
    rise_time: pq.Quantity = parameter("ms", "The time from a spike's onset to its peak.", 0.5)
    peak: pq.Quantity = parameter("mV", "The voltage up to which a spike is drawn.", 30.0)
    eta: pq.Quantity = parameter(
        "pA", "The sizes of the terms of eta, the outward current after a spike.", ()
    )
    eta_decays: pq.Quantity = parameter("ms", "The time constants of the terms of eta.", ())
    gamma: pq.Quantity = parameter(
        "mV", "The sizes of the terms of gamma, the threshold's rise after a spike.", ()
    )
    gamma_decays: pq.Quantity = parameter("ms", "The time constants of the terms of gamma.", ())
    coupling: pq.Quantity = parameter(
        "mV", "The shifts of the threshold that the voltage causes.", ()
    )
    coupling_voltages: pq.Quantity = parameter(
        "mV", "The voltages at which the threshold's shifts are given.", ()
    )
    coupling_decays: pq.Quantity = parameter(
        "ms", "The time constant of each row of the threshold's shifts.", ()
    )
    measurement: "GIFMeasurement | None" = None

    def __post_init__(self) -> None:
        check_ranges(self, positive="softness")
        p = self.si
        for name, sizes, decays in ("eta", p.eta, p.eta_decays), ("gamma", p.gamma, p.gamma_decays):
            if sizes.shape != decays.shape or sizes.ndim > 1:
                raise InputError(
                    f"The parameter {name} holds {sizes.size} values, but {name}_decays holds "
                    f"{decays.size}. Give a time constant for each term."
                )
        wanted = len(p.coupling_decays), len(p.coupling_voltages)
        if p.coupling.shape != wanted or max(p.coupling_decays.ndim, p.coupling_voltages.ndim) > 1:
            raise InputError(
                f"The parameter coupling has the shape {p.coupling.shape}, but {wanted} is "
                "expected. Give a row for each of coupling_decays, with a value for each of "
                "coupling_voltages."
            )
        if self.coupled and (wanted[1] < 2 or np.any(np.diff(p.coupling_voltages) <= 0)):
            raise InputError(
                f"The parameter coupling_voltages is {self.coupling_voltages}. Give two or more "
                "voltages, in rising order."
            )

    @property
    def si(self) -> GIFParameters:
        """The parameters as a named tuple of plain numbers and arrays in SI units."""
        values = si_values(self)
        rows = np.array(values["coupling"], ndmin=2, order="C")
        values["coupling"] = rows if rows.size else np.empty((0, 0))
        return GIFParameters(**values)

    @property
    def coupled(self) -> bool:
        """Whether the threshold follows the voltage: the iGIF, as opposed to the GIF."""
        return self.coupling_decays.size > 0

    @property
    def leak(self) -> pq.Quantity:
        """The leak conductance, in nS."""
        p = self.si
        return p.capacitance / p.time_constant * 1e9 * pq.nS

    @property
    def parameters(self) -> dict[str, pq.Quantity]:
        """The parameters by name, without those that are empty."""
        values = as_quantities(self, self.si._asdict())
        return {name: value for name, value in values.items() if value.size}

    def simulate(self, current: neo.AnalogSignal, seed: int = 0) -> Response:
        """Return one random response to `current`, with voltage and spikes, starting from rest.

        Parameters
        ----------
        current : neo.AnalogSignal
            The injected current, in any unit and at any rate. Each sample holds until the next.
        seed : int
            The same seed gives the same response.

        Returns
        -------
        Response
            The response, with ``voltage`` in mV and ``spikes`` in s at the times of the peaks.
        """
        amperes, generator = driving_current(current), seed_generator(seed)
        return Response.of(current, *respond(self.si, amperes, rate_of(current), generator))

    def spike_trains(
        self, current: neo.AnalogSignal, count: int, seed: int = 0
    ) -> list[neo.SpikeTrain]:
        """Return the spikes of many independent responses to `current`, for use in `md_star`.

        Parameters
        ----------
        current : neo.AnalogSignal
            The injected current, as for `simulate`.
        count : int
            The number of responses.
        seed : int
            The same seed gives the same trains.

        Returns
        -------
        list of neo.SpikeTrain
            The times of the spikes' peaks in each response, in s.
        """
        check_integer(count, "count", 1)
        run = self.si, driving_current(current), rate_of(current), seed_generator(seed)
        return spike_trains(current, [respond(*run)[1] for _ in range(count)])

    def adaptation(self, since_spike: pq.Quantity) -> tuple[pq.Quantity, pq.Quantity]:
        """Return the outward current and the rise of the threshold that follow one spike.

        Parameters
        ----------
        since_spike : Quantity
            One time or many since the spike's peak, in any unit of time.

        Returns
        -------
        eta, gamma : Quantity
            The outward current in pA, and the rise of the threshold in mV.
        """
        p = self.si
        elapsed = magnitudes(since_spike, pq.s, "since_spike") - p.refractory_period
        eta = exponentials(np.asarray(elapsed), p.eta_decays) @ p.eta
        gamma = exponentials(np.asarray(elapsed), p.gamma_decays) @ p.gamma
        return eta * 1e12 * pq.pA, gamma * 1e3 * pq.mV

    def steady_threshold(self, voltage: pq.Quantity) -> pq.Quantity:
        """Return the threshold long after a spike, while the membrane is held at `voltage`.

        Parameters
        ----------
        voltage : Quantity
            One voltage or many, in any unit of voltage.

        Returns
        -------
        Quantity
            The threshold in mV.
        """
        p, volts = self.si, magnitudes(voltage, pq.V, "voltage")
        shifts = (np.interp(volts, p.coupling_voltages, row) for row in p.coupling)
        return sum(shifts, np.full_like(volts, p.threshold)) * 1e3 * pq.mV

    def __repr__(self) -> str:
        return describe(self, "iGIF" if self.coupled else "GIF")
