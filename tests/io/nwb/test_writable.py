"""Writing HDF5 to a disk that may fill up."""

import os
import subprocess
import sys
from datetime import UTC, datetime

import h5py
import numpy as np
import pynwb
import pytest

from nwbcomp.io.nwb.hdf5_files import write_nwbfile
from tests.validity import validate

FILLING = """
import resource, signal, sys
import h5py, numpy as np
from nwbcomp.io.nwb.hdf5_files import writable

def fill(file):
    for k in range(20):
        file.create_dataset(f"d{k}", data=np.arange(10_000.0), chunks=True)

sys.dont_write_bytecode = True  # Python would keep a file that the limit has cut short.
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
try:
    if sys.argv[2] == "plain":
        with h5py.File(sys.argv[1], "w") as file:
            fill(file)
    else:
        with writable(sys.argv[1], "w") as (file, _):
            fill(file)
except (OSError, RuntimeError):
    print("refused")
"""

posix = pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")


def fill(folder, how):
    command = [sys.executable, "-c", FILLING, folder / "full.h5", how]
    run = subprocess.run(command, capture_output=True, text=True, timeout=120)
    return run.returncode, run.stdout, run.stderr


@posix
def test_a_full_disk_is_an_ordinary_error(tmp_path):
    assert fill(tmp_path, "forgiving") == (0, "refused\n", "")


@posix
def test_hdf5_alone_does_not_survive_a_full_disk(tmp_path):
    """Once this fails with the oldest h5py that we allow, `writable` can be h5py.File."""
    assert fill(tmp_path, "plain") != (0, "refused\n", "")


def test_a_new_nwbfile_is_valid_and_links_within_itself(tmp_path):
    nwbfile = pynwb.NWBFile("A test.", "test", datetime(2024, 3, 1, tzinfo=UTC))
    device = nwbfile.create_device(name="amplifier")
    nwbfile.create_icephys_electrode(name="pipette", description="Glass.", device=device)
    nwbfile.add_acquisition(pynwb.TimeSeries(name="v", data=np.arange(5.0), unit="V", rate=1.0))
    write_nwbfile(path := tmp_path / "zelle é.nwb", nwbfile)
    assert validate(path) == []
    with h5py.File(path) as file:
        assert file["acquisition/v/data"][:].tolist() == [0, 1, 2, 3, 4]
        link = file["general/intracellular_ephys/pipette"].get("device", getlink=True)
        assert isinstance(link, h5py.SoftLink)
