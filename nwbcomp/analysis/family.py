"""A cell's passive properties, rheobase and f-I curve, from a family of current steps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import quantities as pq

from nwbcomp.analysis.families import average_repeats
from nwbcomp.analysis.sweep_features import as_result
from nwbcomp.analysis.tables import tabulate
from nwbcomp.core.errors import EstimationError, InputError
from nwbcomp.core.result import Compensation, Recipe


@dataclass(frozen=True, eq=False, repr=False)
class StepFamily:
    """A cell's responses to current steps. A feature that the steps do not show is NaN.

    `step_family` returns this class.

    Parameters
    ----------
    rest, input_resistance, time_constant, sag, rheobase, fi_slope : Quantity
        The cell's features, as in the table ``cells``. Their units are mV, MOhm, ms, a fraction, pA
        and Hz/pA. The rheobase is measured from the holding current. A cell that fires
        spontaneously has no rheobase.
    fi_curve : pandas.DataFrame
        The mean ``rate_Hz`` at each ``amplitude_pA``.
    steps : pandas.DataFrame
        The table ``steps``. Each column's name ends in its unit.
    held_potential : Quantity
        The voltage before the steps in mV, if a holding current keeps the cell from its rest.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> currents = [sim.step(0.5 * pq.s, amplitude=size * pq.pA) for size in (-50, 50)]
    >>> voltages = [sim.Rig(sim.PassiveCell()).record(current).membrane for current in currents]
    >>> step_family(voltages, currents).fi_curve.round()
       amplitude_pA  rate_Hz
    0         -50.0      0.0
    1          50.0      0.0
    """

    rest: pq.Quantity
    input_resistance: pq.Quantity
    time_constant: pq.Quantity
    sag: pq.Quantity
    rheobase: pq.Quantity
    fi_slope: pq.Quantity
    fi_curve: pd.DataFrame
    steps: pd.DataFrame
    held_potential: pq.Quantity

    @classmethod
    def of(cls, cell: Mapping[str, Any], steps: pd.DataFrame) -> "StepFamily":
        """Return the family of a cell that has been measured already.

        Parameters
        ----------
        cell : mapping
            The cell's row of the table ``cells``.
        steps : pandas.DataFrame
            The cell's rows of the table ``steps``.
        """
        return cls(
            cell["rest_mV"] * pq.mV,
            cell["input_resistance_MOhm"] * pq.MOhm,
            cell["time_constant_ms"] * pq.ms,
            cell["sag"] * pq.dimensionless,
            cell["rheobase_pA"] * pq.pA,
            cell["fi_slope_Hz_per_pA"] * pq.Hz / pq.pA,
            fi_curve(steps),
            steps,
            cell["held_potential_mV"] * pq.mV,
        )

    def __repr__(self) -> str:
        return (
            f"<StepFamily of {len(self.steps)} steps: rest {float(self.rest):.1f} mV, "
            f"{float(self.input_resistance):.0f} MOhm, {float(self.time_constant):.1f} ms, "
            f"sag {float(self.sag):.2f}, rheobase {float(self.rheobase):.0f} pA>"
        )


def step_family(sweeps: Sequence[Any], currents: Sequence[Any] | None = None) -> StepFamily:
    """Measure a cell's properties from its responses to square steps of current.

    The steps are found in the current. The values are the same as `tabulate` gives.

    Parameters
    ----------
    sweeps : sequence of Result, or of neo.AnalogSignal
        One cell's compensated sweeps, or its membrane potentials. Do not pass raw traces, because
        the input resistance would then include the electrode's resistance.
    currents : sequence of neo.AnalogSignal, optional
        The current of each sweep, if `sweeps` are signals.

    Returns
    -------
    StepFamily
        The cell's properties in mV, MOhm, ms and pA, and a table of the steps.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> current = sim.step(0.5 * pq.s, amplitude=-50 * pq.pA)
    >>> recording = sim.Rig(sim.PassiveCell(100 * pq.MOhm, 100 * pq.pF)).record(current)
    >>> family = step_family([recording.membrane], [current])
    >>> print(family.input_resistance.round(), family.time_constant.round())
    100.0 megaohm 10.0 ms
    """
    tables = tabulate(_as_results(sweeps, currents))
    if tables.steps.empty:
        raise EstimationError(
            "No sweep's current holds a square step of 50 ms or more. Give sweeps with steps."
        )
    places = {name: index for index, name in enumerate(tables.sweeps["sweep"])}
    steps = tables.steps.assign(sweep=tables.steps["sweep"].map(places))
    return StepFamily.of(tables.cells.iloc[0], steps)


def fi_curve(steps: pd.DataFrame) -> pd.DataFrame:
    """Return the mean rate at each amplitude, over the used rows of a cell's table ``steps``."""
    used = steps[steps["is_used"].astype(bool)]
    used = used[["amplitude_pA", "rate_Hz"]].assign(amplitude=used["amplitude_pA"] / 1e12)
    curve = pd.concat(average_repeats(used[sign * used["amplitude"] > 0]) for sign in (-1, 1))
    return curve.sort_values("amplitude", ignore_index=True).drop(columns="amplitude")


def _as_results(sweeps: Any, currents: Any) -> Sequence[Compensation]:
    if isinstance(sweeps, Compensation):
        sweeps = [sweeps]
    if currents is None and isinstance(sweeps, Sequence):
        if all(isinstance(sweep, Compensation) for sweep in sweeps):
            if len({sweep.electrode_name for sweep in sweeps}) > 1:
                raise InputError(
                    "The sweeps are from several electrodes. Give the sweeps of one cell."
                )
            return sweeps
    elif all(isinstance(s, Sequence) for s in (sweeps, currents)) and len(sweeps) == len(currents):
        recipe = Recipe("none", 0, {})
        return [as_result(pair, recipe, 0.0) for pair in zip(sweeps, currents, strict=True)]
    raise InputError(
        "A step family is a list of results, or two equally long lists of voltages and currents. "
        "Pass what nwbcomp.compensate returned, for example."
    )
