"""A fit set beside MCMC: what the comparisons of both models have in common.

A fit approximates the posterior, by empirical Bayes or by variational inference, and MCMC samples
it. Two numbers measure the difference for any quantity: the shift of its mean, and the ratio of
its widths. `oppermann.comparison` and `multiscale.comparison` work them out for their models' own
parameters, and `assemble` makes a `Comparison` of them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl_faraday._cards import card
from ppl_faraday._stats import QUANTILES
from ppl_faraday._types import Floats, Mask
from ppl_faraday.files import FORMAT_VERSION
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.mcmc.arviz_compat import Groups
from ppl_faraday.mcmc.verdict import method_of, verdict

#: A residual beyond this many standard deviations of a trusted row counts as a tail.
TAIL = 3.0


@dataclass(frozen=True)
class PairedEstimates:
    """The posterior means and standard deviations of some quantities, by MCMC and by the fit.

    Attributes:
        nuts, nuts_std: by MCMC, shape (quantities,).
        point, point_std: by the fit, with the same shape.
    """

    nuts: Floats
    nuts_std: Floats
    point: Floats
    point_std: Floats

    @property
    def shift(self) -> Floats:
        """(MCMC's mean − the fit's mean) / MCMC's standard deviation."""
        return (self.nuts - self.point) / self.nuts_std

    @property
    def width_ratio(self) -> Floats:
        """MCMC's standard deviation over the fit's. Above 1, the fit is overconfident."""
        return self.nuts_std / self.point_std

    def describe(self, rows: Mask | slice = slice(None)) -> dict[str, float]:
        """The rms and largest shift, quantiles of the width ratio, and median widths of `rows`."""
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
        eta: each row's η_i by the method that MCMC is compared with.
        groups: the posterior, as xarray Datasets.
    """

    summary: dict[str, Any]
    sky: PairedEstimates
    phi_e: PairedEstimates
    eta: Floats
    groups: Groups

    @property
    def method(self) -> str:
        """What MCMC is compared with."""
        return method_of(self.summary)

    def __repr__(self) -> str:
        return "\n".join(finding["text"] for finding in self.summary["verdict"])

    def _repr_html_(self) -> str:
        findings = [finding["text"] for finding in self.summary["verdict"]]
        return card(f"MCMC against {self.method}", {}, findings)


def assemble(
    fit: Fit,
    groups: Groups,
    *,
    estimates: dict[str, Any],
    checks: dict[str, Any],
    diagnostics: dict[str, Any],
    sky: PairedEstimates,
    phi_e: PairedEstimates,
    eta: Floats,
    describe_phi_e: Callable[[Mask], dict[str, float]] | None = None,
) -> Comparison:
    """Complete one model's numbers with those that every comparison has, and judge them.

    Args:
        estimates: the model's entries of comparison.json for its parameters and its foreground.
        checks: its entries for the noise and the posterior-predictive check.
        diagnostics: the summary of the chains.
        groups, sky, phi_e, eta: as in `Comparison`.
        describe_phi_e: summarises φ_e among some rows; by default, `phi_e.describe`.
    """
    vip, describe = fit.column("vip"), describe_phi_e or phi_e.describe
    kinds = ("vip", vip), ("sip", ~vip)
    summary = {
        "format_version": FORMAT_VERSION,
        **estimates,
        "phi_e": {kind: describe(rows) for kind, rows in kinds if rows.any()},
        **checks,
        "diagnostics": diagnostics,
    }
    summary["verdict"] = verdict(summary)
    return Comparison(summary=summary, sky=sky, phi_e=phi_e, eta=eta, groups=groups)


def quantiles(draws: Floats) -> dict[str, float]:
    """The `QUANTILES` of some draws."""
    return {name: float(np.quantile(draws, level)) for name, level in QUANTILES.items()}


def scaled_residuals(groups: Groups) -> dict[str, tuple[Floats, Floats]]:
    """The observed and the replicated RMs about the map, for a posterior-predictive check.

    A residual is (RM − posterior mean of φ_g) / σ, where σ is the scatter that the row would have
    if it were trusted. `groups` is a run on the reduced map.

    Returns:
        For "vip" and "sip", if there are such rows, the observed residuals, shape (rows,), and the
        replicated ones, shape (chains, draws, rows).
    """
    observed, replicated = groups["observed_data"]["rm"], groups["posterior_predictive"]["rm"]
    sources = groups["sources"].sel(source=observed["source"])
    centre, scale, vip = (sources[name].values for name in ("phi_g", "trusted_std", "vip"))
    data, copies = (observed.values - centre) / scale, (replicated.values - centre) / scale
    kinds = ("vip", vip), ("sip", ~vip)
    return {name: (data[rows], copies[..., rows]) for name, rows in kinds if rows.any()}
