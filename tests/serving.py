"""An HTTP server on loopback that sends ranges of files, and can be made to fail."""

import hashlib
import re
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Server(ThreadingHTTPServer):
    """It serves `files` by the last part of their path, and redirects /assets/NAME/download/.

    Once it has sent `fails_after` bytes, each answer has the `fault`: "cut", "stall", "trickle"
    or a status.
    """

    daemon_threads = True

    def __init__(self, files):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.files, self.sent, self.paths = files, 0, []
        self.has_ranges = self.has_tags = True
        self.fault, self.fails_after = None, 0
        self.ended = threading.Event()

    def url(self, name):
        return f"http://127.0.0.1:{self.server_port}/{name}"


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, path = self.server, self.path.partition("?")[0]
        server.paths.append(self.path)
        fault = server.fault if server.sent >= server.fails_after else None
        if asset := re.fullmatch("/assets/(.*)/download/", path):
            return self._answer(302, {"Location": f"/blobs/{asset[1]}.nwb?signature=a%2Fsecret"})
        content = server.files.get(path.rpartition("/")[2])
        if fault == "stall":
            return server.ended.wait()
        if content is None or isinstance(fault, int):
            return self._answer(fault or 404, {})
        tag = f'"{hashlib.md5(content).hexdigest()}"' if server.has_tags else None
        asked = server.has_ranges and re.fullmatch(
            r"bytes=(\d+)-(\d+)", self.headers["Range"] or ""
        )
        part = content[int(asked[1]) : int(asked[2]) + 1] if asked else content
        span = f"bytes {asked[1]}-{asked[2]}/{len(content)}" if asked else None
        self._answer(206 if asked else 200, {"ETag": tag, "Content-Range": span}, len(part))
        server.sent += len(part)
        with suppress(OSError):
            for k in range(len(part)) if fault == "trickle" else ():
                self.wfile.write(part[k : k + 1])
                server.ended.wait(0.02)
            self.wfile.write(part[: len(part) // 2] if fault == "cut" else part)
        return None

    def _answer(self, status, headers, length=0):
        self.send_response(status)
        for name, value in {**headers, "Content-Length": length}.items():
            if value is not None:
                self.send_header(name, value)
        self.end_headers()

    def log_message(self, *_):
        pass


@contextmanager
def serving(*paths):
    with Server({path.name: path.read_bytes() for path in paths}) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.ended.set()
            server.shutdown()
