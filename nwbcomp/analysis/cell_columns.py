"""The features of a cell, in the groups that are measured and shown together."""

from collections.abc import Iterable, Sequence

import numpy as np

from nwbcomp.analysis.columns import Columns

#: Each feature in SI units, or as text the reason why there is none.
Features = dict[str, float | str]
NO_ERROR = "the method of compensation does not give it"

_ERROR = "The standard error that the electrode's uncertainty adds."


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
    """Return passive features with their errors and their sweeps. Text is why all are empty."""
    if isinstance(values, str):
        return with_errors(names, [np.nan] * len(names), [np.nan] * len(names), reason=values)
    features: Features = {}
    for name, value, error in zip(names, values, errors, strict=True):
        features[name] = or_else(value, reason)
        features[f"{name}_error"] = reason if np.isnan(value) else or_else(error, "a single sweep")
        features[f"{name}_sweep_count"] = 0 if np.isnan(value) else count
    return features


def _passive(name: str, unit: str, text: str) -> Columns:
    return {
        name: (unit, text),
        f"{name}_error": (unit, "Its standard error, which includes the sweeps' scatter."),
        f"{name}_sweep_count": ("1", "The number of sweeps that it rests on."),
    }


PASSIVE: Columns = {
    **_passive(
        "rest", "volts", "The median voltage before the stimuli, without a holding current."
    ),
    "held_potential": ("volts", "That voltage at the usual holding current, if there is one."),
    **_passive(
        "input_resistance", "ohms", "The steady deflection per unit current, in small steps."
    ),
    **_passive("peak_input_resistance", "ohms", "The slope of the farthest deflection (IPFX)."),
    **_passive("time_constant", "seconds", "That of the mean charging in those small steps."),
    **_passive("capacitance", "farads", "The time constant over the resistance that is charged."),
    **_passive("sag", "1", "The sag of the steps that come nearest to -100 mV."),
    "rebound_spikes": ("1", "The most spikes within 500 ms after a size of hyperpolarising step."),
}
FIRING: Columns = {
    "rheobase": ("amperes", "The weakest step that fires, if a repeat or the next one does too."),
    "silent_step": ("amperes", "The next weaker step. The true rheobase lies between the two."),
    "fi_slope": (
        "hertz/ampere",
        "The slope of the f-I curve from the rheobase to the highest rate.",
    ),
    "rheobase_latency": ("seconds", "From the onset of the rheobase step to its first threshold."),
    "latency": ("seconds", "The same in the step nearest to 40 pA above the rheobase (IPFX)."),
    "adaptation": ("1", "Mean of the difference over the sum of consecutive intervals (IPFX)."),
    "adaptation_step": ("amperes", "Its step: the latency's, or the next with three spikes."),
    "highest_rate": ("hertz", "The most spikes per second of a step."),
    "highest_instantaneous_rate": ("hertz", "One over the shortest interval in any step."),
    "bursts": ("1", "The most in a step up to the highest rate. See the table of steps."),
    "burst_index": ("1", "Of the strongest burst: its rate less that beside it, over their sum."),
    "pauses": ("1", "Likewise the most intervals of over thrice the median."),
    "pause_share": ("1", "The greatest share of a step that they take."),
}
#: Each feature of the first spike at rheobase, after its column in the table of spikes.
OF_THE_SPIKE = {
    "threshold_voltage": ("spike_threshold", "volts", "Where dV/dt is 5% of the upstroke (IPFX)."),
    "threshold_error": ("spike_threshold_error", "volts", _ERROR),
    "peak": ("spike_peak", "volts", "The voltage at the peak."),
    "height_from_threshold": ("spike_height", "volts", "From threshold to peak."),
    "height_error": ("spike_height_error", "volts", f"{_ERROR} It includes unrestored blunting."),
    "blunting": ("spike_blunting", "volts", "How much the electrode's low-pass lowers the peak."),
    "half_width_from_threshold": (
        "half_width_from_threshold",
        "seconds",
        "Duration halfway between threshold and peak.",
    ),
    "half_width_from_trough": (
        "half_width_from_trough",
        "seconds",
        "Duration halfway between fast trough and peak (IPFX's width).",
    ),
    "upstroke": ("upstroke", "volts/second", "The fastest rise."),
    "downstroke": ("downstroke", "volts/second", "The fastest fall, which is negative."),
    "upstroke_downstroke_ratio": ("upstroke_downstroke_ratio", "1", "The ratio of their sizes."),
    "fast_ahp": ("fast_ahp", "volts", "Depth of IPFX's fast trough below the threshold."),
    "medium_ahp": ("medium_ahp", "volts", "Depth of IPFX's slow trough below the threshold."),
    "deepest_ahp": ("deepest_ahp", "volts", "Depth of the lowest voltage within 300 ms."),
    "adp": ("adp", "volts", "Height of IPFX's afterdepolarisation above the fast trough."),
}
SPIKE: Columns = {
    name: (unit, f"Of the first spike at rheobase, averaged over repeats. {text}")
    for name, unit, text in OF_THE_SPIKE.values()
}
SPONTANEOUS: Columns = {
    "spontaneous_rate": (
        "hertz",
        "Spikes per idle second, at the holding current nearest to zero.",
    ),
}
RAMPS: Columns = {
    "ramp_threshold": ("volts", "Mean threshold of the first spike of each rising ramp (IPFX)."),
    "ramp_threshold_error": ("volts", _ERROR),
    "ramp_rheobase": ("amperes", "The median current then, above the holding current."),
}
PULSES: Columns = {
    "pulse_threshold": ("volts", "Mean threshold of the spikes of short pulses (IPFX)."),
    "pulse_threshold_error": ("volts", _ERROR),
    "pulse_amplitude": ("amperes", "The weakest such pulse with a spike."),
    "pulse_duration": ("seconds", "Their duration: the shortest that showed a threshold."),
}
CHIRPS: Columns = {
    "resonance_frequency": ("hertz", "Where the impedance peaks, over the chirps without spikes."),
    "resonance_strength": ("1", "That peak over the impedance at the lowest frequencies (Q)."),
}
RECORDING: Columns = {
    "access_resistance": ("ohms", "The median over the sweeps, before any bridge balance."),
    "access_resistance_error": ("ohms", "Its standard error."),
    "access_change": ("1", "Its largest change since the first sweeps, as a share of theirs."),
    "rest_change": ("volts", "Likewise of the resting potential, at the usual holding current."),
    "holding_current": ("amperes", "The median over the sweeps."),
    "subtracted_junction_potential": (
        "volts",
        "The junction potential that the voltages are corrected for, here or at acquisition.",
    ),
    "noise": ("volts", "The median over the sweeps of the RMS within 1.5 ms."),
    "clamp_capacitance": ("farads", "The median capacitance of the membrane tests."),
}
COUNTS: Columns = {
    "passed_sweep_count": ("1", "Sweeps that passed quality control."),
    "failed_sweep_count": ("1", "Sweeps that did not."),
    "excluded_sweep_count": ("1", "Sweeps that the user left out."),
    "skipped_sweep_count": ("1", "Sweeps in current clamp that could not be compensated."),
}

#: The groups under their titles.
GROUPS = {
    "Passive properties": PASSIVE,
    "Firing": {**FIRING, **SPONTANEOUS},
    "The first spike at rheobase": SPIKE,
    "Ramps, short pulses and chirps": {**RAMPS, **PULSES, **CHIRPS},
    "The recording": RECORDING,
}
FEATURE_COLUMNS: Columns = {k: v for columns in GROUPS.values() for k, v in columns.items()}
