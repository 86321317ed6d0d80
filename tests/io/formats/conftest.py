from datetime import UTC, datetime
from types import SimpleNamespace

import numpy as np
import pytest
from pynwb import NWBHDF5IO, NWBFile, icephys
from scipy.signal import StateSpace, lfilter, ss2tf

from nwbcomp.io.formats import open_recording
from nwbcomp.io.options import ReadOptions

RATE = 10_000.0


def rc_sweep(seed, count=4000, resistance=40e6):
    """Volts and amperes of a 100 MOhm, 10 ms cell behind an electrode of 0.1 ms."""
    rng = np.random.default_rng(seed)
    current = 60e-12 * lfilter([1], [1, -0.8], rng.normal(size=count))
    pipette, cell = 1e-4 / resistance, 1e-10
    flows = np.array([[-1, 1], [1, -1 - resistance / 100e6]]) / resistance / [[pipette], [cell]]
    circuit = StateSpace(flows, [[1 / pipette], [0]], [[1, 0]], [[0]]).to_discrete(1 / RATE)
    above, below = ss2tf(circuit.A, circuit.B, circuit.C, circuit.D)
    return lfilter(above[0], below, current) - 0.07 + 2e-5 * rng.normal(size=count), current


class Builder:
    """Writes NWB files with PyNWB alone, in the ways that labs do."""

    def __init__(self, path):
        self.path = path
        self.file = NWBFile("A test.", "test", datetime(2024, 3, 1, tzinfo=UTC))
        device = self.file.create_device(name="amplifier")
        self.electrodes = [
            self.file.create_icephys_electrode(name=name, description="-", device=device)
            for name in ("left", "right")
        ]

    def series(self, kind, name, data, start=0.0, number=None, electrode=0, **fields):
        timing = {} if "timestamps" in fields else {"rate": RATE, "starting_time": float(start)}
        series = getattr(icephys, kind)(
            name=name,
            data=data,
            electrode=self.electrodes[electrode],
            sweep_number=None if number is None else np.uint32(number),
            **{"gain": 1.0, **timing, **fields},
        )
        (self.file.add_stimulus if "Stimulus" in kind else self.file.add_acquisition)(series)
        return series

    def response(self, name, data, **fields):
        return self.series("CurrentClampSeries", name, data, **fields)

    def stimulus(self, name, data, **fields):
        return self.series("CurrentClampStimulusSeries", name, data, **fields)

    def row(self, response, stimulus=None, **spans):
        self.file.add_intracellular_recording(
            electrode=response.electrode, response=response, stimulus=stimulus, **spans
        )

    def sweep(self, k, voltage, current, table=True, **fields):
        fields = {"start": 2.0 * k, "number": k, **fields}
        pair = self.response(f"v{k}", voltage, **fields), self.stimulus(f"i{k}", current, **fields)
        if table:
            self.row(*pair)

    def save(self):
        with NWBHDF5IO(self.path, "w") as io:
            io.write(self.file)
        return self.path


def read_back(path, **options):
    """A file's sweeps, with `samples` of volts and amperes for each that is usable."""
    with open_recording(path, ReadOptions(**options)) as recording:
        usable = [sweep for sweep in recording.sweeps if not sweep.skip_reason]
        return SimpleNamespace(
            sweeps=recording.sweeps,
            samples=[[signal.magnitude[:, 0] for signal in sweep.load()] for sweep in usable],
            reasons=[sweep.skip_reason for sweep in recording.sweeps],
            warnings=" ".join([*recording.warnings, *(w for s in usable for w in s.warnings)]),
            metadata=recording.metadata,
        )


def assert_samples(found, expected, volts=1e-9, amperes=1e-18):
    assert len(found.samples) == len(expected), found.reasons
    for (voltage, current), (true_voltage, true_current) in zip(
        found.samples, expected, strict=True
    ):
        np.testing.assert_allclose(voltage, true_voltage, rtol=0, atol=volts)
        np.testing.assert_allclose(current, true_current, rtol=0, atol=amperes)


@pytest.fixture(scope="session")
def simulate():
    return rc_sweep


@pytest.fixture(scope="session")
def pairs():
    return [rc_sweep(seed) for seed in range(3)]


@pytest.fixture(scope="session")
def read():
    return read_back


@pytest.fixture(scope="session")
def same():
    return assert_samples


@pytest.fixture
def nwb(tmp_path):
    return Builder(tmp_path / "cell.nwb")
