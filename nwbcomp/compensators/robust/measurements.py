"""Other measurements of the access resistance, as a prior for a group's own estimate.

Each is compared with what the sweeps alone show at the nearest moment, allowing for drift since and
for a bridge. One that disagrees is not used.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nwbcomp.compensators.robust import tuning
from nwbcomp.compensators.robust.kernel import ScannedSweep
from nwbcomp.compensators.robust.priors import Givens
from nwbcomp.compensators.robust.tracking import TrackedElectrode
from nwbcomp.core.sweep import AccessMeasurement

#: What the warning says if a membrane test was set aside, and the note if any was used.
DISAGREE = "The two disagree, so the test was not used"
TESTS_WEIGHED = "weighed against the recording"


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
    return [
        f"The membrane test at {test.time:.0f} s gives {test.resistance / 1e6:.1f} +- "
        f"{test.error / 1e6:.1f} MOhm, and the nearest sweeps in current clamp {net / 1e6:.1f} +- "
        f"{error / 1e6:.1f} MOhm. {DISAGREE}"
        f"{f', nor {others} more' * (others > 0)}. Check whether the access changed between "
        f"them.{bridge}"
    ]


def notes_on(used: Sequence[MeasuredBeside], tracked: TrackedElectrode) -> list[str]:
    """What was used, and any bridge that it takes."""
    tests = [one.measurement.resistance / 1e6 for one in used if one.measurement.is_test]
    notes = []
    if tests:
        span = " to ".join(dict.fromkeys(f"{end(tests):.1f}" for end in (min, max)))
        which = "A membrane test was" if len(tests) == 1 else f"{len(tests)} membrane tests were"
        notes.append(f"{which} {TESTS_WEIGHED}: {span} MOhm.")
        if (main := tracked.splits[0]).bridge > tuning.CLEAR_ERRORS * main.error:
            notes.append(f"A bridge seems to have removed {main.bridge / 1e6:.1f} MOhm of that.")
    if len(tests) < len(used):
        notes.append("Sweeps at another rate or filter were weighed against these.")
    return notes
