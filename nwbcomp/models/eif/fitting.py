"""Fitting an exponential integrate-and-fire model to Neo signals."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import quantities as pq

from nwbcomp.core.errors import InputError, NwbcompWarning
from nwbcomp.core.filtering import hold_over_gaps
from nwbcomp.models.eif import refinement
from nwbcomp.models.eif.capacitance import LONGEST_LAG
from nwbcomp.models.eif.dynamics import Parameters, respond
from nwbcomp.models.eif.estimation import Estimate, estimate
from nwbcomp.models.eif.measurement import Measurement, tables
from nwbcomp.models.eif.model import EIF, as_quantity
from nwbcomp.models.eif.sweeps import SpikingSweep, checked_pairs

CITATION = (
    "Badel L, Lefort S, Brette R, Petersen CCH, Gerstner W, Richardson MJE (2008). Dynamic I-V "
    "curves are reliable predictors of naturalistic pyramidal-neuron voltage traces. "
    "J Neurophysiol 99:656-666. doi:10.1152/jn.01107.2007"
)

_SLOWEST_RATE = 2e3
_LARGEST_RELATIVE_ERROR = 0.25


def fit_eif(voltage: Any, current: Any, refractory: bool = True, *, refine: bool = False) -> EIF:
    """Fit an exponential integrate-and-fire model by the dynamic I-V method (Badel et al. 2008).

    The capacitance C minimises the variance of I/C - dV/dt at a fixed voltage. The mean of
    I - C dV/dt at each voltage, and at each time after a spike, is the I-V curve that the model
    is fitted to.

    Parameters
    ----------
    voltage, current : neo.AnalogSignal, or lists of them
        The compensated voltage and the fluctuating current of one or several sweeps of one cell.
        About 50 spikes are enough.
    refractory : bool
        Whether the leak, the rest and the threshold relax after each spike (the rEIF). If not,
        the model is the plain EIF with a hard reset.
    refine : bool
        Whether to adjust the threshold to the spike times afterwards, which the paper does not do.

    Returns
    -------
    EIF
        Its ``measurement`` holds the curves and the parameters' errors.

    Raises
    ------
    InputError
        If the signals' units, timing or sizes are wrong.
    EstimationError
        If there are too few spikes, or the voltage does not follow the current.

    Warns
    -----
    NwbcompWarning
        For each of ``measurement.warnings``, such as a voltage that looks uncompensated.
    """
    sweeps = [SpikingSweep.from_signals(*pair) for pair in checked_pairs(voltage, current)]
    model = fit_sweeps(sweeps, refractory, refine)
    for doubt in model.measurement.warnings if model.measurement else ():
        warnings.warn(doubt, NwbcompWarning, stacklevel=2)
    return model


def fit_sweeps(sweeps: Sequence[SpikingSweep], refractory: bool, refine: bool) -> EIF:
    """`fit_eif` on checked sweeps, keeping its warnings in the measurement."""
    if (rate := min(sweep.rate for sweep in sweeps)) < _SLOWEST_RATE:
        raise InputError(
            f"the voltage is sampled at {rate:g} Hz, too slowly to show how spikes begin. "
            f"Use a recording at {_SLOWEST_RATE:g} Hz or more, best 10 kHz."
        )
    refractory = bool(refractory)
    found = estimate(sweeps, refractory)
    errors = found.errors()
    parameters, refined = found.parameters, tuple(refinement.STEPS[refractory]) if refine else ()
    if refine:
        parameters = refinement.refine(parameters, sweeps, refractory)
    measurement = Measurement(
        **tables(found, refractory),
        errors={name: as_quantity(name, errors[name]) for name in errors if name not in refined},
        recovery=found.recovery * 1e3 * pq.ms,
        lag=found.charging.lag * 1e3 * pq.ms,
        spike_count=len(found.spikes),
        duration=sum(sweep.duration for sweep in sweeps) * pq.s,
        refined=refined,
        warnings=(*_doubts(found, errors, sweeps), *_firing_doubts(parameters, sweeps)),
    )
    return EIF.from_si(parameters, measurement)


def _doubts(
    found: Estimate, errors: dict[str, float], sweeps: Sequence[SpikingSweep]
) -> Iterator[str]:
    lag, fitted = found.charging.lag, found.parameters
    if not any(sweep.fluctuates for sweep in sweeps):
        yield (
            "the current hardly fluctuates, and steps or ramps do not separate the capacitance "
            "from the leak. Record the response to noise (see nwbcomp stimulus)."
        )
    elif lag < -0.95 * LONGEST_LAG and all(sweep.is_compensated for sweep in sweeps):
        yield (
            "the compensated voltage rises fastest in its first millisecond, as in a small soma on "
            "large dendrites. Such a cell has no single capacitance, and the model's is an "
            "average. If the compensation's verdict is not good, the electrode may be the cause."
        )
    elif lag < -0.95 * LONGEST_LAG:
        yield (
            "the voltage jumps with the current, as the drop across an electrode does, so every "
            "parameter is in doubt. Fit a compensated voltage."
        )
    elif lag > 0.95 * LONGEST_LAG:
        yield (
            f"the voltage trails the current by {LONGEST_LAG * 1e3:g} ms or more, so the "
            "capacitance is in doubt. Check for an over-balanced bridge or a very slow electrode."
        )
    for name in ("time_constant", "rest", "threshold", "slope_factor"):
        prior, value = found.priors[name], getattr(fitted, name)
        if np.isclose(value, [prior.low, prior.high], rtol=5e-3, atol=0).any():
            yield (
                f"{name} ended at its limit of {as_quantity(name, value).round(2)}, so the I-V "
                "curve does not have the model's form. Look at the curve before using the model."
            )
    for name in ("capacitance", "time_constant"):
        if not errors[name] < _LARGEST_RELATIVE_ERROR * getattr(fitted, name):
            yield (
                f"{name} is uncertain by more than {_LARGEST_RELATIVE_ERROR:.0%}. Record for "
                "longer, with a current that fluctuates more."
            )


def _firing_doubts(parameters: Parameters, sweeps: Sequence[SpikingSweep]) -> Iterator[str]:
    recorded = predicted = 0
    for sweep in sweeps:
        spikes = respond(parameters, hold_over_gaps(sweep.current), sweep.rate)[1]
        recorded += len(sweep.peaks)
        predicted += len(sweep.where_recorded(spikes))
    if not recorded / 2 <= predicted <= recorded * 2:
        yield (
            f"the model fires {predicted} spikes where the cell fired {recorded} in the fitted "
            "data, so it does not describe this cell's firing."
        )
