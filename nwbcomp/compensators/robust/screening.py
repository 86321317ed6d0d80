"""Which sweeps are fit to be pooled: their voltage must follow their current, as the others' do."""

from collections.abc import Sequence

import numpy as np

from nwbcomp.compensators.robust.basis import Basis
from nwbcomp.compensators.robust.monitor import LOUDEST
from nwbcomp.compensators.robust.pooling import pool
from nwbcomp.compensators.robust.regression import Evidence, total
from nwbcomp.compensators.robust.windows import Scan, Window
from nwbcomp.core.units import Array

DOES_NOT_FOLLOW = (
    "the voltage does not follow the current. Check that the two belong together, and that this "
    "stimulus was really delivered."
)
_NO_RESPONSE = (
    "the voltage does not follow the current as far as can be measured. Either the two do not "
    "belong together, or this stimulus cannot reveal the electrode and larger steps or noise would."
)
_TIMES = (0.3e-3, 1e-3, 4e-3, 10e-3)
_LEAST_RESPONSE = 2e6  # Even the largest cells charge further than this, in ohms, within 10 ms.
_GAIN_RANGE = 1.7


def screen(scans: Sequence[Scan], basis: Basis) -> list[str | None]:
    """Why each sweep must be skipped, or None. Windows of mere monitor noise are dropped."""
    steps = basis.steps_at(*_TIMES)
    rows = np.vstack([steps, steps[2] - steps[1]])
    _drop_mere_noise(scans, steps)
    pooled = {
        index: pool([w.evidence for w in scan.windows[:: 1 + len(scan.windows) // 8]])
        for index, scan in enumerate(scans)
        if scan.windows
    }
    if not pooled:
        return [None] * len(scans)
    measured = {index: evidence.measure(rows) for index, evidence in pooled.items()}
    usual = np.median([sizes for sizes, _ in measured.values()], axis=0)
    reasons = {index: _unresponsive(*sizes, usual) for index, sizes in measured.items()}
    reasons |= _odd_gains({k: sizes for k, sizes in measured.items() if not reasons[k]})
    if shifted := _misaligned(scans, basis):
        return [shifted] * len(scans)
    if all(map(_is_chance, pooled.values())) and _is_chance(total(pooled.values())):
        return [_NO_RESPONSE] * len(scans)
    return [reasons.get(index) for index in range(len(scans))]


def _drop_mere_noise(scans: Sequence[Scan], steps: Array) -> None:
    """A pause in the stimulus, or a sweep of 0 pA, where other windows show that it is one."""
    spreads = [window.spread for scan in scans for window in scan.windows]
    monitors = [scan.monitor.size for scan in scans if scan.monitor and scan.monitor.roughness]
    quiet = max(0.1 * np.median(spreads or 0.0), 2 * np.median(monitors or 0.0))

    def is_stimulus(window: Window) -> bool:
        if not window.fluctuates or window.spread > min(quiet, LOUDEST):
            return True
        # A monitor's noise never reaches the cell, but a stimulus with too low a gain does.
        sizes, errors = window.evidence.measure(steps[1:])
        return bool(np.all(sizes > np.maximum(20 * errors, _LEAST_RESPONSE)))

    for scan in scans:
        scan.windows = list(filter(is_stimulus, scan.windows))


def _is_chance(evidence: Evidence) -> bool:
    """Whether the best kernel explains hardly more than any would of an unrelated voltage."""
    freedom = np.trace(np.linalg.solve(evidence.precision(), evidence.gram))
    return bool(evidence.projection @ evidence.best() < 2 * freedom + 10)


def _unresponsive(sizes: Array, errors: Array, usual: Array) -> str | None:
    would_show = errors[2] < 3e6 or np.any(8 * errors < usual)
    if np.all(np.abs(sizes) < np.maximum(4 * errors, _LEAST_RESPONSE)) and would_show:
        return DOES_NOT_FOLLOW
    if sizes[3] < -5 * errors[3] and sizes[4] < -max(5 * errors[4], 0.03 * abs(sizes[1])):
        return (
            "the voltage moves against the current, so one of them has the wrong sign. "
            "Make depolarising current positive."
        )
    return None


def _odd_gains(measured: dict[int, tuple[Array, Array]]) -> dict[int, str]:
    """Sweeps in which electrode and cell are both scaled, as no change of an electrode can do."""
    if len(measured) < 3:
        return {}
    usual = np.median([sizes for sizes, _ in measured.values()], axis=0)[[1, 4]]
    reasons = {}
    for index, (sizes, errors) in measured.items():
        gains, doubts = sizes[[1, 4]] / usual, 3 * errors[[1, 4]] / np.abs(usual)
        odd = np.all(gains - doubts > _GAIN_RANGE) or np.all(gains + doubts < 1 / _GAIN_RANGE)
        if odd and gains.max() < 2 * gains.min():
            reasons[index] = (
                f"its whole response to the current is {gains.mean():.2g} times the other sweeps', "
                "which looks like a wrong gain or stimulus. If it is another cell, compensate it "
                "by itself."
            )
    return reasons


def _misaligned(scans: Sequence[Scan], basis: Basis) -> str | None:
    shifts = np.array([shift for scan in scans if scan.windows for shift in scan.shifts])
    if len(shifts) < 2:
        return None
    shift = np.sort(shifts)[len(shifts) // 2]
    consistent = np.mean(np.abs(shifts - shift) < 1.5 / basis.rate) > 0.7
    if not consistent or -basis.lead <= round(shift * basis.rate) <= basis.onset:
        return None
    return (
        f"the voltage moves {abs(shift) * 1e3:.2g} ms {'after' if shift > 0 else 'before'} the "
        "current, which is more than a rig's filters explain. Align the two signals first."
    )
