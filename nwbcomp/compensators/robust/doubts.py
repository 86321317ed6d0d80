"""What should make a user doubt an estimate, or leaves none at all."""

from collections.abc import Sequence

import numpy as np

from nwbcomp.compensators.robust.cells import NO_CELL
from nwbcomp.compensators.robust.circuit import CELL
from nwbcomp.compensators.robust.history import History
from nwbcomp.compensators.robust.screening import DOES_NOT_FOLLOW
from nwbcomp.compensators.robust.timeline import Course
from nwbcomp.compensators.robust.windows import Scan, Window
from nwbcomp.core.errors import EstimationError

CANNOT_REVEAL = (
    "this stimulus cannot reveal the electrode: the current changes too slowly or too little. Use "
    "a recording with steps or noise, or fit on a calibration sweep and apply that."
)
# Limits on the error of the resistance: a share of it, or ohms, whichever is larger.
_USELESS, _VAGUE = (0.7, 20e6), (0.25, 4e6)
_SLOWEST_SHARE = 0.1  # of the membrane's time constant
_NONLINEAR_SHARE, _NONLINEAR_ERRORS = 0.08, 5.0


def require_support(history: History) -> None:
    """Refuse an estimate that says hardly more than the prior."""
    split = history.split
    share, ohms = _USELESS
    useful = np.any(split.error < np.maximum(share * np.abs(split.resistance), ohms))
    if not (useful or history.outline.resolved):
        raise EstimationError(CANNOT_REVEAL)
    if split.fits[0].circuit.cell is NO_CELL and np.all(np.abs(split.resistance) < 3 * split.error):
        raise EstimationError(DOES_NOT_FOLLOW)


def doubts(history: History, windows: Sequence[Window], time_constant: float) -> list[str]:
    """The warnings that hold for all of an electrode's sweeps."""
    found = [_vague(history), _slow(history, time_constant), _nonlinear(history, windows)]
    return [doubt for doubt in found if doubt]


def doubts_of_sweep(scan: Scan, course: Course) -> list[str]:
    """The warnings that hold for one sweep."""
    if not scan.windows:
        return [
            "This sweep's current has no usable edge or fluctuation, so it takes its electrode "
            "from the neighbouring sweeps."
        ]
    if course.dissent:
        return [
            f"Alone, this sweep would give {abs(course.dissent) / 1e6:.1f} MOhm "
            f"{'more' if course.dissent > 0 else 'less'}. That was too little evidence for a jump, "
            "so it takes its neighbours' electrode. Look at its edges."
        ]
    return []


def _vague(history: History) -> str | None:
    split = history.split
    level = np.bincount(history.levels).argmax()
    limit = max(_VAGUE[0] * abs(split.resistance[level]), _VAGUE[1])
    if split.error[level] < limit:
        return None
    start = f"The resistance is known only to within {split.error[level] / 1e6:.1f} MOhm"
    if history.outline.resolved:
        return (
            f"{start}, because the electrode's response and the cell's fastest charging look alike."
        )
    return (
        f"{start}: this stimulus cannot reveal the electrode well. A calibration sweep with "
        "larger steps or with noise would."
    )


def _slow(history: History, time_constant: float) -> str | None:
    fit = history.split.fits[0]
    if fit.circuit.cell is NO_CELL:
        return "No cell shows behind the electrode, so the whole response was subtracted."
    # The cell's effective time constant: its resistance times its capacitance at low frequencies.
    slow, steady = fit.circuit.cell.impedance_at(np.array([0.05, np.inf]), fit.values[0, CELL:])
    membrane = 0.05 * (steady / slow - 1)
    if time_constant < min(max(_SLOWEST_SHARE * membrane, 0.4e-3), 1e-3):
        return None
    return (
        f"The electrode is slow ({time_constant * 1e3:.2g} ms, against about {membrane * 1e3:.2g} "
        "ms for the cell), so the two are hard to tell apart, and spikes are blunted. More "
        "capacitance neutralisation would help."
    )


def _nonlinear(history: History, windows: Sequence[Window]) -> str | None:
    least = max(_NONLINEAR_SHARE * history.split.pipette.mean(), 2 * history.split.error.mean())
    for change, error in (_within_windows(history, windows), _across_windows(history, windows)):
        if abs(change) > max(least, _NONLINEAR_ERRORS * error):
            return (
                f"The resistance depends on the current: it is {abs(change) / 1e6:.1f} MOhm "
                f"{'higher' if change > 0 else 'lower'} at the more positive currents. A linear "
                "compensation leaves an error at the extremes."
            )
    return None


def _within_windows(history: History, windows: Sequence[Window]) -> tuple[float, float]:
    """The upper half of a fluctuating current against its lower half."""
    changes = [
        history.gauge.read(window.upper, level)[0]
        - history.gauge.read(window.evidence - window.upper, level)[0]
        for window, level in zip(windows, history.levels, strict=True)
        if window.upper is not None
    ]
    if len(changes) < 3:
        return 0.0, np.inf
    return float(np.median(changes)), float(np.std(changes) / np.sqrt(len(changes) - 2))


def _across_windows(history: History, windows: Sequence[Window]) -> tuple[float, float]:
    """A straight line through the windows' resistances against their currents, over its range."""
    levels = np.array([window.level for window in windows])
    if len(np.unique(levels)) < 3 or len(levels) < 5:
        return 0.0, np.inf
    levels = (levels - levels.mean()) / np.ptp(levels)
    line, covariance = np.polyfit(
        levels, history.readings, 1, w=1 / history.track.scatter, cov=True
    )
    return line[0], np.sqrt(covariance[0, 0])
