"""Correcting a file's sweeps in voltage clamp for the series resistance, and replaying that."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain

import neo
import quantities as pq

from nwbcomp.compensators.estimating import Estimates
from nwbcomp.core.clamp import SERIES_COMPENSATION, WHOLE_CELL_CAPACITANCE, WHOLE_CELL_RESISTANCE
from nwbcomp.core.corrections import JunctionCorrection
from nwbcomp.core.electrode import Skipped
from nwbcomp.core.errors import InputError
from nwbcomp.core.result import Recipe
from nwbcomp.core.segments import ELECTRODE
from nwbcomp.core.sweep import (
    LOWPASS,
    OnDemand,
    Pair,
    junction_of,
    mark_junction,
)
from nwbcomp.io.nwb.clamp_runs import ClampEvidence, StoredCorrection, describe_correction
from nwbcomp.io.nwb.draft import Draft
from nwbcomp.io.nwb.inputs import Inputs
from nwbcomp.io.nwb.nodes import Node
from nwbcomp.io.nwb.sweeps_table import SweepRecord
from nwbcomp.io.recording import OpenRecording, RawSweep
from nwbcomp.pipeline.request import Request
from nwbcomp.pipeline.series_resistance import access_of
from nwbcomp.voltage_clamp.correction import correct_sweeps
from nwbcomp.voltage_clamp.result import ClampResult
from nwbcomp.voltage_clamp.settings import CLAMP_VERSION, ClampSettings


def add_correction(
    recording: OpenRecording,
    draft: Draft,
    header: Node,
    request: Request,
    in_current_clamp: Estimates,
) -> list[SweepRecord]:
    """Correct the recording's sweeps in voltage clamp, and store the run if any has a result."""
    sweeps = {sweep.name: sweep for sweep in recording.sweeps if sweep.clamp}
    clamped = dict.fromkeys(sweep.electrode for sweep in sweeps.values())
    access = {electrode: access_of(electrode, in_current_clamp) for electrode in clamped}
    evidence = ClampEvidence({name: _stated(one, request) for name, one in sweeps.items()}, access)
    inputs, skipped = {}, []
    for name, sweep in sweeps.items():
        try:
            inputs[name] = Inputs.of(sweep.as_clamped(), recording.file)
        except InputError as error:
            skipped.append(Skipped(str(error), name, sweep.electrode))

    def load(name: str) -> Pair:
        current, command = sweeps[name].as_clamped().load()
        return command, current

    electrodes = {name: sweeps[name].electrode for name in inputs}
    outcomes = _correct(electrodes, load, request.clamp_recipe, evidence)
    for first in outcomes:
        if isinstance(first, ClampResult):
            break
        skipped.append(first)
    else:
        return list(map(SweepRecord.of_skipped, skipped))
    describe_correction(header, evidence)
    with draft.new_run(header, []) as run:
        for outcome in chain(skipped, [first], outcomes):
            found = inputs.get(name := str(outcome.name), Inputs())
            if isinstance(outcome, Skipped):
                run.add_skipped(outcome, found)
            elif found.response:
                run.add_corrected(outcome, found)
            else:  # The run keeps a copy of the command, which must be the recorded one.
                run.add_corrected(replace(outcome, command=load(name)[0]), found)
    return run.records


def correct_again(
    run: StoredCorrection, records: Sequence[SweepRecord]
) -> Iterator[tuple[SweepRecord, ClampResult | Skipped]]:
    """Replay the `records` of a stored correction from its file alone."""
    if run.recipe.version != CLAMP_VERSION:
        raise InputError(
            f"The run was made by version {run.recipe.version} of the correction, and this is "
            f"version {CLAMP_VERSION}. Correct the recording again."
        )
    named = {record.name: record for record in records}
    electrodes = {name: str(record.electrode_name) for name, record in named.items()}
    for outcome in _correct(
        electrodes, lambda name: run.command_and_current(named[name]), run.recipe, run.evidence
    ):
        yield named[str(outcome.name)], outcome


def _correct(
    electrodes: Mapping[str, str],
    load: Callable[[str], Pair],
    recipe: Recipe,
    evidence: ClampEvidence,
) -> Iterator[ClampResult | Skipped]:
    """Correct the sweeps that have these names and electrodes, with one in memory at a time."""

    def as_segment(name: str) -> neo.Segment:
        command, current = load(name)
        evidence.annotate(name, current)
        junction = JunctionCorrection(junction_of(command), recipe.corrections.junction_potential)
        command = command - junction.shift * pq.V
        mark_junction(command, junction.total)
        segment = neo.Segment(name=name, **{ELECTRODE: electrodes[name]})
        segment.analogsignals.extend([command, current])
        return segment

    groups = defaultdict(list)
    for name, electrode in electrodes.items():
        groups[electrode].append(name)
    settings = ClampSettings.from_recipe(recipe)
    for electrode, names in groups.items():
        access = evidence.access.get(electrode, ())
        yield from correct_sweeps(OnDemand(as_segment, names), settings, access)


def _stated(sweep: RawSweep, request: Request) -> dict[str, float | None]:
    assert sweep.clamp
    return {
        LOWPASS: request.rig_setting("lowpass") or sweep.lowpass,
        SERIES_COMPENSATION: sweep.clamp.series_compensation,
        WHOLE_CELL_CAPACITANCE: sweep.clamp.whole_cell_capacitance,
        WHOLE_CELL_RESISTANCE: sweep.clamp.whole_cell_resistance,
    }
