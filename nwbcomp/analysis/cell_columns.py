"""The features of a cell, in the groups that are measured and shown together."""

from collections.abc import Iterable, Sequence

import numpy as np

from nwbcomp.analysis.columns import Columns

#: Each feature's value in SI units, or a text that says why the feature is missing.
Features = dict[str, float | str]
NO_ERROR = "the compensation method does not estimate it"
ONE_SWEEP = "it cannot be measured from a single sweep"

_ERROR = "The error of the threshold that comes from the uncertainty of the electrode estimate."


def or_else(value: float, reason: str) -> float | str:
    """Return `value`, or the `reason` for its being NaN."""
    return reason if np.isnan(value) else float(value)


def with_errors(
    names: Sequence[str],
    values: Iterable[float] | str,
    errors: Iterable[float] = (),
    count: int = 0,
    reason: str = "",
) -> Features:
    """Return passive features with their errors and sweep counts.

    If `values` is a text, all the features are missing for that reason.
    """
    if isinstance(values, str):
        return with_errors(names, [np.nan] * len(names), [np.nan] * len(names), reason=values)
    features: Features = {}
    for name, value, error in zip(names, values, errors, strict=True):
        features[name] = or_else(value, reason)
        features[f"{name}_error"] = reason if np.isnan(value) else or_else(error, ONE_SWEEP)
        features[f"{name}_sweep_count"] = 0 if np.isnan(value) else count
    return features


def _passive(name: str, unit: str, what: str, definition: str) -> Columns:
    return {
        name: (unit, f"The {what}: {definition}."),
        f"{name}_error": (
            unit,
            f"The standard error of the {what}, including the scatter between sweeps.",
        ),
        f"{name}_sweep_count": ("1", f"The number of sweeps used to measure the {what}."),
    }


PASSIVE: Columns = {
    **_passive(
        "rest",
        "volts",
        "resting potential",
        "the median voltage before the stimuli, in sweeps without a holding current",
    ),
    "held_potential": (
        "volts",
        "The median voltage before the stimuli at the cell's usual holding current, if it has one.",
    ),
    **_passive(
        "input_resistance",
        "ohms",
        "input resistance",
        "the steady-state deflection per unit current in small steps",
    ),
    **_passive(
        "peak_input_resistance",
        "ohms",
        "peak input resistance",
        "the slope of the peak deflection against the current, as in IPFX",
    ),
    **_passive(
        "time_constant",
        "seconds",
        "membrane time constant",
        "the decay time of an exponential fitted to the mean response to small steps",
    ),
    **_passive(
        "capacitance",
        "farads",
        "membrane capacitance",
        "the time constant divided by the input resistance before any sag",
    ),
    **_passive(
        "sag",
        "1",
        "sag ratio",
        "the fraction of the peak hyperpolarisation that is lost by the steady state, in "
        "the steps that come nearest to -100 mV",
    ),
    "rebound_spikes": (
        "1",
        "The number of spikes within 500 ms after a hyperpolarising step, for the step size "
        "that gives the most.",
    ),
}
FIRING: Columns = {
    "rheobase": (
        "amperes",
        "The rheobase: the weakest step that makes the cell fire, provided that a repeat or "
        "the next stronger step does too.",
    ),
    "silent_step": (
        "amperes",
        "The next weaker step below the rheobase. The true rheobase lies between the two.",
    ),
    "fi_slope": (
        "hertz/ampere",
        "The slope of the f-I curve from the rheobase to the highest rate.",
    ),
    "rheobase_latency": (
        "seconds",
        "The time from the onset of the rheobase step to the threshold of its first spike.",
    ),
    "latency": (
        "seconds",
        ("The first spike's latency in the step nearest to 40 pA above the rheobase, as in IPFX."),
    ),
    "adaptation": (
        "1",
        "The adaptation index of IPFX: the mean, over pairs of consecutive interspike "
        "intervals, of their difference divided by their sum.",
    ),
    "adaptation_step": (
        "amperes",
        "The step in which adaptation was measured: the step used for the latency, or the "
        "next stronger step with three spikes.",
    ),
    "highest_rate": ("hertz", "The highest mean firing rate in any step."),
    "highest_instantaneous_rate": (
        "hertz",
        "The reciprocal of the shortest interspike interval in any step.",
    ),
    "bursts": (
        "1",
        ("The largest number of bursts in a step, among the steps up to the highest firing rate."),
    ),
    "burst_index": (
        "1",
        "The index of the strongest burst: the difference between the firing rates in and "
        "beside the burst, divided by their sum.",
    ),
    "pauses": (
        "1",
        "The largest number of pauses (intervals over three times the median) in a step, "
        "among the steps up to the highest firing rate.",
    ),
    "pause_share": ("1", "The largest fraction of a step that the cell spends in pauses."),
}
#: The features of the first spike at rheobase, keyed by their columns in the table of spikes.
OF_THE_SPIKE = {
    "threshold_voltage": (
        "spike_threshold",
        "volts",
        "The threshold: the voltage at which dV/dt reaches 5% of the upstroke, as in IPFX.",
    ),
    "threshold_error": ("spike_threshold_error", "volts", _ERROR),
    "peak": ("spike_peak", "volts", "The voltage at the spike's peak."),
    "height_from_threshold": (
        "spike_height",
        "volts",
        "The spike's height from threshold to peak.",
    ),
    "height_error": (
        "spike_height_error",
        "volts",
        "The error of the spike's height that comes from the electrode, including any "
        "blunting that was not restored.",
    ),
    "blunting": (
        "spike_blunting",
        "volts",
        "The voltage by which the electrode's low-pass filtering lowers the spike's peak.",
    ),
    "half_width_from_threshold": (
        "half_width_from_threshold",
        "seconds",
        "The spike's width halfway between threshold and peak.",
    ),
    "half_width_from_trough": (
        "half_width_from_trough",
        "seconds",
        "The spike's width halfway between the fast trough and the peak, as in IPFX.",
    ),
    "upstroke": ("upstroke", "volts/second", "The spike's fastest rate of rise."),
    "downstroke": (
        "downstroke",
        "volts/second",
        "The spike's fastest rate of fall, which is negative.",
    ),
    "upstroke_downstroke_ratio": (
        "upstroke_downstroke_ratio",
        "1",
        "The spike's upstroke divided by the size of its downstroke.",
    ),
    "fast_ahp": (
        "fast_ahp",
        "volts",
        ("The fast afterhyperpolarisation: the depth of IPFX's fast trough below the threshold."),
    ),
    "medium_ahp": (
        "medium_ahp",
        "volts",
        ("The medium afterhyperpolarisation: the depth of IPFX's slow trough below the threshold."),
    ),
    "deepest_ahp": (
        "deepest_ahp",
        "volts",
        "The depth below the threshold of the lowest voltage after the spike, up to the next "
        "spike or for 300 ms.",
    ),
    "adp": (
        "adp",
        "volts",
        "The height of the afterdepolarisation above the fast trough, as in IPFX.",
    ),
}
SPIKE: Columns = {
    name: (
        unit,
        f"{text} It is measured on the first spike at rheobase, and averaged over repeats.",
    )
    for name, unit, text in OF_THE_SPIKE.values()
}
SPONTANEOUS: Columns = {
    "spontaneous_rate": (
        "hertz",
        "The firing rate without a stimulus, at the holding current nearest to zero.",
    ),
}
RAMPS: Columns = {
    "ramp_threshold": (
        "volts",
        "The mean threshold of the first spike in each rising ramp, as in IPFX.",
    ),
    "ramp_threshold_error": ("volts", _ERROR),
    "ramp_rheobase": (
        "amperes",
        "The median current at the first spike of a ramp, measured from the holding current.",
    ),
}
PULSES: Columns = {
    "pulse_threshold": (
        "volts",
        "The mean threshold of the spikes evoked by short pulses, as in IPFX.",
    ),
    "pulse_threshold_error": ("volts", _ERROR),
    "pulse_amplitude": ("amperes", "The amplitude of the weakest short pulse that evoked a spike."),
    "pulse_duration": (
        "seconds",
        "The duration of the short pulses that were used: the shortest in which a threshold "
        "could be measured.",
    ),
}
CHIRPS: Columns = {
    "resonance_frequency": (
        "hertz",
        "The frequency at which the impedance peaks, in the chirps without spikes.",
    ),
    "resonance_strength": (
        "1",
        "The resonance strength (Q): the peak impedance divided by the impedance at the "
        "lowest frequencies.",
    ),
}
RECORDING: Columns = {
    "access_resistance": (
        "ohms",
        "The median access resistance of the sweeps, before any bridge balance.",
    ),
    "access_resistance_error": ("ohms", "The standard error of the access resistance."),
    "access_change": (
        "1",
        "The largest change of the access resistance since the first sweeps, as a fraction "
        "of its first value.",
    ),
    "rest_change": (
        "volts",
        "The largest change of the resting potential since the first sweeps, at the usual "
        "holding current.",
    ),
    "holding_current": ("amperes", "The median holding current of the sweeps."),
    "subtracted_junction_potential": (
        "volts",
        "The junction potential that the voltages are corrected for, here or at acquisition.",
    ),
    "noise": (
        "volts",
        "The median fast noise of the sweeps: the RMS of the voltage within 1.5 ms.",
    ),
    "clamp_capacitance": (
        "farads",
        "The median membrane capacitance from the membrane tests in voltage clamp.",
    ),
}
COUNTS: Columns = {
    "passed_sweep_count": ("1", "The number of sweeps that passed quality control."),
    "failed_sweep_count": ("1", "The number of sweeps that failed quality control."),
    "excluded_sweep_count": ("1", "The number of sweeps that the user excluded."),
    "skipped_sweep_count": (
        "1",
        "The number of current-clamp sweeps that could not be compensated.",
    ),
}

#: The groups of features, keyed by their titles.
GROUPS = {
    "Passive properties": PASSIVE,
    "Firing": {**FIRING, **SPONTANEOUS},
    "The first spike at rheobase": SPIKE,
    "Ramps, short pulses and chirps": {**RAMPS, **PULSES, **CHIRPS},
    "The recording": RECORDING,
}
FEATURE_COLUMNS: Columns = {k: v for columns in GROUPS.values() for k, v in columns.items()}
