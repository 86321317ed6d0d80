"""An electrode's measurements in and out of the cell, and the estimate for each sweep.

For a rectifying electrode, the kernel gives the slope resistance, but a holding current meets the
chord resistance. The difference shows in the mean voltage in the bath, once the voltage at zero
current is known.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from nwbcomp.compensators.pnec.bath import Bath
from nwbcomp.compensators.pnec.kernel import deconvolution, shift_kernel
from nwbcomp.compensators.pnec.shift import Shift, measure_shift, shift_for_model
from nwbcomp.compensators.published import steady_electrode
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.errors import EstimationError, InputError
from nwbcomp.core.sweep import OnDemand, Sweep, same_rate
from nwbcomp.core.trace import CHUNK
from nwbcomp.traces.impedance.trials import SAME_HOLDING_A, ImpedanceTrial, holding_current, trials

BathOrShift = TypeVar("BathOrShift", Bath, Shift)

_FAR_HOLDING_A = 500e-12  # Over this much current a sharp electrode may rectify noticeably.
# Up to this share of the voltage drop may lie above the frequencies at which the electrode was
# measured. The highest band reaches beyond its own frequency by up to this factor.
_UNMEASURED_SHARE, _MEASURED_FACTOR = 0.1, 1.2
_NOT_SHIFTED = (
    "The electrode's kernel was applied as it was measured outside the cell, although its "
    "resistance usually changes on entering a cell. Add a multi-sine or white noise recorded in "
    "the cell."
)

_NO_CURRENT_A = 5e-12  # This current drops under half a millivolt across a sharp electrode.
_BASELINE_S = 0.02  # The mean over one period of the mains cancels its hum.
# A line through two squared holding currents that differ by less would magnify their errors.
_LEAST_SQUARES_RATIO = 2
_REACH = 2  # Beyond this multiple of a bath run's current, the errors of its offset would dominate.
_NEGLIGIBLE_V = 5e-4  # An amplifier is zeroed no better than this.


@dataclass(frozen=True)
class BathZero:
    """The `voltage` of the electrode alone without current, and the warning if it was assumed."""

    voltage: float
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, baths: Sequence[Bath], sweeps: Sequence[Sweep]) -> "BathZero":
        """Use a run without holding current, a baseline or the runs' trend, or else 0 mV."""
        nearest = min(baths, key=lambda bath: abs(bath.holding))
        if abs(nearest.holding) <= SAME_HOLDING_A:
            return cls(nearest.intercept)
        for sweep in (sweeps[bath.position] for bath in baths):
            start = slice(0, max(round(_BASELINE_S * sweep.rate), 2))
            current, voltage = sweep.current[start], sweep.voltage[start].mean()
            if np.sqrt(np.mean(current**2)) < _NO_CURRENT_A and np.isfinite(voltage):
                return cls(float(voltage))
        squares = np.array([bath.holding / nearest.holding for bath in baths]) ** 2
        if squares.max() >= _LEAST_SQUARES_RATIO:
            # The tangent to a voltage drop of (R + lambda I) I meets zero current at -lambda I **
            # 2.
            return cls(float(np.polyfit(squares, [bath.intercept for bath in baths], 1)[1]))
        warning = (
            f"The electrode alone was measured at {nearest.holding * 1e12:.0f} pA, where its "
            f"resistance leaves {nearest.intercept * 1e3:.1f} mV unexplained. That voltage was "
            "subtracted as rectification, which is right if the amplifier read 0 mV in the bath. "
            "Add a sweep outside the cell without holding current."
        )
        return cls(0.0, (warning,) if abs(nearest.intercept) > _NEGLIGIBLE_V else ())

    def offset(self, shift: Shift, holding: float) -> float:
        """Return the voltage drop that the shifted kernel misses at the current `holding`, I.

        The kernel sums to ``R + lambda (I_bath + I_shift)``, because the shift is measured at high
        frequencies, which meet the chord resistance. That leaves
        ``lambda I (I - I_bath - I_shift)``, whose size follows from the bath run.
        """
        bath = shift.bath
        if abs(bath.holding) <= SAME_HOLDING_A or not np.isfinite(holding):
            return 0.0
        own, shifted = np.clip(np.array([holding, shift.holding]) / bath.holding, -_REACH, _REACH)
        return float((bath.intercept - self.voltage) * own * (1 + shifted - own))


@dataclass(frozen=True, eq=False)
class PnecMeasurements:
    """The measurements of one electrode, in SI units.

    Attributes
    ----------
    baths : sequence of Bath
    zero : BathZero
    stray_capacitance, model_resistance, deconvolve
        The settings of `PNEC`.
    shifts : sequence of Shift
        A shift for each trial in the cell in which it could be measured.
    """

    baths: Sequence[Bath]
    zero: BathZero
    stray_capacitance: float | None
    model_resistance: float | None
    deconvolve: bool
    shifts: Sequence[Shift] = ()

    def add_shifts(
        self,
        sweeps: Sequence[Sweep],
        found: Sequence[ImpedanceTrial],
        skipped: Mapping[ImpedanceTrial, Skipped],
    ) -> tuple["PnecMeasurements", list[Electrode | Skipped]]:
        """Return the measurements with the trials' shifts added, and each sweep's outcome."""
        shifts: list[Shift] = []
        outcomes: dict[int, Electrode | Skipped] = {}
        for trial in found:
            runs = {k: sweeps[k] for k in trial.indices if trial not in skipped}
            shift = skipped.get(trial) or self._measure(list(runs.values()), trial)
            if isinstance(shift, Skipped):
                outcomes |= dict.fromkeys(trial.indices, shift)
            elif shift:
                shifts.append(shift)
                outcomes |= {k: self._electrode(shift, runs[k], trial.holding) for k in runs}
        known = replace(self, shifts=shifts or self.shifts)
        return known, [
            outcomes.get(k) or known.borrow(sweeps[k], trial.holding, trial.indices[0])
            for trial in found
            for k in trial.indices
        ]

    def electrodes(self, sweeps: Sequence[Sweep]) -> list[Electrode]:
        """Return estimates for further sweeps in the cell, measuring new shifts where possible."""
        found = list(trials(check_on_load(sweeps, self.baths[0].timing.rate)))
        outcomes = self.add_shifts(sweeps, found, {})[1]
        for outcome in outcomes:
            if isinstance(outcome, Skipped):
                raise InputError(outcome.reason)
        return [outcome for outcome in outcomes if isinstance(outcome, Electrode)]

    def electrode_for(self, sweep: Sweep) -> Electrode:
        """Return a further sweep's estimate, measuring a new shift only if none is known."""
        if not self.shifts:
            return self.electrodes([sweep])[0]
        (sweep,) = check_on_load([sweep], self.baths[0].timing.rate)
        return self.borrow(sweep, holding_current(sweep))

    def borrow(self, sweep: Sweep | None, holding: float, position: int = 0) -> Electrode:
        """Return the estimate nearest to `holding`, for a `sweep` without its own shift or None."""
        if self.shifts:
            note = (
                "The conductance shift comes from another sweep in the cell, at the nearest "
                "holding current."
            )
            shift = _nearest(self.shifts, holding, position)
            shift = replace(shift, notes=(note,) if sweep else ())
        else:
            bath = _nearest(self.baths, holding, position)
            shift = Shift(bath, 0.0, position, bath.holding, (_NOT_SHIFTED,))
        return self._electrode(shift, sweep, holding)

    def _measure(self, runs: Sequence[Sweep], trial: ImpedanceTrial) -> Shift | Skipped | None:
        bath = _nearest(self.baths, trial.holding, trial.indices[0])
        try:
            if self.model_resistance is not None:
                return shift_for_model(trial, bath, self.model_resistance)
            return measure_shift(runs, trial, bath)
        except EstimationError as error:
            return Skipped(str(error))

    def _electrode(self, shift: Shift, sweep: Sweep | None, holding: float) -> Electrode:
        """Return the shifted estimate, with warnings about applying it to `sweep` at `holding`."""
        bath, rate = shift.bath, shift.bath.timing.rate
        drop = shift_kernel(bath.kernel, bath.timing, shift.conductance)
        resistance = float(drop.taps.sum())
        parallel = bath.capacitance if self.stray_capacitance is None else self.stray_capacitance
        kernels = {"drop": drop}
        notes = [
            f"The electrode had {bath.resistance / 1e6:.1f} MOhm alone, at a holding current of "
            f"{round(bath.holding * 1e12)} pA. Its conductance shift in the cell is "
            f"{shift.conductance * 1e9:.2f} nS.",
            *shift.notes,
        ]
        if self.deconvolve:
            kernels["deconvolution"] = deconvolution(resistance * parallel, rate)
            gain = np.linalg.norm(kernels["deconvolution"].taps)
            notes.append(
                f"The voltage was deconvolved, which multiplies white noise by {gain:.1f}."
            )
        warnings = [*bath.warnings, *self.zero.warnings, *shift.warnings]
        if sweep and abs(holding - bath.holding) > _FAR_HOLDING_A:
            warnings.append(
                f"The mean current is {holding * 1e12:.0f} pA, but the electrode alone was "
                f"measured at {bath.holding * 1e12:.0f} pA. Measure it at each holding current."
            )
        if sweep and (share := _unmeasured_share(sweep, bath)) > _UNMEASURED_SHARE:
            warnings.append(
                f"{share:.0%} of the voltage drop across the electrode lies above "
                f"{bath.highest:.0f} Hz, the highest frequency at which the electrode was "
                "measured alone. Measure it with white noise."
            )
        parameters = {
            "capacitance": (parallel, "farads"),
            "time_constant": (resistance * parallel, "seconds"),
            "conductance_shift": (shift.conductance, "siemens"),
            "delay": (bath.timing.delay, "seconds"),
            "voltage_offset": (self.zero.offset(shift, holding), "volts"),
        }
        electrode = steady_electrode(rate, drop.taps[0], parameters, notes)
        centre = len(sweep) / rate / 2 if sweep else 0.0
        return replace(electrode, kernels=kernels, warnings=tuple(warnings)).shifted(centre)


def check_on_load(sweeps: Sequence[Sweep], rate: float) -> Sequence[Sweep]:
    """Return the same sweeps, each of which is refused on loading if PNEC cannot use it."""

    def load(index: int) -> Sweep:
        sweep = sweeps[index]
        if not same_rate(sweep.rate, rate):
            raise InputError(
                f"The sweeps have different sampling rates ({rate:g} and {sweep.rate:g} Hz). "
                "Measure the electrode alone at the sampling rate of the recording."
            )
        if sweep.bridge_balance:
            raise InputError("PNEC needs the bridge balance off. Use the robust method instead.")
        return sweep

    return OnDemand(load, range(len(sweeps)))


def _nearest(measurements: Sequence[BathOrShift], holding: float, position: int) -> BathOrShift:
    """Return the measurement at the nearest holding current that is closest in sweep order."""
    apart = np.nan_to_num([abs(each.holding - holding) for each in measurements])
    alike = np.flatnonzero(apart <= apart.min() + SAME_HOLDING_A).tolist()
    return min((measurements[k] for k in alike), key=lambda each: abs(each.position - position))


def _unmeasured_share(sweep: Sweep, bath: Bath) -> float:
    """Return the share of the voltage drop's RMS above the frequencies measured in the bath."""
    middle = max(len(sweep) - CHUNK, 0) // 2
    current = sweep.current[middle : middle + CHUNK]
    current = current[~np.isnan(current)]
    if len(current) < 2 or not np.ptp(current):
        return 0.0
    frequencies = np.fft.rfftfreq(len(current), 1 / sweep.rate)
    power = np.abs(np.fft.rfft(current - current.mean())) ** 2
    power /= 1 + (2 * np.pi * frequencies * bath.resistance * bath.capacitance) ** 2
    return float(np.sqrt(power[frequencies > _MEASURED_FACTOR * bath.highest].sum() / power.sum()))
