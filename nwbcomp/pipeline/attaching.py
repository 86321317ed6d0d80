"""Adding results in memory to an open ``NWBFile``."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import pynwb

from nwbcomp.compensators.calibration import Calibration
from nwbcomp.compensators.registry import method_class, method_names
from nwbcomp.core.clamp import MembraneTestRecord
from nwbcomp.core.electrode import Skipped
from nwbcomp.core.errors import InputError
from nwbcomp.io.names import free_name
from nwbcomp.io.nwb.containers import attach
from nwbcomp.io.nwb.inputs import Inputs
from nwbcomp.io.nwb.locating import Locator
from nwbcomp.io.nwb.membrane_tests import tests_node
from nwbcomp.io.nwb.nodes import MEMBRANE_TESTS, MODULE
from nwbcomp.io.nwb.pathless import locate
from nwbcomp.io.nwb.provenance import Provenance
from nwbcomp.io.nwb.writing import RunWriter, run_node
from nwbcomp.pipeline.calibrating import calibration_entry
from nwbcomp.pipeline.request import run_name
from nwbcomp.pipeline.results import Result
from nwbcomp.voltage_clamp.result import ClampResult


def add_to_nwbfile(
    nwbfile: pynwb.NWBFile,
    results: Result | Iterable[Result],
    *,
    name: str | None = None,
    electrode: Any = None,
) -> Any:
    """Add results to an NWB file in memory, as one run under ``processing/icephys``.

    Each result is linked to the file's series that hold its raw signals. A result whose voltage
    matches none of the file's recordings is refused, unless the file has no intracellular recording
    at all. Signals that the file lacks are stored with the run, so that the run can always be
    replayed. You must write the file yourself. To add to a file on disk, `compensate_file` is
    safer.

    Parameters
    ----------
    nwbfile : pynwb.NWBFile
        A new file, or a file that was read from disk and is still open.
    results : Result, Results or a list of Result
        Results from `compensate`, all made with the same method and settings.
    name : str, optional
        The name of the run. The default is ``compensation``, numbered if that name is taken.
    electrode : IntracellularElectrode or str, optional
        The electrode that the results belong to, if the file does not determine it.

    Returns
    -------
    ElectrodeCompensation
        The container that was added.

    Examples
    --------
    >>> with pynwb.NWBHDF5IO("cell.nwb", "r+") as io:
    ...     nwbfile = io.read()
    ...     results = nwbcomp.compensate(nwbcomp.read(nwbfile, sweeps="0-1"))
    ...     run = nwbcomp.add_to_nwbfile(nwbfile, results)
    ...     io.write(nwbfile)
    >>> len(nwbcomp.read_results("cell.nwb"))
    2
    """
    if not isinstance(nwbfile, pynwb.NWBFile):
        raise InputError(
            f"nwbfile is of type {type(nwbfile).__name__}, and a pynwb.NWBFile is expected. "
            "For a path, use nwbcomp.compensate_file."
        )
    locate(nwbfile)  # This refuses an NWBFile whose file has been closed.
    done = _checked(results)
    earlier = (
        dict(nwbfile.processing[MODULE].data_interfaces) if MODULE in nwbfile.processing else {}
    )
    name = run_name(name, earlier)
    places = [getattr(getattr(one, "provenance", None), "sequence", 0) for one in earlier.values()]
    recipe = replace(done[0].recipe, is_partial=_are_partial(done))
    modules = [method_class(recipe.method).__module__] if recipe.method in method_names() else []
    place = 1 + int(max(places, default=0))
    header = run_node(name, recipe, Provenance.now(place, modules))
    nodes = list(header.children)
    skipped = getattr(results, "skipped", ())
    tests = _write(RunWriter(nodes.append), done, skipped, nwbfile, electrode)
    run = replace(header, children=nodes)
    container = attach(nwbfile, run)
    if tests:
        beside = free_name(MEMBRANE_TESTS, [*earlier, name])
        attach(nwbfile, tests_node(beside, tests, run.target, Provenance.now(place + 1)))
    return container


def _checked(results: Any) -> list[Result]:
    done = list(results) if isinstance(results, Iterable) else [results]
    if any(isinstance(result, ClampResult) for result in done):
        raise InputError(
            "These results are from voltage clamp, and cannot be added to an NWBFile in memory. "
            "Call nwbcomp.compensate_file(nwbfile, output, voltage_clamp=True)."
        )
    if not done or not all(isinstance(result, Result) for result in done):
        raise InputError("results holds no Result. Pass what nwbcomp.compensate returned.")
    if any(result.recipe != done[0].recipe for result in done):
        raise InputError(
            "The results differ in their method, settings or corrections, but the sweeps of one "
            "run must share these. Add each set of results with a separate call."
        )
    if any(result.recipe.calibrated and result.calibration is None for result in done):
        raise InputError(
            "The results were read from a file without their calibration. Compensate again with "
            "the method from nwbcomp.load_compensator."
        )
    return done


def _are_partial(results: Sequence[Result]) -> bool:
    """Return whether any result was estimated with further sweeps, or in another order."""
    pools = defaultdict(list)
    for result in results:
        pools[result.recipe.call, result.electrode_name].append(result)
    for (_, electrode), own in pools.items():
        recipe = own[0].recipe
        whole = [name for owner, name in recipe.pooled if owner == electrode]
        if recipe.is_partial or (whole and whole != [result.name for result in own]):
            return True
    return False


def _write(
    run: RunWriter,
    results: Sequence[Result],
    skipped: Iterable[Skipped],
    nwbfile: pynwb.NWBFile,
    electrode: Any,
) -> list[MembraneTestRecord]:
    """Write the results, and return the membrane tests that were used for them."""
    locator = Locator(nwbfile)
    tests: dict[int, list[MembraneTestRecord]] = {}
    names: set[str] = set()
    fits: dict[str, Calibration | None] = {}

    def unique(name: str | None) -> str:
        names.add(name := free_name(name or f"sweep_{len(names)}", names))
        return name

    for result in results:
        inputs = locator.inputs((result.raw, result.current))
        if inputs is None and locator.is_foreign(result.raw):
            raise InputError(
                f"The voltage of {result.name or 'the result'} matches none of this file's "
                "recordings, so it may be another cell's. Compensate nwbcomp.read(nwbfile), or add "
                "that recording to the file first."
            )
        inputs = inputs or Inputs()
        target = locator.electrode(inputs, result.electrode_name, electrode)
        if fits.setdefault(target.name, result.calibration) is not result.calibration:
            raise InputError(
                "The results of one electrode come from different fits, but a run stores one fit "
                "for each electrode. Add the results of each fit with a separate call."
            )
        named = replace(result, name=unique(result.name), electrode_name=target.name)
        group = result.recipe.call, result.electrode_name
        run.add(named, result.quality, replace(inputs, electrode=target), group)
        tests[run.number(group)] = [
            replace(test, electrode=target.name, group=run.number(group))
            for test in result.recipe.membrane_tests
            if test.electrode == result.electrode_name
        ]
    for skip in skipped:
        run.add_skipped(replace(skip, name=unique(skip.name)), Inputs(), group="skipped")
    run.finish([calibration_entry(fit, name, locator.inputs) for name, fit in fits.items() if fit])
    return [test for own in tests.values() for test in own]
