"""A file on an HTTP server as a binary stream, which fetches only the ranges that are read."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache
from typing import Any
from urllib.parse import quote

import aiohttp
from fsspec.implementations.http import HTTPFileSystem

from nwbcomp.core.errors import UnreachableError

#: How long a server may stay silent. The first contact waits twice, for HEAD and then for GET.
SILENCE_S = 15.0
#: How long one request may take in all, which ends a connection that only trickles.
REQUEST_S = 300.0

_REQUEST_BYTES = 4 << 20
# HDF5 reads its structure in small pieces that lie close together, so those are fetched in blocks.
_BLOCK_BYTES, _KEPT_BLOCKS = 16 << 10, 4096
_AGAIN = "Try again, or download the file first."
_REMEDIES = {
    **dict.fromkeys([401, 403], "The address needs credentials, or they have expired."),
    404: "Check the address.",
    412: "The file changed while it was being read, so try again.",
}
# The first that fits is taken. fsspec raises a ValueError when a range is ignored.
_FAULTS: dict[Any, str] = {
    aiohttp.ClientSSLError: "no secure connection to the server can be made. Check the address.",
    aiohttp.ClientConnectorError: (
        "the server refused the connection, or cannot be found. Check the address and the network."
    ),
    (aiohttp.InvalidURL, aiohttp.NonHttpUrlClientError, aiohttp.TooManyRedirects): (
        "the address is not valid, or its redirects lead to no file on the web. Check it."
    ),
    ValueError: "the server does not send ranges of the file's bytes. Download the file first.",
    object: f"the connection was cut. {_AGAIN}",
}


class RemoteStream(io.RawIOBase):
    """It connects at its first use.

    Any fault of the connection raises `UnreachableError`, and so does every later use.
    """

    def __init__(self, url: str) -> None:
        # A signed address is valid only as it is spelt, so none is quoted a second time.
        self._url = quote(url, safe="%/:=&?~#+!$,;'@()*[]")
        self._place, self._fault = 0, ""

    @property
    def size(self) -> int:
        """The file's length in bytes."""
        return self._about["size"]

    @property
    def version(self) -> str:
        """The server's ETag for the file, or else its time of change, or else nothing."""
        return self._about.get("ETag") or self._about.get("Last-Modified", "")

    def check(self) -> None:
        """Raise the fault of the connection, if there has been one."""
        if self._fault:
            raise UnreachableError(self._fault)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._place = offset + (0, self._place, self.size)[whence]
        return self._place

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")[: max(self.size - self._place, 0)]
        with self._explaining():
            file = _open(self, in_blocks=len(view) < _BLOCK_BYTES)
            file.seek(self._place)
            for first in range(0, len(view), _REQUEST_BYTES):
                part = view[first : first + _REQUEST_BYTES]
                if len(fetched := file.read(len(part))) != len(part):
                    raise ConnectionError
                part[:] = fetched
        self._place += len(view)
        return len(view)

    @cached_property
    def _about(self) -> dict[str, Any]:
        with self._explaining():
            about = _connect(self).info(self._url)
            if not (about["size"] and about.get("partial", True)):
                raise ValueError
        return about

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        """The libraries' messages are not passed on, since they quote the address's secrets."""
        self.check()
        try:
            yield
        except (aiohttp.ClientError, OSError, ValueError) as error:
            is_wrapped = isinstance(error, FileNotFoundError) and error.__cause__
            self._fault = _explain(error.__cause__ if is_wrapped else error)
        self.check()


# Only the stream that was used last keeps its connection and its blocks, however long a batch is.
@lru_cache(maxsize=1)
def _connect(stream: RemoteStream) -> HTTPFileSystem:
    patience = aiohttp.ClientTimeout(REQUEST_S, connect=SILENCE_S, sock_read=SILENCE_S)
    client = {"timeout": patience, "trust_env": True, "requote_redirect_url": False}
    return HTTPFileSystem(client_kwargs=client, encoded=True, skip_instance_cache=True)


@lru_cache(maxsize=2)
def _open(stream: RemoteStream, in_blocks: bool) -> Any:
    # Parts of two versions of a file must never be mixed. A weak tag cannot ensure that.
    unchanged = {"If-Match": stream.version} if stream.version.startswith('"') else {}
    return _connect(stream).open(
        stream._url,
        size=stream.size,
        headers={"Accept-Encoding": "identity", **unchanged},
        block_size=_BLOCK_BYTES,
        cache_type="blockcache" if in_blocks else "none",
        cache_options={"maxblocks": _KEPT_BLOCKS} if in_blocks else None,
    )


def _explain(error: BaseException | None) -> str:
    if isinstance(error, TimeoutError):
        return f"the server was silent for {SILENCE_S:g} s, or is too slow. {_AGAIN}"
    if isinstance(error, aiohttp.ClientResponseError) and error.status:
        remedy = _REMEDIES.get(error.status, _AGAIN)
        return f"the server answered with the status {error.status}. {remedy}"
    return next(text for kinds, text in _FAULTS.items() if isinstance(error, kinds))
