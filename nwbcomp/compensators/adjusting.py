"""Manual adjustment of one sweep's resistance, as with the report's slider.

With R' the chosen resistance, R the median estimated resistance and I the injected current:

    adjusted voltage = compensated voltage - (R' - R) I

The electrode estimate keeps its time course and its drift, and stores R' - R as a parameter.
"""

from dataclasses import replace

import numpy as np
import quantities as pq

from nwbcomp.core.causes import Topic, topic_of
from nwbcomp.core.electrode import ACCESS, Electrode, Kernel, aligned
from nwbcomp.core.errors import InputError
from nwbcomp.core.plausibility import LARGEST_RESISTANCE
from nwbcomp.core.result import Compensation
from nwbcomp.core.trace import as_trace

#: The name of the parameter that holds what the user added to the estimated resistance.
ADDED = "added_resistance"


def set_resistance(result: Compensation, ohms: float) -> Compensation:
    """Return the result adjusted so that its median resistance is `ohms`."""
    if not result.electrode.has_resistance:
        raise InputError(
            f"The resistance has no effect on {result.name or 'this sweep'}, because no current "
            "was injected. Choose another sweep."
        )
    if not abs(ohms) <= LARGEST_RESISTANCE:
        raise InputError(
            f"The resistance is {ohms / 1e6:g} MOhm, which no electrode has. Check its unit."
        )
    return add_resistance(result, ohms - float(np.median(result.electrode.resistance)))


def add_resistance(result: Compensation, ohms: float) -> Compensation:
    """Return the result compensated for `ohms` more resistance.

    The default method's estimate, on which the verdict rests, does not change.
    """
    if not ohms:
        return result
    voltage = result.voltage.copy()
    scale = as_trace(voltage, pq.V, "voltage").scale
    voltage.magnitude[:, 0] -= result.as_sweep().current[:] * (ohms / scale)
    return replace(result, voltage=voltage, electrode=_with_more(result.electrode, ohms))


def get_added(electrode: Electrode | None) -> float:
    """Return the resistance that the user added to an electrode estimate, in ohms."""
    added = electrode.parameters.get(ADDED) if electrode else None
    return float(added.values[0]) if added else 0.0


def as_estimated(electrode: Electrode) -> Electrode:
    """Return the electrode estimate without the resistance that the user added."""
    return _with_more(electrode, -added) if (added := get_added(electrode)) else electrode


def _with_more(electrode: Electrode, ohms: float) -> Electrode:
    drop, resistor = aligned([electrode.kernels["drop"], Kernel(np.array([[ohms]]))])
    kernels = {**electrode.kernels, "drop": Kernel(drop.taps + resistor.taps, drop.lead)}
    parameters = {
        name: replace(one, values=one.values + ohms) if name in ("resistance", ACCESS) else one
        for name, one in electrode.parameters.items()
        if name != ADDED
    }
    notes = tuple(text for text in electrode.notes if topic_of(text) is not Topic.ADJUSTED)
    changed = replace(electrode, kernels=kernels, parameters=parameters, notes=notes)
    if not (added := get_added(electrode) + ohms):
        return changed
    chosen = float(np.median(changed.resistance))
    note = Topic.ADJUSTED.remark(
        f"The resistance was set by hand to {chosen / 1e6:.2f} MOhm. The method had estimated "
        f"{(chosen - added) / 1e6:.2f} MOhm, and the standard error belongs to that estimate."
    )
    return replace(changed, notes=(*notes, note)).stating(ADDED, added, "ohms")
