"""A cell's figures from the tables of its sweeps, or for each the reason why it has none."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from nwbcomp.analysis import cell_columns as columns
from nwbcomp.analysis.baseline import SAME_HOLDING_A
from nwbcomp.analysis.family import cell_properties, fires_by_itself, small_steps, step_levels
from nwbcomp.analysis.protocols import CHIRP, RAMP, SHORT_PULSE
from nwbcomp.core.clamp import MembraneTestRecord
from nwbcomp.traces.impedance.profile import resonance_of
from nwbcomp.traces.impedance.spectrum import Spectrum

#: Each figure in SI units, or as text the reason why there is none.
Figures = dict[str, float | str]

_BY_ITSELF = "the cell fires by itself"
_NO_CURRENT = "no current was injected"
_NO_ERROR = "the method of compensation does not give it"
# IPFX takes the input resistance from steps down to this, and the latency this far above rheobase.
_WEAK_A, _ABOVE_RHEOBASE_A = -100e-12, 40e-12
_SAME_DURATION = 1.2  # Steps or pulses within this factor are of one protocol.
_SAME_POTENTIAL_V = 3e-3
_LEAST_IDLE_S = 1.0  # In less time, a cell that fires slowly would seem silent.
_LARGEST_BLUNTING = 0.2  # As a share of the height. Beyond it, the shape is the electrode's too.
_END_SWEEPS = 3  # A change is of the median of so many sweeps, so that one odd sweep is none.


@dataclass(eq=False)
class CellSweeps:
    """One cell's usable sweeps in SI units, and `notes` on how its figures came about.

    Attributes
    ----------
    use_failed : bool
        Whether sweeps that failed quality control stand in where those that passed give nothing.
    unsupported : list of str
        The figures for which that was so.
    used_steps : list of int
        The rows of `steps` on which the figures rest.
    """

    sweeps: pd.DataFrame
    steps: pd.DataFrame
    spikes: pd.DataFrame
    spectra: Mapping[str, Spectrum]
    use_failed: bool
    notes: list[str] = field(default_factory=list)
    unsupported: list[str] = field(default_factory=list)
    used_steps: list[int] = field(default_factory=list)

    def family(self, steps: pd.DataFrame, what: str) -> pd.DataFrame:
        """Those of `steps` that can be compared: the most that are alike in length and holding."""
        holding = (
            steps["sweep"].map(self.sweeps.set_index("sweep")["holding_current"]).to_numpy(float)
        )
        baseline, length = steps["baseline"].to_numpy(), (steps["stop"] - steps["start"]).to_numpy()

        def like(k: int) -> np.ndarray:
            # An amplifier may adjust its holding current just to keep the potential.
            is_held_alike = np.abs(holding - holding[k]) <= SAME_HOLDING_A
            is_held_alike |= np.abs(baseline - baseline[k]) <= _SAME_POTENTIAL_V
            return is_held_alike & (np.abs(np.log(length / length[k])) <= np.log(_SAME_DURATION))

        if steps.empty:
            return steps
        kept = like(max(range(len(steps)), key=lambda k: (like(k).sum(), round(length[k], 2))))
        if others := len(steps) - kept.sum():
            self.notes.append(f"{others} of {what} differ in length or holding, and are left out")
        return steps[kept]

    def choose(self, rows: pd.DataFrame, what: str, kinds: pd.Series | None = None) -> pd.DataFrame:
        """Those of `rows` that passed; and of each of their `kinds` of which none did, the rest."""
        passed = rows["sweep"].isin(self.sweeps["sweep"][self.sweeps["qc_passed"]])
        is_covered = passed.groupby(passed & False if kinds is None else kinds).transform("any")
        is_lacking = ~is_covered.astype(bool)
        self.unsupported += [what] * bool(is_lacking.any())
        return rows[passed | (is_lacking & self.use_failed)]


def measure_cell(cell: CellSweeps, tests: Sequence[MembraneTestRecord]) -> Figures:
    """All of `cell_columns.FIGURE_COLUMNS`."""
    is_pacing = fires_by_itself(cell.steps, cell.sweeps)
    if is_pacing:
        cell.notes.append(
            f"{_BY_ITSELF}, so its rest and its passive properties count from the median between "
            "spikes, and the first spike is that of the weakest depolarising step"
        )
    rising = cell.family(cell.steps[cell.steps["amplitude"] > 0], "the depolarising steps")
    falling = cell.family(cell.steps[cell.steps["amplitude"] < 0], "the hyperpolarising steps")
    comparable = pd.concat([falling, rising]).sort_index()
    rising = cell.choose(rising, "the depolarising steps", step_levels(rising))
    cell.used_steps += list(rising.index)
    figures = {
        **_passive(cell, comparable, is_pacing),
        **_firing(cell, rising, is_pacing),
        **_first_spike(cell, rising),
        **_spontaneous(cell),
        **_ramps(cell, is_pacing),
        **_pulses(cell),
        **_chirps(cell),
        **_recording(cell.sweeps, tests),
    }
    if cell.unsupported:
        outcome = "stand in for" if cell.use_failed else "leave gaps in"
        cell.notes.append(f"sweeps that failed {outcome} {', '.join(cell.unsupported)}")
    if cell.unsupported and not cell.use_failed:
        lacks = [k for k, why in figures.items() if isinstance(why, str) and why.startswith("no ")]
        figures |= {k: f"{figures[k]}, among the sweeps that passed" for k in lacks}
    if lost := int(cell.sweeps["broken_step_count"].sum()):
        cell.notes.append(f"{lost} steps lack samples, and are left out")
    return figures


def _or(value: float, reason: str) -> float | str:
    return reason if np.isnan(value) else float(value)


def _passive(cell: CellSweeps, steps: pd.DataFrame, is_pacing: bool) -> Figures:
    small = cell.choose(small_steps(steps), "the small steps")
    figures: Figures = dict.fromkeys(columns.PASSIVE, "no step without spikes")
    if not small.empty:
        found = cell_properties(small)
        resistance, time_constant = found["input_resistance"], found["time_constant"]
        errors = small["sweep"].map(cell.sweeps.set_index("sweep")["resistance_error"])
        # A sag takes back part of the deflection, and the membrane charges towards all of it.
        sizes = small["amplitude"]
        charged = (small["farthest"] - small["baseline"]) @ sizes / (sizes @ sizes)
        unclear = "the charging is too small, or no exponential"
        figures |= {
            "input_resistance": resistance,
            # The sweeps share their estimate, so its error does not average out.
            "input_resistance_error": _or(np.average(errors, weights=sizes**2), _NO_ERROR),
            "time_constant": _or(time_constant, unclear),
            "capacitance": _or(time_constant / charged if charged > 0 else np.nan, unclear),
        }
        if (small["amplitude"] > 0).all():
            cell.notes.append("the passive properties are from a depolarising step")
    rests = (
        steps.rename(columns={"rest": "mean", "baseline": "rest"}) if len(steps) else cell.sweeps
    )
    rests = cell.choose(rests.dropna(subset="rest"), "the rest")
    figures["rest"] = _or(rests["rest"].median(), "no sweep begins at rest")

    down = steps[(steps["amplitude"] < 0) & (steps["spike_count"] == 0)]
    down = cell.choose(down, "the hyperpolarising steps", step_levels(down))
    cell.used_steps += [*small.index, *down.index]
    sag = cell_properties(down)["sag"] if len(down) else np.nan
    rebounds = _or(down["rebound_spikes"].max(), "no hyperpolarising step is followed by rest")
    return figures | {
        "peak_input_resistance": _peak_resistance(down),
        "sag": _or(sag, "no hyperpolarising step stands out from the noise"),
        "rebound_spikes": _BY_ITSELF if is_pacing else rebounds,
    }


def _peak_resistance(down: pd.DataFrame) -> float | str:
    weak = down[down["amplitude"] > _WEAK_A * (1 - 1e-6)]
    if weak.empty:
        return "no silent step between -100 and 0 pA"
    deflections = weak["farthest"] - weak["baseline"]
    if step_levels(weak).nunique() == 1:
        return float((deflections / weak["amplitude"]).mean())
    return float(np.polyfit(weak["amplitude"] * 1e12, deflections, 1)[0] * 1e12)


def _firing(cell: CellSweeps, rising: pd.DataFrame, is_pacing: bool) -> Figures:
    firing = rising[rising["spike_count"] > 0].sort_values("amplitude", kind="stable")
    if firing.empty:
        return dict.fromkeys(columns.FIRING, _why_no_spike(rising))
    found, first = cell_properties(rising), firing.iloc[0]
    rheobase, levels = found["rheobase"], step_levels(rising)
    silent = rising["amplitude"][levels < levels[firing.index[0]]].max()
    typical = firing.loc[(firing["amplitude"] - rheobase - _ABOVE_RHEOBASE_A).abs().idxmin()]
    adapting = firing[firing["amplitude"] >= typical["amplitude"]].dropna(subset="adaptation")
    rates = firing["spike_count"] / (firing["stop"] - firing["start"])
    # Beyond the highest rate the cell blocks, and a few spikes before that would pass for a burst.
    trains = firing[firing["amplitude"] <= firing["amplitude"][rates.idxmax()]]
    few = "no step has three spikes"
    figures: Figures = {
        "rheobase": rheobase,
        "silent_step": _or(silent, "the weakest depolarising step fired"),
        "fi_slope": _or(found["fi_slope"], "the rate does not rise over two steps"),
        "rheobase_latency": _latency(cell, first),
        "latency": _latency(cell, typical),
        "adaptation": adapting["adaptation"].iloc[0] if len(adapting) else few,
        "adaptation_step": adapting["amplitude"].iloc[0] if len(adapting) else few,
        "highest_rate": rates.max(),
        "highest_instantaneous_rate": _or(
            firing["highest_instantaneous_rate"].max(), "no step has two spikes"
        ),
        **{
            name: _or(trains[name].max(), "no step has two spikes")
            for name in ("bursts", "burst_index", "pauses", "pause_share")
        },
    }
    of_rheobase = "rheobase", "silent_step", "rheobase_latency", "latency"
    return figures | dict.fromkeys(of_rheobase, _BY_ITSELF) if is_pacing else figures


def _why_no_spike(rising: pd.DataFrame) -> str:
    if rising.empty:
        return "no depolarising step"
    return f"no step up to {rising['amplitude'].max() * 1e12:.0f} pA made the cell fire"


def _spikes_in(cell: CellSweeps, step: pd.Series) -> pd.DataFrame:
    own = cell.spikes[cell.spikes["sweep"] == step["sweep"]]
    # Restoring moves a peak by less than this, in seconds.
    return own[own["peak_time"].between(step["start"] - 1e-4, step["stop"] + 1e-4)]


def _latency(cell: CellSweeps, step: pd.Series) -> float | str:
    times = _spikes_in(cell, step)["threshold_time"].head(1)
    return _or(times.min() - step["start"], "the first spike has no clear threshold")


def _first_spike(cell: CellSweeps, rising: pd.DataFrame) -> Figures:
    firing = rising[rising["spike_count"] > 0]
    if firing.empty:
        return dict.fromkeys(columns.SPIKE, _why_no_spike(rising))
    spike = _spikes_in(cell, firing.loc[step_levels(firing).idxmin()]).head(1)
    values = {name: spike[name].min() for name in columns.OF_THE_SPIKE}
    if values["blunting"] > _LARGEST_BLUNTING * values["height_from_threshold"]:
        cell.notes.append(
            f"the electrode seems to blunt the spike by {values['blunting'] * 1e3:.0f} mV, so its "
            "shape is uncertain"
        )
    cut = "the spike is cut off, or has no clear threshold"
    reasons = dict.fromkeys(values, cut)
    if not np.isnan(values["threshold_voltage"]):
        reasons |= dict.fromkeys(("threshold_error", "height_error", "blunting"), _NO_ERROR)
    if not np.isnan(values["fast_ahp"]):
        reasons |= {"medium_ahp": "the spike has no second trough", "adp": "the spike has none"}
    return {columns.OF_THE_SPIKE[name][0]: _or(values[name], reasons[name]) for name in values}


def _spontaneous(cell: CellSweeps) -> Figures:
    """From all usable sweeps, since spontaneous spikes can themselves make one fail."""
    idle = cell.sweeps[cell.sweeps["idle_time"] > 0]
    sizes = idle["holding_current"].abs()
    idle = idle[sizes <= sizes.min() + SAME_HOLDING_A]
    if idle["idle_time"].sum() < _LEAST_IDLE_S:
        return {"spontaneous_rate": "under a second passes without a stimulus"}
    if sizes.min() > SAME_HOLDING_A:
        held = idle["holding_current"].median() * 1e12
        cell.notes.append(f"the spontaneous rate is at a holding current of {held:.0f} pA")
    return {"spontaneous_rate": idle["idle_spike_count"].sum() / idle["idle_time"].sum()}


def _ramps(cell: CellSweeps, is_pacing: bool) -> Figures:
    ramps = cell.sweeps[cell.sweeps["protocol"] == RAMP]
    fired = ramps.dropna(subset="first_threshold")
    # A sweep that carries a ramp on from above the rheobase does not show where firing began.
    fired = fired[~(fired["ramp_start"] >= fired["first_threshold_current"].min())]
    fired = cell.choose(fired, "the ramps")
    if fired.empty:
        return dict.fromkeys(
            columns.RAMPS, "no ramp made the cell fire" if len(ramps) else "no ramp"
        )
    is_pacing = is_pacing or bool(fired["idle_spike_count"].all())
    return {
        "ramp_threshold": fired["first_threshold"].mean(),
        "ramp_threshold_error": _or(fired["first_threshold_error"].mean(), _NO_ERROR),
        "ramp_rheobase": _BY_ITSELF if is_pacing else fired["first_threshold_current"].mean(),
    }


def _pulses(cell: CellSweeps) -> Figures:
    pulses = cell.sweeps[cell.sweeps["protocol"] == SHORT_PULSE]
    pulses = pulses[pulses["pulse_amplitude"] > 0]
    fired = pulses.dropna(subset="first_threshold")
    fired = fired[fired["pulse_duration"] <= _SAME_DURATION * fired["pulse_duration"].min()]
    fired = cell.choose(fired, "the short pulses")
    if fired.empty:
        reason = "no sweep's first pulse made the cell fire" if len(pulses) else "no short pulse"
        return dict.fromkeys(columns.PULSES, reason)
    return {
        "pulse_threshold": fired["first_threshold"].mean(),
        "pulse_threshold_error": _or(fired["first_threshold_error"].mean(), _NO_ERROR),
        "pulse_amplitude": fired["pulse_amplitude"].min(),
        "pulse_duration": fired["pulse_duration"].median(),
    }


def _chirps(cell: CellSweeps) -> Figures:
    chirps = cell.sweeps[cell.sweeps["protocol"] == CHIRP]
    quiet = chirps[chirps["sweep"].isin(cell.spectra)]
    if len(quiet):  # The impedance depends on the potential, so only one is taken.
        holding = quiet["holding_current"]
        quiet = quiet[(holding - holding.iloc[holding.abs().argmin()]).abs() <= SAME_HOLDING_A]
    quiet = cell.choose(quiet, "the chirps")
    if quiet.empty:
        return dict.fromkeys(
            columns.CHIRPS, "no chirp without spikes" if len(chirps) else "no chirp"
        )
    found = resonance_of(cell.spectra[name] for name in quiet["sweep"])
    if found is None:
        return dict.fromkeys(columns.CHIRPS, "the response to the chirp is lost in the noise")
    frequency = _or(found[0], "no peak of the impedance stands out from the noise")
    return {"resonance_frequency": frequency, "resonance_strength": found[1]}


def _recording(sweeps: pd.DataFrame, tests: Sequence[MembraneTestRecord]) -> Figures:
    sweeps = sweeps.sort_values("start", kind="stable")
    holding, access = sweeps["holding_current"], sweeps["access_resistance"]
    usual = holding.quantile(0.5, interpolation="nearest")
    rests = sweeps["rest"][(holding - usual).abs() <= SAME_HOLDING_A].dropna()
    error, course = sweeps["access_resistance_error"].dropna().median(), _time_course(access)
    change: float | str = "the access resistance is too near to zero"
    if not len(course):
        change = _NO_CURRENT
    elif course[0] > np.nan_to_num(error):
        change = _or(_largest_change(course) / course[0], "a single sweep")
    capacitances = [test.figures["capacitance"] for test in tests if test.is_sound]
    return {
        "access_resistance": _or(access.dropna().median(), _NO_CURRENT),
        "access_resistance_error": _or(error, _NO_ERROR if len(course) else _NO_CURRENT),
        "access_change": change,
        "rest_change": _or(
            _largest_change(_time_course(rests)), "fewer than two sweeps begin at rest"
        ),
        "holding_current": holding.median(),
        "noise": _or(sweeps["noise"].dropna().median(), "no sweep begins at rest"),
        "clamp_capacitance": float(np.median(capacitances)) if capacitances else "no membrane test",
    }


def _time_course(values: pd.Series) -> np.ndarray:
    window = _END_SWEEPS if len(values) >= 2 * _END_SWEEPS else 1
    return values.rolling(window).median().dropna().to_numpy()


def _largest_change(course: np.ndarray) -> float:
    """From the start to wherever it strayed farthest."""
    return float(max(course - course[0], key=abs)) if len(course) > 1 else np.nan
