"""The description of an electrode in which every compensator ends. All numbers are SI."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import neo
import numpy as np
import quantities as pq

from nwbcomp.core.causes import SkipCause
from nwbcomp.core.errors import NwbcompError
from nwbcomp.core.units import Array

#: The kernels that an electrode can hold, with the unit of a tap. With ``*`` for convolution:
#:
#:     membrane potential = deconvolution * (voltage - drop * current)
#:     cell current       = current_transfer * current - shunt * voltage
#:
#: Only ``drop`` is required.
KERNEL_UNITS = {"drop": "ohms", "deconvolution": "1", "current_transfer": "1", "shunt": "siemens"}
#: The parameter for the whole access resistance, before any bridge.
ACCESS = "access_resistance"

# Undoing too long a time constant makes a spike far too tall, and too short a one only leaves it
# blunt. So it is lowered by so many standard errors, less the seconds that no spike would show.
_RESTORING_ERRORS, _HARMLESS_S = 1.2, 25e-6
_LEAST_RESTORED_SHARE = 1 / 3  # Less would only add noise.


def restorable_share(time_constant: "Parameter") -> Array:
    """Return, per window, the share of an electrode's time constant that is surely there."""
    if time_constant.errors is None:
        return np.ones(len(time_constant.values))
    doubt = np.maximum(_RESTORING_ERRORS * time_constant.errors - _HARMLESS_S, 0)
    shares = 1 - doubt / time_constant.values
    return shares * (shares >= _LEAST_RESTORED_SHARE)


@dataclass(frozen=True, eq=False)
class Kernel:
    """A filter that may change from window to window.

    Parameters
    ----------
    taps : ndarray
        A row per window. Their unit is that in `KERNEL_UNITS`: ohms for the drop.
    lead : int
        How many taps act before their cause: tap ``k`` has a lag of ``k - lead`` samples.

    Examples
    --------
    >>> Kernel(np.array([[15e6, 5e6]])).taps.sum(axis=1)  # The resistance in each window.
    array([20000000.])
    """

    taps: Array
    lead: int = 0


def aligned(kernels: Sequence[Kernel]) -> list[Kernel]:
    """The same filters over the same lags, with zeros around the shorter ones."""
    lead = max(kernel.lead for kernel in kernels)
    tail = max(kernel.taps.shape[1] - kernel.lead for kernel in kernels)
    margins = [(lead - k.lead, tail - k.taps.shape[1] + k.lead) for k in kernels]
    return [
        Kernel(np.pad(kernel.taps, [(0, 0), margin]), lead)
        for kernel, margin in zip(kernels, margins, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class Parameter:
    """A fitted quantity, window by window.

    Parameters
    ----------
    values : ndarray
        One per window, in `unit`.
    unit : str
        An SI unit as NWB spells it, such as ``ohms`` or ``seconds``.
    errors : ndarray, optional
        One standard error of each value, in `unit`.

    Examples
    --------
    >>> Parameter(np.array([20e6, 22e6]), "ohms").values / 1e6
    array([20., 22.])
    """

    values: Array
    unit: str
    errors: Array | None = None


@dataclass(frozen=True, eq=False)
class Electrode:
    """An electrode during one sweep, window by window.

    Between two windows' centres the kernels are blended linearly, unless a jump lies between them:
    then each holds on its own side.

    Parameters
    ----------
    rate : float
        The sampling rate that the kernels are for, in hertz.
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
    cell : tuple of float
        The passive cell that was fitted with it, if any: the soma's farads, the leak's siemens and
        the farads of each share of the dendrites. Files do not keep it.

    Examples
    --------
    A plain resistor of 20 MOhm:

    >>> kernels = {"drop": Kernel(np.array([[20e6]]))}
    >>> parameters = {"resistance": Parameter(np.array([20e6]), "ohms")}
    >>> Electrode(20e3, np.array([0.5]), kernels, parameters).drop_signal().sum()
    array(20.) * megaohm
    """

    rate: float
    times: Array
    kernels: Mapping[str, Kernel]
    parameters: Mapping[str, Parameter]
    jumps: Array = field(default_factory=lambda: np.empty(0))
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    cell: tuple[float, ...] = ()

    @property
    def resistance(self) -> Array:
        """Ohms, per window."""
        return self.parameters["resistance"].values

    @property
    def has_resistance(self) -> bool:
        """False if no current flowed. The resistance is then NaN, and the drop is zero."""
        return not np.isnan(self.resistance[0])

    @property
    def resistance_error(self) -> Array:
        """One standard error in ohms, per window; NaN if the method gives none."""
        return self.errors_of("resistance")

    def errors_of(self, name: str) -> Array:
        """One standard error of a parameter, per window; NaN if the method gives none.

        Parameters
        ----------
        name : str
            Its name in `parameters`.
        """
        errors = self.parameters[name].errors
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
        """One window alone, as an electrode that does not change.

        Parameters
        ----------
        index : int
            The window's position in `times`.
        """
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
        """The same electrode on a clock that started earlier.

        Parameters
        ----------
        seconds : float
            How much earlier.
        """
        return replace(self, times=self.times + seconds, jumps=self.jumps + seconds)

    def stating(self, name: str, value: float, unit: str) -> "Electrode":
        """The same electrode with a further parameter, which is the same in every window.

        Parameters
        ----------
        name : str
            Its name in `parameters`.
        value : float
            Its size in `unit`.
        unit : str
            An SI unit as NWB spells it.
        """
        stated = Parameter(np.full(len(self.times), value), unit)
        return replace(self, parameters={**self.parameters, name: stated})

    def warned(self, *warnings: str) -> "Electrode":
        """The same electrode with further warnings.

        Parameters
        ----------
        *warnings : str
            Whole sentences. One that it has already is not repeated.
        """
        return replace(self, warnings=tuple(dict.fromkeys(self.warnings + warnings)))


@dataclass(frozen=True)
class Skipped:
    """Why a sweep was not compensated.

    Parameters
    ----------
    reason : str
        The cause and the remedy.
    name, electrode_name : str, optional
        The sweep's and its electrode's names. A method leaves them out.
    cause : SkipCause, optional
        The kind of reason, for a program to decide by. The wording of `reason` may change.

    Examples
    --------
    >>> Skipped("the current is flat. Use steps or noise.").reason
    'the current is flat. Use steps or noise.'
    """

    reason: str
    name: str | None = None
    electrode_name: str | None = None
    cause: SkipCause = SkipCause.OTHER

    @property
    def is_clamped(self) -> bool:
        """Whether the sweep is in voltage clamp, which is no fault."""
        return self.cause is SkipCause.VOLTAGE_CLAMP


def skip_for(why: SkipCause | NwbcompError) -> Skipped:
    """Return the skip that a cause or an error leads to."""
    if isinstance(why, SkipCause):
        return Skipped(why.reason, cause=why)
    return Skipped(str(why), cause=why.cause)
