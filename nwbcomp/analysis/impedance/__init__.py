"""A cell's impedance against frequency, from noise, chirps or multi-sines."""

from nwbcomp.analysis.impedance.profile import ImpedanceProfile, impedance_profile

__all__ = ["ImpedanceProfile", "impedance_profile"]
