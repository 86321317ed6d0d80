"""The system's Chromium under Playwright, for the report's tests and its benchmark."""

import os
import shutil
from contextlib import closing, contextmanager

# Without these flags, Chromium contacts its makers' servers.
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]
MISSING = "Chromium was not found. Put it on the PATH, or set NWBCOMP_BROWSER to its path."
# Bokeh paints in the frame after a change, so the task after that frame finds it done.
PAINTED = "new Promise((done) => requestAnimationFrame(() => setTimeout(done)))"


def find_browser():
    """Return the path of Chromium, or None if there is none."""
    named = os.environ.get("NWBCOMP_BROWSER")
    names = [named] if named else ["chromium", "chromium-browser", "google-chrome"]
    return next(filter(None, map(shutil.which, names)), None)


@contextmanager
def launch_browser(path):
    from playwright.sync_api import sync_playwright  # Only the browser's users need it.

    with sync_playwright() as playwright:
        arguments = [*OFFLINE, "--disable-gpu"]
        with closing(playwright.chromium.launch(executable_path=path, args=arguments)) as browser:
            yield browser
