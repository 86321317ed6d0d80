"""Other measurements of the access resistance, as a prior for a group's own estimate.

Each is compared with what the sweeps alone show at the nearest moment, allowing for drift since and
for a bridge. One that disagrees is not used. If a test disagrees about the cell as well, and by the
same factor, then the current has a wrong gain.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nwbcomp.compensators.robust import tuning
from nwbcomp.compensators.robust.kernel import ScannedSweep
from nwbcomp.compensators.robust.priors import Givens
from nwbcomp.compensators.robust.tracking import TrackedElectrode
from nwbcomp.core.causes import Topic, doubt_current
from nwbcomp.core.sweep import AccessMeasurement
from nwbcomp.core.units import Array

#: What the warning says if a membrane test was set aside, and the note if any was used.

# The cell's charging is compared between these times. Before, the electrode charges too. After,
# channels count, and they differ between the two clamp modes.
_CHARGING_S = np.array([1e-3, 2.5e-3])
_CHARGING_SPREAD = 0.22  # Of the logarithm of that comparison, over cells whose gain is right.
_VAGUEST_CHARGING = 0.3  # A charging whose error is a larger share of it shows no gain.
# The cell's factor must be beyond the first if the access shares it, beyond the second if a bridge
# hides the access, and beyond the third if the access has changed besides.
_SHARED_GAIN, _BRIDGED_GAIN, _PLAIN_GAIN = 1.55, 2.2, 4.0
_SAME_GAIN_ERRORS = 2.5
_LEAST_GAIN_ERROR = 0.08  # Even precise resistances differ by this share between the clamp modes.
_USUAL_GAINS = np.array([1, 2, 5, 10])  # Times a power of ten, as amplifiers' ranges differ.
_NEAR_GAIN = 1.35  # Within this factor of one, the rest is more likely a drift of the access.


class MeasuredBeside(NamedTuple):
    """A measurement beside the sweeps' own estimate at the nearest moment, in ohms.

    Attributes
    ----------
    error : float
        The measurement's, with the drift in the time between the two.
    net, access : tuple of float
        The estimate and its error, with any bridge taken off and without.
    """

    measurement: AccessMeasurement
    error: float
    net: tuple[float, float]
    access: tuple[float, float]

    @property
    def agrees(self) -> bool:
        """A bridge can explain a measurement above the net resistance, and none below it."""
        (net, of_net), (access, of_access) = self.net, self.access
        is_bridged = access - net > tuning.CLEAR_ERRORS * of_net
        reach = tuning.BRIDGED_ERRORS if is_bridged else tuning.CLEAR_ERRORS
        low = net - tuning.CLEAR_ERRORS * np.hypot(of_net, self.error)
        high = access + reach * np.hypot(of_access, self.error)
        return bool(low < self.measurement.resistance < high)


def compare_measurements(
    measurements: Sequence[AccessMeasurement],
    blind: TrackedElectrode,
    scans: Sequence[ScannedSweep],
) -> list[MeasuredBeside]:
    """Each with the estimate that was made without them."""
    rate, trusted = blind.splits[0].observation.basis.rate, np.flatnonzero(blind.track.trusted)
    windows = [blind.windows[k] for k in trusted.tolist()]
    times = np.array([scans[window.sweep].start + window.centre / rate for window in windows])
    compared = []
    for one in measurements:
        distances = np.abs(times - one.time)
        nearest = trusted[distances.argmin()]
        split, net = blind.splits[blind.levels[nearest]], float(blind.track.values[nearest])
        drift = tuning.DRIFT_BETWEEN_FILES * one.resistance * np.sqrt(distances.min())
        error = float(np.linalg.norm([one.error, drift, blind.track.errors[nearest]]))
        access = net + split.bridge, split.pipette_error
        compared.append(MeasuredBeside(one, error, (net, split.error), access))
    return compared


def check_gain(compared: Sequence[MeasuredBeside], blind: TrackedElectrode) -> list[str]:
    """Return a warning if the best membrane test shows that the current's size is misstated."""
    tests = [one for one in compared if one.measurement.is_test]
    if not tests:
        return []
    best, seen = min(tests, key=lambda one: one.error), blind.splits[0].observation
    test, (net, error) = best.measurement, best.net
    # The kernel is used and not the fitted cell, which a wrong gain can mislead.
    (rise,), (of_rise,) = seen.equations.measure(np.diff(seen.basis.steps_at(*_CHARGING_S), axis=0))
    if not of_rise < _VAGUEST_CHARGING * rise:
        return []
    decay = np.exp(-_CHARGING_S.mean() / (test.input_resistance * test.capacitance))
    of_cell = rise / (decay * np.ptp(_CHARGING_S) / test.capacitance)
    spread = np.linalg.norm([error / max(net, error), test.error / test.resistance])
    spreads = np.array([np.hypot(_CHARGING_SPREAD, of_rise / rise), max(spread, _LEAST_GAIN_ERROR)])
    gain = _common_gain(of_cell, net / test.resistance, spreads)
    if gain is None:
        return []
    evidence = (
        f"its gain looks wrong by a factor of {gain:g}. In current clamp the cell charges "
        f"{of_cell:.3g} times as fast as the membrane test at {test.time:.0f} s predicts, and "
        f"the electrode has {net / 1e6:.1f} MOhm against {test.resistance / 1e6:.1f}. If the test "
        f"is right, pass --current-unit {gain:g}x to scale the current in current clamp."
    )
    return [doubt_current(evidence, Topic.WRONG_GAIN)]


def _common_gain(of_cell: float, of_access: float, spreads: Array) -> float | None:
    """Return the factor behind both ratios, if any. `spreads` are their errors as shares."""
    cell, access = np.log(of_cell), np.log(of_access) if of_access > 0 else -np.inf
    gain, error = cell, spreads[0]
    least = _BRIDGED_GAIN if access < cell else _PLAIN_GAIN
    is_shared = abs(access - cell) < _SAME_GAIN_ERRORS * np.hypot(*spreads)
    if is_shared and access * np.sign(cell) > max(np.log(_SHARED_GAIN), spreads[1]):
        gain, error = np.average([cell, access], weights=spreads**-2), np.sum(spreads**-2) ** -0.5
        least = _SHARED_GAIN
    if abs(cell) < np.log(least) * spreads[0] / _CHARGING_SPREAD:
        return None
    usual = _USUAL_GAINS * 10 ** np.floor(gain / np.log(10))
    nearest = usual[np.abs(np.log(usual) - gain).argmin()]
    reach = max(_SAME_GAIN_ERRORS * error, np.log(_NEAR_GAIN))
    is_usual = nearest != 1 and abs(np.log(nearest) - gain) < reach
    return float(f"{nearest if is_usual else np.exp(gain):.2g}")


def weigh(
    compared: Sequence[MeasuredBeside],
    blind: TrackedElectrode,
    track: Callable[[Givens], TrackedElectrode],
    givens: Givens,
) -> tuple[TrackedElectrode, list[MeasuredBeside]]:
    """The estimate that `track` gives with the measurements that agree, and which those are.

    All measurements mistake the cell's fastest charging alike. So several are no surer than the
    best of them, and that holds for the sweeps' own estimate too.
    """
    used = [one for one in compared if one.agrees]
    if not used:
        return blind, []
    errors, main = np.array([one.error for one in used]), blind.splits[0]
    offsets = [one.measurement.resistance - one.access[0] for one in used]
    least = float(errors.min())
    access = max(main.pipette + float(np.average(offsets, weights=errors**-2)), least)
    found = track(replace(givens, resistance=access, resistance_spread=least / access))
    if any(contradiction.name == "resistance" for contradiction in found.contradictions):
        return blind, []
    splits = [
        replace(
            split,
            error=max(split.error, min(main.error, least)),
            pipette_error=max(split.pipette_error, min(main.pipette_error, least)),
        )
        for split in found.splits
    ]
    return replace(found, splits=splits), used


def disagreements(rejected: Sequence[MeasuredBeside]) -> list[str]:
    """A warning of the membrane tests among them. Other sweeps that differ only show a jump."""
    tests = [one for one in rejected if one.measurement.is_test]
    if not tests:
        return []
    first, others = min(tests, key=lambda one: one.error), len(tests) - 1
    test, (net, error) = first.measurement, first.net
    bridge = " If the bridge was on, give --bridge-balance." * (test.resistance > net)
    warning = (
        f"The membrane test at {test.time:.0f} s gives {test.resistance / 1e6:.1f} +- "
        f"{test.error / 1e6:.1f} MOhm, and the nearest sweeps in current clamp {net / 1e6:.1f} +- "
        f"{error / 1e6:.1f} MOhm. The two disagree, so the test was not used"
        f"{f', nor {others} more' * (others > 0)}. Check whether the access changed between "
        f"them.{bridge}"
    )
    return [Topic.TEST_DISAGREES.remark(warning)]


def notes_on(used: Sequence[MeasuredBeside], tracked: TrackedElectrode) -> list[str]:
    """What was used, and any bridge that it takes."""
    tests = [one.measurement.resistance / 1e6 for one in used if one.measurement.is_test]
    notes = []
    if tests:
        span = " to ".join(dict.fromkeys(f"{end(tests):.1f}" for end in (min, max)))
        which = "A membrane test was" if len(tests) == 1 else f"{len(tests)} membrane tests were"
        note = f"{which} weighed against the recording: {span} MOhm."
        notes.append(Topic.TEST_WEIGHED.remark(note))
        if (main := tracked.splits[0]).bridge > tuning.CLEAR_ERRORS * main.error:
            notes.append(f"A bridge seems to have removed {main.bridge / 1e6:.1f} MOhm of that.")
    if len(tests) < len(used):
        notes.append("Sweeps at another rate or filter were weighed against these.")
    return notes
