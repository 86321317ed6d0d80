"""A sweep's spikes both as the electrode's low-pass left them, and with that undone."""

from dataclasses import replace

import numpy as np

from nwbcomp.core import filtering
from nwbcomp.core.electrode import Electrode, Kernel, restorable_share
from nwbcomp.core.result import Compensation
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import Trace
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


def both_traces(result: Compensation, sweep: Sweep) -> tuple[Trace, Trace]:
    """The subtracted and the restored voltage, of which `sweep` holds one.

    Restoring is ``V + tau dV/dt``, with as much of the electrode's time constant as is known.
    """
    electrode = result.electrode
    if is_restored(electrode):
        plain = replace(electrode, kernels={"drop": electrode.kernels["drop"]})
        volts = filtering.membrane_potential(result.as_sweep(raw=True), plain)
        junction = result.recipe.corrections.junction_potential or 0.0
        return Trace(volts, offset=-junction), sweep.voltage
    reach = len(filtering.SLOPE) // 2
    lag = electrode.parameters["time_constant"]
    taps = np.outer(lag.values * restorable_share(lag) * sweep.rate, filtering.SLOPE)
    taps[:, reach] += 1
    restoring = replace(electrode, kernels={"deconvolution": Kernel(taps, reach)})
    parts = filtering.filtered(sweep.voltage, restoring, "deconvolution")
    return sweep.voltage, Trace(np.concatenate([values for _, values in parts]))


def nearest_peaks(trace: Trace, rate: float, peaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The samples and the voltages at which the same spikes peak in `trace`."""
    reach = max(round(_PEAK_REACH_S * rate), 1)
    near = np.nan_to_num(excerpts(trace, peaks - reach, 2 * reach + 1), nan=-np.inf)
    return peaks - reach + near.argmax(axis=1), near.max(axis=1)
