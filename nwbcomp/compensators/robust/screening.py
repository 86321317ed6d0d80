"""Stage 2: which sweeps can be fitted together, since their voltage follows their current alike."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nwbcomp.compensators.robust import pairing, tuning
from nwbcomp.compensators.robust.kernel import ScannedSweep, ScannedWindow
from nwbcomp.compensators.robust.regression import Basis, NormalEquations, combine
from nwbcomp.core.causes import (
    SkipCause,
)
from nwbcomp.core.electrode import Skipped, skip_for
from nwbcomp.core.units import Array
from nwbcomp.traces.monitor import LOUDEST_MONITOR_A

_UNMEASURABLE = Skipped(
    "the voltage does not follow the current as far as can be measured. Either the two do not "
    "belong together, or this stimulus cannot reveal the electrode and larger steps or noise would."
)
_ODD_GAIN = (
    "its whole response to the current is {:.2g} times the other sweeps', which looks like a wrong "
    "gain or stimulus. If it is another cell, compensate it by itself."
)
# The places of a sweep's probes: those of `tuning.PROBES_S`, and the rise between the middle two.
_FIRST, _EARLY, _MIDDLE, _LATE, _CHARGING = range(5)


class _Probes(NamedTuple):
    """A sweep's step response at a few times, and the standard errors, in ohms."""

    sizes: Array
    errors: Array

    @classmethod
    def of(cls, windows: Sequence[ScannedWindow], rows: Array) -> "_Probes":
        """Average each time by itself, since a step's two edges differ only in their late part."""
        sizes, errors = np.swapaxes([window.equations.measure(rows) for window in windows], 0, 1)
        weights = errors**-2.0
        means = np.average(sizes, 0, weights)
        misfits = np.sum(weights * (sizes - means) ** 2, axis=0) / max(len(windows) - 1, 1)
        return cls(means, np.sqrt(np.maximum(misfits, 1) / weights.sum(axis=0)))

    @property
    def response(self) -> pairing.EarlyResponse:
        return pairing.EarlyResponse(
            self.sizes[[_EARLY, _CHARGING]], self.errors[[_EARLY, _CHARGING]]
        )


class Screening(NamedTuple):
    """For each sweep, why it must be skipped and why its current is in doubt; or None."""

    reasons: list[Skipped | None]
    warnings: list[str | None]


def screen(scans: Sequence[ScannedSweep], basis: Basis) -> Screening:
    """Check the sweeps alone and against each other. Windows of mere monitor noise are dropped."""
    steps, count = basis.steps_at(*tuning.PROBES_S), len(scans)
    rows = np.vstack([steps, steps[_MIDDLE] - steps[_EARLY]])
    _drop_mere_noise(scans, steps)
    checked = {k: windows for k, scan in enumerate(scans) if (windows := _checked(scan))}
    combined = {
        k: combine(NormalEquations.stack([window.equations for window in windows]))
        for k, windows in checked.items()
    }
    if not combined:
        return Screening([None] * count, [None] * count)
    parts = list(combined.values())
    whole = NormalEquations.stack(parts).summed(np.ones(len(parts)))
    if all(map(_is_chance, [*parts, whole])):
        return Screening([_UNMEASURABLE] * count, [None] * count)

    probes = {k: _Probes.of(windows, rows) for k, windows in checked.items()}
    usual = pairing.usual_response(list(probes.values()))
    reasons = {
        k: _unresponsive(probes[k], usual, _has_transient(combined[k], basis)) for k in probes
    }
    responses = {index: probe.response for index, probe in probes.items()}
    gains = pairing.odd_gains(_passed(responses, reasons), tuning.GAIN_RANGE)
    reasons |= {index: Skipped(_ODD_GAIN.format(gain)) for index, gain in gains.items()}
    stepped = {k: one for k, one in responses.items() if not scans[k].windows[0].fluctuates}
    if shifted := pairing.shifted_commands(stepped, [scan.height for scan in scans]):
        reason = Skipped(shifted[0].lower() + shifted[1:])
        return Screening([reasons.get(k) and reason for k in range(count)], [shifted] * count)
    refused = sum(skip.cause is not SkipCause.NO_RESPONSE for skip in reasons.values() if skip)
    warnings = pairing.gain_warnings(_passed(responses, reasons), refused, count)
    return Screening([reasons.get(index) for index in range(count)], warnings)


def _passed(
    responses: dict[int, pairing.EarlyResponse], reasons: dict[int, Skipped | None]
) -> dict[int, pairing.EarlyResponse]:
    return {index: response for index, response in responses.items() if not reasons[index]}


def _checked(scan: ScannedSweep) -> list[ScannedWindow]:
    calm = [window for window in scan.windows if not window.span.is_firing]
    return calm[:: 1 + len(calm) // tuning.CHECKED_WINDOWS]


def _drop_mere_noise(scans: Sequence[ScannedSweep], steps: Array) -> None:
    """Drop the pauses in a fluctuating current, where a monitor shows only its noise."""
    spreads = [window.spread for scan in scans for window in scan.windows]
    quiet = tuning.PAUSE_SHARE * np.median(spreads or 0.0)

    def is_stimulus(window: ScannedWindow) -> bool:
        if not window.fluctuates or window.spread > min(quiet, LOUDEST_MONITOR_A):
            return True
        # A monitor's noise never reaches the cell, but a stimulus with too low a gain does.
        sizes, errors = window.equations.measure(steps[_EARLY:])
        least = np.maximum(tuning.BEYOND_DOUBT * errors, tuning.LEAST_RESPONSE_OHMS)
        return bool(np.all(sizes > least))

    for scan in scans:
        scan.windows = list(filter(is_stimulus, scan.windows))


def _is_chance(equations: NormalEquations) -> bool:
    """Whether the best kernel explains hardly more than any would of an unrelated voltage."""
    freedom = np.trace(np.linalg.solve(equations.precision(), equations.gram))
    chi_square = equations.projection @ equations.solve()
    return bool(chi_square < freedom + tuning.BEYOND_CHANCE * np.sqrt(2 * freedom))


def _has_transient(equations: NormalEquations, basis: Basis) -> bool:
    """Whether the voltage answers at once, which is all that a balanced bridge may leave to see."""
    sizes, errors = equations.measure(basis.steps(np.arange(basis.after)))
    return bool(
        np.any(
            np.abs(sizes) > np.maximum(tuning.BEYOND_CHANCE * errors, tuning.LEAST_RESPONSE_OHMS)
        )
    )


def _unresponsive(probes: _Probes, usual: Array, has_transient: bool) -> Skipped | None:
    sizes, noise = probes.sizes, tuning.BEYOND_NOISE * probes.errors
    would_show = noise[_MIDDLE] < tuning.USUAL_RESPONSE_OHMS or np.any(
        tuning.WOULD_SHOW_RATIO * noise < usual
    )
    if (
        would_show
        and not has_transient
        and np.all(np.abs(sizes) < np.maximum(noise, tuning.LEAST_RESPONSE_OHMS))
    ):
        return skip_for(SkipCause.NO_RESPONSE)
    # Too much bridge gives a negative response too, but the cell then still charges upwards.
    droop = max(noise[_CHARGING], tuning.DROOP_SHARE * abs(sizes[_EARLY]))
    if sizes[_LATE] < -noise[_LATE] and sizes[_CHARGING] < -droop:
        return Skipped(
            "the voltage moves against the current, so one of them has the wrong sign. "
            "Make depolarising current positive."
        )
    return None
