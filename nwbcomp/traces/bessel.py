"""The Bessel low-pass filters of amplifiers."""

import numpy as np

# One pole of each conjugate pair is copied from scipy.signal.besselap, which is slow to import.
_POLES = {
    2: [-1.101601 + 0.63601j],
    4: [-0.995209 + 1.257106j, -1.370068 + 0.41025j],
    8: [-0.89287 + 1.998326j, -1.373841 + 1.388357j, -1.636939 + 0.822796j, -1.757408 + 0.272868j],
}


def bessel_poles(count: int) -> np.ndarray:
    """Return the 2, 4 or 8 poles of a filter that is 3 dB down at 1 rad/s, upper poles first."""
    return np.concatenate([_POLES[count], np.conj(_POLES[count])])
