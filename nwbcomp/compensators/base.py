"""The base class of every compensation method."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import neo
import numpy as np
import quantities as pq

from nwbcomp.compensators.applying import subtract
from nwbcomp.compensators.calibration import Calibration
from nwbcomp.compensators.estimating import estimate_together
from nwbcomp.compensators.injected import injected_sweeps
from nwbcomp.compensators.settings import Setting
from nwbcomp.core import filtering
from nwbcomp.core.corrections import Corrections
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.errors import InputError, warn
from nwbcomp.core.result import Recipe
from nwbcomp.core.segments import raw_pairs
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.units import Array


@dataclasses.dataclass(eq=False, repr=False)
class Compensator(ABC):
    """The base class of compensation methods, with `fit` and `transform`.

    A subclass is a ``@dataclass(eq=False, repr=False)`` whose fields are made with `setting`. It
    sets `name` and `citation` and implements `estimate`. This class checks the settings, applies
    the estimate, and lets results be stored and replayed.

    Attributes
    ----------
    calibration_ : Calibration or None
        The result of `fit`, or None before `fit` is called.

    Examples
    --------
    >>> from nwbcomp.compensators import Electrode, Kernel, Parameter, setting
    >>> @dataclasses.dataclass(eq=False, repr=False)
    ... class Resistor(Compensator):
    ...     name = "resistor"
    ...     ohms: float = setting(25e6, "The resistance.", float)
    ...
    ...     def estimate(self, sweeps):
    ...         kernels = {"drop": Kernel(np.array([[self.ohms]]))}
    ...         parameters = {"resistance": Parameter(np.array([self.ohms]), "ohms")}
    ...         return [Electrode(s.rate, np.zeros(1), kernels, parameters) for s in sweeps]
    >>> nwbcomp.compensate(nwbcomp.read("cell.nwb", sweeps=0), method=Resistor())[0]
    <Result 'step_0': resistor, 25.0 MOhm, 1 s>
    """

    #: The name under which the method is registered.
    name: ClassVar[str]
    #: Increase this whenever the same settings give a different result, so that a replay can say
    #: so.
    version: ClassVar[int] = 1
    #: The publication to cite for this method.
    citation: ClassVar[str] = ""
    #: Whether `estimate` accepts NaN. If not, it receives each sweep's longest stretch without
    #: gaps.
    handles_gaps: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self.calibration_: Calibration | None = None
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is not None or field.metadata["default"] is not None:
                field.metadata["setting"].check(field.name, value)

    @abstractmethod
    def estimate(self, sweeps: Sequence[Sweep]) -> list[Electrode | Skipped]:
        """Estimate the electrode during each sweep, or give the reason for skipping the sweep.

        An implementation should keep summaries of the sweeps rather than their samples, and must
        not modify the method object. It raises `EstimationError` if no sweep is usable.

        Parameters
        ----------
        sweeps : sequence of Sweep
            The sweeps of one electrode at one sampling rate, in the order of recording. Some may
            have a flat current. In a large recording, each access to a sweep reads the file.
        """

    @property
    def needs_stimulus(self) -> bool:
        """Whether this method needs a current that changes in order to give an estimate."""
        return True

    def membrane_potential(self, sweep: Sweep, electrode: Electrode) -> Array:
        """Return the compensated trace in volts. Override this only for a nonlinear electrode.

        Parameters
        ----------
        sweep : Sweep
            The raw samples.
        electrode : Electrode
            The electrode estimate that `estimate` returned for this sweep.
        """
        return filtering.membrane_potential(sweep, electrode)

    def fit(self, voltage: Any, current: Any = None) -> Self:
        """Estimate the electrode, so that `transform` can compensate other sweeps for it.

        Parameters
        ----------
        voltage, current : neo.AnalogSignal, or lists of them
            One or several sweeps of one electrode, in any units. A block or segments can be passed
            in place of both arguments.

        Returns
        -------
        self
        """
        pairs = raw_pairs(voltage, current)
        sweeps = injected_sweeps(pairs)
        self.calibration_ = Calibration.of(pairs, sweeps, estimate_together(self, sweeps))
        return self

    def transform(self, voltage: Any, current: Any = None) -> neo.AnalogSignal:
        """Subtract the voltage drop across the fitted electrode from a sweep.

        A sweep that was part of the fit is compensated with the electrode's time course during that
        sweep. Any other sweep is compensated with the typical estimate, `electrode_`.

        Parameters
        ----------
        voltage, current : neo.AnalogSignal
            One sweep in any units, at the sampling rate of the fit. A segment can be passed in
            place of both arguments.

        Returns
        -------
        neo.AnalogSignal
            The membrane potential, with the units, timing and annotations of `voltage`.
        """
        if len(pairs := raw_pairs(voltage, current)) > 1:
            raise InputError(
                f"There are {len(pairs)} sweeps, but transform takes one at a time. To compensate "
                "several, call nwbcomp.compensate with this method."
            )
        (sweep,) = injected_sweeps(pairs)
        electrode = self._calibration().electrode_for(sweep)
        result = subtract(self, pairs[0], sweep, electrode, self.recipe(Corrections()))
        warn(result.warnings)
        return result.voltage

    @property
    def electrode_(self) -> Electrode:
        """The typical electrode estimate (the window with the median resistance), in SI units."""
        return self._calibration().typical

    @property
    def resistance_(self) -> pq.Quantity:
        """The typical fitted resistance."""
        return self.electrode_.resistance[0] / 1e6 * pq.MOhm

    @property
    def kernel_(self) -> neo.AnalogSignal:
        """The typical fitted kernel: the voltage drop per unit current, with lags as times."""
        return self.electrode_.drop_signal()

    @classmethod
    def declared_settings(cls) -> dict[str, Setting]:
        """Return the declaration of each setting, by name."""
        return {field.name: field.metadata["setting"] for field in dataclasses.fields(cls)}

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        """Create the method from stored settings.

        Parameters
        ----------
        settings : mapping
            The settings, in the form of a result's ``recipe.settings``.
        """
        return cls(**{key: cls._setting(key).from_json(key, settings[key]) for key in settings})

    @classmethod
    def from_text(cls, settings: Mapping[str, str]) -> Self:
        """Create the method from settings written as on the command line.

        Parameters
        ----------
        settings : mapping of str
            The settings as text with units, such as ``{"window": "500ms"}``.
        """
        return cls(**{key: cls._setting(key).from_text(key, settings[key]) for key in settings})

    def recipe(self, corrections: Corrections) -> Recipe:
        """Return the method's name, version and settings, from which a run can be replayed.

        Parameters
        ----------
        corrections : Corrections
            The junction potential, the holding current and the bridge setting of the run.
        """
        settings = {
            name: declared.to_json(getattr(self, name))
            for name, declared in self.declared_settings().items()
        }
        return Recipe(self.name, self.version, settings, corrections, self.calibration_ is not None)

    def __repr__(self) -> str:
        changed = [
            f"{field.name}={value if isinstance(value, pq.Quantity) else repr(value)}"
            for field in dataclasses.fields(self)
            if not np.array_equal(value := getattr(self, field.name), field.metadata["default"])
        ]
        fitted = f", fitted: {float(self.resistance_):.1f} MOhm" if self.calibration_ else ""
        return f"<{type(self).__name__}({', '.join(changed)}){fitted}>"

    @classmethod
    def _setting(cls, name: str) -> Setting:
        declared = cls.declared_settings()
        if name not in declared:
            raise InputError(
                f"The method {cls.name} has no setting {name!r}. Its settings are: "
                f"{', '.join(declared) or 'none'}."
            )
        return declared[name]

    def _calibration(self) -> Calibration:
        if self.calibration_ is None:
            raise InputError(
                f"This {type(self).__name__} is not fitted. Call fit(voltage, current) first, "
                "or use nwbcomp.compensate."
            )
        return self.calibration_
