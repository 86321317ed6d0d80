"""The exponential integrate-and-fire model as the user sees it."""

from dataclasses import MISSING, dataclass, field, fields
from typing import TYPE_CHECKING, Any, NamedTuple

import neo
import numpy as np
import quantities as pq

from nwbcomp.core.errors import InputError
from nwbcomp.core.trace import rate_of
from nwbcomp.core.units import magnitude, magnitudes, parse_unit
from nwbcomp.models.eif.dynamics import LONGEST_STEP_S, Parameters, drift, respond
from nwbcomp.models.response import Response, driving_current

if TYPE_CHECKING:
    from nwbcomp.models.eif.measurement import Measurement


class Meaning(NamedTuple):
    """A parameter's customary unit, its SI unit as NWB spells it, and a line about it."""

    unit: str
    si_unit: str
    description: str

    @property
    def scale(self) -> float:
        """The factor from the SI unit to the customary one."""
        return 1 / float(parse_unit(self.unit).magnitude)


#: The SI unit behind each customary one.
SI_UNITS = {"pF": "farads", "pA": "amperes", "ms": "seconds", "mV": "volts", "Hz": "hertz"}

_SHORTEST_TIME_CONSTANT_S = 2 * LONGEST_STEP_S  # Euler steps cannot follow a shorter one.


def _parameter(unit: str, description: str, default: float | None = None) -> Any:
    factory: Any = MISSING if default is None else lambda: default * getattr(pq, unit)
    meaning = Meaning(unit, SI_UNITS[unit], description)
    return field(default_factory=factory, metadata={"meaning": meaning})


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
    ends at `reset` after a further `refractory_period`. Get a model from `fit_eif`, build one, or
    vary one with ``dataclasses.replace``.

    Parameters
    ----------
    capacitance : Quantity
        Any unit of capacitance.
    time_constant : Quantity
        Any unit of time. The membrane's, long after a spike.
    rest, threshold : Quantity
        Any unit of voltage. E and V_T, long after a spike.
    slope_factor : Quantity
        Any unit of voltage. The smaller it is, the sharper a spike's onset.
    reset : Quantity
        Any unit of voltage. Where V starts again after a spike.
    refractory_period : Quantity
        Any unit of time; by default 2 ms. From the peak to the reset.
    onset_margin : Quantity
        Any unit of voltage; by default 30 mV. How far above V_T a spike starts.
    rise_time : Quantity
        Any unit of time; by default 0 ms. From the onset to the peak.
    peak : Quantity
        Any unit of voltage; by default 30 mV. The height to which a spike is drawn.
    leak_jump, leak_decay : Quantity
        Any units of rate and of time; by default 0 Hz and 1 s. The rise of 1/tau after a spike.
    rest_jump, rest_decay : Quantity
        Any units of voltage and of time; by default 0 mV and 1 s. The shift of E after a spike.
    sag, sag_decay : Quantity
        Likewise: a second, usually slower shift of E.
    threshold_jump, threshold_decay : Quantity
        Likewise: the rise of V_T after a spike.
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

    capacitance: pq.Quantity = _parameter("pF", "Membrane capacitance")
    time_constant: pq.Quantity = _parameter("ms", "Membrane time constant, long after a spike")
    rest: pq.Quantity = _parameter("mV", "Resting potential, long after a spike")
    threshold: pq.Quantity = _parameter("mV", "Threshold, long after a spike")
    slope_factor: pq.Quantity = _parameter("mV", "Sharpness of the spike's onset")
    reset: pq.Quantity = _parameter("mV", "Voltage at the end of the refractory period")
    refractory_period: pq.Quantity = _parameter("ms", "Time from the peak to the reset", 2.0)
    onset_margin: pq.Quantity = _parameter("mV", "Spike's onset above the threshold", 30.0)
    rise_time: pq.Quantity = _parameter("ms", "Time from the onset to the peak", 0.0)
    peak: pq.Quantity = _parameter("mV", "Height to which a spike is drawn", 30.0)
    leak_jump: pq.Quantity = _parameter("Hz", "Rise of 1/tau after a spike", 0.0)
    leak_decay: pq.Quantity = _parameter("ms", "Time constant of that rise", 1000.0)
    rest_jump: pq.Quantity = _parameter("mV", "Shift of the rest after a spike", 0.0)
    rest_decay: pq.Quantity = _parameter("ms", "Time constant of that shift", 1000.0)
    sag: pq.Quantity = _parameter("mV", "Second, usually slower shift of the rest", 0.0)
    sag_decay: pq.Quantity = _parameter("ms", "Time constant of that shift", 1000.0)
    threshold_jump: pq.Quantity = _parameter("mV", "Rise of the threshold after a spike", 0.0)
    threshold_decay: pq.Quantity = _parameter("ms", "Time constant of that rise", 1000.0)
    measurement: "Measurement | None" = None

    def __post_init__(self) -> None:
        _check(self.si)

    @classmethod
    def from_si(cls, values: Parameters, measurement: "Measurement | None" = None) -> "EIF":
        """The model whose `si` is `values`.

        Parameters
        ----------
        values : Parameters
            A named tuple of plain numbers in SI units.
        measurement : Measurement, optional
            The curves behind them.
        """
        quantities = {name: as_quantity(name, value) for name, value in values._asdict().items()}
        return cls(**quantities, measurement=measurement)

    @property
    def si(self) -> Parameters:
        """The parameters as a named tuple of plain numbers in SI units."""
        return Parameters._make(
            magnitude(getattr(self, name), parse_unit(meaning.si_unit), name)
            for name, meaning in MEANINGS.items()
        )

    @property
    def refractory(self) -> bool:
        """Whether anything relaxes after a spike: the rEIF, as opposed to the EIF."""
        p = self.si
        return any((p.leak_jump, p.rest_jump, p.sag, p.threshold_jump))

    @property
    def parameters(self) -> dict[str, pq.Quantity]:
        """The parameters by name; a plain EIF's leave out the relaxations."""
        unused = () if self.refractory else Parameters._field_defaults
        return {
            name: as_quantity(name, value)
            for name, value in self.si._asdict().items()
            if name not in unused
        }

    def simulate(self, current: neo.AnalogSignal) -> Response:
        """The voltage and the spikes that `current` evokes, starting from rest.

        Parameters
        ----------
        current : neo.AnalogSignal
            In any unit and at any rate. Each sample holds until the next.

        Returns
        -------
        Response
            With ``voltage`` in mV, and ``spikes`` in s at the times of the peaks.
        """
        amperes = driving_current(current)
        return Response.of(current, *respond(self.si, amperes, rate_of(current)))

    def membrane_current(
        self, voltage: pq.Quantity, since_spike: pq.Quantity | None = None
    ) -> pq.Quantity:
        """The model's I-V curve.

        Parameters
        ----------
        voltage : Quantity
            Any unit of voltage; one value or many.
        since_spike : Quantity, optional
            Any unit of time, from the last spike's peak. By default long after it.

        Returns
        -------
        Quantity
            In pA, outward positive.
        """
        p, volts = self.si, magnitudes(voltage, pq.V, "voltage")
        since = np.inf if since_spike is None else magnitudes(since_spike, pq.s, "since_spike")
        return -p.capacitance * drift(p, volts, since) * 1e12 * pq.pA

    def __repr__(self) -> str:
        errors = self.measurement.errors if self.measurement else {}
        lines = [f"<{'rEIF' if self.refractory else 'EIF'}"]
        for name, value in self.parameters.items():
            error = f" +- {float(errors[name]):.2g}" if name in errors else ""
            lines.append(f"{name:<18}{float(value):.4g}{error} {MEANINGS[name].unit}")
        if self.measurement:
            lines += [f"warning: {warning}" for warning in self.measurement.warnings]
        return "\n  ".join(lines) + ">"


#: Every parameter by name, in order.
MEANINGS: dict[str, Meaning] = {f.name: f.metadata["meaning"] for f in fields(EIF) if f.metadata}


def as_quantity(name: str, value: float) -> pq.Quantity:
    """A parameter's SI value in its customary unit."""
    return value * MEANINGS[name].scale * getattr(pq, MEANINGS[name].unit)


def _check(p: Parameters) -> None:
    for name, value in p._asdict().items():
        shown = as_quantity(name, value)
        if MEANINGS[name].unit == "mV" and abs(value) > 1:
            raise InputError(f"{name} is {shown}, far beyond any membrane's. Check its unit.")
        if name in ("rise_time", "refractory_period", "onset_margin"):
            if not 0 <= value <= 1:
                raise InputError(f"{name} is {shown}. Give a small value of zero or more.")
        elif (MEANINGS[name].unit in ("ms", "pF") or name == "slope_factor") and value <= 0:
            raise InputError(f"{name} is {shown}. Give a value above zero.")
    leaks = 1 / p.time_constant, 1 / p.time_constant + p.leak_jump
    if min(leaks) <= 0 or max(leaks) * _SHORTEST_TIME_CONSTANT_S > 1:
        raise InputError(
            f"the time constant must stay above {_SHORTEST_TIME_CONSTANT_S * 1e3:g} ms, after a "
            "spike too. Check time_constant and leak_jump."
        )
