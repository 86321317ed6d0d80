"""Linear circuits of electrode and cell, and the filters that follow from them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import quantities as pq
from scipy.sparse import csgraph

from nwbcomp.compensators.lp.model import (
    LONGEST_KERNEL_S,
    SEARCH_FACTOR,
    LpModel,
    LpWindow,
    check_name,
)
from nwbcomp.compensators.published import NamedValues, shorten_taps
from nwbcomp.core.errors import InputError
from nwbcomp.core.jit import compiled
from nwbcomp.core.units import Array, magnitude, parse_quantity, parse_unit, scale_to

_NODES = ["amplifier", "cell", "ground"]
_UNITS = {"ohms": "Ohm", "farads": "F", "henrys": "H"}
# A change of rest by this much is as large a step as a factor of e for an element.
_REST_SCALE_V = 0.01
_DIFFERENCE_STEP = 1e-5  # This finite-difference step is well above the eigenvalues' rounding.
_FASTEST_MODE_SAMPLES = 1e-3  # A node without capacitance has no time constant to divide by.

# A fit starts at these typical values. "rc" is the circuit of Rossant et al. (2012, figure 2A).
_MEMBRANE = {
    "membrane_resistance": ("cell", "ground", 100 * pq.MOhm),
    "membrane_capacitance": ("cell", "ground", 200 * pq.pF),
}
_ONE_STAGE = {
    "resistance": ("amplifier", "cell", 50 * pq.MOhm),
    "capacitance": ("amplifier", "ground", 10 * pq.pF),
}
# The two larger circuits have the same responses, so only the bounds distinguish a soma from a tip.
BUILT_IN: Mapping[str, Mapping[str, tuple[Any, ...]]] = {
    "rc": _ONE_STAGE | _MEMBRANE,
    "dendrite": {
        **_ONE_STAGE,
        **_MEMBRANE,
        "membrane_capacitance": ("cell", "ground", 100 * pq.pF, 5 * pq.pF, 1e5 * pq.pF),
        "dendrite_resistance": ("cell", "dendrite", 50 * pq.MOhm),
        "dendrite_capacitance": ("dendrite", "ground", 100 * pq.pF),
    },
    "two_stage": {
        "shank_resistance": ("amplifier", "tip", 25 * pq.MOhm),
        "shank_capacitance": ("amplifier", "ground", 3 * pq.pF),
        "tip_resistance": ("tip", "cell", 25 * pq.MOhm),
        "tip_capacitance": ("tip", "ground", 10 * pq.pF, 1e-3 * pq.pF, 20 * pq.pF),
        **_MEMBRANE,
    },
}


class Circuit(LpModel):
    """A network of resistors, capacitors and inductors for `Lp` to fit.

    The current enters, and the voltage is recorded, at the node ``"amplifier"``. The voltage drop
    across the electrode is the voltage between that node and ``"cell"``. ``"ground"`` is at the
    resting potential, which is fitted too. Other nodes can have any name.

    Parameters
    ----------
    **elements : tuple of (str, str, Quantity)
        For each named element, the two nodes that it joins and the value at which the fit starts,
        optionally followed by its lowest and highest value. The unit determines the kind of
        element. Elements named ``x_resistance`` and ``x_capacitance`` also give the parameter
        ``x_time_constant``.

    Examples
    --------
    >>> Circuit(
    ...     resistance=("amplifier", "cell", 30 * pq.MOhm),
    ...     leak=("cell", "ground", 100 * pq.MOhm),
    ...     membrane=("cell", "ground", 100 * pq.pF),
    ... )
    <Circuit: resistance, leak, membrane>
    """

    def __init__(self, **elements: tuple[Any, ...]) -> None:
        self._elements = {name: _parse_element(name, element) for name, element in elements.items()}
        self._units = np.array([unit for *_, unit in self._elements.values()])
        self._joins = _incidence([element[:2] for element in self._elements.values()], self._units)
        ends = set(self._elements.get("resistance", _NODES)[:2])
        if "resting_potential" in elements or ends != {"amplifier", "cell"}:
            raise InputError(
                "The name resting_potential is reserved for a result of the fit, and an element "
                "named resistance must join amplifier and cell. Give the element another name."
            )
        ranges = [
            values if len(values) == 3 else values[0] * SEARCH_FACTOR ** np.array([0, -1, 1])
            for _, _, values, _ in self._elements.values()
        ]
        self._first, lowest, highest = np.log(ranges).T
        self.lowest, self.highest = np.r_[lowest, -np.inf], np.r_[highest, np.inf]

    @classmethod
    def built_in(cls, name: str = "rc", **start: pq.Quantity) -> "Circuit":
        """Return one of the circuits that `Lp` knows by name, with other starting values.

        Parameters
        ----------
        name : {"rc", "dendrite", "two_stage"}
            The circuit's name.
        **start : Quantity
            Starting values by element, each in any unit of its kind.
        """
        if name not in BUILT_IN:
            raise InputError(f"There is no circuit {name!r}. Choose one of: {', '.join(BUILT_IN)}.")
        elements = dict(BUILT_IN[name])
        for key, value in start.items():
            if key not in elements:
                raise InputError(
                    f"The circuit {name} has no element {key}. Its elements are: "
                    f"{', '.join(elements)}."
                )
            first, second, usual, *bounds = elements[key]
            value = magnitude(value, usual.units, key) * usual.units
            elements[key] = first, second, value, *bounds
        return cls(**elements)

    @classmethod
    def from_json(cls, stored: Any) -> "Circuit":
        """Create the circuit that a file or a command line describes.

        Parameters
        ----------
        stored : dict
            The elements, as in ``{"name": ["node", "node", "30 MOhm"], ...}``.
        """
        try:
            parsed = {
                name: (first, second, *map(parse_quantity, texts))
                for name, (first, second, *texts) in stored.items()
            }
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(
                f"The circuit cannot be read ({error}). "
                'A circuit is written {"name": ["node", "node", "30 MOhm"], ...}.'
            ) from None
        return cls(**parsed)

    def to_json(self) -> Mapping[str, list[str]]:
        """Return the elements in the form that `from_json` reads."""
        return {
            name: [first, second, *(f"{value!r} {_UNITS[unit]}" for value in values)]
            for name, (first, second, values, unit) in self._elements.items()
        }

    def __repr__(self) -> str:
        return f"<Circuit: {', '.join(self._elements)}>"

    def start(self, window: LpWindow) -> Array:
        _, recorded, _ = self._modes(self._first[None], window.rate)
        rest = np.median(window.voltage) - recorded.sum().real * np.median(window.current)
        return np.r_[self._first, rest / _REST_SCALE_V]

    def predict(self, point: Array, window: LpWindow, stride: int) -> tuple[Array, Array]:
        moved = point[:-1] + _DIFFERENCE_STEP * np.eye(len(point), len(point) - 1, -1)
        decays, gains, _ = self._modes(moved, window.rate)
        responses = _respond(decays[0], window.current, window.warm_up, stride)
        by_gain, by_decay = gains[1:] - gains[0], (decays[1:] - decays[0]) * gains[0]
        derivatives = np.empty((len(point), responses.shape[1]))
        derivatives[:-1] = (np.c_[by_gain, by_decay] / _DIFFERENCE_STEP @ responses).real
        derivatives[-1] = _REST_SCALE_V
        voltage = (gains[0] @ responses[: len(gains[0])]).real + point[-1] * _REST_SCALE_V
        return voltage, derivatives

    def kernel(self, point: Array, window: LpWindow) -> Array:
        (decays,), _, (gains,) = self._modes(point[None, :-1], window.rate)
        lags = np.arange(max(round(LONGEST_KERNEL_S * window.rate), 2))
        taps = (gains * (1 - decays) @ decays[:, None] ** lags).real
        return shorten_taps(np.r_[0, taps], gains.sum().real)

    def parameters(self, point: Array) -> NamedValues:
        values = zip(np.exp(point[:-1]), map(str, self._units), strict=True)
        found = dict(zip(self._elements, values, strict=True))
        for name, (ohms, unit) in list(found.items()):
            prefix = name.removesuffix("resistance")
            farads, other = found.get(f"{prefix}capacitance", (0, ""))
            if name.endswith("resistance") and (unit, other) == ("ohms", "farads"):
                found.setdefault(f"{prefix}time_constant", (ohms * farads, "seconds"))
        return found | {"resting_potential": (point[-1] * _REST_SCALE_V, "volts")}

    def _modes(self, logarithms: Array, rate: float) -> tuple[Array, Array, Array]:
        """Return each mode's decay per sample, and its ohms in the voltage and in the drop.

        Each result has a row for each row of `logarithms`. The nodal equations
        ``G x + C dx/dt = current`` decouple in the eigenvectors of ``G^-1 C``, whose eigenvalues
        are the time constants. `x` holds the nodes' voltages and the inductors' currents.
        """
        # In megaohms and microfarads the matrices are well scaled, and times remain seconds.
        values, joins = np.exp(logarithms), self._joins
        conductances = np.where(self._units == "ohms", 1e6 / values, 0)
        capacitances = np.where(self._units == "farads", 1e6 * values, 0)
        coils = np.flatnonzero(self._units == "henrys")
        nodes, size = len(joins), len(joins) + len(coils)
        static, dynamic = np.zeros((2, len(values), size, size))
        static[:, :nodes, :nodes] = joins * conductances[:, None] @ joins.T
        dynamic[:, :nodes, :nodes] = joins * capacitances[:, None] @ joins.T
        for row, coil in enumerate(coils, nodes):
            static[:, :nodes, row], static[:, row, :nodes] = joins[:, coil], -joins[:, coil]
            dynamic[:, row, row] = values[:, coil] / 1e6
        resistive = np.linalg.inv(static)
        constants, vectors = np.linalg.eig(resistive @ dynamic)
        drive = np.linalg.solve(vectors, resistive[:, :, :1])[:, :, 0] * 1e6
        samples = constants * rate
        samples[samples.real < _FASTEST_MODE_SAMPLES] = _FASTEST_MODE_SAMPLES
        modes = np.exp(-1 / samples), vectors[:, 0] * drive, (vectors[:, 0] - vectors[:, 1]) * drive
        order = np.argsort(constants, axis=1)
        decays, recorded, drop = (np.take_along_axis(part, order, axis=1) for part in modes)
        return decays, recorded, drop


def _parse_element(name: str, element: Any) -> tuple[str, str, list[float], str]:
    """Return an element's nodes, its starting value and any bounds in SI, and their unit."""
    check_name(name)
    if isinstance(element, tuple | list) and len(element) in (3, 5):
        first, second, *given = element
        joined = isinstance(first, str) and isinstance(second, str) and first != second
        for unit in _UNITS if joined and isinstance(given[0], pq.Quantity) else ():
            if scale_to(given[0], parse_unit(unit)) is not None:
                start, *bounds = (magnitude(value, parse_unit(unit), name) for value in given)
                lowest, highest = bounds or (start, start)
                if 0 < lowest <= start <= highest:
                    return first, second, [start, *bounds], unit
    raise InputError(
        f"The element {name} is {element!r}. Give two different nodes and a positive resistance, "
        "capacitance or inductance, such as ('amplifier', 'cell', 30 * quantities.MOhm). Any "
        "bounds must lie on either side of that value."
    )


def _incidence(pairs: list[tuple[str, str]], units: np.ndarray) -> Array:
    """Return +1 and -1 where each element (column) meets each node (row) other than ground."""
    nodes = list(dict.fromkeys([*_NODES, *(node for pair in pairs for node in pair)]))
    joins = np.zeros((len(nodes), len(pairs)))
    for column, (first, second) in enumerate(pairs):
        joins[nodes.index(first), column], joins[nodes.index(second), column] = 1, -1
    conducting = joins[:, units != "farads"]
    _, groups = csgraph.connected_components(conducting @ conducting.T != 0)
    if cut := [node for node, group in zip(nodes, groups, strict=True) if group != groups[2]]:
        raise InputError(
            f"No steady current can flow from {' or '.join(cut)} to ground. The circuit needs the "
            "nodes amplifier, cell and ground, and a path of resistors from every node to ground."
        )
    joins = np.delete(joins, 2, axis=0)
    coils = joins[:, units == "henrys"]
    if coils.size and np.linalg.matrix_rank(coils) < coils.shape[1]:
        raise InputError("The circuit has a loop of inductors. Put a resistor in series with one.")
    return joins


@compiled(fastmath={"contract"})
def _respond(decays: Array, current: Array, warm_up: int, stride: int) -> Array:
    """Return each mode's exact response to a held current, then its derivatives by `decays`."""
    count = len(decays)
    responses = np.empty((2 * count, (len(current) - warm_up - 1) // stride + 1), decays.dtype)
    for mode in range(count):
        decay = decays[mode]
        value, slope = current[0] + 0 * decay, 0 * decay
        due, column = warm_up, 0
        for sample in range(len(current)):
            if sample == due:
                responses[mode, column], responses[count + mode, column] = value, slope
                due, column = due + stride, column + 1
            # The tiny terms keep a dying response from turning subnormal, which is slow.
            slope = decay * slope + (value - current[sample] + 1e-100)
            value = decay * value + ((1 - decay) * current[sample] + 1e-100)
    return responses
