"""The description of an electrode in which every compensator ends. All numbers are SI."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import neo
import numpy as np
import quantities as pq

from nwbcomp.core.units import Array

#: The kernels that an electrode can hold, with the unit of a tap. With ``*`` for convolution:
#:
#:     membrane potential = deconvolution * (voltage - drop * current)
#:     cell current       = current_transfer * current - shunt * voltage
#:
#: Only ``drop`` is required.
KERNEL_UNITS = {"drop": "ohms", "deconvolution": "1", "current_transfer": "1", "shunt": "siemens"}
#: How the warnings begin that no error bar covers. A sweep with one is never called good.
SUSPECT_CURRENT = "The current may not be the one that was injected"


@dataclass(frozen=True, eq=False)
class Kernel:
    """A filter with one row of `taps` per window. Tap ``k`` acts at a lag of ``k - lead``."""

    taps: Array
    lead: int = 0


@dataclass(frozen=True, eq=False)
class Parameter:
    """One value per window, in an SI `unit` spelt as in NWB, with one standard error if known."""

    values: Array
    unit: str
    errors: Array | None = None


@dataclass(frozen=True, eq=False)
class Electrode:
    """An electrode during one sweep, window by window.

    Between two windows' centres the kernels are blended linearly, unless a jump lies between them:
    then each holds on its own side.

    Attributes
    ----------
    rate : float
        The sampling rate that the kernels are for.
    times : ndarray
        The windows' centres, increasing, in seconds from the sweep's first sample.
    kernels : mapping of Kernel
        See `KERNEL_UNITS`.
    parameters : mapping of Parameter
        Always ``resistance``, less any bridge balance; ``capacitance`` and ``time_constant`` where
        the method knows them; and whatever else it fits.
    jumps : ndarray
        Times of sudden changes, in seconds from the first sample.
    warnings : tuple of str
        Reasons to doubt the estimate.
    notes : tuple of str
        Facts about the estimate that cast no doubt on it.
    """

    rate: float
    times: Array
    kernels: Mapping[str, Kernel]
    parameters: Mapping[str, Parameter]
    jumps: Array = field(default_factory=lambda: np.empty(0))
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def resistance(self) -> Array:
        """Ohms, per window."""
        return self.parameters["resistance"].values

    @property
    def resistance_error(self) -> Array:
        """One standard error in ohms, per window; NaN if the method gives none."""
        errors = self.parameters["resistance"].errors
        return np.full(len(self.times), np.nan) if errors is None else errors

    def drop_signal(self) -> neo.AnalogSignal:
        """The drop kernel with units: one channel per window, and lags as times."""
        kernel = self.kernels["drop"]
        return neo.AnalogSignal(
            kernel.taps.T / 1e6,
            units=pq.MOhm,
            sampling_rate=self.rate * pq.Hz,
            t_start=-kernel.lead / self.rate * pq.s,
            name="kernel",
        )

    def window(self, index: int) -> "Electrode":
        """One window alone, as an electrode that does not change."""
        row = [index]
        return replace(
            self,
            times=self.times[row],
            kernels={name: Kernel(k.taps[row], k.lead) for name, k in self.kernels.items()},
            parameters={
                name: Parameter(p.values[row], p.unit, None if p.errors is None else p.errors[row])
                for name, p in self.parameters.items()
            },
            jumps=np.empty(0),
        )

    def shifted(self, seconds: float) -> "Electrode":
        """The same electrode on a clock that started `seconds` earlier."""
        return replace(self, times=self.times + seconds, jumps=self.jumps + seconds)

    def warned(self, *warnings: str) -> "Electrode":
        """The same electrode with further warnings."""
        return replace(self, warnings=tuple(dict.fromkeys(self.warnings + warnings)))


@dataclass(frozen=True)
class Skipped:
    """Why a sweep was not compensated."""

    reason: str
    name: str | None = None
    electrode_name: str | None = None
