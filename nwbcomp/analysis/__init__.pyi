from .allen import step_features
from .family import StepFamily, step_family
from .impedance import ImpedanceProfile, impedance_profile
from .membrane.measurement import MembraneTest, membrane_test
from .quality import Quality, assess
from .shapes import phase_plane, spike_shapes, threshold_dependence
from .spikes import detect_spikes
from .tables import Tables, tabulate

__all__ = [
    "ImpedanceProfile",
    "MembraneTest",
    "Quality",
    "StepFamily",
    "Tables",
    "assess",
    "detect_spikes",
    "impedance_profile",
    "membrane_test",
    "phase_plane",
    "spike_shapes",
    "step_family",
    "step_features",
    "tabulate",
    "threshold_dependence",
]
