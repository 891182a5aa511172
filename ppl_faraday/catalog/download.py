"""Fetching the consolidated RMTable catalogue (Van Eck et al. 2023), version 1.2.0."""

import hashlib
from pathlib import Path

import pooch

from ppl_faraday.errors import InputError
from ppl_faraday.files import PathLike, atomic_path, new_file

FILE_NAME = "consolidated_catalog_ver1.2.0.fits.zip"
_COMMIT = "f2ae2534c895241353950ec2d7e5cd2b14194978"
_URL = f"https://raw.githubusercontent.com/CIRADA-Tools/RMTable/{_COMMIT}/{FILE_NAME}"
_BLOB_ID = "aab0687fa0e15ff2f50be0f5ce60c946c183a552"


def download_catalog(
    folder: PathLike | None = None, *, url: str | None = None, progress: bool = False
) -> Path:
    """The path of the verified catalogue, fetched only if `folder` does not hold it yet.

    Args:
        folder: where to keep it; by default `ppl_faraday` in the user's cache folder.
        url: a mirror of the file. Its content must have the same hash.
        progress: show a progress bar on stderr.
    """
    path = Path(pooch.os_cache("ppl_faraday") if folder is None else folder) / FILE_NAME
    if path.is_file():
        if _blob_id(path) == _BLOB_ID:
            return path
        # A damaged copy in the cache is ours to replace; a file in the user's folder is not.
        if folder is not None:
            raise InputError(f"{path} exists but has the wrong hash. Move or delete it first.")
    new_file(path, overwrite=folder is None)
    url, remedy = url or _URL, "Try again, or give a mirror with --url."
    with atomic_path(path) as partial:
        try:
            pooch.HTTPDownloader(progressbar=progress, timeout=60)(url, str(partial), None)
        except OSError as error:
            raise InputError(f"cannot download {url}: {error}. {remedy}") from error
        if _blob_id(partial) != _BLOB_ID:
            raise InputError(f"{url} sent a file with the wrong hash, which was not kept. {remedy}")
    return path


def _blob_id(path: Path) -> str:
    """The name that git gives to this file's content, which is the only hash that is published."""
    content = path.read_bytes()
    return hashlib.sha1(b"blob %d\0" % len(content) + content).hexdigest()
