"""The system's Firefox, with the few calls of a Playwright page that the tests of a page make.

Playwright needs commands of WebDriver BiDi that Firefox ESR lacks. So this speaks Marionette, which
is built into Firefox: each message is a length, a colon and JSON.
"""

import json
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager

from tests.report.browsing import TIMEOUT_MS

# Port 0 is any free one. Without names to look up, Firefox cannot call its makers' servers.
PREFERENCES = {"marionette.port": 0, "network.dns.disabled": True}
KEYS = {"ArrowLeft": "\ue012", "ArrowRight": "\ue014", "ArrowDown": "\ue015", "Escape": "\ue00c"}
EVALUATE = """const [argument, done] = arguments;
    (async (value) => value instanceof Function ? value(argument) : value)(SCRIPT)
        .then((value) => done({ value }), (error) => done({ error: String(error) }));"""
WATCH = """() => { window.faults = [];
    addEventListener("error", ({ message }) => faults.push(message));
    addEventListener("unhandledrejection", ({ reason }) => faults.push(String(reason))) }"""


def find_firefox():
    return shutil.which("firefox-esr") or shutil.which("firefox")


@contextmanager
def launch_firefox(path, profile):
    lines = [f'user_pref("{name}", {json.dumps(value)});' for name, value in PREFERENCES.items()]
    (profile / "user.js").write_text("\n".join(lines))
    command = [path, "--headless", "--marionette", "--no-remote", "--profile", profile]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            port, deadline = profile / "MarionetteActivePort", time.monotonic() + TIMEOUT_MS / 1e3
            while not (port.exists() and port.read_text().strip()):
                assert process.poll() is None, "Firefox ended as it started"
                assert time.monotonic() < deadline, "Firefox did not start"
                time.sleep(0.1)
            address = "127.0.0.1", int(port.read_text())
            link = socket.create_connection(address, 2 * TIMEOUT_MS / 1e3)
            with link, link.makefile("rwb") as stream:
                yield FirefoxPage(stream)
        finally:
            process.terminate()


class FirefoxPage:
    """Its one tab, which is its own mouse and keyboard. Their events are real ones."""

    def __init__(self, stream):
        self.stream, self.mouse, self.keyboard = stream, self, self
        self.receive()
        self.send("NewSession", unhandledPromptBehavior="accept")
        self.send("SetTimeouts", script=2 * TIMEOUT_MS)

    def receive(self):
        length = b"".join(iter(lambda: self.stream.read(1) or b":", b":"))
        return json.loads(self.stream.read(int(length)))

    def send(self, command, **parameters):
        message = json.dumps([0, 1, f"WebDriver:{command}", parameters]).encode()
        self.stream.write(b"%d:%s" % (len(message), message))
        self.stream.flush()
        *_, error, result = self.receive()
        assert not error, error
        return result

    @contextmanager
    def opened(self, path, size):
        """The page, which must cause no error once it has loaded."""
        self.send("Navigate", url="about:blank")
        frame = self.evaluate("[outerWidth - innerWidth, outerHeight - innerHeight]")
        self.send("SetWindowRect", width=size[0] + frame[0], height=size[1] + frame[1])
        self.send("Navigate", url=path.as_uri())
        self.evaluate(WATCH)
        try:
            yield self
            assert self.evaluate("window.faults ?? []") == []
        finally:
            self.send("ReleaseActions")

    def evaluate(self, script, argument=None):
        script = EVALUATE.replace("SCRIPT", script)
        outcome = self.send("ExecuteAsyncScript", script=script, args=[argument])["value"]
        assert "error" not in outcome, outcome
        return outcome.get("value")

    def act(self, device, *actions):
        self.send("PerformActions", actions=[{"type": device, "id": device, "actions": actions}])

    def move(self, x, y, steps=1):
        place = {"x": round(x), "y": round(y), "duration": 30 * (steps - 1)}
        self.act("pointer", {"type": "pointerMove", **place})

    def down(self):
        self.act("pointer", {"type": "pointerDown", "button": 0})

    def up(self):
        self.act("pointer", {"type": "pointerUp", "button": 0})

    def click(self, x, y):
        self.move(x, y)
        self.down()
        self.up()

    def press(self, key):
        self.act(
            "key", *({"type": way, "value": KEYS.get(key, key)} for way in ("keyDown", "keyUp"))
        )
