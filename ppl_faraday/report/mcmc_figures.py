"""Figures of a comparison between empirical Bayes and NUTS."""

import numpy as np
import xarray as xr
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ppl_faraday.report.sky_figures import draw_map
from ppl_faraday.report.style import BLUE, GREEN, GREY, ORANGE, RED, RM, new_figure
from ppl_faraday.results.arviz_compat import plot_energy, plot_predictive, plot_rank
from ppl_faraday.results.comparison import Comparison, scaled_residuals

_POINT, _FULL = "empirical Bayes, same map", "full-resolution fit"
_MOST_POINTS = 20_000


def sigma_e_posterior(comparison: Comparison) -> Figure:
    """The posterior of σ_e, and the point estimates."""
    draws, numbers = comparison.groups["posterior"]["sigma_e"].values, comparison.summary["sigma_e"]
    figure, axes = new_figure()
    axes.hist(draws.ravel(), 40, density=True, color=BLUE, alpha=0.5, label="NUTS")
    if numbers:
        axes.axvline(numbers["empirical_bayes"], c=ORANGE, label=_POINT)
        axes.axvline(numbers["full_fit"], c="black", ls="--", label=_FULL)
        axes.axvline(numbers["full_fit_vip_only"], c=GREY, ls=":", label="the fit, VIP rows alone")
    axes.set(xlabel=rf"$\sigma_e$ ({RM})", ylabel="posterior density")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def spectrum_bands(comparison: Comparison) -> Figure:
    """The posterior bands of C_l, and the point estimates."""
    rows = comparison.summary["spectrum"]
    table = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    ell = table["ell"]
    figure, axes = new_figure()
    axes.fill_between(ell, table["low_95"], table["high_95"], color=BLUE, alpha=0.2, lw=0)
    axes.fill_between(
        ell, table["low"], table["high"], color=BLUE, alpha=0.4, lw=0, label="NUTS, 68% and 95%"
    )
    axes.loglog(ell, table["empirical_bayes"], c=ORANGE, label=_POINT)
    axes.loglog(ell, table["full_fit"], c="black", ls="--", label=_FULL)
    axes.set(xlabel=r"multipole $\ell$", ylabel=r"$C_\ell$ of the dimensionless field")
    axes.legend()
    return figure


def map_changes(comparison: Comparison) -> Figure:
    """How far each pixel's mean moves, and how its width changes."""
    shift, ratio = comparison.sky.shift, comparison.sky.width_ratio
    figure, (left, right) = new_figure(1, 2)
    top = np.quantile(np.abs(shift), 0.998)
    label = r"NUTS less empirical Bayes ($\sigma$)"
    draw_map(left, shift, label, Normalize(-top, top), "RdBu_r")
    top = np.quantile(np.abs(ratio - 1), 0.998)
    draw_map(
        right, ratio, "width, NUTS over empirical Bayes", Normalize(1 - top, 1 + top), "PuOr_r"
    )
    return figure


def source_changes(comparison: Comparison) -> Figure:
    """The same for each source's φ_e."""
    vip, pair = comparison.groups["sources"]["vip"].values, comparison.phi_e
    figure, (left, right) = new_figure(1, 2)
    for axes, values in (left, pair.shift), (right, pair.width_ratio):
        bins = np.histogram_bin_edges(values, 60, tuple(np.quantile(values, [0.0005, 0.9995])))
        for rows, name, colour in (~vip, "SIP", GREY), (vip, "VIP", RED):
            if rows.any():
                weights = np.full(rows.sum(), 1 / rows.sum())
                axes.hist(
                    values[rows], bins, weights=weights, histtype="step", ec=colour, label=name
                )
    left.set(xlabel=r"$\phi_e$, NUTS less empirical Bayes ($\sigma$)", ylabel="share of rows")
    right.set(xlabel=r"width of $\phi_e$, NUTS over empirical Bayes")
    left.legend()
    return figure


def eta_changes(comparison: Comparison) -> Figure:
    """Each SIP row's η_i by both methods."""
    sources = comparison.groups["sources"]
    rows = np.flatnonzero(~sources["vip"].values)
    rows = rows[:: len(rows) // _MOST_POINTS + 1]
    point, mean = comparison.eta[rows], np.exp(sources["log_eta"].values[rows])
    spread = np.exp(sources["log_eta_std"].values[rows])
    figure, axes = new_figure()
    bounds = np.concatenate([mean / spread, mean * spread])
    axes.loglog(np.tile(point, 2), bounds, ".", ms=2, c=GREEN, label=r"$\pm 1\sigma$ in the log")
    axes.loglog(point, mean, ".", ms=2, c=BLUE, label="geometric mean")
    axes.axline((1, 1), (10, 10), c=GREY, lw=0.8)
    axes.set(xlabel=r"$\eta_i$, empirical Bayes", ylabel=r"$\eta_i$, NUTS")
    axes.legend(markerscale=4)
    return figure


def chain_ranks(comparison: Comparison) -> Figure:
    """ArviZ's rank plots of σ_e and of the first, middle and last log C_l."""
    posterior, lmax = comparison.groups["posterior"], comparison.summary["lmax"]
    chosen = {"sigma_e": posterior["sigma_e"]} if comparison.summary["sigma_e"] else {}
    for ell in 1, (lmax + 1) // 2, lmax:
        chosen[f"log C_{ell}"] = posterior["log_cl"].sel(ell=ell, drop=True)
    return plot_rank(xr.Dataset(chosen))


def chain_energy(comparison: Comparison) -> Figure:
    """ArviZ's energy plot."""
    return plot_energy(comparison.groups["sample_stats"])


def predictive_check(comparison: Comparison) -> Figure:
    """ArviZ's posterior-predictive plot of the scaled residuals, with their tails compressed."""
    observed, replicated = {}, {}
    for kind, (data, copies) in scaled_residuals(comparison.groups).items():
        name = f"asinh of {kind.upper()} residual"
        observed[name] = (kind, np.arcsinh(data))
        replicated[name] = (("chain", "draw", kind), np.arcsinh(copies))
    return plot_predictive(xr.Dataset(observed), xr.Dataset(replicated))
