"""The public class of the exponential integrate-and-fire model."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import neo
import numpy as np
import quantities as pq

from nwbcomp.core.errors import InputError
from nwbcomp.core.trace import rate_of
from nwbcomp.core.units import magnitudes
from nwbcomp.models.eif.dynamics import LONGEST_STEP_S, Parameters, drift, respond
from nwbcomp.models.response import Response, driving_current
from nwbcomp.models.spiking.parameters import (
    as_quantities,
    check_ranges,
    describe,
    parameter,
    si_values,
)

if TYPE_CHECKING:
    from nwbcomp.models.eif.measurement import Measurement

_SHORTEST_TIME_CONSTANT_S = 2 * LONGEST_STEP_S  # Euler steps cannot follow a shorter one.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EIF:
    """An exponential integrate-and-fire neuron, with or without refractory relaxations.

    Between spikes (Badel et al. 2008, equations 7 and 9)::

        dV/dt = (E - V + slope_factor * exp((V - V_T) / slope_factor)) / tau + I / capacitance

    At a time t after the end of the last refractory period::

        1/tau = 1 / time_constant + leak_jump * exp(-t / leak_decay)
        E     = rest + rest_jump * exp(-t / rest_decay) + sag * exp(-t / sag_decay)
        V_T   = threshold + threshold_jump * exp(-t / threshold_decay)

    A spike starts when V reaches V_T + `onset_margin`, is at its `peak` a `rise_time` later, and
    ends at `reset` after a further `refractory_period`. Get a model from `fit_eif`, build it from
    its parameters, or vary a model with ``dataclasses.replace``.

    Parameters
    ----------
    capacitance : Quantity
        The membrane capacitance, in any unit of capacitance.
    time_constant : Quantity
        The membrane time constant long after a spike, in any unit of time.
    rest, threshold : Quantity
        E and V_T long after a spike, in any unit of voltage.
    slope_factor : Quantity
        The slope factor, in any unit of voltage. A smaller value gives a sharper spike onset.
    reset : Quantity
        The voltage at which V starts again after a spike, in any unit of voltage.
    refractory_period : Quantity
        The time from the peak to the reset, in any unit of time. The default is 2 ms.
    onset_margin : Quantity
        How far above V_T a spike starts, in any unit of voltage. The default is 30 mV.
    rise_time : Quantity
        The time from the onset to the peak, in any unit of time. The default is 0 ms.
    peak : Quantity
        The voltage up to which a spike is drawn, in any unit of voltage. The default is 30 mV.
    leak_jump, leak_decay : Quantity
        The rise of 1/tau after a spike and its time constant, in any units of rate and of time. The
        defaults are 0 Hz and 1 s.
    rest_jump, rest_decay : Quantity
        The shift of E after a spike and its time constant, in any units of voltage and of time. The
        defaults are 0 mV and 1 s.
    sag, sag_decay : Quantity
        A second, usually slower shift of E and its time constant, in any units of voltage and of
        time. The defaults are 0 mV and 1 s.
    threshold_jump, threshold_decay : Quantity
        The rise of V_T after a spike and its time constant, in any units of voltage and of time.
        The defaults are 0 mV and 1 s.
    measurement : Measurement, optional
        For a fitted model, the I-V curves behind it, the parameters' errors and any warnings.

    Examples
    --------
    >>> model = EIF(capacitance=200 * pq.pF, time_constant=20 * pq.ms, rest=-65 * pq.mV,
    ...             threshold=-50 * pq.mV, slope_factor=1.5 * pq.mV, reset=-60 * pq.mV)
    >>> step = neo.AnalogSignal(np.full(20000, 200.0), units="pA", sampling_rate=20 * pq.kHz)
    >>> model.simulate(step)
    <Response: 29 spikes in 1 s>
    """

    capacitance: pq.Quantity = parameter("pF", "The membrane capacitance.")
    time_constant: pq.Quantity = parameter("ms", "The membrane time constant long after a spike.")
    rest: pq.Quantity = parameter("mV", "The resting potential long after a spike.")
    threshold: pq.Quantity = parameter("mV", "The threshold long after a spike.")
    slope_factor: pq.Quantity = parameter(
        "mV", "The slope factor. A smaller value gives a sharper spike onset."
    )
    reset: pq.Quantity = parameter("mV", "The voltage at the end of the refractory period.")
    refractory_period: pq.Quantity = parameter(
        "ms", "The time from a spike's peak to the reset.", 2.0
    )
    onset_margin: pq.Quantity = parameter(
        "mV", "The voltage above the threshold at which a spike starts.", 30.0
    )
    rise_time: pq.Quantity = parameter("ms", "The time from a spike's onset to its peak.", 0.0)
    peak: pq.Quantity = parameter("mV", "The voltage up to which a spike is drawn.", 30.0)
    leak_jump: pq.Quantity = parameter(
        "Hz", "The rise of the leak rate (1/tau) after a spike.", 0.0
    )
    leak_decay: pq.Quantity = parameter(
        "ms", "The time constant of the leak rate's recovery after a spike.", 1000.0
    )
    rest_jump: pq.Quantity = parameter(
        "mV", "The shift of the resting potential after a spike.", 0.0
    )
    rest_decay: pq.Quantity = parameter(
        "ms", "The time constant of the resting potential's shift.", 1000.0
    )
    sag: pq.Quantity = parameter(
        "mV", "A second, usually slower shift of the resting potential after a spike.", 0.0
    )
    sag_decay: pq.Quantity = parameter(
        "ms", "The time constant of the resting potential's second shift.", 1000.0
    )
    threshold_jump: pq.Quantity = parameter("mV", "The rise of the threshold after a spike.", 0.0)
    threshold_decay: pq.Quantity = parameter(
        "ms", "The time constant of the threshold's recovery after a spike.", 1000.0
    )
    measurement: "Measurement | None" = None

    def __post_init__(self) -> None:
        check_ranges(self, positive="slope_factor")
        p = self.si
        leaks = 1 / p.time_constant, 1 / p.time_constant + p.leak_jump
        if min(leaks) <= 0 or max(leaks) * _SHORTEST_TIME_CONSTANT_S > 1:
            raise InputError(
                f"The time constant must stay above {_SHORTEST_TIME_CONSTANT_S * 1e3:g} ms, even "
                "after a spike. Check time_constant and leak_jump."
            )

    @classmethod
    def from_si(cls, values: Parameters, measurement: "Measurement | None" = None) -> "EIF":
        """Create a model from its parameters in SI units, as `si` returns them.

        Parameters
        ----------
        values : Parameters
            A named tuple of plain numbers in SI units.
        measurement : Measurement, optional
            The curves to which the parameters were fitted.
        """
        return cls(**as_quantities(cls, values._asdict()), measurement=measurement)

    @property
    def si(self) -> Parameters:
        """The parameters as a named tuple of plain numbers in SI units."""
        return Parameters(**si_values(self))

    @property
    def refractory(self) -> bool:
        """Whether anything relaxes after a spike: the rEIF, as opposed to the EIF."""
        p = self.si
        return any((p.leak_jump, p.rest_jump, p.sag, p.threshold_jump))

    @property
    def parameters(self) -> dict[str, pq.Quantity]:
        """The parameters by name. A plain EIF leaves out the relaxations."""
        unused = () if self.refractory else Parameters._field_defaults
        values = as_quantities(self, si_values(self))
        return {name: value for name, value in values.items() if name not in unused}

    def simulate(self, current: neo.AnalogSignal) -> Response:
        """Return the voltage and the spikes that `current` evokes, starting from rest.

        Parameters
        ----------
        current : neo.AnalogSignal
            The injected current, in any unit and at any rate. Each sample holds until the next.

        Returns
        -------
        Response
            The response, with ``voltage`` in mV and ``spikes`` in s at the times of the peaks.
        """
        amperes = driving_current(current)
        return Response.of(current, *respond(self.si, amperes, rate_of(current)))

    def membrane_current(
        self, voltage: pq.Quantity, since_spike: pq.Quantity | None = None
    ) -> pq.Quantity:
        """Return the membrane current at the given voltages, which is the model's I-V curve.

        Parameters
        ----------
        voltage : Quantity
            One voltage or many, in any unit of voltage.
        since_spike : Quantity, optional
            The time since the last spike's peak, in any unit of time. By default the cell has fully
            recovered.

        Returns
        -------
        Quantity
            The membrane current in pA, with outward current positive.
        """
        p, volts = self.si, magnitudes(voltage, pq.V, "voltage")
        since = np.inf if since_spike is None else magnitudes(since_spike, pq.s, "since_spike")
        return -p.capacitance * drift(p, volts, since) * 1e12 * pq.pA

    def __repr__(self) -> str:
        return describe(self, "rEIF" if self.refractory else "EIF")
