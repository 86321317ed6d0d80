import numpy as np

from nwbcomp.core.filtering import bin_means
from nwbcomp.models.repeats import group_alike


def test_an_item_is_compared_with_the_first_of_each_group():
    assert group_alike([5, 0, 6, 1, 7, 4], lambda a, b: abs(a - b) < 2) == [[5, 6, 4], [0, 1], [7]]


def test_a_partial_bin_is_left_out():
    assert bin_means(np.arange(8.0), 3).tolist() == [1, 4]
