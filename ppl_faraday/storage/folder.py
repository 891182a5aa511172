"""A fit's folder. It holds a result exactly when it holds summary.json, which is written last."""

import json
import os
import shlex
import shutil
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import partial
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
    check_version,
    plain,
    read_json,
    writable_folder,
)
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.fitting.samples import Samples, blocks
from ppl_faraday.multiscale.predict import posterior_of
from ppl_faraday.storage.fits_tables import read_table, utf8, write_table
from ppl_faraday.storage.foreground_files import read_foreground
from ppl_faraday.storage.legacy import saved_model
from ppl_faraday.storage.map_files import write_fits, write_hdf5
from ppl_faraday.storage.multiscale_file import MULTISCALE, read_multiscale, write_multiscale

SUMMARY, MCMC, MCMC_FULL = "summary.json", "mcmc", "mcmc-full"
_FILES = ("foreground.fits", "foreground.hdf5", "sources.fits", "dropped.fits", "samples.hdf5")
_DERIVED = ("report.html", MCMC, MCMC_FULL, MULTISCALE)
_STAGING = ".partial-result"

_SOURCE_INFO = {"Gal_lon": "l", "Gal_lat": "b", "observed": "rm", "sigma_observed": "rm_err"}
_OPTIONAL = ("source", "prior_stds")  # of `Samples`
_MAPPED_ABOVE = 100_000_000  # bytes

CHECKPOINT = "checkpoint.npz"


def check_free(folder: PathLike, *, overwrite: bool) -> Path:
    """Check that a result can be written to `folder`, and would replace nothing unasked."""
    folder = Path(folder)
    # Files without a summary, beside a staging folder, are those of an interrupted save.
    interrupted = (folder / _STAGING / SUMMARY).exists()
    for name in (SUMMARY, *(() if interrupted else _FILES + _DERIVED)):
        if (folder / name).exists() and not overwrite:
            raise InputError(
                f"{folder} already holds results ({name}). Choose another folder, or pass "
                "--overwrite to replace them."
            )
    return writable_folder(folder)


def write_fit(fit: Fit, folder: Path, pages: Mapping[str, str]) -> None:
    """Write every file aside first, so that a failure leaves an earlier result as it was."""
    staging = folder / _STAGING
    shutil.rmtree(staging, ignore_errors=True)
    staging.mkdir()
    try:
        write_fits(fit.foreground, staging / "foreground.fits")
        write_hdf5(fit.foreground, staging / "foreground.hdf5")
        write_table(fit.sources, staging / "sources.fits", "sources")
        write_table(fit.dropped, staging / "dropped.fits", "dropped")
        write_samples(fit, staging / "samples.hdf5")
        if fit.multiscale:
            write_multiscale(posterior_of(fit), staging / MULTISCALE)
        texts = {**pages, SUMMARY: as_json(fit.summary)}
        for name, text in texts.items():
            (staging / name).write_text(text, encoding="utf-8")
        for path in staging.iterdir():
            with open(path, "rb+") as written:
                os.fsync(written.fileno())
    except BaseException:
        shutil.rmtree(staging, ignore_errors=True)
        raise
    same_fit = saved_fingerprint(folder) == fit.summary["fingerprint"]
    for name in (SUMMARY, "report.html", MULTISCALE):
        (folder / name).unlink(missing_ok=True)
    for name in () if same_fit else (MCMC, MCMC_FULL):
        shutil.rmtree(folder / name, ignore_errors=True)
    for name in (*_FILES, *[MULTISCALE] * bool(fit.multiscale), *texts):
        os.replace(staging / name, folder / name)
    staging.rmdir()


def sample_command(folder: PathLike, full: bool) -> str:
    """The command that samples the fit in `folder`."""
    return f"ppl-faraday sample {shlex.quote(str(folder))}{' --full' * full}"


def finished_run(folder: PathLike, *, full: bool) -> Path:
    """The subfolder of a fit that holds its finished run of NUTS."""
    run = Path(folder) / (MCMC_FULL if full else MCMC)
    if not (run / SUMMARY).is_file():
        read_summary(folder)
        raise InputError(
            f"{folder} holds no finished {'full ' * full}MCMC run. Run "
            f"`{sample_command(folder, full)}` first; an interrupted run resumes."
        )
    return run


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
        version, _ = summary["format_version"], summary["n_sources"]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not the summary of a fit. Fit again.") from error
    check_version(version, path)
    return summary


def read_fit(folder: PathLike) -> dict[str, Any]:
    """The fields of the `Fit` in `folder`."""
    folder, summary = Path(folder), read_summary(folder)
    parts: dict[str, Any] = {}
    readers: dict[str, Callable[[Path], Any]] = {
        "foreground.fits": read_foreground,
        "sources.fits": read_table,
        "dropped.fits": read_table,
        "samples.hdf5": read_samples,
    }
    model = saved_model(summary)
    if model.multiscale and summary["format_version"] > 1:
        readers[MULTISCALE] = partial(read_multiscale, model=model)
    for name, read in readers.items():
        try:
            parts[Path(name).stem] = read(folder / name)
        except (OSError, KeyError, ValueError, Warning) as error:
            raise InputError(
                f"{folder / name} is missing or damaged ({error}). Restore it, or fit again."
            ) from error
    sizes = {len(parts["sources"]), parts["samples"]["phi_e"].shape[1], summary["n_sources"]}
    if "multiscale" in parts:
        sizes.add(len(parts["multiscale"].field.rows.rm))
    if len(sizes) > 1:
        raise InputError(f"the files in {folder} come from different fits. Fit again.")
    prior_std = np.asarray(parts["sources"]["phi_e_prior_std"])
    return parts | {"samples": Samples(prior_std=prior_std, **parts["samples"]), "summary": summary}


def write_samples(fit: Fit, path: Path) -> None:
    """Write the draws block by block, with their sources."""
    draws = fit.samples.phi_e
    with h5py.File(path, "w") as file:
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
