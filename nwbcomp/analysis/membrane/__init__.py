"""Membrane tests in voltage clamp. `measurement` selects the sweeps and runs these stages.

1  command    finds the sweeps that hold a test step
2  repeats    accumulates the mean and scatter of the responses
3  transient  bins that mean, and estimates its noise
4  fit        estimates the electrode and the cell, by averaging over circuits (circuit, priors)
5  checks     decides whether the test is doubtful or unusable
"""
