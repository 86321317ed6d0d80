"""The report's table, traces and methods text for the corrected sweeps in voltage clamp."""

from collections.abc import Sequence

import numpy as np
import quantities as pq

from nwbcomp.analysis.membrane.command import clean_command
from nwbcomp.core.filtering import find_runs, hold_over_gaps
from nwbcomp.core.result import Recipe
from nwbcomp.core.trace import as_trace, rate_of, start_of
from nwbcomp.report.electrode import TimedElectrode
from nwbcomp.report.families import Member
from nwbcomp.report.names import file_of
from nwbcomp.report.overview import ListedSweep
from nwbcomp.report.sections import Section, Table, counted, megaohms, number
from nwbcomp.report.viewer.marks import MarkedSweep
from nwbcomp.report.viewer.packing import CURRENT_STEP_A, VOLTAGE_STEP_V
from nwbcomp.report.viewer.thinning import PageBudget, SweepTraces, pack_sweep
from nwbcomp.traces.protocol import ProtocolName
from nwbcomp.voltage_clamp.result import ClampResult
from nwbcomp.voltage_clamp.settings import ONE_COMPARTMENT, ClampSettings
from nwbcomp.voltage_clamp.sweeps import LEAST_CHANGE_V

#: The name of the clamp mode and of the protocol for such a sweep.
VOLTAGE_CLAMP = "voltage clamp"

_TRAYNELIS = (
    "Traynelis SF (1998). Software-based correction of single compartment series resistance "
    "errors. Journal of Neuroscience Methods 86, 25-34."
)


def list_corrected(
    results: Sequence[ClampResult], first: int, budget: PageBudget
) -> list[ListedSweep]:
    """Return the sweeps with their traces packed, and numbered from `first`."""
    return [
        ListedSweep(
            index,
            str(result.name),
            result.electrode_name or "",
            TimedElectrode.of(result),
            result.quality,
            [
                *(text for text in result.warnings if text not in result.quality.reasons),
                *result.notes,
            ],
            _mark(result, budget),
        )
        for index, result in enumerate(results, first)
    ]


def find_clamp_families(sweeps: Sequence[ListedSweep], first: int) -> list[Member]:
    """Return each sweep's family, by electrode, file and length, numbered from `first`."""
    keys = [(one.electrode_name, file_of(one.name), one.marked.length) for one in sweeps]
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys), first)}
    return [Member(numbers[key], ProtocolName.OTHER, np.nan) for key in keys]


def build_clamp_section(sweeps: Sequence[ListedSweep], recipe: Recipe, version: str) -> Section:
    """Return the table of these sweeps, with their part of the methods paragraph."""
    header = ["Sweep", "Verdict", "Bound on peak error (%)", "Series resistance (MΩ)"]
    header += ["Voltage error (mV)", "Bandwidth (kHz)", "Noise gain"]
    rows = [
        [
            sweep.name,
            sweep.quality.verdict,
            number(sweep.get_check("error_bound") * 100, 1),
            megaohms(sweep.resistance, sweep.error, ""),
            number(sweep.get_check("voltage_error") * 1e3, 1),
            number(sweep.get_check("bandwidth") / 1e3, 2),
            number(sweep.get_check("noise_growth"), 1),
        ]
        for sweep in sweeps
    ]
    caption = (
        "The bound is an upper bound on the error in the peak of each sweep's largest current. A "
        "dash means that no bound can be given. The voltage error is the largest difference "
        "between the soma's potential and the command. The noise gain is the factor by which the "
        "correction raised the noise. Dendrites stay unclamped."
    )
    settings = ClampSettings.from_recipe(recipe)
    cited = [_TRAYNELIS] * (settings.method == ONE_COMPARTMENT)
    methods = _word_methods(sweeps, settings, recipe, version)
    return Section("Voltage clamp", [Table(header, rows, caption)], methods, cited)


def _mark(result: ClampResult, budget: PageBudget) -> MarkedSweep:
    rate, current = rate_of(result.raw), as_trace(result.current, pq.A, "current")
    command = clean_command(hold_over_gaps(as_trace(result.command, pq.V, "command")[:]), rate)
    is_edge = np.abs(np.diff(command, prepend=command[0])) > LEAST_CHANGE_V
    edges = np.array([first for first, _ in find_runs(is_edge)], int)
    raw, soma = as_trace(result.raw, pq.A, "current"), as_trace(result.voltage, pq.V, "voltage")
    traces = SweepTraces(raw, soma, current, (CURRENT_STEP_A, VOLTAGE_STEP_V))
    packed = pack_sweep(traces, rate, [edges], [edges, *[np.empty(0, int)] * 4], budget)
    return MarkedSweep(VOLTAGE_CLAMP, start_of(result.raw), rate, len(raw), packed)


def _word_methods(
    sweeps: Sequence[ListedSweep], settings: ClampSettings, recipe: Recipe, version: str
) -> str:
    cell = "the cell's own charging transient"
    if settings.method == ONE_COMPARTMENT:
        cell = "a one-compartment model (Traynelis, 1998)"
    target = f"to {megaohms(settings.target)} " if settings.target else ""
    ohms, error = np.median([(sweep.resistance, sweep.error) for sweep in sweeps], axis=0)
    corners = sorted({sweep.get_check("bandwidth") / 1e3 for sweep in sweeps})
    kilohertz = " to ".join(dict.fromkeys(f"{corners[end]:g}" for end in (0, -1)))
    sentences = [
        f"Currents in voltage clamp were corrected offline {target}for a series resistance of "
        f"{megaohms(ohms, error)} (median ± standard error) with nwbcomp {version}, using {cell}, "
        f"at a bandwidth of {kilohertz} kHz.",
        *recipe.corrections.notes(),
    ]
    if settings.reversal is not None:
        reversal = number(settings.reversal * 1e3, 1, "mV")
        sentences.append(f"The driving force was restored for a reversal potential of {reversal}.")
    good = sum(sweep.severity == 0 for sweep in sweeps)
    sentences.append(
        "The peak of the largest current was shown to be within 10% of that under a perfect "
        f"somatic clamp in {good} of {counted(len(sweeps), 'sweep')}."
    )
    return " ".join(sentences)
