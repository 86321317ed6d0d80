import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from matplotlib.figure import Figure

import nwbcomp
from nwbcomp import analysis, report
from nwbcomp.core.trace import Trace
from nwbcomp.report.decimation import extremes


@pytest.fixture(scope="module")
def subjects(spiking, originals):
    result, stored = (
        nwbcomp.compensate(spiking.voltage, spiking.current),
        nwbcomp.read_results(originals[1]),
    )
    kinds = {
        "compensation edge spike signature coefficient resistance kernel": result,
        "trace detection phase_plane": result.voltage,
        "threshold": analysis.spike_shapes(result.voltage),
        "fi_curve iv_curve": analysis.step_family(stored),
        "impedance impedance_phase": analysis.impedance_profile(
            stored[2].voltage, stored[2].current
        ),
    }
    return {name: subject for names, subject in kinds.items() for name in names.split()}


def test_each_plot_draws_on_the_axes_that_it_is_given(subjects):
    for name, subject in subjects.items():
        ax = Figure().subplots()
        assert getattr(report, f"plot_{name}")(subject, ax) is ax, name
        assert ax.has_data() and ax.get_xlabel() and ax.get_ylabel(), name


def test_a_result_plots_itself(subjects):
    traces, _, resistance = subjects["kernel"].plot()
    assert resistance.collections[-1].get_segments()[0][:, 1] == pytest.approx(40, rel=0.02)
    assert [line.get_label() for line in traces.lines] == ["raw", "compensated"]
    pyplot.close(traces.figure)


@given(seed=st.integers(0, 1000), length=st.integers(5000, 300_000))
def test_no_spike_is_lost_to_decimation(seed, length):
    samples = np.zeros(length)
    spikes = np.arange(0, length, length // 20)[:20] + seed % (length // 20)
    samples[spikes] = 1
    positions, values = extremes(Trace(samples), 200)
    assert len(values) <= 402
    assert np.array_equal(np.unique(positions[values == 1]), spikes)
