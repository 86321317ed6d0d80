"""What was commanded in a sweep. `traces.stimulus` recovers it from the stored current."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass
from enum import StrEnum
from itertools import pairwise
from typing import Any

from nwbcomp.core.trace import Trace


class EpochShape(StrEnum):
    """What the current does during an epoch."""

    #: It stays at the holding level.
    LEVEL = "level"
    #: It stays at another level, for 50 ms or more, or for less.
    STEP = "step"
    PULSE = "pulse"
    RAMP = "ramp"
    CHIRP = "chirp"
    NOISE = "noise"
    #: Any other curve, such as a sine.
    OTHER = "other"


@dataclass(frozen=True)
class Epoch:
    """The samples from `first` to just before `last`, with the amperes at their two ends.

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
        They follow one another and cover the sweep.
    waveform : Trace
        The current without a monitor's noise, interference and pickup of spikes. Its edges keep the
        shape with which they were recorded. A command or a fluctuating current is as it was stored.
    noise : float
        The standard deviation of the monitor's noise in amperes. It is zero for a command, and for
        a current that fluctuates throughout.
    """

    epochs: tuple[Epoch, ...]
    waveform: Trace
    noise: float = 0.0

    @property
    def edges(self) -> dict[int, float]:
        """The amperes by which the current jumps, by the first sample after each jump."""
        pairs = pairwise(self.epochs)
        return {new.first: new.start - old.end for old, new in pairs if new.is_abrupt}

    def to_json(self) -> dict[str, Any]:
        """Return all but the waveform as plain values."""
        return {"noise": self.noise, "epochs": list(map(astuple, self.epochs))}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any], waveform: Trace) -> "Stimulus":
        """Return the stimulus that `to_json` describes."""
        epochs = (Epoch(EpochShape(shape), *rest) for shape, *rest in stored["epochs"])
        return cls(tuple(epochs), waveform, float(stored["noise"]))
