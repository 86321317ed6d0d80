"""The refusals, warnings and random seed that all integrate-and-fire fits share."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from nwbcomp.core.errors import EstimationError, InputError
from nwbcomp.core.units import check_integer
from nwbcomp.models.spiking.capacitance import LONGEST_LAG_S
from nwbcomp.models.spiking.sweeps import SpikingSweep

_SLOWEST_RATE_HZ = 2e3  # At a lower rate, a spike's whole rise fits between two samples.
# Each limit for a warning trades false alarms against missed faults.
_LARGEST_RELATIVE_ERROR, _LARGEST_RATE_RATIO = 0.25, 2
# A search stops just short of its bound, so this near counts as having reached it.
_LIMITING_LAG_S = 0.95 * LONGEST_LAG_S


def check_rate(sweeps: Sequence[SpikingSweep]) -> None:
    """Refuse a recording that cannot show how spikes begin."""
    if (rate := min(sweep.rate for sweep in sweeps)) < _SLOWEST_RATE_HZ:
        raise InputError(
            f"The voltage is sampled at {rate:g} Hz, too slowly to show how spikes begin. Use a "
            f"recording at {_SLOWEST_RATE_HZ:g} Hz or more, and preferably 10 kHz."
        )


def check_spike_count(count: int, kind: str, fewest: int, good: int, otherwise: str = "") -> None:
    """Refuse too few spikes for the model `kind`. `otherwise` continues the remedy."""
    if count < fewest:
        raise EstimationError(
            f"The data to fit hold {count} spikes. The {kind} needs at least {fewest}, and about "
            f"{good} give a good fit. Record for longer or with a stronger current, or pass more "
            f"sweeps{otherwise}."
        )


def recording_warnings(sweeps: Sequence[SpikingSweep], lag: float) -> Iterator[str]:
    """Yield warnings about the current, or about a voltage that trails it by `lag` seconds."""
    if not any(sweep.fluctuates for sweep in sweeps):
        yield (
            "The current hardly fluctuates, and steps or ramps do not separate the capacitance "
            "from the leak. Record the response to noise (see nwbcomp stimulus)."
        )
    elif lag < -_LIMITING_LAG_S and all(sweep.is_compensated for sweep in sweeps):
        yield (
            "The compensated voltage rises fastest in its first millisecond, as in a small soma "
            "with large dendrites. Such a cell has no single capacitance, and the model's "
            "capacitance is an average. If the compensation's verdict is not good, the electrode "
            "may be the cause."
        )
    elif lag < -_LIMITING_LAG_S:
        yield (
            "The voltage jumps with the current, as the voltage drop across an electrode does, so "
            "every parameter is in doubt. Fit a compensated voltage."
        )
    elif lag > _LIMITING_LAG_S:
        yield (
            f"The voltage trails the current by {LONGEST_LAG_S * 1e3:g} ms or more, so the "
            "capacitance is in doubt. Check for an over-balanced bridge or a very slow electrode."
        )


def error_warnings(parameters: Any, errors: Mapping[str, float]) -> Iterator[str]:
    """Yield a warning if the capacitance or the time constant is poorly determined."""
    for name in ("capacitance", "time_constant"):
        if not errors[name] < _LARGEST_RELATIVE_ERROR * getattr(parameters, name):
            yield (
                f"The parameter {name} is uncertain by more than {_LARGEST_RELATIVE_ERROR:.0%}. "
                "Record for longer, with a current that fluctuates more."
            )


def firing_warnings(sweeps: Sequence[SpikingSweep], predicted: int) -> Iterator[str]:
    """Yield a warning if the model's `predicted` spike count is far from the cell's."""
    recorded = sum(len(sweep.peaks) for sweep in sweeps)
    if not recorded / _LARGEST_RATE_RATIO <= predicted <= recorded * _LARGEST_RATE_RATIO:
        yield (
            f"The model fires {predicted} spikes where the cell fired {recorded} in the fitted "
            "data, so it does not describe this cell's firing."
        )


def seed_generator(seed: int) -> np.random.Generator:
    """Return a generator for the user's seed, independent of a stimulus with the same seed."""
    return np.random.default_rng(check_integer(seed, "the seed", 0)).spawn(1)[0]
