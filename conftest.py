"""How the tests' processes run, and what examples in docstrings and the manual take for granted."""

import gc
import os
import re
import shutil
import warnings

import neo
import numpy as np
import pytest
import quantities as pq
from matplotlib import pyplot

import nwbcomp
from nwbcomp.models.perisomatic import budget
from nwbcomp.pipeline.demo import write_recording

pyplot.switch_backend("agg")

# These start processes, write whole NWB files by the dozen, or fit models.
SLOW_MODULES = re.compile(
    r"test_(docs|examples|viewer|cell_page|adjusting|saved_exclusions|cohort_page)\.py"
    r"|test_(containers|spike_tables|fit|fitting|pathless|remote)\.py"
    r"|pipeline/test_(analyses|batch|blocks|cells|files|injected|reruns|safety|verdicts)\.py"
    r"|voltage_clamp/test_|test_clamp_(files|page)"
)


def pytest_configure(config):
    # For the workers and subprocesses: each has one core, where further BLAS threads only spin.
    for library in ("OMP", "OPENBLAS"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    gc.set_threshold(10_000)  # As the command does.
    # Hypothesis asks the collector who holds its generator, and is not told of frozen objects.
    config.addinivalue_line("filterwarnings", "ignore:It looks like `register_random` was passed")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        is_example = isinstance(item, pytest.DoctestItem)
        if is_example or "test_data" in item.fixturenames or SLOW_MODULES.search(item.nodeid):
            item.add_marker("slow")


def pytest_collection_finish():
    # The modules and the tests stay to the end, so the collector need not visit them again.
    gc.freeze()


@pytest.fixture(scope="session")
def swc(tmp_path_factory):
    """A soma of radius 8 um with three dendrites of 200 by 2 um."""
    lines = ["1 1 0 0 0 8 -1"]
    for axis in range(3):
        for step in range(2):
            place = np.roll([8 + 200 * step, 0, 0], axis)
            lines.append(
                "{} 3 {} {} {} 1 {}".format(len(lines) + 1, *place, step * len(lines) or 1)
            )
    path = tmp_path_factory.mktemp("morphology") / "cell.swc"
    path.write_text("\n".join(lines))
    return path


@pytest.fixture(scope="session")
def demo_recording(tmp_path_factory):
    write_recording(path := tmp_path_factory.mktemp("demo") / "cell.nwb")
    return path


@pytest.fixture
def example_folder(demo_recording, swc, tmp_path, monkeypatch):
    """Work in a folder with ``cell.nwb`` and ``cell.swc``, where a quick fit is tiny."""
    for path in (demo_recording, swc):
        shutil.copy(path, tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(budget.PRESETS, "quick", budget.Budget(24, (5, 3), 1))
    with warnings.catch_warnings(action="ignore", category=nwbcomp.NwbcompWarning):
        yield
    pyplot.close("all")


@pytest.fixture(autouse=True)
def docstring_example(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(neo=neo, np=np, nwbcomp=nwbcomp, pq=pq)
        request.getfixturevalue("example_folder")
