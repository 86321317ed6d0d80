"""Opening a page in the system's browser, and reading what it shows."""

import os
from contextlib import contextmanager

import numpy as np
import pytest

from benchmarks.browser import MISSING, find_browser, launch_browser


@contextmanager
def opened(path, width=1280, height=720):
    """The page, which must cause no error."""
    if not (program := find_browser()):
        (pytest.fail if os.environ.get("NWBCOMP_REQUIRE_BROWSER") else pytest.skip)(MISSING)
    with launch_browser(program) as browser:
        page, faults = browser.new_page(viewport={"width": width, "height": height}), []
        page.on("pageerror", lambda error: faults.append(error))
        page.set_default_timeout(60_000)
        page.goto(path.absolute().as_uri())
        yield page
        assert not faults


def choose(page, name):
    """Show a sweep, by going down the list with the keys."""
    page.wait_for_selector("#name:not(:empty)")
    page.click("#rows tr >> nth=0")
    names = page.evaluate("JSON.parse(catalogue.textContent).sweeps.map(({ name }) => name)")
    for _ in names:
        page.evaluate("new Promise((done) => setTimeout(done, 200))")
        if page.text_content("#name") == name:
            return
        page.keyboard.press("ArrowRight")
    pytest.fail(f"the page does not list {name}")


def drawn(page, name):
    """The columns of a layer that Bokeh has been given."""
    script = """(name) => Object.values(Bokeh.documents.map((d) => d.get_model_by_name(name))
        .find(Boolean).data_source.data).map((column) => [...column])"""
    return [np.array(column, float) for column in page.evaluate(script, name)]
