"""The declaration of a method's settings, which are checked, stored as JSON and read from text."""

import dataclasses
import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from nwbcomp.core.errors import InputError
from nwbcomp.core.units import magnitude, magnitudes, parse_quantity, parse_unit

_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


@dataclasses.dataclass(frozen=True)
class Setting:
    """The declaration of one setting: its help and the values that it accepts.

    Attributes
    ----------
    help : str
        One line for the command line's help.
    kind : type or str
        ``bool``, ``int``, ``float`` or ``str``; or, for a quantity, its SI unit as text.
    positive : bool
        Whether a number must be above zero.
    many : bool
        Whether a quantity may hold several values.
    choices : tuple of str
        The allowed texts. If it is empty, any text is allowed.
    restore : callable, optional
        For a setting that may also be an object, a function that rebuilds the object from the
        output of its ``to_json()``. An object without that method is recorded by name only, and
        cannot be replayed.
    """

    help: str
    kind: type | str
    positive: bool = False
    many: bool = False
    choices: tuple[str, ...] = ()
    restore: Callable[[Any], Any] | None = None

    def check(self, name: str, value: Any) -> None:
        """Refuse a value that this setting does not accept."""
        if self.restore and not isinstance(value, str | int | float):
            return
        if isinstance(self.kind, str):
            convert = magnitudes if self.many else magnitude
            numbers: Any = convert(value, parse_unit(self.kind), name)
        else:
            numbers = value.item() if isinstance(value, np.generic) else value
            allowed = (int, float) if self.kind is float else (self.kind,)
            if type(numbers) not in allowed or (self.kind is float and not math.isfinite(value)):
                raise InputError(
                    f"The setting {name} is {value!r}. Give a value of type {self.kind.__name__}."
                )
        if self.positive and not np.all(numbers > 0):
            raise InputError(f"The setting {name} is {value}. Give a value above zero.")
        if self.choices and value not in self.choices:
            raise InputError(
                f"The setting {name} is {value!r}. Choose one of: {', '.join(self.choices)}."
            )

    def to_json(self, value: Any) -> Any:
        """Return the value in a form that JSON can hold."""
        if isinstance(self.kind, str) and value is not None:
            numbers = magnitudes(value, parse_unit(self.kind), "the setting")
            return {"value": numbers.tolist(), "unit": self.kind}
        if value is None or isinstance(value, str | int | float | np.generic):
            return value.item() if isinstance(value, np.generic) else value
        if hasattr(value, "to_json"):
            return {"object": value.to_json()}
        return {"code": getattr(value, "__name__", type(value).__name__)}

    def from_json(self, name: str, stored: Any) -> Any:
        """Return the value that `to_json` stored."""
        if not isinstance(stored, Mapping):
            return stored
        if "code" in stored:
            raise InputError(
                f"The setting {name} was the user's own code ({stored['code']}), which is not "
                "stored in files. Run the method again from Python with that code."
            )
        try:
            if self.restore and "object" in stored:
                return self.restore(stored["object"])
            return np.array(stored["value"], dtype=float) * parse_unit(stored["unit"])
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"The stored setting {name} is damaged ({error}).") from None

    def from_text(self, name: str, text: str) -> Any:
        """Parse a value from the command line. Several values are separated by commas."""
        if isinstance(self.kind, str):
            unit = parse_unit(self.kind)
            numbers = [magnitudes(parse_quantity(part), unit, name) for part in text.split(",")]
            return np.squeeze(numbers) * unit
        try:
            if self.restore and text.startswith("{"):
                return self.from_json(name, {"object": json.loads(text)})
            return _TRUTH[text.lower()] if self.kind is bool else self.kind(text)
        except (KeyError, ValueError):
            wanted = "true or false" if self.kind is bool else f"a valid {self.kind.__name__}"
            raise InputError(f"The setting {name} is {text!r}. Give {wanted}.") from None


def setting(default: Any, help: str, kind: type | str, **rules: Any) -> Any:
    """Declare a field of a `Compensator`, to be checked, stored and read from text.

    Parameters
    ----------
    default : object
        The default value. None makes the setting optional.
    help : str
        One line of help, which ``nwbcomp methods`` shows.
    kind : type or str
        ``bool``, ``int``, ``float`` or ``str``; or, for a quantity, its SI unit as text.
    **rules
        ``positive``, ``many``, ``choices`` and ``restore``, as in `Setting`.

    Returns
    -------
    dataclasses.Field
        The field to assign in the body of the class.

    Examples
    --------
    >>> field = setting(2 * pq.ms, "How long to wait.", "s", positive=True)
    >>> field.metadata["setting"].from_text("wait", "5ms")
    array(0.005) * s
    """
    metadata = {"setting": Setting(help, kind, **rules), "default": default}
    return dataclasses.field(default_factory=lambda: default, metadata=metadata)
