"""Reading Neurolucida ``.asc`` reconstructions through MorphIO. Lengths are in micrometres."""

import re

import numpy as np

from nwbcomp.core.errors import InputError
from nwbcomp.morphology.swc import SOMA, Shape, TracedPoint, shape_of


def parse_neurolucida(text: str) -> Shape:
    """Return the soma and dendrites that a Neurolucida file describes.

    The soma is a sphere whose radius is the mean distance of its outline from the centre.
    """
    try:
        import morphio
    except ImportError:
        raise InputError(
            "Neurolucida files are read by MorphIO, which is not installed. Run "
            "'pip install morphio', or convert the file to SWC."
        ) from None
    try:
        cell = morphio.Morphology(text, "asc", warning_handler=morphio.WarningHandlerCollector())
    except morphio.MorphioError as error:
        if "soma is already defined" in str(error):
            raise InputError(
                "The soma has several outlines, and MorphIO reads only one. Keep the largest "
                "CellBody contour, and delete the others."
            ) from None
        # MorphIO colours its messages for a terminal, and calls the text $STRING$.
        reason = " ".join(re.sub(r"\x1b\[[\d;]*m|:error", "", str(error)).split())
        raise InputError(
            f"MorphIO cannot read the file ({reason.replace('$STRING$:', 'line ')}). "
            "Correct it, or export it again from Neurolucida as ASCII."
        ) from None
    outline = cell.soma.points.astype(float)
    if len(outline) < 3:
        raise InputError("The soma has no outline. Trace it as a contour of the type CellBody.")
    centre = outline.mean(axis=0)
    radius = np.linalg.norm(outline - centre, axis=1).mean()
    points = {0: TracedPoint("The soma", SOMA, (*centre, radius), -1)}
    ends: dict[int, int] = {}
    for section in cell.iter():
        parent = 0 if section.is_root else ends[section.parent.id]
        places = np.column_stack([section.points, section.diameters / 2]).tolist()
        # MorphIO starts a branch with a copy of its parent's last point, which SWC leaves out.
        for place in places[0 if section.is_root else 1 :]:
            where = "The point at ({:.2f}, {:.2f}, {:.2f})".format(*place)
            points[len(points)] = TracedPoint(where, int(section.type), tuple(place), parent)
            parent = len(points) - 1
        ends[section.id] = parent
    return shape_of(points)
