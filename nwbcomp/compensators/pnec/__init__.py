"""Piece-wise non-linear electrode compensation (Rössert et al. 2009)."""

from nwbcomp.compensators.pnec.method import PNEC

__all__ = ["PNEC"]
