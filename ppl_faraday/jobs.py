"""Running independent jobs, and showing their progress on stderr.

Jobs run one after another in this process, or through any `concurrent.futures.Executor`, such as
the one that `dask_executor` makes for a cluster.
"""

import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, as_completed
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from tqdm import tqdm

from ppl_faraday.errors import FaradayWarning, InputError

_Result = TypeVar("_Result")


def run_jobs(
    function: Callable[..., _Result],
    arguments: Iterable[tuple[Any, ...]],
    executor: Executor | None,
) -> Iterator[tuple[int, _Result]]:
    """Yield (position, function(*args)) for each job, as the jobs finish."""
    if executor is None:
        yield from enumerate(function(*args) for args in arguments)
        return
    pending: dict[Future[_Result], int] = {
        executor.submit(function, *args): position for position, args in enumerate(arguments)
    }
    try:
        for future in as_completed(pending):
            yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()


def progress_bar(label: str, total: int | None, show: bool, *, done: int = 0) -> tqdm:
    """A bar that, in a log file, is redrawn only now and then.

    Jobs finish in bursts, so the time remaining comes from the mean rate.
    """
    pace = {
        "mininterval": 0.2 if sys.stderr.isatty() else 5,  # seconds; a log keeps every redrawing
        "miniters": 1,
        "smoothing": 0,
    }
    return tqdm(desc=label, total=total, initial=done, disable=not show, **pace)


_PATIENCE = 30.0  # seconds to wait for a cluster's first worker


@contextmanager
def dask_executor(address: str | None) -> Iterator[Executor | None]:
    """An executor on the Dask scheduler at `address`, or None without an address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask: install this package's `dask` extra.") from error
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address}. Start one with `dask scheduler`."
        ) from error
    with client:
        _await_workers(client, address)
        done = threading.Event()
        watcher = threading.Thread(target=_watch_workers, args=(client, address, done), daemon=True)
        watcher.start()
        try:
            yield client.get_executor(pure=False)
        finally:
            done.set()
            watcher.join()


def _await_workers(client: Any, address: str) -> None:
    if client.nthreads():
        return
    message = f"the Dask scheduler at {address} has no worker. Waiting {_PATIENCE:g} s for one."
    warnings.warn(message, FaradayWarning, stacklevel=4)
    try:
        client.wait_for_workers(1, timeout=_PATIENCE)
    except TimeoutError as error:
        raise InputError(
            f"no worker has joined the Dask scheduler at {address}. Start one with `dask worker "
            f"{address}`, or leave out --scheduler."
        ) from error


def _watch_workers(client: Any, address: str, done: threading.Event) -> None:
    """Say so if the last worker goes. Its jobs wait, since another may come."""
    staffed = True
    with suppress(OSError, RuntimeError):  # a lost scheduler fails the jobs themselves
        while not done.wait(_PATIENCE / 6):  # seldom, as each look is a call to the scheduler
            if staffed > (staffed := bool(client.nthreads())):
                message = (
                    f"the Dask scheduler at {address} has lost all its workers. Start another."
                )
                warnings.warn(message, FaradayWarning, stacklevel=1)
