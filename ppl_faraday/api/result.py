"""The result that users hold, and saving and loading it."""

import os
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from ppl_faraday.errors import InputError
from ppl_faraday.files import PathLike, protecting
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.fitting.foreground import Foreground
from ppl_faraday.fitting.posterior import Posterior
from ppl_faraday.oppermann.predict import GridPosterior
from ppl_faraday.ownership import CHECKPOINT, REPORT, remove_if_ours
from ppl_faraday.settings.model import Model
from ppl_faraday.storage.folder import (
    claim_fit_folder,
    finished_run,
    read_fit,
    read_summary,
    write_fit,
)
from ppl_faraday.storage.foreground_files import read_foreground
from ppl_faraday.storage.legacy import Format1Posterior, saved_model


class FitResult(Fit):
    """What `fit` and `load` return.

    Attributes:
        foreground: the maps and the spectrum, as a `Foreground`.
        sources: a table with one row per source used, in input order.
        samples: joint draws of φ_e, as `Samples`.
        dropped: a table of the rows left out, each with its reason.
        summary: the numbers, settings and warnings of summary.json.
    """

    @property
    def model(self) -> Model:
        """The settings of the fit."""
        return saved_model(self.summary)

    @cached_property
    def posterior(self) -> Posterior:
        """What predictions are asked of. Its methods are not public."""
        if self.multiscale:
            return self.multiscale
        grid = self.foreground, self.sources, self.model, self.sigma_e
        if self.model.multiscale:
            return Format1Posterior(*grid, self.summary["catalogs"])
        return GridPosterior(*grid)

    def save(self, folder: PathLike, *, overwrite: bool = False, report: bool = True) -> None:
        """Write the result to a folder, with report.html unless `report` is False.

        With `overwrite`, an earlier result there is replaced, and if it is another fit, its
        MCMC runs are removed. A catalogue that this fit was made from is never replaced.
        """
        with (
            protecting(self.summary["inputs"]),
            claim_fit_folder(folder, overwrite=overwrite) as place,
        ):
            pages = {}
            if report:
                from ppl_faraday.report.fit_page import fit_page

                pages[REPORT] = fit_page(self)
            write_fit(self, place, pages)
            remove_if_ours(place / CHECKPOINT)


def save(
    result: FitResult, folder: PathLike, *, overwrite: bool = False, report: bool = True
) -> None:
    """The same as `result.save(folder)`."""
    result.save(folder, overwrite=overwrite, report=report)


def load(folder: PathLike, *, full: bool = False) -> FitResult:
    """Open the fit that was saved in a folder, or with `full` its average over `sample --full`."""
    return FitResult(**read_fit(finished_run(folder, full=True) if full else folder))


def fit_and_folder(source: Fit | PathLike) -> tuple[Fit, Path | None]:
    """A fit, and its folder if that is how it was given."""
    if isinstance(source, Fit):
        return source, None
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected a fit or its folder, not {type(source).__name__}: fit first.")
    return load(source), Path(source)


def load_foreground(
    path: PathLike,
    *,
    mean: str | int | None = None,
    std: str | int | PathLike | None = None,
    ordering: str | None = None,
) -> Foreground:
    """Open the maps alone: a fit's, a published release's, or any HEALPix map in FITS or HDF5.

    Args:
        mean, std: which of the file's maps are the foreground and its uncertainty: a column, HDU or
            dataset by name, or a map's number from 1. `std` may also be another file.
        ordering: "ring" or "nested", overriding the file's own.
    """
    if Path(path).is_dir():
        read_summary(path)
        path = Path(path) / "foreground.fits"
    std = None if std is None else str(std)
    inputs = tuple(os.path.abspath(os.path.expanduser(x)) for x in (path, std) if x is not None)
    return replace(read_foreground(path, mean, std, ordering), inputs=inputs)


def load_either(path: PathLike, **choices: Any) -> FitResult | Foreground:
    """A whole fit from a folder, or the maps from a file, with the choices of `load_foreground`."""
    if Path(path).is_dir() and not any(choices.values()):
        return load(path)
    return load_foreground(path, **choices)
