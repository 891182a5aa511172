"""Writing HDF5, so that a failed write is a plain OSError.

The HDF5 library can crash the process once a write has failed, as on a full disk. So Python does
the writing, and tells of a failure only after the library has closed the file.
"""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py


class _QuietFile(io.FileIO):
    """A file that notes a failure to write, and carries on as if there had been none."""

    failure: OSError | None = None

    def write(self, content: Any) -> int:
        whole = memoryview(content).cast("B")
        written = 0
        try:
            while written < len(whole):  # one call may write only a part
                written += super().write(whole[written:])
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return size or 0


@contextmanager
def new_hdf5(path: Path) -> Iterator[h5py.File]:
    """A new file to fill during the block."""
    with _QuietFile(path, "w+") as target, h5py.File(target, "w") as file:
        yield file
    if target.failure:
        raise target.failure
