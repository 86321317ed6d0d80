from .eif.coincidence import coincidence_factor
from .eif.evaluation import Evaluation, evaluate
from .eif.fitting import fit_eif
from .eif.model import EIF
from .perisomatic.fit import fit_perisomatic
from .perisomatic.model import Morphology, Perisomatic
from .perisomatic.outcome import PerisomaticFit
from .response import Response

__all__ = [
    "EIF",
    "Evaluation",
    "Morphology",
    "Perisomatic",
    "PerisomaticFit",
    "Response",
    "coincidence_factor",
    "evaluate",
    "fit_eif",
    "fit_perisomatic",
]
