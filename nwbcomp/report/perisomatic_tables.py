"""A perisomatic fit in sentences and tables, for the terminal and the report."""

from collections.abc import Iterator

import numpy as np

from nwbcomp.models.perisomatic.outcome import PerisomaticFit
from nwbcomp.report.sections import Table, formatted

_STIMULI = {"pulses": "brief pulses", "steps": "the onsets of hyperpolarising steps"}
_ELECTRODES = {
    "measured": "with the measured electrode in the circuit",
    "fixed": "with the measured resistance and a capacitance of 1 pF in the circuit",
    "none": "without an electrode in the circuit",
}
_VALIDATED = {
    "spike_count": "Spike counts, summed error",
    "negative_steps": "Negative steps, RMS error",
}


def describe_model(fit: PerisomaticFit) -> str:
    """Return the sentences that say what the model is and what it was fitted to."""
    target = fit.target
    tree = "a morphology borrowed from another cell" if fit.borrowed else "the cell's morphology"
    fitted = (
        f"twelve features of the response to {target.amplitude * 1e12:.0f} pA for "
        f"{target.duration:.3g} s"
    )
    if fit.objective != "paper":
        fitted += ", and to the subthreshold steps, rheobase and f-I curve as far as recorded"
    return (
        f"The model has {tree}, and the {fit.model.channel_set}-spike channels in its soma. It was "
        f"fitted to {fitted}. Voltages are corrected for a junction potential of "
        f"{fit.model.junction_potential:g} mV."
    )


def describe_passive(fit: PerisomaticFit) -> str:
    """Return the sentences that give the passive properties and their source."""
    passive, source = fit.passive, "are standard values"
    if passive.sweeps:
        source = f"were fitted to {_STIMULI[passive.stimulus]}, {_ELECTRODES[passive.electrode]}"
    return (
        f"The capacitance is {float(passive.soma_capacitance):.2f} uF/cm2 in the soma and "
        f"{float(passive.dendrite_capacitance):.2f} in the dendrites, and the axial resistivity is "
        f"{float(passive.resistivity):.0f} ohm cm. These {source}."
    )


def validation_parts(fit: PerisomaticFit) -> Iterator[str | Table]:
    """Yield the two rheobases, and the errors on the held-out steps."""
    silent, firing, model = np.multiply(fit.rheobases, 1e12)
    if np.isfinite(firing):
        found = f"is {model:.0f} pA" if np.isfinite(model) else f"is above {10 * firing:.0f} pA"
        between = f"between {silent:.0f} and {firing:.0f} pA"
        yield f"The cell's rheobase lies {between}, and the model's {found}."
    rows = [
        [_VALIDATED[name], sweeps, f"{model:.1f} {unit}", f"{cell:.1f} {unit}"]
        for name, sweeps, unit, model, cell in fit.validation.itertuples()
    ]
    if not rows:
        yield "There are no held-out steps on which the model could be tested."
        return
    header = ["Held-out steps", "Sweeps", "Model", "Cell's repeatability"]
    yield Table(header, rows, "Errors on steps that were left out of the fit")


def feature_table(fit: PerisomaticFit, caption: str) -> Table:
    """Return the twelve features of the cell and the model."""
    table, rate = fit.features, fit.target.rate
    if unresolved := table.index[fit.target.margins > 0].tolist():
        caption += (
            f". Sampling at {rate / 1e3:g} kHz does not resolve small differences in "
            f"{' and '.join(unresolved).replace('_', ' ')}, so those were ignored"
        )
    rows = [
        [
            name.replace("_", " "),
            unit,
            *(formatted(round(v, 5), ".4g") for v in values),
            f"{error:.2f}",
        ]
        for name, unit, *values, error in table.itertuples()
    ]
    header = ["Feature", "Unit", "Cell", "Model", "Tolerance in the fit"]
    return Table([*header, "Error in the paper's tolerances"], rows, caption)


def noise_table(fit: PerisomaticFit, caption: str) -> Table:
    """Return the explained variance and the spike timing for each noise stimulus."""
    noises = fit.experiment.noise.itertuples(index=False)
    rows = [
        [sweep, repeats, *(f"{100 * share:.0f}" for share in shares)]
        + [formatted(score, ".2f") for score in (coincidence, md_star)]
        for sweep, repeats, *shares, coincidence, md_star in noises
    ]
    header = ["Noise sweep", "Repeats", "By the cell (%)", "By the model (%)", "Ratio (%)"]
    header += ["Coincidence", "Md*"]
    return Table(header, rows, caption)


def sweep_table(fit: PerisomaticFit, caption: str) -> Table:
    """Return each sweep's spike counts, its rates during the step, and its voltage error."""
    roles = dict.fromkeys(fit.held_out["sweep"], " (held out)")
    roles |= dict.fromkeys(fit.target.sweeps, " (target)")
    rows = [
        [
            row.sweep + roles.get(row.sweep, ""),
            row.stimulus + (f", {row.amplitude * 1e12:.0f} pA" if row.stimulus == "step" else ""),
            row.cell_spikes,
            row.model_spikes,
            formatted(row.cell_rate, ".3g"),
            formatted(row.model_rate, ".3g"),
            formatted(row.voltage_error * 1e3, ".1f"),
        ]
        for row in fit.experiment.sweeps.itertuples()
    ]
    header = ["Sweep", "Stimulus", "Cell's spikes", "Model's spikes"]
    header += ["Cell (Hz)", "Model (Hz)", "RMS error (mV)"]
    return Table(header, rows, caption)


def parameter_table(fit: PerisomaticFit, caption: str) -> Table:
    """Return every parameter of the model."""
    rows = [
        [name, f"{float(value):.4g}", value.dimensionality.unicode.replace("dimensionless", "")]
        for name, value in fit.model.parameters.items()
    ]
    return Table(["Parameter", "Value", "Unit"], rows, caption)
