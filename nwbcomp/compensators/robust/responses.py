"""From the fitted circuits to the kernels and parameters of an electrode at any resistance."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nwbcomp.compensators.robust.basis import Basis
from nwbcomp.compensators.robust.circuit import DELAY, frequencies
from nwbcomp.compensators.robust.fitting import Fit
from nwbcomp.compensators.robust.splitting import Split
from nwbcomp.core.electrode import Kernel
from nwbcomp.core.units import Array

# A derivative without delay, per sample, that is exact up to fourth order.
DERIVATIVE = np.array([-1, 8, 0, -8, 1]) / 12
_LASTS, _LONGEST = 9, 30e-3  # A kernel is cut after so many time constants, or seconds.


@dataclass(frozen=True, eq=False)
class Responses:
    """The electrode at increasing `resistances`, between which it is interpolated.

    `tables` has a row for each: the taps of ``drop`` and ``transfer``, from ``-basis.lead`` on,
    and the ``capacitance`` and ``time_constant``.
    """

    basis: Basis
    resistances: Array
    tables: Mapping[str, Array]

    @classmethod
    def of(cls, split: Split, basis: Basis, lowest: float, highest: float) -> "Responses":
        """Covering the split's levels, and resistances from `lowest` to `highest`."""
        ends = int(split.resistance.argmin()), int(split.resistance.argmax())
        below, above = lowest - split.resistance[ends[0]], highest - split.resistance[ends[1]]
        places = [(int(level), 0.0) for level in np.argsort(split.resistance)]
        places = [(ends[0], min(below, -1.0)), *places, (ends[1], max(above, 1.0))]
        slowest = split.weights @ [
            fit.circuit.time_constant(_changed(fit, *places[-1]))
            + fit.values[0, DELAY] / basis.rate / _LASTS
            for fit in split.fits
        ]
        length = np.clip(_LASTS * slowest, 1.5e-3, _LONGEST) * basis.rate
        lags = np.arange(-basis.lead, basis.onset + int(length))
        rows = [[_row(fit, *place, basis, lags) for place in places] for fit in split.fits]
        tables = {
            name: np.tensordot(split.weights, [[row[name] for row in each] for each in rows], 1)
            for name in rows[0][0]
        }
        return cls(basis, tables["drop"].sum(axis=1), tables)

    def at(self, name: str, resistances: Array) -> Array:
        """One of the tables, with a row for each of `resistances`."""
        place = np.interp(resistances, self.resistances, np.arange(len(self.resistances)))
        below = np.minimum(place.astype(int), len(self.resistances) - 2)
        table = self.tables[name]
        return table[below] + ((place - below) * (table[below + 1] - table[below]).T).T

    def kernels(self, resistances: Array, restore: bool, entering: bool) -> dict[str, Kernel]:
        """The drop, and if wanted those that `restore` spikes and give the `entering` current."""
        lead, rate = self.basis.lead, self.basis.rate
        drop = self.at("drop", resistances)
        kernels = {"drop": Kernel(drop, lead)}
        if restore:
            taps = np.outer(self.at("time_constant", resistances) * rate, DERIVATIVE)
            taps[:, 2] += 1
            kernels["deconvolution"] = Kernel(taps, 2)
        if entering:
            # The capacitance's current is split into the part that the drop drives, which is known
            # exactly, and the part that the cell drives, which is smooth enough to differentiate.
            shunt = np.outer(self.at("capacitance", resistances) * rate, DERIVATIVE)
            transfer = np.pad(self.at("transfer", resistances), [(0, 0), (2, 2)])
            transfer += [np.convolve(*pair) for pair in zip(shunt, drop, strict=True)]
            kernels["shunt"] = Kernel(shunt, 2)
            kernels["current_transfer"] = Kernel(transfer, lead + 2)
        return kernels


def tangents(split: Split, basis: Basis) -> Array:
    """Per level, how the whole kernel changes with each ohm as the pipette clogs."""
    slopes = []
    for fit in split.fits:
        tip = fit.circuit.places[0]
        gradient = fit.circuit.response(fit.values, basis.knots, basis.rate)[1:]
        slopes.append((gradient[tip] + gradient[tip + 1]) / np.exp(fit.values[:, [tip]]))
    return np.tensordot(split.weights, slopes, 1) @ basis.from_steps.T


def _changed(fit: Fit, level: int, change: float) -> Array:
    """A level's parameters with the resistance changed and the capacitance kept."""
    values, tip = fit.values[level].copy(), fit.circuit.places[0]
    values[tip : tip + 2] += np.log(np.clip(1 + change / np.exp(values[tip]), 0.3, 3))
    return values


def _row(fit: Fit, level: int, change: float, basis: Basis, lags: np.ndarray) -> dict[str, Array]:
    circuit, values = fit.circuit, _changed(fit, level, change)
    contour = frequencies(values, lags, basis.rate)
    drop, transfer = contour.step(np.array(circuit.alone(values, contour.s)))
    left = change - (circuit.resistance(values) - circuit.resistance(fit.values[level]))
    drop += left * transfer + np.interp(lags, basis.knots, fit.departure[level])
    drop[-1], transfer[-1] = fit.resistance[level] + change, 1.0
    return {
        "drop": np.diff(drop, prepend=0),
        "transfer": np.diff(transfer, prepend=0),
        "capacitance": circuit.capacitance(values),
        "time_constant": circuit.time_constant(values),
    }
