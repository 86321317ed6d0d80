"""Non-negative least squares, against SciPy's."""

import numpy as np
import pytest
from scipy import optimize

from nwbcomp.analysis.signature import fit_non_negative


@pytest.mark.parametrize("signed", [0, 2])
@pytest.mark.parametrize("shape", [(40, 8), (7, 12), (43, 200)])
def test_the_fit_is_scipys(shape, signed):
    for seed in range(20):
        random = np.random.default_rng(seed)
        design, target = random.normal(size=shape).cumsum(axis=0), random.normal(size=shape[0])
        design[:, 3], design[:, 4] = 0, design[:, 5]
        both_signs = np.hstack([design, -design[:, :signed]])
        expected, norm = optimize.nnls(both_signs, target, maxiter=10_000)
        weights, misfit = fit_non_negative(design, target, signed)
        assert weights[signed:].min() >= 0
        assert misfit == pytest.approx(norm**2, abs=1e-9)
        np.testing.assert_allclose(design @ weights, both_signs @ expected, atol=1e-7)


def test_a_target_of_zero_needs_no_column():
    weights, misfit = fit_non_negative(np.eye(3), np.zeros(3), signed=1)
    assert (weights.tolist(), misfit) == ([0, 0, 0], 0)
