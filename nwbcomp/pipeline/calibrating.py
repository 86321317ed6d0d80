"""Fitting a method on calibration sweeps, once for each electrode of a recording."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import quantities as pq

from nwbcomp.compensators.base import Compensator
from nwbcomp.compensators.calibration import Calibration
from nwbcomp.compensators.injected import lacking_bias, stored_sweep
from nwbcomp.core.corrections import Corrections
from nwbcomp.core.errors import EstimationError, FileError, InputError
from nwbcomp.core.sweep import Pair
from nwbcomp.io.formats import open_recording
from nwbcomp.io.nwb.inputs import Inputs
from nwbcomp.io.nwb.pathless import Location
from nwbcomp.io.nwb.writing import CalibrationEntry
from nwbcomp.io.recording import OpenRecording, RawSweep
from nwbcomp.pipeline.request import Request


@dataclass(frozen=True)
class Methods:
    """The requested method, any fits of it by electrode, and their calibrations and warnings."""

    requested: Compensator
    fitted: Mapping[str | None, Compensator] = field(default_factory=dict)
    calibrations: Sequence[CalibrationEntry] = ()
    warnings: Sequence[str] = ()

    def of(self, electrode: str | None) -> Compensator:
        """Return the method for an electrode's sweeps."""
        return self.fitted.get(electrode, self.requested)

    def skip_uncalibrated(self, sweeps: Sequence[RawSweep]) -> list[RawSweep]:
        """Return `sweeps`, marking as skipped those whose electrode has no calibration."""
        reason = (
            "No calibration sweep was recorded with the electrode {}. Name one for this electrode "
            "as well."
        )
        return [
            sweep.skipped(reason.format(sweep.electrode))
            if self.fitted and sweep.electrode not in self.fitted
            else sweep
            for sweep in sweeps
        ]


def methods_for(recording: OpenRecording, request: Request) -> Methods:
    """Return the method for each electrode of an NWB recording, fitted first if requested."""
    electrodes = list(dict.fromkeys(s.electrode for s in recording.sweeps if not s.skip_reason))
    if request.calibration_file is not None:
        return _from_file(request.calibration_file, request, electrodes)
    if request.calibration_sweeps is not None:
        sweeps = _by_electrode(recording.select(request.calibration_sweeps))
        return _fitted(request.method, sweeps, electrodes, recording)
    if request.method.calibration_ is None:
        return Methods(request.method)
    if len(electrodes) > 1:
        raise InputError(
            f"The method was fitted on one electrode, but the file has {len(electrodes)} "
            f"({', '.join(electrodes)}). Select the right one with `electrodes=`."
        )
    return Methods(request.method, calibrations=[calibration_entry(request.method.calibration_)])


def calibration_entry(
    calibration: Calibration,
    electrode_name: str | None = None,
    locate: Callable[[Pair], Inputs | None] = lambda pair: None,
) -> CalibrationEntry:
    """Return the entry for a fit made in memory. Signals that `locate` cannot find are copied."""
    numbered = enumerate(calibration.signals)
    sweeps = [(f"calibration_{index}", locate(pair) or _for_copy(pair)) for index, pair in numbered]
    return CalibrationEntry(calibration.typical, sweeps, electrode_name)


def _for_copy(pair: Pair) -> Pair:
    """Return the signals with the fit's bias added to the current, as a copy has no annotations."""
    bias = lacking_bias(pair, Corrections())
    return (pair[0], pair[1] + bias * pq.A) if bias else pair


def fit_copy(method: Compensator, pairs: Sequence[Pair]) -> Compensator:
    """Return a copy of `method`, fitted on pairs of voltage and current."""
    return copy.copy(method).fit([pair[0] for pair in pairs], [pair[1] for pair in pairs])


def _from_file(path: Location, request: Request, electrodes: list[str]) -> Methods:
    options = replace(
        request.reading, sweeps=request.calibration_sweeps, current_file=None, metadata={}
    )
    try:
        with open_recording(path, options) as other:
            sweeps = _by_electrode(other.sweeps)
            # Different formats give different names to a file's only electrode.
            if len(sweeps) == len(electrodes) == 1:
                sweeps = {electrodes[0]: next(iter(sweeps.values()))}
            return _fitted(request.method, sweeps, electrodes, None)
    except (FileError, InputError) as error:
        raise type(error)(
            f"The calibration file {request.calibration_file} cannot be used. {error}"
        ) from None


def _by_electrode(sweeps: Sequence[RawSweep]) -> dict[str, list[RawSweep]]:
    groups: dict[str, list[RawSweep]] = {}
    for sweep in sweeps:
        groups.setdefault(sweep.electrode, []).append(sweep)
    return groups


def _fitted(
    method: Compensator,
    sweeps: dict[str, list[RawSweep]],
    electrodes: list[str],
    own: OpenRecording | None,
) -> Methods:
    """Fit each electrode. `own` is the input recording, if it holds the calibration sweeps."""
    file = own and own.file
    shared = [name for name in electrodes if name in sweeps]
    if not shared:
        raise InputError(
            f"The calibration is of {', '.join(sweeps) or 'no selected electrode'}, but the "
            f"sweeps are of {', '.join(electrodes)}. Name calibration sweeps from the same "
            "electrode."
        )
    methods: dict[str | None, Compensator] = {}
    entries, warnings = [], []
    for name in shared:
        pairs: dict[RawSweep, Pair] = {}
        for sweep in sweeps[name]:
            warnings += [f"Calibration sweep {sweep.name}: {text}" for text in sweep.warnings]
            try:
                held = sweep.in_memory()
                stored_sweep(pair := held.load(), Corrections())
                pairs[held] = pair
            except InputError as error:
                warnings.append(f"Calibration sweep {sweep.name} was left out. {error}")
        if not pairs:
            raise InputError(warnings[-1])
        try:
            methods[name] = fit_copy(method, list(pairs.values()))
        except EstimationError as error:
            raise EstimationError(f"The calibration sweeps give no fit. {error}") from None
        used = [
            (s.name, Inputs.of(s, file) if file and s.response and s.stimulus else _for_copy(pair))
            for s, pair in pairs.items()
        ]
        entries.append(CalibrationEntry(methods[name].electrode_, used, name))
    return Methods(method, methods, entries, warnings)
