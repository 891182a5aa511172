"""Scoring foregrounds on rows that they have not seen."""

import warnings
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
from astropy.table import Table

from ppl_faraday._checks import check_choice, check_count, check_number
from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.matching import nearest
from ppl_faraday.catalog.read import CatalogLike, read_catalog
from ppl_faraday.catalog.repeats import folds_by_source
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.errors import FaradayWarning, InputError
from ppl_faraday.files import PathLike
from ppl_faraday.jobs import run_jobs
from ppl_faraday.models.settings import Model
from ppl_faraday.results.fit import Fit
from ppl_faraday.results.foreground import Foreground
from ppl_faraday.threads import thread_limit
from ppl_faraday.workflows.fitting import fit_quietly
from ppl_faraday.workflows.plan import Plan, resolve_model
from ppl_faraday.workflows.progress import progress_bar
from ppl_faraday.workflows.scores import YARDSTICK, judge, score_table

_FOLDS = 5  # each fit then has four fifths of the sources, and is nearly as good as the whole


def score(
    source: Fit | Foreground,
    catalog: CatalogLike,
    *,
    sigma_e: float = YARDSTICK,
    own_noise: bool = False,
    keep_seen: bool = False,
) -> Table:
    """Score a foreground against held-out RMs: overall, by latitude and by catalogue.

    Residuals are judged at the scale √(map std² + error² + sigma_e²). `log_density` is the
    mean log density of a Student-t with 4 degrees of freedom at that scale.

    Rows at which a map has no value are not scored.

    Args:
        own_noise: judge them by the fit's own law of φ_e and noise instead.
        keep_seen: also score the sources that the fit has seen, which flatters it.
    """
    check_number("sigma_e", sigma_e, at_least=0)
    rows = read_catalog(catalog)
    if isinstance(source, Fit):
        seen = _seen(rows, source.column("l"), source.column("b"))
        rows = rows[_to_score(seen, keep_seen)]
        if rows.vip is None:
            trusted = [
                e["catalog"] for e in source.summary["catalogs"] if e["n_vip"] == e["n_sources"]
            ]
            rows = replace(rows, vip=np.isin(rows.catalog, trusted))
    elif own_noise:
        raise InputError("a map file holds no noise law. Give a fit's folder, or drop --own-noise.")
    else:
        covered = np.isfinite(np.add(*source.at(rows.l, rows.b)))
        if not covered.any():
            raise InputError("the map has no value with an uncertainty at any of these rows.")
        rows = rows[covered]
    with thread_limit(None):
        return score_table(rows, judge(source, rows, None if own_noise else sigma_e))


def _seen(rows: Catalog, l: Floats, b: Floats) -> Mask:
    return nearest(rows.l, rows.b, l, b)[1] <= rows.match_radius


def _to_score(seen: Mask, keep_seen: bool) -> Mask:
    """The rows to score, with a warning about the others."""
    keep = keep_seen or seen.all()
    if seen.any():
        fate = (
            ", which flatters its score."
            if keep
            else ". They would flatter it, and are not scored."
        )
        message = f"{seen.sum()} of the {len(seen)} held-out rows are sources that the fit has seen"
        warnings.warn(message + fate, FaradayWarning, stacklevel=3)
    return ~seen | keep


def _fold(
    plan: Plan, rows: Catalog, sigma_e: float | None, threads: int | None
) -> tuple[dict[str, Floats], bool]:
    result = fit_quietly(plan, threads)
    with thread_limit(threads):
        return judge(result, rows, sigma_e), result.converged


def _assign_folds(catalog: Catalog, by: str, folds: int | None, seed: int) -> Ints:
    if by == "rows":
        return folds_by_source(catalog, folds or _FOLDS, seed)
    _, group, sizes = np.unique(catalog.catalog, return_inverse=True, return_counts=True)
    rank = np.argsort(np.argsort(-sizes, kind="stable"))
    return rank[group] % (folds or len(sizes))


def cross_validate(
    catalog: CatalogLike,
    *,
    model: Model | PathLike | None = None,
    by: str = "rows",
    folds: int | None = None,
    sigma_e: float = YARDSTICK,
    own_noise: bool = False,
    keep_seen: bool = False,
    seed: int = 0,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> Table:
    """Predict each fold from a fit to the others, and score the predictions as `score` does.

    Args:
        by: "rows" holds out random sources, each with all its rows; "catalog" whole catalogues.
        folds: how many fits; by default 5 for rows, and one per catalogue.
        executor: where the folds are fitted.
    """
    check_choice("way to cross-validate", by, ("rows", "catalog"))
    check_number("sigma_e", sigma_e, at_least=0)
    if folds is not None:
        check_count("folds", folds, at_least=2)
    model = resolve_model(model)
    if model.multiscale:  # it is scored at exact positions, and its maps go unused
        model = replace(model, nside=2)
    plan = Plan.of(read_catalog(catalog), model, 0, seed)
    rows = replace(plan.catalog, tables={}, origins={})
    fold = _assign_folds(rows, by, folds, seed)
    masks = [fold == index for index in np.unique(fold)]
    if len(masks) < 2:
        what = "sources" if by == "rows" else "catalogues"
        raise InputError(f"cross-validation by {by} needs at least two {what}.")
    seen = np.zeros(len(rows), bool)
    for out in masks if by == "catalog" else []:
        seen[out] = _seen(rows[out], rows.l[~out], rows.b[~out])
    scored = _to_score(seen, keep_seen)

    judged: dict[str, Floats] = {}
    law, unconverged = None if own_noise else sigma_e, 0
    jobs = ((replace(plan, catalog=rows[~out]), rows[out], law, threads) for out in masks)
    with progress_bar("folds", len(masks), progress) as bar:
        for index, (found, converged) in run_jobs(_fold, jobs, executor):
            for name, values in found.items():
                judged.setdefault(name, np.empty(len(rows)))[masks[index]] = values
            unconverged += not converged
            bar.update()
    if unconverged:
        message = f"{unconverged} of {len(masks)} folds did not converge. Raise --max-steps."
        warnings.warn(message, FaradayWarning, stacklevel=2)
    return score_table(rows[scored], {name: values[scored] for name, values in judged.items()})
