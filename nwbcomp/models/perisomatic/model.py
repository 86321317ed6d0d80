"""The perisomatic model, which can be simulated, changed and exported."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import neo
import quantities as pq

from nwbcomp.core.errors import InputError
from nwbcomp.core.text_files import write_texts
from nwbcomp.core.trace import rate_of
from nwbcomp.core.units import magnitude
from nwbcomp.models.perisomatic import allen
from nwbcomp.models.perisomatic.channels import CHANNEL_SETS
from nwbcomp.models.perisomatic.genome import DECAY, Genes, unit_of
from nwbcomp.models.perisomatic.neuron_export import neuron_files
from nwbcomp.models.perisomatic.simulator import Constants, Simulator
from nwbcomp.models.response import Response, driving_current
from nwbcomp.morphology.tree import REGIONS, Morphology, as_morphology

_LONGEST_SETTLING_S = 100  # A longer time is probably in the wrong unit.


@dataclass(frozen=True, repr=False)
class Perisomatic:
    """A reconstructed neuron with passive dendrites and ten kinds of channel in its soma.

    Get one from `fit_perisomatic` or `from_allen`.

    Parameters
    ----------
    morphology : Morphology
        The cell's compartments.
    channel_set : str
        The set of channels, ``"wide"`` or ``"narrow"``, named after the spikes that it suits.
    constants : Constants
        The capacitances in uF/cm², the axial resistivity in ohm cm, the reversal potentials in mV
        and the temperature in degrees Celsius.
    genome : mapping of str to float
        The fitted parameters: the conductances in S/cm², the fraction of calcium that stays free,
        and calcium's decay time in ms. `parameters` gives these and the constants with units.
    junction_potential : float
        The junction potential in mV. Add it to the model's voltage to compare the model with an
        uncorrected recording.

    References
    ----------
    Allen Institute for Brain Science, Allen Cell Types Database white paper "Biophysical
    Modeling - Perisomatic".

    Examples
    --------
    Allen's ``*_fit.json`` files have this layout. Channels that are left out conduct nothing.

    >>> parts = "soma", "axon", "dend"
    >>> soma = dict(gbar_NaTs=0.8, gbar_Kv3_1=0.2, gamma_CaDynamics=0.001, decay_CaDynamics=200)
    >>> fit = {
    ...     "passive": [{"ra": 100, "e_pas": -85, "cm": [{"section": r, "cm": 1} for r in parts]}],
    ...     "conditions": [{"celsius": 34, "erev": [{"section": "soma", "ena": 53, "ek": -107}]}],
    ...     "genome": [{"section": r, "name": "g_pas", "value": 1e-4} for r in parts]
    ...     + [{"section": "soma", "name": name, "value": value} for name, value in soma.items()],
    ... }
    >>> model = Perisomatic.from_allen(fit, "cell.swc")
    >>> step = nwbcomp.simulation.step(1 * pq.s, amplitude=200 * pq.pA)
    >>> model.simulate(step)
    <Response: 35 spikes in 1 s>
    >>> model.scaled(gbar_NaTs=0).simulate(step)
    <Response: 0 spikes in 1 s>
    """

    morphology: Morphology
    channel_set: str
    constants: Constants
    genome: Mapping[str, float]
    junction_potential: float = 0.0

    def __post_init__(self) -> None:
        if self.channel_set not in CHANNEL_SETS:
            raise InputError(f"{self.channel_set!r} is not a channel set. Use wide or narrow.")
        names = Genes.of(self.channel_set, self.morphology.has_apical).names
        if odd := sorted(set(names) ^ set(self.genome)):
            raise InputError(
                f"These parameters are missing or unknown: {', '.join(odd)}. With the "
                f"{self.channel_set} channels and this morphology, give {', '.join(names)}."
            )
        for name, value in self.genome.items():
            if not 0 <= value < math.inf or (name == DECAY and value == 0):
                raise InputError(f"The parameter {name} is {value:g}. Give it a positive value.")

    @classmethod
    def from_allen(
        cls,
        fit_json: str | PathLike[str] | Mapping[str, Any],
        swc: str | PathLike[str] | Morphology,
    ) -> "Perisomatic":
        """Load a model that the Allen Institute published, or that `to_allen` described.

        Parameters
        ----------
        fit_json : path or mapping
            The model's ``*_fit.json``, or that file's content.
        swc : path or Morphology
            The model's reconstruction, in micrometres.
        """
        morphology = as_morphology(swc)
        return cls(morphology, *allen.parse_fit(fit_json, morphology.has_apical))

    def to_allen(self) -> dict[str, Any]:
        """Return the content of an Allen-style ``*_fit.json``, ready for ``json.dump``."""
        return allen.describe_fit(self.constants, self.genome, self.junction_potential)

    def to_neuron(self, folder: str | PathLike[str], overwrite: bool = False) -> list[Path]:
        """Write NMODL mechanisms and a hoc template ``cell.hoc``, and return their paths.

        Parameters
        ----------
        folder : path
            The folder for the files. It is created if it does not exist.
        overwrite : bool
            Whether existing files may be replaced.
        """
        return write_texts(Path(folder), neuron_files(self), overwrite)

    @property
    def parameters(self) -> dict[str, pq.Quantity]:
        """Every parameter with its unit, under the name that NEURON and Allen's files use."""
        fixed = self.constants
        regions = REGIONS[: 3 + self.morphology.has_apical]
        return {
            **{name: value * unit_of(name) for name, value in self.genome.items()},
            **{
                f"cm_{region}": value * pq.uF / pq.cm**2
                for region, value in zip(regions, fixed.capacitance, strict=False)
            },
            "ra": fixed.resistivity * pq.ohm * pq.cm,
            "e_pas": fixed.leak_reversal * pq.mV,
            "v_init": fixed.start * pq.mV,
            "ena": fixed.sodium_reversal * pq.mV,
            "ek": fixed.potassium_reversal * pq.mV,
            "celsius": fixed.celsius * pq.degC,
        }

    def scaled(self, **factors: float) -> "Perisomatic":
        """Return a copy with scaled parameters. For example, ``scaled(gbar_SK=0)`` blocks SK.

        Parameters
        ----------
        **factors : float
            A factor for each name in `genome` that is to change.
        """
        changed = {name: self.genome.get(name, 1.0) * factor for name, factor in factors.items()}
        return replace(self, genome={**self.genome, **changed})

    def simulator(self) -> Simulator:
        """Return a simulator of the model that works on plain arrays in SI units."""
        return Simulator(self.morphology, self.channel_set, self.constants, self.genome)

    def simulate(self, current: neo.AnalogSignal, settle: pq.Quantity = 0 * pq.s) -> Response:
        """Simulate the response to a current, injected and recorded at the soma.

        Parameters
        ----------
        current : neo.AnalogSignal
            The current, in any unit and at any sampling rate. Each sample is held until the next.
        settle : Quantity
            How long to hold the first sample beforehand, in any unit of time (by default 0 s). The
            whole model starts from ``v_init``, as in NEURON, and takes up to a second to settle.

        Returns
        -------
        Response
            The membrane potential in mV, and the times in s at which it rises through -20 mV.
        """
        amperes, rate = driving_current(current), rate_of(current)
        seconds = magnitude(settle, pq.s, "settle")
        if not 0 <= seconds <= _LONGEST_SETTLING_S:
            raise InputError(
                f"The settling time is {settle}. Give a time between 0 and {_LONGEST_SETTLING_S} s."
            )
        return Response.of(current, *self.simulator().respond(amperes, rate, round(seconds * rate)))

    def __repr__(self) -> str:
        cell = repr(self.morphology).strip("<>").partition(": ")[2]
        return (
            f"<Perisomatic: {self.channel_set} channels, {cell}, "
            f"leak reversal {self.constants.leak_reversal:.1f} mV>"
        )
