"""The results of `compensate`: one compensated sweep, or a list of them."""

from dataclasses import fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import neo
import quantities as pq

from nwbcomp.compensators.adjusting import set_resistance
from nwbcomp.compensators.calibration import Calibration
from nwbcomp.compensators.reference import reference_of
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.result import Compensation, SweepList
from nwbcomp.core.units import magnitude

if TYPE_CHECKING:
    import pandas as pd

    from nwbcomp.analysis.quality import Quality


class Result(Compensation):
    """One compensated sweep, as `compensate` returns it.

    Parameters
    ----------
    voltage : neo.AnalogSignal
        The membrane potential, with the units, timing and annotations of `raw`.
    raw, current : neo.AnalogSignal
        The inputs. The property `injected` is the current that the voltage drop was computed from.
    electrode : Electrode
        The electrode estimate: kernels and parameters as plain SI arrays. The result's properties
        give them with units.
    recipe : Recipe
        The method and its settings.
    cell_current : neo.AnalogSignal or None
        The current that entered the cell, if the method was asked for it.
    name, electrode_name : str or None
        The sweep's and its electrode's names, if it came from a block or a file.
    find_reference : callable or None
        A function that computes `reference` from all the sweeps of the electrode.
    corrected_current : neo.AnalogSignal or None
        The injected current, if it differs from `current` by more than the given holding current.
    stimulus : Stimulus or None
        The commanded current, if it had to be recovered from a current monitor.

    Examples
    --------
    >>> (result,) = nwbcomp.compensate(nwbcomp.read("cell.nwb", sweeps="step_0"))
    >>> round(float(result.resistance[0, 0])), result.resistance.dimensionality.string
    (25, 'megaohm')
    >>> result.quality.verdict
    'good'
    """

    #: The fit that was applied, if the method had been fitted beforehand.
    calibration: Calibration | None = None

    @classmethod
    def of(cls, compensation: Compensation, calibration: Calibration | None = None) -> "Result":
        """Return a `Compensation` as a `Result`, which adds the verdict and the plot.

        Parameters
        ----------
        compensation : Compensation
            The compensated sweep.
        calibration : Calibration, optional
            The fit that was applied.
        """
        result = cls(**{f.name: getattr(compensation, f.name) for f in fields(compensation)})
        result.calibration = calibration
        return result

    @cached_property
    def reference(self) -> Electrode | Skipped:
        """The default method's estimate of the electrode, against which the trace is judged."""
        return self.find_reference() if self.find_reference else reference_of(self)

    @cached_property
    def quality(self) -> "Quality":
        """The residual error of the trace, and its verdict: good, doubtful or bad."""
        from nwbcomp.analysis.quality import assess

        return assess(self)

    def with_resistance(self, resistance: pq.Quantity) -> "Result":
        """Return the sweep with another resistance subtracted, as the report's slider shows it.

        The electrode estimate keeps its time constant and its drift. The new result's notes record
        the change, and its verdict judges the new trace.

        Parameters
        ----------
        resistance : Quantity
            The resistance to subtract, as a median over the sweep, in any unit of resistance.

        Examples
        --------
        >>> (result,) = nwbcomp.compensate(nwbcomp.read("cell.nwb", sweeps="step_0"))
        >>> adjusted = result.with_resistance(50 * pq.MOhm)  # 25 MOhm too much, at -200 pA.
        >>> round(float((adjusted.voltage - result.voltage).rescale("mV").max()))
        5
        >>> adjusted.quality.verdict
        'bad'
        """
        ohms = magnitude(resistance, pq.ohm, "resistance")
        return Result.of(set_resistance(self, ohms), self.calibration)

    def plot(self, axes: Any = None) -> Any:
        """Draw the traces, the current and the resistance, and return the Matplotlib axes.

        Parameters
        ----------
        axes : sequence of matplotlib.axes.Axes, optional
            As for `nwbcomp.report.plot_result`; by default a new figure's.
        """
        from nwbcomp.report import plot_result

        return plot_result(self, axes)

    def _repr_html_(self) -> str | None:
        return Results([self])._repr_html_()


class Results(SweepList[Result]):
    """The results for a block: a list of its compensated sweeps, in order.

    The list can be indexed by position or by a sweep's name. A slice is again `Results`, without
    the skipped sweeps.

    Parameters
    ----------
    results : iterable of Result
        The compensated sweeps.
    skipped : iterable of Skipped
        The other sweeps, with their names and reasons. They are kept as ``skipped``.

    Examples
    --------
    >>> results = nwbcomp.compensate(nwbcomp.read("cell.nwb", sweeps="0-1"))
    >>> [result.name for result in results], results.skipped
    (['step_0', 'step_1'], [])
    >>> results["step_1"] is results[1], "step_2" in results
    (True, False)
    """

    def to_block(self, *, align: bool = False, threshold: pq.Quantity | None = None) -> neo.Block:
        """Return the compensated sweeps as a Neo block, with their spikes and their stimuli.

        Parameters
        ----------
        align : bool
            Start every segment at zero, as Elephant's trials need. The analog signals' annotation
            ``aligned_by`` is then the time that was taken off.
        threshold : Quantity, optional
            The voltage that a spike must exceed, as for `detect_spikes`; automatic by default.

        Returns
        -------
        neo.Block
            A segment for each compensated sweep, laid out as by `read`, with copies of the signals.
            Its analog signals are the raw voltage, the current, the compensated voltage and any
            current into the cell. It also holds the resistance and the electrode's other
            parameters, the spike train ``spikes`` and the epoch ``stimulus``.

        Examples
        --------
        >>> results = nwbcomp.compensate(nwbcomp.read("cell.nwb", sweeps="step_0,step_5"))
        >>> segment = results.to_block(align=True).segments[1]
        >>> print(segment.t_start, len(segment.spiketrains[0]), segment.epochs[0].labels)
        0.0 s 22 ['step']
        """
        from nwbcomp.pipeline.blocks import block_of

        level = None if threshold is None else magnitude(threshold, pq.V, "threshold")
        return block_of(self, [result.quality.verdict for result in self], align, level)

    def to_dataframe(self) -> "pd.DataFrame":
        """Return a row for each compensated sweep, and then one for each that was skipped.

        Returns
        -------
        pandas.DataFrame
            The columns are the keys of a sweep in ``nwbcomp compensate --json``. Each numeric
            column's name ends in its unit, and unknown values are NaN.

        Examples
        --------
        >>> results = nwbcomp.compensate(nwbcomp.read("cell.nwb", sweeps="0-1"))
        >>> results.to_dataframe()[["name", "resistance_MOhm", "verdict"]].round()
             name  resistance_MOhm verdict
        0  step_0             25.0    good
        1  step_1             25.0    good
        """
        from nwbcomp.pipeline.summary import tabulate_sweeps

        return tabulate_sweeps([(result, result.quality) for result in self], self.skipped)

    def __repr__(self) -> str:
        lines = [*map(repr, self), *(f"skipped {s.name!r}: {s.reason}" for s in self.skipped)]
        return "\n".join([f"{len(self)} compensated, {len(self.skipped)} skipped", *lines])

    def _repr_html_(self) -> str | None:
        """Return the report's viewer, for Jupyter."""
        from nwbcomp.report.page import show_results

        return show_results(self, self.skipped) if self else None
