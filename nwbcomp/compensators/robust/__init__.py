"""The default method. `method` runs the stages, and `tuning` holds every number that they use.

    1  kernel       each window's normal equations for a free-form kernel
                    (windows, regression, noise)
    2  screening    which sweeps follow their current
    3  split        electrode and cell, by averaging over circuits
                    (circuit, chain, priors, features, fit, search)
    4  tracking     the resistance over time (smoothing)
    5  electrode    the kernels that are subtracted; `diagnostics` adds the warnings

`measurements` weighs membrane tests against that estimate, and `borrowing` lends it to sweeps that
show none. `rig` uses the first three to measure an amplifier on a model cell.
"""

from nwbcomp.compensators.robust.method import Robust

__all__ = ["Robust"]
