"""The impedance profile as the user sees it, and its resonance."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import quantities as pq

from nwbcomp.core.electrode import Electrode
from nwbcomp.core.errors import EstimationError, InputError
from nwbcomp.core.sweep import Sweep, same_rate
from nwbcomp.core.units import magnitude
from nwbcomp.traces.impedance.spectrum import Spectrum, merge_spectra
from nwbcomp.traces.impedance.trials import SAME_HOLDING_A, ImpedanceTrial
from nwbcomp.traces.spikes import find_spikes

#: Above this frequency, the electrode's residue outweighs most cells (Rössert et al. 2009).
HIGHEST = 300 * pq.Hz

_LARGEST_ERROR = 0.2  # A frequency with a larger relative error would only clutter the profile.
_FEWEST_FREQUENCIES = 4  # A peak needs three frequencies, and one more shows a trend.
# At this limit, the nonlinear part has about a tenth of the response's power.
_LARGEST_ASYMMETRY = 0.3
# A resonance must exceed the lowest frequencies by this many errors, and by this fraction, since
# the highest of dozens of noisy values is always some way above the rest.
_RESONANCE_ERRORS, _RESONANCE_SHARE = 4, 0.02
# A magnitude is clearly above or below a level if it differs by this many errors.
_MARGIN_ERRORS = 2
# A peak is like a parabola down to this fraction of its magnitude, or this fraction of its rise.
_SUMMIT_SHARE, _SUMMIT_RISE_SHARE = 0.96, 1 / 3
_PARABOLA_PRECISION = 1e-3  # This floor on the errors keeps one frequency from dominating the fit.


@dataclass(frozen=True, eq=False, repr=False)
class ImpedanceProfile:
    """A cell's impedance around one holding current.

    `impedance_profile` and `PNEC.impedance` return this class.

    Parameters
    ----------
    frequencies : Quantity
        The frequencies that the stimulus excited, in Hz, with at most 20 per decade.
    impedance : Quantity
        The complex impedance at each frequency, in MOhm.
    error : Quantity
        One standard error of the magnitude in MOhm, from noise alone.
    resonance_frequency : Quantity
        The frequency at which the magnitude peaks, in Hz; NaN if no peak stands out from the noise.
    resonance_strength : float
        The peak's magnitude divided by the magnitude at the lowest frequencies (Q); 1 without a
        peak.
    holding_current, mean_potential : Quantity
        The mean current and voltage during the stimulus, in pA and mV.
    asymmetry : float
        For two sweeps whose stimuli have opposite signs, the RMS of the sum of their responses
        divided by the RMS of the difference. It is zero for a linear, quiet cell, and NaN without
        such a pair.
    warnings : tuple of str
        Reasons to doubt the profile.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> cell = sim.PassiveCell(100 * pq.MOhm, 100 * pq.pF)  # Its corner is at 16 Hz.
    >>> recording = sim.Rig(cell).record(sim.white_noise(1 * pq.s))
    >>> profile = nwbcomp.analysis.impedance_profile(recording.membrane, recording.current)
    >>> corner = np.argmin(abs(profile.frequencies - 16 * pq.Hz))
    >>> print(profile.magnitude[corner].round(-1), profile.phase[corner].round(-1))
    70.0 megaohm -50.0 deg
    """

    frequencies: pq.Quantity
    impedance: pq.Quantity
    error: pq.Quantity
    resonance_frequency: pq.Quantity
    resonance_strength: float
    holding_current: pq.Quantity
    mean_potential: pq.Quantity
    asymmetry: float
    warnings: tuple[str, ...]

    @property
    def magnitude(self) -> pq.Quantity:
        """The size of the impedance, in MOhm."""
        return np.abs(self.impedance.magnitude) * self.impedance.units

    @property
    def phase(self) -> pq.Quantity:
        """The angle by which the voltage leads the current, in degrees."""
        return np.angle(self.impedance.magnitude, deg=True) * pq.deg

    def __repr__(self) -> str:
        low, high = self.frequencies.magnitude[[0, -1]]
        resonance = "no resonance"
        if self.resonance_strength > 1:
            resonance = f"resonance at {float(self.resonance_frequency):.3g} Hz"
            resonance += f" of strength {self.resonance_strength:.2f}"
        return (
            f"<ImpedanceProfile: {low:.3g} to {high:.3g} Hz, from "
            f"{float(self.magnitude[0]):.1f} MOhm, {resonance}>"
        )


def doubted(
    profile: ImpedanceProfile, measured: Sequence[ImpedanceTrial], electrodes: Sequence[Electrode]
) -> ImpedanceProfile:
    """Return `profile` with the warnings from the electrode estimates of its sweeps."""
    warnings = [w for trial in measured for k in trial.indices for w in electrodes[k].warnings]
    return replace(profile, warnings=(*dict.fromkeys(warnings), *profile.warnings))


def profile_of(
    sweeps: Sequence[Sweep],
    measured: Sequence[ImpedanceTrial],
    highest: pq.Quantity,
    refine: Callable[[ImpedanceTrial], Spectrum] | None = None,
) -> ImpedanceProfile:
    """Return the profile of compensated `sweeps`. `refine` gives a trial's true spectrum."""
    top = magnitude(highest, pq.Hz, "highest")
    used = [trial for trial in measured if len(trial.spectrum)]
    if not used:
        raise EstimationError(
            "The current does not fluctuate, so it gives no impedance profile. Use noise, a chirp "
            "or a multi-sine."
        )
    rate, spikes = 0.0, 0
    for trial in used:
        for sweep in (sweeps[index] for index in trial.indices):
            rate = rate or sweep.rate
            if not same_rate(sweep.rate, rate):
                raise InputError(
                    "The sweeps differ in sampling rate. Measure each rate separately."
                )
            peaks = find_spikes(sweep.voltage, rate).peaks
            spikes += int(np.sum((peaks >= trial.span.start) & (peaks < trial.span.stop)))
    spectra = (refine(trial) if refine else _unheld(trial.spectrum, rate) for trial in used)
    spectrum = merge_spectra(spectra).between(0, top).precise(_LARGEST_ERROR)
    if len(spectrum) < _FEWEST_FREQUENCIES:
        raise EstimationError(
            f"The voltage follows the current at only {len(spectrum)} frequencies up to {top:g} "
            "Hz, too few for a profile. Use a longer, stronger or broader stimulus."
        )
    ratios = [trial.even / trial.odd for trial in used if trial.even >= 0]
    asymmetry = max(ratios, default=np.nan)
    holdings = [trial.holding for trial in used]
    frequency, strength = _find_resonance(spectrum)
    return ImpedanceProfile(
        frequencies=spectrum.frequencies * pq.Hz,
        impedance=pq.Quantity(spectrum.values / 1e6, pq.MOhm),
        error=spectrum.errors / 1e6 * pq.MOhm,
        resonance_frequency=frequency * pq.Hz,
        resonance_strength=strength,
        holding_current=np.mean(holdings) * 1e12 * pq.pA,
        mean_potential=np.mean([trial.voltage for trial in used]) * 1e3 * pq.mV,
        asymmetry=float(asymmetry),
        warnings=_check_linearity(spikes, asymmetry, holdings),
    )


def resonance_of(spectra: Iterable[Spectrum]) -> tuple[float, float] | None:
    """Return the resonance's frequency and strength; None if there are too few frequencies."""
    spectrum = merge_spectra(spectra).between(0, float(HIGHEST)).precise(_LARGEST_ERROR)
    return _find_resonance(spectrum) if len(spectrum) >= _FEWEST_FREQUENCIES else None


def _unheld(spectrum: Spectrum, rate: float) -> Spectrum:
    """Remove the delay of half a sample that comes from holding each sample of the current."""
    advance = np.exp(1j * np.pi * spectrum.frequencies / rate)
    return Spectrum(spectrum.frequencies, spectrum.values * advance, spectrum.errors)


def _check_linearity(spikes: int, asymmetry: float, holdings: Sequence[float]) -> tuple[str, ...]:
    warnings = []
    if spikes:
        warnings.append(
            f"The cell fired during the stimulus (spikes: {spikes}), so this is not its "
            "subthreshold impedance. Use a weaker stimulus or a lower holding current."
        )
    if asymmetry > _LARGEST_ASYMMETRY:
        warnings.append(
            f"The sum of the responses to the two opposite runs is {asymmetry:.0%} of their "
            "difference, so the response is noisy or not linear. Check the size of the stimulus."
        )
    if np.ptp(holdings) > SAME_HOLDING_A:
        warnings.append(
            f"Sweeps with mean currents from {min(holdings) * 1e12:.0f} to "
            f"{max(holdings) * 1e12:.0f} pA were averaged. Measure each holding current separately."
        )
    return tuple(warnings)


def _find_resonance(spectrum: Spectrum) -> tuple[float, float]:
    """Return the frequency and the strength of the magnitude's peak."""
    sizes, errors, octaves = np.abs(spectrum.values), spectrum.errors, np.log2(spectrum.frequencies)
    # The baseline is the lowest frequency, unless one within an octave is much better measured.
    base = int(np.argmin((errors * spectrum.frequencies)[octaves <= octaves[0] + 1]))
    peak = int(np.argmax(sizes - _MARGIN_ERRORS * errors))
    noise = _RESONANCE_ERRORS * np.hypot(errors[peak], errors[base])
    rise = sizes[peak] - sizes[base]
    if not base < peak < len(sizes) - 1 or rise < max(noise, _RESONANCE_SHARE * sizes[base]):
        return np.nan, 1.0
    level = max(_SUMMIT_SHARE * sizes[peak], sizes[peak] - _SUMMIT_RISE_SHARE * rise)
    lower = np.flatnonzero(sizes + _MARGIN_ERRORS * errors < level)
    first, last = max(lower[lower < peak], default=0), min(lower[lower > peak], default=len(sizes))
    summit = slice(first, last + 1)
    weights = 1 / np.maximum(errors[summit], _PARABOLA_PRECISION * sizes[peak])
    parabola = np.polyfit(octaves[summit], sizes[summit], 2, w=weights)
    vertex = -parabola[1] / (2 * parabola[0])
    if parabola[0] >= 0 or not octaves[summit][0] < vertex < octaves[summit][-1]:
        return float(spectrum.frequencies[peak]), float(sizes[peak] / sizes[base])
    return float(2**vertex), float(np.polyval(parabola, vertex) / sizes[base])
