"""The averaged response to brief pulses, in the window that is fitted. All numbers are SI."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nwbcomp.core.filtering import membrane_potential
from nwbcomp.core.result import Compensation
from nwbcomp.core.sweep import same_rate
from nwbcomp.core.units import Array
from nwbcomp.models.perisomatic.trials import Trial

_BASELINE, _DEAD_TIME, _LONGEST_WINDOW = 2e-3, 1.5e-3, 0.1
_LARGEST_RESPONSE = 0.015  # Beyond this the membrane is not passive.


class Pipette(NamedTuple):
    """The electrode's whole resistance, and its capacitance or 0 if that was not measured."""

    resistance: float
    capacitance: float


@dataclass(frozen=True, eq=False)
class Decay:
    """The `volts` at `times` from the onset of a pulse of `amplitude` and `width`."""

    times: Array
    volts: Array
    amplitude: float
    width: float
    pipette: Pipette | None
    sweeps: tuple[str, ...]


class PulseAverage:
    """Collects the pulses of one sweep after another. Those unlike the first are passed over."""

    def __init__(self) -> None:
        self._rate, self._width, self._length = 0.0, 0, 0
        self._sums: dict[bool, Array] = {}
        self._amplitudes: dict[bool, list[float]] = {True: [], False: []}
        self._pipettes: list[Pipette] = []
        self._sweeps: list[str] = []

    def add(self, trial: Trial) -> None:
        """Take in a trial's pulses, if it has any."""
        pulses = trial.pulses()
        if not len(pulses):
            return
        if not self._rate:
            self._rate, self._width = trial.rate, int(pulses[0, 1] - pulses[0, 0])
            self._length = round(_LONGEST_WINDOW * trial.rate)
        volts, before = _without_drop(trial), round(_BASELINE * trial.rate)
        amperes = trial.amperes - np.median(trial.amperes)
        for first, last in pulses:
            if not same_rate(trial.rate, self._rate) or abs(last - first - self._width) > 1:
                continue
            margin = round(0.5e-3 * trial.rate)
            amplitude = amperes[first - margin : last + margin].sum() / self._width
            busy = np.abs(amperes[last + margin : first + self._length]) > 0.2 * abs(amplitude)
            stop = last + margin + (np.argmax(busy) if busy.any() else len(busy))
            response = volts[first:stop] - volts[first - before : first].mean()
            if np.abs(response[self._opening() :]).max() > _LARGEST_RESPONSE:
                continue
            self._length, positive = len(response), bool(amplitude > 0)
            self._sums[positive] = self._sums.get(positive, 0 * response)[: self._length] + response
            self._amplitudes[positive].append(abs(amplitude))
            if trial.name not in self._sweeps:
                self._sweeps.append(trial.name)
                self._pipettes += [_pipette(trial.compensation)] if trial.compensation else []

    def decay(self) -> Decay | None:
        """The mean of both polarities, for as long as they mirror each other."""
        if not self._sums:
            return None
        amplitude = float(np.mean(self._amplitudes[True] + self._amplitudes[False]))
        sides = [
            total[: self._length]
            * (1 if positive else -1)
            * amplitude
            / sum(self._amplitudes[positive])
            for positive, total in sorted(self._sums.items(), reverse=True)
        ]
        opening, closing = self._opening(), self._length
        if len(sides) == 2:
            box = np.ones(max(round(0.5e-3 * self._rate), 1))
            gap, level = (
                np.convolve(x[opening:], box, "valid") for x in (sides[0] - sides[1], sides[0])
            )
            apart = np.abs(gap) > 0.2 * np.abs(level)
            closing = opening + len(box) - 1 + int(np.argmax(apart)) if apart.any() else closing
        pipette = Pipette(*np.median(self._pipettes, axis=0)) if self._pipettes else None
        return Decay(
            np.arange(opening, closing) / self._rate,
            np.mean(sides, axis=0)[opening:closing],
            amplitude,
            self._width / self._rate,
            pipette if pipette and pipette.resistance > 1e6 else None,
            tuple(self._sweeps),
        )

    def _opening(self) -> int:
        return self._width + round(_DEAD_TIME * self._rate)


def _without_drop(trial: Trial) -> Array:
    """The trial's voltage, but still low-passed by the electrode if its spikes were restored."""
    result = trial.compensation
    if result is None or "deconvolution" not in result.electrode.kernels:
        return trial.volts
    electrode = replace(result.electrode, kernels={"drop": result.electrode.kernels["drop"]})
    volts = membrane_potential(
        result.recipe.corrections.sweep(result.raw, result.current), electrode
    )
    return volts[round(trial.start * trial.rate) :][: len(trial.volts)]


def _pipette(result: Compensation) -> Pipette:
    measured = {name: float(np.median(p.values)) for name, p in result.electrode.parameters.items()}
    resistance = measured["resistance"] + (result.recipe.corrections.bridge_balance or 0.0)
    capacitance = measured.get("capacitance", measured.get("time_constant", 0) / max(resistance, 1))
    # More than this is the sign of an amplifier's bridge whose setting is not known.
    return Pipette(resistance, capacitance if 1e-15 < capacitance < 30e-12 else 0.0)
