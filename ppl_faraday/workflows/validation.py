"""Scoring foregrounds on rows that they have not seen."""

import warnings
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table
from scipy.special import gammaln

from ppl_faraday._checks import check_choice, check_count, check_number
from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.read import read_catalog
from ppl_faraday.catalog.splits import shuffled_rows
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.errors import FaradayWarning, InputError
from ppl_faraday.files import PathLike
from ppl_faraday.jobs import run_jobs
from ppl_faraday.models.settings import Model
from ppl_faraday.results.fit import Fit
from ppl_faraday.results.foreground import Foreground
from ppl_faraday.workflows.fitting import fit_quietly, prepare, resolve_model
from ppl_faraday.workflows.progress import progress_bar

LATITUDE_BANDS = ((0, 5), (5, 15), (15, 30), (30, 60), (60, 90))

#: The paper's σ_e. Every map is scored with the same value, so that scores can be compared.
YARDSTICK = 6.9

_DOF = 4


def score(source: Fit | Foreground, catalog: Any, *, sigma_e: float = YARDSTICK) -> Table:
    """Score a foreground against held-out RMs: overall, by latitude and by catalogue.

    Residuals are judged at the scale √(map std² + error² + sigma_e²). `log_density` is the
    mean log density of a Student-t with 4 degrees of freedom at that scale.
    """
    check_number("sigma_e", sigma_e, at_least=0)
    held_out = read_catalog(catalog)
    if isinstance(source, Fit):
        if seen := int(np.sum(source.source_at(held_out.l, held_out.b) >= 0)):
            warnings.warn(
                f"{seen} of the {len(held_out)} held-out rows are sources that the fit has seen, "
                "which flatters its score.",
                FaradayWarning,
                stacklevel=2,
            )
        source = source.foreground
    return _scores(held_out, *source.at(held_out.l, held_out.b), sigma_e)


def _scores(catalog: Catalog, phi: Floats, std: Floats, sigma_e: float) -> Table:
    residual = np.abs(catalog.rm - phi)
    scale = np.sqrt(std**2 + catalog.rm_err**2 + sigma_e**2)
    constant = gammaln((_DOF + 1) / 2) - gammaln(_DOF / 2) - 0.5 * np.log(_DOF * np.pi)
    density = constant - np.log(scale) - (_DOF + 1) / 2 * np.log1p((residual / scale) ** 2 / _DOF)

    def entry(group: str, name: str, rows: Mask) -> dict[str, Any]:
        return {
            "group": group,
            "name": name,
            "n": int(rows.sum()),
            "median_abs_residual": float(np.median(residual[rows])),
            "coverage_68": float(np.mean(residual[rows] <= scale[rows])),
            "coverage_95": float(np.mean(residual[rows] <= 1.96 * scale[rows])),
            "log_density": float(density[rows].mean()),
        }

    band = np.digitize(np.abs(catalog.b), [high for _, high in LATITUDE_BANDS[:-1]])
    bands = [
        entry("latitude", f"{low} <= |b| < {high}", band == index)
        for index, (low, high) in enumerate(LATITUDE_BANDS)
        if np.any(band == index)
    ]
    each = [entry("catalog", str(n), catalog.catalog == n) for n in np.unique(catalog.catalog)]
    overall = entry("all", "rows", np.ones(len(catalog), bool))
    means = {key: float(np.mean([e[key] for e in each])) for key in list(overall)[3:]}
    return Table(rows=[overall, overall | means | {"name": "mean of catalogues"}, *bands, *each])


def _predict(
    training: Catalog, l: Floats, b: Floats, model: Model, seed: int, threads: int | None
) -> tuple[Floats, Floats, bool]:
    result = fit_quietly(training, model, samples=0, seed=seed, threads=threads)
    return *result.foreground.at(l, b), result.converged


def _assign_folds(catalog: Catalog, by: str, folds: int | None, seed: int) -> Ints:
    fold = np.empty(len(catalog), int)
    if by == "rows":
        fold[shuffled_rows(catalog, seed)] = np.arange(len(catalog)) % (folds or 5)
        return fold
    _, group, sizes = np.unique(catalog.catalog, return_inverse=True, return_counts=True)
    rank = np.argsort(np.argsort(-sizes, kind="stable"))
    return rank[group] % (folds or len(sizes))


def cross_validate(
    catalog: Any,
    *,
    model: Model | PathLike | None = None,
    by: str = "rows",
    folds: int | None = None,
    sigma_e: float = YARDSTICK,
    seed: int = 0,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> Table:
    """Predict each fold from a fit to the others, and score the predictions as `score` does.

    Args:
        by: "rows" holds out random rows, and "catalog" whole catalogues.
        folds: how many fits; by default 5 for rows, and one per catalogue.
        executor: where the folds are fitted.
    """
    check_choice("way to cross-validate", by, ("rows", "catalog"))
    check_number("sigma_e", sigma_e, at_least=0)
    check_count("seed", seed)
    if folds is not None:
        check_count("folds", folds, at_least=2)
    model = resolve_model(model)
    rows = prepare(read_catalog(catalog), model, seed)[0]
    rows, model = replace(rows, tables={}), replace(model, split=None, error_scales=())
    fold = _assign_folds(rows, by, folds, seed)
    masks = [fold == index for index in np.unique(fold)]
    if len(masks) < 2:
        what = "rows" if by == "rows" else "catalogues"
        raise InputError(f"cross-validation by {by} needs at least two {what}.")
    phi, std, unconverged = np.empty(len(rows)), np.empty(len(rows)), 0
    jobs = ((rows[~out], rows.l[out], rows.b[out], model, seed, threads) for out in masks)
    with progress_bar("folds", len(masks), progress) as bar:
        for index, (mean, spread, converged) in run_jobs(_predict, jobs, executor):
            phi[masks[index]], std[masks[index]] = mean, spread
            unconverged += not converged
            bar.update()
    if unconverged:
        message = f"{unconverged} of {len(masks)} folds did not converge. Raise --max-steps."
        warnings.warn(message, FaradayWarning, stacklevel=2)
    return _scores(rows, phi, std, sigma_e)
