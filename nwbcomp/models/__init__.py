"""Neuron models, fitted to a compensated trace, that predict the response to a new current."""

from typing import TYPE_CHECKING

from nwbcomp.core.lazy import lazy_exports

if TYPE_CHECKING:
    from nwbcomp.models.eif.coincidence import coincidence_factor
    from nwbcomp.models.eif.evaluation import Evaluation, evaluate
    from nwbcomp.models.eif.fitting import fit_eif
    from nwbcomp.models.eif.model import EIF
    from nwbcomp.models.perisomatic.fit import fit_perisomatic
    from nwbcomp.models.perisomatic.model import Perisomatic
    from nwbcomp.models.perisomatic.morphology import Morphology
    from nwbcomp.models.perisomatic.outcome import PerisomaticFit
    from nwbcomp.models.response import Response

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

__getattr__ = lazy_exports(
    __name__,
    {
        "EIF": "nwbcomp.models.eif.model",
        "Evaluation": "nwbcomp.models.eif.evaluation",
        "Morphology": "nwbcomp.models.perisomatic.morphology",
        "Perisomatic": "nwbcomp.models.perisomatic.model",
        "PerisomaticFit": "nwbcomp.models.perisomatic.outcome",
        "Response": "nwbcomp.models.response",
        "coincidence_factor": "nwbcomp.models.eif.coincidence",
        "evaluate": "nwbcomp.models.eif.evaluation",
        "fit_eif": "nwbcomp.models.eif.fitting",
        "fit_perisomatic": "nwbcomp.models.perisomatic.fit",
    },
)


def __dir__() -> list[str]:
    return __all__
