"""The numbers that compare the variational fit of the multiscale model with MCMC.

Both methods have the same model and rows, so every difference is an error of the variational
approximation, or the chains' Monte Carlo error.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

from ppl_faraday._stats import HIGH, LIMIT, LOW, NO_SPREAD
from ppl_faraday._types import Floats
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.mcmc.arviz_compat import Groups
from ppl_faraday.mcmc.comparison import Comparison, PairedEstimates, assemble, quantiles
from ppl_faraday.mcmc.diagnostics import summarise_full
from ppl_faraday.multiscale.results.posterior import posterior_of
from ppl_faraday.sphere.pixels import pixel_of, pixel_vectors

#: Pixels further than this from every source, in degrees, show the priors, and are not compared.
REACH = 3.0


def full_comparison(fit: Fit, averaged: Fit, groups: Groups) -> Comparison:
    """Compare a variational fit with a full run of MCMC.

    Args:
        averaged: the fit with its maps and sources averaged over the run's draws.
        groups: those draws.
    """
    vip, posterior = fit.column("vip"), groups["posterior"]
    phi_g, phi_e = (
        PairedEstimates(
            *(one.column(name + ending) for one in (averaged, fit) for ending in ("", "_std"))
        )
        for name in ("phi_g", "phi_e")
    )
    sky, diagnostics = _sky(fit, averaged), summarise_full(groups)
    sigma_e, levels = posterior["sigma_e"].values, np.moveaxis(posterior["level"].values, -1, 0)
    return assemble(
        fit,
        {**groups, "sources": xr.Dataset({"vip": ("source", vip)})},
        estimates={
            "full": True,
            "sigma_e": _sigma_e(fit, sigma_e) if diagnostics["sigma_e_sampled"] else None,
            "bands": [
                {"scale": band["scale"], **_on_log_scale(draws, band["amplitude"], band["log_std"])}
                for band, draws in zip(fit.summary["bands"], levels, strict=True)
            ],
            "catalogs": _catalogs(fit, groups),
            "map": sky.describe(np.isfinite(sky.nuts)),
            "phi_g": phi_g.describe(),
        },
        checks={"predictive": _predictive(groups)},
        diagnostics=diagnostics,
        sky=sky,
        phi_e=phi_e,
        eta=fit.column("eta"),
    )


def _sky(fit: Fit, averaged: Fit) -> PairedEstimates:
    """Both maps. MCMC's mean and width are NaN beyond `REACH`."""
    nuts, point = averaged.foreground, fit.foreground
    centres = pixel_vectors(point.nside, np.arange(len(point.phi)))
    tree = cKDTree(posterior_of(fit).field.rows.vectors)
    near = np.isfinite(tree.query(centres, distance_upper_bound=np.radians(REACH))[0])
    near[pixel_of(point.nside, fit.column("l"), fit.column("b"))] = True
    mean, std = np.where(near, [nuts.phi, nuts.phi_std], np.nan)
    return PairedEstimates(mean, std, point.phi, point.phi_std)


def _on_log_scale(draws: Floats, value: float, log_std: float) -> dict[str, Any]:
    """Compare the draws of a positive quantity x with the fit's estimate, in terms of log x.

    With w half the length of the draws' central 68% interval,

        shift = (median of log x − log value) / w,    width_ratio = w / log_std.

    Neither width is let below `NO_SPREAD`, so a parameter that the model holds fixed has a ratio
    of 1.

    Args:
        draws: of log x, of any shape.
        value, log_std: the fit's estimate of x, and its standard deviation of log x.
    """
    low, median, high = np.quantile(draws, [LOW, 0.5, HIGH])
    width = (high - low) / 2 + NO_SPREAD
    return {
        "nuts": quantiles(np.exp(draws)),
        "log_std": float(width),
        "fit": value,
        "fit_log_std": log_std,
        "shift": float((median - np.log(value)) / width),
        "width_ratio": float(width / max(log_std, NO_SPREAD)),
    }


def _sigma_e(fit: Fit, draws: Floats) -> dict[str, Any]:
    """Compare the draws of σ_e with the fit's estimate.

    If that is an upper limit, the shift and the ratio are those of the two methods' limits.
    """
    low, high = fit.summary["sigma_e_interval"]
    moments = {"mean": float(draws.mean()), "std": float(draws.std())}
    of_fit = {"is_upper_limit": fit.summary["sigma_e_is_upper_limit"], "fit_interval": [low, high]}
    if of_fit["is_upper_limit"]:
        limit = float(np.quantile(draws, LIMIT))
        shift = (limit - fit.sigma_e) / (moments["std"] + NO_SPREAD)
        numbers = {"nuts": quantiles(draws) | {"limit": limit}, "fit": fit.sigma_e, "shift": shift}
        numbers["width_ratio"] = limit / fit.sigma_e
    else:
        numbers = _on_log_scale(np.log(draws), fit.sigma_e, float(np.log(high / low) / 2))
    return numbers | of_fit | {"nuts": numbers["nuts"] | moments}  # type: ignore[operator]


def _catalogs(fit: Fit, groups: Groups) -> list[dict[str, Any]]:
    """Compare each catalogue's σ_e, if the run has one for each."""
    if "catalogs" not in groups:
        return []
    draws = groups["catalogs"]["sigma_e"]
    return [
        {name: entry[name] for name in ("catalog", "n_sources", "sigma_e_measured")}
        | _on_log_scale(
            np.log(draws.sel(catalog=entry["catalog"]).values),
            entry["sigma_e"],
            float(np.log(entry["sigma_e_high"] / entry["sigma_e_low"]) / 2),
        )
        for entry in fit.summary["catalogs"]
    ]


def _predictive(groups: Groups) -> dict[str, float]:
    """The shares of sources whose RM is within the central 68% and 95% of its replicates."""
    observed, replicates = groups["observed_data"]["rm"], groups["posterior_predictive"]["rm"]
    distance = np.abs((replicates < observed).mean(("chain", "draw")).values - 0.5)
    shares = {f"within_{level}": float(np.mean(distance < level / 200)) for level in (68, 95)}
    return {"rows": len(distance), **shares}
