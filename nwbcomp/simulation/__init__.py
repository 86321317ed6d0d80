"""Stimuli, model cells, and a simulated rig whose recordings include the ground truth."""

from nwbcomp.simulation.cells import (
    AdaptiveThresholdCell,
    Background,
    CorticalCell,
    Dendrite,
    PassiveCell,
    RefractoryEIFCell,
    RothmanManisCell,
)
from nwbcomp.simulation.hardware import Amplifier, Pipette
from nwbcomp.simulation.rig import Recording, Rig
from nwbcomp.simulation.sines import chirp, multisine
from nwbcomp.simulation.stimuli import (
    current_a,
    current_b,
    ornstein_uhlenbeck,
    pulses,
    step,
    two_timescale_noise,
    white_noise,
)

__all__ = [
    "AdaptiveThresholdCell",
    "Amplifier",
    "Background",
    "CorticalCell",
    "Dendrite",
    "PassiveCell",
    "Pipette",
    "Recording",
    "RefractoryEIFCell",
    "Rig",
    "RothmanManisCell",
    "chirp",
    "current_a",
    "current_b",
    "multisine",
    "ornstein_uhlenbeck",
    "pulses",
    "step",
    "two_timescale_noise",
    "white_noise",
]
