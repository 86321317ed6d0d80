"""The contract that every compensation method follows."""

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
    """A compensation method: configure, `fit`, inspect, `transform`.

    A subclass is a ``@dataclass(eq=False, repr=False)`` whose fields are made with `setting`. It
    sets `name` and `citation` and implements `estimate`; checking, applying, storing and replaying
    come with this class.

    Attributes
    ----------
    calibration_ : Calibration or None
        What `fit` found.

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

    #: The registered name.
    name: ClassVar[str]
    #: Raised whenever the same settings give another result, so that a replay can say so.
    version: ClassVar[int] = 1
    #: The publication to cite for this method.
    citation: ClassVar[str] = ""
    #: Whether `estimate` copes with NaN. If not, it gets each sweep's longest whole part.
    handles_gaps: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self.calibration_: Calibration | None = None
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is not None or field.metadata["default"] is not None:
                field.metadata["setting"].check(field.name, value)

    @abstractmethod
    def estimate(self, sweeps: Sequence[Sweep]) -> list[Electrode | Skipped]:
        """The electrode during each sweep, or why there is none.

        A method keeps summaries and not sweeps, and does not change itself. It raises
        `EstimationError` if no sweep is of use.

        Parameters
        ----------
        sweeps : sequence of Sweep
            One group: from one electrode, at one sampling rate, in the order of recording. Some
            may have a flat current. In a large group, each access reads the file.
        """

    @property
    def needs_stimulus(self) -> bool:
        """Whether a current that never changes leaves this method without an estimate."""
        return True

    def membrane_potential(self, sweep: Sweep, electrode: Electrode) -> Array:
        """The compensated trace in volts. Only an electrode that is not linear overrides this.

        Parameters
        ----------
        sweep : Sweep
            The raw samples.
        electrode : Electrode
            What `estimate` gave for it.
        """
        return filtering.membrane_potential(sweep, electrode)

    def fit(self, voltage: Any, current: Any = None) -> Self:
        """Estimate the electrode, to apply it with `transform`.

        Parameters
        ----------
        voltage, current : neo.AnalogSignal, or lists of them
            One or several sweeps of one electrode, in any units. A block or segments can stand for
            both.

        Returns
        -------
        self
        """
        pairs = raw_pairs(voltage, current)
        sweeps = injected_sweeps(pairs)
        self.calibration_ = Calibration.of(pairs, sweeps, estimate_together(self, sweeps))
        return self

    def transform(self, voltage: Any, current: Any = None) -> neo.AnalogSignal:
        """Subtract the fitted electrode's drop.

        A sweep that was fitted gets the electrode as it changed during that sweep. Any other gets
        the typical electrode, `electrode_`.

        Parameters
        ----------
        voltage, current : neo.AnalogSignal
            One sweep in any units, at the sampling rate of the fit. A segment can stand for both.

        Returns
        -------
        neo.AnalogSignal
            The membrane potential, with the units, timing and annotations of `voltage`.
        """
        if len(pairs := raw_pairs(voltage, current)) > 1:
            raise InputError(
                f"there are {len(pairs)} sweeps, and transform takes one. For several, call "
                "nwbcomp.compensate with this method."
            )
        (sweep,) = injected_sweeps(pairs)
        electrode = self._calibration().electrode_for(sweep)
        result = subtract(self, pairs[0], sweep, electrode, self.recipe(Corrections()))
        warn(result.warnings)
        return result.voltage

    @property
    def electrode_(self) -> Electrode:
        """The typical fitted electrode, as plain SI arrays."""
        return self._calibration().typical

    @property
    def resistance_(self) -> pq.Quantity:
        """The typical fitted resistance."""
        return self.electrode_.resistance[0] / 1e6 * pq.MOhm

    @property
    def kernel_(self) -> neo.AnalogSignal:
        """The typical fitted kernel: the drop per unit current, with lags as times."""
        return self.electrode_.drop_signal()

    @classmethod
    def declared_settings(cls) -> dict[str, Setting]:
        """What each setting accepts, by name."""
        return {field.name: field.metadata["setting"] for field in dataclasses.fields(cls)}

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        """The method with stored settings.

        Parameters
        ----------
        settings : mapping
            As in a result's ``recipe.settings``.
        """
        return cls(**{key: cls._setting(key).from_json(key, settings[key]) for key in settings})

    @classmethod
    def from_text(cls, settings: Mapping[str, str]) -> Self:
        """The method with settings as they are typed.

        Parameters
        ----------
        settings : mapping of str
            With units, such as ``{"window": "500ms"}``.
        """
        return cls(**{key: cls._setting(key).from_text(key, settings[key]) for key in settings})

    def recipe(self, corrections: Corrections) -> Recipe:
        """What it takes to run this method again.

        Parameters
        ----------
        corrections : Corrections
            The junction potential, the holding current and the bridge setting to go with it.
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
                f"the method {cls.name} has no setting {name!r}. "
                f"Its settings are: {', '.join(declared) or 'none'}."
            )
        return declared[name]

    def _calibration(self) -> Calibration:
        if self.calibration_ is None:
            raise InputError(
                f"this {type(self).__name__} is not fitted. Call fit(voltage, current) first, "
                "or use nwbcomp.compensate."
            )
        return self.calibration_
