"""A description of what a file holds: its sweeps and its stored results."""

from typing import Any

import numpy as np

from nwbcomp.core.causes import TO_VOLTAGE_CLAMP
from nwbcomp.core.errors import InputError, NwbcompError
from nwbcomp.core.sweep import Sweep
from nwbcomp.core.trace import Trace
from nwbcomp.io.formats import open_recording
from nwbcomp.io.nwb.analysis import stored_analyses
from nwbcomp.io.nwb.clamp_runs import all_runs
from nwbcomp.io.nwb.pathless import Location
from nwbcomp.io.nwb.runs import StoredRun
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.recording import OpenRecording, RawSweep


def describe_file(path: Location, reading: ReadOptions) -> dict[str, Any]:
    """Describe a file in plain values for JSON. Each sweep is read once to check its magnitudes."""
    with open_recording(path, reading) as recording:
        warnings = list(recording.warnings)
        start = recording.metadata.get("session_start_time")
        return {
            "input": str(path),
            "format": recording.format,
            "session_start_time": start.isoformat() if start else None,
            "channels": [{"name": name, "unit": unit} for name, unit in recording.channels],
            "sweeps": [_sweep(sweep) for sweep in recording.sweeps],
            **_stored(recording, warnings),
            "warnings": warnings,
        }


def _sweep(sweep: RawSweep) -> dict[str, Any]:
    reason, volts, amperes = None, None, None
    try:
        voltage, current = sweep.load()
        volts, amperes = (Trace(signal.magnitude[:, 0]).extent() for signal in (voltage, current))
        Sweep.from_signals(voltage, current)
    except InputError as error:
        reason = str(error) + TO_VOLTAGE_CLAMP * bool(sweep.clamp)
    return {
        "index": sweep.index,
        "name": sweep.name,
        "electrode": sweep.electrode,
        "protocol": sweep.protocol,
        "sweep_number": sweep.sweep_number,
        "start_s": sweep.start,
        "duration_s": sweep.count / sweep.rate if sweep.rate > 0 else None,
        "rate_Hz": sweep.rate,
        "voltage_mV": _scaled(volts, 1e3),
        "current_pA": _scaled(amperes, 1e12),
        "bridge_balance_MOhm": _scaled(sweep.bridge_balance, 1e-6),
        "bias_current_pA": _scaled(sweep.bias_current, 1e12),
        "status": "skipped" if reason else "usable",
        "reason": reason,
        "warnings": list(sweep.warnings),
    }


def _stored(recording: OpenRecording, warnings: list[str]) -> dict[str, list]:
    stored: dict[str, list] = {"runs": [], "analyses": []}
    if (file := recording.file) is None:
        return stored
    try:
        stored["runs"] = [_run(run) for run in all_runs(file)]
        stored["analyses"] = [
            {"name": one.name, "kind": one.kind, "run": one.run, "created": one.created}
            for one in stored_analyses(file)
        ]
    except NwbcompError as error:
        warnings.append(f"The stored results cannot be listed. {error}")
    return stored


def _run(run: StoredRun) -> dict[str, Any]:
    found = [np.median(s.electrode.resistance) for s in run.sweeps if s.electrode is not None]
    return {
        "name": run.name,
        "method": run.recipe.method,
        "settings": dict(run.recipe.settings),
        "created": run.provenance.created,
        "software": dict(run.provenance.software),
        "compensated": len(found),
        "skipped": len(run.sweeps) - len(found),
        "resistance_MOhm": _scaled((min(found), max(found)) if found else None, 1e-6),
    }


def _scaled(value: Any, factor: float) -> Any:
    return None if value is None else (np.asarray(value) * factor).tolist()
