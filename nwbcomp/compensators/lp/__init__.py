"""The calibration-free method of Rossant et al. (2012), and the models that it can fit."""

from nwbcomp.compensators.lp.circuit import Circuit
from nwbcomp.compensators.lp.method import Lp
from nwbcomp.compensators.lp.nonlinear import NonlinearModel

__all__ = ["Circuit", "Lp", "NonlinearModel"]
