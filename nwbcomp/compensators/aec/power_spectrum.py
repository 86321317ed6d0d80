"""The spectral test of a compensated trace (Brette et al. 2008, figures 3C and 5D).

A passive cell gives ``S_V(f) = R^2 S_I(f) / (1 + (2 pi f R C)^2)``, which falls as ``f^-2`` under
white noise and as ``f^-4`` under filtered noise. The spectrum of an uncompensated electrode falls
more slowly.
"""

from dataclasses import dataclass

import neo
import numpy as np
import quantities as pq
from scipy import optimize, signal

from nwbcomp.compensators.aec.square_wave import passive_cell, positive
from nwbcomp.core.errors import InputError
from nwbcomp.core.sweep import Sweep, same_rate
from nwbcomp.core.trace import as_trace, rate_of
from nwbcomp.core.units import Array

# These are for Welch's method. Half a second resolves any membrane.
_SEGMENT_S, _FEWEST_SEGMENTS = 0.5, 4
_FIRST_BIN = 2  # The window spreads the mean and any drift over the lower bins.
# Such bands are wide enough to average the noise, and narrow enough to show a bend.
_BANDS_PER_DECADE = 6
_SLOPE_BANDS = 4  # The exponent is measured in the highest bands, where an electrode shows most.
# These are the lowest, starting and highest values for a fitted membrane.
_TIME_CONSTANTS_S = 2e-4, 0.01, 1.0


@dataclass(frozen=True, eq=False)
class SpectrumCheck:
    """A trace's power spectrum, compared with a passive cell's under the same current.

    `check_spectrum` returns it.

    Parameters
    ----------
    frequencies : Quantity
        The middle of each band, in Hz.
    power, expected_power : Quantity
        The power spectral density in each band, of the trace and of the passive cell, in mV^2/Hz.
    std, expected_std : Quantity
        The standard deviation of the trace and of the passive cell's voltage, in mV.
    resistance, capacitance : Quantity
        The passive cell's resistance in MOhm and capacitance in pF, as given or as fitted.

    Examples
    --------
    >>> hertz, rest = [10, 100] * pq.Hz, (1 * pq.mV, 1 * pq.mV, 100 * pq.MOhm, 100 * pq.pF)
    >>> power = [1, 0.01] * pq.mV**2 / pq.Hz
    >>> SpectrumCheck(hertz, 10 * power, power, *rest)
    <SpectrumCheck: 10.0 dB off, falls as f^-2.0, expected f^-2.0>
    """

    frequencies: pq.Quantity
    power: pq.Quantity
    expected_power: pq.Quantity
    std: pq.Quantity
    expected_std: pq.Quantity
    resistance: pq.Quantity
    capacitance: pq.Quantity

    @property
    def error_dB(self) -> float:
        """The RMS difference between the two spectra, in decibels."""
        ratios = self.power.magnitude / self.expected_power.magnitude
        return float(np.sqrt(np.mean((10 * np.log10(ratios)) ** 2)))

    @property
    def exponent(self) -> float:
        """The exponent of the frequency with which the spectrum falls in its highest bands."""
        return self._slope(self.power)

    @property
    def expected_exponent(self) -> float:
        """The exponent of the passive cell's spectrum in the same bands."""
        return self._slope(self.expected_power)

    def __repr__(self) -> str:
        return (
            f"<SpectrumCheck: {self.error_dB:.1f} dB off, falls as f^{self.exponent:.1f}, "
            f"expected f^{self.expected_exponent:.1f}>"
        )

    def _slope(self, power: pq.Quantity) -> float:
        x, y = np.log([self.frequencies.magnitude, power.magnitude])[:, -_SLOPE_BANDS:]
        return float(np.polyfit(x, y, 1)[0])


def check_spectrum(
    voltage: neo.AnalogSignal,
    current: neo.AnalogSignal,
    *,
    resistance: pq.Quantity | None = None,
    capacitance: pq.Quantity | None = None,
    baseline: neo.AnalogSignal | None = None,
    highest: pq.Quantity = 500 * pq.Hz,
) -> SpectrumCheck:
    """Compare the spectrum of the response to a noise stimulus with a passive cell's spectrum.

    Parameters
    ----------
    voltage, current : neo.AnalogSignal
        The compensated trace, without spikes, and the injected noise, which may come from a dynamic
        clamp. Any units are accepted.
    resistance, capacitance : Quantity, optional
        The cell's input resistance and capacitance, measured with small current pulses, in any
        units. By default they are fitted to the spectrum, so that only its shape is checked.
    baseline : neo.AnalogSignal, optional
        The voltage while no noise was injected. Its spectrum is added to the expected one, so that
        the recording's noise and the cell's own activity do not count as errors.
    highest : Quantity
        The highest frequency to compare, in any unit. The default is the paper's 500 Hz.

    Returns
    -------
    SpectrumCheck
        Both spectra in mV^2/Hz, and how far they are apart.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> noise = sim.Rig(sim.PassiveCell()).record(sim.white_noise(1 * pq.s))
    >>> compensated = nwbcomp.compensate(noise.voltage, noise.current, "aec").voltage
    >>> [round(check_spectrum(v, noise.current).exponent) for v in (noise.voltage, compensated)]
    [0, -2]
    """
    sweep = Sweep.from_signals(voltage, current)
    volts, amperes, rate = sweep.voltage[:], sweep.current[:], sweep.rate
    bands = _Bands(rate, len(sweep), positive(highest, pq.Hz, "highest"))
    power = bands.power(volts, "voltage")
    bands.power(amperes, "current")
    floor, floor_variance = np.zeros(len(power)), 0.0
    if baseline is not None:
        quiet = as_trace(baseline, pq.V, "baseline")[:]
        if not same_rate(rate_of(baseline), rate) or len(quiet) < bands.segment:
            raise InputError(
                f"The baseline has {len(quiet)} samples at {rate_of(baseline):g} Hz. Give at "
                f"least {bands.segment} samples at {rate:g} Hz."
            )
        floor, floor_variance = bands.power(quiet, "baseline"), float(quiet.var())

    def response(ohms: float, tau: float) -> Array:
        """Return the passive cell's response to a current that is held between samples."""
        decay = np.exp(-1 / (tau * rate))
        return signal.lfilter([0, ohms * (1 - decay)], [1, -decay], amperes - amperes.mean())

    def misfit(logarithms: Array) -> Array:
        return np.log((bands.power(response(*np.exp(logarithms)), "current") + floor) / power)

    if resistance is None and capacitance is None:
        least, start, most = np.log(_TIME_CONSTANTS_S)
        first = [np.log(volts.std() / response(1, np.exp(start)).std()), start]
        best = optimize.least_squares(misfit, first, bounds=([-np.inf, least], [np.inf, most]))
        ohms, tau = np.exp(best.x)
    else:
        ohms, farads = passive_cell(resistance, capacitance)
        tau = ohms * farads
    expected, density = response(ohms, tau), 1e6 * pq.mV**2 / pq.Hz
    return SpectrumCheck(
        bands.frequencies * pq.Hz,
        power * density,
        (bands.power(expected, "current") + floor) * density,
        volts.std() * 1e3 * pq.mV,
        np.sqrt(expected.var() + floor_variance) * 1e3 * pq.mV,
        ohms / 1e6 * pq.MOhm,
        tau / ohms * 1e12 * pq.pF,
    )


class _Bands:
    """Logarithmic bands of frequency up to `highest` hertz, for signals of `count` samples."""

    def __init__(self, rate: float, count: int, highest: float) -> None:
        self._rate, self.segment = rate, min(round(_SEGMENT_S * rate), count // _FEWEST_SEGMENTS)
        last = max(int(min(highest / rate, 0.5) * self.segment), _FIRST_BIN)
        steps = int(_BANDS_PER_DECADE * np.log10(last / _FIRST_BIN))
        self._bounds = np.unique(np.geomspace(_FIRST_BIN, last, steps + 1).round().astype(int))
        if len(self._bounds) <= _SLOPE_BANDS:
            raise InputError(
                f"A recording of {count / rate:g} s gives too few frequencies up to {highest:g} "
                "Hz. Record several seconds of noise, or raise the argument highest."
            )
        self.frequencies = np.sqrt(self._bounds[:-1] * (self._bounds[1:] - 1)) * rate / self.segment

    def power(self, samples: Array, name: str) -> Array:
        """Return the mean power spectral density in each band."""
        if not np.ptp(samples) > 0:
            raise InputError(
                f"The {name} is flat or has missing samples. Cut out an unbroken stretch of noise "
                "with time_slice."
            )
        density = signal.welch(samples, self._rate, nperseg=self.segment)[1][: self._bounds[-1]]
        return np.add.reduceat(density, self._bounds[:-1]) / np.diff(self._bounds)
