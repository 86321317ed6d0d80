"""A perisomatic fit as formatted rows under their headers, for the terminal and the page."""

import math

from nwbcomp.models.perisomatic.outcome import PerisomaticFit

Rows = tuple[list[str], list[list[object]]]


def feature_table(fit: PerisomaticFit) -> Rows:
    """The twelve features of the cell and the model."""
    rows: list[list[object]] = [
        [name.replace("_", " "), unit, *map(_figure, values), f"{error:.2f}"]
        for name, unit, *values, error in fit.features.itertuples()
    ]
    return ["Feature", "Unit", "Cell", "Model", "Tolerance", "Error"], rows


def noise_table(fit: PerisomaticFit) -> Rows:
    """The explained variance of each noise."""
    rows = [
        [sweep, repeats, *(f"{100 * share:.0f}" for share in shares)]
        for sweep, repeats, *shares in fit.experiment.noise.itertuples(index=False)
    ]
    return ["Noise in", "Repeats", "By the cell (%)", "By the model (%)", "Ratio (%)"], rows


def sweep_table(fit: PerisomaticFit) -> Rows:
    """The virtual experiment."""
    rows = [
        [
            row.sweep,
            row.stimulus + (f", {row.amplitude * 1e12:.0f} pA" if row.stimulus == "step" else ""),
            row.cell_spikes,
            row.model_spikes,
            "-" if math.isnan(row.voltage_error) else f"{row.voltage_error * 1e3:.1f}",
        ]
        for row in fit.experiment.sweeps.itertuples()
    ]
    return ["Sweep", "Stimulus", "Cell's spikes", "Model's spikes", "RMS between spikes (mV)"], rows


def parameter_table(fit: PerisomaticFit) -> Rows:
    """Every parameter of the model."""
    rows: list[list[object]] = [
        [name, f"{float(value):.4g}", value.dimensionality.unicode.replace("dimensionless", "")]
        for name, value in fit.model.parameters.items()
    ]
    return ["Parameter", "Value", "Unit"], rows


def _figure(value: float) -> str:
    return "-" if math.isnan(value) else f"{round(value, 5):.4g}"
