"""The layout of the Allen Institute's ``*_fit.json`` files."""

import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from nwbcomp.core.errors import InputError
from nwbcomp.core.text_files import read_text
from nwbcomp.models.perisomatic.channels import CHANNEL_SETS
from nwbcomp.models.perisomatic.genome import Genes
from nwbcomp.models.perisomatic.simulator import Constants
from nwbcomp.morphology.tree import REGIONS

Parsed = tuple[str, Constants, dict[str, float], float]

_REMEDY = "Give the *_fit.json of a perisomatic model."


def parse_fit(source: str | PathLike[str] | Mapping[str, Any], apical: bool) -> Parsed:
    """Return a file's channel set, constants, fitted parameters and junction potential.

    `apical` says whether the morphology has apical dendrites.
    """
    name = "The fit" if isinstance(source, Mapping) else Path(source).name
    try:
        data = source if isinstance(source, Mapping) else json.loads(read_text(source))
        return _parse(data, apical)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except json.JSONDecodeError as error:
        raise InputError(f"{name} is not JSON: {error}. {_REMEDY}") from None
    except KeyError as error:
        raise InputError(f"{name} has no entry {error}. {_REMEDY}") from None
    except (IndexError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{name} has a malformed entry ({error}). {_REMEDY}") from None


def describe_fit(
    constants: Constants, genome: Mapping[str, float], junction_potential: float
) -> dict[str, Any]:
    """Return the content of a ``*_fit.json``, in the layout that `parse_fit` reads."""
    genes = []
    for name, value in genome.items():
        region, mechanism = "soma", name.partition("_")[2]
        if name.startswith("g_pas_"):
            name, region, mechanism = "g_pas", name.removeprefix("g_pas_"), ""
        genes.append({"section": region, "name": name, "value": value, "mechanism": mechanism})
    capacitances = [
        {"section": region, "cm": value}
        for region, value in zip(REGIONS, constants.capacitance, strict=True)
        if f"g_pas_{region}" in genome
    ]
    reversals = {"ena": constants.sodium_reversal, "ek": constants.potassium_reversal}
    return {
        "passive": [
            {"ra": constants.resistivity, "cm": capacitances, "e_pas": constants.leak_reversal}
        ],
        "fitting": [{"junction_potential": -junction_potential, "sweeps": []}],
        "conditions": [
            {
                "celsius": constants.celsius,
                "erev": [{"section": "soma", **reversals}],
                "v_init": constants.start,
            }
        ],
        "genome": genes,
    }


def _parse(data: Mapping[str, Any], apical: bool) -> Parsed:
    channel_set, genome = _genome(data["genome"], apical)
    passive, conditions = data["passive"][0], data["conditions"][0]
    given = {entry["section"]: float(entry["cm"]) for entry in passive["cm"]}
    reversals = {entry["section"]: entry for entry in conditions["erev"]}["soma"]
    start = conditions.get("v_init", passive["e_pas"])
    constants = Constants(
        resistivity=float(passive["ra"]),
        capacitance=tuple(given[r] for r in (*REGIONS[:3], "apic" if apical else "dend")),
        leak_reversal=float(passive["e_pas"]),
        sodium_reversal=float(reversals["ena"]),
        potassium_reversal=float(reversals["ek"]),
        celsius=float(conditions["celsius"]),
        initial_potential=None if start == passive["e_pas"] else float(start),
    )
    junction = float((data.get("fitting") or [{}])[0].get("junction_potential", 0.0))
    return channel_set, constants, genome, -junction


def _genome(entries: list[Mapping[str, Any]], apical: bool) -> tuple[str, dict[str, float]]:
    given: dict[str, float] = {}
    for entry in entries:
        name, region = entry["name"], entry["section"]
        if name == "g_pas":
            name = f"g_pas_{region}"
        elif region != "soma":
            raise InputError(
                f"The file sets {name!r} in {region!r}, as an all-active model does, but a "
                f"perisomatic model has channels only in the soma. {_REMEDY}"
            )
        if name in given:
            raise InputError(f"The file sets {name!r} twice. Delete one of the two entries.")
        given[name] = float(entry["value"])
    if ("g_pas_apic" in given) != apical:
        has, lacks = ("The morphology", "the fit") if apical else ("The fit", "the morphology")
        raise InputError(
            f"{has} has apical dendrites and {lacks} has none. Check that both are of one cell."
        )
    known = {name: Genes.of(name, apical).names for name in CHANNEL_SETS}
    nearest = min(known, key=lambda name: len(set(given) - set(known[name])))
    if unknown := sorted(set(given) - set(known[nearest])):
        raise InputError(f"The {nearest} channel set has no {unknown[0]!r}. {_REMEDY}")
    # A channel that the file leaves out is not inserted.
    return nearest, {
        name: given.get(name, 0.0) if name.startswith("gbar_") else given[name]
        for name in known[nearest]
    }
