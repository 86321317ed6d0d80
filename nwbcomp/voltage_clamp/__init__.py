"""The correction of currents recorded in voltage clamp for the series resistance.

1  sweeps      checks each sweep, and summarises it without its samples
2  transients  fits the cell as in a membrane test, and measures the resistance at every test pulse
3  access      tracks the resistance over time, from those pulses and the cell's other measurements
4  estimate    chooses each sweep's resistance and cell, and the bandwidth
5  restoring   computes the soma's potential and the current, with the kernels of `kernels`
6  verdict     computes the upper bound of the error

`correction.correct_sweeps` runs all the stages.
"""
