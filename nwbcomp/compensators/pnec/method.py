"""The PNEC compensator, which adapts the electrode measured in the bath to sweeps in the cell."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import quantities as pq

from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.calibration import Calibration
from nwbcomp.compensators.estimating import check_stimulus
from nwbcomp.compensators.injected import injected_sweeps
from nwbcomp.compensators.pnec.bath import find_baths
from nwbcomp.compensators.pnec.cell import cell_profile, subtracted
from nwbcomp.compensators.pnec.measurements import BathZero, PnecMeasurements, check_on_load
from nwbcomp.compensators.published import in_si
from nwbcomp.compensators.settings import setting
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.errors import InputError, warn
from nwbcomp.core.segments import raw_pairs
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import Array
from nwbcomp.traces.impedance.profile import HIGHEST, ImpedanceProfile
from nwbcomp.traces.impedance.trials import trials

_POSITIONS = re.compile(r"\d{1,6}(-\d{1,6})?(,\d{1,6}(-\d{1,6})?)*")
# The paper takes a cell as shunted once this share of its resistance is left.
_SHUNTED_SHARE = 0.01
_HIGHEST_SHARE_OF_RATE = 0.4  # At 0.5, sampling attenuates a conductance to nothing.
_LONGEST_DELAY_S = 0.01  # No amplifier is this late, so the unit must be wrong.


@dataclass(eq=False, repr=False)
class PNEC(Compensator):
    """Piece-wise non-linear electrode compensation (Rössert et al. 2009).

    The electrode is measured alone, just outside the cell, at each holding current. Its response
    may therefore have any shape, and it may rectify. Entering a cell adds a conductance ``G_T``
    (the shift), which is measured at frequencies that the membrane's capacitance shunts::

        G_T = mean(real(Y_e+n) - real(Y_e))
        1 / Y_n = 1 / (Y_e+n - j 2 pi f C) - 1 / (G_T + Y_e - j 2 pi f C)

    These are the admittances of the electrode (``Y_e``), the neuron (``Y_n``) and both together.

    Record a multi-sine or white noise with the bridge balance off, and give the sweeps in and out
    of the cell together, in any order. Consecutive sweeps of opposite sign are taken as a pair. If
    `fit` receives only sweeps of the electrode alone, ``G_T`` is measured on each sweep that is
    compensated.

    Parameters
    ----------
    membrane_time_constant : Quantity
        The time constant of a typical cell, in any unit of time. The default is 2 ms. ``G_T`` is
        measured above the frequency at which such a cell has 1% of its resistance left.
    highest_frequency : Quantity
        The frequency up to which ``G_T`` is measured, in any unit. The default is 2 kHz. It is
        limited to 0.4 times the sampling rate.
    delay : Quantity, optional
        The delay of the amplifier's filter, in any unit of time. By default it is the delay that
        makes the electrode most like an RC stage.
    deconvolve : bool
        Whether to undo the electrode's low-pass filtering, as the paper does. This adds noise.
    bath : str, optional
        The sweeps of the electrode alone, counted from 0 among the given sweeps, such as ``"0,1"``
        or ``"4-7"``. By default they are the sweeps that rest within 25 mV of zero and show no
        membrane.
    stray_capacitance, model_resistance : Quantity, optional
        The amplifier's own capacitance and the known resistance of a model circuit in series with
        the bath (the paper's serial form), in any units. ``G_T`` then follows from that resistance.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> current = sim.multisine(1 * pq.s, amplitude=200 * pq.pA)
    >>> alone = sim.Rig(None, sim.Pipette(70 * pq.MOhm)).record(current)
    >>> inside = sim.Rig(sim.PassiveCell(), sim.Pipette(80 * pq.MOhm)).record(current)
    >>> pnec = PNEC().fit([alone.voltage, inside.voltage], [current, current])
    >>> round(float(pnec.resistance_))
    81
    """

    name = "pnec"
    version = 3
    citation = (
        "Rössert C, Straka H, Glasauer S, Moore LE (2009). Frequency-domain analysis of intrinsic "
        "neuronal properties using high-resistant electrodes. Front Neurosci 3:64."
    )
    handles_gaps = True

    membrane_time_constant: pq.Quantity = setting(
        2 * pq.ms,
        "A typical cell's time constant, which sets the lowest frequency compared.",
        "s",
        positive=True,
    )
    highest_frequency: pq.Quantity = setting(
        2 * pq.kHz,
        "The highest frequency at which bath and cell are compared.",
        "Hz",
        positive=True,
    )
    delay: pq.Quantity | None = setting(
        None, "The delay of the amplifier's filter (default: estimated).", "s"
    )
    deconvolve: bool = setting(
        True, "Undo the electrode's low-pass filtering. This adds noise.", bool
    )
    bath: str | None = setting(None, "The sweeps of the electrode alone, such as 0,1 or 4-7.", str)
    stray_capacitance: pq.Quantity | None = setting(
        None, "The amplifier's capacitance, for a model circuit in series.", "F", positive=True
    )
    model_resistance: pq.Quantity | None = setting(
        None, "The known resistance of a model circuit in series.", "ohm", positive=True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bath is not None and not _POSITIONS.fullmatch(self.bath.replace(" ", "")):
            raise InputError(
                f"The setting bath is {self.bath!r}. Give positions counted from 0, such as 0,1 "
                "or 4-7."
            )
        if abs(in_si(self, "delay") or 0) > _LONGEST_DELAY_S:
            raise InputError(
                f"The setting delay is {self.delay}, which is too long for an amplifier. Check "
                "its unit."
            )
        low, high = self._band(np.inf)
        if low >= high:
            raise InputError(
                f"A cell with a time constant of {self.membrane_time_constant} is shunted only "
                f"above {low:.0f} Hz. Raise highest_frequency beyond that."
            )

    def estimate(self, sweeps: Sequence[Sweep]) -> list[Electrode | Skipped]:
        return self._measure(sweeps)[1]

    def membrane_potential(self, sweep: Sweep, electrode: Electrode) -> Array:
        potential = super().membrane_potential(sweep, electrode)
        potential -= electrode.parameters["voltage_offset"].values[0]
        return potential

    def fit(self, voltage: Any, current: Any = None) -> Self:
        """Measure the electrode alone at each holding current, and its shift in the cell.

        Parameters
        ----------
        voltage, current : neo.AnalogSignal, or lists of them
            Sweeps of the electrode alone, and optionally sweeps in the cell. A block can be passed
            in place of both arguments.

        Returns
        -------
        self
        """
        pairs = raw_pairs(voltage, current)
        sweeps = injected_sweeps(pairs)
        check_stimulus(self, sweeps)
        measurements, outcomes = self._measure(sweeps)
        tracks = Calibration.of(pairs, sweeps, outcomes).tracks if measurements.shifts else ()
        typical = measurements.borrow(None, holding=0.0)
        self.calibration_ = _ByHoldingCurrent(typical, pairs, tracks, measurements=measurements)
        return self

    def impedance(
        self, voltage: Any, current: Any, *, highest: pq.Quantity = HIGHEST
    ) -> ImpedanceProfile:
        """Return the cell's impedance and phase, by subtraction in the frequency domain.

        Parameters
        ----------
        voltage, current : neo.AnalogSignal, or lists of them
            Raw sweeps in the cell at one holding current, such as the two runs of a multi-sine.
        highest : Quantity
            The highest frequency to report, in any unit of frequency. The default is 300 Hz.

        Returns
        -------
        ImpedanceProfile
            The impedance in MOhm against the frequency in Hz.
        """
        calibration = self._calibration()
        raw = injected_sweeps(raw_pairs(voltage, current))
        if isinstance(calibration, _ByHoldingCurrent):
            electrodes = calibration.measurements.electrodes(raw)
        else:
            electrodes = [calibration.electrode_for(sweep) for sweep in raw]
        sweeps = list(map(subtracted, raw, electrodes))
        profile = cell_profile(sweeps, list(trials(sweeps)), electrodes, highest)
        warn(profile.warnings)
        return profile

    def _measure(
        self, sweeps: Sequence[Sweep]
    ) -> tuple[PnecMeasurements, list[Electrode | Skipped]]:
        rate = sweeps[0].rate
        measured = list(trials(check_on_load(sweeps, rate)))
        band, positions = self._band(rate), self._positions(len(sweeps))
        baths, skipped = find_baths(measured, rate, band, in_si(self, "delay"), positions)
        serial = in_si(self, "stray_capacitance"), in_si(self, "model_resistance")
        alone = PnecMeasurements(baths, BathZero.of(baths, sweeps), *serial, self.deconvolve)
        return alone.add_shifts(sweeps, measured, skipped)

    def _band(self, rate: float) -> tuple[float, float]:
        """Return the band from ``sqrt(1 / 0.01 - 1) / (2 pi tau_n)`` (equation 4) to ``f_max``."""
        tau = in_si(self, "membrane_time_constant")
        f_fit = np.sqrt(1 / _SHUNTED_SHARE - 1) / (2 * np.pi * tau)
        return f_fit, min(in_si(self, "highest_frequency"), _HIGHEST_SHARE_OF_RATE * rate)

    def _positions(self, count: int) -> set[int] | None:
        if self.bath is None:
            return None
        ranges = [[int(end) for end in term.split("-")] for term in self.bath.split(",")]
        if max(map(max, ranges)) >= count:
            raise InputError(
                f"The setting bath is {self.bath!r}, but the electrode has {count} sweeps. Count "
                "them from 0."
            )
        return {position for ends in ranges for position in range(min(ends), max(ends) + 1)}


@dataclass(frozen=True, eq=False, kw_only=True)
class _ByHoldingCurrent(Calibration):
    """A calibration that gives each new sweep the estimate for its own holding current."""

    measurements: PnecMeasurements

    def electrode_for(self, sweep: Sweep) -> Electrode:
        found = super().electrode_for(sweep)
        is_fitted = any(found is fitted for _, fitted in self.tracks)
        return found if is_fitted else self.measurements.electrode_for(sweep)
