"""Measuring a rig from a file or from signals."""

from typing import Any

import neo
import quantities as pq

from nwbcomp.compensators.injected import injected_sweep
from nwbcomp.compensators.robust.rig import RigMeasurement, fit_rig
from nwbcomp.core.errors import InputError
from nwbcomp.core.plausibility import LARGEST_RESISTANCE
from nwbcomp.core.segments import SKIP_REASON, raw_pairs
from nwbcomp.core.sweep import same_rate
from nwbcomp.core.units import magnitude
from nwbcomp.io.formats import open_recording
from nwbcomp.io.nwb.pathless import is_one_file
from nwbcomp.io.options import ReadOptions

__all__ = ["RigMeasurement", "measure_rig"]

_SMALLEST_RESISTANCE_OHM = 1e5  # Model cells have megaohms, so less means a wrong unit.


def measure_rig(
    source: Any, current: Any = None, *, resistance: pq.Quantity, **reading: Any
) -> RigMeasurement:
    """Find an amplifier's current lead and its filter from a recording of a model cell.

    Parameters
    ----------
    source : a file as for `read`, neo.Block, neo.Segment, or neo.AnalogSignal or a list of them
        A current-clamp recording of steps or noise on a model cell or a bare resistor, or only its
        voltage.
    current : neo.AnalogSignal or a list of them, optional
        The command, in any unit of current, if `source` is the voltage.
    resistance : Quantity
        The model cell's electrode resistance, in any unit of resistance.
    **reading : optional
        For a file, as for `read`: ``sweeps``, ``voltage_unit`` and so on.

    Returns
    -------
    RigMeasurement
        The ``current_lead`` (the time by which the amplifier's current runs ahead of its command)
        and the filter's corner frequency ``lowpass``, as quantities. Apply them with
        ``Robust(**rig.settings)``, or ``save`` them for ``--rig``.

    Raises
    ------
    EstimationError
        If the recording does not determine both values. The message says what to record instead.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> cell, pipette = sim.PassiveCell(500 * pq.MOhm, 32 * pq.pF), sim.Pipette(10 * pq.MOhm)
    >>> model_cell = sim.Rig(cell, pipette, sim.Amplifier(cutoff=6 * pq.kHz))
    >>> recording = model_cell.record(sim.ornstein_uhlenbeck(1 * pq.s, rate=50 * pq.kHz))
    >>> rig = nwbcomp.measure_rig(recording.voltage, recording.current, resistance=10 * pq.MOhm)
    >>> round(float(rig.lowpass.rescale(pq.kHz)))
    6
    """
    ohms = checked_resistance(resistance)
    if is_one_file(source) and not isinstance(source, neo.core.baseneo.BaseNeo):
        with open_recording(source, ReadOptions.of(**reading)) as recording:
            source = recording.block()
        if all(reasons := [segment.annotations.get(SKIP_REASON) for segment in source.segments]):
            raise InputError(reasons[0])
    elif reading:
        raise InputError(f"{next(iter(reading))} is for reading a file. Leave it out for signals.")
    sweeps = [injected_sweep(pair) for pair in raw_pairs(source, current)]
    if not all(same_rate(sweep.rate, sweeps[0].rate) for sweep in sweeps):
        raise InputError("The sweeps differ in their sampling rate. Select sweeps with one rate.")
    return fit_rig(sweeps, ohms)


def checked_resistance(resistance: pq.Quantity) -> float:
    """Check the model cell's resistance, and return it in ohms."""
    ohms = magnitude(resistance, pq.ohm, "resistance")
    if not _SMALLEST_RESISTANCE_OHM <= ohms <= LARGEST_RESISTANCE:
        raise InputError(
            f"resistance is {resistance}. Give the model cell's resistance, such as 10 MOhm."
        )
    return ohms
