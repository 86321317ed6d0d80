"""The checks that attach warnings to an estimate, or refuse it."""

from dataclasses import replace

import numpy as np

from nwbcomp.compensators.robust import tuning
from nwbcomp.compensators.robust.circuit import cell_impedance
from nwbcomp.compensators.robust.split import Contradiction, ElectrodeSplit
from nwbcomp.compensators.robust.tracking import TimeCourse, TrackedElectrode
from nwbcomp.core.causes import SkipCause, Topic
from nwbcomp.core.electrode import Electrode, restorable_share
from nwbcomp.core.errors import EstimationError
from nwbcomp.traces.cell_prior import CellKind

_STEADY_S = 1e6  # Any cell has long settled by then.

BORROWED = Topic.BORROWED.remark(
    "This sweep's current has no usable edge or fluctuation, so its electrode estimate comes from "
    "the neighbouring sweeps."
)
#: For each value that the user can give: its description, its unit's size and name, and advice.
GIVENS = {
    "lowpass": ("low-pass filter", 1e3, "kHz", "the filters of the amplifier and the digitiser"),
    "current_lead": (
        "current lead",
        1e-3,
        "ms",
        "that the value was measured on this amplifier, in this current range",
    ),
    "resistance": ("resistance", 1e6, "MOhm", "whether the pipette changed since it was measured"),
}


def require_support(split: ElectrodeSplit) -> None:
    """Refuse an estimate that is hardly more informative than the prior."""
    share, ohms = tuning.USELESS_ERROR
    useful = split.error < max(share * abs(split.resistance), ohms)
    if not (useful or split.observation.features.resolved):
        raise EstimationError.because(SkipCause.WEAK_STIMULUS)
    nothing = split.observation.features.size < tuning.BEYOND_NOISE * split.error
    if nothing and split.fits[0].hypothesis.cell is CellKind.NONE:
        raise EstimationError.because(SkipCause.NO_RESPONSE)


def warnings_for(tracked: TrackedElectrode, time_constant: float, nonlinear: float) -> list[str]:
    """Return the warnings that apply to all of an electrode's sweeps."""
    found = [_slow(tracked.splits[0], time_constant), _nonlinear(nonlinear)]
    return [*map(_contradicted, tracked.contradictions), *filter(None, found)]


def _contradicted(contradiction: Contradiction) -> str:
    name, given, found, error = contradiction
    what, size, unit, advice = GIVENS[name]
    found, error = round(found / size, 3) + 0.0, max(error / size, 0.001)
    return (
        f"The {what} was given as {given / size:.3g} {unit}, but the recording shows {found:.3g} "
        f"+- {error:.2g} {unit}, so the given value was ignored. Check {advice}."
    )


def vague(split: ElectrodeSplit, course: TimeCourse) -> str | None:
    """Return a warning if a sweep's median error, which the tables also give, is large."""
    (share, ohms), error = tuning.VAGUE_ERROR, np.median(course.error)
    if error < max(share * abs(np.median(course.resistance)), ohms):
        return None
    start = f"The resistance is known only to within {error / 1e6:.1f} MOhm"
    if split.observation.features.resolved:
        return (
            f"{start}, because the electrode's response is hard to distinguish from the cell's "
            "fastest charging."
        )
    return (
        f"{start}, because this stimulus cannot reveal the electrode well. Record a calibration "
        "sweep with larger steps or with noise."
    )


def describe_restoring(electrode: Electrode) -> Electrode:
    """Return the estimate with a note on how far spikes were restored, or else a warning."""
    lag = electrode.parameters["time_constant"]
    value, error, share = map(
        np.median, (lag.values, electrode.errors_of("time_constant"), restorable_share(lag))
    )
    known = f"{value * 1e3:.2g} +- {error * 1e3:.2g} ms"
    if not share:
        return electrode.warned(
            "The spikes were not restored, because the electrode's time constant is uncertain "
            f"({known}). Give the method a measured resistance (`resistance=`) to reduce the "
            "uncertainty."
        )
    gain = np.linalg.norm(electrode.kernels["deconvolution"].taps, axis=1).max()
    notes = [
        "The electrode's low-pass filtering was undone, which multiplies white noise by "
        f"{gain:.1f}."
    ]
    if share < tuning.WHOLLY_RESTORED_SHARE:
        notes.append(
            f"The electrode's time constant is uncertain ({known}), so only {share:.0%} of the "
            "filtering was undone, and spikes may still be blunted."
        )
    return replace(electrode, notes=(*notes, *electrode.notes))


def _slow(split: ElectrodeSplit, time_constant: float) -> str | None:
    if split.fits[0].hypothesis.cell is CellKind.NONE:
        return "No cell was detected behind the electrode, so the whole response was subtracted."
    # The cell's effective time constant: its resistance times its capacitance at low frequencies.
    times = np.array([tuning.SLOWEST_EXPONENTIAL_S / 2, _STEADY_S])
    slow, steady = cell_impedance(split.cell, split.values[:1], times)[0]
    membrane = times[0] * (steady / slow - 1)
    if time_constant < np.clip(tuning.SLOW_SHARE * membrane, *tuning.SLOW_BOUNDS_S):
        return None
    return (
        f"The electrode is slow (its time constant is {time_constant * 1e3:.2g} ms, and the "
        f"cell's is about {membrane * 1e3:.2g} ms), so it is hard to distinguish from the cell, "
        "and spikes are blunted. Use more capacitance neutralisation when recording."
    )


def nonlinearity(tracked: TrackedElectrode) -> float:
    """Return how many ohms higher the resistance is at positive currents, or zero if unclear."""
    least = max(
        tuning.NONLINEAR_SHARE * tracked.splits[0].pipette,
        tuning.CLEAR_ERRORS * tracked.splits[0].error,
    )
    for change, error in (_within_windows(tracked), _across_windows(tracked)):
        if abs(change) > max(least, tuning.NONLINEAR_ERRORS * error):
            return change
    return 0.0


def _nonlinear(change: float) -> str | None:
    if not change:
        return None
    return (
        f"The resistance depends on the current: it is {abs(change) / 1e6:.1f} MOhm "
        f"{'higher' if change > 0 else 'lower'} at the more positive currents. A linear "
        "compensation leaves an error at the largest currents, so the error bar includes half of "
        "this difference."
    )


def _within_windows(tracked: TrackedElectrode) -> tuple[float, float]:
    """Compare the resistance in the upper and lower halves of a fluctuating current."""
    halved = [
        (k, replace(w, equations=w.upper), replace(w, equations=w.equations - w.upper))
        for k, w in enumerate(tracked.windows)
        if w.upper
    ]
    if len(halved) < tuning.FEWEST_COMPARED:
        return 0.0, np.inf
    places, *halves = zip(*halved, strict=True)
    upper, lower = (tracked.reader.read(half, tracked.levels[list(places)])[0] for half in halves)
    return float(np.median(upper - lower)), float(np.std(upper - lower) / np.sqrt(len(upper) - 2))


def _across_windows(tracked: TrackedElectrode) -> tuple[float, float]:
    """Regress the windows' resistances on their currents, and return the change over the range.

    In a family of steps the current grows with time, so a jump in resistance could be mistaken for
    a slope. Each stretch between jumps therefore has its own offset.
    """
    currents = np.array([window.current for window in tracked.windows])
    stretches = np.cumsum(tracked.track.jumps)
    offsets = stretches[:, None] == np.unique(stretches)
    spare = len(currents) - offsets.shape[1] - 1
    if min(len(np.unique(currents)), spare) < tuning.FEWEST_COMPARED:
        return 0.0, np.inf
    weights = 1 / tracked.track.scatter
    design = np.c_[currents / np.ptp(currents), offsets] * weights[:, None]
    inverse = np.linalg.pinv(design)
    line = inverse @ (tracked.readings.values * weights)
    misfit = tracked.readings.values * weights - design @ line
    return float(line[0]), float(np.linalg.norm(inverse[0]) * np.sqrt(misfit @ misfit / spare))
