"""The impedance profile as the user sees it, and its resonance."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import quantities as pq

from nwbcomp.core.electrode import Electrode
from nwbcomp.core.errors import EstimationError, InputError, NwbcompWarning
from nwbcomp.core.sweep import Sweep, same_rate
from nwbcomp.core.units import magnitude
from nwbcomp.traces.impedance.spectrum import Spectrum, merged
from nwbcomp.traces.impedance.trials import Trial
from nwbcomp.traces.spikes import find_spikes

#: Above this, what is left of an electrode outweighs most cells (Rössert et al. 2009).
HIGHEST = 300 * pq.Hz

_LARGEST_ERROR, _FEWEST_FREQUENCIES = 0.2, 4
_LARGEST_ASYMMETRY = 0.3
_SAME_HOLDING = 50e-12
# A resonance must exceed the lowest frequencies by this many errors, and by this share.
_RESONANCE_ERRORS, _RESONANCE_SHARE = 4, 0.02
_SUMMIT = 0.96


@dataclass(frozen=True, eq=False, repr=False)
class ImpedanceProfile:
    """A cell's impedance around one holding current.

    Attributes
    ----------
    frequencies : Quantity
        Those that the stimulus excited, at most 20 a decade.
    impedance : Quantity
        Complex, at each frequency.
    error : Quantity
        One standard error of the magnitude, from noise alone.
    resonance_frequency : Quantity
        Where the magnitude peaks; NaN if no peak stands out from the noise.
    resonance_strength : float
        The peak's magnitude over that at the lowest frequencies (Q); 1 without a peak.
    holding_current, mean_potential : Quantity
        The means during the stimulus.
    asymmetry : float
        For runs of opposite sign, the RMS of their sum over that of their difference: zero for a
        linear, quiet cell. NaN without such a pair.
    warnings : tuple of str
        Reasons to doubt the profile.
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
        """The size of the impedance."""
        return np.abs(self.impedance.magnitude) * self.impedance.units

    @property
    def phase(self) -> pq.Quantity:
        """The angle by which the voltage leads the current."""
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


def announced(profile: ImpedanceProfile) -> ImpedanceProfile:
    """`profile`, after its warnings have been raised at the caller's caller."""
    for warning in profile.warnings:
        warnings.warn(warning, NwbcompWarning, stacklevel=3)
    return profile


def doubted(
    profile: ImpedanceProfile, measured: Sequence[Trial], electrodes: Sequence[Electrode]
) -> ImpedanceProfile:
    """`profile` with the warnings of the electrodes of its trials' sweeps."""
    doubts = [w for trial in measured for k in trial.indices for w in electrodes[k].warnings]
    return replace(profile, warnings=(*dict.fromkeys(doubts), *profile.warnings))


def profile_of(
    sweeps: Sequence[Sweep],
    measured: Sequence[Trial],
    highest: pq.Quantity,
    refine: Callable[[Trial], Spectrum] | None = None,
) -> ImpedanceProfile:
    """One profile from trials of compensated `sweeps`; `refine` gives a trial's true spectrum."""
    top = magnitude(highest, pq.Hz, "highest")
    used = [trial for trial in measured if len(trial.spectrum)]
    if not used:
        raise EstimationError(
            "the current does not fluctuate, so it gives no impedance profile. Use noise, a chirp "
            "or a multi-sine."
        )
    rate, spikes = sweeps[used[0].indices[0]].rate, 0
    for trial in used:
        for sweep in (sweeps[index] for index in trial.indices):
            if not same_rate(sweep.rate, rate):
                raise InputError("the sweeps differ in sampling rate. Measure each separately.")
            peaks = find_spikes(sweep.voltage, rate).peaks
            spikes += int(np.sum((peaks >= trial.span.start) & (peaks < trial.span.stop)))
    spectra = (refine(trial) if refine else _unheld(trial.spectrum, rate) for trial in used)
    spectrum = merged(spectra).between(0, top).precise(_LARGEST_ERROR)
    if len(spectrum) < _FEWEST_FREQUENCIES:
        raise EstimationError(
            f"the voltage follows the current at only {len(spectrum)} frequencies up to {top:g} "
            "Hz, too few for a profile. Use a longer, stronger or broader stimulus."
        )
    ratios = [trial.even / trial.odd for trial in used if trial.even >= 0]
    asymmetry = max(ratios, default=np.nan)
    holdings = [trial.holding for trial in used]
    frequency, strength = _resonance(spectrum)
    return ImpedanceProfile(
        frequencies=spectrum.frequencies * pq.Hz,
        impedance=pq.Quantity(spectrum.values / 1e6, pq.MOhm),
        error=spectrum.errors / 1e6 * pq.MOhm,
        resonance_frequency=frequency * pq.Hz,
        resonance_strength=strength,
        holding_current=np.mean(holdings) * 1e12 * pq.pA,
        mean_potential=np.mean([trial.voltage for trial in used]) * 1e3 * pq.mV,
        asymmetry=float(asymmetry),
        warnings=_doubts(spikes, asymmetry, holdings),
    )


def _unheld(spectrum: Spectrum, rate: float) -> Spectrum:
    """A current that is held from each sample to the next acts half a sample late."""
    advance = np.exp(1j * np.pi * spectrum.frequencies / rate)
    return Spectrum(spectrum.frequencies, spectrum.values * advance, spectrum.errors)


def _doubts(spikes: int, asymmetry: float, holdings: Sequence[float]) -> tuple[str, ...]:
    doubts = []
    if spikes:
        doubts.append(
            f"The cell fired during the stimulus (spikes: {spikes}), so this is not its "
            "subthreshold impedance. Use a weaker stimulus or a lower holding current."
        )
    if asymmetry > _LARGEST_ASYMMETRY:
        doubts.append(
            f"The sum of the two opposite runs is {asymmetry:.0%} of their difference, so the "
            "response is noisy or not linear. Check the stimulus' size."
        )
    if np.ptp(holdings) > _SAME_HOLDING:
        doubts.append(
            f"Sweeps with mean currents from {min(holdings) * 1e12:.0f} to "
            f"{max(holdings) * 1e12:.0f} pA were averaged. Measure each holding current separately."
        )
    return tuple(doubts)


def _resonance(spectrum: Spectrum) -> tuple[float, float]:
    """The frequency and the strength of the magnitude's peak."""
    sizes, errors, octaves = np.abs(spectrum.values), spectrum.errors, np.log2(spectrum.frequencies)
    # The very lowest frequency gives way to one within an octave that is much better measured.
    base = int(np.argmin((errors * spectrum.frequencies)[octaves <= octaves[0] + 1]))
    peak = int(np.argmax(sizes - 2 * errors))
    noise = _RESONANCE_ERRORS * np.hypot(errors[peak], errors[base])
    rise = sizes[peak] - sizes[base]
    if not base < peak < len(sizes) - 1 or rise < max(noise, _RESONANCE_SHARE * sizes[base]):
        return np.nan, 1.0
    lower = np.flatnonzero(sizes + 2 * errors < max(_SUMMIT * sizes[peak], sizes[peak] - rise / 3))
    first, last = max(lower[lower < peak], default=0), min(lower[lower > peak], default=len(sizes))
    summit = slice(first, last + 1)
    weights = 1 / np.maximum(errors[summit], 1e-3 * sizes[peak])
    parabola = np.polyfit(octaves[summit], sizes[summit], 2, w=weights)
    vertex = -parabola[1] / (2 * parabola[0])
    if parabola[0] >= 0 or not octaves[summit][0] < vertex < octaves[summit][-1]:
        return float(spectrum.frequencies[peak]), float(sizes[peak] / sizes[base])
    return float(2**vertex), float(np.polyval(parabola, vertex) / sizes[base])
