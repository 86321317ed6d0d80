"""Neuron models, fitted to a compensated trace, that predict the response to a new current."""

from typing import TYPE_CHECKING

from nwbcomp.core.lazy import lazy_exports

if TYPE_CHECKING:
    from nwbcomp.models.response import Response

__all__ = [
    "Response",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "Response": "nwbcomp.models.response",
    },
)


def __dir__() -> list[str]:
    return __all__
