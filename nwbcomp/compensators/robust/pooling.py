"""Adding up windows that need not agree as well as their noise says they should."""

from collections.abc import Sequence

import numpy as np

from nwbcomp.compensators.robust.regression import Evidence

# A window keeps its full weight up to this many times the usual disagreement.
_TOLERATED = 3.0


def pool(parts: Sequence[Evidence]) -> Evidence:
    """The joint evidence, with outliers weighed down and errors that match the scatter."""
    if len(parts) == 1:
        return parts[0]
    grams = np.array([part.gram for part in parts])
    projections = np.array([part.projection for part in parts])
    covariances = np.fromiter(
        (np.linalg.inv(part.precision()) for part in parts), (float, grams.shape[1:]), len(parts)
    )
    freedom = np.maximum(np.einsum("wij,wij->w", covariances, grams), 1)
    # No window starts with more than the median say, so that a loud wrong one cannot take the lead.
    weights = np.minimum(1, np.median(grams[:, 0, 0]) / grams[:, 0, 0])
    for _ in range(4):
        joint = Evidence(np.tensordot(weights, grams, 1), weights @ projections)
        pulls = projections - grams @ joint.best()
        misfits = np.einsum("wi,wi->w", pulls, (covariances @ pulls[..., None])[..., 0]) / freedom
        usual = max(1.0, np.median(misfits) * len(parts) / (len(parts) - 1))
        weights = 1 / np.maximum(usual, misfits / _TOLERATED)
    return Evidence(np.tensordot(weights, grams, 1), weights @ projections)
