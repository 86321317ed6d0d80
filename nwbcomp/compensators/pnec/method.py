"""The compensator: sorts sweeps into those in and out of the cell, and shifts one to the other."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import quantities as pq

from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.calibration import Calibration
from nwbcomp.compensators.pnec.admittance import fit_frequency
from nwbcomp.compensators.pnec.bath import find_baths
from nwbcomp.compensators.pnec.cell import cell_profile, subtracted
from nwbcomp.compensators.pnec.session import Session, checked
from nwbcomp.compensators.pooling import check_stimulus
from nwbcomp.compensators.settings import setting
from nwbcomp.core.corrections import Corrections
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.errors import InputError
from nwbcomp.core.segments import signal_pairs
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import Array, magnitude, parse_unit
from nwbcomp.traces.impedance.profile import HIGHEST, ImpedanceProfile, announced
from nwbcomp.traces.impedance.trials import trials

_POSITIONS = re.compile(r"\d{1,6}(-\d{1,6})?(,\d{1,6}(-\d{1,6})?)*")


@dataclass(eq=False, repr=False)
class PNEC(Compensator):
    """Piece-wise non-linear electrode compensation (Rössert et al. 2009).

    The electrode is measured alone, just outside the cell, at each holding current, so it may have
    any shape and may rectify. Entering a cell adds a conductance ``G_T``, which shows at
    frequencies that the membrane's capacitance shunts::

        G_T = mean(real(Y_together) - real(Y_alone))
        Z_cell = 1 / (Y_together - j w C) - 1 / (G_T + Y_alone - j w C)

    Record a multi-sine or white noise with the bridge balance off, and give the sweeps in and out
    of the cell together, in any order. Consecutive sweeps of opposite sign are taken as a pair. If
    only the electrode alone is fitted, ``G_T`` is measured on each sweep that is compensated.

    Parameters
    ----------
    membrane_time_constant : Quantity
        Of a typical cell. ``G_T`` is measured from where such a cell has 1% of its resistance.
    highest_frequency : Quantity
        And up to here, or to 0.4 times the sampling rate.
    delay : Quantity, optional
        Of the amplifier's filter. By default, that which makes the electrode most like an RC stage.
    deconvolve : bool
        Whether to undo the electrode's low-pass, as the paper does, at the price of noise.
    bath : str, optional
        Which sweeps are of the electrode alone, counted from 0 among those given: ``"0,1"`` or
        ``"4-7"``. By default, those that rest within 25 mV of zero and show no membrane.
    stray_capacitance, model_resistance : Quantity, optional
        For a model circuit in series with the bath (the paper's serial form): the amplifier's own
        capacitance, and the circuit's known resistance, from which ``G_T`` then follows.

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

    name: ClassVar[str] = "pnec"
    citation: ClassVar[str] = (
        "Rössert C, Straka H, Glasauer S, Moore LE (2009). Frequency-domain analysis of intrinsic "
        "neuronal properties using high-resistant electrodes. Front Neurosci 3:64."
    )
    handles_gaps: ClassVar[bool] = True

    membrane_time_constant: pq.Quantity = setting(
        2 * pq.ms, "Sets the frequency above which the cell is shunted.", "s", positive=True
    )
    highest_frequency: pq.Quantity = setting(
        2 * pq.kHz, "The highest frequency that is compared.", "Hz", positive=True
    )
    delay: pq.Quantity | None = setting(None, "The amplifier's delay; estimated by default.", "s")
    deconvolve: bool = setting(True, "Undo the electrode's low-pass.", bool)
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
            raise InputError(f"bath is {self.bath!r}. Give positions from 0, such as 0,1 or 4-7.")
        if abs(self._si("delay") or 0) > 0.01:
            raise InputError(f"delay is {self.delay}, beyond any amplifier's. Check its unit.")
        low, high = self._band(np.inf)
        if low >= high:
            raise InputError(
                f"a cell of {self.membrane_time_constant} is shunted only above {low:.0f} Hz. "
                "Raise highest_frequency beyond that."
            )

    def estimate(self, sweeps: Sequence[Sweep]) -> list[Electrode | Skipped]:
        return self._survey(sweeps)[1]

    def membrane_potential(self, sweep: Sweep, electrode: Electrode) -> Array:
        potential = super().membrane_potential(sweep, electrode)
        potential -= electrode.parameters["voltage_offset"].values[0]
        return potential

    def fit(self, voltage: Any, current: Any = None) -> Self:
        """Measure the electrode alone at each holding current, and its shift in the cell.

        Parameters
        ----------
        voltage, current : neo.AnalogSignal, or lists of them
            Sweeps of the electrode alone, and optionally in the cell. A block can stand for both.

        Returns
        -------
        self
        """
        pairs = signal_pairs(voltage, current)
        sweeps = [Corrections().sweep(*pair) for pair in pairs]
        check_stimulus(self, sweeps)
        session, outcomes = self._survey(sweeps)
        tracks = Calibration.of(pairs, sweeps, outcomes).tracks if session.shifts else ()
        self.calibration_ = _ByHoldingCurrent(session.typical(), pairs, tracks, session=session)
        return self

    def impedance(
        self, voltage: Any, current: Any, *, highest: pq.Quantity = HIGHEST
    ) -> ImpedanceProfile:
        """The cell's impedance and phase, by subtraction in the frequency domain.

        Parameters
        ----------
        voltage, current : neo.AnalogSignal, or lists of them
            Raw sweeps in the cell at one holding current, such as the two runs of a multi-sine.
        highest : Quantity
            The highest frequency to report.
        """
        calibration = self._calibration()
        raw = [Corrections().sweep(*pair) for pair in signal_pairs(voltage, current)]
        if isinstance(calibration, _ByHoldingCurrent):
            electrodes = calibration.session.electrodes(raw)
        else:
            electrodes = [calibration.electrode_for(sweep) for sweep in raw]
        sweeps = list(map(subtracted, raw, electrodes))
        return announced(cell_profile(sweeps, list(trials(sweeps)), electrodes, highest))

    def _survey(self, sweeps: Sequence[Sweep]) -> tuple[Session, list[Electrode | Skipped]]:
        rate = sweeps[0].rate
        measured = list(trials(checked(sweeps, rate)))
        baths, skipped = find_baths(
            measured, rate, self._band(rate), self._si("delay"), self._positions(len(sweeps))
        )
        session = Session(
            baths, self._si("stray_capacitance"), self._si("model_resistance"), self.deconvolve
        )
        return session.measured(sweeps, measured, skipped)

    def _band(self, rate: float) -> tuple[float, float]:
        lowest = fit_frequency(self._si("membrane_time_constant"))
        return lowest, min(self._si("highest_frequency"), 0.4 * rate)

    def _positions(self, count: int) -> set[int] | None:
        if self.bath is None:
            return None
        ranges = [[int(end) for end in term.split("-")] for term in self.bath.split(",")]
        if max(map(max, ranges)) >= count:
            raise InputError(
                f"bath is {self.bath!r}, but the electrode has {count} sweeps. Count them from 0."
            )
        return {position for ends in ranges for position in range(min(ends), max(ends) + 1)}

    def _si(self, name: str) -> Any:
        value, unit = getattr(self, name), str(self.declared_settings()[name].kind)
        return None if value is None else magnitude(value, parse_unit(unit), name)


@dataclass(frozen=True, eq=False, kw_only=True)
class _ByHoldingCurrent(Calibration):
    """Gives a sweep that was not fitted the electrode for its own holding current."""

    session: Session

    def electrode_for(self, sweep: Sweep) -> Electrode:
        found = super().electrode_for(sweep)
        if any(found is fitted for _, fitted in self.tracks):
            return found
        return (
            self.session.applied(sweep)
            if self.session.shifts
            else self.session.electrodes([sweep])[0]
        )
