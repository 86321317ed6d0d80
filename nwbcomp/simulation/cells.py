"""Model cells, and the synaptic activity in them that the experimenter does not control."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np
import quantities as pq
from scipy.special import expit, exprel

from nwbcomp.core.errors import InputError
from nwbcomp.core.units import Array, check_integer
from nwbcomp.simulation.membrane import ExponentialFiring, GatedChannel, Kinetics, Membrane
from nwbcomp.simulation.parts import Part, quantity
from nwbcomp.simulation.stimuli import draw_fluctuations

# A smooth cable needs far fewer compartments, and each costs time in every step.
_MOST_COMPARTMENTS = 1000
# The reversal potential in volts and the time constant in seconds of each kind of synapse.
_SYNAPSES = {"excitation": (0.0, 2.7e-3), "inhibition": (-0.075, 10.5e-3)}


@dataclass(frozen=True, eq=False, repr=False)
class Dendrite(Part):
    """A passive cable with the soma's membrane time constant, as a chain of equal compartments.

    Parameters
    ----------
    capacitance : Quantity
        The capacitance of the whole cable, in any unit of capacitance; by default 120 pF.
    axial_resistance : Quantity
        The resistance from the soma to the last compartment, in any unit of resistance; by default
        150 MOhm.
    compartments : int
        The number of compartments. With one, the cell is the classic two-compartment model.

    Examples
    --------
    A dendrite draws current, so that 100 pA move a soma of 100 MOhm by less than 10 mV.

    >>> from nwbcomp import simulation as sim
    >>> cell = sim.PassiveCell(dendrite=sim.Dendrite())
    >>> round(float(sim.Rig(cell).record(sim.step(0.3 * pq.s)).unfiltered.max()), 1)
    -64.2
    """

    capacitance: pq.Quantity = quantity(120, pq.pF)
    axial_resistance: pq.Quantity = quantity(150, pq.MOhm)
    compartments: int = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer(self.compartments, "compartments", 1, _MOST_COMPARTMENTS)


class SimulatedCell(Part, ABC):
    """The base class of the model cells that a rig can record."""

    @abstractmethod
    def membrane(self) -> Membrane:
        """Return the cell's equations.

        Returns
        -------
        Membrane
            The cell's compartments, channels and firing rule, in SI units.
        """


@dataclass(frozen=True, eq=False, repr=False)
class PassiveCell(SimulatedCell):
    """A passive cell: a resistor and a capacitor in parallel, with an optional dendrite.

    Parameters
    ----------
    resistance : Quantity
        The resistance of the soma alone, in any unit of resistance; by default 100 MOhm.
    capacitance : Quantity
        The capacitance of the soma alone, in any unit of capacitance; by default 100 pF.
    rest : Quantity
        The resting potential. Any unit of voltage; by default -70 mV.
    dendrite : Dendrite, optional
        A passive cable that is attached to the soma.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> rig = sim.Rig(sim.PassiveCell(resistance=150 * pq.MOhm))
    >>> round(float(rig.record(sim.step(0.3 * pq.s, amplitude=100 * pq.pA)).unfiltered.max()), 1)
    -55.0
    """

    resistance: pq.Quantity = quantity(100, pq.MOhm)
    capacitance: pq.Quantity = quantity(100, pq.pF)
    rest: pq.Quantity = quantity(-70, pq.mV, "any")
    dendrite: Dendrite | None = None

    def membrane(self) -> Membrane:
        leak = 1 / self.si("resistance")
        return _build_passive(self.si("capacitance"), leak, self.si("rest"), self.dendrite)


@dataclass(frozen=True, eq=False, repr=False)
class RothmanManisCell(SimulatedCell):
    """The type I-c cell of the cochlear nucleus (Rothman and Manis 2003): 12 pF, 450 MOhm.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> rig = sim.Rig(sim.RothmanManisCell())
    >>> len(rig.record(sim.step(0.5 * pq.s, amplitude=50 * pq.pA)).spikes)
    15
    """

    def membrane(self) -> Membrane:
        m = _rothman_manis_gate(-38, 7, 10, (5, 18), (36, 25), 0.04)
        h = _rothman_manis_gate(-65, -6, 100, (7, 11), (10, 25), 0.6)
        n = _rothman_manis_gate(-15, 5, 100, (11, 24), (21, 23), 0.7, exponent=0.5)
        p = _rothman_manis_gate(-23, 6, 100, (4, 32), (5, 22), 5)
        r = _rothman_manis_gate(-76, -7, 1e5, (237, 12), (17, 14), 25)
        channels = [
            GatedChannel(1000e-9, 0.055, [(m, 3), (h, 1)]),  # Sodium.
            GatedChannel(0.85 * 150e-9, -0.070, [(n, 2)]),  # High-threshold potassium,
            GatedChannel(0.15 * 150e-9, -0.070, [(p, 1)]),  # in two parts.
            GatedChannel(0.5e-9, -0.043, [(r, 1)]),  # Hyperpolarisation-activated.
        ]
        return Membrane([12e-12], [2e-9], [], -0.065, channels)


@dataclass(frozen=True, eq=False, repr=False)
class CorticalCell(SimulatedCell):
    """A regular-spiking, adapting soma of 60 pF on a passive dendrite: about 100 MOhm in all.

    Its sodium and potassium currents have the kinetics of Traub and Miles, and a slow potassium
    current makes it adapt.

    Parameters
    ----------
    dendrite : Dendrite or None
        The cell's dendrite; by default ``Dendrite()``. With None, the cell has only a soma.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> recording = sim.Rig(sim.CorticalCell()).record(sim.step(0.5 * pq.s, amplitude=400 * pq.pA))
    >>> np.diff(recording.spikes.rescale(pq.ms).magnitude)[:4].round()  # The intervals lengthen.
    array([ 8.,  9., 14., 49.])
    """

    dendrite: Dendrite | None = field(default_factory=Dendrite)

    def membrane(self) -> Membrane:
        channels = [
            GatedChannel(4000e-9, 0.050, [(_sodium_activation, 3), (_sodium_inactivation, 1)]),
            GatedChannel(500e-9, -0.090, [(_potassium_activation, 4)]),
            GatedChannel(25e-9, -0.090, [(_slow_potassium_activation, 1)]),
        ]
        return replace(_build_passive(60e-12, 3e-9, -0.068, self.dendrite), channels=channels)


@dataclass(frozen=True, eq=False, repr=False)
class AdaptiveThresholdCell(SimulatedCell):
    """The exponential integrate-and-fire cell of Rossant et al. (2012), figure 8E-G.

    The cell has a resistance of 100 MOhm and a time constant of 5 ms. It rests at -70 mV, and is
    reset to that potential. Its threshold relaxes towards ``-67 mV + 4.3 mV * log(1 + exp((V + 69
    mV) / inactivation_slope))``.

    Parameters
    ----------
    inactivation_slope : Quantity
        The slope k_i, for which the paper gives no value. Any unit of voltage; by default 5 mV.
    threshold_time : Quantity
        The threshold's time constant tau, for which the paper gives no value. Any unit of time; by
        default 5 ms.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> rig = sim.Rig(sim.AdaptiveThresholdCell())
    >>> recording = rig.record(sim.step(0.5 * pq.s, amplitude=50 * pq.pA))
    >>> round(float(recording.threshold.min())), round(float(recording.threshold.max()))
    (-64, -62)
    """

    inactivation_slope: pq.Quantity = quantity(5, pq.mV)
    threshold_time: pq.Quantity = quantity(5, pq.ms)

    def membrane(self) -> Membrane:
        def shift(v: Array) -> tuple[Array, Array]:
            # theta_inf - V_T = k_a log(1 + exp((V - V_i) / k_i)); k_a = 4.3 mV, V_i = -69 mV.
            steady = 4.3e-3 * np.logaddexp(0, (v + 69) / (self.si("inactivation_slope") * 1e3))
            return steady, np.full_like(v, self.si("threshold_time") * 1e3)

        firing = ExponentialFiring(1e-3, threshold=-0.067, reset=-0.070, refractory=1e-3)
        return Membrane([50e-12], [10e-9], [], -0.070, firing=firing, threshold_shift=shift)


@dataclass(frozen=True, eq=False, repr=False)
class RefractoryEIFCell(SimulatedCell):
    """The refractory exponential integrate-and-fire cell of Badel et al. (2008), figures 2 and 3.

    ``dV/dt = (E - V + D exp((V - T) / D)) / tau + I / C``, where 1/tau, E and T jump at each
    spike's peak and relax back.

    Parameters
    ----------
    capacitance, time_constant : Quantity
        C and tau, long after a spike. Any units of capacitance and time; by default 260 pF and
        17.2 ms.
    rest, threshold, slope_factor : Quantity
        E, T and D, long after a spike. Any unit of voltage; by default -57, -42 and 1.51 mV.
    reset, refractory : Quantity
        The potential falls from the peak to `reset` within the time `refractory`. Any units of
        voltage and time; by default -38 mV and 2 ms.
    leak_jump, leak_decay : Quantity
        The change of 1/tau, and its time constant. Any units of frequency and time; by default
        0.05 per ms and 20 ms.
    rest_jumps, rest_decays : Quantity
        The changes of E and their time constants, with two terms each. Any units of voltage and
        time; by default 49.8 and -42.7 mV, and 32.8 and 42.9 ms.
    threshold_jump, threshold_decay : Quantity
        The change of T, and its time constant; by default 18.4 mV and 14 ms.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> rig = sim.Rig(sim.RefractoryEIFCell())
    >>> recording = rig.record(sim.step(0.5 * pq.s, amplitude=400 * pq.pA))
    >>> len(recording.spikes), round(float(recording.threshold.max()))
    (12, -24)
    """

    capacitance: pq.Quantity = quantity(260, pq.pF)
    time_constant: pq.Quantity = quantity(17.2, pq.ms)
    rest: pq.Quantity = quantity(-57, pq.mV, "any")
    threshold: pq.Quantity = quantity(-42, pq.mV, "any")
    slope_factor: pq.Quantity = quantity(1.51, pq.mV)
    reset: pq.Quantity = quantity(-38, pq.mV, "any")
    refractory: pq.Quantity = quantity(2, pq.ms)
    leak_jump: pq.Quantity = quantity(0.05, 1 / pq.ms, "not negative")
    leak_decay: pq.Quantity = quantity(20, pq.ms)
    rest_jumps: pq.Quantity = quantity([49.8, -42.7], pq.mV, "any", many=True)
    rest_decays: pq.Quantity = quantity([32.8, 42.9], pq.ms, many=True)
    threshold_jump: pq.Quantity = quantity(18.4, pq.mV, "any")
    threshold_decay: pq.Quantity = quantity(14, pq.ms)

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.si("rest_jumps")) != 2 or len(self.si("rest_decays")) != 2:
            raise InputError("rest_jumps and rest_decays need two values each. A jump may be zero.")

    def membrane(self) -> Membrane:
        si, capacitance = self.si, self.si("capacitance")
        return replace(
            _build_passive(capacitance, capacitance / si("time_constant"), si("rest"), None),
            firing=ExponentialFiring(*map(si, ExponentialFiring._fields)),
            relaxations=[
                (capacitance * si("leak_jump"), si("leak_decay")),
                *zip(si("rest_jumps"), si("rest_decays"), strict=True),
                (si("threshold_jump"), si("threshold_decay")),
            ],
        )


@dataclass(frozen=True, eq=False, repr=False)
class Background(Part):
    """Two fluctuating conductances at the soma, by default as strong as in an active cortex.

    Each is an Ornstein-Uhlenbeck process, cut off at zero. Excitation reverses at 0 mV and has a
    time constant of 2.7 ms; inhibition has -75 mV and 10.5 ms.

    Parameters
    ----------
    excitation, inhibition : Quantity
        The mean conductances. Any unit of conductance; by default 12 and 57 nS.
    excitation_std, inhibition_std : Quantity
        Their standard deviations. Any unit of conductance; by default 3 and 6.6 nS.

    Examples
    --------
    A cell that would rest at -70 mV is depolarised, and fluctuates.

    >>> from nwbcomp import simulation as sim
    >>> rig = sim.Rig(sim.PassiveCell(), background=sim.Background())
    >>> potential = rig.record(sim.step(1 * pq.s, amplitude=0 * pq.pA)).unfiltered
    >>> round(float(potential.mean())), round(float(potential.std()))
    (-63, 2)
    """

    excitation: pq.Quantity = quantity(12, pq.nS, "not negative")
    inhibition: pq.Quantity = quantity(57, pq.nS, "not negative")
    excitation_std: pq.Quantity = quantity(3, pq.nS, "not negative")
    inhibition_std: pq.Quantity = quantity(6.6, pq.nS, "not negative")

    def draw(self, count: int, rate: float, random: np.random.Generator) -> Array:
        """Return the total conductance at each sample, and the current that it passes at 0 V.

        Parameters
        ----------
        count : int
            The number of samples.
        rate : float
            The sampling rate in hertz.
        random : numpy.random.Generator
            The source of the fluctuations.

        Returns
        -------
        ndarray
            One row per sample, with the conductance in siemens and the current in amperes.
        """
        total = np.zeros((count, 2))
        for name, (reversal, time_constant) in _SYNAPSES.items():
            fluctuations = draw_fluctuations(count, time_constant * rate, random)
            conductance = np.maximum(self.si(name) + self.si(f"{name}_std") * fluctuations, 0)
            total += np.outer(conductance, [1, reversal])
        return total


def _build_passive(
    capacitance: float, leak: float, rest: float, dendrite: Dendrite | None
) -> Membrane:
    if dendrite is None:
        return Membrane([capacitance], [leak], [], rest)
    if not isinstance(dendrite, Dendrite):
        raise InputError(f"dendrite is {dendrite!r}. Give a simulation.Dendrite(), or None.")
    count = dendrite.compartments
    capacitances = [capacitance] + [dendrite.si("capacitance") / count] * count
    leaks = [each * leak / capacitance for each in capacitances]
    return Membrane(capacitances, leaks, [count / dendrite.si("axial_resistance")] * count, rest)


def _rothman_manis_gate(
    half: float,
    slope: float,
    scale: float,
    rising: tuple[float, float],
    falling: tuple[float, float],
    floor: float,
    exponent: float = 1.0,
) -> Kinetics:
    """Return a gate's kinetics in the form that all this model's gates share, in mV and ms.

    With `rising` as (a, b) and `falling` as (c, d)::

        x_inf = (1 + exp(-(V - half) / slope)) ** -exponent
        tau_x = scale / (a exp((V + 60) / b) + c exp(-(V + 60) / d)) + floor
    """

    def kinetics(v: Array) -> tuple[Array, Array]:
        u = v + 60
        speed = rising[0] * np.exp(u / rising[1]) + falling[0] * np.exp(-u / falling[1])
        return expit((v - half) / slope) ** exponent, scale / speed + floor

    return kinetics


def _convert_rates(opening: Array, closing: Array) -> tuple[Array, Array]:
    """Return a gate's steady state and time constant, from its alpha and beta per ms."""
    return opening / (opening + closing), 1 / (opening + closing)


def _sodium_activation(v: Array) -> tuple[Array, Array]:
    return _convert_rates(1.28 / exprel(-(v + 45) / 4), 1.4 / exprel((v + 18) / 5))


def _sodium_inactivation(v: Array) -> tuple[Array, Array]:
    return _convert_rates(0.128 * np.exp(-(v + 41) / 18), 4 * expit((v + 18) / 5))


def _potassium_activation(v: Array) -> tuple[Array, Array]:
    return _convert_rates(0.16 / exprel(-(v + 43) / 5), 0.5 * np.exp(-(v + 48) / 40))


def _slow_potassium_activation(v: Array) -> tuple[Array, Array]:
    return expit((v + 35) / 10), 600 / (3.3 * np.exp((v + 35) / 20) + np.exp(-(v + 35) / 20))
