"""The electrode's time course in one sweep, from an Lp fit in each window."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from nwbcomp.compensators.edge_check import MOVING_SHARE
from nwbcomp.compensators.lp.model import WARM_UP_S, LpModel, LpWindow
from nwbcomp.compensators.lp.optimiser import LpFit, best_of, minimise
from nwbcomp.compensators.published import stack_taps
from nwbcomp.core.electrode import Electrode, Kernel, Parameter
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import Array
from nwbcomp.traces.edges import changes

_FEWEST_SAMPLES = 50  # This gives a window ten samples for each parameter of the paper's circuit.
_END_PARTS = 50  # An edge in the last fiftieth of a window shows too little response.
_EDGE_SHARE = 0.8  # Noise may make the smallest edge look as small as this share of its size.
_LEAST_MOVING_SHARE = 0.015  # A current that changes for less of the time consists of steps.
_NOTICEABLE_SHARE = 5e-4  # Two Lp errors that are closer than this count as a tie.
# Even the slowest electrode reaches half of its voltage drop within this time, give or take these
# ohms.
_SLOWEST_ELECTRODE_S, _LATE_OHMS = 3e-3, 2e6
# A jump changes the resistance by this factor, and this many times more than the windows beside it.
_JUMP_FACTOR, _JUMP_CONTRAST = 1.5, 2
_NEEDS_NOISE = (
    "Lp needs a fluctuating current, because during steps the cell's slow response outweighs the "
    "electrode's. Use the robust method or the bridge method."
)


@dataclass(frozen=True, eq=False)
class LpTracker:
    """The fitting of `model` by the Lp error with exponent `p`, in windows of about `seconds`.

    By default a sample of current is held from its own time on, as a command is. With an `advance`
    of 1 it is held until its own time, which suits a current monitor and matches the paper's
    filter.
    """

    model: LpModel
    p: float
    seconds: float
    advance: int = 0

    def choose_timing(self, sweep: Sweep, smallest_edge: float) -> "LpTracker":
        """Use the paper's `advance` of 1, unless 0 fits the first window noticeably better."""
        spans, _ = _find_windows(sweep, self.seconds, smallest_edge)
        if not spans:
            return self
        command, paper = replace(self, advance=0), replace(self, advance=1)
        errors = [tracker._fit(sweep, *spans[0], None)[0].error for tracker in (command, paper)]
        return command if errors[0] < (1 - _NOTICEABLE_SHARE) * errors[1] else paper

    def follow(
        self, sweep: Sweep, smallest_edge: float, previous: Array | None
    ) -> tuple[Electrode, Array] | None:
        """Return the estimate for `sweep` and the last fit, or None if no window was fitted.

        Each window's fit starts both from the previous fit (at first `previous`) and from the
        model's first guess.
        """
        centres, points, kernels, values = [], [], [], []
        spans, is_sparse = _find_windows(sweep, self.seconds, smallest_edge)
        for first, last in spans:
            fit, window = self._fit(sweep, first, last, previous)
            if not np.isfinite(fit.error):
                continue
            kernel = self.model.kernel(fit.point, window)[self.advance :]
            if _is_fast(kernel, sweep.rate):
                previous = fit.point
                centres.append((first + last) // 2)
                points.append(fit.point)
                kernels.append(kernel)
                values.append({**self.model.parameters(fit.point), "misfit": (fit.error, "volts")})
        if not points:
            return None
        taps = stack_taps(kernels)
        jumps = [
            self._jump_sample(sweep, centres[k : k + 2], points[k : k + 2])
            for k in _sudden_changes(taps.sum(axis=1))
        ]
        taps[:, 0] -= sweep.bridge_balance or 0.0
        parameters = {
            name: Parameter(np.array([found[name][0] for found in values]), unit)
            for name, (_, unit) in values[0].items()
        } | {"resistance": Parameter(taps.sum(axis=1), "ohms")}
        times, jump_times = np.array(centres) / sweep.rate, np.array(jumps) / sweep.rate
        electrode = Electrode(sweep.rate, times, {"drop": Kernel(taps)}, parameters, jump_times)
        if failed := len(spans) - len(points):
            electrode = electrode.warned(
                f"In {failed} of {len(spans)} windows the fit failed or mistook the cell for the "
                "electrode, so those windows use their neighbours' estimates. Try another model, "
                "or the robust method."
            )
        return electrode.warned(_NEEDS_NOISE) if is_sparse else electrode, points[-1]

    def _fit(
        self, sweep: Sweep, first: int, last: int, previous: Array | None
    ) -> tuple[LpFit, LpWindow]:
        window = self._window(sweep, first, last)
        starts = [self.model.start(window), *([] if previous is None else [previous])]
        fits = [minimise(self.model, window, self.p, starts)]
        # A sweep's first current may have flowed before it, or may begin with it.
        if first == 0 and window.current[0]:
            within = np.arange(len(window.current)) >= window.warm_up - self.advance
            begun = replace(window, current=window.current * within)
            fits.append(minimise(self.model, begun, self.p, [fits[0].point]))
        return best_of(fits), window

    def _jump_sample(self, sweep: Sweep, centres: list[int], points: list[Array]) -> int:
        """Return the sample between two windows' centres at which the second model takes over."""
        window = self._window(sweep, centres[0], centres[1])
        before, after = (
            np.abs(window.voltage - self.model.predict(point, window, 1)[0]) ** self.p
            for point in points
        )
        return centres[0] + int(np.argmin(np.cumsum(before - after))) + 1

    def _window(self, sweep: Sweep, first: int, last: int) -> LpWindow:
        start = first - max(round(WARM_UP_S * sweep.rate), 1)
        current = sweep.current.padded(start + self.advance, last + self.advance)
        # The model describes the whole electrode, so what the amplifier's bridge removed is added
        # back.
        bridged = (sweep.bridge_balance or 0.0) * sweep.current[first:last]
        return LpWindow(sweep.voltage[first:last] + bridged, current, sweep.rate)


def _find_windows(
    sweep: Sweep, seconds: float, smallest_edge: float
) -> tuple[list[tuple[int, int]], bool]:
    """Return the windows in which the current changes, and whether it changes only seldom."""
    count = max(round(len(sweep) / max(seconds * sweep.rate, _FEWEST_SAMPLES)), 1)
    spans = list(pairwise(np.linspace(0, len(sweep), count + 1).round().astype(int).tolist()))
    kept, busiest = [], 0.0
    for first, last in spans:
        current = sweep.current[max(first - 1, 0) : last - (last - first) // _END_PARTS]
        sizes = np.abs(changes(current, sweep.rate))
        if sizes.max() >= _EDGE_SHARE * smallest_edge:
            kept.append((first, last))
            busiest = max(busiest, float(np.mean(sizes > MOVING_SHARE * smallest_edge)))
    return kept, busiest < _LEAST_MOVING_SHARE


def _is_fast(kernel: Array, rate: float) -> bool:
    """Return whether half of the voltage drop is reached within the slowest electrode's time."""
    late = kernel[max(round(_SLOWEST_ELECTRODE_S * rate), 2) + 1 :].sum()
    return bool(abs(late) <= max(abs(kernel.sum()) / 2, _LATE_OHMS))


def _sudden_changes(resistances: Array) -> list[int]:
    """Return the windows after which the resistance steps by far more than it scatters nearby."""
    steps = np.abs(np.diff(np.log(np.maximum(resistances, 1.0))))
    return [
        k
        for k in range(1, len(steps) - 1)
        if steps[k] > max(np.log(_JUMP_FACTOR), _JUMP_CONTRAST * max(steps[k - 1], steps[k + 1]))
    ]
