"""A reconstruction cut into compartments, with the white paper's stub in place of the axon."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nwbcomp.core.errors import InputError
from nwbcomp.core.text_files import read_text
from nwbcomp.core.units import Array
from nwbcomp.morphology.neurolucida import parse_neurolucida
from nwbcomp.morphology.swc import AXON, SOMA, NeuriteSection, Shape, parse_swc

#: Allen's names for the SWC types 1 to 4: soma, axon, basal and apical dendrites.
REGIONS = ("soma", "axon", "dend", "apic")

_STUB_LENGTH_UM, _STUB_RADIUS_UM = 30.0, 0.5  # The white paper's axon has two such halves.
_PAIR_EVERY_UM = 40  # Each such length adds two compartments. More would slow the simulation.


@dataclass(frozen=True, eq=False, repr=False)
class Morphology:
    """A cell's morphology, cut into compartments. Make one with `from_swc` or `from_neurolucida`.

    Node 0 is the soma, every node follows its parent, and sections meet at nodes without area.

    Parameters
    ----------
    parent, region : ndarray of int
        Each node's parent, and its index into ``("soma", "axon", "dend", "apic")``.
    area : ndarray
        Each node's membrane area in square micrometres.
    path : ndarray
        The length divided by the cross-section on the way to each node's parent, per micrometre.
        Multiplied by the resistivity, it gives the axial resistance.
    shape : Shape, optional
        The traced points, which only the export to NEURON needs.

    Examples
    --------
    >>> cell = Morphology.from_swc("cell.swc")
    >>> cell
    <Morphology: 36 compartments, 4763 um2>
    >>> siemens = cell.admittance(0, 0.01, 0.01, leak=1.0, resistivity=1.0)
    >>> print(f"{1e-6 / siemens.real:.0f} MOhm")
    214 MOhm
    """

    parent: NDArray[np.int64]
    region: NDArray[np.int64]
    area: Array
    path: Array
    shape: Shape | None = None

    @classmethod
    def from_swc(cls, path: str | PathLike[str]) -> "Morphology":
        """Read an SWC file in micrometres, and replace its axon by a stub of 60 by 1 micrometres.

        Parameters
        ----------
        path : path
            The file, in any Unicode encoding.

        Raises
        ------
        FileError
            If the file cannot be read.
        InputError
            If it has no soma, a cycle, an orphan or a malformed line.
        """
        return _read(path, parse_swc)

    @classmethod
    def from_neurolucida(cls, path: str | PathLike[str]) -> "Morphology":
        """Read a Neurolucida ``.asc`` file, and replace its axon as `from_swc` does.

        This needs the package MorphIO.

        Parameters
        ----------
        path : path
            The file, which must have one outline of the soma.
        """
        return _read(path, parse_neurolucida)

    @classmethod
    def from_shape(cls, shape: Shape) -> "Morphology":
        """Cut each section into an odd number of compartments, two more for every 40 um.

        Parameters
        ----------
        shape : Shape
            The traced soma and dendrites, in micrometres.
        """
        sections = with_stub(shape)
        forks = {section.parent for section in sections}
        nodes = [(-1, SOMA - 1, 4 * np.pi * shape.soma[3] ** 2, 0.0)]
        ends = {-1: 0}
        for index, section in enumerate(sections):
            areas, paths = _compartments(section)
            above = ends[section.parent]
            for area, path in zip([*areas, 0.0] if index in forks else areas, paths, strict=False):
                nodes.append((above, section.kind - 1, area, path))
                above = len(nodes) - 1
            ends[index] = above
        parent, region, *sizes = zip(*nodes, strict=True)
        # Rounded here, so that the JSON is both short and exact.
        rounded = np.array([[float(f"{value:.7g}") for value in column] for column in sizes])
        return cls(np.array(parent), np.array(region), rounded[0], rounded[1], shape)

    def to_json(self, points: bool = False) -> dict[str, Any]:
        """Return the compartments, ready for ``json.dumps``.

        Parameters
        ----------
        points : bool
            Whether to give the traced points instead, if they are known.
        """
        if points and self.shape is not None:
            sections = [
                {"type": section.kind, "parent": section.parent, "points": section.points.tolist()}
                for section in self.shape.sections
            ]
            return {"soma_um": self.shape.soma.tolist(), "sections": sections}
        return {
            "parent": self.parent.tolist(),
            "region": self.region.tolist(),
            "area_um2": self.area.tolist(),
            "path_per_um": self.path.tolist(),
        }

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "Morphology":
        """Rebuild the morphology that `to_json` described.

        Parameters
        ----------
        data : mapping
            What `to_json` returned, in either form.
        """
        try:
            if "sections" in data:
                sections = tuple(
                    NeuriteSection(
                        int(s["type"]), int(s["parent"]), np.array(s["points"], dtype=float)
                    )
                    for s in data["sections"]
                )
                return cls.from_shape(Shape(np.array(data["soma_um"], dtype=float), sections))
            return cls(
                np.array(data["parent"], dtype=np.int64),
                np.array(data["region"], dtype=np.int64),
                np.array(data["area_um2"], dtype=float),
                np.array(data["path_per_um"], dtype=float),
            )
        except (LookupError, TypeError, ValueError, OverflowError):
            raise InputError(
                "The stored morphology is not a tree of compartments. Read its original file again."
            ) from None

    def __post_init__(self) -> None:
        # The compiled loops index by these numbers without checking them.
        count = len(self.parent)
        if not (
            self.parent.shape == self.region.shape == self.area.shape == self.path.shape == (count,)
            and np.all((self.parent[1:] >= 0) & (self.parent[1:] < np.arange(1, count)))
            and np.all((self.region >= 0) & (self.region < len(REGIONS)))
            and np.isfinite(self.area + self.path).all()
            and self.area[0] > 0
            and np.all((self.area[1:] >= 0) & (self.path[1:] > 0))
        ):
            raise InputError("These nodes are not a tree of compartments. Use Morphology.from_swc.")

    @cached_property
    def areas(self) -> dict[str, float]:
        """The membrane area of each region in square metres."""
        totals = np.bincount(self.region, self.area * 1e-12, len(REGIONS))
        return dict(zip(REGIONS, totals.tolist(), strict=True))

    @property
    def has_apical(self) -> bool:
        """Whether any dendrite is marked as apical."""
        return self.areas["apic"] > 0

    def circuit(
        self, capacitance: ArrayLike, leak: ArrayLike, resistivity: float
    ) -> tuple[Array, Array, Array]:
        """Return each node's capacitance, leak and conductance to its parent, in SI units.

        Parameters
        ----------
        capacitance, leak : float, or one for each of soma, axon, basal and apical dendrites
            The specific capacitance in F/m², and the leak conductance in S/m².
        resistivity : float
            The axial resistivity in ohm metres.
        """
        area, regions = self.area * 1e-12, np.ones(len(REGIONS))
        axial = np.zeros(len(area))
        axial[1:] = 1e-6 / (resistivity * self.path[1:])
        return (
            area * (regions * np.asarray(capacitance))[self.region],
            area * (regions * np.asarray(leak))[self.region],
            axial,
        )

    def admittance(
        self,
        s: ArrayLike,
        soma_capacitance: float,
        dendrite_capacitance: float,
        leak: ArrayLike,
        resistivity: float,
    ) -> NDArray[np.complex128]:
        """Return the passive input admittance at the soma, in siemens.

        Parameters
        ----------
        s : array of complex
            The Laplace frequencies per second, which are ``2j * pi * f`` for sine waves.
        soma_capacitance, dendrite_capacitance : float
            The specific capacitances in F/m². The axon stub has the same value as the soma.
        leak : float, or one for each of soma, axon, basal and apical dendrites
            The leak conductance in S/m².
        resistivity : float
            The axial resistivity in ohm metres.
        """
        from nwbcomp.morphology.admittance import input_admittance

        capacitance = [soma_capacitance] * 2 + [dendrite_capacitance] * 2
        frequencies = np.asarray(s, dtype=complex)
        circuit = self.circuit(capacitance, leak, resistivity)
        real, imaginary = input_admittance(
            self.parent, *circuit, frequencies.real.flatten(), frequencies.imag.flatten()
        )
        return (real + 1j * imaginary).reshape(frequencies.shape)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Morphology) and self.to_json() == other.to_json()

    def __hash__(self) -> int:
        return hash(self.area.tobytes())

    def __repr__(self) -> str:
        area = self.area.sum()
        return f"<Morphology: {np.count_nonzero(self.area)} compartments, {area:.0f} um2>"


def as_morphology(given: Any) -> Morphology:
    """Return the user's argument, which is a path or a morphology, as a morphology."""
    if isinstance(given, Morphology):
        return given
    if not isinstance(given, str | PathLike):
        raise InputError(
            f"The morphology is of type {type(given).__name__}. Give the path of an SWC file or "
            "of a Neurolucida .asc file."
        )
    return _read(given, parse_neurolucida if Path(given).suffix.lower() == ".asc" else parse_swc)


def _read(path: str | PathLike[str], parse: Callable[[str], Shape]) -> Morphology:
    text = read_text(path)
    try:
        return Morphology.from_shape(parse(text))
    except InputError as error:
        raise InputError(f"{Path(path).name}: {error}") from None


def with_stub(shape: Shape) -> list[NeuriteSection]:
    """Return the dendrites, followed by the two cylinders that replace the axon."""
    x, y, z, _ = shape.soma
    stub = np.array([[x, y - k * _STUB_LENGTH_UM, z, _STUB_RADIUS_UM] for k in range(3)])
    first = len(shape.sections)
    return [
        *shape.sections,
        NeuriteSection(AXON, -1, stub[:2]),
        NeuriteSection(AXON, first, stub[1:]),
    ]


def compartment_count(section: NeuriteSection) -> int:
    """Return how many compartments a section is cut into."""
    return 1 + 2 * int(section.distances[-1] / _PAIR_EVERY_UM)


def _compartments(section: NeuriteSection) -> tuple[Array, Array]:
    """Return the compartments' areas, and the paths from end to end through their midpoints."""
    distances, radii = section.distances, section.points[:, 3]
    cuts = np.linspace(0, distances[-1], 2 * compartment_count(section) + 1)[1:-1]
    after = np.searchsorted(distances, cuts, side="right")
    radii = np.insert(radii, after, np.interp(cuts, distances, radii))
    lengths = np.diff(np.insert(distances, after, cuts))
    starts = np.concatenate([[0], after + np.arange(len(cuts))])
    near, far = radii[:-1], radii[1:]
    areas = np.add.reduceat(np.pi * (near + far) * np.hypot(lengths, near - far), starts)
    paths = np.pad(np.add.reduceat(lengths / (np.pi * near * far), starts), 1)
    return areas[::2] + areas[1::2], paths[::2] + paths[1::2]
