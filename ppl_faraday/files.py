"""What all the files that the package writes have in common.

Each is written under a hidden name and then renamed, so that none is ever seen half-written. Its
place is checked before the work starts. A stored result carries the version of its format, and a
fingerprint can tie it to the content that it came from.
"""

import hashlib
import json
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ppl_faraday.errors import InputError

PathLike = str | os.PathLike[str]

#: The version that every stored file carries. This release reads it and all earlier ones.
FORMAT_VERSION = 3


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a hidden name to write to; it becomes `path` only if the block succeeds."""
    path = Path(path)
    partial = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield partial
        with open(partial, "rb+") as written:
            os.fsync(written.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8")


def writable_folder(folder: PathLike) -> Path:
    """Create `folder` if need be, and prove that it takes a file."""
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"0")
    except OSError as error:
        raise InputError(
            f"cannot write to {folder}: {error.strerror}. Choose another output folder."
        ) from error
    return folder


def new_file(path: PathLike, *, overwrite: bool) -> Path:
    """Check that `path` can be written, and that doing so replaces nothing unasked."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a file name.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or pass --overwrite.")
    writable_folder(path.parent)
    return path


def as_json(content: Any) -> str:
    """The text of a JSON file."""
    return json.dumps(content, indent=1, allow_nan=False, default=_simple) + "\n"


def _simple(value: Any) -> Any:
    return value.item() if hasattr(value, "item") else str(value)


def plain(content: Any) -> Any:
    """The content as a JSON file would give it back: lists for tuples, and no NumPy types."""
    return json.loads(json.dumps(content, default=_simple))


def read_json(path: Path) -> Any:
    """The content of a JSON file."""
    return json.loads(path.read_text(encoding="utf-8"))


def fingerprint(*parts: bytes) -> str:
    """A short name for some content: 64 bits of its hash, which no two fits share by chance."""
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def check_version(version: object, source: object) -> None:
    """Refuse a file that this release cannot read whole."""
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{source} has format version {version}, and this release reads versions up to "
            f"{FORMAT_VERSION}. Upgrade ppl_faraday."
        )
