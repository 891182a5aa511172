"""One run at a time in a folder.

The lock is the operating system's, on the folder itself. So it leaves no file behind, and it ends
with its process, however that ends.
"""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from ppl_faraday.errors import InputError
from ppl_faraday.files import PathLike, writable_folder
from ppl_faraday.ownership import remove_if_empty

#: The folders that the caller has locked already, as a fit has when it comes to save its result.
_HELD: ContextVar[frozenset[Path]] = ContextVar("locked folders", default=frozenset())


@contextmanager
def locked(folder: PathLike) -> Iterator[Path]:
    """Create the folder if need be, and keep every other run out of it during the block.

    If the block refuses its input, no new and empty folder is left behind.
    """
    folder = Path(folder)
    created = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    place = writable_folder(folder).resolve()
    if place in _HELD.get():
        yield folder
        return
    descriptor = _lock(folder)
    token = _HELD.set(_HELD.get() | {place})
    try:
        yield folder
    except InputError:
        for path in created:
            remove_if_empty(path)
        raise
    finally:
        _HELD.reset(token)
        fcntl.flock(descriptor, fcntl.LOCK_UN)  # a forked worker may still have a copy open
        os.close(descriptor)


def _lock(folder: Path) -> int:
    """The open descriptor that holds the folder's lock."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise InputError(
            f"{folder} is in use by another run. Wait until that has ended, or choose another "
            "folder."
        ) from None
    return descriptor
