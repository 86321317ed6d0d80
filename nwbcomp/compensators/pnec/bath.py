"""The measurement of the electrode alone, at one holding current. All numbers are SI."""

from collections.abc import Sequence

import numpy as np

from nwbcomp.compensators.pnec.kernel import fit_kernel, frequency_response
from nwbcomp.compensators.pnec.timing import SampleTiming, estimate_delay, fit_rc
from nwbcomp.core.electrode import Skipped
from nwbcomp.core.errors import EstimationError
from nwbcomp.core.plausibility import LARGEST_RESISTANCE
from nwbcomp.core.units import Array
from nwbcomp.traces.impedance.trials import ImpedanceTrial

#: A frequency is usable if its relative error is below this. A band needs this many such
#: frequencies.
USABLE_ERROR, FEWEST_IN_BAND = 0.1, 2

# No cell rests this near to zero, and few electrodes drift further from zero.
_NEAR_ZERO_V = 0.025
_LOW_HZ = 100.0  # A membrane shows below this, and the electrode's capacitance above.
# A cell adds at least this much to the resistance at low frequencies; a resonance adds less.
_CELL_SHARE = 0.25
_LARGEST_MISFIT = 0.15  # Further from one RC stage, the paper's single capacitance is a poor model.


class Bath:
    """The electrode outside the cell. An unsuitable trial raises `EstimationError`.

    Attributes
    ----------
    position : int
        The position of the trial's first sweep among the electrode's sweeps.
    holding : float
        The mean current.
    band : (float, float)
        The frequencies between which the cell is taken to be shunted.
    highest : float
        The highest frequency that was measured.
    resistance : float
        The resistance to a small, slow change of the current.
    intercept : float
        The mean voltage that `resistance` times `holding` leaves unexplained.
    holds_a_cell : bool
        Whether there is too much resistance at low frequencies for an electrode alone.
    """

    def __init__(
        self, trial: ImpedanceTrial, rate: float, band: tuple[float, float], delay: float | None
    ) -> None:
        self.position, self.holding, self.band = trial.indices[0], trial.holding, band
        spectrum = trial.spectrum.precise(USABLE_ERROR)
        low, high = spectrum.between(0, _LOW_HZ), spectrum.between(*band)
        if not len(low) or len(high) < FEWEST_IN_BAND:
            raise EstimationError(
                f"its voltage does not follow its current both below {_LOW_HZ:g} Hz and "
                f"from {band[0]:.0f} to {band[1]:.0f} Hz. Use a multi-sine or white noise, or "
                "lower that band by raising membrane_time_constant."
            )
        fast = spectrum.between(_LOW_HZ, band[1])
        fast = fast if len(fast) > len(high) else high
        self.timing = SampleTiming(rate, estimate_delay(fast, rate) if delay is None else delay)
        admittance, conductance, farads = fit_rc(fast, self.timing)
        lowest = np.average((1 / low.values).real, weights=(low.errors * low.frequencies) ** -2)
        if min(conductance, lowest) < 1 / LARGEST_RESISTANCE:
            raise EstimationError(
                "its resistance is negative or too large for an electrode. Record with the bridge "
                "balance off, and check the current's unit."
            )
        circuit = conductance + 2j * np.pi * fast.frequencies * farads
        misfit = np.sqrt(np.mean(np.abs(circuit / admittance - 1) ** 2))
        warning = (
            f"The electrode alone departs by {misfit:.0%} from a resistor with a capacitor. Check "
            "that the bridge balance was off and that capacitance neutralisation did not ring."
        )
        self.warnings = [warning] if misfit > _LARGEST_MISFIT else []
        self.kernel = fit_kernel(spectrum, self.timing, 1 / conductance, farads / conductance)
        self.resistance, self.capacitance = float(self.kernel.taps.sum()), farads
        self.intercept = trial.voltage - self.resistance * trial.holding
        self.highest = spectrum.frequencies[-1]
        self.holds_a_cell = conductance / lowest > 1 + _CELL_SHARE

    def admittance(self, frequencies: Array) -> np.ndarray:
        """Return the electrode's admittance Y_e at `frequencies`."""
        impedances = frequency_response(self.kernel, frequencies, self.timing.rate)[0]
        return self.timing.admittance(frequencies, impedances)


def find_baths(
    measured: Sequence[ImpedanceTrial],
    rate: float,
    band: tuple[float, float],
    delay: float | None,
    positions: set[int] | None,
) -> tuple[list[Bath], dict[ImpedanceTrial, Skipped]]:
    """Measure each trial of the electrode alone, and give the reasons for skipping those trials.

    These trials are at `positions`, or else are those that rest near zero and show no membrane.
    """
    baths, skipped = [], {}
    for trial in measured:
        if not (_rests_near_zero(trial) if positions is None else trial.indices[0] in positions):
            continue
        try:
            bath = Bath(trial, rate, band, delay)
        except EstimationError as error:
            skipped[trial] = Skipped(f"This sweep seems to be of the electrode alone, but {error}")
            continue
        if positions is not None or not bath.holds_a_cell:
            baths.append(bath)
            skipped[trial] = Skipped(
                "This sweep is of the electrode alone, and was used to measure the electrode."
            )
    if not baths and skipped:
        reason = next(iter(skipped.values())).reason
        raise EstimationError(f"No sweep can serve to measure the electrode. {reason}")
    if not baths:
        raise EstimationError(
            "PNEC needs a recording of the electrode alone, outside the cell, and no sweep looks "
            "like one (near 0 mV, with no membrane). Add such a sweep with a multi-sine or white "
            "noise, name it with the setting bath, or use the robust method."
        )
    return baths, skipped


def _rests_near_zero(trial: ImpedanceTrial) -> bool:
    """Return whether the voltage would be near the bath's if no current flowed."""
    spectrum = trial.spectrum.precise(USABLE_ERROR)
    resistance = spectrum.values[0].real if len(spectrum) else 0.0
    return bool(abs(trial.voltage - resistance * trial.holding) < _NEAR_ZERO_V)
