"""The steps that a fit leaves out, and the model's errors on them. All numbers are SI."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from nwbcomp.core.units import Array
from nwbcomp.models.perisomatic.behaviour import Families, respond_to_step
from nwbcomp.models.perisomatic.simulator import Simulator
from nwbcomp.models.perisomatic.target import RecordedStep, bin_course, group_repeats

_ONE_IN = 4  # Holding out more steps would test the model better, and leave less to fit it to.
_COLUMNS = {
    "sweep": str,
    "amplitude": float,
    "cell_spikes": int,
    "model_spikes": int,
    "interpolated_spikes": float,
    "model_error": float,
    "interpolated_error": float,
}


def choose_held_out(families: Families, repeats: Sequence[RecordedStep]) -> list[RecordedStep]:
    """Return every fourth negative step and every fourth firing step, in order of amplitude.

    The fit keeps the weakest and the strongest step of each kind, and the target's `repeats`.
    """
    inner = (families.negative[1:-1], families.firing[1:-1])
    return [step for steps in inner for step in [s for s in steps if s not in repeats][::_ONE_IN]]


def compare_held_out(
    cell: Simulator, steps: Sequence[RecordedStep], fitted: Families
) -> pd.DataFrame:
    """Return a row for each held-out step, with the model's prediction and an interpolated one.

    The second prediction is interpolated between the cell's `fitted` steps. Its error shows how
    repeatable the cell is, and no model can be expected to do much better.
    """
    rows = []
    for step in steps:
        volts, spikes = respond_to_step(cell, step.amplitude, step.duration)
        own = _interpolate(fitted.negative if step.amplitude < 0 else fitted.firing, step.amplitude)
        errors = np.sqrt(np.mean(([bin_course(volts), own[1:]] - step.course) ** 2, axis=1))
        counts = len(step.spikes), len(spikes), own[0]
        rows.append(
            (step.name, step.amplitude, *counts, *np.where(step.amplitude < 0, errors, np.nan))
        )
    return tabulate_held_out(rows)


def tabulate_held_out(rows: Sequence[tuple] = ()) -> pd.DataFrame:
    """Return the table of held-out steps that has these `rows`."""
    return pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)


def summarise_held_out(table: pd.DataFrame) -> pd.DataFrame:
    """Return the errors of the model and of the interpolation, for each kind of step."""
    firing, negative = table[table["amplitude"] > 0], table[table["amplitude"] < 0]
    rows = {}
    if firing["cell_spikes"].any():
        missed = firing[["model_spikes", "interpolated_spikes"]].sub(firing["cell_spikes"], axis=0)
        shares = missed.abs().sum() / firing["cell_spikes"].sum()
        rows["spike_count"] = len(firing), "%", *(100 * shares)
    if len(negative):
        errors = negative[["model_error", "interpolated_error"]].mean()
        rows["negative_steps"] = len(negative), "mV", *(1e3 * errors)
    return pd.DataFrame.from_dict(rows, "index", columns=["sweeps", "unit", "model", "cell"])


def _interpolate(steps: list[RecordedStep], amplitude: float) -> Array:
    """Return the spike count and then the voltage's course at `amplitude`, from nearby `steps`."""
    amplitudes, *columns = np.transpose(
        [
            np.mean([[step.amplitude, len(step.spikes), *step.course] for step in repeats], axis=0)
            for repeats in group_repeats(steps)
        ]
    )
    return np.array([np.interp(amplitude, amplitudes, column) for column in columns])
