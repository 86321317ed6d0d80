"""A cell's impedance against frequency, from noise, chirps or multi-sines."""

import warnings
from typing import Any

import quantities as pq

from nwbcomp.core.errors import NwbcompWarning
from nwbcomp.core.segments import signal_pairs
from nwbcomp.core.sweep import Sweep
from nwbcomp.traces.impedance.profile import HIGHEST, ImpedanceProfile, profile_of
from nwbcomp.traces.impedance.trials import trials


def impedance_profile(
    voltage: Any, current: Any, *, highest: pq.Quantity = HIGHEST
) -> ImpedanceProfile:
    """Return the impedance ``Z(f) = V(f) / I(f)``, with its resonance.

    Parameters
    ----------
    voltage, current : neo.AnalogSignal, or lists of them
        A compensated, subthreshold response to noise, a chirp or a multi-sine. Several sweeps are
        averaged. Consecutive sweeps of opposite sign are also checked for linearity.
    highest : Quantity
        The highest frequency to report, in any unit of frequency; by default 300 Hz.

    Returns
    -------
    ImpedanceProfile
        The impedance in MOhm against frequency in Hz. Frequencies at which the error exceeds 20%
        are left out.

    Raises
    ------
    EstimationError
        If the current does not fluctuate, or the voltage does not follow it.

    Examples
    --------
    >>> from nwbcomp.simulation import PassiveCell, Rig, chirp
    >>> recording = Rig(PassiveCell()).record(chirp(2 * pq.s, lowest=1 * pq.Hz))
    >>> profile = impedance_profile(recording.membrane, recording.current)
    >>> round(float(profile.magnitude[0]), -1), profile.resonance_strength
    (100.0, 1.0)
    """
    sweeps = [Sweep.from_signals(*pair) for pair in signal_pairs(voltage, current)]
    profile = profile_of(sweeps, list(trials(sweeps)), highest)
    for warning in profile.warnings:
        warnings.warn(warning, NwbcompWarning, stacklevel=2)
    return profile
