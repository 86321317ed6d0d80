"""A file on an HTTP server, of which only the ranges that are read are fetched.

The remfile library caches the blocks and reads ahead. This module makes its requests for it, so
that each answer is checked and a failure is reported at once.
"""

import gc
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import remfile
import requests
import urllib3

from nwbcomp.core.errors import UnreachableError

#: How long a server may stay silent.
SILENCE_S = 15.0
#: A connection that falls `SILENCE_S` behind this pace has stalled too.
SLOWEST_BYTES_PER_S = 1000

# Each series is described by a few kilobytes that lie among the samples. remfile's default blocks
# are as large as a whole sweep, so listing the sweeps would download them all.
_BLOCK_BYTES = 8 << 10
_PIECE_BYTES = 16 << 20
_AGAIN = "Try again, or download the file first."
_STALLED = f"The connection stalled for {SILENCE_S:g} s. {_AGAIN}"
_NO_RANGES = "The server cannot send parts of a file (byte ranges). Download the file first."
_WEB_PAGE = "This address is a web page. Give the address that downloads the file itself."
# A busy server is asked twice more, within a second.
_RETRY = urllib3.Retry(
    2,
    connect=0,
    read=False,
    status_forcelist=(429, 500, 502, 503, 504),
    backoff_factor=0.4,
    raise_on_status=False,
    respect_retry_after_header=False,
)
_REMEDIES = {
    **dict.fromkeys([401, 403], "The address needs credentials, or they have expired."),
    404: "Check the address.",
}
# The first match is used. The libraries' own messages would quote any secrets in the address.
_FAULTS: dict[Any, str] = {
    (requests.Timeout, urllib3.exceptions.TimeoutError): _STALLED,
    requests.exceptions.SSLError: "No secure connection can be made. Check the address.",
    requests.ConnectionError: (
        "The server cannot be found, or refused or closed the connection. Check the address and "
        "the network."
    ),
    (ValueError, requests.TooManyRedirects): (
        "The address is not valid, or its redirects lead to no file on the web. Check the address."
    ),
    (OSError, urllib3.exceptions.HTTPError): f"The connection was cut. {_AGAIN}",
}


class Download:
    """A connection to one file. After any failure, every use raises `UnreachableError`."""

    def __init__(self, url: str) -> None:
        self._url, self._fault = url, ""
        self._edition: tuple[int, str] | None = None
        self._session = requests.Session()
        for scheme in ("http://", "https://"):
            self._session.mount(scheme, requests.adapters.HTTPAdapter(max_retries=_RETRY))

    def edition(self) -> tuple[int, str]:
        """Return the file's size, and its ETag or else its modification time, if it has either."""
        while not self._edition:
            self._read(0, 0)
        return self._edition

    def open(self) -> remfile.File:
        """Return the file as a stream. If reading the stream fails, `check` raises the reason."""
        stream = remfile.File(self._url, size=self.edition()[0], _min_chunk_size=_BLOCK_BYTES)
        stream.session = SimpleNamespace(get=self._answer, close=self._session.close)
        return stream

    def save(self, path: Path) -> None:
        """Download the whole file to `path`."""
        size = self.edition()[0]
        with self._session, path.open("wb") as copy:
            for first in range(0, size, _PIECE_BYTES):
                copy.write(self._read(first, min(first + _PIECE_BYTES, size) - 1))

    def check(self) -> None:
        """Raise `UnreachableError` if the connection has failed."""
        if self._fault:
            raise UnreachableError(self._fault) from None

    def _answer(self, url: str, headers: dict[str, str], **_: Any) -> SimpleNamespace:
        """Serve a request from remfile, which would retry for minutes after any error but a 4xx."""
        first, last = map(int, re.findall(r"\d+", headers["Range"]))
        with suppress(UnreachableError), _no_collection():
            return SimpleNamespace(status_code=206, content=self._read(first, last))
        return SimpleNamespace(status_code=400, reason=self._fault)

    def _read(self, first: int, last: int) -> bytes:
        self.check()
        headers = {"Range": f"bytes={first}-{last}", "Accept-Encoding": "identity"}
        try:
            with self._session.get(
                self._url, headers=headers, timeout=SILENCE_S, stream=True
            ) as answer:
                self._check_headers(answer, first)
                return _read_body(answer.raw, last + 1 - first)
        except UnreachableError as error:
            self._fault = str(error)
        except (OSError, ValueError, urllib3.exceptions.HTTPError) as error:
            self._fault = next(text for kind, text in _FAULTS.items() if isinstance(error, kind))
        self._session.close()
        raise UnreachableError(self._fault)

    def _check_headers(self, answer: requests.Response, first: int) -> None:
        if not answer.ok:
            remedy = _REMEDIES.get(answer.status_code, _AGAIN)
            raise UnreachableError(
                f"The server answered with status {answer.status_code}. {remedy}"
            )
        span = re.fullmatch(rf"bytes {first}-\d+/(\d+)", answer.headers.get("Content-Range", ""))
        if not span:
            is_page = "html" in answer.headers.get("Content-Type", "")
            raise UnreachableError(_WEB_PAGE if is_page else _NO_RANGES)
        edition = int(span[1]), answer.headers.get("ETag", answer.headers.get("Last-Modified", ""))
        if self._edition not in (None, edition):
            raise UnreachableError(
                "The file changed on the server while it was being read. Try again."
            )
        self._edition = edition


@contextmanager
def _no_collection() -> Iterator[None]:
    """Suspend garbage collection.

    h5py holds its lock while it reads, and a thread that collects garbage may wait for that lock.

    If the server's answer depends on that thread, as it does for a server in this process, the
    answer would never come.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _read_body(body: Any, count: int) -> bytes:
    content, start = bytearray(), time.monotonic()
    while len(content) < count:
        if not (piece := body.read1(count - len(content))):
            raise ConnectionError
        content += piece
        if time.monotonic() - start > SILENCE_S + len(content) / SLOWEST_BYTES_PER_S:
            raise UnreachableError(_STALLED)
    return bytes(content)
