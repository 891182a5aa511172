"""Empirical Bayes against NUTS: the numbers, and what they add up to."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl_faraday._cards import card
from ppl_faraday._stats import QUANTILES, robust_width
from ppl_faraday._types import Floats, Mask
from ppl_faraday.inference.sampling.reduced_bayes import PointEstimate
from ppl_faraday.models.basis import Basis
from ppl_faraday.models.reduced import Problem
from ppl_faraday.results.arviz_compat import Groups
from ppl_faraday.results.diagnostics import summarise
from ppl_faraday.results.fit import Fit
from ppl_faraday.results.verdict import verdict
from ppl_faraday.results.versions import FORMAT_VERSION
from ppl_faraday.sky.pixels import pixel_of

#: A residual beyond this many standard deviations of a trusted row counts as a tail.
TAIL = 3.0


@dataclass(frozen=True)
class Pair:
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
    sky: Pair
    phi_e: Pair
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


def comparison(fit: Fit, problem: Problem, point: PointEstimate, groups: Groups) -> Comparison:
    """Compare the draws in `groups` with the point estimate for the same problem."""
    sources, vip = groups["sources"], fit.column("vip")
    sky, full_std = _sky(fit, problem, point, groups["posterior"]["s"].values)
    phi_e = Pair(sources["phi_e"].values, sources["phi_e_std"].values, *point.phi_e)
    eta = np.ones(len(vip))
    eta[problem.sip] = point.variance[problem.sip] / problem.sip_unit
    kinds = {name: rows for name, rows in (("vip", vip), ("sip", ~vip)) if rows.any()}
    diagnostics = summarise(groups)
    summary = {
        "format_version": FORMAT_VERSION,
        "lmax": problem.lmax,
        "empirical_bayes_converged": point.converged,
        "sigma_e": _sigma_e(fit, point, groups),
        "spectrum": _spectrum(fit, point, groups),
        "map": _described(sky, full_std),
        "phi_e": {k: _described(phi_e, fit.column("phi_e_std"), rows) for k, rows in kinds.items()},
        "eta": _eta(fit, eta, groups) if problem.samples_eta else None,
        "predictive": _predictive(groups),
        "diagnostics": diagnostics,
    }
    summary["verdict"] = verdict(summary)
    return Comparison(summary=summary, sky=sky, phi_e=phi_e, eta=eta, groups=groups)


def _described(pair: Pair, full_std: Floats, rows: Mask | slice = slice(None)) -> dict[str, float]:
    """With the widths of empirical Bayes on the reduced map, and of the full-resolution fit."""
    found = pair.describe(rows)
    found["empirical_bayes_std"] = found.pop("fit_std")
    return found | {"full_fit_std": float(np.median(full_std[rows]))}


def _sky(fit: Fit, problem: Problem, point: PointEstimate, draws: Floats) -> tuple[Pair, Floats]:
    """Both maps, on a grid just fine enough for them, and the fit's uncertainty there."""
    from healpy import pix2ang

    nside = min(fit.model.nside, 1 << problem.lmax.bit_length())
    pixels = np.arange(12 * nside**2)
    fine = pixel_of(fit.model.nside, *pix2ang(nside, pixels, lonlat=True))
    assert fit.foreground.profile is not None
    basis, amplitude = Basis.at(nside, pixels, problem.lmax), fit.foreground.profile[fine]
    draws = draws.reshape(-1, draws.shape[-1]).astype(float)
    pair = Pair(
        amplitude * basis.synthesis(draws.mean(axis=0)),
        amplitude * np.sqrt(basis.variance(np.cov(draws.T))),
        amplitude * basis.synthesis(point.gaussian.mean),
        amplitude * np.sqrt(basis.variance(point.gaussian.covariance)),
    )
    return pair, fit.foreground.phi_std[fine]


def quantiles(draws: Floats) -> dict[str, float]:
    """The `QUANTILES` of some draws."""
    return {name: float(np.quantile(draws, level)) for name, level in QUANTILES.items()}


def _sigma_e(fit: Fit, point: PointEstimate, groups: Groups) -> dict[str, Any] | None:
    if point.curve is None:
        return None
    draws = groups["posterior"]["sigma_e"].values
    mean, std = float(draws.mean()), float(draws.std())
    return {
        "nuts": {"mean": mean, "std": std, **quantiles(draws)},
        "empirical_bayes": point.sigma_e,
        "empirical_bayes_interval": list(point.curve.interval(point.sigma_e)),
        "shift": (mean - point.sigma_e) / std,
        "full_fit": fit.sigma_e,
        "full_fit_interval": fit.summary["sigma_e_interval"],
        "full_fit_vip_only": fit.summary["sigma_e_vip_only"],
        "full_fit_shift": (mean - fit.sigma_e) / std,
    }


def _spectrum(fit: Fit, point: PointEstimate, groups: Groups) -> list[dict[str, Any]]:
    assert fit.foreground.cl is not None
    log_cl = groups["posterior"]["log_cl"].values
    return [
        {
            "ell": ell,
            **quantiles(np.exp(draws)),
            "log_std": float(draws.std()),
            "empirical_bayes": float(point.cl[ell]),
            "shift": float((draws.mean() - np.log(point.cl[ell])) / draws.std()),
            "full_fit": float(fit.foreground.cl[ell]),
        }
        for ell, draws in enumerate(np.moveaxis(log_cl, -1, 0), start=1)
    ]


def _eta(fit: Fit, eta: Floats, groups: Groups) -> dict[str, float]:
    """Medians over the SIP rows. A sampled η_i has no variance, so its log is averaged."""
    sip, sources = ~fit.column("vip"), groups["sources"]
    log_eta, log_std = sources["log_eta"].values[sip], sources["log_eta_std"].values[sip]
    return {
        "nuts": float(np.exp(np.median(log_eta))),
        "nuts_log_std": float(np.median(log_std)),
        "empirical_bayes": float(np.median(eta[sip])),
        "full_fit": float(np.median(fit.column("eta")[sip])),
        "ratio": float(np.median(np.exp(log_eta) / eta[sip])),
    }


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


def _predictive(groups: Groups) -> dict[str, dict[str, float]]:
    """The residuals' typical size and their tails, against the range of the replicates'."""

    def statistics(residuals: Floats) -> dict[str, Floats]:
        tail = np.mean(np.abs(residuals) > TAIL, axis=-1)
        return {"width": robust_width(residuals), "tail": tail}

    found: dict[str, dict[str, float]] = {}
    for kind, (data, copies) in scaled_residuals(groups).items():
        found[kind], replicated = {"rows": len(data)}, statistics(copies)
        for name, value in statistics(data).items():
            found[kind][name] = float(value)
            found[kind][f"{name}_replicated"] = float(replicated[name].mean())
            found[kind][f"{name}_replicated_std"] = float(replicated[name].std())
    return found
