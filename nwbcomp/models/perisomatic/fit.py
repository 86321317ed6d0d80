"""From a cell's sweeps and its morphology to a scored model."""

import os
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import quantities as pq

from nwbcomp.core.errors import EstimationError, InputError, NwbcompWarning
from nwbcomp.models.perisomatic.budget import Budget, check_count
from nwbcomp.models.perisomatic.channels import CHANNEL_SETS
from nwbcomp.models.perisomatic.checkpoint import Checkpoint
from nwbcomp.models.perisomatic.experiment import experiment_on, replay
from nwbcomp.models.perisomatic.model import Perisomatic, as_morphology
from nwbcomp.models.perisomatic.objective import Objective, model_features, stays_depolarised
from nwbcomp.models.perisomatic.outcome import PerisomaticFit, doubts_about_data
from nwbcomp.models.perisomatic.passive import passive_from
from nwbcomp.models.perisomatic.search import Search, fingerprint
from nwbcomp.models.perisomatic.simulator import Constants
from nwbcomp.models.perisomatic.survey import Survey
from nwbcomp.models.perisomatic.target import Target, choose_repeats, named_repeats
from nwbcomp.models.perisomatic.trials import Trial, as_trials

_NARROW = 0.8e-3


def fit_perisomatic(
    voltage: Any,
    current: Any = None,
    *,
    morphology: Any,
    spiny: bool | None = None,
    channels: str = "auto",
    junction_potential: pq.Quantity | None = None,
    celsius: float = 34.0,
    target_sweeps: Sequence[str] | None = None,
    budget: str | Budget = "default",
    seed: int = 0,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> PerisomaticFit:
    """Fit a perisomatic biophysical model to one cell's responses to current steps.

    Brief pulses, if there are any, set the capacitance and the axial resistivity. The densities of
    the channels and leaks are then fitted to twelve features of one step, and every sweep is
    replayed on the model.

    Parameters
    ----------
    voltage, current
        The results of `nwbcomp.compensate`; or compensated signals, or lists of them.
    morphology : path or Morphology
        The cell's SWC reconstruction.
    spiny : bool, optional
        Whether the dendrites have spines. By default, whether there is an apical dendrite.
    channels : {"auto", "wide", "narrow", "both"}
        By default wide for a spiny cell and narrow for an aspiny one, and both if the spikes' width
        is on the other side of 0.8 ms.
    junction_potential : Quantity, optional
        Subtracted from the voltage, unless the compensation has done so. By default the paper's
        14 mV. Give 0 mV for traces that are true membrane potentials already.
    celsius : float
        The temperature of the recording.
    target_sweeps : list of str, optional
        The names of the repeats to fit, in place of the paper's rules.
    budget : {"default", "quick", "paper"} or Budget
    seed : int
    workers : int, optional
        The number of threads; by default one for each core. The result does not depend on it.
    executor : optional
        Used in place of threads: a ``concurrent.futures`` executor or a Dask client.
    checkpoint : path, optional
        A file in which the search is saved as it goes, and from which it resumes.
    progress : callable, optional
        Called after each generation with the simulations done and their total.

    Returns
    -------
    PerisomaticFit

    Raises
    ------
    EstimationError
        If no step is fit to be the target, or no organism passes the checks.

    Warns
    -----
    NwbcompWarning
        For each of the result's `warnings`.
    """
    cell, plan = as_morphology(morphology), Budget.named(budget)
    spiny = cell.has_apical if spiny is None else bool(spiny)
    check_channels(channels)
    check_count(seed, "the seed", 0)
    check_count(1 if workers is None else workers, "the number of workers", 1)
    trials = as_trials(voltage, current, junction_potential)
    survey = Survey(trials)
    target = _target(survey, target_sweeps)
    passive = passive_from(survey.pulses.decay(), cell, spiny)
    soma, dendrites = float(passive.soma_capacitance), float(passive.dendrite_capacitance)
    constants = Constants(
        float(passive.resistivity),
        (soma, soma, dendrites, dendrites),
        target["rest"] * 1e3,
        celsius=float(celsius),
    )
    objectives = [
        Objective(replace(cell, shape=None), name, constants, target, plan.logarithmic)
        for name in channel_sets(channels, spiny, target["width"])
    ]
    early = [*passive.warnings, *doubts_about_data(trials, survey, target, constants)]
    _warn(early)

    saved = Checkpoint(checkpoint, fingerprint(objectives, plan, int(seed)))
    with nullcontext(executor) if executor else ThreadPoolExecutor(workers or _cores()) as pool:
        search = Search(objectives, plan, int(seed), pool, saved, progress)
        search.run()
        model = _first_to_bear(search, [trials[p.trials[-1]] for p in survey.noises])
    model = replace(model, morphology=cell, junction_potential=survey.junction_potential * 1e3)
    fit = PerisomaticFit(
        model,
        target,
        model_features(model.simulator(), target),
        passive,
        experiment_on(model.simulator(), trials, survey, target.holding),
        {
            o.channel_set: np.hstack([[s.history for s in search.states(o, k)] for k in (0, 1)])
            for o in objectives
        },
        {"spiny": spiny, "channels": channels, "seed": int(seed), "budget": asdict(plan)},
    )
    _warn(fit.doubts())
    return replace(fit, warnings=(*early, *fit.doubts()))


def check_channels(choice: str) -> None:
    """Refuse an unknown choice of channel set."""
    if choice not in ("auto", "both", *CHANNEL_SETS):
        raise InputError(f"{choice!r} is no choice of channels. Use auto, wide, narrow or both.")


def channel_sets(choice: str, spiny: bool, width: float) -> list[str]:
    """The sets to try on a cell whose spikes are `width` seconds wide."""
    if choice in CHANNEL_SETS:
        return [choice]
    if choice == "both" or (width < _NARROW if spiny else width > _NARROW):
        return list(CHANNEL_SETS)
    return ["wide" if spiny else "narrow"]


def _target(survey: Survey, names: Sequence[str] | None) -> Target:
    names = [names] if isinstance(names, str) else names
    repeats = named_repeats(survey.steps, names) if names else choose_repeats(survey.steps)
    return Target.of(repeats, survey.steps, survey.highest_noise)


def _first_to_bear(search: Search, noises: Sequence[Trial]) -> Perisomatic:
    """The best organism that repolarises throughout every noise."""
    tried = 0
    for objective, genome in search.finalists():
        model = Perisomatic(
            objective.morphology, objective.channel_set, objective.constants, genome
        )
        cell, target, tried = model.simulator(), objective.target, tried + 1
        if not any(
            stays_depolarised(replay(cell, trial, target.holding)[0], trial.rate, target)
            for trial in noises
        ):
            return model
    cause = "fires a train of spikes on the target step and bears a stronger one"
    raise EstimationError(
        f"no organism {'repolarises throughout the noise' if tried else cause}, so there is no "
        "model. Check the morphology and the junction potential, or try a larger budget."
    )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _warn(doubts: Sequence[str]) -> None:
    for doubt in doubts:
        warnings.warn(doubt, NwbcompWarning, stacklevel=3)
