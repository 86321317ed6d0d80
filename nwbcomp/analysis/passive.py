"""A cell's passive features, each fitted across all the sweeps that show it."""

from collections.abc import Callable, Sequence
from itertools import compress

import numpy as np
import pandas as pd
from scipy import optimize

from nwbcomp.analysis.cell_columns import Features, with_errors
from nwbcomp.analysis.families import average_repeats, step_levels
from nwbcomp.analysis.steps import LEAST_SIGNAL_TO_NOISE, fit_charging
from nwbcomp.core.units import Array
from nwbcomp.traces.impedance.spectrum import Spectrum, merge_spectra

_UNCLEAR = "the response is lost in the noise, or is not exponential"
_MEMBRANE = "input_resistance", "time_constant", "capacitance"
# A hyperpolarised cell is assumed to be linear up to the first deflection. If that leaves only one
# level, or only faint responses, steps up to the second deflection are used.
_LINEAR_V, _NEARLY_LINEAR_V = 20e-3, 40e-3
_AMPLE_SIGNAL_TO_NOISE = 20
_BREAKDOWN_V = -0.14  # Below this voltage, a membrane may break down.
# A sweep that begins farther from the others finds the cell in another state.
_SAME_ORIGIN_V = 10e-3
# A step is an outlier if it misses the others' line by this fraction and this many scatters.
_STRAY_SHARE, _STRAY_SCATTERS = 0.25, 6
_SETTLED_TIME_CONSTANTS = 6  # In a briefer step, the last fifth is still charging.
_SHORTEST_STEADY_S = 0.1  # Without a time constant, a briefer step is not taken to have settled.
_SAG_LEVEL_V = -0.1  # Sag depends on the voltage, so cells are compared at a level that opens I_h.
_WEAK_A = 100e-12  # IPFX takes the input resistance from steps that are weaker than this.
_VAGUEST_SHARE = 0.5  # A value with a larger relative error is not reported.
_LEAST_RANGE = 1.15  # A slope needs steps that differ by this factor.
_NOISE_ON_SAG = 1.5  # The noise's peak within a step is about this many times its RMS.
_MOST_FOLDS = 8  # More would add time, and little to the estimate of the scatter.
# Noise that is about as slow as the membrane changes a fitted time constant by this multiple of the
# ratio of noise to response.
_NOISE_ON_TIME_CONSTANT = 4
# Above this frequency, the dendrites and the electrode outweigh the membrane's time constant. A
# single compartment fits no frequency better than to this fraction.
_HIGHEST_HZ, _BEST_FIT_SHARE = 60.0, 0.03
_TIME_CONSTANTS_S, _FEWEST_FREQUENCIES = (1e-3, 1.0), 6


def measure_steps(steps: pd.DataFrame, is_pacing: bool) -> Features:
    """Return the input resistance, time constant and capacitance from a family's silent steps."""
    small = _small_steps(steps, is_pacing)
    if small.empty or (is_pacing and not _has_range(small)):
        lacking = "fewer than two step sizes silence the cell's spontaneous firing"
        return with_errors(
            _MEMBRANE,
            lacking if is_pacing else "no complete step of moderate size is free of spikes",
        )
    amplitudes, noise = small["amplitude"].to_numpy(), small["noise"].to_numpy(float)
    jumps = amplitudes - small["previous_amplitude"].to_numpy()
    # A pacemaker has no resting level, so its steps are compared with each other instead.
    deflections = small["steady_state" if is_pacing else "deflection"].to_numpy()
    length = min(map(len, small["charging"]))
    charging = np.array([bins[:length] for bins in small["charging"]], float)
    # After a prepulse or a pacemaker's slow rise, the step does not start from the baseline.
    is_away = is_pacing or (jumps != amplitudes).any()
    charging -= is_away * charging[:, :1]
    duration = (small["stop"] - small["start"]).min()

    def fit(kept: np.ndarray) -> Array:
        sizes = amplitudes[kept] - is_pacing * amplitudes[kept].mean()
        if not sizes @ sizes > 0:
            return np.full(3, np.nan)
        ohms = deflections[kept] @ sizes / (sizes @ sizes)
        mean = jumps[kept] @ charging[kept] / (jumps[kept] @ jumps[kept])
        time_constant, final = fit_charging(mean)
        # Sag reverses part of the deflection, but the membrane first charges towards all of it.
        charged = ohms if is_away else final
        if duration < _SETTLED_TIME_CONSTANTS * time_constant:
            ohms = charged
        elif duration < _SHORTEST_STEADY_S and np.isnan(time_constant):
            ohms = np.nan
        return np.array([ohms, time_constant, time_constant / charged])

    values, scatter = _jackknife(fit, amplitudes**2)
    sizes = amplitudes - is_pacing * amplitudes.mean()
    share = np.linalg.norm(sizes * noise) / (sizes @ sizes) / abs(values[0])
    errors = np.fmax(scatter, share * np.abs(values) * [1, *[_NOISE_ON_TIME_CONSTANT] * 2])
    # The sweeps share their estimate of the electrode, so its error does not average out.
    electrode = np.average(small["resistance_error"], weights=amplitudes**2)
    return _word_membrane(values, errors, electrode, small["sweep"].nunique())


def measure_noise(spectra: Sequence[Spectrum], electrode: float) -> Features:
    """Return the same features as `measure_steps`, from subthreshold noise or chirps.

    The impedance is fitted with Z = R / (1 + i w tau) + r, where r is the dendrites' fast response.
    """

    def fit(kept: np.ndarray) -> Array:
        return _fit_impedance(merge_spectra(compress(spectra, kept)))[0]

    values, scatter = _jackknife(fit, np.ones(len(spectra)))
    errors = np.fmax(scatter, _fit_impedance(merge_spectra(spectra))[1])
    return _word_membrane(values, errors, electrode, len(spectra))


def measure_hyperpolarisation(steps: pd.DataFrame, is_pacing: bool) -> Features:
    """Return the sag and IPFX's input resistance, from a family of hyperpolarising steps."""
    sound = _sound_steps(steps, is_pacing)
    sound = sound[(sound["farthest"] > _BREAKDOWN_V) & (sound["previous_amplitude"] == 0)]
    features = with_errors(["sag"], "no hyperpolarising step stands out from the noise")
    if len(sagging := sound.dropna(subset="sag")):
        nearest = (average_repeats(sagging)["farthest"] - _SAG_LEVEL_V).abs().argmin()
        repeats = sagging[step_levels(sagging) == nearest]
        # The peak deflection includes a peak of the noise, which biases every repeat alike.
        shares = repeats["noise"] / (repeats["farthest"] - repeats["origin"])
        error = np.hypot(np.nan_to_num(repeats["sag"].sem()), _NOISE_ON_SAG * shares.abs().mean())
        features = with_errors(
            ["sag"], [repeats["sag"].mean()], [error], repeats["sweep"].nunique()
        )

    name, weak = ["peak_input_resistance"], sound[sound["amplitude"] > -_WEAK_A * (1 - 1e-6)]
    has_range = _has_range(weak)
    if weak.empty or (is_pacing and not has_range):
        return features | with_errors(
            name, "too few steps between -100 and 0 pA are free of spikes"
        )
    amplitudes = weak["amplitude"].to_numpy()
    deflections = (weak["farthest"] - (not is_pacing) * weak["origin"]).to_numpy()
    sizes, left = amplitudes - has_range * amplitudes.mean(), len(weak) - 1 - has_range
    ohms = deflections @ sizes / (sizes @ sizes)
    scatter = np.std(deflections - ohms * amplitudes) * (len(weak) / left) ** 0.5 if left else 0.0
    error = max(scatter, weak["noise"].mean()) / np.linalg.norm(sizes)
    if not error < _VAGUEST_SHARE * ohms:
        return features | with_errors(name, _UNCLEAR)
    error = np.hypot(error, np.nan_to_num(weak["resistance_error"].mean()))
    return features | with_errors(name, [ohms], [error], weak["sweep"].nunique())


def _has_range(steps: pd.DataFrame) -> bool:
    """Return whether the steps differ enough in size to show a slope."""
    sizes = steps["amplitude"].abs()
    return bool(sizes.max() > _LEAST_RANGE * sizes.min())


def _word_membrane(values: Array, errors: Array, electrode: float, count: int) -> Features:
    # A clearly negative resistance is kept, so that its cell fails quality control.
    is_clear = errors < _VAGUEST_SHARE * np.abs(values)
    is_clear[1:] &= values[0] > 0
    share = np.nan_to_num(electrode / values[0])
    errors = np.hypot(errors, share * values * [1, 0, 1])
    return with_errors(_MEMBRANE, np.where(is_clear, values, np.nan), errors, count, _UNCLEAR)


def _sound_steps(steps: pd.DataFrame, is_pacing: bool) -> pd.DataFrame:
    """Return the steps without spikes that began with the cell in its usual state."""
    silent = steps.dropna(subset="deflection")
    if is_pacing:
        return silent.assign(noise=silent["late_noise"])
    calm = silent[silent["is_calm"].astype(bool) | (not silent["is_calm"].any())]
    return calm[(calm["origin"] - calm["origin"].median()).abs() <= _SAME_ORIGIN_V]


def _small_steps(steps: pd.DataFrame, is_pacing: bool) -> pd.DataFrame:
    """Return the usable steps within the cell's linear range, without any outliers."""
    sound = _sound_steps(steps, is_pacing)
    if sound.empty:
        return sound
    means, levels = average_repeats(sound), step_levels(sound)
    reached = means["steady_state"] - (means["steady_state"][0] if is_pacing else means["origin"])
    # A membrane that breaks down makes a strong step look small, so the weaker steps decide.
    reached = np.maximum.accumulate(reached.abs().to_numpy())
    signal = np.sqrt(np.cumsum(np.bincount(levels) * reached**2)) / sound["noise"].median()
    is_needed = np.append(True, signal[:-1] < _AMPLE_SIGNAL_TO_NOISE) | (
        means.index < 2 + is_pacing
    )
    is_small = (reached <= _LINEAR_V) | (is_needed & (reached <= _NEARLY_LINEAR_V))
    # A faint step is worse evidence than a large one.
    is_small |= np.append(True, signal[:-1] < LEAST_SIGNAL_TO_NOISE)
    small = sound[is_small[levels] & (sound["farthest"] > _BREAKDOWN_V)]
    if is_pacing or len(small) < 3:
        return small
    expected = (small["deflection"] / small["amplitude"]).median() * small["amplitude"]
    misses = (small["deflection"] - expected).abs()
    return small[
        misses <= np.maximum(_STRAY_SHARE * expected.abs(), _STRAY_SCATTERS * misses.median())
    ]


def _jackknife(fit: Callable[[np.ndarray], Array], weights: Array) -> tuple[Array, Array]:
    """Return the `fit` of all items, and its errors from leaving out a few at a time.

    Leaving out an item that has most of the `weights` moves the fit far, so that move counts less.
    """
    folds = np.arange(len(weights)) % _MOST_FOLDS
    values, shares = fit(folds >= 0), 1 - np.bincount(folds, weights) / weights.sum()
    moves = [(fit(folds != k) - values) ** 2 * share for k, share in enumerate(shares) if share > 0]
    return values, np.sqrt(np.nansum([0 * values, *moves], axis=0))


def _fit_impedance(spectrum: Spectrum) -> tuple[Array, Array]:
    """Return the input resistance, time constant and capacitance, and their errors."""
    spectrum = spectrum.between(0, _HIGHEST_HZ).precise(_VAGUEST_SHARE)
    if len(spectrum) < _FEWEST_FREQUENCIES:
        return np.full(3, np.nan), np.full(3, np.nan)
    size = np.abs(spectrum.values).max()
    errors = np.hypot(spectrum.errors, _BEST_FIT_SHARE * np.abs(spectrum.values))

    def misses(guess: Array) -> Array:
        (ohms, time_constant), fast = np.exp(guess[:2]), guess[2]
        shape = fast + (1 - fast) / (1 + 2j * np.pi * spectrum.frequencies * time_constant)
        return ((size * ohms * shape - spectrum.values) / errors).view(float)

    found = optimize.least_squares(misses, [0, np.log(_TIME_CONSTANTS_S).mean(), 0])
    ohms, time_constant = np.exp(found.x[:2]) * [size, 1]
    # Neighbouring frequencies share their samples, so about every second one is independent.
    covariance = 2 * np.linalg.pinv(found.jac.T @ found.jac) * max(np.mean(found.fun**2), 1)
    mixes = np.array([[1, 0, 0], [0, 1, 0], [-1, 1, 0]])
    shares = np.sqrt(np.diag(mixes @ covariance @ mixes.T))
    # The input resistance is only determined by frequencies below the membrane's corner.
    is_seen = 2 * np.pi * spectrum.frequencies[0] * time_constant < 1
    is_seen &= time_constant > _TIME_CONSTANTS_S[0] and shares.max() < _VAGUEST_SHARE
    values = np.array([ohms, time_constant, time_constant / ohms]) * (1 if is_seen else np.nan)
    return values, shares * values
