"""Stage 5: from the fitted circuits to the electrode's kernels and parameters at any resistance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nwbcomp.compensators.robust import circuit, tuning
from nwbcomp.compensators.robust.features import OF_THE_CELL
from nwbcomp.compensators.robust.regression import Basis
from nwbcomp.compensators.robust.split import ElectrodeSplit
from nwbcomp.core.electrode import Electrode, Kernel, Parameter, restorable_share
from nwbcomp.core.filtering import SLOPE
from nwbcomp.core.sweep import STATED_BRIDGE, STATED_LOWPASS, same_rate
from nwbcomp.core.units import Array

# The second derivative per sample, over the same lags as the first.
_BEND = np.array([0, 0, 1, -2, 1, 0, 0])
_REACH = len(SLOPE) // 2


@dataclass(frozen=True, eq=False)
class ElectrodeTable:
    """The electrode at increasing `resistances`, between which it is interpolated.

    Each of the `columns` has a row for each resistance. They hold the kernels ``drop`` and
    ``transfer`` from the lag ``-basis.before`` on, the ``capacitance``, and the coefficients of s
    and of its square in the pipette's low-pass filter.
    """

    basis: Basis
    resistances: Array
    columns: Mapping[str, Array]

    @classmethod
    def of(
        cls, splits: Sequence[ElectrodeSplit], lowest: float, highest: float
    ) -> "ElectrodeTable":
        """Build a table that covers the `splits` and the resistances from `lowest` to `highest`."""
        splits = sorted(splits, key=lambda split: split.resistance)
        below = splits[0], min(lowest, splits[0].resistance - 1)
        above = splits[-1], max(highest, splits[-1].resistance + 1)
        places = [below, *((split, split.resistance) for split in splits), above]
        rows, basis = [_row(*place) for place in places], splits[0].observation.basis
        columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        resistances = np.array([resistance for _, resistance in places])

        seconds = tuning.KERNEL_TIME_CONSTANTS * columns["time_constant"].max()
        seconds = np.clip(seconds, tuning.SHORTEST_KERNEL_S, tuning.LONGEST_KERNEL_S)
        lags = np.arange(-basis.before, basis.after + int(seconds * basis.rate))
        for name, final in (("drop", resistances), ("transfer", 1.0)):
            steps = columns[name] @ basis.from_steps.T @ basis.steps(lags).T
            steps[:, -1] = final
            columns[name] = np.diff(steps, prepend=0)
        return cls(basis, resistances, columns)

    def at(self, name: str, resistances: Array) -> Array:
        """Interpolate the column `name`, giving a row for each of `resistances`."""
        place = np.interp(resistances, self.resistances, np.arange(len(self.resistances)))
        below = np.minimum(place.astype(int), len(self.resistances) - 2)
        column = self.columns[name]
        return column[below] + ((place - below) * (column[below + 1] - column[below]).T).T

    def time_constant(self, resistances: Array) -> Parameter:
        """Return the time constant of the pipette's low-pass filter at each of `resistances`."""
        errors = self.at("time_constant_error", resistances)
        return Parameter(self.at("time_constant", resistances), "seconds", errors)

    def kernels(self, resistances: Array, restore: bool, entering: bool) -> dict[str, Kernel]:
        """Return the voltage drop's kernel, and the optional kernels that were asked for.

        `restore` adds the kernel that restores spikes, and `entering` adds the kernels that give
        the current that enters the cell.
        """
        before, rate = self.basis.before, self.basis.rate
        drop = self.at("drop", resistances)
        kernels = {"drop": Kernel(drop, before)}
        if restore:
            lag = self.time_constant(resistances)
            taps = np.outer(lag.values * rate, SLOPE)
            taps += np.outer(self.at("second_order", resistances) * rate**2, _BEND)
            taps *= restorable_share(lag)[:, None]
            taps[:, _REACH] += 1
            kernels["deconvolution"] = Kernel(taps, _REACH)
        if entering:
            # The capacitance's current has two parts. The part driven by the voltage drop is known
            # exactly, and the part driven by the cell is smooth enough to differentiate.
            shunt = np.outer(self.at("capacitance", resistances) * rate, SLOPE)
            transfer = np.pad(self.at("transfer", resistances), [(0, 0), (_REACH, _REACH)])
            transfer += [np.convolve(*pair) for pair in zip(shunt, drop, strict=True)]
            kernels["shunt"] = Kernel(shunt, _REACH)
            kernels["current_transfer"] = Kernel(transfer, before + _REACH)
        return kernels


def stated_parameters(
    lowpass: float | None, bridge: float | None, count: int
) -> dict[str, Parameter]:
    """Return the filter and bridge that a file states as parameters, so that a replay has them."""
    stated = {STATED_LOWPASS: (lowpass, "hertz"), STATED_BRIDGE: (bridge, "ohms")}
    return {
        name: Parameter(np.full(count, value), unit)
        for name, (value, unit) in stated.items()
        if value is not None
    }


def at_rate(electrode: Electrode, rate: float) -> Electrode:
    """Return the estimate converted to another sampling `rate`."""
    if same_rate(electrode.rate, rate):
        return electrode
    ratio = rate / electrode.rate
    kernels = {
        name: (_rescaled if name in ("deconvolution", "shunt") else _resampled)(kernel, ratio)
        for name, kernel in electrode.kernels.items()
    }
    return replace(electrode, rate=rate, kernels=kernels)


def _resampled(kernel: Kernel, ratio: float) -> Kernel:
    """Return a kernel with the same step response at `ratio` times the rate."""
    ends = (np.arange(kernel.taps.shape[1] + 1) - kernel.lead - 0.5) * ratio
    lags = np.arange(np.floor(ends[0]), np.ceil(ends[-1]) + 1)
    steps = [np.interp(lags + 0.5, ends, np.cumsum([0, *taps])) for taps in kernel.taps]
    return Kernel(np.diff(steps, prepend=0), -int(lags[0]))


def _rescaled(kernel: Kernel, ratio: float) -> Kernel:
    """Convert a kernel that sums a signal and two derivatives to `ratio` times the rate."""
    lags = np.arange(kernel.taps.shape[1]) - kernel.lead
    sizes = kernel.taps @ np.transpose([lags**0, -lags * ratio, (lags * ratio) ** 2 / 2])
    return Kernel(sizes @ [np.arange(len(SLOPE)) == _REACH, SLOPE, _BEND], _REACH)


def _row(split: ElectrodeSplit, resistance: float) -> dict[str, Array]:
    """Average the fitted circuits at `resistance`, with step responses given at the knots."""
    values = circuit.clogged(split.values, resistance - split.resistance)
    in_bath = split.observation.respond(None, values)
    drop, transfer = split.observation.steps(np.array([in_bath.voltage(), in_bath.transfer()]))
    drop += (resistance - circuit.net_resistance(values))[:, None] * transfer
    parts = circuit.RigParts.of(values)
    lagging = parts.resistance * parts.neutralised * parts.loop_lag
    figures = {
        "drop": drop + [fit.discrepancies[:OF_THE_CELL].sum(axis=0) for fit in split.fits],
        "transfer": transfer,
        "capacitance": circuit.capacitance(values),
        "time_constant": circuit.time_constant(values),
        "time_constant_error": np.full(len(values), split.time_constant_error),
        "second_order": lagging
        + parts.shank * parts.capacitance * parts.tip * parts.tip_capacitance,
    }
    return {name: split.weights @ figure for name, figure in figures.items()}
