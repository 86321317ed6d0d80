"""Results as Neo segments, with the same layout whether or not they were stored."""

import copy
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import neo
import numpy as np
import quantities as pq

from nwbcomp.core.clamp import MEMBRANE_TESTS, pack_tests
from nwbcomp.core.errors import FileError, NwbcompWarning
from nwbcomp.core.result import Compensation
from nwbcomp.core.segments import ELECTRODE
from nwbcomp.core.sweep import ALIGNED_BY, COMPENSATED_BY, aligned_by, inherited_annotations
from nwbcomp.core.trace import start_of
from nwbcomp.io.nwb.clamp_runs import StoredCorrection
from nwbcomp.io.nwb.nodes import FEATURES
from nwbcomp.io.nwb.provenance import stored_kinds
from nwbcomp.io.nwb.runs import StoredRun
from nwbcomp.io.recording import OpenRecording
from nwbcomp.traces.protocol import protocol_of
from nwbcomp.traces.spikes import find_spikes, spike_train
from nwbcomp.traces.stimulus import stimulus_of
from nwbcomp.voltage_clamp.result import ClampResult


def block_of(
    results: Sequence[Compensation], verdicts: Sequence[str], align: bool, threshold: float | None
) -> neo.Block:
    """Return a block of copies of the results' signals, with their spikes and their stimuli."""
    block = neo.Block()
    if tests := {id(t): t for result in results for t in result.recipe.membrane_tests}:
        block.annotations[MEMBRANE_TESTS] = pack_tests(tests.values())
    for index, (result, verdict) in enumerate(zip(results, verdicts, strict=True)):
        name = result.name or f"sweep {index}"
        own = _copied(result, name, align)
        segment = _new_segment(own, index)
        sweep = own.as_sweep()
        found = find_spikes(sweep.voltage, sweep.rate, threshold)
        _add_result(segment, own, verdict)
        _add_spikes(
            segment,
            own,
            (sweep.start + found.peaks / sweep.rate, found.heights),
            (found.threshold, found.hit_rate, found.false_alarm_rate),
        )
        block.segments.append(segment)
    return block


def add_stored(block: neo.Block, recording: OpenRecording, runs: Iterable[StoredRun]) -> None:
    """Add the stored runs to a recording's block, and the spikes of the latest analysis."""
    analysed, spikes = _stored_spikes(recording.file)
    segments = dict(zip(recording.sweeps, block.segments, strict=False))
    is_whole = len(recording.sweeps) == len(recording.all_sweeps)
    for run in runs:
        block.annotations.setdefault("runs", {})[run.name] = {
            "method": run.recipe.method,
            "settings": dict(run.recipe.settings),
            "created": run.provenance.created,
            "software": dict(run.provenance.software),
        }
        places = {name: segments[sweep] for name, sweep in run.match(recording.sweeps).items()}
        for record in run.sweeps:
            segment = places.get(record.name)
            found = spikes.get(record.name) if run.name == analysed else None
            if not (record.inputs and (record.trace or found)) or (
                segment is None and not is_whole
            ):
                continue
            if isinstance(run, StoredCorrection):
                if segment is not None:
                    _add_corrected(segment, run.load_corrected(record))
                continue
            if record.trace:
                result = run.load(record)
            else:  # The electrode could not be estimated, so the raw trace was analysed.
                from nwbcomp.analysis.sweep_features import as_result

                result = as_result(run.raw(record.inputs), run.recipe, np.nan)
                result.voltage.annotate(run=run.name)
            if segment is None:
                # The run's samples are not a whole sweep of the file: they are a part of a sweep,
                # or a copy.
                named = replace(result, name=record.name, electrode_name=record.electrode_name)
                block.segments.append(segment := _new_segment(named))
            if record.trace:
                _add_result(segment, result, record.verdict)
            if found:
                _add_spikes(segment, result, *found)


def _stored_spikes(file: Any) -> tuple[str, dict[str, Any]]:
    """Return the latest analysis's run, and the spikes of each sweep that it used."""
    if file is None or FEATURES not in stored_kinds(file):
        return "", {}
    from nwbcomp.io.nwb.analysis import read_spikes  # This imports pandas, which is slow.

    try:
        return read_spikes(file)
    except FileError as error:
        warnings.warn(f"{error} The stored spikes were left out.", NwbcompWarning, stacklevel=4)
        return "", {}


def _copied(result: Compensation, name: str, align: bool) -> Compensation:
    """Return a result with copies of its signals, since NixIO annotates the signals it writes."""
    start = start_of(result.raw)

    def copied(signal: Any, label: str | None = None) -> Any:
        if signal is None:
            return None
        made = copy.deepcopy(signal)
        made.annotations, made.segment = inherited_annotations(signal), None
        made.name = label or signal.name
        if align:
            made.t_start = 0.0 * pq.s
            made.annotations[ALIGNED_BY] = (start + aligned_by(signal)) * pq.s
        return made

    return replace(
        result,
        name=name,
        voltage=copied(result.voltage, f"{name}_compensated"),
        raw=copied(result.raw),
        current=copied(result.current),
        cell_current=copied(result.cell_current, "cell_current"),
    )


def _new_segment(result: Compensation, index: int | None = None) -> neo.Segment:
    segment = neo.Segment(name=result.name, index=index)
    if result.electrode_name is not None:
        segment.annotations[ELECTRODE] = result.electrode_name
    segment.analogsignals.extend([result.raw, result.current])
    return segment


def _add_result(segment: neo.Segment, result: Compensation, verdict: str | None) -> None:
    """Add the compensated signals and the electrode's parameters, with the resistance first."""
    result.voltage.annotate(
        resistance=np.median(result.electrode.resistance) / 1e6 * pq.MOhm,
        resistance_error=np.median(result.electrode.resistance_error) / 1e6 * pq.MOhm,
        warnings=list(map(str, result.warnings)),
        **{"verdict": verdict} if verdict else {},
    )
    segment.analogsignals.append(result.voltage)
    if result.cell_current is not None:
        segment.analogsignals.append(result.cell_current)
    for _, signal in sorted(result.parameters.items(), key=lambda p: (p[0] != "resistance", p[0])):
        signal.annotate(**_origin(result))
        segment.irregularlysampledsignals.append(signal)


def _add_corrected(segment: neo.Segment, result: ClampResult) -> None:
    """Add the corrected current, the soma's potential and the resistance."""
    result.current.annotate(
        warnings=list(map(str, result.warnings)), verdict=result.quality.verdict
    )
    segment.analogsignals.extend([result.current, result.voltage])
    for signal in (result.resistance, result.resistance_error):
        signal.annotate(**_origin(result))
        segment.irregularlysampledsignals.append(signal)


def _add_spikes(
    segment: neo.Segment, result: Compensation, peaks: Sequence[Any], levels: Sequence[float]
) -> None:
    """Add the spike train, which spans what was recorded, and the stimulus that evoked it."""
    sweep = result.as_sweep()
    parts = sweep.start + sweep.whole_parts() / sweep.rate
    times, heights = peaks
    train = spike_train(times, heights, (parts[0, 0], parts[-1, 1]), sweep.rate, *levels)
    epoch = _stimulus_epoch(result)
    for made in (train, epoch):
        made.annotate(**_origin(result))
        if ELECTRODE in segment.annotations:
            made.annotations[ELECTRODE] = segment.annotations[ELECTRODE]
    segment.spiketrains.append(train)
    segment.epochs.append(epoch)


def _stimulus_epoch(result: Compensation) -> neo.Epoch:
    """Return an epoch with each period in which the current leaves its holding level."""
    sweep = result.as_sweep(raw=True)
    stimulus = stimulus_of(sweep)
    protocol = protocol_of(replace(sweep, stimulus=stimulus))
    squares = {one.first: ("step", one.amplitude) for one in protocol.steps}
    squares |= {one.first: ("pulse", one.amplitude) for one in protocol.pulses}

    def curve(first: int, last: int) -> tuple[str, float]:
        widest = max(stimulus.epochs, key=lambda one: min(one.last, last) - max(one.first, first))
        return widest.shape.value, np.nan

    named = [squares.get(first) or curve(first, last) for first, last in protocol.active]
    firsts, lasts = protocol.active.T
    return neo.Epoch(
        (sweep.start + firsts / sweep.rate) * pq.s,
        (lasts - firsts) / sweep.rate * pq.s,
        np.array([label for label, _ in named], dtype=str),
        name="stimulus",
        array_annotations={"amplitude": np.array([amperes for _, amperes in named]) * 1e12 * pq.pA},
        protocol=protocol.name.value,
        holding_current=protocol.holding * 1e12 * pq.pA,
    )


def _origin(result: Compensation | ClampResult) -> dict[str, str]:
    """Return the annotations that name a result's method, and its run if it was stored."""
    annotations = result.voltage.annotations
    return {key: annotations[key] for key in ("run", COMPENSATED_BY) if key in annotations}
