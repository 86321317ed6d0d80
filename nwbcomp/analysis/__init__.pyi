from .allen import step_features
from .family import StepFamily, step_family
from .impedance import ImpedanceProfile, impedance_profile
from .quality import Quality, assess
from .shapes import phase_plane, spike_shapes, threshold_dependence
from .spikes import detect_spikes
from .tables import Tables, tabulate

__all__ = [
    "ImpedanceProfile",
    "Quality",
    "StepFamily",
    "Tables",
    "assess",
    "detect_spikes",
    "impedance_profile",
    "phase_plane",
    "spike_shapes",
    "step_family",
    "step_features",
    "tabulate",
    "threshold_dependence",
]
