from .budget import Budget
from .experiment import virtual_experiment
from .fit import fit_perisomatic
from .model import Morphology, Perisomatic
from .outcome import PerisomaticFit
from .passive import fit_passive

__all__ = [
    "Budget",
    "Morphology",
    "Perisomatic",
    "PerisomaticFit",
    "fit_passive",
    "fit_perisomatic",
    "virtual_experiment",
]
