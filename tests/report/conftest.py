import os

import pytest

from benchmarks.browser import MISSING, find_browser, launch_browser


@pytest.fixture(scope="module")
def browser():
    if not (path := find_browser()):
        (pytest.fail if os.environ.get("NWBCOMP_REQUIRE_BROWSER") else pytest.skip)(MISSING)
    with launch_browser(path) as launched:
        yield launched
