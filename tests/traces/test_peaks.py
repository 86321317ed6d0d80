"""Excerpts of a trace."""

import numpy as np

from nwbcomp.core.trace import Trace
from nwbcomp.traces.peaks import excerpts


def test_excerpts_are_scaled_and_missing_outside_the_recording():
    trace = Trace(np.array([0, 1, np.inf, 3, 4, 5]), scale=2.0, offset=1.0, recorded=5)
    expected = [[np.nan, 1, 3], [3, np.nan, 7], [9, np.nan, np.nan]]
    np.testing.assert_array_equal(excerpts(trace, np.array([-1, 1, 4]), 3), expected)
