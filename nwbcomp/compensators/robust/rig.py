"""The measurement of an amplifier's current lead and filter on a model cell."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
import quantities as pq
from threadpoolctl import ThreadpoolController

from nwbcomp.compensators.robust import tuning
from nwbcomp.compensators.robust.circuit import PassiveTree
from nwbcomp.compensators.robust.kernel import scan_sweeps
from nwbcomp.compensators.robust.priors import Givens, Timing
from nwbcomp.compensators.robust.regression import basis_for
from nwbcomp.compensators.robust.screening import screen
from nwbcomp.compensators.robust.search import CircuitSearch
from nwbcomp.compensators.robust.split import contradiction, explains_better, posterior
from nwbcomp.compensators.robust.tracking import search_of
from nwbcomp.core.errors import EstimationError, InputError
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import magnitude

_UNITS = {"lowpass": pq.Hz, "current_lead": pq.ms}
_RECORD = (
    "Record a model cell in current clamp, with the bridge off and your usual filter. Apply ten "
    "or more steps of a few hundred picoamperes, sample at five times the filter's corner "
    "frequency or faster, and store the command as the current."
)


@dataclass(frozen=True, repr=False)
class RigMeasurement:
    """An amplifier's filter and current lead, as measured on a model cell.

    Parameters
    ----------
    lowpass, lowpass_error : Quantity
        The corner frequency of the filter on the voltage, and its standard error, in any unit of
        frequency.
    current_lead, current_lead_error : Quantity
        The time by which the current runs ahead of its command, and its standard error, in any unit
        of time.

    Examples
    --------
    >>> rig = nwbcomp.RigMeasurement(10 * pq.kHz, 0.5 * pq.kHz, 0.17 * pq.ms, 0.02 * pq.ms)
    >>> rig.save("rig.json")
    >>> method = nwbcomp.Robust(**nwbcomp.RigMeasurement.load("rig.json").settings)
    >>> print(method.lowpass)
    10000.0 Hz
    """

    lowpass: pq.Quantity
    lowpass_error: pq.Quantity
    current_lead: pq.Quantity
    current_lead_error: pq.Quantity

    @property
    def settings(self) -> dict[str, pq.Quantity]:
        """The settings that apply this measurement, as in ``Robust(**rig.settings)``."""
        return {name: getattr(self, name) for name in _UNITS}

    def to_json(self) -> dict[str, float]:
        """Return the contents of the rig file, whose keys include the units."""
        return {
            key: float(f"{magnitude(getattr(self, name), unit, name):.4g}")
            for name, key, unit in _keys()
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the rig file.

        Parameters
        ----------
        path : str or path
            The JSON file, which is replaced if it exists.
        """
        Path(path).write_text(json.dumps(self.to_json(), indent=2) + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "RigMeasurement":
        """Read a rig file.

        Parameters
        ----------
        path : str or path
            The JSON file. A file that is written by hand may leave out the errors.

        Returns
        -------
        RigMeasurement
            The measurement in hertz and milliseconds, with NaN for an error that was left out.
        """
        try:
            stored = json.loads(Path(path).read_bytes())
            stored = {key: np.nan for name, key, _ in _keys() if name not in _UNITS} | stored
            return cls(**{name: float(stored[key]) * unit for name, key, unit in _keys()})
        except OSError as error:
            raise InputError(f"{path} cannot be read ({error.strerror}). Check its path.") from None
        except (ValueError, TypeError, KeyError, RecursionError):
            raise InputError(
                f"{path} is not a rig file, which is JSON with the numbers lowpass_Hz and "
                "current_lead_ms. Make one with nwbcomp rig."
            ) from None

    def __repr__(self) -> str:
        lead, lead_error, corner, corner_error = (
            float(getattr(self, name + suffix).rescale(unit))
            for name, unit in (("current_lead", pq.ms), ("lowpass", pq.kHz))
            for suffix in ("", "_error")
        )
        return (
            f"<RigMeasurement: the current leads by {lead:.3f} +- {lead_error:.3f} ms, and the "
            f"filter's corner is {corner:.3g} +- {corner_error:.2g} kHz>"
        )


def _keys() -> list[tuple[str, str, pq.Quantity]]:
    """Return each field's name, with its key and its unit in the file."""
    units = {
        field.name: _UNITS[field.name.removesuffix("_error")] for field in fields(RigMeasurement)
    }
    return [(name, f"{name}_{unit.dimensionality.string}", unit) for name, unit in units.items()]


def fit_rig(sweeps: Sequence[Sweep], resistance: float) -> RigMeasurement:
    """Measure the rig on the sweeps of a model cell whose electrode has `resistance` ohms."""
    basis = basis_for(sweeps[0].rate)
    with ThreadpoolController().limit(limits=1, user_api="blas"):
        scans = scan_sweeps(sweeps, basis, tuning.WINDOW_S)
        reasons = screen(scans, basis).reasons
        windows = [w for scan in scans for w in scan.windows if not reasons[w.sweep]]
        if not windows:
            skips = (skip.reason for skip in reasons if skip)
            reason = next(skips, "The current has no edges to measure the rig on.")
            raise EstimationError(f"{reason} {_RECORD}")
        lead, spread = tuning.ANY_LEAD_S
        givens = Givens(current_lead=lead, bridge=0.0, lead_spread=spread, model_cell=True)
        free = search_of(scans, windows, basis, PassiveTree(), givens)
        search = free.given(resistance=resistance, resistance_spread=tuning.MODEL_CELL_TOLERANCE)
        search.learn_from(free)
        _require_model_cell(search, free)
    return _measurement(search)


def _require_model_cell(search: CircuitSearch, free: CircuitSearch) -> None:
    if explains_better(free.given(model_cell=False), free):
        raise EstimationError(
            "The response looks like that of a neuron with dendrites, which hide the current "
            f"lead. {_RECORD}"
        )
    if wrong := contradiction(search, free, "resistance"):
        raise EstimationError(
            f"The resistance was given as {wrong.given / 1e6:.3g} MOhm, but the recording shows "
            f"{wrong.found / 1e6:.3g} MOhm. Give the model cell's electrode resistance for the "
            "switch position in which it was recorded."
        )


def _measurement(search: CircuitSearch) -> RigMeasurement:
    lead, lead_error = posterior(search, "current_lead")
    corner, corner_error = posterior(search, "lowpass")
    unknown = []
    if lead_error > tuning.USEFUL_LEAD_ERROR_S:
        unknown.append(f"the current lead only to within {lead_error * 1e3:.2g} ms")
    if corner_error > tuning.USEFUL_FILTER_ERROR * corner and corner < tuning.OPEN_FILTER_HZ:
        unknown.append(
            f"the filter's corner frequency only as {corner / 1e3:.2g} +- "
            f"{corner_error / 1e3:.2g} kHz"
        )
    if search.complete()[0].hypothesis.timing is Timing.UNFILTERED:
        unknown.append("no filter at all")
    if unknown:
        raise EstimationError(f"This recording shows {', and '.join(unknown)}. {_RECORD}")
    lead_error = float(np.hypot(lead_error, tuning.MEASURED_LEAD_ERROR * lead))
    return RigMeasurement(
        corner * pq.Hz, corner_error * pq.Hz, max(lead, 0.0) * 1e3 * pq.ms, lead_error * 1e3 * pq.ms
    )
