"""The cell's own impedance, from sweeps and the electrodes that PNEC found for them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import quantities as pq

from nwbcomp.compensators.pnec.admittance import Chain, cell_impedance
from nwbcomp.compensators.pnec.kernel import response
from nwbcomp.compensators.pnec.shift import less_drop
from nwbcomp.core.electrode import Electrode
from nwbcomp.core.sweep import Sweep
from nwbcomp.traces.impedance.profile import ImpedanceProfile, doubted, profile_of
from nwbcomp.traces.impedance.spectrum import Spectrum
from nwbcomp.traces.impedance.trials import Trial


def subtracted(sweep: Sweep, electrode: Electrode, junction_potential: float = 0.0) -> Sweep:
    """The sweep less the electrode's response, and not deconvolved, which would add noise."""
    rest = less_drop(sweep, electrode.kernels["drop"])
    offset = electrode.parameters["voltage_offset"].values[0] + junction_potential
    return replace(rest, voltage=replace(rest.voltage, offset=-offset))


def cell_profile(
    sweeps: Sequence[Sweep],
    measured: Sequence[Trial],
    electrodes: Sequence[Electrode],
    highest: pq.Quantity,
) -> ImpedanceProfile:
    """One profile from trials of `subtracted` sweeps, each of which has its electrode."""

    def spectrum(trial: Trial) -> Spectrum:
        return _behind_electrode(trial.spectrum, electrodes[trial.indices[0]])

    return doubted(profile_of(sweeps, measured, highest, spectrum), measured, electrodes)


def _behind_electrode(remainder: Spectrum, electrode: Electrode) -> Spectrum:
    """The cell's spectrum, from that of a `subtracted` sweep (equations 6 to 8)."""
    remainder = remainder.between(0, electrode.rate / 4)
    frequencies, parameters = remainder.frequencies, electrode.parameters
    chain = Chain(electrode.rate, parameters["delay"].values[0])
    parallel = parameters["capacitance"].values[0]
    alone = response(electrode.kernels["drop"], frequencies, electrode.rate)[0]
    together = chain.admittance(frequencies, alone + remainder.values)
    cell = cell_impedance(frequencies, together, chain.admittance(frequencies, alone), parallel)
    gain = np.abs(together / (together - 2j * np.pi * frequencies * parallel)) ** 2
    return Spectrum(frequencies, cell, remainder.errors * gain)
