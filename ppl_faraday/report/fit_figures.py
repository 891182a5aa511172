"""Diagnostic figures of one fit."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ppl_faraday._stats import ONE_SIGMA, WIDE
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.report.style import (
    BLUE,
    GREEN,
    GREY,
    LATITUDE,
    ORANGE,
    PURPLE,
    RED,
    RM,
    legend_above,
    literal,
    new_figure,
)
from ppl_faraday.report.trust import calibration
from ppl_faraday.sphere.harmonics import power_law
from ppl_faraday.sphere.pixels import rings

_MOST_CATALOGUES = 40


def spectrum(fit: Fit) -> Figure:
    """The angular power spectrum of s, and the first guess."""
    cl, priors = fit.foreground.cl, fit.model.priors
    assert cl is not None
    ell = np.arange(1, len(cl))
    first = power_law(len(cl) - 1, priors.cl_amplitude, priors.cl_slope)
    figure, axes = new_figure()
    axes.loglog(ell, cl[1:], c=BLUE, label="fit")
    if not fit.multiscale:
        axes.loglog(ell, first[1:], c=GREY, ls="--", label="first guess")
    axes.set(xlabel=r"multipole $\ell$", ylabel=r"$C_\ell$ of the dimensionless field")
    axes.legend()
    return figure


def profile(fit: Fit) -> Figure:
    """The Galactic amplitude against latitude, with its range in longitude if it has one."""
    amplitude, grid = fit.foreground.profile, rings(fit.foreground.nside)
    assert amplitude is not None
    figure, axes = new_figure()
    axes.semilogy(grid.latitude, np.exp(grid.mean(np.log(amplitude))), c=BLUE, label="profile")
    if fit.model.amplitude == "sky":
        low, high = (f.reduceat(amplitude, grid.start) for f in (np.minimum, np.maximum))
        axes.fill_between(
            grid.latitude, low, high, color=BLUE, alpha=0.2, label="range in longitude"
        )
        axes.legend()
    axes.set(xlabel=LATITUDE, ylabel=f"amplitude ({RM})", xlim=(-90, 90))
    return figure


def convergence(fit: Fit) -> Figure:
    """The size of each step against the stopping rule, and σ_e."""
    history, model = fit.summary["history"], fit.model
    steps = np.arange(1, fit.summary["iterations"] + 1)
    figure, (left, right) = new_figure(1, 2)
    colours = {"spectrum": BLUE, "amplitude": ORANGE, "sigma_e": GREEN, "variance": PURPLE}
    kind, label = "step", "rms change of the logarithm"
    if fit.multiscale:
        kind, label, colours["noise"] = (
            "shift",
            "rms change in posterior widths",
            colours.pop("variance"),
        )
    for name, colour in colours.items():
        left.semilogy(
            steps, np.maximum(history[f"{kind}_{name}"], 1e-5), ".-", c=colour, label=name
        )
        rule = "shift" if fit.multiscale else "learned" if model.noise == "learned" else name
        if limit := getattr(model.stopping, rule, None):
            left.axhline(limit, c=colour, ls=":")
    left.set(xlabel="step", ylabel=f"{label} (dotted: limit)")
    left.legend()
    right.plot(steps, history["sigma_e"], ".-", c=GREEN)
    right.set(xlabel="step", ylabel=rf"$\sigma_e$ ({RM})")
    for axes in left, right:
        axes.xaxis.get_major_locator().set_params(integer=True)
    return figure


def eta_histogram(fit: Fit) -> Figure:
    """The untrusted rows' variance factors."""
    eta = fit.column("eta")[~fit.column("vip")]
    figure, axes = new_figure()
    if len(eta):
        axes.hist(eta, np.geomspace(eta.min() / 1.1, eta.max() * 1.1, 60), color=BLUE, log=True)
        axes.set_xscale("log")
    else:
        axes.text(0.5, 0.5, "every row is trusted", ha="center", transform=axes.transAxes)
    axes.set(xlabel=r"variance factor $\eta_i$", ylabel="untrusted rows")
    return figure


def extragalactic_latitude(fit: Fit) -> Figure:
    """φ_e against latitude: the posterior mean, and one joint draw."""
    panels = {"posterior mean": fit.column("phi_e")}
    if len(fit.samples):
        panels["one draw"] = np.asarray(fit.samples.phi_e[0])
    b, vip, reach = fit.column("b"), fit.column("vip"), 4.5 * fit.sigma_e
    figure, grid = new_figure(1, len(panels), sharey=True, squeeze=False)
    for axes, (title, values) in zip(grid[0], panels.items(), strict=True):
        shown = np.clip(values, -reach, reach)
        counts = np.histogram2d(b[~vip], shown[~vip], (90, 60), ((-90, 90), (-reach, reach)))[0]
        extent, norm = (-90, 90, -reach, reach), LogNorm(0.5, max(counts.max(), 2))
        image = axes.imshow(counts.T, "Greys", norm, origin="lower", extent=extent, aspect="auto")
        axes.scatter(b[vip], shown[vip], s=4, c=RED, lw=0, label="trusted rows")
        axes.set(title=title, xlabel=LATITUDE)
        figure.colorbar(image, ax=axes, label="untrusted rows")
    grid[0, 0].set_ylabel(rf"$\phi_e$ ({RM}), clipped to the frame")
    grid[0, 0].legend(loc="upper center", markerscale=3)
    return figure


def variance_ratio(fit: Fit) -> Figure:
    """The posterior variance of φ_e over its prior variance: 1 means nothing was learned."""
    ratio, vip = (fit.column("phi_e_std") / fit.column("phi_e_prior_std")) ** 2, fit.column("vip")
    ratio = np.minimum(ratio, 1)  # an uncertain prior can leave it slightly above
    figure, axes = new_figure()
    for rows, name, colour in (~vip, "untrusted", BLUE), (vip, "trusted", RED):
        if rows.any():
            axes.hist(
                ratio[rows], 50, range=(0, 1), histtype="step", log=True, color=colour, label=name
            )
    axes.set(xlabel=r"posterior variance of $\phi_e$ / prior variance", ylabel="rows")
    axes.legend(loc="upper left")
    return figure


def residuals(fit: Fit) -> Figure:
    """Leave-one-out residuals over their expected scatter with the errors as quoted."""
    names, group, sizes = np.unique(fit.column("catalog"), return_inverse=True, return_counts=True)
    shown = np.argsort(-sizes, kind="stable")[:_MOST_CATALOGUES]
    values = fit.column("normalized_residual")
    spread = np.array(
        [np.percentile(values[group == g], [2.3, 15.9, 50, 84.1, 97.7]) for g in shown]
    )
    figure, axes = new_figure(size=(12, 1.2 + 0.26 * len(shown)))
    place = np.arange(len(shown))
    for width in 1, 2:
        axes.axvspan(-width, width, color=GREY, alpha=0.15, lw=0)
    axes.hlines(place, spread[:, 0], spread[:, 4], color=BLUE, lw=1)
    axes.hlines(place, spread[:, 1], spread[:, 3], color=BLUE, lw=5)
    axes.plot(spread[:, 2], place, "|", c="white")
    axes.set_yticks(place, [f"{literal(names[g])} ({sizes[g]:,})" for g in shown], size=9)
    reach = float(np.clip(1.05 * np.abs(spread).max(), 3, 12))
    axes.set(xlim=(-reach, reach), ylim=(len(shown) - 0.4, -0.6))
    axes.set_xlabel("normalised residual: central 68% and 95% (shaded: a unit Gaussian's)")
    return figure


def survey_calibration(fit: Fit) -> Figure:
    """The share of each survey's RMs within the intervals predicted without their source."""
    return draw_calibration(calibration(fit))


def draw_calibration(surveys: list[dict[str, Any]]) -> Figure:
    """`survey_calibration` from its numbers."""
    size, place = (6, 1.5 + 0.24 * len(surveys)), np.arange(len(surveys))
    figure, panels = new_figure(1, 2, size=size, sharey=True)
    counts = np.array([survey["n_checked"] for survey in surveys])
    for axes, level, ideal in zip(panels, (68, 95), (ONE_SIGMA, WIDE), strict=True):
        fitted, quoted = (
            [100 * s[f"{key}_{level}"] for s in surveys] for key in ("within", "quoted")
        )
        error = 100 * np.sqrt(ideal * (1 - ideal) / counts)
        axes.axvline(100 * ideal, c="black", lw=0.8)
        axes.plot(quoted, place, "o", ms=5, mfc="none", c=ORANGE, label="errors as quoted")
        axes.errorbar(
            fitted, place, xerr=error, fmt="o", ms=5, c=BLUE, label="the fit's own errors"
        )
        axes.set_xlabel(f"RMs within their {level}% interval (%)")
        axes.set_xlim(min(axes.get_xlim()[0], level - 15), 101)
        axes.grid(axis="y", lw=0.3)
    names = [f"{literal(survey['catalog'])} ({survey['n_sources']:,})" for survey in surveys]
    panels[0].set_yticks(place, names, size=9)
    panels[0].set_ylim(len(surveys) - 0.4, -0.6)
    legend_above(figure, *axes.get_legend_handles_labels())
    return figure


def influence(fit: Fit) -> Figure:
    """σ_e as the most influential trusted rows are removed one after another."""
    values = [fit.sigma_e, *(row["sigma_e_without_all_so_far"] for row in fit.summary["influence"])]
    figure, axes = new_figure()
    if interval := fit.summary["sigma_e_interval"]:
        axes.axhspan(*interval, color=GREY, alpha=0.2, lw=0, label="68% interval")
        axes.legend()
    axes.plot(values, ".-", c=BLUE)
    axes.set(xlabel="trusted rows removed, most influential first", ylabel=rf"$\sigma_e$ ({RM})")
    return figure
