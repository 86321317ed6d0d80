"""How an electrode's resistance depends on the holding current."""

import dataclasses
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import quantities as pq
from scipy import stats

from nwbcomp.compensators.aec.method import AEC
from nwbcomp.core.errors import InputError, NwbcompWarning
from nwbcomp.core.segments import raw_pairs
from nwbcomp.core.trace import as_trace
from nwbcomp.core.units import magnitudes

# The means of noise stimuli on one holding current may differ by nearly this much.
_LEAST_SPREAD_A = 2e-11


@dataclass(frozen=True, eq=False)
class Nonlinearity:
    """The line ``resistance + slope * holding current`` through calibrations at several currents.

    `measure_nonlinearity` returns it.

    Parameters
    ----------
    holding_currents, resistances : Quantity
        Each calibration's mean current in nA, and its electrode resistance in MOhm.
    resistance : Quantity
        The line's value at zero current, in MOhm.
    slope, slope_error : Quantity
        The lambda of Brette et al. (2008) in MOhm/nA, and its standard error.
    p_value : float
        The probability that a linear electrode would give a slope this steep by chance.

    Examples
    --------
    >>> held, per_nA = [-1, 0, 1] * pq.nA, pq.MOhm / pq.nA
    >>> line = Nonlinearity(held, [76, 80, 84] * pq.MOhm, 80 * pq.MOhm, 4 * per_nA, 0 * per_nA, 0.0)
    >>> print(line.voltage_error(0.5 * pq.nA))
    1.0 mV
    """

    holding_currents: pq.Quantity
    resistances: pq.Quantity
    resistance: pq.Quantity
    slope: pq.Quantity
    slope_error: pq.Quantity
    p_value: float

    def voltage_error(self, current: pq.Quantity) -> pq.Quantity:
        """Return the residual error at a steady current, if the kernel was fitted at zero current.

        The error is ``slope * current ** 2``, in mV.

        Parameters
        ----------
        current : Quantity
            One or more steady currents, in any unit of current.
        """
        nanoamperes = magnitudes(current, pq.nA, "current")
        return float(self.slope) * nanoamperes**2 * pq.mV


def measure_nonlinearity(
    voltages: Any,
    currents: Any = None,
    *,
    holding_currents: pq.Quantity | None = None,
    method: AEC | None = None,
) -> Nonlinearity:
    """Calibrate on each sweep separately, and regress the resistance on the holding current.

    Parameters
    ----------
    voltages, currents : lists of neo.AnalogSignal
        Three or more sweeps of white noise on different holding currents. A block can be passed in
        place of both arguments.
    holding_currents : Quantity, optional
        For each sweep, a constant current that `currents` does not include, in any unit of current.
    method : AEC, optional
        The method whose settings the calibrations use. It is not modified.

    Returns
    -------
    Nonlinearity
        The line, with its slope in MOhm/nA.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> rig = sim.Rig(None, sim.Pipette(50 * pq.MOhm, nonlinearity=8 * pq.MOhm / pq.nA))
    >>> currents = [sim.white_noise(0.5 * pq.s, holding=k * 0.25 * pq.nA) for k in (-1, 0, 1)]
    >>> voltages = [rig.record(current, lead_in=0.5 * pq.s).voltage for current in currents]
    >>> print(measure_nonlinearity(voltages, currents).slope.round())
    8.0 megaohm/nA
    """
    pairs = raw_pairs(voltages, currents)
    held = np.array([np.nanmean(as_trace(i, pq.A, "current")[:]) for _, i in pairs])
    if holding_currents is not None:
        added = magnitudes(holding_currents, pq.A, "holding_currents")
        if added.shape != held.shape:
            raise InputError(
                f"There are {len(held)} sweeps. Give a holding current for each in "
                "`holding_currents=`."
            )
        held += added
    if len(held) < 3 or np.ptp(held) < _LEAST_SPREAD_A:
        raise InputError(
            f"The {len(held)} sweeps' holding currents span {np.ptp(held) * 1e12:.0f} pA. Give at "
            f"least three sweeps that span {_LEAST_SPREAD_A * 1e12:g} pA or more. If the stored "
            "currents do not include the holding currents, pass `holding_currents=`."
        )
    electrodes = [dataclasses.replace(method or AEC()).fit(*pair).electrode_ for pair in pairs]
    for current, electrode in zip(held, electrodes, strict=True):
        for warning in electrode.warnings:
            warnings.warn(f"At {current * 1e12:.0f} pA: {warning}", NwbcompWarning, stacklevel=2)
    megaohms = np.array([electrode.resistance[0] for electrode in electrodes]) / 1e6
    line = stats.linregress(held * 1e9, megaohms)
    return Nonlinearity(
        held * 1e9 * pq.nA,
        megaohms * pq.MOhm,
        line.intercept * pq.MOhm,
        line.slope * pq.MOhm / pq.nA,
        line.stderr * pq.MOhm / pq.nA,
        float(line.pvalue),
    )
