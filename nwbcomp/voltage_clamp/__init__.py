"""Removing the series resistance from currents that were recorded in voltage clamp.

1  sweeps      each sweep checked, and summed up without its samples
2  transients  the cell, from a membrane test's fit, and the resistance at every test pulse
3  access      the resistance over time, from those pulses and the cell's other measurements
4  estimate    each sweep's resistance and cell, and the bandwidth
5  restoring   the soma's potential and the current, through the kernels of `kernels`
6  verdict     the bound on the error

`correction.correct_sweeps` runs them all.
"""
