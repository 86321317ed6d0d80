"""The corrections that the user gives, because no method can find them in a recording."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import quantities as pq

from nwbcomp.core.errors import InputError
from nwbcomp.core.plausibility import LARGEST_CURRENT, LARGEST_RESISTANCE
from nwbcomp.core.units import magnitude

# Pipette solutions give up to about 20 mV, so a value above this limit has a wrong unit.
_LARGEST_JUNCTION_V = 0.1
#: Junction potentials are given to 0.1 mV, so values closer than this count as equal.
SAME_JUNCTION_V = 5e-5


class JunctionCorrection(NamedTuple):
    """A sweep's correction for the liquid junction potential, in volts; None where unknown.

    The `stated` potential was subtracted before the voltage was stored. A potential that the user
    has `given` replaces it, so only the difference is subtracted. If the user gives zero, the
    voltage is left alone.
    """

    stated: float | None
    given: float | None

    @property
    def total(self) -> float:
        """The junction potential for which the compensated voltage is corrected."""
        return self.given or self.stated or 0.0

    @property
    def shift(self) -> float:
        """The part of `total` that the compensation subtracts."""
        return self.total - (self.stated or 0.0)

    @property
    def is_replaced(self) -> bool:
        """Whether the given junction potential overrules a different stated one."""
        return bool(self.stated) and abs(self.shift) > SAME_JUNCTION_V

    def describe(self) -> str:
        """Return a sentence that says which junction potential was subtracted, and when."""
        start = f"A liquid junction potential of {self.total * 1e3:g} mV was subtracted"
        if not self.stated:
            return f"{start}."
        if self.is_replaced:
            return f"{start}, in place of the {self.stated * 1e3:g} mV subtracted at acquisition."
        return f"{start} at acquisition, and was not subtracted again."


@dataclass(frozen=True)
class Corrections:
    """Known properties of the rig, in SI units; None where unknown.

    Attributes
    ----------
    junction_potential : float
        The liquid junction potential to subtract from the voltage, minus any correction that the
        recording already has. It is about +0.014 V for a potassium gluconate pipette.
    holding_current : float
        A constant current that flowed but is missing from the stored stimulus.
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
        """Check the user's quantities, and return them as corrections in SI units."""
        bridge = _checked(bridge_balance, pq.ohm, "bridge_balance", LARGEST_RESISTANCE)
        if bridge is not None and bridge < 0:
            raise InputError(
                "The value of `bridge_balance=` is negative. Give the amplifier's setting, or "
                "0 MOhm."
            )
        return cls(
            _checked(junction_potential, pq.V, "junction_potential", _LARGEST_JUNCTION_V),
            _checked(holding_current, pq.A, "holding_current", LARGEST_CURRENT),
            bridge,
        )

    def notes(self, stated_junction: float | None = None) -> list[str]:
        """Return a note for each correction that was applied to a result.

        Parameters
        ----------
        stated_junction : float, optional
            The junction potential in volts that was subtracted at acquisition.
        """
        notes = []
        if self.holding_current is not None:
            added = self.holding_current * 1e12
            notes.append(f"A holding current of {added:g} pA was added to the stored current.")
        if self.junction_potential is not None or stated_junction:
            notes.append(JunctionCorrection(stated_junction, self.junction_potential).describe())
        if self.bridge_balance is not None:
            notes.append(
                f"The amplifier's bridge had already removed {self.bridge_balance / 1e6:g} MOhm, "
                "so the reported resistance is the remainder."
            )
        return notes


def _checked(value: Any, unit: pq.Quantity, name: str, largest: float) -> float | None:
    if value is None:
        return None
    subject = f"The value of `{name}=`"
    number = magnitude(value, unit, subject)
    if abs(number) > largest:
        raise InputError(
            f"{subject} is {value}, but at most {largest:g} {unit.dimensionality.string} is "
            "plausible. Check its unit."
        )
    return number
