"""The numbers that compare empirical Bayes with NUTS on the reduced map.

Both methods solve the same `ReducedProblem`, so they differ only in that one estimates C_l, σ_e and
η_i where the other integrates over them (equations 31 and 32). Keys that begin with `full_fit` hold
the values of the fit at its full resolution, which are shown but not judged.
"""

from functools import partial
from typing import Any

import numpy as np

from ppl_faraday._stats import robust_width
from ppl_faraday._types import Floats, Mask
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.mcmc.arviz_compat import Groups
from ppl_faraday.mcmc.comparison import (
    TAIL,
    Comparison,
    PairedEstimates,
    assemble,
    quantiles,
    scaled_residuals,
)
from ppl_faraday.mcmc.diagnostics import summarise
from ppl_faraday.oppermann.basis import Basis
from ppl_faraday.oppermann.reduced import ReducedProblem
from ppl_faraday.oppermann.reduced_bayes import PointEstimate
from ppl_faraday.sphere.pixels import pixel_of


def comparison(
    fit: Fit, problem: ReducedProblem, point: PointEstimate, groups: Groups
) -> Comparison:
    """Compare the draws in `groups` with the point estimate for the same problem."""
    sources = groups["sources"]
    sky, full_std = _sky(fit, problem, point, groups["posterior"]["s"].values)
    phi_e = PairedEstimates(sources["phi_e"].values, sources["phi_e_std"].values, *point.phi_e)
    eta = np.ones(len(problem.rm))
    eta[problem.sip] = point.variance[problem.sip] / problem.sip_unit
    return assemble(
        fit,
        groups,
        estimates={
            "lmax": problem.lmax,
            "empirical_bayes_converged": point.converged,
            "sigma_e": _sigma_e(fit, point, groups),
            "spectrum": _spectrum(fit, point, groups),
            "map": _describe(sky, full_std),
        },
        checks={
            "eta": _eta(fit, eta, groups) if problem.samples_eta else None,
            "predictive": _predictive(groups),
        },
        diagnostics=summarise(groups),
        sky=sky,
        phi_e=phi_e,
        eta=eta,
        describe_phi_e=partial(_describe, phi_e, fit.column("phi_e_std")),
    )


def _describe(
    pair: PairedEstimates, full_std: Floats, rows: Mask | slice = slice(None)
) -> dict[str, float]:
    """`pair.describe`, with the median width of the full-resolution fit beside the other two."""
    numbers = pair.describe(rows)
    numbers["empirical_bayes_std"] = numbers.pop("fit_std")
    return numbers | {"full_fit_std": float(np.median(full_std[rows]))}


def _sky(
    fit: Fit, problem: ReducedProblem, point: PointEstimate, draws: Floats
) -> tuple[PairedEstimates, Floats]:
    """The map by both methods, and the full-resolution fit's standard deviation in its pixels.

    The grid has the lowest nside above the band limit, or the fit's own if that is lower. With Y
    the harmonics at its pixels and p the profile, coefficients of mean m and covariance D give the
    map p Y m and the variance p² diag(Y D Yᵀ) (equations B.4 and B.5).

    Args:
        draws: of the coefficients of s, shape (chains, draws, coefficients).
    """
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
    """The posterior of σ_e against its point estimates, or None if no VIP row measures it."""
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
    """For each l ≥ 1, the posterior of C_l against its point estimates. The shift is in log C_l."""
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
    """The η_i by each method, as medians over the SIP rows.

    With the paper's prior the posterior of η_i has no finite variance, so the draws are summarised
    by the mean and standard deviation of log η_i.
    """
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
    """A posterior-predictive check of the scaled residuals, for VIP and for SIP rows.

    Its two statistics are their robust width, and the share beyond `TAIL`. Each is given for the
    data, and as a mean and standard deviation over the replicates.
    """

    def statistics(residuals: Floats) -> dict[str, Floats]:
        tail = np.mean(np.abs(residuals) > TAIL, axis=-1)
        return {"width": robust_width(residuals), "tail": tail}

    checks: dict[str, dict[str, float]] = {}
    for kind, (data, replicates) in scaled_residuals(groups).items():
        checks[kind], replicated = {"rows": len(data)}, statistics(replicates)
        for name, value in statistics(data).items():
            checks[kind][name] = float(value)
            checks[kind][f"{name}_replicated"] = float(replicated[name].mean())
            checks[kind][f"{name}_replicated_std"] = float(replicated[name].std())
    return checks
