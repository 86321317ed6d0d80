"""Stage 5: the soma's potential, and the current that a perfect clamp of it would record.

With the series resistance Rs, the cell's admittance Y and the current I through the pipette,

    Vsoma = Vcommand - Rs I
    Iperfect = I + Y (Vcommand - Vsoma) + X (Vcommand - Vsoma) / (Vsoma - E)

where X = I - Y Vsoma, minus its level at rest, is the current through synapses and channels. The
second term is the passive current that the voltage error removed. The third term restores the
driving force of X, and needs the reversal potential E. Traynelis (1998) uses Y = s C.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nwbcomp.core.filtering import filtered, find_runs
from nwbcomp.core.trace import Trace
from nwbcomp.core.units import Array
from nwbcomp.voltage_clamp.estimate import ClampEstimate
from nwbcomp.voltage_clamp.kernels import Band
from nwbcomp.voltage_clamp.settings import ClampSettings
from nwbcomp.voltage_clamp.sweeps import LEAST_CHANGE_V, ClampSweep, noise_spectrum

#: The fitted cell leaves less than this fraction of the passive current unexplained.
MISFIT_SHARE = 0.05

# This close to the reversal potential, a current does not determine its conductance, because
# junction potentials make E this uncertain. The correction fades out there, and never adds more
# than `_MOST_GAIN` times the current.
_LEAST_DRIVE_V, _MOST_GAIN = 5e-3, 3.0
_REST_S = 0.1  # The sweep's median over this first time is its level at rest.
# An edge's charging spike lasts for this many delays of the filter and widths of the smoothing.
_EDGE_DELAYS, _EDGE_WIDTHS = 3, 4
_TARGET_ROUNDS = 4  # Each round more than halves the error of the driving force behind a target.
# A transient's size is judged only if its charge is this many times what noise could give.
_CLEAR_CHARGE = 10.0


class EdgeCharge(NamedTuple):
    """The charge at an edge of the command, up to the `last` sample of its spike.

    Both the charge's size and its `unexplained` part are fractions of the passive cell's charge.
    """

    last: int
    share: float
    unexplained: float


@dataclass(frozen=True, eq=False)
class Restored:
    """A sweep's traces in SI units.

    Attributes
    ----------
    command, soma : ndarray
        The command and the soma's potential, behind the recording's filter.
    current : ndarray
        The corrected current.
    active : ndarray
        X at the bandwidth of the correction, as it flowed during the recording.
    regained : ndarray
        The current that restoring the driving force added to `active`.
    charging : ndarray
        The cell's passive response to the command, without its steady part.
    is_settled : ndarray of bool
        False at missing samples, and where an edge's charging spike hides everything else.
    edges : list of EdgeCharge
        The charging spikes that stand out from the noise.
    """

    command: Array
    soma: Array
    current: Array
    active: Array
    regained: Array
    charging: Array
    is_settled: np.ndarray
    edges: list[EdgeCharge]
    band: Band


def restore(
    sweep: ClampSweep, steps: Array, estimate: ClampEstimate, settings: ClampSettings
) -> Restored:
    """Return the traces of a sweep whose clean command is `steps`."""
    band, target = Band(sweep.rate, estimate.bandwidth), settings.target or 0.0
    restored = _restore_passive(sweep, steps, estimate, band, target)
    if settings.reversal is not None:
        restored = _restore_drive(restored, estimate, settings.reversal, target)
    return restored


def _restore_passive(
    sweep: ClampSweep, steps: Array, estimate: ClampEstimate, band: Band, target: float
) -> Restored:
    """Return the traces with the second term, and without the third."""
    chain, admittance = estimate.chain, estimate.assumed.admittance(band.hertz)
    command, pipette, hidden = chain.pass_command(steps)
    # The current I excludes the pipette's charging, and includes what the amplifier hid.
    flowing = sweep.current - pipette + hidden
    drop = np.empty(len(flowing))
    for span, values in filtered(Trace(flowing), estimate.electrode, "drop"):
        drop[span] = values
    (current,), smoothed = band.apply(drop, admittance), band.smooth(flowing)
    active = smoothed + current
    if target:
        # Behind a target Rt, what arises in the cell reaches the pipette through 1 / (1 + Rt Y).
        (current,) = band.apply(drop - target * flowing, admittance / (1 + target * admittance))
    current += flowing

    charging, is_settled, edges = np.zeros(len(flowing)), ~sweep.missing, []
    if np.ptp(steps):
        change, behind = command - command[0], estimate.cell.admittance(band.hertz)
        behind /= 1 + estimate.resistance * behind
        active -= band.apply(change, admittance)[0]
        at_edges, (charging,) = _near_edges(steps, estimate), band.apply(change, behind - behind[0])
        passive = charging + behind[0].real * band.smooth(change)
        edges = _measure_edges(smoothed, passive, at_edges & is_settled, sweep.rate)
        is_settled &= ~at_edges
        if chain.hidden:  # The amplifier's user expects that charging to stay hidden.
            own = 2j * np.pi * band.hertz * chain.hidden
            own = own / (1 + target * own) - own / (1 + chain.dial * own)
            current -= hidden + band.apply(change, own)[0]
    active -= np.median(active[_at_rest(steps, is_settled, sweep.rate)])
    soma, regained = command - drop, np.zeros(len(flowing))
    return Restored(command, soma, current, active, regained, charging, is_settled, edges, band)


def _restore_drive(
    restored: Restored, estimate: ClampEstimate, reversal: float, target: float
) -> Restored:
    """Add the third term."""
    drop, drive = restored.command - restored.soma, restored.soma - reversal
    # Currents as small as a misfit of the cell's charging are not scaled. Twice that is fully
    # scaled.
    size = np.abs(restored.active)
    conductance = np.clip(2 * (size - MISFIT_SHARE * np.abs(restored.charging)), 0, size)
    conductance *= np.sign(restored.active) * restored.is_settled * drive
    conductance /= (
        np.maximum(np.abs(drive), np.maximum(_LEAST_DRIVE_V, np.abs(drop) / _MOST_GAIN)) ** 2
    )
    if not target:
        regained = conductance * drop
        return replace(restored, current=restored.current + regained, regained=regained)
    # The driving force behind a target depends on the current that it restores.
    passed = 1 / (1 + target * estimate.assumed.admittance(restored.band.hertz))
    current, regained = restored.current, restored.regained
    for _ in range(_TARGET_ROUNDS):
        wanted = conductance * (drop - target * current)
        regained = regained + (wanted - regained) / (1 + target * np.abs(conductance))
        current = restored.current + restored.band.apply(regained, passed)[0]
    return replace(restored, current=current, regained=regained)


def _measure_edges(
    seen: Array, passive: Array, at_edges: np.ndarray, rate: float
) -> list[EdgeCharge]:
    """Return the charge at each edge. Peaks would be dominated by the pipette's own spike."""
    noise, edges = np.sqrt(noise_spectrum(seen - passive, rate).sum()), []
    for first, last in find_runs(at_edges):
        real, due = (np.cumsum(x[first:last] - x[first]) for x in (seen, passive))
        size, doubt = np.abs(due).max(), _CLEAR_CHARGE * noise * (last - first)
        if size > doubt:
            unexplained = max(np.abs(real - due).max() - doubt / 2, 0) / size
            edges.append(EdgeCharge(last - 1, float(real @ due / (due @ due)), float(unexplained)))
    return edges


def _near_edges(steps: Array, estimate: ClampEstimate) -> np.ndarray:
    rate = estimate.chain.rate
    width = np.sqrt(np.log(2)) / (2 * np.pi * estimate.bandwidth)
    before = int(np.ceil(_EDGE_WIDTHS * width * rate)) + 2
    after = before + int(np.ceil(_EDGE_DELAYS * estimate.chain.delay * rate))
    is_edge = np.abs(np.diff(steps, prepend=steps[0])) > LEAST_CHANGE_V
    return spread(is_edge, before, after)


def spread(mask: np.ndarray, before: int, after: int) -> np.ndarray:
    """Return `mask` with each true sample extended by `before` and `after` samples."""
    counts = np.cumsum(np.pad(mask, (after + 1, before)))
    return counts[before + after + 1 :] > counts[: len(mask)]


def _at_rest(steps: Array, is_settled: np.ndarray, rate: float) -> np.ndarray:
    """Return the first samples at which the command is at its first level."""
    is_resting = is_settled & (np.abs(steps - steps[0]) < LEAST_CHANGE_V)
    return np.flatnonzero(is_resting | ~is_resting.any())[: round(_REST_S * rate)]
