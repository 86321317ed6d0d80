from . import analysis, models, report, simulation
from .compensators.aec import AEC
from .compensators.badel import Badel
from .compensators.bridge import Bridge
from .compensators.lp import Lp
from .compensators.pnec import PNEC
from .compensators.robust import Robust
from .core.errors import EstimationError, FileError, InputError, NwbcompError, NwbcompWarning
from .core.version import __version__
from .pipeline.attaching import add_to_nwbfile
from .pipeline.cohort_tables import Cohort
from .pipeline.jobs.adjust import adjust_file
from .pipeline.jobs.analyze import analyze_file, analyze_files
from .pipeline.jobs.compensate import compensate_file, compensate_files
from .pipeline.jobs.fit import fit_files
from .pipeline.jobs.membrane_test import measure_membrane_tests
from .pipeline.jobs.perisomatic import fit_perisomatic_file
from .pipeline.jobs.report import write_report, write_reports
from .pipeline.jobs.verify import verify_files
from .pipeline.kinds.eif import fit_eif_file, load_eif
from .pipeline.kinds.gif import fit_gif_file, load_gif
from .pipeline.kinds.impedance import load_impedance
from .pipeline.kinds.perisomatic import load_perisomatic
from .pipeline.reading import load_compensator, read, read_results
from .pipeline.results import Result, Results
from .pipeline.rig import RigMeasurement, measure_rig
from .pipeline.run import Outcome
from .pipeline.series_resistance import correct_series_resistance
from .pipeline.signals import compensate
from .pipeline.verification import verify
from .voltage_clamp.result import ClampQuality, ClampResult, ClampResults

__all__ = [
    "AEC",
    "PNEC",
    "Badel",
    "Bridge",
    "ClampQuality",
    "ClampResult",
    "ClampResults",
    "Cohort",
    "EstimationError",
    "FileError",
    "InputError",
    "Lp",
    "NwbcompError",
    "NwbcompWarning",
    "Outcome",
    "Result",
    "Results",
    "RigMeasurement",
    "Robust",
    "__version__",
    "add_to_nwbfile",
    "adjust_file",
    "analysis",
    "analyze_file",
    "analyze_files",
    "compensate",
    "compensate_file",
    "compensate_files",
    "correct_series_resistance",
    "fit_eif_file",
    "fit_files",
    "fit_gif_file",
    "fit_perisomatic_file",
    "load_compensator",
    "load_eif",
    "load_gif",
    "load_impedance",
    "load_perisomatic",
    "measure_membrane_tests",
    "measure_rig",
    "models",
    "read",
    "read_results",
    "report",
    "simulation",
    "verify",
    "verify_files",
    "write_report",
    "write_reports",
]
