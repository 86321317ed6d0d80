"""What can be read off a compensated trace: its quality, its spikes, its responses to steps."""

from typing import TYPE_CHECKING

from nwbcomp.core.lazy import lazy_exports

if TYPE_CHECKING:
    from nwbcomp.analysis.family import StepFamily, step_family
    from nwbcomp.analysis.impedance import ImpedanceProfile, impedance_profile
    from nwbcomp.analysis.quality import Quality, assess
    from nwbcomp.analysis.shapes import phase_plane, spike_shapes, threshold_dependence
    from nwbcomp.analysis.spikes import detect_spikes
    from nwbcomp.analysis.steps import step_features
    from nwbcomp.analysis.tables import Tables, tabulate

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

__getattr__ = lazy_exports(
    __name__,
    {
        "ImpedanceProfile": "nwbcomp.analysis.impedance",
        "Quality": "nwbcomp.analysis.quality",
        "StepFamily": "nwbcomp.analysis.family",
        "Tables": "nwbcomp.analysis.tables",
        "assess": "nwbcomp.analysis.quality",
        "detect_spikes": "nwbcomp.analysis.spikes",
        "impedance_profile": "nwbcomp.analysis.impedance",
        "phase_plane": "nwbcomp.analysis.shapes",
        "spike_shapes": "nwbcomp.analysis.shapes",
        "step_family": "nwbcomp.analysis.family",
        "step_features": "nwbcomp.analysis.steps",
        "tabulate": "nwbcomp.analysis.tables",
        "threshold_dependence": "nwbcomp.analysis.shapes",
    },
)


def __dir__() -> list[str]:
    return __all__
