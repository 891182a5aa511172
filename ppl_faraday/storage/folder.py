"""A fit's folder. It holds a result exactly when it holds summary.json, which is written last."""

import json
import os
import shlex
import shutil
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ppl_faraday.errors import InputError
from ppl_faraday.files import (
    FORMAT_VERSION,
    PathLike,
    as_json,
    atomic_path,
    check_not_in_result,
    check_not_input,
    check_replaceable,
    check_version,
    naming_failures,
    plain,
    protecting,
    read_json,
    writable_folder,
)
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.fitting.samples import Samples, blocks
from ppl_faraday.multiscale.results.posterior import posterior_of
from ppl_faraday.ownership import (
    CHECKPOINT,
    FIT_FILES,
    IN_EVERY_FIT,
    MCMC,
    MCMC_FULL,
    MULTISCALE,
    REPORT,
    SUMMARY,
    holds_run,
    is_ours,
    remove_if_ours,
    remove_run,
)
from ppl_faraday.storage.contents import (
    check_maps,
    check_multiscale_summary,
    check_sources,
    check_summary,
)
from ppl_faraday.storage.fits_tables import read_table, utf8, write_table
from ppl_faraday.storage.foreground_files import read_foreground
from ppl_faraday.storage.hdf5 import new_hdf5
from ppl_faraday.storage.legacy import saved_model
from ppl_faraday.storage.lock import locked
from ppl_faraday.storage.map_files import write_fits, write_hdf5
from ppl_faraday.storage.multiscale_file import read_multiscale, write_multiscale

_STAGING = ".partial-result"

_SOURCE_INFO = {"Gal_lon": "l", "Gal_lat": "b", "observed": "rm", "sigma_observed": "rm_err"}
_OPTIONAL = ("source", "prior_stds")  # of `Samples`
_MAPPED_ABOVE = 100_000_000  # bytes


@contextmanager
def claim_fit_folder(folder: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Keep other runs out of a fit's folder during the block, once `check_free` has passed it."""
    with ExitStack() as locks:
        folder = locks.enter_context(locked(folder))
        for name in MCMC, MCMC_FULL:  # a new fit removes these runs
            if (folder / name).is_dir():
                locks.enter_context(locked(folder / name))
        yield check_free(folder, overwrite=overwrite)


@contextmanager
def claim_sweep_folder(
    folder: PathLike, *, inputs: Iterable[Any], overwrite: bool
) -> Iterator[Path]:
    """The same for the folder of `fit_splits`, and the two files that it holds beside the fits.

    Args:
        inputs: what the sweep reads, as `protecting` takes them.
    """
    check_not_in_result(Path(folder))
    with protecting(*inputs), locked(folder) as place:
        check_replaceable(place / "table1.ecsv", overwrite=overwrite)
        page = place / "splits.html"  # which an interrupted sweep may have written already
        check_replaceable(page, overwrite=overwrite or is_ours(page))
        yield place


def check_free(folder: PathLike, *, overwrite: bool) -> Path:
    """Check that a fit can be written to `folder`, and would cost nothing but what was offered."""
    folder = Path(folder)
    check_not_in_result(folder)
    runs = [folder / name for name in (MCMC, MCMC_FULL) if holds_run(folder / name)]
    check_not_input(place / name for place in (folder, *runs) for name in FIT_FILES)
    if not overwrite and (runs or is_ours(folder / SUMMARY)):
        raise InputError(
            f"{folder} already holds results. Choose another folder, or pass --overwrite to "
            "replace them."
        )
    # Files without a summary, beside a staging folder, are those of an interrupted save.
    interrupted = (folder / _STAGING / SUMMARY).exists()
    for path in (folder / name for name in FIT_FILES):
        check_replaceable(path, overwrite=overwrite or (interrupted and is_ours(path)))
    return writable_folder(folder)


def write_fit(fit: Fit, folder: Path, pages: Mapping[str, str]) -> None:
    """Write every file aside first, so that a failure leaves an earlier result as it was."""
    staging = folder / _STAGING
    shutil.rmtree(staging, ignore_errors=True)
    staging.mkdir()
    try:
        with naming_failures(folder):
            _write_files(fit, staging, pages)
    except BaseException:
        shutil.rmtree(staging, ignore_errors=True)
        raise
    same_fit = saved_fingerprint(folder) == fit.summary["fingerprint"]
    for name in SUMMARY, REPORT, MULTISCALE:
        remove_if_ours(folder / name)
    if not same_fit:
        remove_run(folder / MCMC)
        remove_run(folder / MCMC_FULL)
    for name in (*IN_EVERY_FIT, *[MULTISCALE] * bool(fit.multiscale), *pages, SUMMARY):
        os.replace(staging / name, folder / name)
    staging.rmdir()


def _write_files(fit: Fit, folder: Path, pages: Mapping[str, str]) -> None:
    write_fits(fit.foreground, folder / "foreground.fits")
    write_hdf5(fit.foreground, folder / "foreground.hdf5")
    write_table(fit.sources, folder / "sources.fits", "sources")
    write_table(fit.dropped, folder / "dropped.fits", "dropped")
    write_samples(fit, folder / "samples.hdf5")
    if fit.multiscale:
        write_multiscale(posterior_of(fit), folder / MULTISCALE)
    for name, text in {**pages, SUMMARY: as_json(fit.summary)}.items():
        (folder / name).write_text(text, encoding="utf-8")
    for path in folder.iterdir():
        with open(path, "rb+") as written:
            os.fsync(written.fileno())


def sample_command(folder: PathLike, full: bool) -> str:
    """The command that samples the fit in `folder`."""
    return f"ppl-faraday sample {shlex.quote(str(folder))}{' --full' * full}"


def finished_run(folder: PathLike, *, full: bool) -> Path:
    """The subfolder of a fit that holds its finished run of MCMC."""
    run = Path(folder) / (MCMC_FULL if full else MCMC)
    if not (run / SUMMARY).is_file():
        read_summary(folder)
        raise InputError(
            f"{folder} holds no finished {'full ' * full}MCMC run. Run "
            f"`{sample_command(folder, full)}` first; an interrupted run resumes."
        )
    if read_run_summary(run)["fit_fingerprint"] != read_summary(folder)["fingerprint"]:
        raise InputError(
            f"{run} was sampled from another fit. Run `{sample_command(folder, full)} --overwrite`."
        )
    return run


def read_run_summary(run: Path) -> dict[str, Any]:
    """The summary of the finished run in the folder `run`."""
    path = run / SUMMARY
    try:
        summary = read_json(path)
        _ = summary["fit_fingerprint"], summary["chains"], summary["draws"]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is damaged. Restore it, or sample again with --overwrite."
        ) from error
    return summary


def saved_fingerprint(folder: Path) -> str | None:
    """The fingerprint of the fit in `folder`, if it holds one."""
    try:
        return read_summary(folder)["fingerprint"]
    except InputError:
        return None


def read_summary(folder: PathLike) -> dict[str, Any]:
    """The summary of the fit in `folder`."""
    path = Path(folder) / SUMMARY
    if not path.is_file():
        raise InputError(
            f"{folder} holds no finished fit (no {SUMMARY}). "
            f"Run `ppl-faraday fit CATALOG -o {folder}` first; an interrupted fit resumes."
        )
    try:
        summary = read_json(path)
        version = summary["format_version"]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is damaged, or not the summary of a fit. Restore it, or fit again."
        ) from error
    check_version(version, path)
    if holds_run(Path(folder)) and "fingerprint" not in summary:
        raise InputError(f"{folder} holds chains, and no fit. Give the folder that `fit` wrote.")
    with _reading(path):
        check_summary(summary)
    return summary


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Report a failure in the block as damage to the file. Libraries fail in many ways on it."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} is missing or damaged ({error}). Restore it, or fit again."
        ) from error


def read_fit(folder: PathLike) -> dict[str, Any]:
    """The fields of the `Fit` in `folder`."""
    folder, summary = Path(folder), read_summary(folder)
    with _reading(folder / SUMMARY):
        model = saved_model(summary)
    with _reading(folder / "foreground.fits"):
        foreground = read_foreground(folder / "foreground.fits")
        check_maps(foreground, model)
    with _reading(folder / "sources.fits"):
        sources = read_table(folder / "sources.fits")
        check_sources(sources)
    with _reading(folder / "dropped.fits"):
        dropped = read_table(folder / "dropped.fits")
    with _reading(folder / "samples.hdf5"):
        draws = read_samples(folder / "samples.hdf5")
        sizes = {len(sources), draws["phi_e"].shape[1], summary["n_sources"]}
    multiscale = None
    if model.multiscale and summary["format_version"] > 1:
        with _reading(folder / SUMMARY):
            check_multiscale_summary(summary)
        with _reading(folder / MULTISCALE):
            multiscale = read_multiscale(folder / MULTISCALE, model)
        sizes.add(len(multiscale.field.rows.rm))
    if len(sizes) > 1:
        raise InputError(f"the files in {folder} come from different fits. Fit again.")
    return {
        "foreground": foreground,
        "sources": sources,
        "samples": Samples(prior_std=np.asarray(sources["phi_e_prior_std"]), **draws),
        "dropped": dropped,
        "summary": summary,
        "multiscale": multiscale,
    }


def write_samples(fit: Fit, path: Path) -> None:
    """Write the draws block by block, with their sources."""
    draws = fit.samples.phi_e
    with new_hdf5(path) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        stored = file.create_dataset("phi_e", draws.shape, np.float32)
        stored.attrs["unit"] = "rad/m2"
        for block in blocks(draws):
            stored[block] = draws[block]
        for name, column in _SOURCE_INFO.items():
            dataset = file.create_dataset(f"sourceinfo/{name}", data=fit.column(column))
            dataset.attrs["unit"] = "deg" if name.startswith("Gal") else "rad/m2"
        file["sourceinfo/catalog"] = utf8(fit.column("catalog"))
        for name in _OPTIONAL:
            if (values := getattr(fit.samples, name)) is not None:
                file[name] = values


def read_samples(path: Path) -> dict[str, Any]:
    """The stored fields of `Samples`. Large draws are mapped, and not read."""
    with h5py.File(path) as file:
        stored, more = file["phi_e"], {name: file[name][()] for name in _OPTIONAL if name in file}
        offset = stored.id.get_offset()
        if stored.nbytes < _MAPPED_ABOVE or offset is None:
            return {"phi_e": stored[()], **more}
        return {"phi_e": np.memmap(path, stored.dtype, "r", offset, stored.shape), **more}


class Checkpoint:
    """A solver's saved state, which only the fit described by `identity` may resume."""

    def __init__(self, folder: Path, identity: dict[str, Any]) -> None:
        self.path = folder / CHECKPOINT
        self.identity = plain(identity)
        if os.path.lexists(self.path) and not is_ours(self.path):
            raise InputError(
                f"{self.path} is not the checkpoint of a fit, and would be lost. Move it, or "
                "choose another folder."
            )

    def save(self, state: Any) -> None:
        """Replace the saved state."""
        with atomic_path(self.path) as partial:
            np.savez(partial, identity=json.dumps(self.identity), **vars(state))

    def discard_if_foreign(self) -> None:
        """Remove a saved state that this fit could not resume."""
        try:
            self._arrays()
        except InputError:
            self.path.unlink()

    def load(self, kind: type) -> Any:
        """The saved state, of the class `kind`, if there is one."""
        arrays = self._arrays()
        if arrays is not None and arrays.keys() != {field.name for field in fields(kind)}:
            raise InputError(f"{self.path} is damaged: remove it, or choose another folder.")
        return arrays and kind(**arrays)

    def _arrays(self) -> dict[str, Any] | None:
        for left in self.path.parent.glob(f".partial-*-{CHECKPOINT}"):
            left.unlink()
        if not self.path.exists():
            return None
        remedy = "pass --overwrite to start afresh, or choose another folder."
        try:
            with np.load(self.path) as saved:
                theirs = json.loads(str(saved["identity"]))
                others = [key for key, value in self.identity.items() if theirs.get(key) != value]
                if not others:
                    return {name: saved[name][()] for name in saved if name != "identity"}
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{self.path} is damaged: {remedy}") from error
        raise InputError(
            f"{self.path.parent} holds an unfinished fit that differs in: {', '.join(others)}. "
            f"Repeat the original command to resume it, {remedy}"
        )
