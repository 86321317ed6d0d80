"""Plots. Each takes the Matplotlib axes to draw on, or makes new ones, and returns them."""

from typing import TYPE_CHECKING

from nwbcomp.core.lazy import lazy_exports

if TYPE_CHECKING:
    from nwbcomp.report.checks import (
        plot_coefficient,
        plot_detection,
        plot_phase_plane,
        plot_signature,
        plot_threshold,
    )
    from nwbcomp.report.eif import (
        plot_capacitance,
        plot_distribution,
        plot_dynamic_iv,
        plot_post_spike_curves,
        plot_prediction,
        plot_relaxation,
    )
    from nwbcomp.report.electrode import plot_kernel, plot_resistance
    from nwbcomp.report.impedance import plot_impedance, plot_impedance_phase
    from nwbcomp.report.steps import plot_fi_curve, plot_iv_curve
    from nwbcomp.report.traces import (
        plot_compensation,
        plot_edge,
        plot_result,
        plot_spike,
        plot_trace,
    )

__all__ = [
    "plot_capacitance",
    "plot_coefficient",
    "plot_compensation",
    "plot_detection",
    "plot_distribution",
    "plot_dynamic_iv",
    "plot_edge",
    "plot_fi_curve",
    "plot_impedance",
    "plot_impedance_phase",
    "plot_iv_curve",
    "plot_kernel",
    "plot_phase_plane",
    "plot_post_spike_curves",
    "plot_prediction",
    "plot_relaxation",
    "plot_resistance",
    "plot_result",
    "plot_signature",
    "plot_spike",
    "plot_threshold",
    "plot_trace",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "plot_capacitance": "nwbcomp.report.eif",
        "plot_coefficient": "nwbcomp.report.checks",
        "plot_compensation": "nwbcomp.report.traces",
        "plot_detection": "nwbcomp.report.checks",
        "plot_distribution": "nwbcomp.report.eif",
        "plot_dynamic_iv": "nwbcomp.report.eif",
        "plot_edge": "nwbcomp.report.traces",
        "plot_fi_curve": "nwbcomp.report.steps",
        "plot_impedance": "nwbcomp.report.impedance",
        "plot_impedance_phase": "nwbcomp.report.impedance",
        "plot_iv_curve": "nwbcomp.report.steps",
        "plot_kernel": "nwbcomp.report.electrode",
        "plot_phase_plane": "nwbcomp.report.checks",
        "plot_post_spike_curves": "nwbcomp.report.eif",
        "plot_prediction": "nwbcomp.report.eif",
        "plot_relaxation": "nwbcomp.report.eif",
        "plot_resistance": "nwbcomp.report.electrode",
        "plot_result": "nwbcomp.report.traces",
        "plot_signature": "nwbcomp.report.checks",
        "plot_spike": "nwbcomp.report.traces",
        "plot_threshold": "nwbcomp.report.checks",
        "plot_trace": "nwbcomp.report.traces",
    },
)


def __dir__() -> list[str]:
    return __all__
