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


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of all above it, of versions 1 and 2.

    A limit on any of them binds. Slurm sets them on the job, and runs the process two levels down.
    """
    yield from (_MOUNT, _MOUNT / controller)
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            path = PurePosixPath(group.lstrip("/"))
            for mount in {_MOUNT / controllers, _MOUNT / (controllers and controller)}:
                yield from (mount / part for part in (path, *path.parents))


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
    for group in _control_groups("memory"):
        texts = (_text(group / name) for name in ("memory.max", "memory.limit_in_bytes"))
        limits += [int(text) for text in texts if text.isdigit()]
    return min(limits)


@cache
def _core_quota() -> float:
    quotas = [math.inf]
    for group in _control_groups("cpu"):
        old = [_text(group / f"cpu.cfs_{name}_us") for name in ("quota", "period")]
        for words in _text(group / "cpu.max").split(), old:
            if len(words) == 2 and all(map(str.isdigit, words)):
                quotas.append(int(words[0]) / int(words[1]))
    return min(quotas)


def available_cores() -> int:
    """The cores that this process may use: its allocation, and no more than its CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, _core_quota()))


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


@contextmanager
def returning_large_blocks() -> Iterator[None]:
    """Inside the block, memory is handed back to the system as soon as 12 MiB or more are freed.

    glibc keeps freed blocks of up to 32 MiB, separately for each thread, and reuses aligned ones
    such as JAX's poorly. Over the updates of a large fit that wastes a fifth of its memory.
    Afterward the limit is 32 MiB again, to which glibc raises it by itself in any such program.
    """

    def keep_below(size: int) -> None:
        if platform.libc_ver()[0] == "glibc":
            mallopt, mmap_threshold, trim_threshold = ctypes.CDLL(None).mallopt, -3, -1
            mallopt(mmap_threshold, size)
            mallopt(trim_threshold, 2 * size)

    keep_below(12 * 2**20)
    try:
        yield
    finally:
        keep_below(32 * 2**20)


def return_freed_memory() -> None:
    """Hand back what glibc keeps for each thread, between two stages that use different threads."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def thread_count() -> int:
    """How many threads the caller may use."""
    return _LIMIT.get() or available_cores()


class _SerialBlas:
    """Holds BLAS to one thread until the last block that asked for that has ended.

    The setting is the whole process's. If one thread's block restored it under another's,
    rounding, and with it the result, would depend on timing.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._undo = threading.Lock(), 0, ExitStack()
        self._modules = 0

    def __enter__(self) -> None:
        from threadpoolctl import threadpool_limits

        with self._lock:
            if not self._users or self._modules != len(sys.modules):  # for libraries loaded since
                self._modules = len(sys.modules)
                self._undo.enter_context(threadpool_limits(1))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


_SERIAL_BLAS, _POOL_LOCK = _SerialBlas(), threading.Lock()


@contextmanager
def thread_limit(threads: int | None) -> Iterator[None]:
    """Use at most `threads` threads inside the block; None keeps the present limit.

    BLAS is held to one thread: its idle threads spin, which starves the transforms.
    """
    if threads is not None and threads < 1:
        raise InputError(f"threads must be at least 1, not {threads}.")
    with thread_share(threads or thread_count()), _SERIAL_BLAS:
        _grow_transform_pool()
        yield


def _grow_transform_pool() -> None:
    """ducc0 sizes its pool by OMP_NUM_THREADS, which Dask sets to 1 in every worker."""
    from ducc0 import misc

    with _POOL_LOCK:
        if misc.thread_pool_size() < thread_count():
            misc.resize_thread_pool(thread_count())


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


def side_by_side(*jobs: Callable[[], Any]) -> list[Any]:
    """The results of some different jobs, which run at once as far as there are threads."""
    return thread_map(lambda job: job(), jobs)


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
