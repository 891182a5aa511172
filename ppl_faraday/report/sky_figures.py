"""All-sky figures, in Galactic coordinates with longitude increasing to the left."""

from functools import lru_cache

import numpy as np
from healpy.projector import MollweideProj
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike

from ppl_faraday._types import Floats
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.fitting.foreground import Foreground
from ppl_faraday.report.style import GREY, RED, RM, new_figure
from ppl_faraday.sphere.pixels import nside_of, pixel_of

SKY_SIZE = (9, 5.4)
_MOST_POINTS = 60_000


@lru_cache(maxsize=1)
def _projection() -> MollweideProj:
    return MollweideProj(xsize=1000, flipconv="astro")


def project(l: ArrayLike, b: ArrayLike) -> tuple[Floats, Floats]:
    """Plot coordinates of Galactic degrees."""
    l, b = np.broadcast_arrays(np.atleast_1d(l).astype(float), np.atleast_1d(b).astype(float))
    x, y = _projection().ang2xy(l, b, lonlat=True) if l.size else (l, b)
    return np.atleast_1d(x), np.atleast_1d(y)


def graticule(axes: Axes) -> None:
    """Draw the outline and the grid of the whole sky."""
    along, halo = np.linspace(-1, 1, 91), [withStroke(linewidth=2, foreground="white")]
    for l in (-179.999, -120, -60, 0, 60, 120, 179.999):
        edge = abs(l) > 179
        axes.plot(*project(l, 90 * along), c="k", lw=0.8 if edge else 0.3, alpha=1 if edge else 0.4)
        if not edge:
            x, y = project(l, -36)
            axes.text(x[0], y[0], f"{l % 360:.0f}°", size=8, ha="center", path_effects=halo)
    for b in (-60, -30, 0, 30, 60):
        x, y = project(179.999 * along, b)
        axes.plot(x, y, c="k", lw=0.3, alpha=0.4)
        axes.text(x.min() - 0.04 - abs(b) / 900, y[0], f"{b}°", size=8, ha="right", va="center")
    axes.set(xlim=(-2.2, 2.2), ylim=(-1.02, 1.02), aspect="equal")
    axes.set_axis_off()


def draw_map(axes: Axes, sky_map: Floats, label: str, norm: Normalize, colours: str) -> None:
    """Draw a RING map with a graticule and a colour bar."""
    nside = nside_of(sky_map)

    def pixels(x: Floats, y: Floats, z: Floats) -> np.ndarray:
        return pixel_of(nside, np.degrees(np.arctan2(y, x)), np.degrees(np.arcsin(z)))

    image = np.ma.masked_invalid(_projection().projmap(sky_map, pixels))
    shown = axes.imshow(
        image,
        extent=(-2, 2, -1, 1),
        origin="lower",
        norm=norm,
        cmap=colours,
        interpolation="nearest",
    )
    graticule(axes)
    bar = axes.figure.colorbar(
        shown, ax=axes, label=label, location="bottom", shrink=0.7, aspect=35, extend="both"
    )
    bar.ax.xaxis.set_major_formatter("{x:g}")
    bar.ax.xaxis.set_minor_formatter("")
    if type(norm) is Normalize:
        bar.ax.locator_params(axis="x", nbins=5)
    elif isinstance(norm, AsinhNorm) and norm.vmax:
        steps = np.outer(10.0 ** np.arange(-4, 5), [1, 3]).ravel()
        steps = steps[(steps <= norm.vmax) & (steps > norm.vmax / 40)]
        bar.set_ticks(
            [*-steps[::-1], 0, *steps], labels=[f"{t:g}" for t in (*-steps[::-1], 0, *steps)]
        )


def draw_depth(axes: Axes, phi: Floats) -> None:
    """Draw Faraday depth on a scale that shows both the plane and the poles."""
    top = max(float(np.percentile(np.abs(phi), 99.7)), 1e-3)
    norm = AsinhNorm(top / 15, vmin=-top, vmax=top)
    draw_map(axes, phi, f"Galactic Faraday depth ({RM})", norm, "RdBu_r")


def draw_sources(axes: Axes, fit: Fit) -> None:
    """Draw the trusted and untrusted sources, thinned if there are very many."""
    vip = fit.column("vip")
    for rows, name, colour, area in (~vip, "untrusted", GREY, 1.0), (vip, "trusted", RED, 3.0):
        index = np.flatnonzero(rows)
        label = f"{name} ({len(index):,})"
        index = index[:: len(index) // _MOST_POINTS + 1]
        x, y = project(fit.column("l")[index], fit.column("b")[index])
        area *= 6 if len(vip) < 2000 else 1
        axes.scatter(x, y, s=area, c=colour, lw=0, label=label)
    graticule(axes)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, markerscale=4, frameon=False)


def foreground_map(source: Fit | Foreground) -> Figure:
    """The posterior mean of the Galactic Faraday depth."""
    figure, axes = new_figure(size=SKY_SIZE)
    draw_depth(axes, (source.foreground if isinstance(source, Fit) else source).phi)
    return figure


def uncertainty_map(source: Fit | Foreground) -> Figure:
    """Each pixel's posterior standard deviation."""
    std = (source.foreground if isinstance(source, Fit) else source).phi_std
    low, high = np.percentile(std, [0.2, 99.8])
    figure, axes = new_figure(size=SKY_SIZE)
    draw_map(axes, std, f"uncertainty ({RM})", LogNorm(low, 1.01 * high), "viridis")
    return figure


def source_map(fit: Fit) -> Figure:
    """Where the sources lie, and which are trusted."""
    figure, axes = new_figure(size=SKY_SIZE)
    draw_sources(axes, fit)
    return figure
