"""The generalized integrate-and-fire model as the user sees it."""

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

    Get a model from `fit_gif`, build one, or vary one with ``dataclasses.replace``.

    Parameters
    ----------
    capacitance : Quantity
        Any unit of capacitance.
    time_constant : Quantity
        Any unit of time. The membrane's: the capacitance over the `leak`.
    rest, threshold : Quantity
        Any unit of voltage. The papers' E_L and V_T*.
    softness : Quantity
        Any unit of voltage. The papers' Delta V: the smaller it is, the more reliable the spikes.
    reset : Quantity
        Any unit of voltage. Where V starts again after a spike.
    refractory_period : Quantity
        Any unit of time; by default 4 ms. From the peak to the reset.
    rise_time : Quantity
        Any unit of time; by default 0.5 ms. From the onset to the peak.
    peak : Quantity
        Any unit of voltage; by default 30 mV. The height to which a spike is drawn.
    eta, eta_decays : Quantity
        Any units of current and of time; by default empty. The sizes and the time constants of the
        exponentials that add up to eta. A positive current is outward.
    gamma, gamma_decays : Quantity
        Any units of voltage and of time; likewise for gamma.
    coupling, coupling_voltages, coupling_decays : Quantity
        Any units of voltage, voltage and time; by default empty. A row of f for each decay, with
        its value at each of the rising voltages. It is linear between them, and constant beyond.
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

    capacitance: pq.Quantity = parameter("pF", "Membrane capacitance")
    time_constant: pq.Quantity = parameter("ms", "Membrane time constant")
    rest: pq.Quantity = parameter("mV", "Resting potential, long after a spike")
    threshold: pq.Quantity = parameter("mV", "Voltage for 1 Hz, without gamma and theta")
    softness: pq.Quantity = parameter("mV", "Voltage that multiplies the rate by e")
    reset: pq.Quantity = parameter("mV", "Voltage at the end of the refractory period")
    refractory_period: pq.Quantity = parameter("ms", "Time from the peak to the reset", 4.0)
    rise_time: pq.Quantity = parameter("ms", "Time from the onset to the peak", 0.5)
    peak: pq.Quantity = parameter("mV", "Height to which a spike is drawn", 30.0)
    eta: pq.Quantity = parameter("pA", "Terms of the outward current after a spike", ())
    eta_decays: pq.Quantity = parameter("ms", "Their time constants", ())
    gamma: pq.Quantity = parameter("mV", "Terms of the threshold's rise after a spike", ())
    gamma_decays: pq.Quantity = parameter("ms", "Their time constants", ())
    coupling: pq.Quantity = parameter("mV", "Shifts of the threshold that the voltage causes", ())
    coupling_voltages: pq.Quantity = parameter("mV", "The voltages that cause them", ())
    coupling_decays: pq.Quantity = parameter("ms", "The time constant of each row of shifts", ())
    measurement: "GIFMeasurement | None" = None

    def __post_init__(self) -> None:
        check_ranges(self, positive="softness")
        p = self.si
        for name, sizes, decays in ("eta", p.eta, p.eta_decays), ("gamma", p.gamma, p.gamma_decays):
            if sizes.shape != decays.shape or sizes.ndim > 1:
                raise InputError(
                    f"{name} holds {sizes.size} values and {name}_decays {decays.size}. "
                    "Give a time constant for each term."
                )
        wanted = len(p.coupling_decays), len(p.coupling_voltages)
        if p.coupling.shape != wanted or max(p.coupling_decays.ndim, p.coupling_voltages.ndim) > 1:
            raise InputError(
                f"coupling has the shape {p.coupling.shape}, and {wanted} is expected. Give a row "
                "for each of coupling_decays, with a value for each of coupling_voltages."
            )
        if self.coupled and (wanted[1] < 2 or np.any(np.diff(p.coupling_voltages) <= 0)):
            raise InputError(
                f"coupling_voltages is {self.coupling_voltages}. Give two or more, in rising order."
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
        """One draw of the voltage and the spikes that `current` evokes, starting from rest.

        Parameters
        ----------
        current : neo.AnalogSignal
            In any unit and at any rate. Each sample holds until the next.
        seed : int
            The same seed gives the same response.

        Returns
        -------
        Response
            With ``voltage`` in mV, and ``spikes`` in s at the times of the peaks.
        """
        amperes, generator = driving_current(current), seed_generator(seed)
        return Response.of(current, *respond(self.si, amperes, rate_of(current), generator))

    def spike_trains(
        self, current: neo.AnalogSignal, count: int, seed: int = 0
    ) -> list[neo.SpikeTrain]:
        """The spikes of many independent responses to `current`, as `md_star` takes them.

        Parameters
        ----------
        current : neo.AnalogSignal
            As for `simulate`.
        count : int
            How many responses.
        seed : int
            The same seed gives the same trains.

        Returns
        -------
        list of neo.SpikeTrain
            In s, at the times of the peaks.
        """
        check_integer(count, "count", 1)
        run = self.si, driving_current(current), rate_of(current), seed_generator(seed)
        return spike_trains(current, [respond(*run)[1] for _ in range(count)])

    def adaptation(self, since_spike: pq.Quantity) -> tuple[pq.Quantity, pq.Quantity]:
        """What one spike leaves behind.

        Parameters
        ----------
        since_spike : Quantity
            Any unit of time, from the spike's peak; one value or many.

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
        """The threshold long after a spike, at a voltage that is held.

        Parameters
        ----------
        voltage : Quantity
            Any unit of voltage; one value or many.

        Returns
        -------
        Quantity
            In mV.
        """
        p, volts = self.si, magnitudes(voltage, pq.V, "voltage")
        shifts = (np.interp(volts, p.coupling_voltages, row) for row in p.coupling)
        return sum(shifts, np.full_like(volts, p.threshold)) * 1e3 * pq.mV

    def __repr__(self) -> str:
        return describe(self, "iGIF" if self.coupled else "GIF")
