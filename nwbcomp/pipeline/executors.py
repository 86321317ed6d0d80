"""The executors that run a batch: processes on this machine, or a Dask cluster."""

import multiprocessing
import os
import pickle
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from typing import Any

import pebble

from nwbcomp.core.errors import InputError
from nwbcomp.io.staging import discard_drafts

_CONNECTION_TIMEOUT_S = 10  # A running scheduler answers at once. Dask would wait 30 s.


@contextmanager
def process_executor(count: int) -> Iterator[Executor]:
    """Yield a pool of processes. A worker that dies fails only its own task, and is replaced.

    In a plain process pool, one file that exhausts the memory would fail all that remain. Whatever
    has not finished at the end of the block is interrupted.
    """
    # HDF5's open files and locks do not survive a fork.
    spawn: Any = multiprocessing.get_context("spawn")
    pool = pebble.ProcessPool(count, initializer=_start_worker, context=spawn)
    try:
        yield _PebbleExecutor(pool)
    finally:
        pool.stop()
        pool.join()


@contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
    """Yield an executor for the Dask cluster whose scheduler is at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("Dask is not installed. Run: pip install 'nwbcomp[dask]'") from None
    try:
        client = Client(address, timeout=_CONNECTION_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError, ImportError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Give the address that "
            "'dask scheduler' printed, such as tcp://host:8786."
        ) from None
    with client:
        yield client.get_executor(pure=False)


class _PebbleExecutor(Executor):
    def __init__(self, pool: pebble.ProcessPool) -> None:
        self._pool = pool

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        # Pebble's workers unpickle their tasks one at a time, and ours need a second of imports.
        # They are therefore unpickled inside the call.
        return self._pool.schedule(_call, [pickle.dumps((fn, args, kwargs))])


def _call(packed: bytes) -> Any:
    function, args, kwargs = pickle.loads(packed)
    return function(*args, **kwargs)


def _start_worker() -> None:
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    signal.signal(signal.SIGTERM, _terminate)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _terminate(*_: Any) -> None:
    """Exit when Pebble interrupts. An exception could be raised inside a library's callback."""
    discard_drafts()
    os._exit(1)


def _end_with_parent() -> None:
    """Exit when the parent process ends, so that a killed command leaves no worker running."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
