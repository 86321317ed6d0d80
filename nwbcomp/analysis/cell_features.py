"""A cell's features from the tables of its sweeps, with a reason for each missing feature."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from nwbcomp.analysis import cell_columns as columns
from nwbcomp.analysis import passive
from nwbcomp.analysis.baseline import SAME_HOLDING_A
from nwbcomp.analysis.cell_columns import NO_ERROR, ONE_SWEEP, Features, or_else, with_errors
from nwbcomp.analysis.families import (
    SAME_DURATION,
    SAME_POTENTIAL_V,
    choose_family,
    drop_strays,
    step_levels,
)
from nwbcomp.analysis.firing import BY_ITSELF, measure_firing
from nwbcomp.core.clamp import MembraneTestRecord
from nwbcomp.core.corrections import SAME_JUNCTION_V
from nwbcomp.traces.impedance.profile import resonance_of
from nwbcomp.traces.impedance.spectrum import Spectrum
from nwbcomp.traces.protocol import ProtocolName

_UNMEASURED = "the electrode was not measured"
# A cell counts as spontaneously active if it fired this many spikes without a stimulus, at a rate
# that would put this many spikes in a step.
_FEWEST_SPONTANEOUS, _SPONTANEOUS_PER_STEP = 2, 0.1
_USUAL_STEP_S = 0.5  # This duration is assumed if the cell had no steps.
_LEAST_IDLE_S = 1.0  # In less time, a cell that fires slowly would seem silent.
# A holding current that moves the voltage by less than this is a monitor's offset, or negligible.
# The resistance is assumed for a cell whose input resistance is unknown.
_LEAST_HELD_V, _USUAL_OHMS = 2e-3, 200e6
# With more blunting than this fraction of its height, a spike's shape is uncertain.
_LARGEST_BLUNTING = 0.2
_END_SWEEPS = 3  # Changes use the median of this many sweeps, so that one outlier does not count.


@dataclass(frozen=True, eq=False)
class MeasuredCell:
    """A cell's `features`, `notes` on how they were measured, and the steps that were used."""

    features: Features
    notes: list[str]
    used_steps: pd.Index

    def get(self, name: str) -> float:
        """Return a feature in SI units, or NaN if the cell has none."""
        return np.nan if isinstance(value := self.features[name], str) else value


def measure_cell(
    sweeps: pd.DataFrame,
    steps: pd.DataFrame,
    spikes: pd.DataFrame,
    spectra: Mapping[str, Spectrum],
) -> MeasuredCell:
    """Return the cell's own features, measured from the given `sweeps` only."""
    steps = steps[steps["sweep"].isin(sweeps["sweep"])]
    rising, falling = (choose_family(steps[sign * steps["amplitude"] > 0]) for sign in (1, -1))
    used = pd.concat([falling, rising])
    is_pacing, notes = _fires_by_itself(used, sweeps), []
    if others := len(steps) - len(used):
        notes.append(f"{others} steps belong to other step families, and are left out")
    if np.ptp(holdings := [*rising["holding"] * 1e12] or [0]) > SAME_HOLDING_A * 1e12:
        notes.append(
            f"the holding current of the depolarising steps ranges from {min(holdings):.0f} to "
            f"{max(holdings):.0f} pA"
        )
    if is_pacing:
        notes.append(
            f"{BY_ITSELF}, so its resting potential is the median between spikes, and the first "
            "spike is taken from the weakest depolarising step"
        )
    quiet = _at_one_potential(sweeps[sweeps["sweep"].isin(spectra)])
    found, electrode = [spectra[name] for name in quiet["sweep"]], quiet["resistance_error"].mean()
    membrane = passive.measure_steps(falling, is_pacing)
    for source, is_at_hand, measure in (
        ("subthreshold noise or chirps", found, partial(passive.measure_noise, found, electrode)),
        ("depolarising steps", not is_pacing, partial(passive.measure_steps, rising, False)),
    ):
        if is_at_hand and _lacks_resistance(membrane) and not _lacks_resistance(other := measure()):
            membrane = other
            notes.append(f"the passive features are measured from {source}")
    features = {
        **membrane,
        **passive.measure_hyperpolarisation(falling, is_pacing),
        **_potentials(with_potentials(sweeps, membrane["input_resistance"])),
        "rebound_spikes": BY_ITSELF if is_pacing else _rebound(falling),
        **measure_firing(rising, spikes, is_pacing),
        **_spontaneous(sweeps, notes),
        **_ramps(sweeps[sweeps["protocol"] == ProtocolName.RAMP], is_pacing),
        **_pulses(sweeps[sweeps["protocol"] == ProtocolName.SHORT_PULSE], is_pacing),
        **_chirps(sweeps[sweeps["protocol"] == ProtocolName.CHIRP], spectra),
    }
    cell = MeasuredCell(features, notes, used.index)
    if np.isnan(cell.get("silent_step")) > np.isnan(cell.get("rheobase")):
        notes.append("the weakest step made the cell fire, so the rheobase may be lower")
    if (blunting := cell.get("spike_blunting")) > _LARGEST_BLUNTING * cell.get("spike_height"):
        notes.append(
            f"the electrode seems to blunt the spike by {blunting * 1e3:.0f} mV, so its shape is "
            "uncertain"
        )
    return cell


def _lacks_resistance(features: Features) -> bool:
    return isinstance(features["input_resistance"], str)


def with_potentials(sweeps: pd.DataFrame, input_resistance: float | str) -> pd.DataFrame:
    """Return the sweeps with each baseline as a ``rest``, or as a ``held_potential``."""
    is_known = not isinstance(input_resistance, str) and input_resistance > 0
    ohms = float(input_resistance) if is_known else _USUAL_OHMS
    is_held = sweeps["holding_current"].abs() * ohms > _LEAST_HELD_V
    baseline = sweeps["baseline"].where(sweeps["is_driven"].isna())
    return sweeps.assign(rest=baseline.mask(is_held), held_potential=baseline.where(is_held))


def _at_one_holding(sweeps: pd.DataFrame, level: float = 0.0) -> pd.DataFrame:
    """Return the sweeps at the holding current that is nearest to `level`."""
    holding = sweeps["holding_current"]
    nearest = holding.iloc[(holding - level).abs().argmin()] if len(sweeps) else level
    return sweeps[(holding - nearest).abs() <= SAME_HOLDING_A]


def _at_one_potential(sweeps: pd.DataFrame) -> pd.DataFrame:
    """Return the sweeps at the same potential as the sweeps with the least holding current."""
    level = _at_one_holding(sweeps)["baseline"].median()
    return sweeps[(sweeps["baseline"] - level).abs() <= SAME_POTENTIAL_V]


def _fires_by_itself(steps: pd.DataFrame, sweeps: pd.DataFrame) -> bool:
    """Return whether a spike in a weak step could well have been spontaneous."""
    alike = _at_one_holding(
        sweeps, (steps["holding"] if len(steps) else sweeps["holding_current"]).median()
    )
    length = (steps["stop"] - steps["start"]).median() if len(steps) else _USUAL_STEP_S
    # Even if an earlier sweep caused the firing, the effect of a step cannot be separated from it.
    count, time = alike["unstimulated_spikes"].sum(), alike["unstimulated_time"].sum()
    return bool(count >= _FEWEST_SPONTANEOUS and count * length >= _SPONTANEOUS_PER_STEP * time)


def _potentials(sweeps: pd.DataFrame) -> Features:
    resting, held = sweeps.dropna(subset="rest"), sweeps.dropna(subset="held_potential")
    usual = _at_one_holding(held, held["holding_current"].median())["held_potential"].median()
    features: Features = {
        "held_potential": or_else(usual, "the holding current moves the voltage by less than 2 mV")
    }
    if resting.empty:
        lacking = "a holding current flowed throughout" if len(held) else "no sweep begins at rest"
        return features | with_errors(["rest"], lacking)
    # The standard error of a median is 1.25 times that of a mean.
    scatter = np.fmax(1.25 * resting["rest"].std(), resting["slow_noise"].dropna().median())
    rest, count = resting["rest"].median(), len(resting)
    return features | with_errors(["rest"], [rest], [scatter / count**0.5], count)


def _rebound(steps: pd.DataFrame) -> float | str:
    followed = steps.dropna(subset="rebound_spikes")
    if followed.empty:
        return "no hyperpolarising step is followed by rest"
    counts = pd.Series(drop_strays(followed, "rebound_spikes"))
    return float(counts.groupby(step_levels(followed)).median().max())


def _spontaneous(sweeps: pd.DataFrame, notes: list[str]) -> Features:
    idle = _at_one_holding(sweeps[sweeps["idle_time"] > 0])
    count, time = idle["idle_spike_count"].sum(), idle["idle_time"].sum()
    held = idle["holding_current"].median()
    if time < _LEAST_IDLE_S:
        return {
            "spontaneous_rate": "less than a second of the recording is known to be free of stimuli"
        }
    if held > SAME_HOLDING_A:
        return {"spontaneous_rate": "a depolarising holding current flowed"}
    if abs(held) > SAME_HOLDING_A:
        notes.append(
            f"the spontaneous rate was measured at a holding current of {held * 1e12:.0f} pA"
        )
    return {"spontaneous_rate": count / time}


def _first_threshold(fired: pd.DataFrame, prefix: str) -> Features:
    reason = _UNMEASURED if fired["resistance"].isna().all() else "the spike has no clear threshold"
    return {
        f"{prefix}_threshold": or_else(fired["first_threshold"].mean(), reason),
        f"{prefix}_threshold_error": or_else(fired["first_threshold_error"].mean(), NO_ERROR),
    }


def _ramps(ramps: pd.DataFrame, is_pacing: bool) -> Features:
    fired = ramps.dropna(subset="first_threshold_current")
    # A sweep that continues a ramp from above the rheobase does not show where firing began.
    fired = fired[~(fired["ramp_start"] >= fired["first_threshold_current"].min())]
    if fired.empty:
        return dict.fromkeys(
            columns.RAMPS,
            "no ramp made the cell fire" if len(ramps) else "the recording has no ramp",
        )
    is_pacing = is_pacing or bool(fired["idle_spike_count"].all())
    rheobase = BY_ITSELF if is_pacing else fired["first_threshold_current"].median()
    return _first_threshold(fired, "ramp") | {"ramp_rheobase": rheobase}


def _pulses(pulses: pd.DataFrame, is_pacing: bool) -> Features:
    pulses = pulses[pulses["pulse_amplitude"] > 0]
    fired = pulses.dropna(subset="first_threshold_current")
    fired = fired.dropna(subset="first_threshold") if fired["first_threshold"].count() else fired
    fired = fired[fired["pulse_duration"] <= SAME_DURATION * fired["pulse_duration"].min()]
    if fired.empty:
        reason = (
            "no sweep's first pulse made the cell fire"
            if len(pulses)
            else "the recording has no short pulse"
        )
        return dict.fromkeys(columns.PULSES, reason)
    return _first_threshold(fired, "pulse") | {
        "pulse_amplitude": BY_ITSELF if is_pacing else fired["pulse_amplitude"].min(),
        "pulse_duration": fired["pulse_duration"].median(),
    }


def _chirps(chirps: pd.DataFrame, spectra: Mapping[str, Spectrum]) -> Features:
    quiet = _at_one_potential(chirps[chirps["sweep"].isin(spectra)])
    if quiet.empty:
        return dict.fromkeys(
            columns.CHIRPS,
            "no compensated chirp is free of spikes"
            if len(chirps)
            else "the recording has no chirp",
        )
    found = resonance_of(spectra[name] for name in quiet["sweep"])
    if found is None:
        return dict.fromkeys(columns.CHIRPS, "the response to the chirp is lost in the noise")
    frequency = or_else(found[0], "no peak of the impedance stands out from the noise")
    return {"resonance_frequency": frequency, "resonance_strength": found[1]}


def describe_recording(sweeps: pd.DataFrame, tests: Sequence[MembraneTestRecord]) -> Features:
    """Return `cell_columns.RECORDING`, which also counts the sweeps that failed."""
    sweeps = sweeps.sort_values("start", kind="stable")
    holding, access = sweeps["holding_current"].median(), sweeps["access_resistance"].dropna()
    rests = _time_course(_at_one_holding(sweeps, holding)["baseline"].dropna())
    error, course = sweeps["access_resistance_error"].dropna().median(), _time_course(access)
    change: float | str = "the access resistance is too near to zero"
    if not len(course):
        change = _UNMEASURED
    elif course[0] > np.nan_to_num(error):
        change = or_else(round(_largest_change(course) / course[0], 9), ONE_SWEEP)
    capacitances = [test.figures["capacitance"] for test in tests if test.is_sound]
    junctions = sweeps["subtracted_junction_potential"]
    junction = or_else(junctions.median(), "every sweep is excluded")
    if junctions.max() - junctions.min() > SAME_JUNCTION_V:
        junction = "the sweeps are corrected for different junction potentials"
    return {
        "access_resistance": or_else(access.median(), _UNMEASURED),
        "access_resistance_error": or_else(error, NO_ERROR if len(course) else _UNMEASURED),
        "access_change": change,
        "rest_change": or_else(_largest_change(rests), "fewer than two sweeps begin at rest"),
        "holding_current": or_else(holding, "every sweep is excluded"),
        "subtracted_junction_potential": junction,
        "noise": or_else(sweeps["noise"].dropna().median(), "every sweep is stimulated throughout"),
        "clamp_capacitance": float(np.median(capacitances))
        if capacitances
        else "the recording has no usable membrane test",
    }


def _time_course(values: pd.Series) -> np.ndarray:
    window = _END_SWEEPS if len(values) >= 2 * _END_SWEEPS else 1
    return values.rolling(window).median().dropna().to_numpy()


def _largest_change(course: np.ndarray) -> float:
    """Return the largest deviation of a time course from its first value."""
    return float(max(course - course[0], key=abs)) if len(course) > 1 else np.nan
