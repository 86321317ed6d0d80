"""How the electrode in the cell differs from the electrode alone. All numbers are SI."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nwbcomp.compensators.pnec.admittance import conductance_shift
from nwbcomp.compensators.pnec.bath import FEWEST_IN_BAND, USABLE_ERROR, Bath
from nwbcomp.compensators.pnec.kernel import shifted
from nwbcomp.core import filtering
from nwbcomp.core.electrode import Electrode, Kernel
from nwbcomp.core.errors import EstimationError
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import Trace
from nwbcomp.traces.impedance.spectrum import Spectrum
from nwbcomp.traces.impedance.trials import Trial, spectrum_of
from nwbcomp.traces.spikes import find_spikes

_BEFORE_SPIKE, _AFTER_SPIKE = 3e-3, 10e-3
# Shares of the resistance beyond which the noise, the shift or the cell's reactance is a worry.
_NOISY, _LARGE_SHIFT, _UNSHUNTED = 0.03, 0.5, 0.2
_LARGEST_GROWTH = 20


@dataclass(frozen=True)
class Shift:
    """The conductance G_T that turns `bath` into the electrode during one trial."""

    bath: Bath
    conductance: float
    position: int
    holding: float
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def measure_shift(sweeps: Sequence[Sweep], trial: Trial, bath: Bath) -> Shift | None:
    """The shift during the trial of `sweeps`, or None if its stimulus does not reach the band."""
    whole = _shift(trial.spectrum, trial, bath, USABLE_ERROR * 5)
    if whole is None:
        return None
    # Spikes are found on a first compensation: in the raw trace the electrode's drop can hide them.
    kernel, rate = shifted(bath.kernel, bath.chain, _bounded(whole)), bath.chain.rate
    peaks = np.concatenate([find_spikes(less_drop(s, kernel).voltage, rate).peaks for s in sweeps])
    spectrum, notes = trial.spectrum, []
    if len(peaks):
        around = peaks[:, None] + np.round(np.array([-_BEFORE_SPIKE, _AFTER_SPIKE]) * rate)
        spectrum = spectrum_of(sweeps, trial.span, around.astype(int))
        notes.append(f"The conductance shift was measured between the {len(peaks)} spikes.")
    if len(sweeps) == 2:
        notes.append(
            f"Two runs of opposite sign were subtracted. Their mean, which holds whatever is not "
            f"linear, fluctuates by {trial.even * 1e3:.2g} mV."
        )
    found = _shift(spectrum, trial, bath, USABLE_ERROR)
    if found is not None and _bounded(found) != found.conductance:
        raise EstimationError(
            "the electrode in the cell is nothing like the electrode alone. Check that both were "
            "recorded with the bridge balance off and the same capacitance neutralisation."
        )
    return found and replace(found, notes=tuple(notes))


def shift_for_model(trial: Trial, bath: Bath, model_resistance: float) -> Shift | None:
    """The shift that gives a model circuit its known resistance at the lowest frequency."""
    spectrum = trial.spectrum.precise(USABLE_ERROR)
    if not len(spectrum):
        return None
    electrode = 1 / (1 / spectrum.values[0]).real - model_resistance
    if electrode <= 0:
        raise EstimationError("model_resistance is more than the whole circuit has. Check it.")
    conductance = 1 / electrode - bath.admittance(spectrum.frequencies[:1]).real[0]
    note = "The conductance shift was chosen to give the model circuit its known resistance."
    return Shift(bath, conductance, trial.indices[0], trial.holding, notes=(note,))


def less_drop(sweep: Sweep, kernel: Kernel) -> Sweep:
    """The sweep with the electrode's own response subtracted (equation 10)."""
    electrode = Electrode(sweep.rate, np.zeros(1), {"drop": kernel}, {})
    return replace(sweep, voltage=Trace(filtering.membrane_potential(sweep, electrode)))


def _shift(spectrum: Spectrum, trial: Trial, bath: Bath, usable: float) -> Shift | None:
    band = spectrum.between(bath.band[0], min(bath.band[1], 1.1 * bath.highest)).precise(usable)
    if len(band) < FEWEST_IN_BAND:
        return None
    together = bath.chain.admittance(band.frequencies, band.values)
    alone = bath.admittance(band.frequencies)
    conductance = conductance_shift(together, alone)
    total = abs(1 / bath.resistance + conductance)
    noise = np.linalg.norm(band.errors / np.abs(band.values) ** 2) / len(band) / total
    reactance = abs(np.mean(together.imag - alone.imag)) / total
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
            f"The electrode had {bath.resistance / 1e6:.1f} MOhm alone and {1e-6 / total:.1f} MOhm "
            "in the cell, which is more than a shift describes well. Prefer the method robust."
        )
    return Shift(bath, conductance, trial.indices[0], trial.holding, tuple(warnings))


def _bounded(shift: Shift) -> float:
    """The shift, kept from making the resistance negative or absurd."""
    alone = 1 / shift.bath.resistance
    return float(
        np.clip(shift.conductance, alone / _LARGEST_GROWTH - alone, _LARGEST_GROWTH * alone)
    )
