"""The electrode estimate that every compensation method produces. All numbers are in SI units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import neo
import numpy as np
import quantities as pq

from nwbcomp.core.causes import SkipCause
from nwbcomp.core.errors import NwbcompError
from nwbcomp.core.units import Array

#: The kernels of an electrode estimate, each with its unit. With ``*`` for convolution:
#:
#:     membrane potential = deconvolution * (voltage - drop * current)
#:     cell current       = current_transfer * current - shunt * voltage
#:
#: Only ``drop`` is required.
KERNEL_UNITS = {"drop": "ohms", "deconvolution": "1", "current_transfer": "1", "shunt": "siemens"}
#: The name of the parameter for the whole access resistance, before any bridge balance.
ACCESS = "access_resistance"

# Undoing too long a time constant makes a spike far too tall, while too short a one only leaves it
# blunt. The time constant is therefore lowered by this many standard errors, minus a time that is
# too short to affect a spike.
_RESTORING_ERRORS, _HARMLESS_S = 1.2, 25e-6
_LEAST_RESTORED_SHARE = 1 / 3  # Restoring a smaller fraction would only add noise.


def restorable_share(time_constant: "Parameter") -> Array:
    """Return the fraction of the electrode's time constant that is safe to undo in each window."""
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
        The kernel's samples, with one row per window. `KERNEL_UNITS` gives their unit, which is
        ohms for the voltage drop across the electrode.
    lead : int
        The number of kernel samples at negative lags: sample ``k`` has a lag of ``k - lead``.

    Examples
    --------
    >>> Kernel(np.array([[15e6, 5e6]])).taps.sum(axis=1)  # The resistance in each window.
    array([20000000.])
    """

    taps: Array
    lead: int = 0


def aligned(kernels: Sequence[Kernel]) -> list[Kernel]:
    """Return the kernels padded with zeros, so that they all cover the same lags."""
    lead = max(kernel.lead for kernel in kernels)
    tail = max(kernel.taps.shape[1] - kernel.lead for kernel in kernels)
    margins = [(lead - k.lead, tail - k.taps.shape[1] + k.lead) for k in kernels]
    return [
        Kernel(np.pad(kernel.taps, [(0, 0), margin]), lead)
        for kernel, margin in zip(kernels, margins, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class Parameter:
    """A fitted quantity, with one value for each time window.

    Parameters
    ----------
    values : ndarray
        The value in each window, in `unit`.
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
    """The estimate of an electrode during one sweep, for each time window.

    The kernels are interpolated linearly between the centres of two windows. If the electrode jumps
    (changes suddenly) between them, each window's kernel applies on its own side of the jump.

    Parameters
    ----------
    rate : float
        The sampling rate that the kernels are for, in hertz.
    times : ndarray
        The windows' centres, increasing, in seconds from the sweep's first sample.
    kernels : mapping of Kernel
        The filters that describe the electrode. See `KERNEL_UNITS`.
    parameters : mapping of Parameter
        The fitted quantities. These always include ``resistance`` (minus any bridge balance), and
        include ``capacitance`` and ``time_constant`` if the method estimates them.
    jumps : ndarray
        Times of sudden changes, in seconds from the first sample.
    warnings : tuple of str
        Reasons to doubt the estimate.
    notes : tuple of str
        Facts about the estimate that cast no doubt on it.
    cell : tuple of float
        The passive cell that was fitted with the electrode, if any: the soma's capacitance in
        farads, the leak in siemens, and the capacitance of each dendritic component in farads.
        Files do not store these values.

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
        """The resistance in each window, in ohms."""
        return self.parameters["resistance"].values

    @property
    def has_resistance(self) -> bool:
        """Whether the resistance is known. If no current flowed, it is NaN and the drop is 0."""
        return not np.isnan(self.resistance[0])

    @property
    def resistance_error(self) -> Array:
        """The resistance's standard error in each window, in ohms; NaN if the method has none."""
        return self.errors_of("resistance")

    def errors_of(self, name: str) -> Array:
        """Return a parameter's standard error in each window; NaN if the method gives none.

        Parameters
        ----------
        name : str
            The parameter's name in `parameters`.
        """
        errors = self.parameters[name].errors
        return np.full(len(self.times), np.nan) if errors is None else errors

    def drop_signal(self) -> neo.AnalogSignal:
        """Return the voltage drop's kernel as a signal: a channel per window, and lags as times."""
        kernel = self.kernels["drop"]
        return neo.AnalogSignal(
            kernel.taps.T / 1e6,
            units=pq.MOhm,
            sampling_rate=self.rate * pq.Hz,
            t_start=-kernel.lead / self.rate * pq.s,
            name="kernel",
        )

    def window(self, index: int) -> "Electrode":
        """Return the estimate of one window, as an electrode that does not change.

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
        """Return the same estimate on a clock that started earlier.

        Parameters
        ----------
        seconds : float
            The time that is added to the windows' centres and to the jumps.
        """
        return replace(self, times=self.times + seconds, jumps=self.jumps + seconds)

    def stating(self, name: str, value: float, unit: str) -> "Electrode":
        """Return the same estimate with a further parameter, which is equal in every window.

        Parameters
        ----------
        name : str
            The parameter's name in `parameters`.
        value : float
            The parameter's value in `unit`.
        unit : str
            An SI unit as NWB spells it.
        """
        stated = Parameter(np.full(len(self.times), value), unit)
        return replace(self, parameters={**self.parameters, name: stated})

    def warned(self, *warnings: str) -> "Electrode":
        """Return the same estimate with further warnings.

        Parameters
        ----------
        *warnings : str
            Complete sentences. A warning that the estimate already has is not repeated.
        """
        return replace(self, warnings=tuple(dict.fromkeys(self.warnings + warnings)))


@dataclass(frozen=True)
class Skipped:
    """A sweep that was not compensated, and the reason.

    Parameters
    ----------
    reason : str
        The cause and the remedy.
    name, electrode_name : str, optional
        The names of the sweep and of its electrode. A compensation method need not set them.
    cause : SkipCause, optional
        The kind of reason. Programs should test this, since the wording of `reason` may change.

    Examples
    --------
    >>> Skipped("The current is flat. Use steps or noise.").reason
    'The current is flat. Use steps or noise.'
    """

    reason: str
    name: str | None = None
    electrode_name: str | None = None
    cause: SkipCause = SkipCause.OTHER

    @property
    def is_clamped(self) -> bool:
        """Whether the sweep was skipped only because it is in voltage clamp."""
        return self.cause is SkipCause.VOLTAGE_CLAMP


def skip_for(why: SkipCause | NwbcompError) -> Skipped:
    """Return the skip that a cause or an error leads to."""
    if isinstance(why, SkipCause):
        return Skipped(why.reason, cause=why)
    return Skipped(str(why), cause=why.cause)
