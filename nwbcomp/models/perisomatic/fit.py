"""The fit of a perisomatic model to a cell's sweeps and morphology."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import quantities as pq

from nwbcomp.core.errors import EstimationError, InputError, warn
from nwbcomp.core.units import check_integer, magnitude
from nwbcomp.models.perisomatic.behaviour import Behaviour, Families
from nwbcomp.models.perisomatic.budget import Budget
from nwbcomp.models.perisomatic.catalogue import SweepCatalogue
from nwbcomp.models.perisomatic.channels import CHANNEL_SETS
from nwbcomp.models.perisomatic.experiment import experiment_on, replay
from nwbcomp.models.perisomatic.held_out import choose_held_out, compare_held_out
from nwbcomp.models.perisomatic.model import Perisomatic
from nwbcomp.models.perisomatic.objective import Objective, model_features, stays_depolarised
from nwbcomp.models.perisomatic.outcome import PerisomaticFit, list_data_warnings
from nwbcomp.models.perisomatic.passive import choose_passive
from nwbcomp.models.perisomatic.search import Checkpoint, GenomeSearch, fingerprint
from nwbcomp.models.perisomatic.simulator import Constants
from nwbcomp.models.perisomatic.target import Target, block_level, choose_repeats, named_repeats
from nwbcomp.models.perisomatic.trials import Trial, as_trials
from nwbcomp.morphology.tree import as_morphology

_NARROW_SPIKE_S = 0.8e-3  # The white paper's limit between the two channel sets.
_LARGEST_REVERSAL_MV = 150  # No recording solutions give a larger reversal potential.


def fit_perisomatic(
    voltage: Any,
    current: Any = None,
    *,
    morphology: Any,
    borrowed: bool = False,
    spiny: bool | None = None,
    channels: str = "auto",
    junction_potential: pq.Quantity | None = None,
    celsius: float = 34.0,
    sodium_reversal: pq.Quantity = 53 * pq.mV,
    potassium_reversal: pq.Quantity = -107 * pq.mV,
    target_sweeps: Sequence[str] | None = None,
    objective: str | None = None,
    budget: str | Budget = "default",
    seed: int = 0,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> PerisomaticFit:
    """Fit a perisomatic biophysical model to one cell's responses to current steps.

    Brief pulses, or else the onsets of negative steps, set the capacitance and the axial
    resistivity. The densities of the channels and leaks are then fitted to the subthreshold steps,
    the rheobase, the f-I curve and twelve features of one firing step. Some steps are held out to
    test the model. The manual lists where this departs from the Allen Institute's method.

    Parameters
    ----------
    voltage : Compensation or neo.AnalogSignal, or a list of them
        The results of `nwbcomp.compensate`, or compensated signals in any unit of voltage.
    current : neo.AnalogSignal or a list of them, optional
        The injected current, in any unit of current. It is needed only with signals.
    morphology : path or Morphology
        The cell's reconstruction in micrometres, as an SWC file or a Neurolucida ``.asc`` file.
    borrowed : bool
        Whether the reconstruction is another cell's. The result then says so.
    spiny : bool, optional
        Whether the dendrites have spines. By default, a cell with an apical dendrite is spiny.
    channels : {"auto", "wide", "narrow", "both"}
        The set of channels, named after the spikes that it suits. By default a spiny cell gets the
        wide set and an aspiny cell the narrow set. Both sets are tried if a spiny cell's spikes are
        narrower than 0.8 ms, or an aspiny cell's are wider.
    junction_potential : Quantity, optional
        The liquid junction potential to subtract, in any unit of voltage. It is required unless
        the compensation or the acquisition program has subtracted one. Give 0 mV for traces that
        are true membrane potentials already.
    celsius : float
        The temperature of the recording, in degrees Celsius.
    sodium_reversal, potassium_reversal : Quantity
        The Nernst potentials of your solutions, in any unit of voltage. The defaults, 53 and
        -107 mV, are the white paper's.
    target_sweeps : list of str, optional
        The names of the sweeps that repeat the target step, whose twelve features are fitted. By
        default the target is a repeated long step, or else a step with regular firing a little
        above rheobase.
    objective : {"behaviour", "paper"}, optional
        ``"behaviour"`` fits the subthreshold steps, the rheobase, the f-I curve and the twelve
        features. ``"paper"`` fits only the twelve features, as the white paper does. The default
        is ``"behaviour"``, unless the budget is ``"paper"``.
    budget : {"default", "quick", "paper"} or Budget
        The size and kind of the search.
    seed : int
        The seed of the search's random numbers. The same seed gives the same model.
    workers : int, optional
        The number of threads, by default one for each core. The result does not depend on it.
    executor : Executor or distributed.Client, optional
        An executor that runs the simulations in place of the threads.
    checkpoint : path, optional
        A file in which the search is saved as it goes, and from which it resumes.
    progress : callable, optional
        A function that is called after each generation as ``progress(done, total)``.

    Returns
    -------
    PerisomaticFit
        The ``model``, its errors on held-out steps (``validation``), and the table of ``features``.

    Raises
    ------
    EstimationError
        If no step is suitable as the target, or no candidate model passes the checks.

    Warns
    -----
    NwbcompWarning
        For each of the result's `warnings`.

    Examples
    --------
    >>> bridge = nwbcomp.Bridge(resistance=25 * pq.MOhm)
    >>> block = nwbcomp.read("cell.nwb")
    >>> steps = nwbcomp.compensate(block, method=bridge, junction_potential=14 * pq.mV)[:6]
    >>> tiny = Budget(population=24, generations=(5, 3), seeds=1)  # A real fit takes far more.
    >>> fit = fit_perisomatic(steps, morphology="cell.swc", channels="wide", budget=tiny)
    >>> fit  # doctest: +ELLIPSIS
    <PerisomaticFit: wide channels, score ... on 350 pA for 0.6 s...>
    """
    cell, plan = as_morphology(morphology), Budget.named(budget)
    spiny = cell.has_apical if spiny is None else bool(spiny)
    check_channels(channels)
    objective = choose_objective(objective, plan)
    seed = check_integer(seed, "The seed", 0)
    check_integer(1 if workers is None else workers, "The number of workers", 1)
    reversals = check_reversals(sodium_reversal, potassium_reversal)
    trials = as_trials(voltage, current, junction_potential)
    catalogue = SweepCatalogue(trials)
    steps = catalogue.steps
    names = [target_sweeps] if isinstance(target_sweeps, str) else target_sweeps
    repeats = named_repeats(steps, names) if names else choose_repeats(steps)
    target = Target.of(repeats, steps, catalogue.noises)
    families = Families.of(steps, target)
    held_out = choose_held_out(families, repeats)
    families = families.without(held_out)
    behaviour = Behaviour.of(families, target)
    passive = choose_passive(catalogue, cell, spiny, [step.name for step in held_out])

    is_paper = objective == "paper"
    if not is_paper:
        target = target.relaxed(repeats)
    rest = 1e3 * (target["rest"] if is_paper else behaviour.rest)
    soma, dendrites = float(passive.soma_capacitance), float(passive.dendrite_capacitance)
    capacitances = soma, soma, dendrites, dendrites
    constants = Constants(
        float(passive.resistivity), capacitances, rest, *reversals, celsius=float(celsius)
    )
    compartments, compared = replace(cell, shape=None), None if is_paper else behaviour
    objectives = [
        Objective(compartments, name, constants, target, plan.logarithmic, compared)
        for name in channel_sets(channels, spiny, target["width"])
    ]
    early = [*passive.warnings, *list_data_warnings(trials, catalogue, target, constants)]
    if not (is_paper or families.negative):
        early.append(
            "No negative step without spikes starts near the target step's resting potential "
            f"({rest:.0f} mV), so the model's input resistance and sag are not constrained. Record "
            "negative steps from that potential, or choose another target with `target_sweeps=`."
        )
    warn(early)

    saved = Checkpoint(checkpoint, fingerprint(objectives, plan, seed))
    with (
        nullcontext(executor)
        if executor
        else ThreadPoolExecutor(workers or _count_cores()) as runner
    ):
        search = GenomeSearch(objectives, plan, seed, runner, saved, progress)
        search.run()
        level = block_level(target["fast_trough"])
        tolerated = [noise for noise in catalogue.noises if noise.plateau <= level]
        model = _choose_model(search, [trials[noise.indices[-1]] for noise in tolerated])
    model = replace(model, morphology=cell, junction_potential=catalogue.junction_potential * 1e3)
    simulator = model.simulator()
    fit = PerisomaticFit(
        model,
        target,
        model_features(simulator, target),
        passive,
        experiment_on(simulator, trials, catalogue, target.holding_for),
        {
            o.channel_set: np.hstack([[s.history for s in search.states(o, k)] for k in (0, 1)])
            for o in objectives
        },
        {"spiny": spiny, "borrowed": bool(borrowed), "channels": channels}
        | {"objective": objective, "seed": seed, "budget": asdict(plan)},
        held_out=compare_held_out(simulator, held_out, families),
        rheobases=(*behaviour.rheobase, behaviour.find_rheobase(simulator, is_fine=True)),
    )
    warn(late := fit.doubts())
    return replace(fit, warnings=(*early, *late))


def choose_objective(choice: str | None, budget: Budget) -> str:
    """Return the name of the objective, and refuse an unknown one."""
    if choice not in (None, "behaviour", "paper"):
        raise InputError(f"{choice!r} is not an objective. Use behaviour or paper.")
    return choice or ("paper" if budget == Budget.named("paper") else "behaviour")


def check_channels(choice: str) -> None:
    """Refuse an unknown choice of channel set."""
    if choice not in ("auto", "both", *CHANNEL_SETS):
        raise InputError(f"{choice!r} is not a channel set. Use auto, wide, narrow or both.")


def check_reversals(sodium: pq.Quantity, potassium: pq.Quantity) -> tuple[float, float]:
    """Return the two reversal potentials in mV, and refuse values that no solutions give."""
    high = magnitude(sodium, pq.mV, "The sodium reversal potential")
    low = magnitude(potassium, pq.mV, "The potassium reversal potential")
    if not -_LARGEST_REVERSAL_MV <= low < 0 < high <= _LARGEST_REVERSAL_MV:
        raise InputError(
            f"The reversal potentials are {high:g} mV for sodium and {low:g} mV for potassium. "
            "Give a positive value for sodium and a negative value for potassium, each within "
            f"{_LARGEST_REVERSAL_MV} mV of zero."
        )
    return high, low


def channel_sets(choice: str, spiny: bool, width: float) -> list[str]:
    """Return the channel sets to try on a cell whose spikes are `width` seconds wide."""
    if choice in CHANNEL_SETS:
        return [choice]
    if choice == "both" or (width < _NARROW_SPIKE_S if spiny else width > _NARROW_SPIKE_S):
        return list(CHANNEL_SETS)
    return ["wide" if spiny else "narrow"]


def _choose_model(search: GenomeSearch, noises: Sequence[Trial]) -> Perisomatic:
    """Return the best candidate model that repolarises throughout every noise stimulus."""
    tried = 0
    for objective, genome in search.finalists():
        model = objective.model(genome)
        cell, target, tried = model.simulator(), objective.target, tried + 1
        if not any(
            stays_depolarised(replay(cell, trial, target.holding)[0], trial.rate, target)
            for trial in noises
        ):
            return model
    cause = "fires a train of spikes in the target step and tolerates a stronger step"
    raise EstimationError(
        f"No candidate model {'repolarises throughout the noise' if tried else cause}. "
        "Check the morphology and the junction potential, or try a larger budget."
    )


def _count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
