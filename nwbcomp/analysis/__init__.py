"""What can be read off a compensated trace: spikes, their shapes, and responses to steps."""

from typing import TYPE_CHECKING

from nwbcomp.core.lazy import lazy_exports

if TYPE_CHECKING:
    from nwbcomp.analysis.spikes import detect_spikes
    from nwbcomp.analysis.steps import step_features

__all__ = [
    "detect_spikes",
    "step_features",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "detect_spikes": "nwbcomp.analysis.spikes",
        "step_features": "nwbcomp.analysis.steps",
    },
)


def __dir__() -> list[str]:
    return __all__
