"""How much memory a job may use."""

import os
from pathlib import Path

from ppl_faraday.errors import InputError

_CONTROL_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> int:
    """The machine's memory in bytes, or the container's if that is less."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in map(Path, _CONTROL_GROUP_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def require_memory(needed: float, job: str, remedy: str) -> None:
    """Refuse a job that needs more bytes than there are."""
    if needed > (limit := memory_limit()):
        raise InputError(
            f"{job} needs about {needed / 1e9:.0f} GB of memory, and this machine has "
            f"{limit / 1e9:.0f} GB. {remedy}"
        )
