"""The figures of a comparison between a fit and MCMC.

Each takes a `Comparison`. Those that need a run on the reduced map, or a full run of the multiscale
model, refuse the other kind.
"""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ppl_faraday._types import Floats
from ppl_faraday.errors import InputError
from ppl_faraday.mcmc.arviz_compat import plot_energy, plot_predictive, plot_rank
from ppl_faraday.mcmc.comparison import Comparison, scaled_residuals
from ppl_faraday.mcmc.verdict import ROW_KINDS
from ppl_faraday.report.sky_figures import draw_map
from ppl_faraday.report.style import BLUE, GREEN, GREY, ORANGE, RED, RM, legend_above, new_figure

_POINT, _FULL = "empirical Bayes, same map", "full-resolution fit"


def _require_reduced(comparison: Comparison) -> Comparison:
    if comparison.summary.get("full"):
        raise InputError("this figure is for a run on the reduced map, not for a full one.")
    return comparison


def _shade_intervals(axes: Axes, x: Floats, table: dict[str, Floats]) -> None:
    """Shade the central 68% and 95% intervals of MCMC, from a table of its quantiles."""
    style: dict[str, Any] = {"color": BLUE, "lw": 0}
    axes.fill_between(x, table["low_95"], table["high_95"], alpha=0.2, **style)
    axes.fill_between(x, table["low"], table["high"], alpha=0.4, label="MCMC, 68% and 95%", **style)


def sigma_e_posterior(comparison: Comparison) -> Figure:
    """The posterior of σ_e, and the point estimates."""
    draws, numbers = comparison.groups["posterior"]["sigma_e"].values, comparison.summary["sigma_e"]
    figure, axes = new_figure()
    axes.hist(draws.ravel(), 40, density=True, color=BLUE, alpha=0.5, label="MCMC")
    if numbers and comparison.summary.get("full"):
        name = "its 95% upper limit" if numbers["is_upper_limit"] else "its median and 68%"
        axes.axvline(numbers["fit"], c=ORANGE, label=f"{comparison.method}: {name}")
        for end in [] if numbers["is_upper_limit"] else numbers["fit_interval"]:
            axes.axvline(end, c=ORANGE, ls=":")
    elif numbers:
        axes.axvline(numbers["empirical_bayes"], c=ORANGE, label=_POINT)
        axes.axvline(numbers["full_fit"], c="black", ls="--", label=_FULL)
        axes.axvline(numbers["full_fit_vip_only"], c=GREY, ls=":", label="fit to trusted rows")
    axes.set(xlabel=rf"$\sigma_e$ ({RM})", ylabel="posterior density")
    legend_above(figure)
    return figure


def spectrum_bands(comparison: Comparison) -> Figure:
    """The posterior bands of C_l, and the point estimates."""
    rows = _require_reduced(comparison).summary["spectrum"]
    table = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    ell = table["ell"]
    figure, axes = new_figure()
    _shade_intervals(axes, ell, table)
    axes.loglog(ell, table["empirical_bayes"], c=ORANGE, label=_POINT)
    axes.loglog(ell, table["full_fit"], c="black", ls="--", label=_FULL)
    axes.set(xlabel=r"multipole $\ell$", ylabel=r"$C_\ell$ of the dimensionless field")
    axes.legend()
    return figure


def band_levels(comparison: Comparison) -> Figure:
    """Each band's amplitude by a full run and by the variational fit."""
    if not comparison.summary.get("full"):
        raise InputError("this figure is for a full run: use `sample` and `compare` with --full.")
    rows = [row | row["nuts"] for row in comparison.summary["bands"]]
    table = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    figure, axes = new_figure()
    scale, fit = table["scale"], table["fit"]
    _shade_intervals(axes, scale, table)
    errors = fit * np.abs(np.expm1(np.outer([-1, 1], table["fit_log_std"])))
    axes.errorbar(scale, fit, errors, fmt="o", ms=4, c=ORANGE, label=f"{comparison.method}, 68%")
    axes.set(xscale="log", yscale="log", xlabel="band (deg)", ylabel=f"typical rms ({RM})")
    axes.legend()
    return figure


def map_changes(comparison: Comparison) -> Figure:
    """How far each pixel's mean moves, and how its width changes."""
    shift, ratio = comparison.sky.shift, comparison.sky.width_ratio
    figure, (left, right) = new_figure(1, 2)
    top = np.nanquantile(np.abs(shift), 0.998)
    label = rf"MCMC less {comparison.method} ($\sigma$)"
    draw_map(left, shift, label, Normalize(-top, top), "RdBu_r")
    top = np.nanquantile(np.abs(ratio - 1), 0.998)
    label = f"width, MCMC over {comparison.method}"
    draw_map(right, ratio, label, Normalize(1 - top, 1 + top), "PuOr_r")
    return figure


def source_changes(comparison: Comparison) -> Figure:
    """How far each source's φ_e moves, and how its width changes."""
    vip, pair = comparison.groups["sources"]["vip"].values, comparison.phi_e
    figure, (left, right) = new_figure(1, 2)
    for axes, values in (left, pair.shift), (right, pair.width_ratio):
        bins = np.histogram_bin_edges(values, 60, tuple(np.quantile(values, [0.0005, 0.9995])))
        for rows, name, colour in (~vip, "untrusted", GREY), (vip, "trusted", RED):
            if rows.any():
                weights = np.full(rows.sum(), 1 / rows.sum())
                axes.hist(
                    values[rows], bins, weights=weights, histtype="step", ec=colour, label=name
                )
    left.set(xlabel=rf"$\phi_e$, MCMC less {comparison.method} ($\sigma$)", ylabel="share of rows")
    right.set(xlabel=rf"width of $\phi_e$, MCMC over {comparison.method}")
    left.legend()
    return figure


def eta_changes(comparison: Comparison) -> Figure:
    """Each untrusted row's η_i by both methods."""
    sources = _require_reduced(comparison).groups["sources"]
    rows = np.flatnonzero(~sources["vip"].values)
    rows = rows[:: len(rows) // 20_000 + 1]  # thinned to at most so many points
    point, mean = comparison.eta[rows], np.exp(sources["log_eta"].values[rows])
    spread = np.exp(sources["log_eta_std"].values[rows])
    figure, axes = new_figure()
    bounds = np.concatenate([mean / spread, mean * spread])
    axes.loglog(np.tile(point, 2), bounds, ".", ms=2, c=GREEN, label=r"$\pm 1\sigma$ in the log")
    axes.loglog(point, mean, ".", ms=2, c=BLUE, label="geometric mean")
    axes.axline((1, 1), (10, 10), c=GREY, lw=0.8)
    axes.set(xlabel=r"$\eta_i$, empirical Bayes", ylabel=r"$\eta_i$, MCMC")
    axes.legend(markerscale=4)
    return figure


def chain_ranks(comparison: Comparison) -> Figure:
    """ArviZ's rank plots of σ_e and of the first, middle and last log C_l, or band's level."""
    posterior, lmax = comparison.groups["posterior"], comparison.summary.get("lmax")
    chosen = {"sigma_e": posterior["sigma_e"]} if comparison.summary["sigma_e"] else {}
    if lmax:
        for ell in 1, (lmax + 1) // 2, lmax:
            chosen[f"log C_{ell}"] = posterior["log_cl"].sel(ell=ell, drop=True)
    else:
        for band in posterior["band"].values[::3]:
            chosen[f"level at {band:.2g} deg"] = posterior["level"].sel(band=band, drop=True)
    return plot_rank(xr.Dataset(chosen))


def chain_energy(comparison: Comparison) -> Figure:
    """ArviZ's energy plot."""
    return plot_energy(comparison.groups["sample_stats"])


def predictive_check(comparison: Comparison) -> Figure:
    """ArviZ's posterior-predictive plot of the scaled residuals, with their tails compressed."""
    observed, replicated = {}, {}
    for kind, (data, replicates) in scaled_residuals(_require_reduced(comparison).groups).items():
        name = f"asinh of {ROW_KINDS[kind]} residual"
        observed[name] = (kind, np.arcsinh(data))
        replicated[name] = (("chain", "draw", kind), np.arcsinh(replicates))
    return plot_predictive(xr.Dataset(observed), xr.Dataset(replicated))
