"""Statistics of a spike train, from Elephant."""

import numpy as np
from elephant import statistics

from nwbcomp.core.units import Array


def firing_statistics(times: Array, duration: float) -> dict[str, float]:
    """The rate and the intervals' statistics of spikes at `times`, from 0 to `duration` seconds.

    Besides the coefficient of variation there are two measures that a drifting rate does not
    inflate: CV2 and the local variation. What needs more spikes than there are is NaN.
    """
    names = ("first_interval", "mean_interval", "interval_cv", "interval_cv2", "local_variation")
    values = {"rate": 0.0, **dict.fromkeys(names, np.nan)}
    if len(times) > 0:
        values["rate"] = statistics.mean_firing_rate(times, t_start=0.0, t_stop=duration)
    if len(times) > 1:
        intervals = statistics.isi(times)
        values["first_interval"], values["mean_interval"] = intervals[0], intervals.mean()
        values["interval_cv"] = statistics.cv(intervals)
    if len(times) > 2:
        values["interval_cv2"] = statistics.cv2(intervals)
        values["local_variation"] = statistics.lv(intervals)
    return {name: float(value) for name, value in values.items()}
