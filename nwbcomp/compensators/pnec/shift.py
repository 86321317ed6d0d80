"""How the electrode in the cell differs from the electrode alone. All numbers are SI."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nwbcomp.compensators.pnec.bath import FEWEST_IN_BAND, USABLE_ERROR, Bath
from nwbcomp.compensators.pnec.kernel import shift_kernel
from nwbcomp.compensators.published import steady_electrode
from nwbcomp.core import filtering
from nwbcomp.core.electrode import Kernel
from nwbcomp.core.errors import EstimationError
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import Trace
from nwbcomp.traces.impedance.spectrum import Spectrum
from nwbcomp.traces.impedance.trials import ImpedanceTrial, spectrum_of
from nwbcomp.traces.spikes import find_spikes

# This span around a peak covers the upstroke and the fast trough.
_AROUND_SPIKE_S = np.array([-3e-3, 10e-3])
_ROUGH_ERROR = 0.5  # A first shift, which only serves to find spikes, may use noisier frequencies.
_BAND_MARGIN = 1.1  # A band's frequency varies by about this factor from one stimulus to another.
# Beyond these shares of the resistance, the noise, the shift or the cell's reactance gets a
# warning.
_NOISY, _LARGE_SHIFT, _UNSHUNTED = 0.03, 0.5, 0.2
_LARGEST_GROWTH = 20  # Entering a cell does not change an electrode's resistance by this factor.


@dataclass(frozen=True)
class Shift:
    """The conductance G_T that turns `bath` into the electrode during one trial."""

    bath: Bath
    conductance: float
    position: int
    holding: float
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def measure_shift(sweeps: Sequence[Sweep], trial: ImpedanceTrial, bath: Bath) -> Shift | None:
    """Return the shift during a trial, or None if its stimulus does not reach the band."""
    whole = _compare(trial.spectrum, trial, bath, _ROUGH_ERROR)
    if whole is None:
        return None
    # Spikes are found on a first compensation, because in the raw trace the voltage drop across the
    # electrode can hide them.
    kernel, rate = shift_kernel(bath.kernel, bath.timing, _bound(whole)), bath.timing.rate
    traces = (subtract_drop(sweep, kernel).voltage for sweep in sweeps)
    peaks = np.concatenate([find_spikes(trace, rate).peaks for trace in traces])
    spectrum, notes = trial.spectrum, []
    if len(peaks):
        around = peaks[:, None] + np.round(_AROUND_SPIKE_S * rate)
        spectrum = spectrum_of(sweeps, trial.span, around.astype(int))
        notes.append(f"The conductance shift was measured between the {len(peaks)} spikes.")
    if len(sweeps) == 2:
        notes.append(
            "Two sweeps of opposite sign were subtracted. Their mean, which holds any nonlinear "
            f"response, fluctuates by {trial.even * 1e3:.2g} mV."
        )
    found = _compare(spectrum, trial, bath, USABLE_ERROR)
    if found is not None and _bound(found) != found.conductance:
        raise EstimationError(
            "The electrode in the cell is very different from the electrode alone. Check that "
            "both were recorded with the bridge balance off and the same capacitance "
            "neutralisation."
        )
    return found and replace(found, notes=tuple(notes))


def shift_for_model(trial: ImpedanceTrial, bath: Bath, model_resistance: float) -> Shift | None:
    """Return the shift that gives a model circuit its known resistance at the lowest frequency."""
    spectrum = trial.spectrum.precise(USABLE_ERROR)
    if not len(spectrum):
        return None
    electrode = 1 / (1 / spectrum.values[0]).real - model_resistance
    if electrode <= 0:
        raise EstimationError(
            "The setting model_resistance is more than the whole circuit has. Check its value and "
            "unit."
        )
    conductance = 1 / electrode - bath.admittance(spectrum.frequencies[:1]).real[0]
    note = "The conductance shift was chosen to give the model circuit its known resistance."
    return Shift(bath, conductance, trial.indices[0], trial.holding, notes=(note,))


def subtract_drop(sweep: Sweep, kernel: Kernel) -> Sweep:
    """Return the sweep minus ``V_e = K_inside * I_e`` (equation 10)."""
    electrode = steady_electrode(sweep.rate, kernel.taps[0], {}, lead=kernel.lead)
    return replace(sweep, voltage=Trace(filtering.membrane_potential(sweep, electrode)))


def _compare(spectrum: Spectrum, trial: ImpedanceTrial, bath: Bath, usable: float) -> Shift | None:
    """Return ``G_T = mean(real(Y_e+n) - real(Y_e))`` over the band (equation 5)."""
    highest = min(bath.band[1], _BAND_MARGIN * bath.highest)
    band = spectrum.between(bath.band[0], highest).precise(usable)
    if len(band) < FEWEST_IN_BAND:
        return None
    together = bath.timing.admittance(band.frequencies, band.values)
    added = complex(np.mean(together - bath.admittance(band.frequencies)))
    total = np.abs(1 / bath.resistance + added.real)
    noise = np.linalg.norm(band.errors / np.abs(band.values) ** 2) / len(band) / total
    reactance = abs(added.imag) / total
    warnings = []
    if noise > _NOISY:
        warnings.append(
            f"Noise leaves the resistance uncertain by {noise:.0%}. Use a multi-sine or white "
            f"noise that is stronger above {bath.band[0]:.0f} Hz."
        )
    if reactance > _UNSHUNTED:
        warnings.append(
            f"Above {bath.band[0]:.0f} Hz the admittance still differs from the electrode's by "
            f"{reactance:.0%} in its imaginary part: the cell is not shunted there, or the "
            "electrode's capacitance changed. Lower membrane_time_constant, and measure the "
            "electrode at the depth of the cell."
        )
    if abs(np.log(total * bath.resistance)) > np.log1p(_LARGE_SHIFT):
        warnings.append(
            f"The electrode had {bath.resistance / 1e6:.1f} MOhm alone and {1e-6 / total:.1f} "
            "MOhm in the cell, which is too large a change for a conductance shift to describe "
            "well. The robust method is a better choice."
        )
    return Shift(bath, added.real, trial.indices[0], trial.holding, tuple(warnings))


def _bound(shift: Shift) -> float:
    """Return the shift's conductance, limited so that the resistance stays plausible."""
    alone = 1 / shift.bath.resistance
    return float(
        np.clip(shift.conductance, alone / _LARGEST_GROWTH - alone, _LARGEST_GROWTH * alone)
    )
