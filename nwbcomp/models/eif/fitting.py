"""Fitting an exponential integrate-and-fire model to Neo signals."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import quantities as pq

from nwbcomp.core.errors import InputError, NwbcompWarning
from nwbcomp.models.eif import refinement
from nwbcomp.models.eif.capacitance import LONGEST_LAG_S
from nwbcomp.models.eif.dynamics import Parameters
from nwbcomp.models.eif.estimation import CurveFit, estimate
from nwbcomp.models.eif.measurement import Measurement, tables
from nwbcomp.models.eif.model import EIF, as_quantity
from nwbcomp.models.eif.sweeps import SpikingSweep, as_spiking_sweeps

CITATION = (
    "Badel L, Lefort S, Brette R, Petersen CCH, Gerstner W, Richardson MJE (2008). Dynamic I-V "
    "curves are reliable predictors of naturalistic pyramidal-neuron voltage traces. "
    "J Neurophysiol 99:656-666. doi:10.1152/jn.01107.2007"
)

_SLOWEST_RATE_HZ = 2e3  # Any slower, and a spike's whole rise fits between two samples.
# Each limit for a warning trades false alarms against faults that pass in silence.
_LARGEST_RELATIVE_ERROR, _LARGEST_RATE_RATIO = 0.25, 2
# A search stops just short of its bound, so this near counts as having reached it.
_LIMITING_LAG_S, _AT_LIMIT_SHARE = 0.95 * LONGEST_LAG_S, 5e-3


def fit_eif(voltage: Any, current: Any, refractory: bool = True, *, refine: bool = False) -> EIF:
    """Fit an exponential integrate-and-fire model by the dynamic I-V method (Badel et al. 2008).

    The capacitance C minimises the variance of I/C - dV/dt at a fixed voltage. The mean of
    I - C dV/dt at each voltage, and at each time after a spike, is the I-V curve that the model
    is fitted to.

    Parameters
    ----------
    voltage, current : neo.AnalogSignal, or lists of them
        The compensated voltage and the fluctuating current of one or several sweeps of one cell,
        in any units. About 50 spikes are enough.
    refractory : bool
        Whether the leak, the rest and the threshold relax after each spike (the rEIF). If not,
        the model is the plain EIF with a hard reset.
    refine : bool
        Whether to adjust the threshold to the spike times afterwards, which the paper does not do.

    Returns
    -------
    EIF
        Its parameters are quantities. Its ``measurement`` holds the curves and the errors.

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

    Examples
    --------
    >>> from nwbcomp import simulation
    >>> rig = simulation.Rig(simulation.RefractoryEIFCell(), simulation.Pipette())
    >>> noise = simulation.two_timescale_noise(6 * pq.s, mean=120 * pq.pA, rate=10 * pq.kHz)
    >>> model = fit_eif(rig.record(noise).ideal, noise)
    >>> print(model.capacitance.round(-1), model.threshold.round())
    260.0 pF -42.0 mV
    """
    model = fit_sweeps(as_spiking_sweeps(voltage, current), refractory, refine)
    for message in model.measurement.warnings if model.measurement else ():
        warnings.warn(message, NwbcompWarning, stacklevel=2)
    return model


def fit_sweeps(sweeps: Sequence[SpikingSweep], refractory: bool, refine: bool) -> EIF:
    """`fit_eif` on checked sweeps, keeping its warnings in the measurement."""
    if (rate := min(sweep.rate for sweep in sweeps)) < _SLOWEST_RATE_HZ:
        raise InputError(
            f"the voltage is sampled at {rate:g} Hz, too slowly to show how spikes begin. "
            f"Use a recording at {_SLOWEST_RATE_HZ:g} Hz or more, best 10 kHz."
        )
    refractory = bool(refractory)
    found = estimate(sweeps, refractory)
    errors = found.errors()
    parameters, refined = found.parameters, tuple(refinement.STEPS_V[refractory]) if refine else ()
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
        warnings=(*_fit_warnings(found, errors, sweeps), *_firing_warnings(parameters, sweeps)),
    )
    return EIF.from_si(parameters, measurement)


def _fit_warnings(
    found: CurveFit, errors: dict[str, float], sweeps: Sequence[SpikingSweep]
) -> Iterator[str]:
    lag, fitted = found.charging.lag, found.parameters
    if not any(sweep.fluctuates for sweep in sweeps):
        yield (
            "the current hardly fluctuates, and steps or ramps do not separate the capacitance "
            "from the leak. Record the response to noise (see nwbcomp stimulus)."
        )
    elif lag < -_LIMITING_LAG_S and all(sweep.is_compensated for sweep in sweeps):
        yield (
            "the compensated voltage rises fastest in its first millisecond, as in a small soma on "
            "large dendrites. Such a cell has no single capacitance, and the model's is an "
            "average. If the compensation's verdict is not good, the electrode may be the cause."
        )
    elif lag < -_LIMITING_LAG_S:
        yield (
            "the voltage jumps with the current, as the drop across an electrode does, so every "
            "parameter is in doubt. Fit a compensated voltage."
        )
    elif lag > _LIMITING_LAG_S:
        yield (
            f"the voltage trails the current by {LONGEST_LAG_S * 1e3:g} ms or more, so the "
            "capacitance is in doubt. Check for an over-balanced bridge or a very slow electrode."
        )
    for name in ("time_constant", "rest", "threshold", "slope_factor"):
        prior, value = found.priors[name], getattr(fitted, name)
        if np.isclose(value, [prior.low, prior.high], rtol=_AT_LIMIT_SHARE, atol=0).any():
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


def _firing_warnings(parameters: Parameters, sweeps: Sequence[SpikingSweep]) -> Iterator[str]:
    recorded = sum(len(sweep.peaks) for sweep in sweeps)
    predicted = sum(len(sweep.predict_spikes(parameters)) for sweep in sweeps)
    if not recorded / _LARGEST_RATE_RATIO <= predicted <= recorded * _LARGEST_RATE_RATIO:
        yield (
            f"the model fires {predicted} spikes where the cell fired {recorded} in the fitted "
            "data, so it does not describe this cell's firing."
        )
