"""Reading SWC reconstructions into a soma and unbranched sections. Lengths are in micrometres."""

import re
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nwbcomp.core.errors import InputError
from nwbcomp.core.units import Array

SOMA, AXON, BASAL, APICAL = 1, 2, 3, 4

# Sizes outside these are the sign of another unit than micrometres.
_LEAST_SOMA_UM, _LARGEST_RADIUS_UM, _LONGEST_TREE_UM = 1, 100, 1e6
_SHORTEST_SECTION_UM = 1e-6  # A shorter section is a point that was repeated at a fork.
_LARGEST_NUMBER = 1e15  # Up to here a float holds an id exactly.
# An outline's length is 2 pi times its points' mean distance from the centre, and an evenly
# spaced stack's at most four times.
_OUTLINE_RATIO = 4
_COLUMNS = "id, type, x, y, z, radius, parent"
_STARTS_AS_NUMBER = re.compile(r"[-+.]?\d")


@dataclass(frozen=True, eq=False)
class NeuriteSection:
    """An unbranched run of dendrite.

    `points` has the columns x, y, z and radius. `parent` is an earlier section, or -1 for the soma.
    """

    kind: int
    parent: int
    points: Array

    @property
    def distances(self) -> Array:
        """The path length from the first point to each."""
        steps = np.linalg.norm(np.diff(self.points[:, :3], axis=0), axis=1)
        return np.concatenate([[0.0], np.cumsum(steps)])


@dataclass(frozen=True, eq=False)
class Shape:
    """A cell without its axon. `soma` is the x, y, z and radius of a sphere of the soma's area."""

    soma: Array
    sections: tuple[NeuriteSection, ...]


class TracedPoint(NamedTuple):
    """A point of a reconstruction. `where` locates it for messages; `place` is x, y, z, radius."""

    where: str
    kind: int
    place: tuple[float, ...]
    parent: int


def parse_swc(text: str) -> Shape:
    """Return the soma and dendrites that an SWC file describes."""
    return shape_of(_read_points(text))


def shape_of(points: dict[int, TracedPoint]) -> Shape:
    """Return the soma and dendrites that `points` make up, which are keyed by their SWC ids."""
    soma = [name for name, point in points.items() if point.kind == SOMA]
    if not soma:
        raise InputError(
            "No point has type 1, so there is no soma. Give the soma's point type 1, and the "
            "radius of a sphere with the soma's area."
        )
    _check_ancestry(points)
    children, parents = _hang_from(soma[0], points)
    for name, point in points.items():
        if name not in parents and point.kind != AXON:
            raise InputError(
                f"{point.where}: point {name} is an orphan, in a piece that is not connected "
                "to the soma. Join that piece to the cell, or delete it."
            )
    sphere = _sphere(soma, points, parents)
    return Shape(sphere, tuple(_sections(soma, sphere, points, children)))


def _fields(line: str) -> list[str]:
    line = line.replace('"', "").replace("\N{MINUS SIGN}", "-").partition("#")[0].strip()
    spaced = line.replace(";", " ").split()
    # Where something else separates the columns, a comma within a number is its decimal mark.
    if len(spaced) >= 7 and not any(field.endswith(",") for field in spaced[:6]):
        return [field.replace(",", ".") for field in spaced]
    return line.replace(",", " ").replace(";", " ").split()


def _read_points(text: str) -> dict[int, TracedPoint]:
    points: dict[int, TracedPoint] = {}
    for number, line in enumerate(text.rstrip("\x1a\0").splitlines(), 1):
        fields = _fields(line)
        if not fields or (not points and not _STARTS_AS_NUMBER.match(fields[0])):
            continue
        try:
            name, kind, x, y, z, radius, parent = values = [float(field) for field in fields[:7]]
            usable = (
                np.abs(values).max() < _LARGEST_NUMBER and name % 1 == kind % 1 == parent % 1 == 0
            )
        except ValueError:
            usable = False
        if not usable:
            raise InputError(
                f"Line {number} reads {line.strip()[:60]!r}, but an SWC line has seven numbers "
                f"({_COLUMNS}). Correct the line, or start it with # if it is a comment."
            )
        if name in points:
            raise InputError(
                f"{points[int(name)].where} and line {number} both have the id {name:.0f}. "
                "Give each point its own id, and each cell its own file."
            )
        points[int(name)] = TracedPoint(f"Line {number}", int(kind), (x, y, z, radius), int(parent))
    if not points:
        raise InputError(f"There are no points. An SWC file has a line for each point: {_COLUMNS}.")
    return points


def _check_ancestry(points: dict[int, TracedPoint]) -> None:
    rooted: set[int] = set()
    for name, point in points.items():
        # Some programs give the root the parent 0 in place of -1.
        if point.parent > 0 and point.parent not in points:
            raise InputError(
                f"{point.where}: point {name} is an orphan, as its parent {point.parent} is "
                "not in the file. Restore that point, or name another parent."
            )
        path: set[int] = set()
        while name in points and name not in rooted:
            if name in path:
                raise InputError(
                    f"{points[name].where}: point {name} is its own ancestor, so the "
                    "parents form a cycle. A cell must be a tree, with the parent -1 at its root."
                )
            path.add(name)
            name = points[name].parent
        rooted |= path


def _hang_from(
    root: int, points: dict[int, TracedPoint]
) -> tuple[dict[int, list[int]], dict[int, int]]:
    """Return the children and parents as seen from `root`, wherever the file has its own root."""
    neighbours = defaultdict(list)
    for name, point in points.items():
        if point.parent in points:
            neighbours[name].append(point.parent)
            neighbours[point.parent].append(name)
    children, parents, pending = {}, {root: root}, [root]
    while pending:
        name = pending.pop()
        children[name] = sorted(other for other in neighbours[name] if other not in parents)
        parents.update(dict.fromkeys(children[name], name))
        pending += children[name]
    return children, parents


def _sphere(soma: list[int], points: dict[int, TracedPoint], parents: dict[int, int]) -> Array:
    """Return the sphere for a soma of one point, three points, a stack of discs or an outline."""
    for name in soma:
        if points[parents[name]].kind != SOMA:
            raise InputError(
                f"{points[name].where}: point {name} has type 1, but a neurite lies between "
                "it and the rest of the soma. Correct its type: a cell has one soma."
            )
    places = np.array([points[name].place for name in soma])
    above = np.array([points[parents[name]].place for name in soma])
    centre, radii = places[:, :3].mean(axis=0), places[:, 3]
    lengths = np.linalg.norm(places[:, :3] - above[:, :3], axis=1)
    reach = np.linalg.norm(places[:, :3] - centre, axis=1)
    if not lengths.any():
        radius = radii.max()
    elif (
        len(soma) > 3
        and reach.min() > radii.max()
        and lengths.sum() > _OUTLINE_RATIO * reach.mean()
    ):
        radius = reach.mean()
    else:
        # The three-point convention is two cylinders whose sides add up to the sphere's area.
        sides = (radii + above[:, 3]) * np.hypot(lengths, radii - above[:, 3])
        radius = np.sqrt(max(sides.sum(), 0.0) / 4)
    if not _LEAST_SOMA_UM <= radius <= _LARGEST_RADIUS_UM:
        raise InputError(
            f"The soma has a radius of {radius:.3g}, where 1 to 100 micrometres is expected. "
            "Check the soma's radius, and that the file is in micrometres, not pixels or nm."
        )
    return np.append(centre, radius)


def _sections(
    soma: list[int], sphere: Array, points: dict[int, TracedPoint], children: dict[int, list[int]]
) -> list[NeuriteSection]:
    def kind_of(name: int, inherited: int) -> int:
        # Other types mark forks, ends or nothing in particular.
        return points[name].kind if points[name].kind in (AXON, BASAL, APICAL) else inherited

    sections: list[NeuriteSection] = []
    stems = [child for name in soma for child in children[name] if points[child].kind != SOMA]
    pending: list[tuple[int, int, int, tuple[float, ...] | None]]
    pending = [(name, BASAL, -1, None) for name in reversed(stems)]
    while pending:
        name, inherited, parent, origin = pending.pop()
        kind, run = kind_of(name, inherited), [name]
        if inherited == AXON and kind != AXON:
            raise InputError(
                f"{points[name].where}: a dendrite grows from the axon, which the model "
                "replaces. Give the points between it and the soma a dendrite's type, 3 or 4."
            )
        while len(children[run[-1]]) == 1 and kind_of(children[run[-1]][0], kind) == kind:
            run.append(children[run[-1]][0])
        places = [points[member].place for member in run]
        if kind != AXON:
            _check_radii([points[member] for member in run])
            if origin is not None:
                places.insert(0, origin)
            elif len(run) == 1:
                places.insert(0, (*sphere[:3], places[0][3]))
            section = NeuriteSection(kind, parent, np.array(places))
            if section.distances[-1] > _SHORTEST_SECTION_UM:
                sections.append(section)
                parent = len(sections) - 1
        pending += [(child, kind, parent, places[-1]) for child in reversed(children[run[-1]])]
    length = sum(section.distances[-1] for section in sections)
    if length > _LONGEST_TREE_UM:
        raise InputError(
            f"The dendrites are {length / 1e6:.3g} m long in total, which is too long for a cell. "
            "Check that the coordinates are in micrometres, like the radii."
        )
    return sections


def _check_radii(run: list[TracedPoint]) -> None:
    for point in run:
        if not 0 < point.place[3] <= _LARGEST_RADIUS_UM:
            raise InputError(
                f"{point.where}: a dendrite has the radius {point.place[3]:g}, where more "
                "than 0 and up to 100 micrometres is expected. Give it its measured radius."
            )
