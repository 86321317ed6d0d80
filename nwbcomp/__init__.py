"""Remove the electrode's voltage drop from single-electrode current-clamp recordings."""

from typing import TYPE_CHECKING

from nwbcomp.core.errors import (
    EstimationError,
    FileError,
    InputError,
    NwbcompError,
    NwbcompWarning,
)
from nwbcomp.core.lazy import lazy_exports
from nwbcomp.core.version import __version__

if TYPE_CHECKING:
    from nwbcomp import analysis, models, report, simulation
    from nwbcomp.compensators.aec import AEC
    from nwbcomp.compensators.badel import Badel
    from nwbcomp.compensators.bridge import Bridge
    from nwbcomp.compensators.lp import Lp
    from nwbcomp.compensators.pnec import PNEC
    from nwbcomp.compensators.robust import Robust
    from nwbcomp.pipeline.analyze import analyze_file
    from nwbcomp.pipeline.attaching import add_to_nwbfile
    from nwbcomp.pipeline.batch import compensate_files
    from nwbcomp.pipeline.eif import fit_eif_file
    from nwbcomp.pipeline.eif_storage import load_eif
    from nwbcomp.pipeline.files import compensate_file
    from nwbcomp.pipeline.impedance import load_impedance
    from nwbcomp.pipeline.pages import write_report
    from nwbcomp.pipeline.perisomatic import fit_perisomatic_file, load_perisomatic
    from nwbcomp.pipeline.rig import RigMeasurement, measure_rig
    from nwbcomp.pipeline.signals import Result, Results, compensate
    from nwbcomp.pipeline.stored import load_compensator, read, read_results
    from nwbcomp.pipeline.verification import verify

__all__ = [
    "AEC",
    "PNEC",
    "Badel",
    "Bridge",
    "EstimationError",
    "FileError",
    "InputError",
    "Lp",
    "NwbcompError",
    "NwbcompWarning",
    "Result",
    "Results",
    "RigMeasurement",
    "Robust",
    "__version__",
    "add_to_nwbfile",
    "analysis",
    "analyze_file",
    "compensate",
    "compensate_file",
    "compensate_files",
    "fit_eif_file",
    "fit_perisomatic_file",
    "load_compensator",
    "load_eif",
    "load_impedance",
    "load_perisomatic",
    "measure_rig",
    "models",
    "read",
    "read_results",
    "report",
    "simulation",
    "verify",
    "write_report",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "AEC": "nwbcomp.compensators.aec",
        "Badel": "nwbcomp.compensators.badel",
        "Bridge": "nwbcomp.compensators.bridge",
        "Lp": "nwbcomp.compensators.lp",
        "PNEC": "nwbcomp.compensators.pnec",
        "Result": "nwbcomp.pipeline.signals",
        "Results": "nwbcomp.pipeline.signals",
        "RigMeasurement": "nwbcomp.pipeline.rig",
        "Robust": "nwbcomp.compensators.robust",
        "add_to_nwbfile": "nwbcomp.pipeline.attaching",
        "analysis": "nwbcomp.analysis",
        "analyze_file": "nwbcomp.pipeline.analyze",
        "compensate": "nwbcomp.pipeline.signals",
        "compensate_file": "nwbcomp.pipeline.files",
        "compensate_files": "nwbcomp.pipeline.batch",
        "fit_eif_file": "nwbcomp.pipeline.eif",
        "fit_perisomatic_file": "nwbcomp.pipeline.perisomatic",
        "load_compensator": "nwbcomp.pipeline.stored",
        "load_eif": "nwbcomp.pipeline.eif_storage",
        "load_impedance": "nwbcomp.pipeline.impedance",
        "load_perisomatic": "nwbcomp.pipeline.perisomatic",
        "measure_rig": "nwbcomp.pipeline.rig",
        "models": "nwbcomp.models",
        "read": "nwbcomp.pipeline.stored",
        "read_results": "nwbcomp.pipeline.stored",
        "report": "nwbcomp.report",
        "simulation": "nwbcomp.simulation",
        "verify": "nwbcomp.pipeline.verification",
        "write_report": "nwbcomp.pipeline.pages",
    },
)


def __dir__() -> list[str]:
    return __all__
