"""Active electrode compensation (Brette et al. 2008), offline and in a closed loop."""

from nwbcomp.compensators.aec.export import kernel_text
from nwbcomp.compensators.aec.method import AEC, KernelAccumulator
from nwbcomp.compensators.aec.nonlinearity import Nonlinearity, measure_nonlinearity
from nwbcomp.compensators.aec.power_spectrum import SpectrumCheck, check_spectrum
from nwbcomp.compensators.aec.square_wave import SquareWaveCheck, check_square_wave
from nwbcomp.compensators.aec.stream import Stream

__all__ = [
    "AEC",
    "KernelAccumulator",
    "Nonlinearity",
    "SpectrumCheck",
    "SquareWaveCheck",
    "Stream",
    "check_spectrum",
    "check_square_wave",
    "kernel_text",
    "measure_nonlinearity",
]
