"""A perisomatic fit as formatted rows under their headers, for the terminal and the page."""

from nwbcomp.models.perisomatic.outcome import PerisomaticFit
from nwbcomp.report.sections import Table, formatted


def feature_table(fit: PerisomaticFit, caption: str) -> Table:
    """The twelve features of the cell and the model."""
    rows = [
        [
            name.replace("_", " "),
            unit,
            *(formatted(round(v, 5), ".4g") for v in values),
            f"{error:.2f}",
        ]
        for name, unit, *values, error in fit.features.itertuples()
    ]
    return Table(["Feature", "Unit", "Cell", "Model", "Tolerance", "Error"], rows, caption)


def noise_table(fit: PerisomaticFit, caption: str) -> Table:
    """The explained variance of each noise, and how well its spikes are timed."""
    noises = fit.experiment.noise.itertuples(index=False)
    rows = [
        [sweep, repeats, *(f"{100 * share:.0f}" for share in shares)]
        + [formatted(score, ".2f") for score in (coincidence, md_star)]
        for sweep, repeats, *shares, coincidence, md_star in noises
    ]
    header = ["Noise in", "Repeats", "By the cell (%)", "By the model (%)", "Ratio (%)"]
    header += ["Coincidence", "Md*"]
    return Table(header, rows, caption)


def sweep_table(fit: PerisomaticFit, caption: str) -> Table:
    """The virtual experiment: spikes in the whole sweep, rates in its step, voltage between."""
    rows = [
        [
            row.sweep,
            row.stimulus + (f", {row.amplitude * 1e12:.0f} pA" if row.stimulus == "step" else ""),
            row.cell_spikes,
            row.model_spikes,
            formatted(row.cell_rate, ".3g"),
            formatted(row.model_rate, ".3g"),
            formatted(row.voltage_error * 1e3, ".1f"),
        ]
        for row in fit.experiment.sweeps.itertuples()
    ]
    header = ["Sweep", "Stimulus", "Cell's spikes", "Model's"]
    header += ["Cell in step (Hz)", "Model", "RMS off (mV)"]
    return Table(header, rows, caption)


def parameter_table(fit: PerisomaticFit, caption: str) -> Table:
    """Every parameter of the model."""
    rows = [
        [name, f"{float(value):.4g}", value.dimensionality.unicode.replace("dimensionless", "")]
        for name, value in fit.model.parameters.items()
    ]
    return Table(["Parameter", "Value", "Unit"], rows, caption)
