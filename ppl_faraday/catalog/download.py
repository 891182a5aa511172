"""Fetching the consolidated RMTable catalogue (Van Eck et al. 2023), version 1.2.0."""

import hashlib
import http.client
import os
import urllib.request
from collections.abc import Callable
from pathlib import Path

from ppl_faraday.errors import InputError
from ppl_faraday.files import PathLike, atomic_path, new_file

FILE_NAME = "consolidated_catalog_ver1.2.0.fits.zip"
_COMMIT = "f2ae2534c895241353950ec2d7e5cd2b14194978"
_URL = f"https://raw.githubusercontent.com/CIRADA-Tools/RMTable/{_COMMIT}/{FILE_NAME}"
_BLOB_ID = "aab0687fa0e15ff2f50be0f5ce60c946c183a552"
# GitHub stores no larger file, so anything longer is not the catalogue.
_MAX_BYTES = 100 * 2**20
_TIMEOUT_SECONDS = 60  # of silence, which no working server keeps

Progress = Callable[[int, int | None], None]
_CHUNK = 2**16  # bytes between reports of progress


def download_catalog(
    folder: PathLike | None = None, *, url: str | None = None, progress: Progress | None = None
) -> Path:
    """The path of the verified catalogue, fetched only if `folder` does not hold it yet.

    Args:
        folder: where to keep it; by default `ppl_faraday` in the user's cache folder.
        url: a mirror of the file. Its content must have the same hash.
        progress: called with the bytes received so far and the total, if the server gives one.
    """
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ppl_faraday"
    path = (cache if folder is None else Path(folder)) / FILE_NAME
    if path.is_file():
        if _blob_id(path.read_bytes()) == _BLOB_ID:
            return path
        # A damaged copy in the cache is ours to replace; a file in the user's folder is not.
        if folder is not None:
            raise InputError(f"{path} exists but has the wrong hash. Move or delete it first.")
    new_file(path, overwrite=folder is None)
    url = url or _URL
    content = _fetch(url, progress)
    if (blob_id := _blob_id(content)) != _BLOB_ID:
        raise InputError(
            f"{url} sent a file with the wrong hash ({blob_id}, not {_BLOB_ID}), so nothing was "
            "saved. Try again, or give a mirror with --url."
        )
    with atomic_path(path) as partial:
        partial.write_bytes(content)
    return path


def _blob_id(content: bytes) -> str:
    """The name that git gives to a file with this content."""
    return hashlib.sha1(b"blob %d\0" % len(content) + content).hexdigest()


def _fetch(url: str, progress: Progress | None) -> bytes:
    if not url.startswith(("https://", "http://")):
        raise InputError(f"{url} is not a web address. Give one that starts with https://.")
    content = bytearray()
    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
            total = response.length
            while len(content) <= _MAX_BYTES and (chunk := response.read(_CHUNK)):
                content += chunk
                if progress is not None:
                    progress(len(content), total)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise InputError(
            f"cannot download {url}: {error}. Check the connection, or give a mirror with --url."
        ) from error
    if len(content) > _MAX_BYTES:
        raise InputError(f"{url} sends far more than the catalogue holds. Check the address.")
    if total is not None and len(content) < total:
        raise InputError(f"{url} broke off after {len(content):,} of {total:,} bytes. Try again.")
    return bytes(content)
