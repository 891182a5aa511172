"""Empirical Bayes against NUTS: the numbers, and what they add up to."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl_faraday._cards import card
from ppl_faraday._stats import QUANTILES
from ppl_faraday._types import Floats, Mask
from ppl_faraday.mcmc.arviz_compat import Groups

#: A residual beyond this many standard deviations of a trusted row counts as a tail.
TAIL = 3.0


@dataclass(frozen=True)
class PairedEstimates:
    """Posterior means and standard deviations of the same quantities, by both methods."""

    nuts: Floats
    nuts_std: Floats
    point: Floats
    point_std: Floats

    @property
    def shift(self) -> Floats:
        """NUTS less the fit, in standard deviations of NUTS."""
        return (self.nuts - self.point) / self.nuts_std

    @property
    def width_ratio(self) -> Floats:
        """NUTS over the fit."""
        return self.nuts_std / self.point_std

    def describe(self, rows: Mask | slice = slice(None)) -> dict[str, float]:
        """The typical shift and widths among `rows`."""
        low, median, high = np.quantile(self.width_ratio[rows], [0.05, 0.5, 0.95])
        return {
            "shift_rms": float(np.sqrt(np.mean(self.shift[rows] ** 2))),
            "shift_max": float(np.abs(self.shift[rows]).max()),
            "width_ratio": float(median),
            "width_ratio_5": float(low),
            "width_ratio_95": float(high),
            "nuts_std": float(np.median(self.nuts_std[rows])),
            "fit_std": float(np.median(self.point_std[rows])),
        }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison:
    """The result of `compare`.

    Attributes:
        summary: the content of comparison.json.
        sky, phi_e: the Galactic map (RING) and the sources' extragalactic parts, in rad/m².
        eta: each row's η_i by the method that NUTS is compared with.
        groups: the posterior, as xarray Datasets.
    """

    summary: dict[str, Any]
    sky: PairedEstimates
    phi_e: PairedEstimates
    eta: Floats
    groups: Groups

    @property
    def method(self) -> str:
        """What NUTS is compared with."""
        return "the variational fit" if self.summary.get("full") else "empirical Bayes"

    def __repr__(self) -> str:
        return "\n".join(finding["text"] for finding in self.summary["verdict"])

    def _repr_html_(self) -> str:
        findings = [finding["text"] for finding in self.summary["verdict"]]
        return card(f"NUTS against {self.method}", {}, findings)


def quantiles(draws: Floats) -> dict[str, float]:
    """The `QUANTILES` of some draws."""
    return {name: float(np.quantile(draws, level)) for name, level in QUANTILES.items()}


def scaled_residuals(groups: Groups) -> dict[str, tuple[Floats, Floats]]:
    """For VIP and SIP rows, the observed and the replicated RMs less the posterior mean map.

    They are in standard deviations of a trusted row, with shapes (rows,) and (chains, draws, rows).
    """
    observed, replicated = groups["observed_data"]["rm"], groups["posterior_predictive"]["rm"]
    sources = groups["sources"].sel(source=observed["source"])
    centre, scale, vip = (sources[name].values for name in ("phi_g", "trusted_std", "vip"))
    data, copies = (observed.values - centre) / scale, (replicated.values - centre) / scale
    kinds = ("vip", vip), ("sip", ~vip)
    return {name: (data[rows], copies[..., rows]) for name, rows in kinds if rows.any()}
