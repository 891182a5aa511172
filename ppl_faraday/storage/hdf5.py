"""Writing HDF5, so that a failed write is a plain OSError.

The HDF5 library crashes the process if a write of its own fails, as on a full disk. So it is never
given a path: Python does the writing.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py


@contextmanager
def new_hdf5(path: Path) -> Iterator[h5py.File]:
    """A new file to fill."""
    with open(path, "w+b") as target, h5py.File(target, "w") as file:
        yield file
