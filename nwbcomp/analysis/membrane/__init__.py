"""Membrane tests in voltage clamp. `finding` picks their sweeps, and `measurement` runs the stages.

1  command    which sweeps hold a test step
2  repeats    their running mean and scatter
3  transient  that mean in bins, with its noise
4  fit        electrode and cell, by averaging over circuits (circuit, priors)
5  checks     what makes a test doubtful or unusable
"""
