"""Where a batch runs: in processes of this machine, or on a Dask cluster."""

import multiprocessing
import os
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from nwbcomp.core.errors import InputError

_CONNECTION_SECONDS = 10


class Processes(ThreadPoolExecutor):
    """Worker processes, of which one that dies fails only its own task, and is replaced.

    In a plain process pool, one file that exhausts the memory would fail all that remain.
    """

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self._idle: queue.SimpleQueue[Executor] = queue.SimpleQueue()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Run ``fn`` in the next free process."""
        return super().submit(self._call, fn, *args, **kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the processes."""
        super().shutdown(wait, cancel_futures=cancel_futures)
        while not self._idle.empty():
            self._idle.get().shutdown(wait)

    def _call(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        try:
            worker = self._idle.get_nowait()
        except queue.Empty:
            # HDF5's open files and locks do not survive a fork.
            worker = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _end_with_parent)
        try:
            future = worker.submit(fn, *args, **kwargs)
        except BrokenExecutor:
            return self._call(fn, *args, **kwargs)
        if isinstance(future.exception(), BrokenExecutor):
            worker.shutdown()
        else:
            self._idle.put(worker)
        return future.result()


@contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
    """The cluster whose scheduler is at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("Dask is not installed. Run: pip install 'nwbcomp[dask]'") from None
    try:
        client = Client(address, timeout=_CONNECTION_SECONDS, set_as_default=False)
    except (OSError, ValueError, ImportError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}). Give the address that "
            "'dask scheduler' printed, such as tcp://host:8786."
        ) from None
    with client:
        yield client.get_executor(pure=False)


def _end_with_parent() -> None:
    """A worker would otherwise wait for good once the command is killed."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
