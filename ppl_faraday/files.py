"""What all the files that the package writes have in common.

Each is written under a hidden name and then renamed, so that none is ever seen half-written. Its
place is checked before the work starts: it replaces nothing unasked, and never an input or a part
of another result. A stored result carries the version of its format, and a fingerprint can tie it
to the content that it came from.
"""

import hashlib
import json
import os
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from ppl_faraday.errors import InputError
from ppl_faraday.ownership import result_holding

PathLike = str | os.PathLike[str]

#: The version that every stored file carries. This release reads it and all earlier ones.
FORMAT_VERSION = 4

#: What the running command or function reads. See `protecting`.
_INPUTS: ContextVar[tuple[Any, ...]] = ContextVar("inputs", default=())


@contextmanager
def naming_failures(path: Path) -> Iterator[None]:
    """Let a failure to write name `path`, which the user knows, and not a hidden file or none."""
    try:
        yield
    except OSError as error:
        reason = error.strerror or str(error)
        named = OSError(f"cannot write {path}: {reason}")
        named.errno = error.errno
        raise named from error


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a hidden name to write to; it becomes `path` only if the block succeeds."""
    path = Path(path)
    partial = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        with naming_failures(path):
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


@contextmanager
def protecting(*inputs: Any) -> Iterator[None]:
    """During the block, refuse every output that would replace one of the inputs.

    Args:
        inputs: paths, catalogues, entries of `Catalog.inputs`, and lists of these. Anything else,
            such as a table in memory or None, has no file to lose.
    """
    token = _INPUTS.set((*_INPUTS.get(), *inputs))
    try:
        yield
    finally:
        _INPUTS.reset(token)


def _is_read(path: Path, source: Any) -> bool:
    """Whether the existing file `path` is the input `source`, under any name."""
    if isinstance(source, list | tuple):
        return any(_is_read(path, item) for item in source)
    if isinstance(source, str | os.PathLike):
        read = os.path.expanduser(source)
        return os.path.exists(read) and path.samefile(read)
    if isinstance(source, dict) and source.get("name") == path.name:
        # A catalogue that was read earlier remembers its files by name and checksum.
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest() == source.get("sha256")
    return hasattr(source, "inputs") and _is_read(path, source.inputs)


def check_not_input(paths: Iterable[Path]) -> None:
    """Refuse to replace or delete what `protecting` was given."""
    for path in paths:
        if path.is_file() and _is_read(path, _INPUTS.get()):
            raise InputError(
                f"{path} is an input, and would be lost. Choose another output: --overwrite never "
                "replaces an input."
            )


def check_not_in_result(path: Path) -> None:
    """Refuse a file or folder whose name belongs to a fit or run, or a link to such a one."""
    if folder := result_holding(path) or result_holding(Path(os.path.realpath(path))):
        raise InputError(f"{path} is part of the result in {folder}. Choose another output.")


def check_replaceable(path: Path, *, overwrite: bool) -> None:
    """Refuse to write over a folder or an input, and over anything else unasked."""
    if path.is_dir():
        raise InputError(f"{path} is a folder, where a file is to go. Choose another output.")
    check_not_input([path])
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists. Choose another output, or pass --overwrite.")


def new_file(path: PathLike, *, overwrite: bool) -> Path:
    """Check the place of an output that is no part of a fit or run, and create its folder."""
    path = Path(path)
    check_not_in_result(path)
    check_replaceable(path, overwrite=overwrite)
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


def fingerprint(*parts: bytes | memoryview) -> str:
    """A short name for some content: 64 bits of its hash, which no two fits share by chance."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()[:16]


def check_version(version: object, source: object) -> None:
    """Refuse a file that this release cannot read whole."""
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{source} has format version {version}, and this release reads versions up to "
            f"{FORMAT_VERSION}. Upgrade ppl_faraday."
        )
