"""Our features of one layer 5 pyramidal cell, compared with those that its authors published.

The data are the Blue Brain Project's (EPFL; CC BY 4.0), from BlueBrain/SSCxEModelExamples.
"""

import json
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import quantities as pq

import nwbcomp
from benchmarks.efel_terms import Terms
from benchmarks.tables import print_header, print_row

# These are the authors' settings: the junction potential, the interval at which eFEL resamples,
# each protocol's step in ms, and for each group its protocols and its range in % of the rheobase.
JUNCTION_MV, INTERVAL_MS = 14, 0.1
STEPS_MS = {"IV": (20, 1020), "IDrest": (700, 2700), "IDthresh": (700, 2700), "APWaveform": (5, 55)}
GROUPS = {
    "IV_-100": (["IV"], -120, -80),
    "Step_120": (["IDrest", "IDthresh"], 110, 130),
    "Step_280": (["IDrest", "IDthresh"], 270, 290),
    "APWaveform_280": (["APWaveform"], 270, 290),
}

# Our column, their feature, and why they differ.
OF_SILENT_STEPS = [
    (
        "baseline_mV",
        "voltage_base",
        "The authors average the last 2 ms before the step. We average all 20 ms.",
    ),
    (
        "steady_state_mV",
        "steady_state_voltage_stimend",
        "The authors average the step's last tenth. We average its last fifth.",
    ),
    ("deflection_mV", "voltage_deflection", "The authors average 0.5 ms near the step's end."),
    (
        "input_resistance_MOhm",
        "ohmic_input_resistance_vb_ssse",
        "The authors use their own baseline and steady state.",
    ),
    (
        "time_constant_ms",
        "decay_time_constant_after_stim",
        "The authors fit a decay to the baseline, 1 to 10 ms after the step. The sag makes the "
        "voltage overshoot the baseline, so the decay seems faster.",
    ),
]
OF_TRAINS = [
    ("rate_Hz", "mean_frequency", "The authors divide by the time to the last spike."),
    ("latency_ms", "time_to_first_spike", "The authors time the peak. We time the threshold."),
    ("first_interval_ms", "doublet_ISI", "The authors time the peaks."),
    ("interval_cv", "ISI_CV", "The authors omit the first interval, and divide by n - 1."),
    ("adaptation", "adaptation_index2", "The authors omit the first interval."),
    ("peak_mV", "AP_height", "Resampling lowers the authors' peaks, and compensation lowers ours."),
    (
        "height_from_threshold_mV",
        "AP_amplitude",
        "The authors' threshold is at 10 V/s. Ours is at 5% of the upstroke.",
    ),
    (
        "half_width_from_threshold_ms",
        "AP_duration_half_width",
        "The authors end a spike once it falls more slowly than 12 V/s. At 4 kHz, that is often "
        "just after its peak.",
    ),
    (
        "half_width_from_trough_ms",
        "spike_half_width",
        "The authors measure from their own trough, and their interpolation loses 0.1 ms.",
    ),
    (
        "fast_trough_mV",
        "AHP_depth_abs",
        "The authors take the first minimum. Our trough, like IPFX's, is often the shoulder "
        "before that minimum.",
    ),
    ("fast_trough_delay_ms", "AHP_time_from_peak", "The authors time the first minimum."),
    ("fast_ahp_mV", "fast_AHP", "Both the threshold and the trough differ."),
    (
        "slow_trough_voltage_mV",
        "AHP_depth_abs_slow",
        "The authors omit the first and the last spike.",
    ),
]
OF_WAVEFORMS = [
    ("latency_ms", "time_to_first_spike", "The authors time the peak. We time the threshold."),
    ("peak_mV", "AP_height", "Resampling lowers the authors' peaks, and compensation lowers ours."),
    (
        "height_from_threshold_mV",
        "AP_amplitude",
        "The authors take the transient at the step's onset for the start of the first spike.",
    ),
    (
        "half_width_from_threshold_ms",
        "AP_duration_half_width",
        "That early start lowers the level at which the authors measure the width.",
    ),
]
TABLES = {
    "Steps of 1 s at -100% of the rheobase": (["IV_-100"], OF_SILENT_STEPS),
    "Steps of 2 s at 120% / 280% of the rheobase": (["Step_120", "Step_280"], OF_TRAINS),
    "Steps of 50 ms at 280% of the rheobase": (["APWaveform_280"], OF_WAVEFORMS),
}


class AuthorsTerms(Terms):
    """The definitions of the authors' eFEL, where their values show that today's differs."""

    which_rise = 0

    def AP_duration_half_width(self):
        """Return the half-widths, ending each spike where it first falls slower than 12 V/s."""
        up, down = np.round([*self.flanks(self.onsets)]).T
        ends = [(self.slopes[peak + 1 :] > -12).argmax() for peak in self.peaks]
        return (up + np.minimum(down, ends)) * self.interval

    def spike_half_width(self):
        """Return the half-widths, interpolating the rise in the wrong direction."""
        up, down = np.transpose([*self.flanks(self.troughs)])
        return (up + down - 2 * (up % 1)) * self.interval


def measure(block, method):
    """Return the results, the rheobase, the spikes, and each step with its spikes' means."""
    results = nwbcomp.compensate(block, method=method, junction_potential=JUNCTION_MV * pq.mV)
    tables = nwbcomp.analysis.tabulate(results)
    steps = tables.steps.drop_duplicates("sweep").set_index("sweep")
    spikes = tables.spikes.join(steps[["start_s", "stop_s"]], on="sweep")
    spikes = spikes[spikes["peak_time_s"].between(spikes["start_s"], spikes["stop_s"])]
    steps = steps.combine_first(spikes.groupby("sweep").mean(numeric_only=True))
    steps["input_resistance_MOhm"] = steps["deflection_mV"] / steps["amplitude_pA"] * 1e3
    steps["protocol"] = steps.index.str.split("_").str[1]
    return results, tables.cells["rheobase_pA"][0], spikes, steps


def in_their_terms(result, step, spikes):
    """Return the authors' definitions on the recorded voltage, resampled as the authors did."""
    origin, times = float(result.raw.t_start.rescale("ms")), result.raw.times.rescale("ms")
    grid = np.arange(0, float(times[-1]) - origin, INTERVAL_MS)
    volts = np.interp(grid + origin, times.magnitude, result.raw.rescale("mV").magnitude[:, 0])
    peaks = spikes["peak_time_s"][spikes["sweep"] == result.name] * 1e3 - origin
    limits = STEPS_MS[step["protocol"]]
    return AuthorsTerms(grid, volts - JUNCTION_MV, *limits, step["amplitude_pA"], peaks)


def shown(values, name):
    digits = 3 if name in ("interval_cv", "adaptation") else 2
    return " / ".join(f"{value:z.{digits}f}" for value in values)


def main():
    warnings.simplefilter("ignore")
    folder = Path(os.environ["NWBCOMP_TEST_DATA"], "recordings", "layer5")
    text = (folder / "C060109A1_published_features.json").read_text(encoding="utf-8")
    published = {
        g: pd.DataFrame(x["soma.v"]).set_index("feature") for g, x in json.loads(text).items()
    }
    block = nwbcomp.read(folder / "C060109A1-SR-C1")
    _, rheobase, _, steps = measure(block, "robust")
    results, _, spikes, raw = measure(block, nwbcomp.Bridge(resistance=0 * pq.MOhm))

    names, terms = {}, {}
    for group, (protocols, least, most) in GROUPS.items():
        is_near = (100 * steps["amplitude_pA"] / rheobase).between(least, most)
        names[group] = steps.index[is_near & steps["protocol"].isin(protocols)]
        chosen = [result for result in results if result.name in names[group]]
        terms[group] = [in_their_terms(one, raw.loc[one.name], spikes) for one in chosen]

    for title, (groups, features) in TABLES.items():
        columns = "Published", "Compensated", "Uncompensated", "With the authors' definition"
        print_header(
            title, "Our column", "The authors' feature", *columns, "Cause of the difference"
        )
        counts = (
            " / ".join(map(str, each))
            for each in ([published[g]["n"].max() for g in groups], [len(names[g]) for g in groups])
        )
        print_row("Sweeps", "", *counts, "", "", "")
        for ours, theirs, why in features:
            values = (
                [published[g]["val"][theirs][0] for g in groups],
                [steps[ours][names[g]].mean() for g in groups],
                [raw[ours][names[g]].mean() for g in groups],
                [np.mean([np.mean(getattr(one, theirs)()) for one in terms[g]]) for g in groups],
            )
            print_row(f"`{ours}`", f"`{theirs}`", *(shown(each, ours) for each in values), why)


if __name__ == "__main__":
    main()
