"""What a fit can be trusted for, in the few sentences that open its report.

`calibration` tests the error bars of each survey by leaving its sources out one at a time.
`pair_checks` tests how much the fit expects the RMs of neighbours to differ.
`what_to_trust` puts both into words, beside verdicts on the foreground and on σ_e.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.table import Table

from ppl_faraday._stats import ONE_SIGMA, WIDE, WIDE_SIGMAS, spaced
from ppl_faraday.catalog.citations import citation
from ppl_faraday.catalog.matching import ARCSEC
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.fitting.fit import Fit, rows_of, sigma_e_text
from ppl_faraday.fitting.posterior import Expected, without_own_source
from ppl_faraday.fitting.residual_errors import own_law_scores
from ppl_faraday.populations.pairs import EDGES, missed_ranges, one_row_each, pair_table
from ppl_faraday.resources import thread_limit
from ppl_faraday.sphere.pixels import pixel_of

#: A catalogue with fewer rows is not checked, since they give a share to no better than 10%.
FEWEST_ROWS = 20

#: A catalogue with fewer rows seldom has enough pairs to test the fit.
LARGE_SURVEY = 400

_NSIDE = 16  # a pixel of 3.7° with a source counts as covered; wide surveys leave none empty
_NAMED = 4  # the most surveys that a sentence names


def left_out(fit: Fit, rows: Catalog) -> Expected:
    """What is expected of some of the fit's rows, each without its own source."""
    with thread_limit(None):
        return without_own_source(fit.posterior, rows, fit.same_source * ARCSEC)


def calibration(fit: Fit) -> list[dict[str, Any]]:
    """How often each survey's RMs lie within the intervals that the other sources predict.

    A row's residual is its RM less the foreground predicted without its source. The 40 largest
    catalogues are checked, each on n ≤ 500 evenly spaced rows; 500 give a share to 2%.

    Returns:
        An entry for each catalogue, the largest first. `within_68` and `within_95` are the shares
        inside the central intervals of the fit's own law of φ_e and noise, widened by the
        foreground's variance. `quoted_68` and `quoted_95` are those for a Gaussian of variance
        phi_std² + rm_err² + σ_e². `intervals` is "too narrow" or "too wide" if `within_68` misses
        p = 0.683 by over 0.05 and by over three binomial errors √(p (1 − p) / n), and else "hold".
    """
    names, group, sizes = np.unique(fit.column("catalog"), return_inverse=True, return_counts=True)
    order = np.argsort(-sizes, kind="stable")[: min(40, np.sum(sizes >= FEWEST_ROWS))]
    if not len(order):
        return []
    chosen = np.concatenate(
        [np.flatnonzero(group == survey)[spaced(sizes[survey], 500)] for survey in order]
    )
    rows = rows_of(fit)[chosen]
    probability_within = own_law_scores(fit.posterior, rows, left_out(fit, rows))[1]
    quoted, entries = np.abs(fit.column("normalized_residual")[chosen]), []
    for survey in order:
        part = group[chosen] == survey
        inside = probability_within[part]
        share, error = (
            np.mean(inside <= ONE_SIGMA),
            np.sqrt(ONE_SIGMA * (1 - ONE_SIGMA) / part.sum()),
        )
        off = abs(share - ONE_SIGMA) > max(0.05, 3 * error)
        entries.append(
            {
                "catalog": str(names[survey]),
                "n_sources": int(sizes[survey]),
                "n_checked": int(part.sum()),
                "within_68": float(share),
                "within_95": float(np.mean(inside <= WIDE)),
                "quoted_68": float(np.mean(quoted[part] <= 1)),
                "quoted_95": float(np.mean(quoted[part] <= WIDE_SIGMAS)),
                "intervals": ("too narrow" if share < ONE_SIGMA else "too wide") if off else "hold",
            }
        )
    return entries


def pair_checks(fit: Fit) -> dict[str, Table]:
    """What `pairs` gives with this fit for each large survey, the largest first; at most nine.

    It uses fewer pairs and draws than that command, which still give a width to about 2%. A
    survey is left out if under three of its bins have enough pairs for an error.
    """
    rows, tables = rows_of(fit), {}
    names, group, sizes = np.unique(rows.catalog, return_inverse=True, return_counts=True)
    for survey in np.argsort(-sizes, kind="stable")[: min(9, np.sum(sizes >= LARGE_SURVEY))]:
        own = rows[group == survey]
        with thread_limit(None):
            table = pair_table(
                own[one_row_each(own, 0)], EDGES, fit.posterior, most_pairs=200_000, draws=4000
            )
        if np.isfinite(table["robust_err"]).sum() >= 3:
            tables[str(names[survey])] = table
    return tables


def what_to_trust(
    fit: Fit, surveys: list[dict[str, Any]], pairs: Mapping[str, Table] | None = None
) -> dict[str, str]:
    """A verdict on each part of the result, given its surveys' `calibration` and `pair_checks`."""
    verdicts = {}
    if remedy := fit.summary.get("remedy"):
        verdicts["Nothing yet"] = f"The chains spent their budget before they had mixed. {remedy}"
    elif not fit.converged:
        verdicts["Nothing yet"] = "The run did not converge. Follow the warnings, and run it again."
    verdicts["Foreground"] = _foreground(fit)
    verdicts["Error bars"] = _errors(fit, surveys)
    if pairs:
        verdicts["Neighbours"] = _neighbours(fit, pairs)
    verdicts["Extragalactic scatter"] = _dispersion(fit)
    verdicts["Single sources"] = (
        "Do not subtract this map from an RM that it was fitted to: it has absorbed part of that "
        "source's extragalactic RM. “ppl-faraday residuals” leaves the source out."
    )
    return verdicts


def _foreground(fit: Fit) -> str:
    """Where the map can be used, and how uncertain it is there."""
    covered = len(np.unique(pixel_of(_NSIDE, fit.column("l"), fit.column("b")))) / (12 * _NSIDE**2)
    # Some sources, each left out, give the typical uncertainty at a new position among them.
    rows = rows_of(fit)[spaced(len(fit.sources), 500)]
    low, middle, high = np.percentile(left_out(fit, rows).phi_std, [5, 50, 95])
    text = (
        f"Use it near the sources, which cover {covered:.{int(covered < 0.1)}%} of the sky. "
        f"Among them it is known to about {middle:.1f} rad/m² (90% of positions lie between "
        f"{low:.1f} and {high:.0f})."
    )
    if fit.multiscale:
        return text
    side = 60 * np.degrees(np.sqrt(np.pi / 3)) / fit.model.nside
    return f"{text} It has no structure within a pixel of {side:.0f}′; --model multiscale does."


def _errors(fit: Fit, surveys: list[dict[str, Any]]) -> str:
    """Whether the error bars hold, overall and for each survey."""
    if not surveys:
        return "Not checked: no survey has enough rows."
    share = np.average([s["within_68"] for s in surveys], weights=[s["n_sources"] for s in surveys])
    text = (
        f"With each source left out in turn, {share:.0%} of the RMs lie within their 68% interval."
    )
    for verdict in "too narrow", "too wide":
        if names := [citation(s["catalog"]).name for s in surveys if s["intervals"] == verdict]:
            more = f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)
            text += f" The intervals are {verdict} for {', '.join(names[:_NAMED])}{more}."
    if all(s["intervals"] == "hold" for s in surveys):
        text += " No survey is clearly off."
    elif fit.model.noise == "paper" and any(s["intervals"] == "too wide" for s in surveys):
        text += " The paper's model widens every untrusted error on purpose."
    return text


def _neighbours(fit: Fit, pairs: Mapping[str, Table]) -> str:
    """Where the fit mistakes how much the RMs of a pair differ."""
    misses = [
        f"for {citation(name).name} at {ranges}"
        for name, table in pairs.items()
        if (ranges := missed_ranges(table))
    ]
    if not misses:
        return (
            "In every large survey, the RMs of pairs up to 2° apart differ as the fit predicts, "
            "within 20% or three errors."
        )
    text = (
        "The predicted difference between the RMs of a pair misses by over 20% and over three "
        f"errors {'; '.join(misses)}. On those scales, doubt how the fit divides the scatter "
        "between foreground, φₑ and noise."
    )
    if fit.multiscale:
        return text
    return (
        f"{text} The paper's model has no small scales, gives the lobes of one galaxy unrelated "
        "φₑ, and widens every untrusted error on purpose."
    )


def _dispersion(fit: Fit) -> str:
    """Whether σ_e can be quoted, and with what caveat."""
    summary = fit.summary
    value = f"{sigma_e_text(summary, 'σₑ')} rad/m²"
    if not summary["sigma_e_fitted"]:
        return f"Do not quote it. No row is trusted, so {value} is the first guess."
    if summary.get("sigma_e_is_upper_limit"):
        return f"Only a limit, {value} at 95%, since no row is trusted."
    text = "{} (68%: {:.2f} to {:.2f}), from {:,} trusted rows.".format(
        value, *summary["sigma_e_interval"], summary["n_vip"]
    )
    if "chains" in summary:
        return f"{text} MCMC has integrated over the model's other parameters."
    if fit.multiscale:
        return (
            f"{text} It is the half-width that holds 68% of the extragalactic RMs. For that of one "
            "survey or sample alone, run “ppl-faraday population” on it."
        )
    return (
        f"{text} It is a standard deviation, and includes any Galactic structure within a pixel. A "
        "few rows can move it far beyond that interval: see “What sets σₑ”. To publish a value, "
        "fit with --model multiscale, and run “ppl-faraday population” on your survey."
    )
