"""The part of the report in which the sweeps are explored.

thinning    which samples a page holds, within its budget
packing     rows of numbers as compressed bytes
marks       a sweep with its protocol, edges and spikes, packed
commands    the command that stores the slider's resistance
catalogue   the script's other data on the sweeps and the electrode
figures     the empty Bokeh plots that the script fills
bundle      Bokeh's script and ours, which is in `scripts/`
"""
