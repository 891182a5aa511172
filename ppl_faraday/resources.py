"""How much memory and how many cores a job may use."""

import math
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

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
    """The machine's memory in bytes, or the job's or container's if that is less."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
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
            f"{job} needs about {needed / 1e9:.1f} GB of memory, and this machine has "
            f"{limit / 1e9:.1f} GB. {remedy}"
        )
