"""Other measurements of the access resistance, as a prior for a group's own estimate.

Each measurement is compared with the sweeps' own estimate at the nearest time, allowing for drift
and for a bridge. A measurement that disagrees is not used. If a membrane test also disagrees about
the cell, and by the same factor, then the current has the wrong gain.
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

# The cell's charging is compared between these times. Earlier, the electrode is still charging.
# Later, ion channels contribute, and they behave differently in the two clamp modes.
_CHARGING_S = np.array([1e-3, 2.5e-3])
# This is the spread of that comparison's logarithm among cells whose gain is right.
_CHARGING_SPREAD = 0.22
_VAGUEST_CHARGING = 0.3  # A charging with a larger relative error says nothing about the gain.
# The cell's factor must exceed the first limit if the access resistance shows the same factor, the
# second if a bridge hides the access resistance, and the third if the access resistance has also
# changed.
_SHARED_GAIN, _BRIDGED_GAIN, _PLAIN_GAIN = 1.55, 2.2, 4.0
_SAME_GAIN_ERRORS = 2.5
_LEAST_GAIN_ERROR = 0.08  # Even precise resistances differ by this share between the clamp modes.
# Amplifiers' ranges differ by these factors, times a power of ten.
_USUAL_GAINS = np.array([1, 2, 5, 10])
# Within this factor of a usual gain, the remainder is more likely to be drift of the access.
_NEAR_GAIN = 1.35


class MeasuredBeside(NamedTuple):
    """A measurement paired with the sweeps' own estimate at the nearest time, in ohms.

    Attributes
    ----------
    error : float
        The measurement's error, including the drift during the time between the two.
    net, access : tuple of float
        The estimate and its error, with and without any bridge subtracted.
    """

    measurement: AccessMeasurement
    error: float
    net: tuple[float, float]
    access: tuple[float, float]

    @property
    def agrees(self) -> bool:
        """Whether the two agree. A bridge can explain a higher measurement, but not a lower one."""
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
    """Pair each measurement with the estimate `blind`, which was made without them."""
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
    """Return a warning if the best membrane test shows that the current has the wrong gain."""
    tests = [one for one in compared if one.measurement.is_test]
    if not tests:
        return []
    best, seen = min(tests, key=lambda one: one.error), blind.splits[0].observation
    test, (net, error) = best.measurement, best.net
    # This uses the kernel instead of the fitted cell, because a wrong gain can mislead the fit.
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
        f"{of_cell:.3g} times as fast as the membrane test at {test.time:.0f} s predicts, and the "
        f"electrode's resistance is {net / 1e6:.1f} MOhm, compared with "
        f"{test.resistance / 1e6:.1f} MOhm in the test. If the test is right, read the file with "
        f"`current_unit='{gain:g}x'` to scale the current in current clamp."
    )
    return [doubt_current(evidence, Topic.WRONG_GAIN)]


def _common_gain(of_cell: float, of_access: float, spreads: Array) -> float | None:
    """Return the factor common to both ratios, if any. `spreads` are their relative errors."""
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
    """Repeat the estimation with the measurements that agree, and return it with them.

    All measurements make the same error about the cell's fastest charging. Several measurements,
    including the sweeps' own estimate, are therefore no more certain than the best of them.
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
    """Return a warning about rejected membrane tests. Other sweeps that differ only show a jump."""
    tests = [one for one in rejected if one.measurement.is_test]
    if not tests:
        return []
    first, others = min(tests, key=lambda one: one.error), len(tests) - 1
    test, (net, error) = first.measurement, first.net
    bridge = " If the bridge was on, compensate with `bridge_balance=`." * (test.resistance > net)
    warning = (
        f"The membrane test at {test.time:.0f} s gives {test.resistance / 1e6:.1f} +- "
        f"{test.error / 1e6:.1f} MOhm, but the nearest sweeps in current clamp give "
        f"{net / 1e6:.1f} +- {error / 1e6:.1f} MOhm. The two disagree, so the test was not "
        f"used{f', nor {others} more' * (others > 0)}. Check whether the access resistance "
        f"changed between them.{bridge}"
    )
    return [Topic.TEST_DISAGREES.remark(warning)]


def notes_on(used: Sequence[MeasuredBeside], tracked: TrackedElectrode) -> list[str]:
    """Return notes on the measurements that were used, and on any bridge that they imply."""
    tests = [one.measurement.resistance / 1e6 for one in used if one.measurement.is_test]
    notes = []
    if tests:
        span = " to ".join(dict.fromkeys(f"{end(tests):.1f}" for end in (min, max)))
        which = "A membrane test was" if len(tests) == 1 else f"{len(tests)} membrane tests were"
        note = f"{which} combined with the estimate from the recording: {span} MOhm."
        notes.append(Topic.TEST_WEIGHED.remark(note))
        if (main := tracked.splits[0]).bridge > tuning.CLEAR_ERRORS * main.error:
            notes.append(
                f"The amplifier's bridge seems to have removed {main.bridge / 1e6:.1f} MOhm of "
                "the access resistance."
            )
    if len(tests) < len(used):
        notes.append("The estimate also draws on sweeps with another sampling rate or filter.")
    return notes
