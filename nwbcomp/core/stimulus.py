"""The stimulus of a sweep. `traces.stimulus` recovers it from the stored current."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass
from enum import StrEnum
from itertools import pairwise
from typing import Any

from nwbcomp.core.trace import Trace


class EpochShape(StrEnum):
    """The shape of the current during an epoch."""

    #: The current stays at the holding level.
    LEVEL = "level"
    #: The current stays at another level: a step lasts 50 ms or more, and a pulse is shorter.
    STEP = "step"
    PULSE = "pulse"
    RAMP = "ramp"
    CHIRP = "chirp"
    NOISE = "noise"
    #: The current follows any other curve, such as a sine.
    OTHER = "other"


@dataclass(frozen=True)
class Epoch:
    """The samples from `first` to just before `last`, with the current at both ends in amperes.

    `is_abrupt` is set if the current jumps at the first sample.
    """

    shape: EpochShape
    first: int
    last: int
    start: float
    end: float
    is_abrupt: bool = False

    @property
    def is_straight(self) -> bool:
        """Whether the current is a straight line from `start` to `end`."""
        return self.shape not in (EpochShape.CHIRP, EpochShape.NOISE, EpochShape.OTHER)


@dataclass(frozen=True, eq=False)
class Stimulus:
    """A sweep's stimulus.

    Attributes
    ----------
    epochs : tuple of Epoch
        Consecutive epochs that cover the whole sweep.
    waveform : Trace
        The current without a monitor's noise, interference and pickup of spikes. Its edges keep
        their recorded shape. A command or a fluctuating current is left as it was stored.
    noise : float
        The standard deviation of the monitor's noise in amperes. It is zero for a command, and for
        a current that fluctuates throughout.
    """

    epochs: tuple[Epoch, ...]
    waveform: Trace
    noise: float = 0.0

    @property
    def edges(self) -> dict[int, float]:
        """The size of each jump of the current in amperes, keyed by the first sample after it."""
        pairs = pairwise(self.epochs)
        return {new.first: new.start - old.end for old, new in pairs if new.is_abrupt}

    def to_json(self) -> dict[str, Any]:
        """Return the epochs and the noise as plain values for JSON."""
        return {"noise": self.noise, "epochs": list(map(astuple, self.epochs))}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any], waveform: Trace) -> "Stimulus":
        """Return the stimulus that `to_json` describes."""
        epochs = (Epoch(EpochShape(shape), *rest) for shape, *rest in stored["epochs"])
        return cls(tuple(epochs), waveform, float(stored["noise"]))
