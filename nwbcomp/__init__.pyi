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
from .pipeline.batch import compensate_files
from .pipeline.cohort.joining import Cohort
from .pipeline.cohort.running import analyze_files
from .pipeline.files import compensate_file
from .pipeline.kinds.eif import fit_eif_file, load_eif
from .pipeline.kinds.features import analyze_file
from .pipeline.kinds.gif import fit_gif_file, load_gif
from .pipeline.kinds.impedance import load_impedance
from .pipeline.kinds.perisomatic import fit_perisomatic_file, load_perisomatic
from .pipeline.pages import write_report
from .pipeline.rig import RigMeasurement, measure_rig
from .pipeline.signals import Result, Results, compensate
from .pipeline.reading import load_compensator, read, read_results
from .pipeline.verification import verify

__all__ = [
    "AEC",
    "PNEC",
    "Badel",
    "Bridge",
    "Cohort",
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
    "analyze_files",
    "compensate",
    "compensate_file",
    "compensate_files",
    "fit_eif_file",
    "fit_gif_file",
    "fit_perisomatic_file",
    "load_compensator",
    "load_eif",
    "load_gif",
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
