"""A fit's folder. It holds a result exactly when it holds summary.json, which is written last."""

import os
import shlex
import shutil
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ppl_faraday.errors import InputError
from ppl_faraday.files import PathLike, as_json, read_json, writable_folder
from ppl_faraday.models.model_file import model_from_dict
from ppl_faraday.results.fit import Fit
from ppl_faraday.results.foreground_files import read_foreground
from ppl_faraday.results.map_files import write_fits, write_hdf5
from ppl_faraday.results.multiscale_file import MULTISCALE, read_multiscale, write_multiscale
from ppl_faraday.results.samples import Samples
from ppl_faraday.results.samples_file import read_samples, write_samples
from ppl_faraday.results.tables import read_table, write_table
from ppl_faraday.results.versions import check_version

SUMMARY, MCMC, MCMC_FULL = "summary.json", "mcmc", "mcmc-full"
_FILES = ("foreground.fits", "foreground.hdf5", "sources.fits", "dropped.fits", "samples.hdf5")
_DERIVED = ("report.html", MCMC, MCMC_FULL, MULTISCALE)
_STAGING = ".partial-result"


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
            write_multiscale(fit.multiscale, staging / MULTISCALE)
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
    model = model_from_dict(summary["settings"]["model"])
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
