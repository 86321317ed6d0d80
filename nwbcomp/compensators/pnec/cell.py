"""The cell's own impedance, from sweeps and the electrode estimates that PNEC found for them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import quantities as pq

from nwbcomp.compensators.pnec.kernel import frequency_response
from nwbcomp.compensators.pnec.shift import subtract_drop
from nwbcomp.compensators.pnec.timing import SampleTiming
from nwbcomp.core.electrode import Electrode
from nwbcomp.core.sweep import Sweep
from nwbcomp.traces.impedance.profile import ImpedanceProfile, doubted, profile_of
from nwbcomp.traces.impedance.spectrum import Spectrum
from nwbcomp.traces.impedance.trials import ImpedanceTrial

# Towards half the sampling rate, sampling attenuates a conductance to nothing.
_HIGHEST_SHARE_OF_RATE = 0.25


def subtracted(sweep: Sweep, electrode: Electrode, junction_potential: float = 0.0) -> Sweep:
    """Return the sweep minus the electrode's response, without deconvolving, which adds noise."""
    rest = subtract_drop(sweep, electrode.kernels["drop"])
    offset = electrode.parameters["voltage_offset"].values[0] + junction_potential
    return replace(rest, voltage=replace(rest.voltage, offset=-offset))


def cell_profile(
    sweeps: Sequence[Sweep],
    measured: Sequence[ImpedanceTrial],
    electrodes: Sequence[Electrode],
    highest: pq.Quantity,
) -> ImpedanceProfile:
    """Return one profile from trials of `subtracted` sweeps and their electrode estimates."""

    def spectrum(trial: ImpedanceTrial) -> Spectrum:
        return _behind_electrode(trial.spectrum, electrodes[trial.indices[0]])

    return doubted(profile_of(sweeps, measured, highest, spectrum), measured, electrodes)


def _behind_electrode(remainder: Spectrum, electrode: Electrode) -> Spectrum:
    """Return the cell's spectrum from a `subtracted` sweep's spectrum.

    This follows Rössert et al. (2009, equations 6 to 8)::

        1 / Y_n = 1 / (Y_e+n - j 2 pi f C) - 1 / (G_T + Y_e - j 2 pi f C)

    C is the whole capacitance in a cell, and the amplifier's alone for a model circuit in series.
    """
    remainder = remainder.between(0, _HIGHEST_SHARE_OF_RATE * electrode.rate)
    f, parameters = remainder.frequencies, electrode.parameters
    timing = SampleTiming(electrode.rate, parameters["delay"].values[0])
    drop = frequency_response(electrode.kernels["drop"], f, electrode.rate)[0]
    shifted, together = (timing.admittance(f, z) for z in (drop, drop + remainder.values))
    shunt = 2j * np.pi * f * parameters["capacitance"].values[0]
    cell = 1 / (together - shunt) - 1 / (shifted - shunt)
    return Spectrum(f, cell, remainder.errors * np.abs(together / (together - shunt)) ** 2)
