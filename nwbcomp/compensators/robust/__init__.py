"""The default method. `method` runs the stages, and the manual's page on it gives the equations."""

from nwbcomp.compensators.robust.method import Robust

__all__ = ["Robust"]
