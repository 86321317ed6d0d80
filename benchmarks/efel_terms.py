"""A step's features by eFEL's definitions, from our spikes and without eFEL.

If these agree with eFEL where our columns do not, the definitions explain the difference.
"""

from functools import cached_property

import numpy as np

ONSET_V_PER_S = 10


class Terms:
    """A trace in ms and mV, with a step of `amplitude` pA and the times of its spikes' peaks.

    Each method has the name of eFEL's feature, and returns one value or one for each spike.
    """

    which_rise = -1  # The spike starts at the last of the steep rises before its peak.

    def __init__(self, times, volts, start, stop, amplitude, peak_times):
        self.times, self.volts, self.interval = times, volts, times[1]
        self.start, self.stop, self.amplitude = start, stop, amplitude
        near = (np.flatnonzero(np.abs(times - time) <= 0.3) for time in peak_times)
        peaks = np.array([samples[volts[samples].argmax()] for samples in near], int)
        self.peaks = peaks[volts[peaks] > -20]
        self.slopes = np.gradient(volts, times)

    def between(self, start, stop):
        return self.volts[(self.times >= start) & (self.times <= stop)]

    @cached_property
    def troughs(self):
        """The first minimum after each spike that the next two samples do not undercut."""
        ends = [*self.peaks[1:], min(round(self.stop / self.interval), len(self.volts))]
        found = []
        for peak, end in zip(self.peaks, ends, strict=True):
            lowest = np.minimum.accumulate(self.volts[peak : max(end, peak + 1)])
            found.append(peak + np.append(lowest[2:] == lowest[:-2], True).argmax())
        return np.array(found, int)

    @cached_property
    def onsets(self):
        """The first of three steep samples, between the step's onset or a trough and the peak."""
        is_steep = np.convolve(self.slopes > ONSET_V_PER_S, [1, 1, 1], "valid") == 3
        firsts, found = [round(self.start / self.interval), *self.troughs[:-1]], []
        for first, peak in zip(firsts, self.peaks, strict=True):
            starts = first + np.flatnonzero(np.diff(is_steep[first:peak] * 1, prepend=0) > 0)
            found.append(starts[self.which_rise] if len(starts) else first)
        return np.array(found, int)

    def flanks(self, feet):
        """Yield the samples from each peak to its half height, on the rise and on the fall."""
        for peak, foot in zip(self.peaks, feet, strict=True):
            level, sides = (self.volts[peak] + self.volts[foot]) / 2, []
            for side in self.volts[peak::-1], self.volts[peak:]:
                k = (side < level).argmax()
                sides.append(k - (level - side[k]) / (side[k - 1] - side[k]) if k else np.nan)
            yield sides

    def voltage_base(self):
        return self.between(0.9 * self.start, self.start).mean()

    def steady_state_voltage_stimend(self):
        return self.between(self.stop - (self.stop - self.start) / 10, self.stop).mean()

    def ohmic_input_resistance_vb_ssse(self):
        return (self.steady_state_voltage_stimend() - self.voltage_base()) / self.amplitude * 1e3

    def voltage_deflection(self):
        late = self.between(self.stop - 9.5 * self.interval, self.stop - 4.5 * self.interval)
        return late.mean() - self.between(0, self.start).mean()

    def minimum_voltage(self):
        return self.between(self.start, self.stop).min()

    def sag_ratio1(self):
        lowest = self.minimum_voltage()
        return (self.steady_state_voltage_stimend() - lowest) / (self.voltage_base() - lowest)

    def decay_time_constant_after_stim(self):
        left = self.between(self.stop + 1, self.stop + 10) - self.between(self.start, self.stop)[0]
        return -self.interval / np.polyfit(np.arange(len(left)), np.log(np.abs(left)), 1)[0]

    def spike_count_stimint(self):
        return len(self.peaks)

    def mean_frequency(self):
        return 1e3 * len(self.peaks) / (self.times[self.peaks[-1]] - self.start)

    def time_to_first_spike(self):
        return self.times[self.peaks[0]] - self.start

    def all_ISI_values(self):
        return np.diff(self.times[self.peaks])

    def doublet_ISI(self):
        return self.all_ISI_values()[0]

    def ISI_CV(self):
        later = self.all_ISI_values()[1:]
        return later.std(ddof=1) / later.mean()

    def adaptation_index2(self):
        later = self.all_ISI_values()[1:]
        return np.mean(np.diff(later) / (later[1:] + later[:-1]))

    def peak_voltage(self):
        return self.volts[self.peaks]

    AP_height = peak_voltage

    def AP_begin_voltage(self):
        return self.volts[self.onsets]

    def AP_amplitude(self):
        return self.peak_voltage() - self.AP_begin_voltage()

    def AP_duration_half_width(self):
        return np.round([*self.flanks(self.onsets)]).sum(axis=1) * self.interval

    def spike_half_width(self):
        return np.sum([*self.flanks(self.troughs)], axis=1) * self.interval

    def AP_peak_upstroke(self):
        return [self.slopes[a:b].max() for a, b in zip(self.onsets, self.peaks, strict=True)]

    def AP_peak_downstroke(self):
        return [self.slopes[a : b + 1].min() for a, b in zip(self.peaks, self.troughs, strict=True)]

    def min_AHP_values(self):
        return self.volts[self.troughs]

    AHP_depth_abs = min_AHP_values

    def AHP_time_from_peak(self):
        return (self.troughs - self.peaks) * self.interval

    def fast_AHP(self):
        return (self.AP_begin_voltage() - self.min_AHP_values())[:-1]

    def min_voltage_between_spikes(self):
        return np.minimum.reduceat(self.volts, self.peaks)[:-1]

    def AHP_depth_abs_slow(self):
        return self.min_voltage_between_spikes()[1:]
