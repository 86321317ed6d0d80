"""Spike masks, on traces whose spikes are known."""

import numpy as np

from nwbcomp.traces.spike_mask import mask_around, near_sharp_peaks, near_tall_peaks


def test_a_mask_is_cut_at_the_ends_and_ignores_peaks_beyond_them():
    mask = mask_around(np.array([-9, 0, 6, 11, 30]), 1, 2, 12)
    assert np.flatnonzero(mask).tolist() == [0, 1, 5, 6, 7, 10, 11]


def test_a_sharp_peak_is_masked_and_a_step_or_a_synaptic_potential_is_not():
    voltage = np.full(300, -0.07)
    voltage[50], voltage[100], voltage[200:] = -0.04, -0.06, -0.04
    assert np.flatnonzero(near_sharp_peaks(voltage, 10, 1e4)).tolist() == [*range(47, 66)]


def test_a_rise_that_the_end_cuts_off_counts_as_a_spike():
    voltage = np.append(np.full(99, -0.07), -0.04)
    assert np.flatnonzero(near_sharp_peaks(voltage, 10, 1e4)).tolist() == [96, 97, 98, 99]


def test_only_a_brief_peak_that_is_tall_and_high_is_masked_in_a_raw_trace():
    voltage = np.full(3000, -0.08)
    voltage[500], voltage[1000], voltage[2000:2500] = 0.0, -0.03, 0.0
    assert np.flatnonzero(near_tall_peaks(voltage, 1e4)).tolist() == [*range(461, 541)]
