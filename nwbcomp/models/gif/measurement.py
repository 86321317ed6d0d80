"""The curves and errors that the fit of a generalized integrate-and-fire model measures."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import quantities as pq

from nwbcomp.core.units import Array
from nwbcomp.models.gif.dynamics import exponentials
from nwbcomp.models.gif.subthreshold import SubthresholdFit
from nwbcomp.models.gif.threshold import ThresholdFit
from nwbcomp.models.spiking.samples import jackknife

_KERNEL_POINTS = 60  # This many points on a logarithmic axis are enough to plot.
#: The columns of each table.
COLUMNS = {
    "kernels": ["since_spike_ms", "eta_pA", "eta_error_pA", "gamma_mV", "gamma_error_mV"],
    "coupling": ["voltage_mV", "threshold_mV", "threshold_error_mV"],
    "scan": ["couplings", "decay_ms", "evidence"],
}


@dataclass(frozen=True, eq=False)
class GIFMeasurement:
    """The curves and errors of a fitted `GIF`. The names of the tables' columns end in their unit.

    Attributes
    ----------
    kernels : pandas.DataFrame
        The current eta and the threshold's rise gamma at times after a spike's peak, with their
        standard errors.
    coupling : pandas.DataFrame
        The threshold that each voltage leads to long after a spike, with its standard error. The
        table is empty for a plain GIF.
    scan : pandas.DataFrame
        Each time constant that was tried for the first, second and third coupling, with its
        log-evidence above the plain GIF's. The table is empty for a plain GIF.
    errors : dict of Quantity
        Standard errors of the fitted scalar parameters. They describe the scatter within this
        recording, and leave out any error of the compensation. The errors of the threshold and the
        softness take the model's voltage as given.
    lag, spike_count, duration, warnings
        These have the same meaning as in the EIF's `Measurement`.
    explained_variance : float
        The share of the voltage's variance between spikes that the model explains, given the
        recorded spikes.
    information : float
        The fitted spikes' log-likelihood above that of a constant rate, in bits per spike.
    """

    kernels: pd.DataFrame = field(repr=False)
    coupling: pd.DataFrame = field(repr=False)
    scan: pd.DataFrame = field(repr=False)
    errors: dict[str, pq.Quantity] = field(repr=False)
    lag: pq.Quantity
    spike_count: int
    duration: pq.Quantity
    explained_variance: float
    information: float
    warnings: tuple[str, ...] = ()


def tables(membrane: SubthresholdFit, threshold: ThresholdFit) -> dict[str, Any]:
    """Return the three tables of a `GIFMeasurement`."""
    p, covariance = threshold.parameters, threshold.covariance
    times = np.geomspace(p.refractory_period, 2 * p.eta_decays.max(), _KERNEL_POINTS)
    eta, gamma = (
        exponentials(times - p.refractory_period, decays)
        for decays in (p.eta_decays, p.gamma_decays)
    )
    terms = slice(2, 2 + len(p.gamma))
    columns: dict[str, list[Array]] = {
        "kernels": [
            times * 1e3,
            eta @ p.eta * 1e12,
            jackknife(membrane.trials[:, 3:] @ eta.T) * 1e12,
            gamma @ p.gamma * 1e3,
            np.sqrt(np.sum(gamma @ covariance[terms, terms] * gamma, axis=1)) * 1e3,
        ],
        "coupling": [
            p.coupling_voltages * 1e3,
            (p.threshold + p.coupling.sum(axis=0)) * 1e3,
            np.sqrt(np.diag(covariance)[terms.stop :]) * 1e3,
        ],
        "scan": [
            threshold.scan[:, 0].astype(int),
            threshold.scan[:, 1] * 1e3,
            threshold.scan[:, 2],
        ],
    }
    return {
        name: pd.DataFrame(dict(zip(COLUMNS[name], values, strict=True)))
        for name, values in columns.items()
    }
