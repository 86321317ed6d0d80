"""The result of reading a format other than NWB, before any channel is chosen."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from nwbcomp.io.channel import Channel
from nwbcomp.io.recording import VoltageClamp


@dataclass(frozen=True)
class Frame:
    """Everything that was recorded during one sweep.

    Attributes
    ----------
    commands : list of Channel
        The protocol's commands, where they can be rebuilt. They are currents, or voltages if
        `clamp` is set.
    command_fault : str or None
        Why a command cannot be rebuilt.
    clamp : VoltageClamp or None
        The amplifier's settings, if the file says that the sweep is in voltage clamp.
    name, number, electrode, protocol : optional
        These are set if the file states them and the frame holds one electrode's sweep.
    bridge_balance, bias_current : float or None
        The values that the file states, in ohms and amperes. The commands omit the bias current.
    of_other_cell : list of Channel
        The `channels` from a second cell in voltage clamp, recorded beside a cell in current clamp.
    fault : str or None
        Why the sweep is not to be used.
    lacks_channels : bool
        Whether some channels could not be read, so that the others cannot be paired by order.
    """

    channels: list[Channel]
    commands: list[Channel] = field(default_factory=list)
    command_fault: str | None = None
    clamp: VoltageClamp | None = None
    name: str | None = None
    number: int | None = None
    electrode: str | None = None
    protocol: str | None = None
    bridge_balance: float | None = None
    bias_current: float | None = None
    of_other_cell: list[Channel] = field(default_factory=list)
    fault: str | None = None
    lacks_channels: bool = False


@dataclass(frozen=True)
class Source:
    """A file's frames, in order.

    Attributes
    ----------
    is_table : bool
        Whether several voltages in a frame are sweeps side by side, and not several electrodes.
    stimulus_files : list of Path
        The stimulus files that the protocol played.
    is_archive : bool
        Whether a file may hold a day's cells, so that only the chosen sweeps are converted.
    """

    format: str
    frames: list[Frame]
    is_table: bool = False
    protocol: str | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    stimulus_files: list[Path] = field(default_factory=list)
    is_archive: bool = False


def read_interleaved(
    path: Path, kind: np.dtype, offset: int, width: int, place: int, first: int, last: int
) -> np.ndarray:
    """Read the channel at `place`, among `width` channels interleaved from the byte `offset` on."""
    count = (last - first) * width
    samples = np.fromfile(path, kind, count, offset=offset + first * width * kind.itemsize)
    if len(samples) < count:
        raise OSError("the file ends early")
    return samples[place::width]
