"""A membrane test's mean current, as a noisy measurement of the step response."""

import numpy as np

from nwbcomp.analysis.membrane.repeats import Repeats
from nwbcomp.core.units import Array

_QUIETEST_A = 0.05e-12  # No amplifier is quieter. This keeps noise-free simulations well-posed.
# This is a neuron's synaptic and channel noise in a slice.
_BACKGROUND_A, _BACKGROUND_S = 3e-12, 10e-3
_LATEST_PEAK_S = 2e-3  # Even a filter of 300 Hz has peaked by then.
# The noise is the residual after fitting these exponentials, from this many times the peak's lag
# after each edge.
_DECAYS_S, _SETTLED_PEAKS = 0.1e-3 * 2.5 ** np.arange(7), 2.5
# Ringing may take the current below zero, so the shoulder is at least this fraction of the peak.
_LEAST_SHOULDER_SHARE = 0.02
_NOISE_SPAN_SHARE = 0.5  # Lags beyond this fraction of the window have too few pairs.

# The model discrepancy is what no circuit describes. It does not shrink with more repeats. A
# filter's shape is off by this fraction of the peak while the current rises and turns.
_FILTER_ERROR = 0.004
# The cell's response is off by this fraction, which varies smoothly over this many e-folds of time.
_CELL_ERROR, _CELL_ERROR_WIDTH = 0.005, 0.7
# A cell is not quite linear, so the responses to the two edges differ by this fraction.
_EDGE_ERROR = 0.005


class Transient:
    """``seen = view @ step_response + offset + noise``, in siemens, with a row for each bin.

    Attributes
    ----------
    times, centres : ndarray
        The times of the step response's knots and of the bins, in seconds from the onset.
    baseline : float
        The mean current before the step, in amperes, which `seen` leaves out.
    peak, steady : float
        The response at the transient's peak, and its mean over the step's last quarter.
    peak_time, rise_time : float
        The times of the peak and of half its height, in seconds.
    shoulder, peak_charge : float
        The response just after the filtered peak, and the peak's area above that, in farads.
    noise, discrepancy : ndarray
        The covariances of the bins' noise, and of the least model discrepancy.
    sample_noise : float
        The standard deviation of one sample of the mean.
    """

    def __init__(self, repeats: Repeats) -> None:
        self.repeats, self.rate, self.size = repeats, repeats.rate, repeats.levels()[1]
        lags, bounds = repeats.lags, repeats.bounds
        centres = (bounds[:-1] + bounds[1:] - 1) / 2
        self.times, self.centres = repeats.knots / self.rate, centres / self.rate
        self.duration = repeats.length / self.rate
        self.is_before = bounds[1:] <= max(repeats.knots[0] + 1, bounds[1])
        self.baseline = float(repeats.current[lags < bounds[1:][self.is_before][-1]].mean())
        response = (repeats.current - self.baseline) / self.size
        self.seen = repeats.binned(response)
        self.view = self._view_at(centres)

        last_quarter = (lags >= 0.75 * repeats.length) & (lags < repeats.length)
        self.steady = float(response[last_quarter].mean())
        early = self.seen[self.centres < min(_LATEST_PEAK_S, self.duration / 2)]
        self.top = top = int(early.argmax())
        self.peak, self.peak_time = float(early[top]), float(self.centres[top])
        below = np.flatnonzero(early[:top] < self.peak / 2).max(initial=0)
        rising = slice(below, min(below + 2, len(early)))
        self.rise_time = float(np.interp(self.peak / 2, early[rising], self.centres[rising]))
        after = _SETTLED_PEAKS * max(self.peak_time, 1 / self.rate)
        shoulder = np.interp(after, self.centres, self.seen)
        self.shoulder = float(max(shoulder, _LEAST_SHOULDER_SHARE * self.peak))
        within = (lags >= 0) & (lags < after * self.rate)
        self.peak_charge = float(np.maximum(response[within] - shoulder, 0).sum() / self.rate)
        autocovariance = self._autocovariance(response)
        autocovariance[0] += (_QUIETEST_A / self.size) ** 2
        self.sample_noise = float(np.sqrt(autocovariance[0]))
        # Slow noise looks like a part of the response, so only the repeats reveal it. The usual
        # background noise counts as one further repeat.
        usual = _BACKGROUND_A / self.size / repeats.pulses
        autocovariance += usual**2 * np.exp(-np.arange(len(lags)) / (_BACKGROUND_S * self.rate))
        # The scatter adds what is not stationary, such as a synaptic event in one repeat. It counts
        # some noise twice, which errs on the safe side.
        self.noise = _binned_covariance(autocovariance, bounds) + repeats.scatter() / self.size**2
        self.discrepancy = self._discrepancy()

    def _view_at(self, lags: Array) -> Array:
        """Return the matrix from the step response at the knots to the response at `lags`."""
        knots, view = self.repeats.knots, np.zeros((len(lags), len(self.times)))
        rows = np.arange(len(lags))
        for edge, weight in self.repeats.edges().items():
            place = np.interp(lags - edge, knots, np.arange(len(knots)))
            left = np.minimum(place.astype(int), len(knots) - 2)
            weights = weight * (lags - edge >= knots[0])
            view[rows, left] += weights * (1 - (place - left))
            view[rows, left + 1] += weights * (place - left)
        return view

    def _autocovariance(self, response: Array) -> Array:
        """Return the noise's autocovariance at each lag in samples, under Bartlett's window."""
        lags, length = self.repeats.lags, self.repeats.length
        settled = min(_SETTLED_PEAKS * max(self.peak_time * self.rate, 1), length / 3)
        early, left, count = self.repeats.knots[0], np.zeros(len(lags)), 0
        spans = (lags[0], early), (settled, length + early), (length + settled, np.inf)
        for first, last in spans:
            part = (lags >= first) & (lags < last)
            times = np.arange(part.sum()) / self.rate
            decays = _DECAYS_S[(first > 0) & (2 * len(times) / self.rate > _DECAYS_S)]
            if len(times) > 2 * (len(decays) + 1):
                shapes = np.exp(-times[:, None] / np.append(decays, np.inf))
                sizes = np.linalg.lstsq(shapes, response[part], None)[0]
                left[part] = response[part] - shapes @ sizes
                count += len(times) - shapes.shape[1]
        size = 2 << len(lags).bit_length()
        products = np.fft.irfft(np.abs(np.fft.rfft(left, size)) ** 2)[: len(lags)]
        window = np.maximum(1 - np.arange(len(lags)) / (_NOISE_SPAN_SHARE * len(lags)), 0)
        return products * window / max(count, 1)

    def _discrepancy(self) -> Array:
        width = max(self.peak_time - self.rise_time, 0.5 / self.rate)
        since = (self.times - self.rise_time) / width
        envelope = _FILTER_ERROR * self.peak * np.exp(-np.abs(since - 1) / 2) * (since > -2)
        of_filter = np.outer(envelope, envelope) * _smooth(since)
        during = self.centres < self.duration + self.times[0]
        response = np.interp(self.times, self.centres[during], self.seen[during], right=self.steady)
        log_times = np.log(np.maximum(since, 0) + 1) / _CELL_ERROR_WIDTH
        relative = np.outer(response, response) * _smooth(log_times)
        shared = self.view @ (of_filter + _CELL_ERROR**2 * relative) @ self.view.T
        same_edge = during[:, None] == during
        return shared + _EDGE_ERROR**2 * same_edge * (self.view @ relative @ self.view.T)


def _smooth(places: Array) -> Array:
    """Return the correlation of a smooth process with a length scale of one (Matern 3/2)."""
    distance = np.sqrt(3) * np.abs(places[:, None] - places)
    return (1 + distance) * np.exp(-distance)


def _binned_covariance(autocovariance: Array, bounds: np.ndarray) -> Array:
    """Return the covariance of a stationary noise's means between `bounds`."""
    # This is the variance of a sum of n samples, for each n.
    of_sums = np.concatenate([[0], np.cumsum(2 * np.cumsum(autocovariance) - autocovariance[0])])
    between = of_sums[np.abs(bounds[:, None] - bounds)]
    widths = np.diff(bounds)
    return -np.diff(np.diff(between, axis=0), axis=1) / 2 / np.outer(widths, widths)
