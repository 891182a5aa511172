"""Scoring foregrounds on rows that they have not seen.

`score` takes a finished fit or map, and `cross_validate` makes its own fits. Both get each row's
scores from `judge`, and average them with `score_table`.
"""

import warnings
from concurrent.futures import Executor
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from astropy.table import Table
from scipy.special import gammaln

from ppl_faraday._stats import ONE_SIGMA, WIDE, WIDE_SIGMAS, robust_width
from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.api.fitting import engine_for, fit_quietly, plan_fit, resolve_model
from ppl_faraday.catalog.accuracy import coarse_matches
from ppl_faraday.catalog.hosts import folds_by_host
from ppl_faraday.catalog.matching import nearest, unit_vectors
from ppl_faraday.catalog.read import CatalogLike, read_catalog
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.errors import FaradayWarning, InputError, check_choice, check_count, check_number
from ppl_faraday.files import PathLike
from ppl_faraday.fitting.against_fit import named_as_fitted, read_against
from ppl_faraday.fitting.fit import Fit, rows_of
from ppl_faraday.fitting.foreground import Foreground
from ppl_faraday.fitting.plan import Plan
from ppl_faraday.fitting.residual_errors import own_law_scores, residuals_with_errors
from ppl_faraday.jobs import progress_bar, run_jobs
from ppl_faraday.kernels.tree import Tree
from ppl_faraday.resources import thread_limit
from ppl_faraday.settings.model import Model
from ppl_faraday.sphere.pixels import LATITUDE_EDGES

#: The paper's σ_e. Every map is scored with the same value, so that scores can be compared.
YARDSTICK = 6.9

#: The baseline is what users of dense surveys subtract: the median of this many nearest RMs.
NEIGHBOURS = 40

_DOF = 4  # heavy tails, so that a few outliers do not decide a score


def score(
    source: Fit | Foreground,
    catalog: CatalogLike,
    *,
    sigma_e: float = YARDSTICK,
    own_noise: bool = False,
    keep_seen: bool = False,
) -> Table:
    """Score a foreground against held-out RMs: overall, by latitude and by catalogue.

    Where the foreground is `phi` ± `phi_std`, a row has the residual and the scale::

        r = rm − phi,    s = √(rrm_err² + sigma_e²).

    As in `residuals`, a fit also takes the row's offset and wraps from r, and `rrm_err` holds the
    foreground's uncertainty and the noise that a fit has learned for the row's catalogue. For a map
    file it is √(phi_std² + rm_err²).

    `log_density` is the mean log density of r under a Student-t with 4 degrees of freedom and the
    scale s; higher is better. `coverage_68` and `coverage_95` are the shares of the rows whose
    residual lies within ±s and ±1.96 s.

    Rows at which a map has no value are not scored.

    Args:
        own_noise: judge them by the fit's own law of φ_e and noise instead.
        keep_seen: also score the sources that the fit has seen, which flatters it.
    """
    check_number("sigma_e", sigma_e, at_least=0)
    rows = read_against(source, catalog) if isinstance(source, Fit) else read_catalog(catalog)
    if isinstance(source, Fit):
        seen = _seen(rows, rows_of(source))
        rows = rows[_to_score(seen, keep_seen)]
    elif own_noise:
        raise InputError("a map file holds no noise law. Give a fit's folder, or drop --own-noise.")
    else:
        covered = np.isfinite(np.add(*source.at(rows.l, rows.b)))
        if not covered.any():
            raise InputError("the map has no value with an uncertainty at any of these rows.")
        rows = rows[covered]
    with thread_limit(None):
        return score_table(rows, judge(source, rows, None if own_noise else sigma_e))


def _seen(rows: Catalog, fitted: Catalog) -> Mask:
    """The rows whose source is among the fitted ones."""
    apart = nearest(rows.l, rows.b, fitted.l, fitted.b)[1]
    return (apart <= rows.match_radius) | coarse_matches(rows, fitted)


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
    """Fit one fold, and return `judge` of its held-out `rows` and whether the fit converged."""
    result = fit_quietly(plan, threads)
    with thread_limit(threads):
        return judge(result, rows, sigma_e), result.converged


def _assign_folds(catalog: Catalog, by: str, folds: int | None, seed: int) -> Ints:
    """Each row's fold. Whole catalogues are dealt out in turn, from the largest down."""
    if by == "rows":
        # With five folds a fit has four fifths of the sources, and is nearly as good as the whole.
        return folds_by_host(catalog, folds or 5, seed)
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
    plan = plan_fit(read_catalog(catalog), resolve_model(model), 0, seed)
    plan = replace(plan, model=engine_for(plan.model).for_scoring(plan.model), against={})
    rows = replace(plan.catalog, tables={}, origins={})
    fold = _assign_folds(rows, by, folds, seed)
    masks = [fold == index for index in np.unique(fold)]
    if len(masks) < 2:
        what = "sources" if by == "rows" else "catalogues"
        raise InputError(f"cross-validation by {by} needs at least two {what}.")
    seen = np.zeros(len(rows), bool)
    for out in masks if by == "catalog" else []:
        seen[out] = _seen(rows[out], rows[~out])
    scored = _to_score(seen, keep_seen)

    scores: dict[str, Floats] = {}
    yardstick, unconverged = None if own_noise else sigma_e, 0
    jobs = ((replace(plan, catalog=rows[~out]), rows[out], yardstick, threads) for out in masks)
    with progress_bar("folds", len(masks), progress) as bar:
        for index, (fold_scores, converged) in run_jobs(_fold, jobs, executor):
            for name, values in fold_scores.items():
                scores.setdefault(name, np.empty(len(rows)))[masks[index]] = values
            unconverged += not converged
            bar.update()
    if unconverged:
        message = f"{unconverged} of {len(masks)} folds did not converge. Raise --max-steps."
        warnings.warn(message, FaradayWarning, stacklevel=2)
    return score_table(rows[scored], {name: values[scored] for name, values in scores.items()})


def judge(source: Fit | Foreground, rows: Catalog, sigma_e: float | None) -> dict[str, Floats]:
    """How well the foreground predicts each of some held-out rows.

    Given `sigma_e`, the residual r = rm − phi is judged at the scale s = √(rrm_err² + sigma_e²),
    by Student's t with ν = 4:

        log p(r) = log(Γ((ν + 1)/2) / (Γ(ν/2) √(νπ) s)) − (ν + 1)/2 × log(1 + r² / (ν s²)).

    The intervals are then a Gaussian's, |r| ≤ s and |r| ≤ 1.96 s. Without `sigma_e`, the density
    and the central intervals are those of the fit's scale mixture for φ_e plus noise, with phi_std²
    added to every class.

    Returns:
        Arrays of shape (rows,): `residual`, which is |r|; `log_density`; and `coverage_68` and
        `coverage_95`, which say whether r lies in each interval. A fit also gives `baseline`, the
        RM less the median of the fit's `NEIGHBOURS` nearest RMs.
    """
    if isinstance(source, Fit):
        rows = named_as_fitted(source, rows)
        expected = source.posterior.expected(rows, None)
        residual, error, _, _ = residuals_with_errors(source.posterior, rows, expected)
    else:
        phi, std = source.at(rows.l, rows.b)
        residual, error = rows.rm - phi, np.hypot(std, rows.rm_err)
    if sigma_e is None:
        assert isinstance(source, Fit)
        density, inside = own_law_scores(source.posterior, rows, expected)
        covered = inside <= ONE_SIGMA, inside <= WIDE
    else:
        scale = np.hypot(error, sigma_e)
        constant = gammaln((_DOF + 1) / 2) - gammaln(_DOF / 2) - 0.5 * np.log(_DOF * np.pi)
        density = (
            constant - np.log(scale) - (_DOF + 1) / 2 * np.log1p((residual / scale) ** 2 / _DOF)
        )
        covered = np.abs(residual) <= scale, np.abs(residual) <= WIDE_SIGMAS * scale
    scores = {
        "residual": np.abs(residual),
        "coverage_68": covered[0],
        "coverage_95": covered[1],
        "log_density": density,
    }
    if isinstance(source, Fit):
        tree = Tree.of(unit_vectors(source.column("l"), source.column("b")))
        count = min(NEIGHBOURS, len(source.sources))
        around = source.column("rm")[tree.nearest(unit_vectors(rows.l, rows.b), count)]
        scores["baseline"] = rows.rm - np.median(around, axis=1)
    return scores


def score_table(catalog: Catalog, scores: dict[str, Floats]) -> Table:
    """Summaries of the `scores` of `judge`: for all rows, by latitude and by catalogue.

    A robust residual is 1.4826 times the median of |r|, which for a Gaussian is its standard
    deviation. The row "mean of catalogues" weighs them equally, so that the largest does not
    decide.
    """

    def entry(group: str, name: str, rows: Mask) -> dict[str, Any]:
        widths = {"robust_residual": "residual", "neighbours_robust_residual": "baseline"}
        return {
            "group": group,
            "name": name,
            "n": int(rows.sum()),
            "median_abs_residual": float(np.median(scores["residual"][rows])),
            **{
                k: float(scores[k][rows].mean())
                for k in ("coverage_68", "coverage_95", "log_density")
            },
            **{k: float(robust_width(scores[v][rows])) for k, v in widths.items() if v in scores},
        }

    band = np.digitize(np.abs(catalog.b), LATITUDE_EDGES[1:-1])
    bands = [
        entry("latitude", f"{low} <= |b| < {high}", band == index)
        for index, (low, high) in enumerate(pairwise(LATITUDE_EDGES))
        if np.any(band == index)
    ]
    each = [entry("catalog", str(n), catalog.catalog == n) for n in np.unique(catalog.catalog)]
    overall = entry("all", "rows", np.ones(len(catalog), bool))
    means = {key: float(np.mean([e[key] for e in each])) for key in list(overall)[3:]}
    return Table(rows=[overall, overall | means | {"name": "mean of catalogues"}, *bands, *each])
