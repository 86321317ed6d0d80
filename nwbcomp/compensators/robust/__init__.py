"""The default method. `method` runs the stages, and `tuning` holds the constants that they use.

    1  kernel       each window's normal equations for a free-form kernel
                    (windows, regression, noise)
    2  screening    finding the sweeps whose voltage follows their current
    3  split        separating the electrode from the cell, by averaging over circuits
                    (circuit, chain, priors, features, fit, search)
    4  tracking     the resistance's time course (smoothing)
    5  electrode    the kernels that are subtracted; `diagnostics` adds the warnings

`measurements` combines membrane tests with that estimate. `borrowing` lends the estimate to sweeps
that do not reveal the electrode. `rig` uses the first three stages to measure an amplifier on a
model cell.
"""

from nwbcomp.compensators.robust.method import Robust

__all__ = ["Robust"]
