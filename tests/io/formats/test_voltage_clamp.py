"""Sweeps in voltage clamp are skipped, and keep their command, current and settings."""

import numpy as np
import pytest
import quantities as pq

import nwbcomp

COMMAND = np.where(np.arange(2000) < 500, -0.07, -0.08)
CURRENT = (COMMAND + 0.07) / 100e6


def clamp(nwb, number, command=COMMAND, **settings):
    timing = {"start": 2.0 * number, "number": number}
    response = nwb.series("VoltageClampSeries", f"i{number}", CURRENT, **timing, **settings)
    return response, nwb.series("VoltageClampStimulusSeries", f"v{number}", command, **timing)


@pytest.mark.parametrize("has_table", [True, False])
def test_nwb_gives_the_command_and_the_amplifiers_settings(nwb, has_table):
    nwb.electrodes[0].filtering = "2 kHz Bessel"
    pair = clamp(nwb, 0, resistance_comp_correction=70.0, whole_cell_capacitance_comp=20e-12)
    if has_table:
        nwb.row(*pair)
    (segment,) = nwbcomp.read(nwb.save()).segments
    command, current = segment.analogsignals
    assert segment.annotations["clamp"] == "voltage"
    assert "voltage clamp" in segment.annotations["skip_reason"]
    np.testing.assert_array_equal(command.magnitude[:, 0], COMMAND)
    np.testing.assert_array_equal(current.magnitude[:, 0], CURRENT)
    assert current.annotations["lowpass"] == 2000 * pq.Hz
    assert current.annotations["series_compensation"] == pytest.approx(0.7)
    assert float(current.annotations["whole_cell_capacitance"]) == pytest.approx(20e-12)


def test_a_command_at_another_rate_is_dropped_and_the_current_kept(nwb):
    response = nwb.series("VoltageClampSeries", "i", CURRENT)
    nwb.row(response, nwb.series("VoltageClampStimulusSeries", "v", COMMAND, rate=1e3))
    (current,) = nwbcomp.read(nwb.save()).segments[0].analogsignals
    assert (len(current), current.units) == (len(CURRENT), pq.A)


def test_abf_gives_the_command_that_pyabf_draws(test_data):
    import pyabf

    path = test_data / "recordings/one_cell/171116sh_0013.abf"
    command, current = nwbcomp.read(path, sweeps=2).segments[0].analogsignals
    abf = pyabf.ABF(path)
    abf.setSweep(2)
    # pyABF starts a ramp at the level before it, and Axon's own library one increment along.
    expected, epochs = abf.sweepC.copy(), abf.sweepEpochs
    for first, last, kind in zip(epochs.p1s, epochs.p2s, epochs.types, strict=True):
        if kind == "Ramp":
            expected[first:last] = np.linspace(*expected[[first, last - 1]], last - first + 1)[1:]
    np.testing.assert_allclose(command.rescale("mV").magnitude[:, 0], expected, atol=1e-4)
    np.testing.assert_allclose(current.rescale("pA").magnitude[:, 0], abf.sweepY, atol=1e-3)
    assert current.annotations["lowpass"] == 2000 * pq.Hz
