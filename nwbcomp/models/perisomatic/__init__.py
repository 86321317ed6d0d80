"""Perisomatic biophysical models: a reconstructed passive tree with an active soma.

After the Allen Cell Types Database white paper "Biophysical Modeling - Perisomatic".
"""

from typing import TYPE_CHECKING

from nwbcomp.core.lazy import lazy_exports

if TYPE_CHECKING:
    from nwbcomp.models.perisomatic.budget import Budget
    from nwbcomp.models.perisomatic.experiment import virtual_experiment
    from nwbcomp.models.perisomatic.fit import fit_perisomatic
    from nwbcomp.models.perisomatic.model import Perisomatic
    from nwbcomp.models.perisomatic.morphology import Morphology
    from nwbcomp.models.perisomatic.outcome import PerisomaticFit
    from nwbcomp.models.perisomatic.passive import fit_passive

__all__ = [
    "Budget",
    "Morphology",
    "Perisomatic",
    "PerisomaticFit",
    "fit_passive",
    "fit_perisomatic",
    "virtual_experiment",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "Budget": "nwbcomp.models.perisomatic.budget",
        "Morphology": "nwbcomp.models.perisomatic.morphology",
        "Perisomatic": "nwbcomp.models.perisomatic.model",
        "PerisomaticFit": "nwbcomp.models.perisomatic.outcome",
        "fit_passive": "nwbcomp.models.perisomatic.passive",
        "fit_perisomatic": "nwbcomp.models.perisomatic.fit",
        "virtual_experiment": "nwbcomp.models.perisomatic.experiment",
    },
)
