"""How much memory and how many threads a job may use.

The first half finds the limits of the machine, or of the container or batch job. The second keeps
one limit on threads for every library underneath, and shares it out among parallel calls.
"""

import ctypes
import math
import os
import platform
import resource
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

import numpy as np

from ppl_faraday.errors import InputError

_MEMBERSHIP, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _control_groups() -> Iterator[Path]:
    """The folders of this process's memory group and of all above it, of versions 1 and 2.

    A limit on any of them binds. Slurm sets it on the job, and runs the process two levels down.
    """
    for line in _text(_MEMBERSHIP).splitlines():
        _, controller, group = line.split(":", 2)
        if controller in ("", "memory"):
            path = PurePosixPath(group.lstrip("/"))
            yield from (_MOUNT / controller / part for part in (path, *path.parents))


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def memory_limit() -> int:
    """The machine's memory in bytes, or the job's, container's or process's if that is less."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    own = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    limits += [limit for limit in own if limit != resource.RLIM_INFINITY]
    for group in _control_groups():
        texts = (_text(group / name) for name in ("memory.max", "memory.limit_in_bytes"))
        limits += [int(text) for text in texts if text.isdigit()]
    return min(limits)


@cache
def available_cores() -> int:
    """The cores that this process may use: its allocation, and no more than its CPU quota."""
    from loky import cpu_count

    return int(cpu_count())


def require_memory(needed: float, job: str, remedy: str) -> None:
    """Refuse a job that needs more bytes than there are."""
    if needed > (limit := memory_limit()):
        raise InputError(
            f"{job} needs about {needed / 1e9:.1f} GB of memory, and this process may have "
            f"{limit / 1e9:.1f} GB. {remedy}"
        )


_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

#: The caller's share of the threads, or None for all the cores.
_LIMIT: ContextVar[int | None] = ContextVar("threads", default=None)


def aligned(shape: tuple[int, ...], kind: Any) -> np.ndarray:
    """An array of zeros that starts at a multiple of 64 bytes, so that JAX need not copy it."""
    size = math.prod(shape) * np.dtype(kind).itemsize
    space = np.zeros(size + 64, np.uint8)
    return space[-space.ctypes.data % 64 :][:size].view(kind).reshape(shape)


def return_freed_memory() -> None:
    """Hand back what glibc keeps for each thread, between two stages that use different threads."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def thread_count() -> int:
    """How many threads the caller may use."""
    return _LIMIT.get() or available_cores()


class _LibraryThreads:
    """Sets the thread pools of BLAS and ducc0, until the last block that asked for that has ended.

    BLAS is held to one thread: its idle threads spin, which starves the transforms. ducc0 sizes its
    pool by OMP_NUM_THREADS, which Dask sets to 1 in every worker, so that pool may have to grow.

    The settings are the whole process's. If one thread's block restored them under another's,
    rounding, and with it the result, would depend on timing.
    """

    def __init__(self) -> None:
        self._lock, self._undo = threading.Lock(), ExitStack()
        self._users = self._modules = 0

    def __enter__(self) -> None:
        from ducc0 import misc
        from threadpoolctl import threadpool_limits

        with self._lock:
            if not self._users or self._modules != len(sys.modules):  # for libraries loaded since
                self._modules = len(sys.modules)
                self._undo.enter_context(threadpool_limits(1))
            if misc.thread_pool_size() < thread_count():
                self._undo.callback(misc.resize_thread_pool, misc.thread_pool_size())
                misc.resize_thread_pool(thread_count())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


_LIBRARY_THREADS = _LibraryThreads()


@contextmanager
def thread_limit(threads: int | None) -> Iterator[None]:
    """Use at most `threads` threads inside the block; None keeps the present limit."""
    if threads is not None and threads < 1:
        raise InputError(f"threads must be at least 1, not {threads}.")
    with thread_share(threads or thread_count()), _LIBRARY_THREADS:
        yield


@contextmanager
def thread_share(threads: int) -> Iterator[None]:
    """Set `thread_count` alone, as in a thread that another library started."""
    token = _LIMIT.set(threads)
    try:
        yield
    finally:
        _LIMIT.reset(token)


def thread_map(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """Apply `function`, which should release the GIL, to the items side by side."""
    items = list(items)
    workers = min(thread_count(), len(items))
    if workers <= 1:
        return [function(item) for item in items]
    share = thread_count() // workers
    with ThreadPoolExecutor(workers, initializer=_LIMIT.set, initargs=(share,)) as pool:
        return list(pool.map(function, items))


def in_background(job: Callable[[], _Result]) -> Future[_Result]:
    """Start a job on one thread of its own, while the caller goes on.

    It is for a short job, such as compiling, that fills the time in which the caller leaves a core
    idle. If the caller may use only one thread, this waits for the job.
    """
    pool = ThreadPoolExecutor(1, initializer=_LIMIT.set, initargs=(1,))
    future = pool.submit(job)
    pool.shutdown(wait=thread_count() == 1)
    return future


def thread_ranges(function: Callable[[int, int], object], size: int) -> None:
    """Call `function(start, stop)` on one part of range(size) per thread."""
    # Fewer than 2,000 items take less time than starting a thread.
    parts = max(1, min(thread_count(), size // 2000))
    thread_map(lambda i: function(size * i // parts, size * (i + 1) // parts), range(parts))
