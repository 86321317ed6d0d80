"""Fitting a generalized integrate-and-fire model to Neo signals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import quantities as pq

from nwbcomp.core.errors import InputError, warn
from nwbcomp.core.units import Array, magnitude
from nwbcomp.models.gif.dynamics import GIFParameters, forced_voltage, respond
from nwbcomp.models.gif.measurement import GIFMeasurement, tables
from nwbcomp.models.gif.model import GIF
from nwbcomp.models.gif.subthreshold import BEFORE_ONSET_S, fit_subthreshold
from nwbcomp.models.gif.threshold import fit_threshold
from nwbcomp.models.spiking import checks, shape
from nwbcomp.models.spiking.capacitance import Charging
from nwbcomp.models.spiking.parameters import as_quantities
from nwbcomp.models.spiking.shape import SpikeShapes
from nwbcomp.models.spiking.sweeps import SpikingSweep, as_spiking_sweeps, times_within

CITATION = (
    "Pozzorini C, Mensi S, Hagens O, Naud R, Koch C, Gerstner W (2015). Automated high-throughput "
    "characterization of single neurons by means of simplified spiking models. PLoS Comput Biol "
    "11:e1004275. doi:10.1371/journal.pcbi.1004275"
)
COUPLING_CITATION = (
    "Mensi S, Hagens O, Gerstner W, Pozzorini C (2016). Enhanced sensitivity to rapid input "
    "fluctuations by nonlinear threshold dynamics in neocortical pyramidal neurons. PLoS Comput "
    "Biol 12:e1004761. doi:10.1371/journal.pcbi.1004761"
)

#: The time constants of eta and gamma. At this spacing, their sum can follow any smooth decay.
DECAYS_S = np.array([3, 10, 30, 100, 300, 1000, 3000]) * 1e-3
# A sweep does not show the spikes before it, so a term must fade within this share of the longest
# sweep. The two fastest terms are always kept.
_LONGEST_DECAY_SHARE, _FEWEST_DECAYS = 1 / 3, 2
# The first count gives two spikes for each unknown of the plain threshold.
_FEWEST_SPIKES, _GOOD_SPIKES = 20, 200
# A user may ask for any refractory period in this range, which covers all spikes.
_SHORTEST_PAUSE_S, _LONGEST_PAUSE_S = 5e-4, 0.1


def fit_gif(
    voltage: Any,
    current: Any,
    coupled: bool = False,
    *,
    refractory_period: pq.Quantity | None = None,
) -> GIF:
    """Fit a generalized integrate-and-fire model (Pozzorini et al. 2015; Mensi et al. 2016).

    The membrane's equation is a linear regression on dV/dt between spikes. The threshold then
    maximises the likelihood of the recorded spikes, given the model's own voltage.

    Parameters
    ----------
    voltage, current : neo.AnalogSignal, or lists of them
        The compensated voltage and the fluctuating current of one or several sweeps of one cell, in
        any units. The fit needs at least 20 spikes, and about 200 give a good fit.
    coupled : bool
        Whether the threshold also follows the voltage (the iGIF).
    refractory_period : Quantity, optional
        The time from a spike's peak to the reset, in any unit of time. By default it is the
        measured duration of the downswing, between 2 and 10 ms.

    Returns
    -------
    GIF
        The fitted model, whose parameters are quantities. Its ``measurement`` holds the curves and
        the errors.

    Raises
    ------
    InputError
        If the signals' units, timing or sizes are wrong.
    EstimationError
        If there are too few spikes, or the voltage or the spikes do not follow the current.

    Warns
    -----
    NwbcompWarning
        For each of ``measurement.warnings``, such as a voltage that looks uncompensated.

    Examples
    --------
    >>> from nwbcomp.models import GIF
    >>> cell = GIF(capacitance=200 * pq.pF, time_constant=20 * pq.ms, rest=-65 * pq.mV,
    ...            threshold=-50 * pq.mV, softness=1 * pq.mV, reset=-55 * pq.mV)
    >>> noise = nwbcomp.simulation.two_timescale_noise(10 * pq.s, mean=120 * pq.pA)
    >>> model = fit_gif(cell.simulate(noise).voltage, noise)
    >>> print(model.capacitance.round(), model.threshold.round(), model.softness.round())
    200.0 pF -50.0 mV 1.0 mV
    """
    pause = pause_in_seconds(refractory_period)
    model = fit_sweeps(as_spiking_sweeps(voltage, current), coupled, pause)
    warn(model.measurement.warnings if model.measurement else ())
    return model


def pause_in_seconds(refractory_period: Any) -> float | None:
    """Check the user's refractory period, and return it in seconds."""
    if refractory_period is None:
        return None
    seconds = magnitude(refractory_period, pq.s, "the refractory period")
    if not _SHORTEST_PAUSE_S <= seconds <= _LONGEST_PAUSE_S:
        raise InputError(
            f"The refractory period is {refractory_period}. Give {_SHORTEST_PAUSE_S * 1e3:g} to "
            f"{_LONGEST_PAUSE_S * 1e3:g} ms, enough to cover a spike's downswing."
        )
    return seconds


def fit_sweeps(sweeps: Sequence[SpikingSweep], coupled: bool, pause: float | None) -> GIF:
    """Run `fit_gif` on checked sweeps, and keep its warnings in the measurement."""
    checks.check_rate(sweeps)
    spikes = SpikeShapes.of(sweeps)
    checks.check_spike_count(
        len(spikes), "iGIF" if coupled else "GIF", _FEWEST_SPIKES, _GOOD_SPIKES
    )
    charging = Charging.of(sweeps, float(np.median(spikes.onset)))
    pause = pause or shape.refractory_period(sweeps, charging.capacitance())
    longest = _LONGEST_DECAY_SHARE * max(sweep.duration for sweep in sweeps)
    decays = DECAYS_S[: max(np.count_nonzero(longest >= DECAYS_S), _FEWEST_DECAYS)]
    membrane = fit_subthreshold(sweeps, pause, decays, charging.lag)
    passive = GIFParameters(
        capacitance=float(membrane.values[0]),
        time_constant=float(membrane.values[1]),
        rest=float(membrane.values[2]),
        threshold=np.nan,
        softness=np.nan,
        reset=shape.voltage_after(sweeps, pause),
        refractory_period=pause,
        rise_time=float(np.median(spikes.rise_time)),
        peak=float(np.median(spikes.peak)),
        eta=membrane.values[3:],
        eta_decays=decays,
        gamma=np.zeros(len(decays)),
        gamma_decays=decays,
        coupling=np.empty((0, 0)),
        coupling_voltages=np.empty(0),
        coupling_decays=np.empty(0),
    )
    traces = [forced_voltage(passive, sweep) for sweep in sweeps]
    threshold = fit_threshold(passive, sweeps, traces, bool(coupled))
    fitted, spreads = threshold.parameters, np.sqrt(np.diag(threshold.covariance))
    errors = dict(zip(fitted._fields, [*membrane.errors[:3], *spreads[:2]], strict=False))
    measurement = GIFMeasurement(
        **tables(membrane, threshold),
        errors=as_quantities(GIF, errors),
        lag=charging.lag * 1e3 * pq.ms,
        spike_count=len(spikes),
        duration=sum(sweep.duration for sweep in sweeps) * pq.s,
        explained_variance=_explained_variance(sweeps, traces, pause),
        information=threshold.information,
        warnings=(
            *checks.recording_warnings(sweeps, charging.lag),
            *checks.error_warnings(fitted, errors),
            *checks.firing_warnings(sweeps, _count_spikes(fitted, sweeps)),
        ),
    )
    return GIF(**as_quantities(GIF, fitted._asdict()), measurement=measurement)


def _explained_variance(
    sweeps: Sequence[SpikingSweep], traces: Sequence[Array], pause: float
) -> float:
    pairs = []
    for sweep, trace in zip(sweeps, traces, strict=True):
        between = sweep.known.copy()
        for onset, peak in zip(sweep.onsets, sweep.peaks, strict=True):
            between[max(onset - sweep.samples(BEFORE_ONSET_S), 0) : peak + sweep.samples(pause)] = 0
        pairs.append([sweep.voltage[between], trace[between]])
    recorded, predicted = np.concatenate(pairs, axis=1)
    return float(1 - np.mean((recorded - predicted) ** 2) / recorded.var())


def _count_spikes(p: GIFParameters, sweeps: Sequence[SpikingSweep]) -> int:
    """Count the spikes in one run of the model on the recorded parts of the sweeps' currents."""
    generator = checks.seed_generator(0)
    runs = ((s, respond(p, s.held_current, s.rate, generator)[1]) for s in sweeps)
    return sum(len(times_within(times, sweep.recorded, sweep.rate)) for sweep, times in runs)
