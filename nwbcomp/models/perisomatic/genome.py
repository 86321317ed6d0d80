"""The parameters that the fit varies, under Allen's names and in Allen's units."""

from typing import NamedTuple

import numpy as np
import quantities as pq

from nwbcomp.core.units import Array
from nwbcomp.models.perisomatic.channels import CHANNEL_SETS
from nwbcomp.morphology.tree import REGIONS

GAMMA, DECAY = "gamma_CaDynamics", "decay_CaDynamics"

# The white paper gives no ranges for the search, so these are from Allen's software. Wider ranges
# would suit more cells, and would take longer to search.
_HIGHEST_S_CM2 = {
    **dict.fromkeys(["NaTs", "NaV"], 15.0),
    **dict.fromkeys(["K_P", "K_T", "Kd", "Kv2like", "SK"], 1.0),
    **dict.fromkeys(["Nap", "Im", "Im_v2", "Ih"], 0.1),
    **{"Kv3_1": 3.0, "Ca_HVA": 0.001, "Ca_LVA": 0.01},
}
_LEAK_S_CM2, _DECAY_MS = (1e-7, 1e-3), (20.0, 1000.0)
_GAMMA = {"wide": (0.0, 0.05), "narrow": (1e-7, 0.05)}
# On a logarithmic scale, a range that starts at zero starts at this share of its top instead.
_LOG_FLOOR = 1e-5
_SODIUM_LOG_FLOOR = 1e-3  # A lower sodium density gives no spike.


class Genes(NamedTuple):
    """The parameters' names and bounds. The search scales each parameter to a gene from 0 to 1."""

    names: tuple[str, ...]
    lower: Array
    upper: Array

    @classmethod
    def of(cls, channel_set: str, apical: bool) -> "Genes":
        """Return the bounds of ten densities, two calcium constants, and each region's leak."""
        bounds = {
            f"gbar_{channel.name}": (0.0, _HIGHEST_S_CM2[channel.name])
            for channel in CHANNEL_SETS[channel_set]
        }
        bounds |= {GAMMA: _GAMMA[channel_set], DECAY: _DECAY_MS}
        bounds |= {f"g_pas_{region}": _LEAK_S_CM2 for region in REGIONS[: 3 + apical]}
        return cls(tuple(bounds), *np.transpose(list(bounds.values())))

    def express(self, genes: Array, logarithmic: bool) -> Array:
        """Convert `genes`, which run from 0 to 1, to the parameters' values."""
        if not logarithmic:
            return self.lower + genes * (self.upper - self.lower)
        sodium = np.isin(self.names, ["gbar_NaTs", "gbar_NaV"])
        lower = np.maximum(self.lower, self.upper * np.where(sodium, _SODIUM_LOG_FLOOR, _LOG_FLOOR))
        return lower * (self.upper / lower) ** genes


def unit_of(name: str) -> pq.Quantity:
    """Return the unit in which a parameter is kept."""
    return {GAMMA: pq.dimensionless, DECAY: pq.ms}.get(name, pq.S / pq.cm**2)
