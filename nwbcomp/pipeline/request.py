"""What the user asks to be done to a file, in a form that can be sent to another process."""

import os
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.registry import as_method
from nwbcomp.compensators.robust import Robust
from nwbcomp.core.corrections import Corrections
from nwbcomp.core.errors import InputError
from nwbcomp.core.result import TOLERANCE, Recipe, checked_tolerance
from nwbcomp.io.cell import Cell
from nwbcomp.io.formats import SUFFIXES
from nwbcomp.io.names import free_name, nwb_name
from nwbcomp.io.nwb.pathless import Location, is_url, locate
from nwbcomp.io.nwb.values import to_json
from nwbcomp.io.options import ReadOptions
from nwbcomp.pipeline.outputs import digest_values
from nwbcomp.voltage_clamp.settings import OWN_TRANSIENT, ClampSettings

#: A function that a long job calls as ``progress(done, total)``.
Progress = Callable[[float, float], None]

_OF_CLAMP = (
    "reversal",
    "target",
    "bandwidth",
    "series_compensation",
    "whole_cell_capacitance",
    "clamp_method",
)


@dataclass(frozen=True)
class Request:
    """The options for compensating a file.

    Attributes
    ----------
    calibration_file : Path or None
        Another recording to fit on.
    calibration_sweeps : optional
        The sweeps to fit on: in `calibration_file` if there is one, and else in the input.
    name : str or None
        The name of the run.
    tolerance : float
        The largest bound on the residual error of a good sweep, in volts.
    run : str or None
        The stored compensation that an analysis or a report is to use.
    clamp : ClampSettings or None
        Set if the sweeps in voltage clamp are to be corrected too.
    """

    method: Compensator
    corrections: Corrections = field(default_factory=Corrections)
    reading: ReadOptions = field(default_factory=ReadOptions)
    calibration_file: Location | None = None
    calibration_sweeps: Any = None
    name: str | None = None
    tolerance: float = TOLERANCE
    run: str | None = None
    clamp: ClampSettings | None = None

    def __post_init__(self) -> None:
        if self.calibrates and self.method.calibration_:
            raise InputError(
                "The method is already fitted. Leave out the calibration, or pass a method that "
                "is not fitted."
            )
        _check_run_name(self.name)

    @classmethod
    def of(
        cls,
        method: str | Compensator = "robust",
        *,
        calibration: Any = None,
        calibration_sweeps: Any = None,
        name: str | None = None,
        junction_potential: Any = None,
        holding_current: Any = None,
        bridge_balance: Any = None,
        tolerance: Any = None,
        run: str | None = None,
        voltage_clamp: bool = False,
        **reading: Any,
    ) -> "Request":
        """Build a request from the keyword arguments of `compensate_file`."""
        corrections = Corrections.from_quantities(
            junction_potential, holding_current, bridge_balance
        )
        file, sweeps = split_calibration(calibration, calibration_sweeps)
        clamp = _clamp_settings(voltage_clamp, {key: reading.pop(key, None) for key in _OF_CLAMP})
        options, volts = ReadOptions.of(**reading), checked_tolerance(tolerance)
        return cls(as_method(method), corrections, options, file, sweeps, name, volts, run, clamp)

    @property
    def clamp_recipe(self) -> Recipe:
        """The method and settings that a correction in voltage clamp stores."""
        assert self.clamp
        recipe = replace(self.clamp, resistance=self.rig_setting("resistance")).recipe()
        return replace(recipe, corrections=Corrections(self.corrections.junction_potential))

    def rig_setting(self, name: str) -> float | None:
        """Return a setting of the default method in SI units. It applies to both clamp modes."""
        value = getattr(self.method, name) if isinstance(self.method, Robust) else None
        return None if value is None else float(value.simplified)

    @property
    def recipe(self) -> Recipe:
        """The method and settings that the run stores."""
        return replace(self.method.recipe(self.corrections), tolerance=self.tolerance)

    @property
    def calibrates(self) -> bool:
        """Whether the method is to be fitted first."""
        return self.calibration_file is not None or self.calibration_sweeps is not None

    @property
    def side_files(self) -> list[Location]:
        """The files that are read in addition to the input."""
        return [path for path in (self.calibration_file, *self.reading.current_files) if path]

    def for_cell(self, cell: Cell) -> "Request":
        """Return the request with the manifest's values for `cell`, which take precedence."""
        from nwbcomp.io.manifest import facts_of

        facts, reading = facts_of(cell), self.reading
        stated = vars(Corrections.from_quantities(**facts.corrections))
        corrections = replace(self.corrections, **{key: stated[key] for key in facts.corrections})
        metadata = {**reading.metadata, **facts.metadata}
        reading = replace(
            reading, metadata=metadata, electrodes=facts.electrode or reading.electrodes
        )
        return replace(self, corrections=corrections, reading=reading)

    def with_absolute_paths(self) -> "Request":
        """Return the request with absolute paths, for a process with another working folder."""
        currents, calibration = self.reading.current_files, self.calibration_file
        reading = replace(self.reading, current_file=[path.absolute() for path in currents])
        return replace(
            self, reading=reading, calibration_file=calibration and calibration.absolute()
        )

    def digest(self) -> str:
        """Return a digest of the options, without the contents of the files that they name."""
        recipe, fitted = self.recipe, self.method.calibration_
        reading = vars(self.reading) | {"current_file": None, "insist": None}
        kernels = [kernel.taps for kernel in fitted.typical.kernels.values()] if fitted else None
        method = to_json([recipe.method, recipe.settings, kernels])
        others = self.calibrates, self.calibration_sweeps, self.name, self.tolerance, self.run
        clamp = [self.clamp.recipe()] if self.clamp else []
        return digest_values(method, vars(recipe.corrections), reading, others, *clamp)


def _clamp_settings(is_wanted: bool, given: dict[str, Any]) -> ClampSettings | None:
    given = {key: value for key, value in given.items() if value is not None}
    if given and not is_wanted:
        raise InputError(
            f"The option `{next(iter(given))}=` applies only to voltage clamp. Pass "
            "`voltage_clamp=True` too."
        )
    method, bandwidth = given.pop("clamp_method", OWN_TRANSIENT), given.pop("bandwidth", None)
    return ClampSettings.from_quantities(method, lowpass=bandwidth, **given) if is_wanted else None


def run_name(wanted: str | None, taken: Collection[str]) -> str:
    """Return the name for a new run in a file whose results have the names `taken`."""
    if wanted is not None and wanted in taken:
        raise InputError(f"The file already has a result called {wanted!r}. Choose another name.")
    _check_run_name(wanted)
    return wanted or free_name("compensation", taken)


def _check_run_name(name: str | None) -> None:
    """Refuse a name that NWB does not allow."""
    if name is not None and name.strip() != nwb_name(name):
        raise InputError(f"A run cannot be called {name!r}. Give a name without / \\ and :.")


def split_calibration(calibration: Any, sweeps: Any) -> tuple[Location | None, Any]:
    """Return the file and the sweeps that ``calibration`` and ``calibration_sweeps`` name."""
    if is_url(calibration):
        return locate(calibration), sweeps
    if isinstance(calibration, os.PathLike) or (
        isinstance(calibration, str)
        and (os.path.isfile(calibration) or Path(calibration).suffix.lower() in SUFFIXES)  # noqa: PTH113
    ):
        if not Path(calibration).is_file():
            raise InputError(f"There is no calibration file {calibration}. Check its path.")
        return Path(calibration), sweeps
    if calibration is not None and sweeps is not None:
        raise InputError("The calibration's sweeps are given twice. Give them once.")
    return None, sweeps if calibration is None else calibration
