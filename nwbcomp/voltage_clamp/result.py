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

#: The measurements behind a verdict in voltage clamp, each with its unit and description.
CLAMP_FIGURES = {
    "error_bound": (
        "1",
        "The upper bound of the error in the peak of the sweep's largest current, as a "
        "fraction of that peak.",
    ),
    "current_size": (
        "amperes",
        "The peak of the sweep's largest current, measured from the holding current and the "
        "passive current.",
    ),
    "voltage_error": (
        "volts",
        "The largest difference between the soma's potential and the command, apart from "
        "passive charging after steps.",
    ),
    "bandwidth": ("hertz", "The frequency at which the correction is 3 dB down."),
    "noise_growth": ("1", "The factor by which the correction raised the RMS of the noise."),
}


@dataclass(frozen=True, repr=False)
class ClampQuality(Quality):
    """The verdict on one corrected current, with its reasons and measurements.

    Parameters
    ----------
    verdict : str
        ``"good"`` if the peak of the sweep's largest current is within 10% of what a perfect clamp
        of the soma would record, ``"bad"`` if the current has escaped the clamp or is clipped, and
        otherwise ``"doubtful"``.
    reasons : tuple of str
        Why the sweep is not good and what to do about it, with the most serious reason first.
    figures : mapping of float
        The measurements behind the verdict, in SI units. The properties give the main values.

    Examples
    --------
    >>> quality = ClampQuality("good", (), {"error_bound": 0.04, "voltage_error": 0.003})
    >>> quality
    <ClampQuality: good, within 4%, voltage error up to 3.0 mV>
    """

    @property
    def error_bound(self) -> float:
        """The upper bound of the relative error in the largest current's peak; NaN if unknown."""
        return self.figures.get("error_bound", np.nan)

    @property
    def voltage_error(self) -> pq.Quantity:
        """The soma's largest deviation from the command, apart from passive charging at steps."""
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
        The current that a perfect clamp of the soma would record, in the units and timing of `raw`.
    voltage : neo.AnalogSignal
        The soma's true potential during the recording, in the units of `command`. It has passed
        through the same filter as the current.
    raw, command : neo.AnalogSignal
        The recorded current and the command, as they were given.
    electrode : Electrode
        The resistance over time as plain SI arrays, with the warnings and notes.
    quality : ClampQuality
        The verdict, the upper bound of the error, and the largest voltage error.
    recipe : Recipe
        The method and its settings.
    name, electrode_name : str or None
        The names of the sweep and of its electrode, if the sweep came from a block or a file.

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
        """The series resistance over time, minus any part that the amplifier compensated."""
        return self._series("resistance", self.electrode.resistance)

    @property
    def resistance_error(self) -> neo.IrregularlySampledSignal:
        """One standard error of `resistance`."""
        return self._series("resistance_error", self.electrode.resistance_error)

    @property
    def bandwidth(self) -> pq.Quantity:
        """The frequency at which the correction is 3 dB down. Faster currents stay as recorded."""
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
        """Notes on how this result was obtained."""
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
    """A list of the corrected sweeps in voltage clamp, in order, with the skipped sweeps.

    A sweep's name can be used as an index.

    Parameters
    ----------
    results : iterable of ClampResult
        The corrected sweeps.
    skipped : iterable of Skipped
        The sweeps that could not be corrected, with their names and reasons. They are kept in the
        attribute ``skipped``.

    Examples
    --------
    >>> ClampResults()
    0 corrected, 0 skipped
    """

    def __repr__(self) -> str:
        lines = [*map(repr, self), *(f"skipped {s.name!r}: {s.reason}" for s in self.skipped)]
        return "\n".join([f"{len(self)} corrected, {len(self.skipped)} skipped", *lines])
