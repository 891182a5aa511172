"""How well a foreground predicts each of some rows, and tables of that."""

from itertools import pairwise
from typing import Any

import numpy as np
from astropy.table import Table
from scipy.special import gammaln

from ppl_faraday._stats import ONE_SIGMA, WIDE, WIDE_SIGMAS, robust_width
from ppl_faraday._types import Floats, Mask
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.results.fit import Fit
from ppl_faraday.results.foreground import Foreground
from ppl_faraday.sky.pixels import LATITUDE_EDGES
from ppl_faraday.sky.tree import Tree

#: The paper's σ_e. Every map is scored with the same value, so that scores can be compared.
YARDSTICK = 6.9

#: The baseline is what users of dense surveys subtract: the median of this many nearest RMs.
NEIGHBOURS = 40

_DOF = 4  # heavy tails, so that a few outliers do not decide a score
_ROWS_AT_ONCE = 10_000  # each has a law of some 200 classes


def judge(source: Fit | Foreground, rows: Catalog, sigma_e: float | None) -> dict[str, Floats]:
    """Each row's residual, log density and coverage; without `sigma_e`, by the fit's own law."""
    phi, std = source.at(rows.l, rows.b)
    residual = np.abs(rows.rm - phi)
    if sigma_e is None:
        assert isinstance(source, Fit)
        density, inside = np.empty((2, len(rows)))
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            law = source.posterior.scatter(rows[part]).widened(std[part] ** 2)
            density[part], inside[part] = (
                law.log_density(residual[part]),
                law.within(residual[part]),
            )
        covered = inside <= ONE_SIGMA, inside <= WIDE
    else:
        scale = np.sqrt(std**2 + rows.rm_err**2 + sigma_e**2)
        constant = gammaln((_DOF + 1) / 2) - gammaln(_DOF / 2) - 0.5 * np.log(_DOF * np.pi)
        density = (
            constant - np.log(scale) - (_DOF + 1) / 2 * np.log1p((residual / scale) ** 2 / _DOF)
        )
        covered = residual <= scale, residual <= WIDE_SIGMAS * scale
    found = {
        "residual": residual,
        "coverage_68": covered[0],
        "coverage_95": covered[1],
        "log_density": density,
    }
    if isinstance(source, Fit):
        tree = Tree.of(unit_vectors(source.column("l"), source.column("b")))
        count = min(NEIGHBOURS, len(source.sources))
        around = source.column("rm")[tree.nearest(unit_vectors(rows.l, rows.b), count)]
        found["baseline"] = rows.rm - np.median(around, axis=1)
    return found


def score_table(catalog: Catalog, judged: dict[str, Floats]) -> Table:
    """The means of `judge`: overall, over catalogues, by latitude and by catalogue."""

    def entry(group: str, name: str, rows: Mask) -> dict[str, Any]:
        widths = {"robust_residual": "residual", "neighbours_robust_residual": "baseline"}
        return {
            "group": group,
            "name": name,
            "n": int(rows.sum()),
            "median_abs_residual": float(np.median(judged["residual"][rows])),
            **{
                k: float(judged[k][rows].mean())
                for k in ("coverage_68", "coverage_95", "log_density")
            },
            **{k: float(robust_width(judged[v][rows])) for k, v in widths.items() if v in judged},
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
