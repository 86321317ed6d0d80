"""The evidence on a compensated trace's residual error, in volts and in words."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nwbcomp.analysis.checks import RESOLUTION_OHMS, Checks, tolerated
from nwbcomp.core import filtering
from nwbcomp.core.causes import DOUBTS_OF_CURRENT, select_remarks
from nwbcomp.core.electrode import Electrode, Skipped
from nwbcomp.core.result import Compensation, Recipe
from nwbcomp.core.sweep import UNCOUNTED_BIAS, Sweep, bias_of
from nwbcomp.core.trace import CHUNK, Trace, allocate
from nwbcomp.core.units import Array
from nwbcomp.traces.spike_mask import mask_around
from nwbcomp.traces.square_steps import UNEXPLAINED_STEPS, shows_square_steps

_STANDARD_ERRORS = 1.9  # The upper bound then holds in more than nine sweeps out of ten.
_PEAK_SHARE = 0.15  # In any cell, spike peaks give the resistance only to within this fraction.
# The checks are coarser than the default method's estimate, so a check counts only if it finds this
# many times as large an error.
_OVERRULING = 2
_UNMEASURED_OHMS = 200e6  # An electrode that was not measured may be a sharp one.
# The evidence that reduces the default method's error, keyed by the setting that takes it.
_EVIDENCE = {
    "resistance": "a precise membrane test (`resistance=`, `resistance_error=`)",
    "current_lead": "a rig file (--rig)",
    "morphology": "a morphology (`morphology=`)",
}
_SECOND_OPINION = (
    "Look at the edges of the current in the report, or give the default method the resistance "
    "from a membrane test (`resistance=`)."
)

FLOWING_SHARE = 0.2  # Current counts as flowing above this fraction of the sweep's largest current.
# These times before and after a spike's peak are left out, since the electrode's filtering
# dominates there.
SPIKE_MASK_S = (2e-3, 8e-3)


class Flow(NamedTuple):
    """A mask of the samples in which current flows away from spikes, and the RMS current there."""

    counted: np.ndarray
    current: float

    @classmethod
    def of(cls, sweep: Sweep, peaks: np.ndarray) -> "Flow":
        """Return a sweep's flow. If current flows only around spikes, those samples count."""
        least = FLOWING_SHARE * np.abs(sweep.current.extent()).max()
        before, after = (round(seconds * sweep.rate) for seconds in SPIKE_MASK_S)
        counted = allocate(len(sweep), bool)
        for avoided in (peaks, peaks[:0]):
            for span in _spans(len(sweep)):
                near = avoided[(avoided > span.start - after) & (avoided < span.stop + before)]
                masked = mask_around(near - span.start, before, after, span.stop - span.start)
                counted[span] = (np.abs(sweep.current[span]) >= least) & ~masked
            if counted.any():
                break
        parts = (sweep.current[span][counted[span]] for span in _spans(len(sweep)))
        return cls(counted, float(np.sqrt(sum(p @ p for p in parts) / max(counted.sum(), 1))))


class Comparison(NamedTuple):
    """The comparison of a trace with the default method's trace while current flows, in SI units.

    Attributes
    ----------
    difference : float
        The RMS difference between the two traces.
    resistance : float
        The part of the difference that is proportional to the current. It is positive if too little
        was subtracted.
    error : float
        The RMS standard error of the default method's trace.
    """

    difference: float
    resistance: float
    error: float


def compare(sweep: Sweep, potential: Trace, reference: Electrode, flow: Flow) -> Comparison:
    """Compare a trace with the default method's, with or without restoring, whichever is closer."""
    drops = filtering.filtered(sweep.current, reference, "drop")
    plain = ((span, sweep.voltage[span] - drop) for span, drop in drops)
    found = _compared(sweep, potential, reference, flow, plain)
    if "deconvolution" not in reference.kernels:
        return found
    restored = filtering.membrane_potential(sweep, reference)
    chunks = ((span, restored[span]) for span in _spans(len(sweep)))
    return min(found, _compared(sweep, potential, reference, flow, chunks))


def _compared(
    sweep: Sweep,
    potential: Trace,
    reference: Electrode,
    flow: Flow,
    expected: Iterator[tuple[slice, Array]],
) -> Comparison:
    sums, errors = np.zeros(5), reference.resistance_error
    for span, volts in expected:
        difference = potential[span] - volts
        kept = flow.counted[span] & ~np.isnan(difference)
        difference, current = difference[kept], sweep.current[span][kept]
        middle = (span.start + span.stop) / 2 / sweep.rate
        error = np.interp(middle, reference.times, errors)
        power = current @ current
        sums += len(current), difference @ difference, difference @ current, power, error**2 * power
    count, squares, products, power, variance = sums
    if not count:
        return Comparison(np.nan, np.nan, np.nan)
    return Comparison(
        float(np.sqrt(squares / count)),
        float(products / power) if power else 0.0,
        float(np.sqrt(variance / count)),
    )


def _spans(length: int) -> Iterator[slice]:
    return (slice(start, min(start + CHUNK, length)) for start in range(0, length, CHUNK))


class Finding(NamedTuple):
    """A reason, with the least, the likely and the largest RMS error in volts; NaN if unknown."""

    reason: str
    least: float = 0.0
    likely: float = np.nan
    most: float = np.nan


def gather(result: Compensation, checks: Checks, tolerance: float) -> list[Finding]:
    """Return all the findings on the residual error of `result`."""
    sweep, flow = checks.sweep, Flow.of(checks.sweep, checks.spikes.peaks)
    potential = replace(checks.potential, offset=result.junction.shift)
    reference, difference = result.reference, 0.0
    suspicions = [] if isinstance(reference, Skipped) else list(reference.warnings)
    is_flat = sweep.has_flat_current()
    if is_flat and shows_square_steps(sweep):
        suspicions.append(UNEXPLAINED_STEPS)
    found = [Finding(text) for text in select_remarks(suspicions, *DOUBTS_OF_CURRENT)]
    if found:  # Every other finding would depend on the suspect current.
        return found
    if isinstance(reference, Skipped):
        found = [
            Finding(f"The residual error of the voltage cannot be estimated. {reference.reason}")
        ]
        if is_flat and not flow.current:
            found = [Finding("", 0.0, 0.0, 0.0)]
    elif not reference.has_resistance:
        found = [_of_offset(flow.current)]
    else:
        comparison = compare(sweep, potential, reference, flow)
        difference = comparison.difference
        found = [_of_comparison(comparison, reference, flow.current, result.recipe, tolerance)]
    for one in _of_checks(checks, flow):
        if one.likely > _OVERRULING * difference:
            # A check that the default method contradicts raises a doubt, but proves nothing.
            found.append(one if isinstance(reference, Skipped) else one._replace(least=0.0))
    return [*found, *_of_doubtful_bias(result)]


def _of_comparison(
    found: Comparison, reference: Electrode, current: float, recipe: Recipe, tolerance: float
) -> Finding:
    margin = _STANDARD_ERRORS * found.error
    likely, most = float(np.hypot(found.difference, found.error)), found.difference + margin
    remedy = "To correct this, fit the default method on these sweeps."
    if margin > tolerance:
        # A difference beyond the margin is a real fault, which the default method would correct.
        remedy = f"{remedy} " * (found.difference > margin) + _more_evidence(recipe)
    if found.difference <= found.error:
        ohms, error = np.median([reference.resistance, reference.resistance_error], axis=1) / 1e6
        cause = f"The electrode's resistance is uncertain ({ohms:.1f} +- {error:.1f} MOhm)"
    elif 2 * (found.resistance * current) ** 2 > found.difference**2:
        cause = f"About {_too(found.resistance)} was subtracted"
    else:
        cause = "The subtracted voltage does not have the electrode's time course"
    reason = (
        f"{cause}, so at {current * 1e12:.0f} pA the voltage is probably {likely * 1e3:.2f} mV "
        f"off, and may be up to {most * 1e3:.2f} mV off. {remedy}"
    )
    return Finding(reason, max(found.difference - margin, 0.0), likely, most)


def _more_evidence(recipe: Recipe) -> str:
    given = recipe.settings if recipe.method == "robust" else {}
    if any(test.is_sound for test in recipe.membrane_tests):
        given = {**given, "resistance": True}
    lacking = [text for name, text in _EVIDENCE.items() if given.get(name) is None]
    *others, last = lacking or ["a longer recording with fast noise"]
    listed = " or ".join(filter(None, [", ".join(others), last]))
    return f"To reduce the uncertainty, give the default method {listed}."


def _of_checks(checks: Checks, flow: Flow) -> Iterator[Finding]:
    signature, coefficient = checks.signature, checks.coefficient
    if signature is None:
        return
    left, allowed = abs(signature.resistance) * flow.current, tolerated(signature) * flow.current
    if left > allowed:
        yield Finding(
            f"The voltage still jumps by about {left * 1e3:.2f} mV when the current does, as if "
            f"{_too(signature.resistance)} had been subtracted. {_SECOND_OPINION}",
            left - allowed,
            left,
            left + allowed,
        )
    if volts := checks.transients:
        yield Finding(
            f"Transients of about {volts * 1e3:.2f} mV are left where the current changes. Check "
            "the alignment of the two signals, and the capacitance neutralisation.",
            volts / 2,
            volts,
            volts,
        )
    if coefficient is None:
        return
    # The test assumes that the cell has no resistance at a spike's peak. In fact the cell has about
    # the resistance that it charges in a millisecond, which matters in cells with small spikes.
    ohms = max(_PEAK_SHARE * abs(coefficient.resistance) + signature.fast_membrane, RESOLUTION_OHMS)
    if coefficient.rejects(ohms):
        root = coefficient.vanishes_at
        volts = float(np.fmax(abs(root - coefficient.resistance), ohms)) * flow.current
        advice = "" if np.isnan(root) else f", but would not with {root / 1e6:.1f} MOhm"
        yield Finding(
            f"Spike peaks depend on the current (quality coefficient {coefficient.value:.2f}) with "
            f"{coefficient.resistance / 1e6:.1f} MOhm subtracted{advice}. {_SECOND_OPINION}",
            0.0,
            volts,
            volts + ohms * flow.current,
        )


def _of_offset(amperes: float) -> Finding:
    """Return the finding for a flat current that was small enough to be treated as zero."""
    volts = amperes * _UNMEASURED_OHMS
    reason = (
        f"The current is flat at {amperes * 1e12:.2g} pA in size, and was treated as an offset of "
        f"the monitor. If it really flowed, a voltage drop of up to {volts * 1e3:.2f} mV is still "
        "in the trace. To remove that, use the method bridge with `resistance=`."
    )
    return Finding(reason, 0.0, volts, volts)


def _of_doubtful_bias(result: Compensation) -> Iterator[Finding]:
    bias = bias_of(result.current, UNCOUNTED_BIAS)
    if bias and result.recipe.corrections.holding_current is None:
        ohms = np.nan_to_num(np.median(result.electrode.resistance), nan=_UNMEASURED_OHMS)
        volts = abs(bias * float(ohms))
        yield Finding(
            f"The file states a bias current of {bias * 1e12:.3g} pA, which was not added. If it "
            f"flowed, the voltage may be {volts * 1e3:.2f} mV off. Give `holding_current=`, with "
            "a value of 0 pA if no bias current flowed.",
            0.0,
            volts,
            volts,
        )


def _too(ohms: float) -> str:
    return f"{abs(ohms) / 1e6:.1f} MOhm too {'little' if ohms > 0 else 'much'}"
