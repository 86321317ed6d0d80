"""Convert an ABF file to NWB with NeuroConv, and store a compensation in it on the way.

python with_neuroconv.py cell.abf VOLTAGE_CHANNEL CURRENT_CHANNEL
"""

import sys
from pathlib import Path

from neuroconv.datainterfaces import AxonIntracellularInterface
from neuroconv.tools.nwb_helpers import configure_and_write_nwbfile

import nwbcomp

source, voltage, current = sys.argv[1:]
interface = AxonIntracellularInterface(
    source, mode="current_clamp", response_channel_name=voltage, stimulus_channel_name=current
)
metadata = interface.get_metadata()
session = metadata["NWBFile"]
session["session_start_time"] = session["session_start_time"].astimezone()  # ABF has no time zone.
nwbfile = interface.create_nwbfile(metadata=metadata)

results = nwbcomp.compensate(nwbcomp.read(nwbfile))
nwbcomp.add_to_nwbfile(nwbfile, results)

output = Path(f"{Path(source).stem}.nwb")
configure_and_write_nwbfile(nwbfile, nwbfile_path=output, backend="hdf5")
print(f"The access resistance is {float(results[0].resistance.mean()):.1f} MOhm.")
print(nwbcomp.verify(output))
