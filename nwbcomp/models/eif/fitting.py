"""Fitting an exponential integrate-and-fire model: the dynamic I-V method, step by step."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import quantities as pq

from nwbcomp.core.errors import warn
from nwbcomp.models.eif import refinement, regression
from nwbcomp.models.eif.dynamics import Parameters, relaxing
from nwbcomp.models.eif.measurement import Measurement, tables
from nwbcomp.models.eif.model import EIF
from nwbcomp.models.eif.regression import STRETCH_S, CurveFit, CurvePoints
from nwbcomp.models.spiking import checks, shape
from nwbcomp.models.spiking.capacitance import Charging
from nwbcomp.models.spiking.parameters import as_quantities
from nwbcomp.models.spiking.samples import Stretches, StretchSampler
from nwbcomp.models.spiking.shape import SpikeShapes
from nwbcomp.models.spiking.sweeps import SpikingSweep, as_spiking_sweeps

CITATION = (
    "Badel L, Lefort S, Brette R, Petersen CCH, Gerstner W, Richardson MJE (2008). Dynamic I-V "
    "curves are reliable predictors of naturalistic pyramidal-neuron voltage traces. "
    "J Neurophysiol 99:656-666. doi:10.1152/jn.01107.2007"
)

# The paper leaves this many seconds after each spike out of the dynamic I-V curve.
_RECOVERY_S = 0.2
# These are the fewest spikes that determine a threshold, and that also show how it relaxes.
_FEWEST_SPIKES = {"EIF": 10, "rEIF": 20}
_GOOD_SPIKES = 50  # The paper needs this many spikes for a clean fit.
_BELOW_ONSET_V = 8e-3  # The membrane is nearly passive this far below the spikes' onset.
# As in the paper, the curves follow the upswing until it rounds off. With a slow electrode, the
# rounding begins at about this share of the fastest rate of rise.
_ROUNDING_SHARE = 0.1
# In the upswing the voltage soon leaves the level that chose its bin. The level may trail the
# voltage by no more than this, which noise alone seldom reaches.
_LARGEST_TRAIL_V = 0.75e-3
# The paper resets its EIF to -55 mV, this far below its cells' mean threshold.
_HARD_RESET_V = 10e-3
# The recovered cell's curve should include the first share of the spikes, and the approach to them.
# So it begins at the second share of the shortest interval before those spikes.
_RECOVERED_SPIKES_SHARE, _INTERVAL_SHARE = 0.25, 0.75
# A search stops just short of its bound, so a value this near has reached it.
_AT_LIMIT_SHARE = 5e-3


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
        Whether the leak, the resting potential and the threshold relax after each spike (the
        refractory EIF, or rEIF). If not, the model is the plain EIF with a hard reset.
    refine : bool
        Whether to adjust the threshold to the spike times afterwards, which the paper does not do.

    Returns
    -------
    EIF
        The fitted model, whose parameters are quantities. Its ``measurement`` holds the curves and
        the errors.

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
    warn(model.measurement.warnings if model.measurement else ())
    return model


def fit_sweeps(sweeps: Sequence[SpikingSweep], refractory: bool, refine: bool) -> EIF:
    """Run `fit_eif` on checked sweeps, and keep its warnings in the measurement."""
    checks.check_rate(sweeps)
    refractory = bool(refractory)
    found = _estimate(sweeps, refractory)
    errors = found.errors()
    parameters, refined = found.parameters, tuple(refinement.STEPS_V[refractory]) if refine else ()
    if refine:
        parameters = refinement.refine(parameters, sweeps, refractory)
    predicted = sum(len(refinement.predict_spikes(parameters, sweep)) for sweep in sweeps)
    measurement = Measurement(
        **tables(found, refractory),
        errors=as_quantities(EIF, {name: errors[name] for name in errors if name not in refined}),
        recovery=found.recovery * 1e3 * pq.ms,
        lag=found.charging.lag * 1e3 * pq.ms,
        spike_count=len(found.spikes),
        duration=sum(sweep.duration for sweep in sweeps) * pq.s,
        refined=refined,
        warnings=(
            *checks.recording_warnings(sweeps, found.charging.lag),
            *_limit_warnings(found),
            *checks.error_warnings(found.parameters, errors),
            *checks.firing_warnings(sweeps, predicted),
        ),
    )
    return EIF.from_si(parameters, measurement)


def _estimate(sweeps: Sequence[SpikingSweep], refractory: bool) -> CurveFit:
    """Fit the rEIF to all I-V curves at once, or the EIF to the recovered cell's curve."""
    spikes = SpikeShapes.of(sweeps)
    kind, has_enough = "rEIF" if refractory else "EIF", len(spikes) >= _FEWEST_SPIKES["EIF"]
    otherwise = ", or fit the plain EIF (`refractory=False`)" * has_enough
    checks.check_spike_count(len(spikes), kind, _FEWEST_SPIKES[kind], _GOOD_SPIKES, otherwise)
    onset = float(np.median(spikes.onset))
    charging = Charging.of(sweeps, onset - _BELOW_ONSET_V)
    capacitance, recovery = charging.capacitance(), _recovery(spikes)
    pause = shape.refractory_period(sweeps, capacitance) if refractory else shape.LONGEST_PAUSE_S
    earliest = pause if refractory else recovery
    samples = _curve_samples(sweeps, earliest, charging)
    priors = regression.baseline(onset) | (regression.RELAXATIONS if refractory else {})
    start = Parameters(
        capacitance=capacitance,
        reset=shape.voltage_after(sweeps, pause),
        refractory_period=pause,
        onset_margin=0.0,
        rise_time=float(np.median(spikes.rise_time)),
        peak=float(np.median(spikes.peak)),
        **{name: prior.typical for name, prior in priors.items()},
    )
    fitted = regression.fit_curves(samples, recovery, start, priors)
    seen = spikes.interval >= earliest
    margin = np.median((spikes.onset - relaxing(fitted, spikes.interval)[2])[seen])
    fitted = fitted._replace(onset_margin=max(float(margin), fitted.slope_factor))
    if not refractory:
        fitted = fitted._replace(reset=min(fitted.reset, fitted.threshold - _HARD_RESET_V))
    fitted = refinement.choose_margin(fitted, sweeps)
    return CurveFit(fitted, priors, samples, charging, spikes, recovery)


def _curve_samples(
    sweeps: Sequence[SpikingSweep], earliest: float, charging: Charging
) -> Stretches:
    """Return the points of the I-V curves. Each bin is kept or dropped as a whole.

    Cutting each spike at a rate of rise would leave only the slow passages in the highest bins, and
    so would flatten the exponential.
    """
    sampler = StretchSampler(sweeps, STRETCH_S, STRETCH_S, earliest, lambda sweep: sweep.steepest)
    samples = sampler.samples(charging.lag)
    samples = replace(samples, level=np.maximum(samples.level, samples.voltage - _LARGEST_TRAIL_V))
    points, bins = CurvePoints.of(samples, charging.capacitance()), samples.slice_bins
    # Bins below the median voltage are kept, because the leak alone can be as fast in a small cell.
    is_upswing = points.voltage > np.median(samples.voltage)
    rounding = is_upswing & (points.drift > _ROUNDING_SHARE * points.drift.max())
    return samples[~rounding[bins.index]]


def _recovery(spikes: SpikeShapes) -> float:
    """Return the recovery time: the paper's 200 ms, or less if the cell seldom pauses so long."""
    wanted = max(_FEWEST_SPIKES["EIF"], int(len(spikes) * _RECOVERED_SPIKES_SHARE))
    longest = _INTERVAL_SHARE * np.sort(spikes.interval)[-wanted]
    return float(min(longest, _RECOVERY_S))


def _limit_warnings(found: CurveFit) -> Iterator[str]:
    for name, shown in as_quantities(EIF, found.parameters._asdict()).items():
        if name in ("time_constant", "rest", "threshold", "slope_factor"):
            prior, value = found.priors[name], getattr(found.parameters, name)
            if np.isclose(value, [prior.low, prior.high], rtol=_AT_LIMIT_SHARE, atol=0).any():
                yield (
                    f"The parameter {name} ended at its limit of {shown.round(2)}, so the I-V "
                    "curve does not have the model's form. Look at the curve before using the "
                    "model."
                )
