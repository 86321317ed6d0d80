"""Every feature that eFEL also has, on the same compensated traces of real cells.

Where the definitions differ, eFEL's is also applied to our spikes, which tests the stated cause.
"""

import os
from collections import defaultdict
from pathlib import Path

import efel
import numpy as np

import nwbcomp
from benchmarks.efel_terms import Terms
from benchmarks.tables import print_header, print_row

RECORDINGS = (
    "one_cell/171116sh_0018.abf",
    "one_cell/171116sh_0019.abf",
    "abf/17o05028_ic_steps.abf",
    "abf/File_axon_5.abf",
    "abf/PYR2.abf",
    "abf/2021_07_20_0010.abf",
    "heka/test_singleFP.dat",
    "nwb/LantyerEtAl2018_180817_ME_9_CC.nwb",
    "igor_pairs",
)

# Our column, eFEL's feature, and why they differ.
OF_SILENT_STEPS = [
    (
        "baseline_mV",
        "voltage_base",
        "eFEL averages the last tenth of the time before the step. We average the last 100 ms.",
    ),
    (
        "steady_state_mV",
        "steady_state_voltage_stimend",
        "eFEL averages the step's last tenth. We average its last fifth.",
    ),
    (
        "deflection_mV",
        "voltage_deflection",
        "eFEL subtracts the mean of all the time before the step from five samples near its end.",
    ),
    (
        "input_resistance_MOhm",
        "ohmic_input_resistance_vb_ssse",
        "eFEL uses its own baseline and steady state.",
    ),
    ("farthest_mV", "minimum_voltage", "eFEL takes one sample. We average 5 ms."),
    ("sag", "sag_ratio1", "eFEL uses its own baseline, steady state and minimum."),
    (
        "time_constant_ms",
        "time_constant",
        "eFEL fits a logarithm until the slope flattens. We fit an exponential from 10 to 98% of "
        "the deflection, for at most four rise times.",
    ),
]
OF_TRAINS = [
    ("spike_count", "spike_count_stimint", "eFEL misses spikes that stay below -20 mV."),
    ("rate_Hz", "mean_frequency", "eFEL divides by the time to its last spike."),
    ("latency_ms", "time_to_first_spike", "eFEL times the peak. We time the threshold."),
    ("first_interval_ms", "doublet_ISI", "eFEL times the peaks."),
    ("mean_interval_ms", "all_ISI_values", "eFEL times the peaks, and misses low spikes."),
    ("highest_instantaneous_rate_Hz", "all_ISI_values", "eFEL times the peaks."),
    ("interval_cv", "ISI_CV", "eFEL omits the first interval, and divides by n - 1."),
    ("adaptation", "adaptation_index2", "eFEL omits the first interval."),
    (
        "bursts",
        "strict_burst_number",
        "eFEL sets no limit on a burst's rate or length, and requires the intervals to differ by "
        "a factor of 2. We require a factor of 3.",
    ),
]
OF_FIRST_SPIKES = [
    ("peak_mV", "peak_voltage", "Both take the highest sample."),
    ("onset_mV", "AP_begin_voltage", "Both use 10 V/s. eFEL takes a sample, and we interpolate."),
    (
        "threshold_voltage_mV",
        "AP_begin_voltage",
        "Our threshold is at 5% of the upstroke. eFEL's is at 10 V/s, which a strong step alone "
        "can exceed.",
    ),
    ("height_from_threshold_mV", "AP_amplitude", "eFEL measures from its own threshold."),
    (
        "half_width_from_threshold_ms",
        "AP_duration_half_width",
        "eFEL measures from its own threshold, and counts whole samples.",
    ),
    (
        "upstroke_V_per_s",
        "AP_peak_upstroke",
        "eFEL's slopes span two sampling intervals. Ours span one.",
    ),
    (
        "downstroke_V_per_s",
        "AP_peak_downstroke",
        "eFEL's slopes span two sampling intervals. Ours span one.",
    ),
    (
        "fast_trough_mV",
        "min_AHP_values",
        "eFEL takes the first minimum. We take the point where the fall slows to 1% of the "
        "downstroke.",
    ),
    ("half_width_from_trough_ms", "spike_half_width", "eFEL measures from the first minimum."),
    ("fast_ahp_mV", "fast_AHP", "Both the threshold and the trough differ."),
    ("slow_trough_voltage_mV", "min_voltage_between_spikes", "Both take the lowest sample."),
    (
        "adp_mV",
        "ADP_peak_amplitude",
        "eFEL takes any rise before the slow trough. We require a hump within 5 ms, and count its "
        "absence as 0.",
    ),
]
# An array from eFEL is summarised by its first value, except for these columns.
SUMMARIES = {"mean_interval_ms": np.mean, "highest_instantaneous_rate_Hz": lambda x: 1e3 / x.min()}


def steps_of(path):
    """Yield each sweep's first step, with its spikes and its trace up to the step's end."""
    results = nwbcomp.compensate(nwbcomp.read(path))
    tables = nwbcomp.analysis.tabulate(results)
    for result in results:
        for _, step in tables.steps[tables.steps["sweep"] == result.name].head(1).iterrows():
            spikes = tables.spikes[tables.spikes["sweep"] == result.name]
            spikes = spikes[spikes["peak_time_s"].between(step["start_s"], step["stop_s"])]
            origin, rate = float(result.voltage.t_start.simplified), result.electrode.rate
            volts = result.voltage.rescale("mV").magnitude[:, 0].astype(float)
            volts = volts[: round((step["stop_s"] - origin + 0.005) * rate)]
            start, stop = ((step[name] - origin) * 1e3 for name in ("start_s", "stop_s"))
            times, peaks = (
                np.arange(len(volts)) * 1e3 / rate,
                (spikes["peak_time_s"] - origin) * 1e3,
            )
            step["input_resistance_MOhm"] = step["deflection_mV"] / step["amplitude_pA"] * 1e3
            yield step, spikes, Terms(times, volts, start, stop, step["amplitude_pA"], peaks)


def compare(step, spikes, terms):
    """Yield each column's difference from eFEL, by our definition and by eFEL's."""
    efel.set_setting("interp_step", terms.interval)
    efel.set_setting("strict_stiminterval", True)
    trace = {"T": terms.times, "V": terms.volts, "stimulus_current": [terms.amplitude / 1e3]}
    trace |= {"stim_start": [terms.start], "stim_end": [terms.stop]}
    if len(spikes):
        groups = (OF_TRAINS, step), (OF_FIRST_SPIKES, spikes.fillna({"adp_mV": 0}).iloc[0])
    else:
        groups = [(OF_SILENT_STEPS, step)] * (step["amplitude_pA"] < 0)
    for features, ours in groups:
        (found,) = efel.get_feature_values(
            [trace], [row[1] for row in features], raise_warnings=False
        )
        for name, theirs, _ in features:
            if found[theirs] is not None and len(found[theirs]) and np.isfinite(ours[name]):
                summary = SUMMARIES.get(name, lambda values: values[0])
                value = summary(found[theirs])
                try:
                    converted = summary(np.ravel(getattr(terms, theirs, lambda: np.nan)()))
                except (IndexError, ValueError):  # eFEL counts a spike that we do not.
                    converted = np.inf
                yield name, ours[name] - value, converted - value


def sizes(differences):
    known = np.abs(differences[~np.isnan(differences)])
    if not len(known):
        return ""
    return " / ".join(
        f"{round(size, 4):.2g}" for size in np.percentile(known, [50, 90], method="nearest")
    )


def main():
    differences = defaultdict(list)
    for name in RECORDINGS:
        for case in steps_of(Path(os.environ["NWBCOMP_TEST_DATA"], "recordings", name)):
            for feature, *both in compare(*case):
                differences[feature].append(both)
    title = f"Real: {len(RECORDINGS)} families of steps, compared with eFEL {efel.__version__}"
    print_header(
        title,
        "Our column",
        "eFEL's feature",
        "Steps",
        "Difference",
        "Cause of the difference",
        "Difference with eFEL's definition",
    )
    for name, theirs, why in OF_SILENT_STEPS + OF_TRAINS + OF_FIRST_SPIKES:
        plain, converted = np.reshape(differences[name], (-1, 2)).T
        print_row(f"`{name}`", f"`{theirs}`", len(plain), sizes(plain), why, sizes(converted))


if __name__ == "__main__":
    main()
