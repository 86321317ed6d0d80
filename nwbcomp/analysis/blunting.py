"""A sweep's spikes both as the electrode's low-pass left them, and with that undone."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from nwbcomp.core import filtering
from nwbcomp.core.electrode import Electrode, Kernel, restorable_share
from nwbcomp.core.result import Compensation
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import Trace
from nwbcomp.core.units import Array
from nwbcomp.traces.peaks import excerpts

#: On reconstructed neurons, restoring gets the blunting right to about this share of it.
BLUNTING_ERROR = 0.5

_PEAK_REACH_S = 0.5e-3  # The electrode delays a peak by less than this.


def is_restored(electrode: Electrode) -> bool:
    """Whether the compensation itself has undone the low-pass."""
    return "deconvolution" in electrode.kernels


def can_restore(electrode: Electrode) -> bool:
    """Whether the method has found the electrode's low-pass."""
    return is_restored(electrode) or "time_constant" in electrode.parameters


def measure_blunting(
    result: Compensation, sweep: Sweep, peaks: np.ndarray
) -> tuple[np.ndarray, Array]:
    """Return the samples at which the restored spikes peak, and the volts that restoring adds."""
    reach = max(round(_PEAK_REACH_S * sweep.rate), 1)
    own = excerpts(sweep.voltage, peaks - reach, 2 * reach + 1)
    other = _pick(_other_voltage(result, sweep), peaks[:, None] + np.arange(-reach, reach + 1))
    pair = [other, own] if is_restored(result.electrode) else [own, other]
    subtracted, restored = (np.nan_to_num(rows, nan=-np.inf) for rows in pair)
    return peaks - reach + restored.argmax(axis=1), restored.max(axis=1) - subtracted.max(axis=1)


def restore_voltage(result: Compensation, sweep: Sweep) -> Trace:
    """Return the whole voltage of `sweep` with the low-pass undone."""
    if is_restored(result.electrode):
        return sweep.voltage
    restored = np.empty(len(sweep))
    for span, volts in _other_voltage(result, sweep):
        restored[span] = volts
    return Trace(restored)


def _other_voltage(result: Compensation, sweep: Sweep) -> Iterator[tuple[slice, Array]]:
    """Return in pieces the restored voltage, or the subtracted one if `sweep` is restored.

    Restoring is ``V + tau dV/dt``, with as much of the electrode's time constant as is known.
    """
    electrode = result.electrode
    if is_restored(electrode):
        raw, junction = result.as_sweep(raw=True), result.recipe.corrections.junction_potential
        drops = filtering.filtered(raw.current, electrode, "drop")
        return ((span, raw.voltage[span] - drop - (junction or 0.0)) for span, drop in drops)
    reach = len(filtering.SLOPE) // 2
    lag = electrode.parameters["time_constant"]
    taps = np.outer(lag.values * restorable_share(lag) * sweep.rate, filtering.SLOPE)
    taps[:, reach] += 1
    restoring = replace(electrode, kernels={"deconvolution": Kernel(taps, reach)})
    return filtering.filtered(sweep.voltage, restoring, "deconvolution")


def _pick(pieces: Iterable[tuple[slice, Array]], places: np.ndarray) -> Array:
    """Return the values at the samples `places`, or NaN where no piece has them."""
    wanted = np.unique(places)
    found = np.full(len(wanted), np.nan)
    for span, values in pieces:
        inside = slice(*np.searchsorted(wanted, [span.start, span.stop]))
        found[inside] = values[wanted[inside] - span.start]
    return found[np.searchsorted(wanted, places)]
