"""A file on an HTTP server, of which only the ranges that are read are fetched.

remfile keeps the blocks and reads ahead. It is used and not fsspec, whose requests run in a second
thread, where collecting garbage can wait for ever on the lock that h5py holds while it reads.
"""

import re
import time
from contextlib import suppress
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

# Each series is described by a few kilobytes among the samples. remfile's own blocks are as large
# as a whole sweep, so finding the sweeps would fetch them all.
_BLOCK_BYTES = 8 << 10
_PIECE_BYTES = 16 << 20
_AGAIN = "Try again, or download the file first."
_STALLED = f"the connection stalled for {SILENCE_S:g} s. {_AGAIN}"
_NO_RANGES = "the server does not send ranges of a file's bytes. Download the file first."
_WEB_PAGE = "this is a web page. Give the address that downloads the file itself."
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
# The first that fits is taken. The libraries' own messages quote the address with its secrets.
_FAULTS: dict[Any, str] = {
    (requests.Timeout, urllib3.exceptions.TimeoutError): _STALLED,
    requests.exceptions.SSLError: "no secure connection can be made. Check the address.",
    requests.ConnectionError: (
        "the server cannot be found, or refused or closed the connection. Check the address and "
        "the network."
    ),
    (ValueError, requests.TooManyRedirects): (
        "the address is not valid, or its redirects lead to no file on the web. Check it."
    ),
    (OSError, urllib3.exceptions.HTTPError): f"the connection was cut. {_AGAIN}",
}


class Download:
    """Any fault of the connection raises `UnreachableError`, and so does every later use."""

    def __init__(self, url: str) -> None:
        self._url, self._fault = url, ""
        self._edition: tuple[int, str] | None = None
        self._session = requests.Session()
        for scheme in ("http://", "https://"):
            self._session.mount(scheme, requests.adapters.HTTPAdapter(max_retries=_RETRY))

    def edition(self) -> tuple[int, str]:
        """Return the file's size, and its ETag or else its time of change, if it has either."""
        while not self._edition:
            self._read(0, 0)
        return self._edition

    def open(self) -> remfile.File:
        """Return it as a stream. If reading that fails, `check` tells why."""
        stream = remfile.File(self._url, size=self.edition()[0], _min_chunk_size=_BLOCK_BYTES)
        stream.session = SimpleNamespace(get=self._answer, close=self._session.close)
        return stream

    def save(self, path: Path) -> None:
        """Fetch all of it into a file."""
        size = self.edition()[0]
        with self._session, path.open("wb") as copy:
            for first in range(0, size, _PIECE_BYTES):
                copy.write(self._read(first, min(first + _PIECE_BYTES, size) - 1))

    def check(self) -> None:
        """Raise the fault of the connection, if there has been one."""
        if self._fault:
            raise UnreachableError(self._fault) from None

    def _answer(self, url: str, headers: dict[str, str], **_: Any) -> SimpleNamespace:
        """Serve a request of remfile's. It would retry for minutes after any status but a 4xx."""
        first, last = map(int, re.findall(r"\d+", headers["Range"]))
        with suppress(UnreachableError):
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
                f"the server answered with status {answer.status_code}. {remedy}"
            )
        span = re.fullmatch(rf"bytes {first}-\d+/(\d+)", answer.headers.get("Content-Range", ""))
        if not span:
            is_page = "html" in answer.headers.get("Content-Type", "")
            raise UnreachableError(_WEB_PAGE if is_page else _NO_RANGES)
        edition = int(span[1]), answer.headers.get("ETag", answer.headers.get("Last-Modified", ""))
        if self._edition not in (None, edition):
            raise UnreachableError("the file changed on the server while it was read. Try again.")
        self._edition = edition


def _read_body(body: Any, count: int) -> bytes:
    content, start = bytearray(), time.monotonic()
    while len(content) < count:
        if not (piece := body.read1(count - len(content))):
            raise ConnectionError
        content += piece
        if time.monotonic() - start > SILENCE_S + len(content) / SLOWEST_BYTES_PER_S:
            raise UnreachableError(_STALLED)
    return bytes(content)
