"""The result of fitting a method, and the choice of the electrode estimate for another sweep."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nwbcomp.compensators.injected import word_shift
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.errors import EstimationError, InputError
from nwbcomp.core.sweep import Pair, Sweep, same_rate
from nwbcomp.core.units import Array

# If the resistance varies by more than this share of its median, the electrode was not steady.
_STEADY_SHARE = 0.2
# Behind a balanced bridge the median is near zero, and this much scatter is ordinary.
_STEADY_OHMS = 2e6
# Two noisy sweeps do not agree in this many samples by chance.
_FINGERPRINT_SAMPLES = 64


@dataclass(frozen=True, eq=False)
class Calibration:
    """The electrode estimates that `Compensator.fit` found.

    Attributes
    ----------
    typical : Electrode
        The estimate in the window with the median resistance.
    signals : sequence of (voltage, current)
        The sweeps that were fitted, which are stored with a result so that it can be replayed.
    tracks : sequence of (fingerprint, Electrode)
        The electrode's time course in each of those sweeps.
    """

    typical: Electrode
    signals: Sequence[Pair] = ()
    tracks: Sequence[tuple[Array, Electrode]] = ()

    @classmethod
    def of(
        cls,
        signals: Sequence[Pair],
        sweeps: Sequence[Sweep],
        outcomes: Sequence[Electrode | Skipped],
    ) -> "Calibration":
        """Build a calibration from the fit's outcome for each sweep."""
        tracks = [
            (_fingerprint(sweep), outcome)
            for sweep, outcome in zip(sweeps, outcomes, strict=True)
            if isinstance(outcome, Electrode)
        ]
        if not tracks:
            raise EstimationError(next(o.reason for o in outcomes if isinstance(o, Skipped)))
        typical = typical_electrode([electrode for _, electrode in tracks])
        shifts = [word_shift(sweep.shift) for sweep in sweeps if sweep.shift]
        warnings = [
            f"The calibration's current is out of step with the voltage: {shift}"
            for shift in shifts
        ]
        return cls(typical.warned(*warnings), signals, tracks)

    def electrode_for(self, sweep: Sweep) -> Electrode:
        """Return the sweep's own estimate if it was fitted, and otherwise the typical estimate."""
        if not same_rate(sweep.rate, self.typical.rate):
            raise InputError(
                f"The electrode was fitted at {self.typical.rate:g} Hz, but this sweep is sampled "
                f"at {sweep.rate:g} Hz. Fit the electrode on a recording with the same sampling "
                "rate."
            )
        mark = _fingerprint(sweep)
        for fitted, electrode in self.tracks:
            if np.allclose(mark, fitted, rtol=1e-6, atol=1e-18, equal_nan=True):
                return electrode
        return replace(self.typical, times=np.array([len(sweep) / sweep.rate / 2]))


def typical_electrode(electrodes: Sequence[Electrode]) -> Electrode:
    """Return the window with the median resistance, with a warning if the others differ much."""
    windows = [(e, row) for e in electrodes for row in range(len(e.times))]
    resistances = np.concatenate([e.resistance for e in electrodes])
    electrode, row = windows[np.argsort(resistances, kind="stable")[len(windows) // 2]]
    typical = electrode.window(row)
    low, high = np.percentile(resistances, [10, 90])
    if high - low <= max(_STEADY_SHARE * abs(typical.resistance[0]), _STEADY_OHMS):
        return typical
    return typical.warned(
        f"The resistance varied from {low / 1e6:.1f} to {high / 1e6:.1f} MOhm during the "
        "calibration, and its median was applied. It is better to compensate each sweep with its "
        "own estimate."
    )


def _fingerprint(sweep: Sweep) -> Array:
    """Return voltage samples that identify a sweep, whatever its units or its current."""
    places = np.linspace(0, len(sweep) - 1, _FINGERPRINT_SAMPLES).astype(int)
    return np.append(len(sweep), sweep.voltage.samples[places] * float(sweep.voltage.scale))
