import numpy as np

from nwbcomp.models.spiking.sweeps import SpikingSweep
from nwbcomp.pipeline.kinds.held_out import Split


def sweep(stimulus, spikes=30, length=1000):
    current = np.random.default_rng(stimulus).normal(size=length)
    peaks = np.linspace(0, length - 1, spikes).astype(int)
    return SpikingSweep(np.zeros(length), current, 1e3, peaks)


def test_repeats_of_one_current_are_all_cut_at_the_same_time():
    sweeps = [sweep(0), sweep(0)]
    split = Split.by_share(sweeps, 0.3)
    assert split.validation(sweeps) == {0: 0.7, 1: 0.7}
    assert [(len(s.voltage), len(s.peaks)) for s in split.training(sweeps)] == [(700, 21)] * 2


def test_the_repeated_current_is_held_out_whole():
    sweeps = [sweep(1), sweep(0, 200, 6000), sweep(1), sweep(1)]
    assert Split.by_share(sweeps, 0.3).cuts == (0, 6000, 0, 0)


def test_of_different_currents_the_last_are_held_out():
    assert Split.by_share([sweep(k) for k in range(6)], 0.3).cuts == (1000,) * 4 + (0, 0)


def test_a_nearly_silent_sweep_is_no_validation():
    assert Split.by_share([sweep(0, 100), sweep(1, 2)], 0.3).cuts == (700, 700)


def test_something_is_always_fitted_and_nothing_need_be_held_out():
    sweeps = [sweep(0), sweep(1)]
    assert Split.by_share(sweeps, 0.9).cuts == (1000, 0)
    assert Split.by_share(sweeps, 0).validation(sweeps) == {}
