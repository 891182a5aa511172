"""Which files are ours: the names in a folder of results, and the marks that our files bear.

A name proves nothing, since a user may have a `report.html` or a `summary.json` too. So a file
counts as ours only if it also holds the marks that every release has put in a file of that name.
"""

import mmap
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path

SUMMARY = "summary.json"
REPORT = "report.html"

# In the folder of a fit.
MULTISCALE = "multiscale.hdf5"
CHECKPOINT = "checkpoint.npz"
MCMC = "mcmc"
MCMC_FULL = "mcmc-full"
IN_EVERY_FIT = (
    "foreground.fits",
    "foreground.hdf5",
    "sources.fits",
    "dropped.fits",
    "samples.hdf5",
)
FIT_FILES = (SUMMARY, *IN_EVERY_FIT, MULTISCALE, REPORT)

# In the folder of a run of `sample`, `population` or `stack`.
POSTERIOR = "posterior.nc"
COMPARISON_JSON = "comparison.json"
COMPARISON_HTML = "comparison.html"
STACK_SOURCES = "sources.csv"
CHAINS = "chains"
RUN_IDENTITY = f"{CHAINS}/run.json"
RUN_FILES = (SUMMARY, POSTERIOR, REPORT, COMPARISON_JSON, COMPARISON_HTML, STACK_SOURCES)

#: For each pattern of names, the bytes that such a file of ours holds. The first match decides.
_MARKS = {
    "*.json": [b'"format_version"', b'fingerprint"'],
    "*.html": [b"<footer>ppl_faraday "],
    "*.fits": [b"FMTVERS "],
    MULTISCALE: [b"format_version", b"judged"],
    "*.hdf5": [b"format_version"],
    POSTERIOR: [b"format_version", b"fit_fingerprint"],
    CHECKPOINT: [b"identity.npy"],
    STACK_SOURCES: [b",object,object_row,"],
}


def _holds(path: Path, marks: list[bytes]) -> bool:
    if not path.is_file() or path.stat().st_size == 0:
        return False
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return all(content.find(mark) >= 0 for mark in marks)


def is_ours(path: Path) -> bool:
    """Whether this package wrote the file. It makes no links, so a link is the user's."""
    for pattern, marks in _MARKS.items():
        if fnmatchcase(path.name, pattern):
            return not path.is_symlink() and _holds(path, marks)
    return False


def holds_fit(folder: Path) -> bool:
    """Whether the folder holds a fit, finished or not."""
    finished = _holds(folder / SUMMARY, [b'"format_version"', b'"fingerprint"'])
    return finished or is_ours(folder / CHECKPOINT)


def holds_run(folder: Path) -> bool:
    """Whether the folder holds a run of MCMC, finished or not."""
    finished = _holds(folder / SUMMARY, [b'"format_version"', b'"fit_fingerprint"'])
    return finished or is_ours(folder / RUN_IDENTITY)


def result_holding(path: Path) -> Path | None:
    """The folder of the fit or run that keeps this name for itself, if there is one."""
    name = path.name.lower()  # some file systems ignore case
    folder = path.parent.resolve()
    if name in (*FIT_FILES, CHECKPOINT, MCMC, MCMC_FULL) and holds_fit(folder):
        return folder
    if name in (*RUN_FILES, CHAINS) and holds_run(folder):
        return folder
    if folder.name == CHAINS and holds_run(folder.parent):
        return folder.parent
    return None


def remove_if_ours(path: Path) -> None:
    """Delete the file, if this package wrote it."""
    if is_ours(path):
        path.unlink()


def remove_if_empty(folder: Path) -> None:
    """Delete the folder, if it holds nothing."""
    with suppress(OSError):
        folder.rmdir()


def chain_pieces(run: Path) -> list[Path]:
    """The files in which a run keeps its chains' draws and states."""
    return list((run / CHAINS).glob("chain[0-9]*-from[0-9]*.npz"))


def remove_run(run: Path) -> None:
    """Delete the run in a subfolder of a fit, and leave whatever else is there.

    A link is not followed, since the run at its other end may serve another copy of the fit.
    """
    if run.is_symlink():
        return
    if holds_run(run):
        for piece in chain_pieces(run):
            piece.unlink()
        for name in *FIT_FILES, POSTERIOR, COMPARISON_JSON, COMPARISON_HTML, RUN_IDENTITY:
            remove_if_ours(run / name)
        remove_if_empty(run / CHAINS)
    remove_if_empty(run)
