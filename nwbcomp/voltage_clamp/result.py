"""A corrected sweep in voltage clamp, as the user sees it."""

from dataclasses import dataclass

import neo
import numpy as np
import quantities as pq

from nwbcomp.analysis.quality import Quality
from nwbcomp.core.electrode import Electrode
from nwbcomp.core.result import Recipe, SweepList
from nwbcomp.core.trace import start_of
from nwbcomp.core.units import Array

#: The figures behind a verdict in voltage clamp, each with its unit and meaning.
CLAMP_FIGURES = {
    "error_bound": ("1", "What the error of the largest current's peak stays under, as a share."),
    "current_size": ("amperes", "That peak, from the holding and the passive current."),
    "voltage_error": ("volts", "The soma's largest distance from the command, beyond charging."),
    "bandwidth": ("hertz", "Where the correction is 3 dB down."),
    "noise_growth": ("1", "The factor by which the correction raised the RMS of the noise."),
}


@dataclass(frozen=True, repr=False)
class ClampQuality(Quality):
    """How far one corrected current can be trusted.

    Parameters
    ----------
    verdict : str
        ``"good"`` if the peak of the sweep's largest current is within 10% of what a perfect clamp
        of the soma would record, ``"bad"`` if the current has escaped the clamp or is clipped, and
        otherwise ``"doubtful"``.
    reasons : tuple of str
        Why it is not good and what would settle it, the worst first.
    figures : mapping of float
        In SI units. The properties give the main ones.

    Examples
    --------
    >>> quality = ClampQuality("good", (), {"error_bound": 0.04, "voltage_error": 0.003})
    >>> quality
    <ClampQuality: good, within 4%, voltage error up to 3.0 mV>
    """

    @property
    def error_bound(self) -> float:
        """What the error of the largest current's peak stays under, as a share; NaN if unknown."""
        return self.figures.get("error_bound", np.nan)

    @property
    def voltage_error(self) -> pq.Quantity:
        """The soma's largest distance from the command, without the passive charging at steps."""
        return self.figures.get("voltage_error", np.nan) * 1e3 * pq.mV

    def __repr__(self) -> str:
        text = f"<ClampQuality: {self.verdict}"
        if np.isfinite(self.error_bound):
            text += f", within {self.error_bound:.0%}"
        text += f", voltage error up to {float(self.voltage_error):.1f} mV"
        return text + "".join(f"\n  {reason}" for reason in self.reasons) + ">"


@dataclass(frozen=True, eq=False, repr=False)
class ClampResult:
    """One sweep in voltage clamp, as `correct_series_resistance` returns it.

    Parameters
    ----------
    current : neo.AnalogSignal
        What a perfect clamp of the soma would record, with the units and timing of `raw`.
    voltage : neo.AnalogSignal
        The soma's true potential during the recording, in the units of `command`. It has passed
        through the same filter as the current.
    raw, command : neo.AnalogSignal
        The inputs.
    electrode : Electrode
        The resistance over time as plain SI arrays, with the warnings and notes.
    quality : ClampQuality
        The verdict, the bound on the error and the largest voltage error.
    recipe : Recipe
        The method and its settings.
    name, electrode_name : str or None
        The sweep's and its electrode's names, if it came from a block or a file.

    Examples
    --------
    >>> decay = -20 - 480 * np.exp(-np.arange(400) / 20)
    >>> result = nwbcomp.correct_series_resistance(
    ...     neo.AnalogSignal(np.repeat([-70, -80], 400), "mV", sampling_rate=20 * pq.kHz),
    ...     neo.AnalogSignal(np.r_[np.zeros(400), decay], "pA", sampling_rate=20 * pq.kHz),
    ... )
    >>> round(float(result.resistance[0, 0])), round(float(result.voltage[-1, 0]), 1)
    (20, -79.6)
    """

    current: neo.AnalogSignal
    voltage: neo.AnalogSignal
    raw: neo.AnalogSignal
    command: neo.AnalogSignal
    electrode: Electrode
    quality: ClampQuality
    recipe: Recipe
    name: str | None = None
    electrode_name: str | None = None

    @property
    def resistance(self) -> neo.IrregularlySampledSignal:
        """The series resistance over time, less any share that the amplifier compensated."""
        return self._series("resistance", self.electrode.resistance)

    @property
    def resistance_error(self) -> neo.IrregularlySampledSignal:
        """One standard error of `resistance`."""
        return self._series("resistance_error", self.electrode.resistance_error)

    @property
    def bandwidth(self) -> pq.Quantity:
        """Where the correction is 3 dB down. Above it, the current stays as it was recorded."""
        return self.quality.figures["bandwidth"] * pq.Hz

    @property
    def noise_growth(self) -> float:
        """The factor by which the correction raised the RMS of the noise."""
        return self.quality.figures["noise_growth"]

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt this result."""
        return list(self.electrode.warnings)

    @property
    def notes(self) -> list[str]:
        """How this result was reached."""
        return list(self.electrode.notes)

    def __repr__(self) -> str:
        ohms, error = map(np.median, (self.electrode.resistance, self.electrode.resistance_error))
        text = (
            f"{self.recipe.method}, {ohms / 1e6:.1f} +- {error / 1e6:.1f} MOhm, "
            f"{self.quality.verdict}, voltage error up to "
            f"{float(self.quality.voltage_error):.1f} mV"
        )
        text += "".join(f"\n  warning: {warning}" for warning in self.warnings)
        return f"<ClampResult{f' {self.name!r}' if self.name else ''}: {text}>"

    def _series(self, name: str, ohms: Array) -> neo.IrregularlySampledSignal:
        times = (self.electrode.times + start_of(self.raw)) * pq.s
        return neo.IrregularlySampledSignal(times, ohms / 1e6 * pq.MOhm, name=name)


class ClampResults(SweepList[ClampResult]):
    """The outcome for several sweeps in voltage clamp: a list of the corrected ones, in order.

    A sweep's name can stand for its position.

    Parameters
    ----------
    results : iterable of ClampResult
        The list's items.
    skipped : iterable of Skipped
        The other sweeps in voltage clamp, with their names and reasons. They are kept as
        ``skipped``.

    Examples
    --------
    >>> ClampResults()
    0 corrected, 0 skipped
    """

    def __repr__(self) -> str:
        lines = [*map(repr, self), *(f"skipped {s.name!r}: {s.reason}" for s in self.skipped)]
        return "\n".join([f"{len(self)} corrected, {len(self.skipped)} skipped", *lines])
