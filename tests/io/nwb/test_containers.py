"""A run that is added in memory is written whole, or refused.

Each case is a process of its own, since PyNWB keeps the types that it has been told of.
"""

import subprocess
import sys

import pytest

import nwbcomp
from tests.validity import validate

START = """
import sys
from datetime import UTC, datetime
import pynwb, quantities as pq, nwbcomp
source, output = sys.argv[1:]
results = nwbcomp.compensate(nwbcomp.read(source), method=nwbcomp.Bridge(resistance=40 * pq.MOhm))
new = pynwb.NWBFile("New.", "new", datetime(2024, 3, 1, tzinfo=UTC))
new.create_icephys_electrode(name="pipette", description="", device=new.create_device(name="amp"))
"""
PYNWB_LATE = START.replace("pynwb, ", "").replace("new = ", "import pynwb\nnew = ")
WRITER_FIRST = """
with pynwb.NWBHDF5IO(output, "w") as io:
    nwbcomp.add_to_nwbfile(new, results, name="added")
    io.write(new)
"""
WRITER_LAST = """
nwbcomp.add_to_nwbfile(new, results, name="added")
with pynwb.NWBHDF5IO(output, "w") as io:
    io.write(new)
"""
EXPORT = """
with pynwb.NWBHDF5IO(source) as io:
    nwbfile = io.read()
    nwbcomp.add_to_nwbfile(nwbfile, results, name="added")
    with pynwb.NWBHDF5IO(output, "w") as writer:
        writer.export(io, nwbfile, write_args={"link_data": False})
"""


def run(script, source, start=START):
    output = source.with_name("new.nwb")
    subprocess.run([sys.executable, "-c", start + script, source, output], check=True)
    return output


def replayed(path):
    assert validate(path) == []
    return [(check.name, check.ok, check.replayed) for check in nwbcomp.verify(path).runs]


@pytest.mark.parametrize("script", [WRITER_LAST, WRITER_FIRST], ids=["last", "first"])
def test_a_new_file(raw_file, script):
    assert replayed(run(script, raw_file)) == [("added", True, 4)]


def test_an_export_that_rebuilds_everything_keeps_the_earlier_run(done_file):
    output = run(EXPORT, done_file)
    assert replayed(output) == [("compensation", True, 4), ("added", True, 4)]


def test_a_writer_that_would_lose_the_run_is_refused(raw_file, capfd):
    with pytest.raises(subprocess.CalledProcessError):
        run(WRITER_FIRST, raw_file, PYNWB_LATE)
    assert "before you open that file." in capfd.readouterr().err
