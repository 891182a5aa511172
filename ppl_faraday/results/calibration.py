"""How often each survey's RMs lie within the intervals that the other sources predict."""

from typing import Any

import numpy as np

from ppl_faraday._stats import ONE_SIGMA, WIDE, WIDE_SIGMAS, spaced
from ppl_faraday._types import Floats
from ppl_faraday.catalog.matching import ARCSEC
from ppl_faraday.results.fit import Fit, rows_of
from ppl_faraday.threads import thread_limit

#: The largest catalogues are checked, on at most so many rows each, which give a share to 2%. One
#: with fewer than the last would give it to no better than 10%.
_MOST_CATALOGUES, _MOST_ROWS, FEWEST_ROWS = 40, 500, 20

#: A share is off if it misses by this much, and by so many of its binomial errors.
_TOLERANCE, _ERRORS = 0.05, 3


def left_out(fit: Fit, l: Floats, b: Floats) -> tuple[Floats, Floats]:
    """The foreground and its uncertainty at some of the fit's sources, each without itself."""
    with thread_limit(None):
        return fit.posterior.left_out(l, b, fit.same_source * ARCSEC)


def calibration(fit: Fit) -> list[dict[str, Any]]:
    """An entry for each catalogue, the largest first.

    `within_68` and `within_95` are by the fit's own law of φ_e and noise, and `quoted_68` and
    `quoted_95` by a Gaussian of σ_e and the error as quoted. `intervals` judges the first.
    """
    names, group, sizes = np.unique(fit.column("catalog"), return_inverse=True, return_counts=True)
    order = np.argsort(-sizes, kind="stable")[: min(_MOST_CATALOGUES, np.sum(sizes >= FEWEST_ROWS))]
    if not len(order):
        return []
    chosen = np.concatenate(
        [np.flatnonzero(group == own)[spaced(sizes[own], _MOST_ROWS)] for own in order]
    )
    rows = rows_of(fit)[chosen]
    phi, std = left_out(fit, rows.l, rows.b)
    quoted, entries = np.abs(fit.column("normalized_residual")[chosen]), []
    for own in order:
        part = group[chosen] == own
        law = fit.posterior.scatter(rows[part]).widened(std[part] ** 2)
        inside = law.within((rows.rm - phi)[part])
        share, error = (
            np.mean(inside <= ONE_SIGMA),
            np.sqrt(ONE_SIGMA * (1 - ONE_SIGMA) / part.sum()),
        )
        off = abs(share - ONE_SIGMA) > max(_TOLERANCE, _ERRORS * error)
        entries.append(
            {
                "catalog": str(names[own]),
                "n_sources": int(sizes[own]),
                "n_checked": int(part.sum()),
                "within_68": float(share),
                "within_95": float(np.mean(inside <= WIDE)),
                "quoted_68": float(np.mean(quoted[part] <= 1)),
                "quoted_95": float(np.mean(quoted[part] <= WIDE_SIGMAS)),
                "intervals": ("too narrow" if share < ONE_SIGMA else "too wide") if off else "hold",
            }
        )
    return entries
