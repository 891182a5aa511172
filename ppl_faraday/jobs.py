"""Independent jobs: one after another here, or through any `concurrent.futures.Executor`."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, as_completed
from contextlib import contextmanager
from typing import Any, TypeVar

from ppl_faraday.errors import InputError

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
        yield client.get_executor(pure=False)
