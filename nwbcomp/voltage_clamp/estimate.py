"""Stage 4: each sweep's resistance, its cell, and the bandwidth of its correction."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, permutations

import neo
import numpy as np

from nwbcomp.analysis.membrane.checks import AlteredTransientError
from nwbcomp.compensators.robust.tracking import window_centres
from nwbcomp.compensators.robust.tuning import CLEAR_ERRORS
from nwbcomp.core.electrode import ACCESS, Electrode, Kernel, Parameter, Skipped
from nwbcomp.core.errors import EstimationError, InputError
from nwbcomp.core.segments import ELECTRODE
from nwbcomp.core.sweep import AccessMeasurement
from nwbcomp.core.units import Array
from nwbcomp.voltage_clamp.access import (
    AccessSource,
    AccessTrack,
    PulseSource,
    outside_sources,
    reconcile,
)
from nwbcomp.voltage_clamp.kernels import PassiveSoma, RecordingChain, lowpass_gain
from nwbcomp.voltage_clamp.settings import ONE_COMPARTMENT, ClampSettings
from nwbcomp.voltage_clamp.sweeps import RigSetting, SweepSurvey, with_given
from nwbcomp.voltage_clamp.transients import DIAL_ERROR, fit_cells, warn_if_off

#: The remedy for a transient that shows the amplifier's compensation.
STATE_COMPENSATION = (
    "If the amplifier was compensating, give its settings as `whole_cell_capacitance=`, "
    "`series_compensation=` and `resistance=` (for a file, a setting of the default method)."
)

_NO_ACCESS = (
    "Nothing in these sweeps measures the access resistance. Record a test pulse of 5 to 10 mV "
    "in each sweep, give the cell's membrane test or its current clamp with these sweeps, or "
    "give `resistance=` (for a file, a setting of the default method). If other sweeps have the "
    "pulses, read those too (`sweeps=`)."
)
_UNKNOWN_SHARE = (
    "Whole-cell compensation was on, and nothing states whether the series resistance was "
    "compensated too. If it was, then too much has been corrected. Give `series_compensation=`, "
    "which is 0 if it was off."
)
_UNKNOWN_TIME = (
    "The access resistance comes from other sweeps, but the sweeps' start times overlap. The "
    "time between them is therefore unknown, and the resistance may have changed. Give each "
    "sweep its true start time, or a test pulse."
)

_OVERLAP_SHARE = 0.5  # Start times that were only rounded overlap by less than this fraction.
_WINDOW_S = 2.0  # The access is reported at about this interval within a sweep.
# The noise may grow by this factor, or further while it stays below this fraction of the currents.
_NOISE_GROWTH, _NOISE_SHARE = 2.0, 0.02
# Below these bandwidths, even a slow synapse is blunted. The widest bandwidth is limited to a
# fraction of the sampling rate.
_BANDWIDTHS_HZ = np.array([250, 350, 500, 700, 1e3, 1.4e3, 2e3, 3e3, 4e3, 6e3, 10e3])
_WIDEST_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class ClampEstimate:
    """Everything that a sweep's correction needs besides its samples.

    Attributes
    ----------
    electrode : Electrode
        The electrode estimate. Its ``resistance`` is the part of the ``access_resistance`` that the
        amplifier did not compensate.
    cell, assumed : PassiveSoma
        The best estimate of the cell, and the cell that the chosen method assumes.
    is_tested, is_cell_fitted : bool
        Whether test pulses confirm this sweep's transient, and whether any pulse gave the cell.
    bandwidth, noise_growth : float
        The correction's corner in hertz, and the factor by which it raises the RMS of the noise.
    """

    electrode: Electrode
    cell: PassiveSoma
    assumed: PassiveSoma
    is_tested: bool
    is_cell_fitted: bool
    chain: RecordingChain
    bandwidth: float = np.nan
    noise_growth: float = np.nan

    @property
    def resistance(self) -> float:
        """The sweep's typical resistance in ohms."""
        return float(np.median(self.electrode.resistance))


def estimate_clamp(
    segments: Sequence[neo.Segment],
    settings: ClampSettings,
    measurements: Iterable[AccessMeasurement] = (),
) -> list[ClampEstimate | Skipped]:
    """Return an estimate for each of one electrode's sweeps, or why it has none."""
    surveys, found = {}, dict[int, ClampEstimate | Skipped]()
    for k, segment in enumerate(segments):
        try:
            surveys[k] = SweepSurvey.of(segment)
        except InputError as error:
            found[k] = Skipped(str(error), segment.name, segment.annotations.get(ELECTRODE))
    groups: dict[RigSetting, dict[int, SweepSurvey]] = defaultdict(dict)
    by_time = dict(sorted(surveys.items(), key=lambda item: item[1].start))
    is_timed = all(
        later.start - one.start > (1 - _OVERLAP_SHARE) * one.duration
        for one, later in pairwise(by_time.values())
    )
    for k, survey in _in_order(by_time if is_timed else surveys, settings).items():
        groups[survey.amplifier][k] = survey
    evidence = _ClampEvidence(segments, groups, settings, measurements, is_timed)
    for group in groups.values():
        estimates = {}
        for k, survey in group.items():
            try:
                estimates[k] = evidence.estimate(k, survey)
            except EstimationError as error:
                found[k] = Skipped(str(error), survey.name, survey.electrode_name)
        found |= _with_bandwidth(estimates, group, settings)
    return [found[k] for k in range(len(segments))]


def _in_order(surveys: dict[int, SweepSurvey], settings: ClampSettings) -> dict[int, SweepSurvey]:
    """Apply the user's settings, and let sweeps follow one another even if their times do not."""
    is_switched = any(survey.amplifier.hidden for survey in surveys.values())
    ordered, end = {}, -np.inf
    for k, survey in surveys.items():
        amplifier = with_given(survey.amplifier, settings, is_switched)
        ordered[k] = replace(survey, amplifier=amplifier, start=max(survey.start, end))
        end = ordered[k].start + survey.duration
    return ordered


class _ClampEvidence:
    """All the evidence on one electrode's access resistance and on its cell."""

    def __init__(
        self,
        segments: Sequence[neo.Segment],
        groups: Mapping[RigSetting, Mapping[int, SweepSurvey]],
        settings: ClampSettings,
        measurements: Iterable[AccessMeasurement],
        is_timed: bool,
    ) -> None:
        self._settings, self._is_timed = settings, is_timed
        self._calm = {
            amplifier: {k: s.start for k, s in group.items() if s.pulses and not s.is_disturbed}
            for amplifier, group in groups.items()
        }
        self._outside = [m for m in measurements if m.is_sound and m.resistance > 0 and m.error > 0]
        sources = outside_sources(self._outside)
        self._chains, self._failures = {}, dict[int, EstimationError]()
        # Sweeps with a hidden transient come last, since the others must first give the dial's
        # setting.
        for amplifier, group in sorted(groups.items(), key=lambda item: bool(item[0].hidden)):
            dial = settings.resistance or amplifier.dial or 0.0
            start = min(one.start for one in group.values())
            if amplifier.hidden and sources and not dial:
                dial = float(AccessTrack(reconcile(sources)).at(np.array([start]), -2)[0][0])
            chain = RecordingChain.usual(amplifier.rate, amplifier.corner)
            self._chains[amplifier] = chain.hiding(amplifier.hidden, dial * amplifier.kept)
            if dial or not amplifier.hidden:
                fits, failures = fit_cells(segments, group, self._chains[amplifier])
                fits = [warn_if_off(segments, group, x) if amplifier.hidden else x for x in fits]
                sources += [PulseSource.of(fit, group) for fit in fits]
                self._failures |= failures
            if not amplifier.hidden:
                sources = self._without_compensated(sources)
        sources = reconcile(sources)
        self._track = AccessTrack(sources) if sources else None
        self._fitted = [one for one in sources if isinstance(one, PulseSource)]
        self._own = {k: source for source in self._fitted for k in source.sweeps.tolist()}

    def _without_compensated(self, sources: list[AccessSource]) -> list[AccessSource]:
        """Return the sources without the fits that lack part of another fit's charge."""
        fitted, failed = [one for one in sources if isinstance(one, PulseSource)], set()
        calm = [one for one in fitted if self._calm[one.amplifier]]
        for one, other in permutations(calm, 2):
            try:
                one.fit.check_charge(other.fit)
            except AlteredTransientError as error:
                self._failures |= dict.fromkeys(one.sweeps.tolist(), error)
                failed.add(one)
        return [one for one in sources if one not in failed]

    def estimate(self, k: int, survey: SweepSurvey) -> ClampEstimate:
        """Return a sweep's estimate, or raise `EstimationError` if it cannot be corrected."""
        amplifier, middle = survey.amplifier, survey.start + survey.duration / 2
        electrode, added = self._electrode(k, survey)
        resistance, chain = float(np.median(electrode.resistance)), self._chains[amplifier]
        chain = chain.hiding(chain.hidden, chain.dial or resistance)
        source = self._own.get(k) or self._own.get(self._nearest_calm(k, survey))
        if source := source or self._nearest_fit(middle, amplifier):
            cell = source.cell_at(survey.start + survey.pulses[0].time if survey.pulses else middle)
            cell = replace(cell, excess=cell.excess + added)
            electrode = electrode.warned(*source.fit.warnings)
            if (source.amplifier.rate, source.amplifier.corner) == amplifier[:2]:
                chain = replace(chain, values=source.fit.chain.values, poles=source.fit.chain.poles)
        else:
            cell = self._guess_cell(middle, amplifier)
        if amplifier.hidden and amplifier.share is None:
            electrode = electrode.warned(_UNKNOWN_SHARE)
        if self._fitted and not (self._is_timed or k in self._own):
            electrode = electrode.warned(_UNKNOWN_TIME)
        electrode = replace(electrode, notes=(*electrode.notes, *_notes_on(chain, amplifier)))
        is_one = self._settings.method == ONE_COMPARTMENT
        assumed = cell.as_one_compartment(resistance) if is_one else cell
        is_tested = k in self._own or (survey.is_disturbed and bool(self._calm[amplifier]))
        return ClampEstimate(electrode, cell, assumed, is_tested, source is not None, chain)

    def _electrode(self, k: int, survey: SweepSurvey) -> tuple[Electrode, float]:
        """Return the resistance over time, and by how much a given value exceeds the measured."""
        amplifier, given, is_own = survey.amplifier, self._settings.resistance, k in self._own
        kept, times = amplifier.kept, window_centres(np.array([0, survey.duration]), _WINDOW_S)
        notes, warnings, added = list[str](), list[str](), 0.0
        if unused := self._check_pulse(k, survey):
            # With the transient hidden, a pulse that fails puts the stated settings in doubt.
            (warnings if amplifier.hidden else notes).append(unused)
        if self._track:
            access, spread = self._track.at(survey.start + times, k)
        elif given := given or amplifier.dial:
            access, spread = np.full((2, len(times)), [[given], [DIAL_ERROR * given]])
        else:
            raise EstimationError(f"{_NO_ACCESS} {unused or ''}".strip())
        # A dial compensates a fixed resistance, so the whole error falls on the remainder, unless
        # the sweep's pulses measure that remainder directly.
        error = spread * kept if is_own else np.hypot(spread, DIAL_ERROR * (1 - kept) * access)
        if given and not (is_own and amplifier.hidden):
            notes.append(f"The access resistance was given as {given / 1e6:.3g} MOhm.")
            warnings += _check_given(given, access, spread)
            error = np.hypot(error, (given - access) * kept)
            added = float(np.median(given - access)) * kept * is_own
            access = np.full(len(times), given)
        elif not is_own:
            notes.append("The access resistance comes from the cell's other sweeps.")
        kernels = {"drop": Kernel(access[:, None] * kept)}
        parameters = {
            "resistance": Parameter(access * kept, "ohms", error),
            ACCESS: Parameter(access, "ohms", np.maximum(spread, error)),
        }
        electrode = Electrode(amplifier.rate, times, kernels, parameters, notes=tuple(notes))
        return electrode.warned(*warnings), added

    def _check_pulse(self, k: int, survey: SweepSurvey) -> str | None:
        """Return why a sweep's test pulse is unusable. Raise if the amplifier is the cause.

        A sweep without an undisturbed pulse is assumed to be recorded like the nearest sweep with
        one.
        """
        if k in self._own:
            return None
        nearest = self._nearest_calm(k, survey)
        failure = self._failures.get(nearest)
        if (
            self._calm[survey.amplifier]
            and isinstance(failure, AlteredTransientError)
            and not survey.amplifier.hidden
        ):
            where = "" if nearest == k else "The nearest test pulse is unusable. "
            raise EstimationError(f"{where}{failure.finding} {STATE_COMPENSATION}")
        if not survey.step:
            return None
        why = failure.finding if isinstance(failure, AlteredTransientError) else failure
        if survey.is_disturbed:
            why = "A synaptic or voltage-gated current disturbs the pulse. Give more sweeps."
        if not survey.pulses:
            why = "The pulse is clipped. Lower the amplifier's gain, or use a smaller step."
        why = why or (
            "Whole-cell compensation hides the pulse, and the resistance on its dial is unknown."
        )
        return f"The sweep's test pulse was not used. {why}"

    def _nearest_calm(self, k: int, survey: SweepSurvey) -> int:
        """Return the nearest sweep with a calm pulse that was recorded alike, or else this one."""
        starts = self._calm[survey.amplifier]
        return min(starts, key=lambda n: abs(starts[n] - survey.start), default=k)

    def _nearest_fit(self, time: float, amplifier: RigSetting) -> PulseSource | None:
        """Prefer a fit without warnings, and then one that was recorded alike."""
        return min(
            self._fitted,
            key=lambda one: (
                bool(one.fit.warnings),
                one.amplifier != amplifier,
                np.abs(one.times - time).min(),
            ),
            default=None,
        )

    def _guess_cell(self, time: float, amplifier: RigSetting) -> PassiveSoma:
        """Return the cell from current clamp, from a membrane test, or from the dial if any."""
        nearest = sorted(self._outside, key=lambda one: abs(one.time - time))
        if parts := next((one.cell for one in nearest if one.cell), None):
            return PassiveSoma(parts[0], parts[1], np.array(parts[2:]))
        if test := next((one for one in nearest if one.capacitance > 0), None):
            return PassiveSoma.typical(test.capacitance, np.nan_to_num(1 / test.input_resistance))
        return PassiveSoma(amplifier.hidden or 0.0)


def _check_given(given: float, measured: Array, error: Array) -> list[str]:
    if np.all(np.abs(given - measured) <= CLEAR_ERRORS * error):
        return []
    return [
        f"The access resistance was given as {given / 1e6:.3g} MOhm, but the recording shows "
        f"{np.median(measured) / 1e6:.3g} +- {np.median(error) / 1e6:.2g} MOhm. Leave the given "
        "value out, unless you know that it is right."
    ]


def _notes_on(chain: RecordingChain, amplifier: RigSetting) -> list[str]:
    notes = []
    if amplifier.share:
        notes.append(
            f"The amplifier compensated {amplifier.share:.0%} of the series resistance, and only "
            "the rest was corrected."
        )
    if chain.hidden:
        notes.append(
            f"Whole-cell compensation hid the charging of {chain.hidden * 1e12:.3g} pF, and its "
            f"dial was assumed to be at {chain.dial / amplifier.kept / 1e6:.3g} MOhm. The "
            "corrected current does not include that charging."
        )
    return notes


def _with_bandwidth(
    estimates: dict[int, ClampEstimate], surveys: Mapping[int, SweepSurvey], settings: ClampSettings
) -> dict[int, ClampEstimate]:
    """Give sweeps that were recorded alike one bandwidth, so that they can be compared."""
    bandwidth, target = settings.lowpass, settings.target or 0.0
    if bandwidth is None and estimates:
        typical = sorted(estimates.values(), key=lambda one: one.resistance)[len(estimates) // 2]
        spectrum = np.median([surveys[k].spectrum for k in estimates], axis=0)
        noise, size = np.sqrt(spectrum.sum()), np.median([surveys[k].size for k in estimates])
        allowed = max(_NOISE_GROWTH * noise, _NOISE_SHARE * size)
        corners = _BANDWIDTHS_HZ[_WIDEST_SHARE * typical.chain.rate >= _BANDWIDTHS_HZ]
        quiet = [x for x in corners if _growth(typical, spectrum, x, target) * noise <= allowed]
        bandwidth = float(max(quiet, default=corners[0]))
    return {
        k: replace(
            one,
            bandwidth=bandwidth,
            noise_growth=_growth(one, surveys[k].spectrum, bandwidth, target),
        )
        for k, one in estimates.items()
        if bandwidth
    }


def _growth(estimate: ClampEstimate, spectrum: Array, corner: float, target: float) -> float:
    """Return the factor by which a correction with this `corner` raises the RMS of a noise."""
    rate = estimate.chain.rate
    hertz = np.linspace(0, rate / 2, len(spectrum))
    admittance = estimate.assumed.admittance(hertz)
    added = (estimate.resistance - target) * admittance / (1 + target * admittance)
    gain = np.abs(1 + lowpass_gain(hertz, corner, rate) * added)
    return float(np.sqrt(gain**2 @ spectrum / spectrum.sum())) if spectrum.any() else 1.0
