"""The search for the circuits that explain a kernel.

There are too many hypotheses to fit them all. So each kind of rig is fitted with one kind of cell,
and the best fits are then varied in one part at a time.
"""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from nwbcomp.compensators.robust import tuning
from nwbcomp.compensators.robust.chain import filter_delay
from nwbcomp.compensators.robust.circuit import (
    CellModel,
    Place,
    Reconstruction,
    bridge_resistance,
    cell_impedance,
)
from nwbcomp.compensators.robust.features import OF_THE_CELL
from nwbcomp.compensators.robust.fit import CircuitFit, FitStart, Observation, fit_circuits
from nwbcomp.compensators.robust.priors import (
    RECORDED,
    Bridging,
    CircuitPrior,
    Givens,
    Hypothesis,
    SecondStage,
    Timing,
    prior_for,
)
from nwbcomp.core.units import Array
from nwbcomp.traces.cell_prior import ABSENT, TREES, CellKind


class CircuitSearch:
    """A search over hypotheses, which keeps the best fit of each hypothesis that it tries."""

    def __init__(self, observation: Observation, cell: CellModel, givens: Givens) -> None:
        self.observation, self.cell, self.givens = observation, cell, givens
        self._features, self._rate = observation.features, observation.basis.rate
        self._cells, self._timings = self._possible_cells(), self._possible_timings()
        self._fits: dict[Hypothesis, CircuitFit] = {}
        self._varied_from: dict[Hypothesis, float] = {}
        self._is_complete = False

    def given(self, **changes: Any) -> "CircuitSearch":
        """Return the same search with some of the given values changed."""
        givens = replace(self.givens, **changes)
        return self if givens == self.givens else CircuitSearch(self.observation, self.cell, givens)

    def rigs(self) -> list[CircuitFit]:
        """Try each kind of ordinary rig with the likeliest cell. Return the fits, best first."""
        if not self._fits:
            self._fit([self._trial(h) for h in self._kinds_of_rig(self._cells[0])])
            self._varied_from = dict.fromkeys(self._fits, self._ranked()[0].log_evidence)
        return self._ranked()

    def complete(self) -> list[CircuitFit]:
        """Try all the promising hypotheses, and return the fits, best first."""
        if not self._is_complete:
            self._fit(self._other_starts(self.rigs()))
            self._vary()
            if trials := self._slow_pipettes(self._ranked()[0]):
                self._fit(trials, patiently=True)
                self._vary()
            self._is_complete = True
        return self._ranked()

    def learn_from(self, other: "CircuitSearch") -> None:
        """Also start from the best fits of another search, which may have better optima."""
        trials = []
        for fit in other.complete()[: tuning.MOST_CONTENDERS]:
            hypothesis = fit.hypothesis
            if self.givens.current_lead is not None:
                hypothesis = replace(hypothesis, leading=False)
            if hypothesis.cell not in self._cells:
                hypothesis = replace(hypothesis, cell=self._cells[0])
            if hypothesis.timing is not Timing.UNFILTERED or self._may_be_unfiltered():
                prior = prior_for(hypothesis := self._possible(hypothesis), self.givens, self._rate)
                trials.append(_start(hypothesis, prior, fit.values, fit.sizes))
        self.complete()
        self._fit(trials)
        self._fit(self._variations_of_contenders())

    def _vary(self) -> None:
        for _ in range(tuning.MOST_VARIATIONS):
            self._fit(self._variations_of_contenders())

    def _may_be_unfiltered(self) -> bool:
        givens = self.givens
        return (
            self._features.is_abrupt
            and givens.sharp
            and not (givens.lowpass or givens.current_lead)
        )

    def _ranked(self) -> list[CircuitFit]:
        """Return the fits, best first, without those that fail to explain a cell that others do.

        Where no circuit matches the rig, a fit can gain by using its cell to model the rig's first
        moments, and treating the real cell as a discrepancy.
        """
        fits = sorted(self._fits.values(), key=lambda fit: -fit.log_evidence)
        if any(fit.sizes[OF_THE_CELL] < tuning.EXPLAINED_CELL for fit in fits):
            return [fit for fit in fits if fit.sizes[OF_THE_CELL] < tuning.UNEXPLAINED_CELL]
        return fits

    def _rival(self) -> float:
        """Return the best log evidence so far, with rare hypotheses at their low prior odds."""
        return max((fit.log_credence for fit in self._ranked()), default=-np.inf)

    def _fit(self, trials: list[FitStart], patiently: bool = False) -> None:
        rival = None if patiently else self._rival()
        for fit in fit_circuits(self.cell, self.observation, trials, rival) if trials else ():
            if fit.log_evidence >= self._fits.get(fit.hypothesis, fit).log_evidence:
                self._fits[fit.hypothesis] = fit

    def _possible_cells(self) -> list[CellKind]:
        if isinstance(self.cell, Reconstruction):
            return [CellKind.RECONSTRUCTION]
        if self.givens.model_cell:
            return [CellKind.COMPACT, *[CellKind.NONE] * self._features.is_flat]
        cells = [*TREES, CellKind.LUMPED, CellKind.COMPACT]
        if self._features.is_flat and not self.givens.driven:
            return [*cells, CellKind.NONE]
        return [*cells, CellKind.FAST] if self._features.saturates else cells

    def _possible_timings(self) -> list[Timing]:
        givens, features = self.givens, self._features
        timings = list(RECORDED) if givens.recorded or features.anticipates else []
        return [*timings, Timing.COMMAND] if features.onset > 0 or givens.sharp else timings

    def _kinds_of_rig(self, cell: CellKind, unusual: bool = False) -> list[Hypothesis]:
        leads = (False, True) if self.givens.current_lead is None else (False,)
        kinds = product(self._timings, (Bridging.KNOWN, Bridging.BALANCED), leads)
        return [Hypothesis(cell, *kind, unusual=unusual) for kind in kinds]

    def _other_starts(self, fits: list[CircuitFit]) -> list[FitStart]:
        """Return new starts for the better rigs, and for unusual rigs if the best fits poorly."""
        least = fits[0].log_evidence - tuning.WORTH_RESTARTING
        better = [
            fit.hypothesis for fit in fits[: tuning.MOST_RESTARTED] if fit.log_evidence > least
        ]
        trials = [self._trial(*pair) for pair in product(better, tuning.OTHER_STARTS)]
        if _fits_poorly(fits[0]):
            unusual = self._kinds_of_rig(self._cells[-1], unusual=True)
            trials += [self._trial(*pair) for pair in product(unusual, tuning.UNUSUAL_STARTS)]
            best = replace(fits[0].hypothesis, unusual=True)
            trials.append(self._trial(best, tuning.NARROW_START))
        return trials

    def _slow_pipettes(self, best: CircuitFit) -> list[FitStart]:
        """Return starts for a sharp electrode, whose fit improves slowly and would be given up."""
        is_large = self._features.size > tuning.SHARP_RESPONSE_OHMS
        kind = best.hypothesis
        is_suspect = kind.cell in TREES or kind.bridge is not Bridging.KNOWN or _fits_poorly(best)
        if not (is_large and is_suspect and CellKind.COMPACT in self._cells):
            return []
        plain = [
            Hypothesis(CellKind.COMPACT, t, Bridging.KNOWN, False, unusual=True)
            for t in self._timings
        ]
        starts = (1.0, 1.0, 1.0), tuning.SLOW_START
        return [self._trial(*pair) for pair in product(plain, starts)]

    def _variations_of_contenders(self) -> list[FitStart]:
        """Return variations of the best fits. A variation is retried only from a far better fit."""
        ranked, trials = self._ranked(), []
        common = [fit for fit in ranked if not fit.hypothesis.is_rare][: tuning.MOST_CONTENDERS]
        fits = [fit for fit in common if fit.log_evidence > self._rival() - tuning.CONTENDER]
        for fit in ranked[: ranked[0].hypothesis.is_rare] + fits:
            for hypothesis in self._variations(fit.hypothesis):
                if fit.log_evidence > self._varied_from.get(hypothesis, -np.inf) + tuning.CONTENDER:
                    self._varied_from[hypothesis] = fit.log_evidence
                    trials.append(self._trial(hypothesis, parent=fit))
        return trials

    def _variations(self, hypothesis: Hypothesis) -> list[Hypothesis]:
        plain, givens = replace(hypothesis, second=None), self.givens
        found = [replace(plain, cell=cell) for cell in self._cells]
        # With a dendritic tree, a fast membrane or a bridge, a tip cannot be distinguished from a
        # soma.
        simple = CellKind.LUMPED if plain.cell in TREES else plain.cell
        if simple is not CellKind.FAST and plain.bridge is Bridging.KNOWN and not givens.model_cell:
            found.append(replace(plain, cell=simple, second=SecondStage.TIP))
        if plain.cell in TREES:
            found.append(replace(plain, second=SecondStage.WALL))
        if plain.timing in RECORDED and givens.sharp:  # Otherwise the filter hides the first stage.
            found.append(replace(plain, second=SecondStage.SERIES))
        found += [replace(plain, bridge=bridge) for bridge in Bridging]
        if plain.timing is not Timing.UNFILTERED:
            found.append(replace(hypothesis, unusual=not plain.unusual))
            found += [replace(hypothesis, timing=timing) for timing in self._timings]
            if givens.current_lead is None:
                found.append(replace(hypothesis, leading=not plain.leading))
        if self._may_be_unfiltered():
            bridge = Bridging.KNOWN if plain.bridge is Bridging.FREE else plain.bridge
            bare = [Hypothesis(c, Timing.UNFILTERED, bridge, False) for c in self._cells[:4]]
            found += bare + [
                replace(h, second=SecondStage.TIP) for h in bare[2:] if bridge is Bridging.KNOWN
            ]
        return [other for other in map(self._possible, found) if other != hypothesis]

    def _possible(self, hypothesis: Hypothesis) -> Hypothesis:
        """Free the bridge of an unusual rig with a current lead, unless a resistance is known.

        A current lead and a bridge shape an edge alike. Little but the bridge's prior would
        distinguish them, and the estimate would then not move by exactly as much as the bridge is
        turned.
        """
        is_blind = self.givens.bridge is None and self.givens.resistance is None
        is_free = hypothesis.unusual and hypothesis.leading and is_blind
        return replace(hypothesis, bridge=Bridging.FREE) if is_free else hypothesis

    def _trial(
        self,
        hypothesis: Hypothesis,
        factors: tuple[float, float, float] = (1.0, 1.0, 1.0),
        parent: CircuitFit | None = None,
    ) -> FitStart:
        """Return a start at the prior, with the corner, capacitance and bridge times `factors`."""
        is_balanced = hypothesis.bridge is not Bridging.KNOWN
        hypothesis, features = self._possible(hypothesis), self._features
        prior = prior_for(hypothesis, self.givens, self._rate)
        inherits = parent is not None and _has_same_rig(parent.hypothesis, hypothesis)
        is_near = parent is not None and (inherits or _is_simpler(hypothesis, parent.hypothesis))
        if parent and is_near and parent.hypothesis.cell is hypothesis.cell:
            return _start(hypothesis, prior, parent.values, parent.sizes)
        values = prior.mean.copy()
        values[Place.FREE_BRIDGE] = 0
        values[[Place.LOG_CORNER, Place.LOG_CAPACITANCE]] += np.log(factors[:2])
        if hypothesis.unusual and hypothesis.timing is Timing.COMMAND:
            filtering = filter_delay(values[Place.LOG_CORNER], values[Place.LOG_POLES])
            values[Place.DELAY] = (features.onset + 0.5) / self._rate - filtering
        net = self._match_cell(values, hypothesis.cell, max(factors[1], 1))
        if is_balanced:  # A current lead fills in the bridge's dip.
            least = max(2 * features.dip, abs(net), tuning.RESISTANCE_OHMS[0] / 2) - min(net, 0)
            values[Place.LOG_BRIDGE] = np.log(least * factors[2] * (1 + hypothesis.leading))
        if parent and inherits:
            kept = [
                *range(Place.LOG_RESISTANCE),
                *range(Place.LOG_CAPACITANCE, Place.LOGIT_TIP_SHARE),
            ]
            values[kept] = parent.values[kept]
        pipette = max(net + float(bridge_resistance(values)), features.size / tuning.START_DIVISOR)
        values[Place.LOG_RESISTANCE] = np.log(pipette)
        if not inherits:  # A high resistance starts with a more ordinary time constant.
            values[Place.LOG_CAPACITANCE] -= (
                max(np.log(pipette / tuning.ANY_RESISTANCE_OHMS[0]), 0) / 2
            )
        return _start(hypothesis, prior, values)

    def _match_cell(self, values: Array, kind: CellKind, slowness: float) -> float:
        """Scale the cell in `values` to the measured rise, and return the remaining ohms."""
        times = slowness * np.array(tuning.START_TIMES_S)
        reached, seen = cell_impedance(self.cell, values[None], times)[0], self._features.at(times)
        if kind not in (CellKind.NONE, CellKind.FAST):
            rise = max(seen[1] - seen[0], self._features.slope * (times[1] - times[0]))
            smaller = rise / (reached[1] - reached[0])
            last = Place.CELL + 1 if kind is CellKind.RECONSTRUCTION else None
            values[Place.CELL : last] -= np.log(smaller)
            reached = reached * smaller
        return seen[0] - reached[0]


def _start(hypothesis: Hypothesis, prior: CircuitPrior, values: Array, *sizes: Array) -> FitStart:
    """Return a start near `values`, with the bridge moved to the hypothesis's own parameter."""
    is_kept = prior.loading.any(axis=1) & (values != ABSENT) & (values != 2 * ABSENT)
    bridge, values = bridge_resistance(values), np.where(is_kept, values, prior.mean)
    if hypothesis.bridge is Bridging.FREE:
        values[Place.FREE_BRIDGE] = bridge - np.exp(values[Place.LOG_BRIDGE])
    elif hypothesis.bridge is Bridging.BALANCED:
        least = tuning.RESISTANCE_OHMS[0] / tuning.START_DIVISOR
        values[Place.LOG_BRIDGE] = np.log(np.maximum(bridge, least))
    return FitStart(hypothesis, prior, values, *sizes)


def _fits_poorly(fit: CircuitFit) -> bool:
    return bool(np.any((fit.sizes / tuning.LEAST_DISCREPANCY)[:OF_THE_CELL] > tuning.POOR_FIT))


def _has_same_bridge(first: Hypothesis, second: Hypothesis) -> bool:
    return first.bridge is second.bridge or Bridging.FREE in (first.bridge, second.bridge)


def _has_same_rig(first: Hypothesis, second: Hypothesis) -> bool:
    """Return whether the rig fitted under one hypothesis is a good start for the other."""
    stages = {first.second, second.second}
    return (
        (first.timing, first.leading) == (second.timing, second.leading)
        and (len(stages) == 1 or stages == {None, SecondStage.WALL})
        and _has_same_bridge(first, second)
    )


def _is_simpler(first: Hypothesis, second: Hypothesis) -> bool:
    """Return whether `first` is `second` without its filter and other parts but the bridge."""
    bare = Hypothesis(second.cell, Timing.UNFILTERED, first.bridge, False)
    return first == bare and _has_same_bridge(first, second)
