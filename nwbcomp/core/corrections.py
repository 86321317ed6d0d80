"""What the user knows about a recording and no method can see in it."""

from dataclasses import dataclass
from typing import Any

import quantities as pq

from nwbcomp.core.errors import InputError
from nwbcomp.core.plausibility import LARGEST_CURRENT, LARGEST_RESISTANCE
from nwbcomp.core.units import magnitude

# Pipette solutions give up to about 20 mV, so more than this is a wrong unit.
_LARGEST_JUNCTION_V = 0.1


@dataclass(frozen=True)
class Corrections:
    """Known properties of the rig, in SI units; None where unknown.

    Attributes
    ----------
    junction_potential : float
        Subtracted from the trace; about +0.014 for a potassium gluconate pipette.
    holding_current : float
        A constant current that the stored stimulus leaves out.
    bridge_balance : float
        The resistance that the amplifier's bridge has already subtracted.
    """

    junction_potential: float | None = None
    holding_current: float | None = None
    bridge_balance: float | None = None

    @classmethod
    def from_quantities(
        cls, junction_potential: Any = None, holding_current: Any = None, bridge_balance: Any = None
    ) -> "Corrections":
        """Check the user's quantities."""
        bridge = _checked(bridge_balance, pq.ohm, "bridge_balance", LARGEST_RESISTANCE)
        if bridge is not None and bridge < 0:
            raise InputError("bridge_balance is negative. Give the amplifier's setting, or 0 MOhm.")
        return cls(
            _checked(junction_potential, pq.V, "junction_potential", _LARGEST_JUNCTION_V),
            _checked(holding_current, pq.A, "holding_current", LARGEST_CURRENT),
            bridge,
        )

    def notes(self) -> list[str]:
        """The conventions that a result follows, in words."""
        notes = []
        if self.holding_current is not None:
            added = self.holding_current * 1e12
            notes.append(f"A holding current of {added:g} pA was added to the stored current.")
        if self.junction_potential is not None:
            shift = self.junction_potential * 1e3
            notes.append(f"A liquid junction potential of {shift:g} mV was subtracted.")
        if self.bridge_balance is not None:
            notes.append(
                f"The amplifier's bridge had removed {self.bridge_balance / 1e6:g} MOhm; "
                "the resistance is what remained."
            )
        return notes


def _checked(value: Any, unit: pq.Quantity, name: str, largest: float) -> float | None:
    if value is None:
        return None
    number = magnitude(value, unit, name)
    if abs(number) > largest:
        raise InputError(
            f"{name} is {value}, beyond the {largest:g} {unit.dimensionality.string} that is "
            "plausible. Check its unit."
        )
    return number
