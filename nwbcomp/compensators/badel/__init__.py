"""The electrode filter of Badel et al. (2008), appendix B."""

from nwbcomp.compensators.badel.method import Badel

__all__ = ["Badel"]
