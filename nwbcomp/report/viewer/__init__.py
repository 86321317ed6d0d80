"""The part of the report in which the sweeps are explored.

thinning    which samples a page holds, within its budget
packing     rows of numbers as compressed bytes
marks       a sweep with its protocol, edges and spikes, packed
commands    how to store what the slider shows
catalogue   all else that the script knows of the sweeps and the electrode
figures     the empty Bokeh plots that the script fills
bundle      Bokeh's script and ours, which is in `scripts/`
"""
