"""Choosing a cell's sweeps, fitting an integrate-and-fire model to some and scoring the rest."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import quantities as pq

from nwbcomp.core.errors import EstimationError, InputError
from nwbcomp.io.selection import listing
from nwbcomp.models.spiking.evaluation import Evaluation, evaluate_sweeps
from nwbcomp.models.spiking.sweeps import SpikingSweep, group_repeats
from nwbcomp.pipeline.compensated_file import CompensatedFile

# The coincidence factor is 0 for chance and 1 for a perfect prediction. Below this, we warn.
_LEAST_COINCIDENCE = 0.1
_FEWEST_HELD_OUT_SPIKES = 10  # With fewer, a score is mostly chance.


@dataclass(frozen=True, eq=False)
class ValidatedModel:
    """One cell's model, with the data that it was fitted to and its scores on the held-out data.

    Attributes
    ----------
    model : EIF or GIF
    evaluation : Evaluation or None
        The scores on held-out data, if any were held out. Its table ``sweeps`` lists those data.
    training : pandas.DataFrame
        The parts of the sweeps that were fitted.
    electrode : str or None
    settings : mapping
        The settings of the fit.
    name, run : str or None
        The model's name in the file, and the name of the compensation that it was fitted to.
    """

    model: Any
    evaluation: Evaluation | None
    training: pd.DataFrame
    electrode: str | None
    settings: Mapping[str, Any]
    name: str | None = None
    run: str | None = None

    @property
    def measurement(self) -> Any:
        """The curves and standard errors that were measured while fitting the model."""
        if self.model.measurement is None:
            raise InputError(
                "This model was not fitted, so it has no curves. Use fit_eif or fit_gif."
            )
        return self.model.measurement


@dataclass(frozen=True)
class Split:
    """For each sweep, the number of leading samples that are fitted. The rest is held out."""

    cuts: tuple[int, ...]

    @classmethod
    def by_sweep(cls, sweeps: Sequence[SpikingSweep], held_out: Sequence[int]) -> "Split":
        """Hold out the whole sweeps at the positions `held_out`."""
        return cls(tuple(0 if k in held_out else len(s.voltage) for k, s in enumerate(sweeps)))

    @classmethod
    def by_share(cls, sweeps: Sequence[SpikingSweep], share: float) -> "Split":
        """Hold out about `share` of the stimulus, but never a current that is also fitted.

        Whole sweeps are held out if possible, the most repeated current first, since repeats show
        the cell's reliability. Otherwise the end of every sweep is held out.
        """
        groups = sorted(group_repeats(sweeps), key=lambda group: (-len(group), -group[0]))
        sizes = [float(np.mean([len(sweeps[k].peaks) for k in group])) for group in groups]
        wanted, taken, held_out = share * sum(sizes), 0.0, []
        for group, size in zip(groups, sizes, strict=True):
            if abs(taken + size - wanted) < abs(taken - wanted) and taken + size < sum(sizes):
                taken += size
                held_out += group
        if taken >= _FEWEST_HELD_OUT_SPIKES:
            return cls.by_sweep(sweeps, held_out)
        return cls(tuple(round(len(sweep.voltage) * (1 - share)) for sweep in sweeps))

    def training(self, sweeps: Sequence[SpikingSweep]) -> list[SpikingSweep]:
        """Return the parts of the sweeps that are fitted."""
        return [
            replace(
                s, voltage=s.voltage[:cut], current=s.current[:cut], peaks=s.peaks[s.peaks < cut]
            )
            for s, cut in zip(sweeps, self.cuts, strict=True)
            if cut > 1
        ]

    def validation(self, sweeps: Sequence[SpikingSweep]) -> dict[int, float]:
        """Return the start in seconds of each held-out part, by the position of its sweep."""
        return {
            position: cut / sweep.rate
            for position, (sweep, cut) in enumerate(zip(sweeps, self.cuts, strict=True))
            if sweep.recorded[cut:].any()
        }


def fit_cell(
    cell: CompensatedFile,
    fit: Callable[[Sequence[SpikingSweep]], Any],
    settings: Mapping[str, Any],
    held_out: Collection[str] | None,
) -> ValidatedModel:
    """Fit one electrode, and validate on the sweeps `held_out` or else on a fraction of all."""
    by_name, warnings = _spiking_sweeps(cell)
    names, sweeps = list(by_name), list(by_name.values())
    if held_out is None:
        split = Split.by_share(sweeps, settings["hold_out"])
    else:
        chosen = [k for k, name in enumerate(names) if name in held_out]
        if len(chosen) in (0, len(names)):
            raise EstimationError(
                f"{'All' if chosen else 'None'} of the sweeps with spikes ({listing(names)}) are "
                "named for validation. Name some of them."
            )
        split = Split.by_sweep(sweeps, chosen)
        if any(0 < len(set(group) & set(chosen)) < len(group) for group in group_repeats(sweeps)):
            warnings.append(
                "A validation sweep repeats a current that was fitted, so the scores flatter the "
                "model. Hold out every repeat of that current."
            )
    model = fit(split.training(sweeps))
    evaluation = None
    if starts := split.validation(sweeps):
        scored = [sweeps[position] for position in starts]
        scoring = settings["precision_s"] * pq.s, settings.get("seed", 0)
        evaluation = evaluate_sweeps(model, scored, np.array(list(starts.values())), *scoring)
        evaluation.sweeps.insert(0, "sweep", [names[position] for position in starts])
        warnings += _validation_warnings(evaluation)
    parts = zip(names, sweeps, split.cuts, strict=True)
    training = pd.DataFrame(
        [(name, 0.0, cut / sweep.rate * 1e3) for name, sweep, cut in parts if cut],
        columns=["sweep", "start_ms", "stop_ms"],
    )
    measurement = replace(model.measurement, warnings=(*model.measurement.warnings, *warnings))
    model = replace(model, measurement=measurement)
    return ValidatedModel(model, evaluation, training, cell.records[0].electrode_name, settings)


def _spiking_sweeps(cell: CompensatedFile) -> tuple[dict[str, SpikingSweep], list[str]]:
    """Return an electrode's sweeps with spikes (only noise, if there is any), and warnings."""
    sweeps = {}
    for record, result in zip(cell.records, cell.results, strict=True):
        sweep = SpikingSweep.from_signals(result.voltage, result.injected)
        if len(sweep.peaks) and np.nanmax(sweep.current) > np.nanmin(sweep.current):
            sweeps[record.name] = sweep
    if not sweeps:
        raise EstimationError(
            "No compensated sweep has spikes under a changing current. A good model needs 50 "
            "spikes or more, evoked by a fluctuating current (see nwbcomp stimulus)."
        )
    if any(sweep.fluctuates for sweep in sweeps.values()):
        sweeps = {name: sweep for name, sweep in sweeps.items() if sweep.fluctuates}
    warnings, records = [], [record for record in cell.records if record.name in sweeps]
    bad = [record for record in records if record.verdict == "bad"]
    if 0 < len(bad) < len(records):
        names = [record.name for record in bad]
        warnings.append(f"{listing(names)} failed the compensation's checks and went unused.")
        sweeps = {name: sweep for name, sweep in sweeps.items() if name not in names}
    if unsure := [r for r in records if r.name in sweeps and r.verdict in ("doubtful", "bad")]:
        warnings.append(
            "The model rests on a compensation that is in doubt in "
            f"{listing([record.name for record in unsure])}. {' '.join(unsure[0].quality_reasons)}"
        )
    return sweeps, warnings


def _validation_warnings(evaluation: Evaluation) -> Iterator[str]:
    if not evaluation.rate > 0:
        yield "The held-out data have no spikes, so the model's firing is not validated."
    elif not evaluation.coincidence >= _LEAST_COINCIDENCE:
        yield (
            "The model predicts the held-out spikes hardly better than chance (coincidence "
            f"{evaluation.coincidence:.2f}). Check that the current fluctuates and that the cell "
            "is stable."
        )
