"""The annotations of a sweep that was recorded in voltage clamp.

Its voltage is the command, and its current is the response. The current states its low-pass filter
under `sweep.LOWPASS`, as the voltage does in current clamp.
"""

#: The annotation of a segment that names its clamp mode, and its value in voltage clamp.
CLAMP, VOLTAGE_CLAMP = "clamp", "voltage"
#: The current's annotation for the share of the series resistance that the amplifier compensated.
#: Zero is off.
SERIES_COMPENSATION = "series_compensation"
#: The current's annotation for the capacitance whose charging the amplifier's whole-cell
#: compensation hid, as a quantity. Zero is off.
WHOLE_CELL_CAPACITANCE = "whole_cell_capacitance"
