"""Storing an electrode's time course as an ElectrodeTrack, and reading it back.

Consecutive sweeps share a track, since every NWB object takes time to write and to read.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import h5py
import numpy as np

from nwbcomp.core.electrode import KERNEL_UNITS, Electrode, Kernel, Parameter, aligned
from nwbcomp.core.units import Array
from nwbcomp.io.nwb.nodes import Data, LinkTarget, Node, Series
from nwbcomp.io.nwb.values import children, read_array, text_of

# NWB's best practices ask for a rate when times are regular, but flag a period longer than this as
# a mistake.
_LONGEST_PERIOD_S = 100.0
_KERNEL = "_kernel"
_KERNEL_DESCRIPTIONS = {
    "drop": (
        "This kernel, convolved with the stimulus, gives the voltage drop across the electrode."
    ),
    "deconvolution": (
        "This kernel, convolved with the response minus the voltage drop, undoes the low-pass "
        "filtering of the membrane potential."
    ),
    "current_transfer": (
        "This kernel, convolved with the stimulus, gives the part of the cell's current that is "
        "due to the stimulus."
    ),
    "shunt": "This kernel, convolved with the response, gives the current that bypasses the cell.",
}


@dataclass(frozen=True, eq=False)
class Span:
    """An electrode estimate during one sweep, with the sweep's start and duration in seconds."""

    electrode: Electrode
    start: float = 0.0
    duration: float = 0.0
    owner: LinkTarget | None = None


def share_tracks(spans: Sequence[Span]) -> list[list[Span]]:
    """Return the spans in groups that can each be one track, keeping their order."""
    groups: dict[Hashable, list[Span]] = {}
    for span in spans:
        electrode = span.electrode
        layout = {(n, p.unit, p.errors is None) for n, p in electrode.parameters.items()}
        key = (
            span.owner and span.owner.name,
            electrode.rate,
            frozenset([*layout, *electrode.kernels]),
        )
        groups.setdefault(key, []).append(span)
    tracks = []
    for group in groups.values():
        period = _period(_times(group)[0])
        tracks += [[span] for span in group] if period and period > _LONGEST_PERIOD_S else [group]
    return tracks


def track_node(name: str, spans: Sequence[Span], description: str) -> Node:
    """Return the node that stores one group of spans from `share_tracks`."""
    times, clock = _times(spans)
    electrodes = [span.electrode for span in spans]
    return Node(
        "ElectrodeTrack",
        name,
        {"description": description, "sampling_rate": float(electrodes[0].rate), "clock": clock},
        {"window_offsets": _joined([electrode.times for electrode in electrodes])},
        {"electrode": spans[0].owner},
        [*_parameter_nodes(electrodes, times, clock), *_kernel_nodes(electrodes)],
    )


def read_track(group: h5py.Group) -> Electrode:
    """Read a whole track as one estimate, whose times restart in each sweep; see `windows_of`."""
    parameters = {
        name: Parameter(
            read_array(series["data"]),
            text_of(series["data"].attrs["unit"]),
            read_array(series["error"]) if "error" in series else None,
        )
        for name, series in children(group, "ElectrodeParameterSeries").items()
    }
    kernels = {
        name.removesuffix(_KERNEL): Kernel(read_array(taps), int(taps.attrs["lead"]))
        for name, taps in children(group, "ElectrodeKernel").items()
    }
    times = read_array(group["window_offsets"])
    if not len(times) == len(kernels["drop"].taps) == len(parameters["resistance"].values):
        raise ValueError("its kernel and its resistance cover different windows")
    parameters = {"resistance": parameters["resistance"], **parameters}
    return Electrode(float(group.attrs["sampling_rate"]), times, kernels, parameters)


def windows_of(track: Electrode, first: int, count: int) -> Electrode:
    """Return one sweep's part of a track."""
    if not 0 <= first < first + count <= len(track.times):
        raise ValueError("a sweep's windows lie outside its track")
    rows = slice(first, first + count)
    return Electrode(
        track.rate,
        track.times[rows],
        {name: Kernel(kernel.taps[rows], kernel.lead) for name, kernel in track.kernels.items()},
        {
            name: Parameter(p.values[rows], p.unit, None if p.errors is None else p.errors[rows])
            for name, p in track.parameters.items()
        },
    )


def _times(spans: Sequence[Span]) -> tuple[Array, str]:
    times = _joined([span.start + span.electrode.times for span in spans])
    starts = np.array([span.start for span in spans])
    if np.all(np.diff(times) > 0) and np.all(np.diff(starts) > 0):
        return times, "session"
    starts = np.cumsum([0.0, *(span.duration for span in spans[:-1])])
    laid = [start + span.electrode.times for start, span in zip(starts, spans, strict=True)]
    return _joined(laid), "concatenated"


def _period(times: Array) -> float | None:
    if len(times) > 2 and np.ptp(np.diff(times)) < 1e-8:
        return float(times[-1] - times[0]) / (len(times) - 1)
    return None


def _parameter_nodes(electrodes: Sequence[Electrode], times: Array, clock: str) -> Iterator[Node]:
    period = _period(times)
    comments = "The times are the centres of the estimation windows."
    if clock != "session":
        comments += " The sweeps overlap in the file's time, and are laid end to end here."
    for name, first in electrodes[0].parameters.items():
        parts = [electrode.parameters[name] for electrode in electrodes]
        errors = [part.errors for part in parts if part.errors is not None]
        description = f"The fitted {name.replace('_', ' ')} in each estimation window."
        yield Series(
            "ElectrodeParameterSeries",
            name,
            {"description": description, "comments": comments},
            {"error": _joined(errors) if errors else None},
            data=_joined([part.values for part in parts]),
            unit=first.unit or "1",
            start=float(times[0]) if period else None,
            rate=1 / period if period else None,
            timestamps=None if period else times,
        )


def _kernel_nodes(electrodes: Sequence[Electrode]) -> Iterator[Node]:
    for name in electrodes[0].kernels:
        kernels = aligned([electrode.kernels[name] for electrode in electrodes])
        taps, lead = [kernel.taps for kernel in kernels], kernels[0].lead
        description = _KERNEL_DESCRIPTIONS.get(name, f"The method's {name} kernel.")
        unit = KERNEL_UNITS.get(name, "unknown")
        attributes = {"description": description, "unit": unit, "lead": np.int64(lead)}
        yield Data("ElectrodeKernel", name + _KERNEL, attributes, data=_joined(taps))


def _joined(parts: Sequence[Array]) -> Array:
    return np.concatenate(parts, dtype=np.float64)
