"""Figures that compare fits of one catalogue under different splits."""

from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ppl_faraday._types import Ints
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.report.sky_figures import draw_depth, draw_sources
from ppl_faraday.report.style import BLUE, GREY, LATITUDE, ORANGE, RM, SERIES, literal, new_figure
from ppl_faraday.sphere.harmonics import power_law
from ppl_faraday.sphere.pixels import rings

Fits = Mapping[str, Fit]


def _panels(fits: Fits, draw: Callable[[Axes, Fit], None], height: float) -> Figure:
    columns = min(3, max(len(fits), 1))
    figure, grid = new_figure(
        max(-(-len(fits) // columns), 1), columns, size=(5, height), squeeze=False
    )
    for axes, (name, fit) in zip(grid.flat, fits.items(), strict=False):
        draw(axes, fit)
        axes.set_title(literal(name))
    for axes in grid.flat[len(fits) :]:
        axes.set_axis_off()
    return figure


def split_sources(fits: Fits) -> Figure:
    """The trusted and untrusted sources of each split."""
    return _panels(fits, draw_sources, 3.1)


def split_maps(fits: Fits) -> Figure:
    """The foreground of each split, each on its own colour scale."""
    return _panels(fits, lambda axes, fit: draw_depth(axes, fit.foreground.phi), 3.5)


def split_spectra(fits: Fits) -> Figure:
    """The spectra, their ratios to the paper's power law, and the latitude profiles."""
    figure, (spectra, ratios, profiles) = new_figure(1, 3, size=(5, 4.4))
    for index, (name, fit) in enumerate(fits.items()):
        cl, amplitude = fit.foreground.cl, fit.foreground.profile
        assert cl is not None and amplitude is not None
        ell, grid = np.arange(1, len(cl)), rings(fit.foreground.nside)
        style = {"c": SERIES[index % len(SERIES)], "ls": ("-", "--", "-.")[index % 3]}
        spectra.loglog(ell, cl[1:], label=literal(name), **style)
        ratios.loglog(ell, (cl / power_law(len(cl) - 1, 1.53, -2.17))[1:], **style)
        profiles.semilogy(grid.latitude, grid.mean(amplitude), **style)
    spectra.set(xlabel=r"multipole $\ell$", ylabel=r"$C_\ell$")
    ratios.set(xlabel=r"multipole $\ell$", ylabel=r"$C_\ell\,/\,1.53\,\ell^{-2.17}$")
    profiles.set(xlabel=LATITUDE, ylabel=f"amplitude ({RM})")
    spectra.legend(fontsize=8)
    return figure


def _shared_rows(one: Fit, other: Fit) -> tuple[Ints, Ints]:
    keys = [
        np.char.add(f.column("row").astype(str), np.char.add(":", f.column("file")))
        for f in (one, other)
    ]
    return np.intersect1d(keys[0], keys[1], return_indices=True)[1:]


def split_scatter(fits: Fits, column: str = "phi_e", reference: str = "polar-caps") -> Figure:
    """Each source's `phi_e` or `eta` under every split, against that under `reference`."""
    reference = reference if reference in fits else next(iter(fits))
    base = fits[reference]
    label = rf"$\phi_e$ ({RM})" if column == "phi_e" else r"$\eta_i$"

    def draw(axes: Axes, fit: Fit) -> None:
        there, here = _shared_rows(base, fit)
        trusted = base.column("vip")[there].astype(int) + fit.column("vip")[here]
        kinds = ("trusted in neither", ORANGE), ("in one", BLUE), ("in both", "black")
        for count, (name, colour) in enumerate(kinds if column == "phi_e" else kinds[:1]):
            x, y = base.column(column)[there], fit.column(column)[here]
            axes.plot(x[trusted == count], y[trusted == count], ".", ms=2, c=colour, label=name)
        if column == "eta":
            axes.set(xscale="log", yscale="log")
        axes.axline((1, 1), (2, 2), c=GREY, lw=0.6)
        axes.set(xlabel=f"{label}, {literal(reference)}", ylabel=label)
        axes.legend(markerscale=5, fontsize=8, loc="upper left")

    others = {name: fit for name, fit in fits.items() if name != reference}
    if column == "eta":
        others = {name: fit for name, fit in others.items() if not fit.column("vip").all()}
    return _panels(others, draw, 3.8)
