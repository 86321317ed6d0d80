"""The averaged response to brief pulses, or to steps' onsets, in the window that is fitted.

All numbers are SI. The white paper gives no window for the pulses, so we use Allen's software's.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nwbcomp.core.filtering import membrane_potential
from nwbcomp.core.result import Compensation
from nwbcomp.core.sweep import same_rate
from nwbcomp.core.units import Array
from nwbcomp.models.perisomatic.trials import PULSE_BASELINE_S, PULSE_EDGE_S, Trial
from nwbcomp.traces.protocol import Step

_DEAD_TIME_S = 1.5e-3  # So soon after a pulse, the electrode's own transient dominates.
_LONGEST_WINDOW_S = 0.1  # By then the response has mostly sunk into the noise.
_LARGEST_RESPONSE_V = 0.015  # Beyond this the membrane is not passive.
# The window closes where the two polarities, averaged over this long, differ by this share.
_MIRROR_AVERAGE_S, _MIRROR_SHARE = 0.5e-3, 0.2
# A step is followed for about one time constant of the membrane, which is before any sag. Its
# baseline is at most as long.
_ONSET_S = 0.02
_LEAST_RESISTANCE_OHM = 1e6  # No pipette has less, so the trace holds none.
# A larger capacitance suggests a bridge balance of unknown setting. A smaller one counts as zero.
_LEAST_CAPACITANCE_F, _MOST_CAPACITANCE_F = 1e-15, 30e-12


class MeasuredPipette(NamedTuple):
    """The electrode's whole resistance, and its capacitance or 0 if that was not measured."""

    resistance: float
    capacitance: float


@dataclass(frozen=True, eq=False)
class PulseDecay:
    """The `volts` at `times` from the onset of a pulse of `amplitude` and `width`.

    `stimulus` is ``"pulses"``, or ``"steps"`` if all of `times` lie within the `width`.
    """

    times: Array
    volts: Array
    amplitude: float
    width: float
    pipette: MeasuredPipette | None
    sweeps: tuple[str, ...]
    stimulus: str = "pulses"


class PulseAverage:
    """The running average of the responses to pulses like the first in width and sampling rate."""

    def __init__(self) -> None:
        self._rate, self._width, self._length = 0.0, 0, 0
        self._sums: dict[int, Array] = {}
        self._amplitudes: dict[int, list[float]] = {1: [], -1: []}
        self._pipettes: list[MeasuredPipette] = []
        self._sweeps: list[str] = []

    def add(self, trial: Trial) -> None:
        """Add a trial's pulses, if it has any."""
        pulses = trial.pulses()
        if not pulses:
            return
        if not self._rate:
            self._rate, self._width = trial.rate, pulses[0].last - pulses[0].first
            self._length = round(_LONGEST_WINDOW_S * trial.rate)
        volts, before = _without_drop(trial), round(PULSE_BASELINE_S * trial.rate)
        amperes = trial.amperes - trial.protocol.holding
        margin = round(PULSE_EDGE_S * trial.rate)
        for pulse in pulses:
            first, last = pulse.first, pulse.last
            if not same_rate(trial.rate, self._rate) or abs(last - first - self._width) > 1:
                continue
            amplitude = amperes[first - margin : last + margin].sum() / self._width
            stop = min(first + self._length, last + trial.quiet_after(pulse))
            response = volts[first:stop] - volts[first - before : first].mean()
            if np.abs(response[self._opening() :]).max() > _LARGEST_RESPONSE_V:
                continue
            self._length, sign = len(response), 1 if amplitude > 0 else -1
            self._sums[sign] = self._sums.get(sign, 0 * response)[: self._length] + response
            self._amplitudes[sign].append(abs(amplitude))
            if trial.name not in self._sweeps:
                self._sweeps.append(trial.name)
                self._pipettes += [_pipette(trial.compensation)] if trial.compensation else []

    def decay(self) -> PulseDecay | None:
        """Return the mean response to both polarities, for as long as they mirror each other."""
        if not self._sums:
            return None
        amplitude = float(np.mean(self._amplitudes[1] + self._amplitudes[-1]))
        sides = [
            sign * self._sums[sign][: self._length] * amplitude / sum(self._amplitudes[sign])
            for sign in sorted(self._sums, reverse=True)
        ]
        opening, closing = self._opening(), self._length
        if len(sides) == 2:
            box = np.ones(max(round(_MIRROR_AVERAGE_S * self._rate), 1))
            gap, level = (
                np.convolve(x[opening:], box, "valid") for x in (sides[0] - sides[1], sides[0])
            )
            apart = np.abs(gap) > _MIRROR_SHARE * np.abs(level)
            closing = opening + len(box) - 1 + int(np.argmax(apart)) if apart.any() else closing
        return PulseDecay(
            np.arange(opening, closing) / self._rate,
            np.mean(sides, axis=0)[opening:closing],
            amplitude,
            self._width / self._rate,
            _typical(self._pipettes),
            tuple(self._sweeps),
        )

    def _opening(self) -> int:
        return self._width + round(_DEAD_TIME_S * self._rate)


class OnsetAverage:
    """The onsets of the hyperpolarising steps that have the first such step's sampling rate."""

    def __init__(self) -> None:
        self._rate = 0.0
        self._onsets: list[tuple[str, float, Array, MeasuredPipette | None]] = []

    def add(self, trial: Trial, step: Step) -> None:
        """Add a trial's step, if it is negative and small enough for a passive response."""
        rate = self._rate or trial.rate
        length, opening = round(_ONSET_S * rate), round(_DEAD_TIME_S * rate)
        has_baseline = step.first >= PULSE_BASELINE_S * rate
        if step.amplitude >= 0 or not has_baseline or not same_rate(trial.rate, rate):
            return
        volts = _without_drop(trial)
        before = volts[max(step.first - length, 0) : step.first]
        response = volts[step.first + opening : step.first + length] - np.median(before)
        if max(np.ptp(before), np.abs(response).max()) > _LARGEST_RESPONSE_V:
            return
        self._rate = rate
        pipette = _pipette(trial.compensation) if trial.compensation else None
        self._onsets.append((trial.name, step.amplitude, response, pipette))

    def decay(self, left_out: Collection[str] = ()) -> PulseDecay | None:
        """Return the response to the mean step. By least squares, larger steps count for more."""
        if not (onsets := [onset for onset in self._onsets if onset[0] not in left_out]):
            return None
        names, sizes, responses, pipettes = zip(*onsets, strict=True)
        amplitudes, opening = np.array(sizes), round(_DEAD_TIME_S * self._rate)
        ohms = amplitudes @ np.array(responses) / (amplitudes @ amplitudes)
        return PulseDecay(
            (opening + np.arange(len(ohms))) / self._rate,
            ohms * amplitudes.mean(),
            float(amplitudes.mean()),
            (opening + len(ohms)) / self._rate,
            _typical(list(filter(None, pipettes))),
            names,
            "steps",
        )


def _typical(pipettes: list[MeasuredPipette]) -> MeasuredPipette | None:
    pipette = MeasuredPipette(*np.median(pipettes, axis=0)) if pipettes else None
    return pipette if pipette and pipette.resistance > _LEAST_RESISTANCE_OHM else None


def _without_drop(trial: Trial) -> Array:
    """Return the trial's compensated voltage, without any restoration of its spikes."""
    result = trial.compensation
    if result is None or "deconvolution" not in result.electrode.kernels:
        return trial.volts
    electrode = replace(result.electrode, kernels={"drop": result.electrode.kernels["drop"]})
    volts = membrane_potential(result.as_sweep(raw=True), electrode)
    return volts[round(trial.start * trial.rate) :][: len(trial.volts)]


def _pipette(result: Compensation) -> MeasuredPipette:
    measured = {name: float(np.median(p.values)) for name, p in result.electrode.parameters.items()}
    resistance = measured["resistance"] + (result.recipe.corrections.bridge_balance or 0.0)
    capacitance = measured.get("capacitance", measured.get("time_constant", 0) / max(resistance, 1))
    credible = _LEAST_CAPACITANCE_F < capacitance < _MOST_CAPACITANCE_F
    return MeasuredPipette(resistance, capacitance if credible else 0.0)
