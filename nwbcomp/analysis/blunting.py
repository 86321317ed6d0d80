"""The electrode's effects on a spike: blunting by its low-pass, and errors from its estimate."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from nwbcomp.analysis.columns import Columns
from nwbcomp.core import filtering
from nwbcomp.core.electrode import Electrode, Kernel, restorable_share
from nwbcomp.core.errors import InputError
from nwbcomp.core.result import Compensation
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import Trace
from nwbcomp.core.units import Array
from nwbcomp.traces.peaks import excerpts

ERROR_COLUMNS: Columns = {
    "threshold_error": (
        "volts",
        "The error of the spike's threshold that comes from the electrode's uncertain "
        "resistance and its low-pass filtering.",
    ),
    "height_error": (
        "volts",
        "The error of the spike's height that comes from the electrode, including any "
        "blunting that was not restored.",
    ),
    "blunting": (
        "volts",
        "The voltage by which the electrode's low-pass filtering lowers the spike's peak.",
    ),
}

# On reconstructed neurons, the estimate of the blunting is right to within about this fraction.
_BLUNTING_ERROR = 0.5
_PEAK_REACH_S = 0.5e-3  # The electrode delays a peak by less than this.


def is_restored(electrode: Electrode) -> bool:
    """Return whether the compensation itself has undone the low-pass."""
    return "deconvolution" in electrode.kernels


def trace_for_shapes(
    result: Compensation, sweep: Sweep, peaks: np.ndarray, restore: bool
) -> tuple[Trace, np.ndarray, Array]:
    """Return the voltage on which shapes are measured, the peaks in it, and their blunting."""
    is_undone = is_restored(result.electrode)
    can_restore = is_undone or "time_constant" in result.electrode.parameters
    if restore and not can_restore:
        raise InputError(
            f"The method {result.recipe.method} does not estimate the electrode's time constant, "
            "so its spikes cannot be restored. Compensate with the default method."
        )
    if not (len(peaks) and can_restore):
        return sweep.voltage, peaks, np.full(len(peaks), np.nan)
    reach = max(round(_PEAK_REACH_S * sweep.rate), 1)
    own = excerpts(sweep.voltage, peaks - reach, 2 * reach + 1)
    other = _pick(_other_voltage(result, sweep), peaks[:, None] + np.arange(-reach, reach + 1))
    pair = [other, own] if is_undone else [own, other]
    subtracted, restored = (np.nan_to_num(rows, nan=-np.inf) for rows in pair)
    lost = restored.max(axis=1) - subtracted.max(axis=1)
    if is_undone or not restore:
        return sweep.voltage, peaks, lost
    whole = np.empty(len(sweep))
    for span, volts in _other_voltage(result, sweep):
        whole[span] = volts
    return Trace(whole), peaks - reach + restored.argmax(axis=1), lost


def measure_errors(
    electrode: Electrode, marks: np.ndarray, currents: Array, blunted: Array, is_undone: bool
) -> dict[str, Array]:
    """Return `ERROR_COLUMNS`, from the `currents` at the spikes' thresholds and at their peaks."""
    ohms = np.interp(marks["peak_at"] / electrode.rate, electrode.times, electrode.resistance_error)
    # At any moment, the low-pass makes the voltage lag by its time constant times the slope.
    share, lag, unrestored = np.hypot(_BLUNTING_ERROR, not is_undone), 0.0, 0.0
    if constant := electrode.parameters.get("time_constant"):
        lag = float(np.median(constant.values))
        unrestored = lag * (1 - np.median(restorable_share(constant)))
    unknown = _BLUNTING_ERROR * unrestored * marks["upstroke"]
    held_back, (at_threshold, at_peak) = lag * marks["threshold_slope"], currents
    return {
        "threshold_error": np.hypot(ohms * at_threshold, share * held_back),
        "height_error": np.hypot(
            ohms * (at_peak - at_threshold), share * np.hypot(blunted + unknown, held_back)
        ),
        "blunting": blunted,
    }


def _other_voltage(result: Compensation, sweep: Sweep) -> Iterator[tuple[slice, Array]]:
    """Yield chunks of the restored voltage, or of the unrestored one if `sweep` is restored.

    The restored voltage is ``V + tau dV/dt``, where tau is the part of the electrode's time
    constant that is safe to undo.
    """
    electrode = result.electrode
    if is_restored(electrode):
        raw, junction = result.as_sweep(raw=True), result.junction.shift
        drops = filtering.filtered(raw.current, electrode, "drop")
        return ((span, raw.voltage[span] - drop - junction) for span, drop in drops)
    reach = len(filtering.SLOPE) // 2
    lag = electrode.parameters["time_constant"]
    taps = np.outer(lag.values * restorable_share(lag) * sweep.rate, filtering.SLOPE)
    taps[:, reach] += 1
    restoring = replace(electrode, kernels={"deconvolution": Kernel(taps, reach)})
    return filtering.filtered(sweep.voltage, restoring, "deconvolution")


def _pick(pieces: Iterable[tuple[slice, Array]], places: np.ndarray) -> Array:
    """Return the values at the samples `places`, or NaN where no chunk contains them."""
    wanted = np.unique(places)
    found = np.full(len(wanted), np.nan)
    for span, values in pieces:
        inside = slice(*np.searchsorted(wanted, [span.start, span.stop]))
        found[inside] = values[wanted[inside] - span.start]
    return found[np.searchsorted(wanted, places)]
