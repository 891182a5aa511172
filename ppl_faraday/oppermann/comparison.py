"""Empirical Bayes against NUTS on the reduced map."""

from typing import Any

import numpy as np

from ppl_faraday._stats import robust_width
from ppl_faraday._types import Floats, Mask
from ppl_faraday.files import FORMAT_VERSION
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.mcmc.arviz_compat import Groups
from ppl_faraday.mcmc.comparison import (
    TAIL,
    Comparison,
    PairedEstimates,
    quantiles,
    scaled_residuals,
)
from ppl_faraday.mcmc.diagnostics import summarise
from ppl_faraday.mcmc.verdict import verdict
from ppl_faraday.oppermann.basis import Basis
from ppl_faraday.oppermann.reduced import ReducedProblem
from ppl_faraday.oppermann.reduced_bayes import PointEstimate
from ppl_faraday.sphere.pixels import pixel_of


def comparison(
    fit: Fit, problem: ReducedProblem, point: PointEstimate, groups: Groups
) -> Comparison:
    """Compare the draws in `groups` with the point estimate for the same problem."""
    sources, vip = groups["sources"], fit.column("vip")
    sky, full_std = _sky(fit, problem, point, groups["posterior"]["s"].values)
    phi_e = PairedEstimates(sources["phi_e"].values, sources["phi_e_std"].values, *point.phi_e)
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


def _described(
    pair: PairedEstimates, full_std: Floats, rows: Mask | slice = slice(None)
) -> dict[str, float]:
    """With the widths of empirical Bayes on the reduced map, and of the full-resolution fit."""
    found = pair.describe(rows)
    found["empirical_bayes_std"] = found.pop("fit_std")
    return found | {"full_fit_std": float(np.median(full_std[rows]))}


def _sky(
    fit: Fit, problem: ReducedProblem, point: PointEstimate, draws: Floats
) -> tuple[PairedEstimates, Floats]:
    """Both maps, on a grid just fine enough for them, and the fit's uncertainty there."""
    from healpy import pix2ang

    nside = min(fit.model.nside, 1 << problem.lmax.bit_length())
    pixels = np.arange(12 * nside**2)
    fine = pixel_of(fit.model.nside, *pix2ang(nside, pixels, lonlat=True))
    assert fit.foreground.profile is not None
    basis, amplitude = Basis.at(nside, pixels, problem.lmax), fit.foreground.profile[fine]
    draws = draws.reshape(-1, draws.shape[-1]).astype(float)
    pair = PairedEstimates(
        amplitude * basis.synthesis(draws.mean(axis=0)),
        amplitude * np.sqrt(basis.variance(np.cov(draws.T))),
        amplitude * basis.synthesis(point.gaussian.mean),
        amplitude * np.sqrt(basis.variance(point.gaussian.covariance)),
    )
    return pair, fit.foreground.phi_std[fine]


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
