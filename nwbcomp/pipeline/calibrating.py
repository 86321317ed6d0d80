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
    """The request's method, any fits of it by electrode, and what to store and say about them."""

    requested: Compensator
    fitted: Mapping[str | None, Compensator] = field(default_factory=dict)
    calibrations: Sequence[CalibrationEntry] = ()
    warnings: Sequence[str] = ()

    def of(self, electrode: str | None) -> Compensator:
        """The method for an electrode's sweeps."""
        return self.fitted.get(electrode, self.requested)

    def skip_uncalibrated(self, sweeps: Sequence[RawSweep]) -> list[RawSweep]:
        """`sweeps`, with those skipped whose electrode the calibration lacks."""
        reason = "no calibration sweep is of the electrode {}. Name one as well."
        return [
            sweep.skipped(reason.format(sweep.electrode))
            if self.fitted and sweep.electrode not in self.fitted
            else sweep
            for sweep in sweeps
        ]


def methods_for(recording: OpenRecording, request: Request) -> Methods:
    """`request`'s method for the electrodes of an NWB recording, fitted first if it asks so."""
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
            f"the method was fitted on one electrode, and the file has {len(electrodes)} "
            f"({', '.join(electrodes)}). Select that one with --electrode."
        )
    return Methods(request.method, calibrations=[calibration_entry(request.method.calibration_)])


def calibration_entry(
    calibration: Calibration,
    electrode_name: str | None = None,
    locate: Callable[[Pair], Inputs | None] = lambda pair: None,
) -> CalibrationEntry:
    """A fit that was made in memory. Signals that `locate` does not find are stored beside it."""
    numbered = enumerate(calibration.signals)
    sweeps = [(f"calibration_{index}", locate(pair) or _for_copy(pair)) for index, pair in numbered]
    return CalibrationEntry(calibration.typical, sweeps, electrode_name)


def _for_copy(pair: Pair) -> Pair:
    """A copy keeps no annotations, so its current has to include the bias that the fit added."""
    bias = lacking_bias(pair, Corrections())
    return (pair[0], pair[1] + bias * pq.A) if bias else pair


def fit_copy(method: Compensator, pairs: Sequence[Pair]) -> Compensator:
    """A copy of `method`, fitted on voltages and currents."""
    return copy.copy(method).fit([pair[0] for pair in pairs], [pair[1] for pair in pairs])


def _from_file(path: Location, request: Request, electrodes: list[str]) -> Methods:
    options = replace(
        request.reading, sweeps=request.calibration_sweeps, current_file=None, metadata={}
    )
    try:
        with open_recording(path, options) as other:
            sweeps = _by_electrode(other.sweeps)
            # Formats name a lone electrode differently.
            if len(sweeps) == len(electrodes) == 1:
                sweeps = {electrodes[0]: next(iter(sweeps.values()))}
            return _fitted(request.method, sweeps, electrodes, None)
    except (FileError, InputError) as error:
        raise type(error)(f"the calibration file {request.calibration_file}: {error}") from None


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
    """`own` is the recording that is being added to, if the calibration sweeps are in it."""
    file = own and own.file
    shared = [name for name in electrodes if name in sweeps]
    if not shared:
        raise InputError(
            f"the calibration is of {', '.join(sweeps) or 'no selected electrode'} and the sweeps "
            f"are of {', '.join(electrodes)}. Name calibration sweeps of the same electrode."
        )
    methods: dict[str | None, Compensator] = {}
    entries, warnings = [], []
    for name in shared:
        pairs: dict[RawSweep, Pair] = {}
        for sweep in sweeps[name]:
            warnings += [f"calibration sweep {sweep.name}: {text}" for text in sweep.warnings]
            try:
                held = sweep.in_memory()
                stored_sweep(pair := held.load(), Corrections())
                pairs[held] = pair
            except InputError as error:
                warnings.append(f"calibration sweep {sweep.name} was left out: {error}")
        if not pairs:
            raise InputError(warnings[-1])
        try:
            methods[name] = fit_copy(method, list(pairs.values()))
        except EstimationError as error:
            raise EstimationError(f"the calibration sweeps give no fit: {error}") from None
        used = [
            (s.name, Inputs.of(s, file) if file and s.response and s.stimulus else _for_copy(pair))
            for s, pair in pairs.items()
        ]
        entries.append(CalibrationEntry(methods[name].electrode_, used, name))
    return Methods(method, methods, entries, warnings)
