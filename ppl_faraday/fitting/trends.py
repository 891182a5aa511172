"""A fit's signed residuals against the polarisation and other columns, catalogue by catalogue."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.table import Table

from ppl_faraday._stats import HIGH, LOW
from ppl_faraday._types import Floats
from ppl_faraday.fitting.summary import catalog_members

#: A catalogue needs so many rows in each of at least two bins, and gets at most so many bins.
_IN_BIN, _MOST_BINS = 25, 10

#: A trend of so many standard deviations is named. A fit has dozens, so 3 would often be chance.
SIGNIFICANT = 4.0


def residual_trends(sources: Table, columns: Mapping[str, Floats]) -> list[dict[str, Any]]:
    """An entry for each of the `columns` in each catalogue that has enough of its values.

    Its bins hold equally many rows. In each, `x` is the column's median, and `low`, `median` and
    `high` are the 16%, 50% and 84% points of the residuals. `significance` is the rank correlation
    of the two times √rows, which is standard normal if the residuals have no trend.
    """
    entries = []
    for catalog, members in catalog_members(sources).items():
        for name, values in columns.items():
            rows = members[np.isfinite(values[members])]
            x, residual = values[rows], np.asarray(sources["residual"])[rows]
            if len(rows) < 2 * _IN_BIN or not np.ptp(x) or not np.ptp(residual):
                continue
            bins = np.array_split(np.argsort(x, kind="stable"), min(len(x) // _IN_BIN, _MOST_BINS))
            points = np.array([np.quantile(residual[part], [LOW, 0.5, HIGH]) for part in bins])
            correlation = np.corrcoef(_ranks(x), _ranks(residual))[0, 1]
            entries.append(
                {
                    "catalog": catalog,
                    "column": name,
                    "n_sources": len(rows),
                    "significance": float(correlation * np.sqrt(len(rows))),
                    "x": [float(np.median(x[part])) for part in bins],
                    **dict(zip(("low", "median", "high"), points.T.tolist(), strict=True)),
                }
            )
    return entries


def _ranks(values: Floats) -> Floats:
    """Each value's rank, which equal values share."""
    _, index, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[index]
