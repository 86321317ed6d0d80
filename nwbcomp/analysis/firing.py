"""A cell's firing in a family of depolarising steps, and its first spike at rheobase."""

import numpy as np
import pandas as pd

from nwbcomp.analysis.cell_columns import FIRING, NO_ERROR, OF_THE_SPIKE, SPIKE, Features, or_else
from nwbcomp.analysis.families import average_repeats, drop_strays, step_levels

BY_ITSELF = "the cell fires spontaneously"

_ABOVE_RHEOBASE_A = 40e-12  # IPFX takes the latency about this far above the rheobase.


def measure_firing(steps: pd.DataFrame, spikes: pd.DataFrame, is_pacing: bool) -> Features:
    """Return `FIRING` and `SPIKE`. The steps' ``first_spike`` is a row of `spikes`."""
    levels = step_levels(steps)
    fires = drop_strays(steps, "spike_count") > 0
    if not fires.any():
        return dict.fromkeys([*FIRING, *SPIKE], _word_silence(steps))
    lowest, means = levels[fires].min(), average_repeats(steps)
    firing, rheobase = means.loc[lowest:], means["amplitude"][lowest]
    # Beyond the highest rate the cell goes into block, and the few spikes before would look like a
    # burst.
    rising = firing.loc[: firing["rate"].idxmax()]
    typical = (
        (firing["amplitude"] - rheobase - _ABOVE_RHEOBASE_A)[firing["rate"] > 0].abs().idxmin()
    )
    adapting = firing.loc[typical:].dropna(subset="adaptation")
    few = "no step has three spikes"
    slope = (
        np.polyfit(rising["amplitude"] * 1e12, rising["rate"], 1)[0] if len(rising) > 1 else np.nan
    )
    features: Features = {
        "rheobase": rheobase,
        "silent_step": means["amplitude"].get(
            lowest - 1, "the weakest depolarising step made the cell fire"
        ),
        "fi_slope": or_else(slope * 1e12, "the rate does not rise over two steps"),
        "rheobase_latency": firing["latency"][lowest],
        "latency": firing["latency"][typical],
        "adaptation": adapting["adaptation"].iloc[0] if len(adapting) else few,
        "adaptation_step": adapting["amplitude"].iloc[0] if len(adapting) else few,
        "highest_rate": firing["rate"].max(),
        **{
            name: or_else(rows[name].max(), "no step has two spikes")
            for rows, names in (
                (firing, ["highest_instantaneous_rate"]),
                (rising, ["bursts", "burst_index", "pauses", "pause_share"]),
            )
            for name in names
        },
        **_measure_spike(spikes.loc[steps["first_spike"][fires & (levels == lowest)]]),
    }
    of_rheobase = "rheobase", "silent_step", "rheobase_latency", "latency"
    return features | dict.fromkeys(of_rheobase, BY_ITSELF) if is_pacing else features


def _word_silence(steps: pd.DataFrame) -> str:
    if steps.empty:
        return "the recording has no depolarising step"
    strays = ", apart from stray spikes" if steps["spike_count"].any() else ""
    return f"no step up to {steps['amplitude'].max() * 1e12:.0f} pA made the cell fire{strays}"


def _measure_spike(repeats: pd.DataFrame) -> Features:
    values = repeats[list(OF_THE_SPIKE)].mean()
    reasons = dict.fromkeys(OF_THE_SPIKE, "the spike is cut off, or has no clear threshold")
    if pd.notna(values["height_from_threshold"]):
        reasons |= dict.fromkeys(("threshold_error", "height_error", "blunting"), NO_ERROR)
        reasons |= dict.fromkeys(("threshold_voltage", "peak"), "the electrode was not measured")
    if pd.notna(values["fast_ahp"]):
        reasons |= {
            "medium_ahp": "the spike has no second trough",
            "adp": "the spike has no afterdepolarisation",
        }
    return {OF_THE_SPIKE[name][0]: or_else(values[name], reasons[name]) for name in OF_THE_SPIKE}
