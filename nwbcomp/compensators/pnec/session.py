"""An electrode's measurements in and out of the cell, and the electrode that a sweep gets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from nwbcomp.compensators.pnec.bath import Bath
from nwbcomp.compensators.pnec.kernel import deconvolution, shifted
from nwbcomp.compensators.pnec.shift import Shift, measure_shift, shift_for_model
from nwbcomp.core.electrode import Electrode, Parameter, Skipped
from nwbcomp.core.errors import EstimationError, InputError
from nwbcomp.core.sweep import OnDemand, Sweep, same_rate
from nwbcomp.core.trace import CHUNK
from nwbcomp.traces.impedance.trials import Trial, holding_current, trials

Measurement = TypeVar("Measurement", Bath, Shift)

# Holding currents this close count as the same, and this far apart as a reason for doubt.
_SAME_HOLDING, _FAR_HOLDING = 50e-12, 500e-12
# The share of the electrode's drop that may lie above the frequencies at which it was measured.
_UNMEASURED = 0.1


@dataclass(frozen=True, eq=False)
class Session:
    """What is known of one electrode, in SI units.

    Attributes
    ----------
    baths : sequence of Bath
    stray_capacitance, model_resistance, deconvolve
        The settings of `PNEC`.
    shifts : sequence of Shift
        One for each trial in the cell that allowed it.
    """

    baths: Sequence[Bath]
    stray_capacitance: float | None
    model_resistance: float | None
    deconvolve: bool
    shifts: Sequence[Shift] = ()

    def measured(
        self, sweeps: Sequence[Sweep], found: Sequence[Trial], skipped: Mapping[Trial, Skipped]
    ) -> tuple["Session", list[Electrode | Skipped]]:
        """The session with the shifts of the trials that are not `skipped`, and each outcome."""
        own = {trial: skipped.get(trial) or self._shift(sweeps, trial) for trial in found}
        shifts = [shift for shift in own.values() if isinstance(shift, Shift)]
        session = replace(self, shifts=shifts or self.shifts)
        outcomes: list[Electrode | Skipped] = []
        for trial, shift in own.items():
            if isinstance(shift, Skipped):
                outcomes += [shift] * len(trial.indices)
                continue
            shift = shift or session._borrowed(trial.holding, trial.indices[0])
            outcomes += [session._electrode(shift, sweeps[k], trial.holding) for k in trial.indices]
        return session, outcomes

    def electrodes(self, sweeps: Sequence[Sweep]) -> list[Electrode]:
        """The electrode during further sweeps in the cell, shifted anew where they allow it."""
        found = list(trials(checked(sweeps, self.baths[0].chain.rate)))
        outcomes = self.measured(sweeps, found, {})[1]
        for outcome in outcomes:
            if isinstance(outcome, Skipped):
                raise InputError(outcome.reason)
        return [outcome for outcome in outcomes if isinstance(outcome, Electrode)]

    def applied(self, sweep: Sweep) -> Electrode:
        """The electrode that was measured in the cell nearest to the sweep's holding current."""
        holding = holding_current(checked([sweep], self.baths[0].chain.rate)[0])
        return self._electrode(self._borrowed(holding, 0), sweep, holding)

    def typical(self) -> Electrode:
        """The electrode with no holding current."""
        return self._electrode(replace(self._borrowed(0.0, 0), notes=()))

    def _shift(self, sweeps: Sequence[Sweep], trial: Trial) -> Shift | Skipped | None:
        bath = _nearest(self.baths, trial.holding, trial.indices[0])
        try:
            if self.model_resistance is not None:
                return shift_for_model(trial, bath, self.model_resistance)
            return measure_shift([sweeps[k] for k in trial.indices], trial, bath)
        except EstimationError as error:
            return Skipped(str(error))

    def _borrowed(self, holding: float, position: int) -> Shift:
        """The shift for a sweep that has none of its own."""
        if self.shifts:
            note = "The shift is that of another sweep in the cell, at the nearest holding current."
            return replace(_nearest(self.shifts, holding, position), notes=(note,))
        warning = (
            "The electrode was applied as it was measured outside the cell, although its "
            "resistance usually changes on entering. Add a multi-sine or white noise recorded in "
            "the cell."
        )
        return Shift(_nearest(self.baths, holding, position), 0.0, position, holding, (warning,))

    def _electrode(
        self, shift: Shift, sweep: Sweep | None = None, holding: float = np.nan
    ) -> Electrode:
        """The shifted electrode, with the doubts about applying it to `sweep` at `holding`."""
        bath, rate = shift.bath, shift.bath.chain.rate
        drop = shifted(bath.kernel, bath.chain, shift.conductance)
        resistance = float(drop.taps.sum())
        parallel = bath.capacitance if self.stray_capacitance is None else self.stray_capacitance
        kernels = {"drop": drop}
        notes = [
            f"The electrode had {bath.resistance / 1e6:.1f} MOhm alone, at a holding current of "
            f"{round(bath.holding * 1e12)} pA, and a shift of {shift.conductance * 1e9:.2f} nS.",
            *shift.notes,
        ]
        if self.deconvolve:
            kernels["deconvolution"] = deconvolution(resistance * parallel, rate)
            gain = np.linalg.norm(kernels["deconvolution"].taps)
            notes.append(
                f"The voltage was deconvolved, which multiplies white noise by {gain:.1f}."
            )
        warnings = [*bath.warnings, *shift.warnings]
        if abs(holding - bath.holding) > _FAR_HOLDING:
            warnings.append(
                f"The mean current is {holding * 1e12:.0f} pA, but the electrode alone was "
                f"measured at {bath.holding * 1e12:.0f} pA. Measure it at each holding current."
            )
        if sweep and (share := _unmeasured(sweep, bath)) > _UNMEASURED:
            warnings.append(
                f"{share:.0%} of the electrode's drop lies above the {bath.highest:.0f} Hz up to "
                "which it was measured alone. Measure it with white noise."
            )
        # The kernel has the slope of a rectifying electrode; the holding current meets its chord.
        unloaded = min(self.baths, key=lambda each: abs(each.holding))
        parameters = {
            "resistance": (resistance, "ohms"),
            "capacitance": (parallel, "farads"),
            "time_constant": (resistance * parallel, "seconds"),
            "conductance_shift": (shift.conductance, "siemens"),
            "delay": (bath.chain.delay, "seconds"),
            "voltage_offset": (bath.intercept - unloaded.intercept, "volts"),
        }
        return Electrode(
            rate,
            np.array([len(sweep) / rate / 2 if sweep else 0.0]),
            kernels,
            {
                name: Parameter(np.array([value]), unit)
                for name, (value, unit) in parameters.items()
            },
            warnings=tuple(warnings),
            notes=tuple(notes),
        )


def checked(sweeps: Sequence[Sweep], rate: float) -> Sequence[Sweep]:
    """The same sweeps, each refused on loading if PNEC cannot use it."""

    def load(index: int) -> Sweep:
        sweep = sweeps[index]
        if not same_rate(sweep.rate, rate):
            raise InputError(
                f"the sweeps are sampled at {rate:g} and {sweep.rate:g} Hz. Measure the electrode "
                "alone at the sampling rate of the recording."
            )
        if sweep.bridge_balance:
            raise InputError("PNEC needs the bridge balance off. Use the method robust instead.")
        return sweep

    return OnDemand(load, range(len(sweeps)))


def _nearest(measurements: Sequence[Measurement], holding: float, position: int) -> Measurement:
    """Of those at this holding current, or else at the nearest, the closest in order."""
    apart = np.nan_to_num([abs(each.holding - holding) for each in measurements])
    alike = np.flatnonzero(apart <= apart.min() + _SAME_HOLDING).tolist()
    return min((measurements[k] for k in alike), key=lambda each: abs(each.position - position))


def _unmeasured(sweep: Sweep, bath: Bath) -> float:
    """The share of the drop's RMS that is due to frequencies beyond the bath's."""
    middle = max(len(sweep) - CHUNK, 0) // 2
    current = sweep.current[middle : middle + CHUNK]
    current = current[~np.isnan(current)]
    if len(current) < 2 or not np.ptp(current):
        return 0.0
    frequencies = np.fft.rfftfreq(len(current), 1 / sweep.rate)
    power = np.abs(np.fft.rfft(current - current.mean())) ** 2
    power /= 1 + (2 * np.pi * frequencies * bath.resistance * bath.capacitance) ** 2
    return float(np.sqrt(power[frequencies > 1.2 * bath.highest].sum() / power.sum()))
