"""Figures of a survey's calibration: its tiles' offsets, and the trends of its residuals."""

from collections import Counter
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ppl_faraday.errors import InputError
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.report.sky_figures import graticule, project
from ppl_faraday.report.style import BLUE, LATITUDE, RM, literal, new_figure, plain_ticks

#: The most catalogues whose tiles are shown, and the most whose trend with one column is.
_MOST_TILED, _MOST_TRENDS = 4, 6

_MOST_POINTS = 30_000
_WHOLE_SKY = 40  # degrees; rows that spread further are drawn on the whole sky


def tile_offsets(fit: Fit) -> Figure:
    """Each row at its place on the sky, in the colour of its tile's offset."""
    tiles = fit.summary.get("tiles")
    if not tiles:
        raise InputError("this fit has no tiles. Name their column with --column tile=NAME.")
    names = [name for name, _ in Counter(x["catalog"] for x in tiles).most_common(_MOST_TILED)]
    figure, grid = new_figure(len(names), size=(9, 5), squeeze=False)
    for axes, name in zip(grid[:, 0], names, strict=True):
        offsets = {entry["tile"]: entry["offset"] for entry in tiles if entry["catalog"] == name}
        is_shown = (fit.column("catalog") == name) & np.isin(fit.column("tile"), list(offsets))
        rows = np.flatnonzero(is_shown)[:: is_shown.sum() // _MOST_POINTS + 1]
        colours = [offsets[tile] for tile in fit.column("tile")[rows]]
        x, y = _places(axes, fit.column("l")[rows], fit.column("b")[rows])
        reach, area = max(np.abs(colours).max(), 1e-3), np.clip(30_000 / len(rows), 3, 30)
        dots = axes.scatter(x, y, area, colours, cmap="coolwarm", vmin=-reach, vmax=reach, lw=0)
        figure.colorbar(dots, ax=axes, label=f"offset of the tile ({RM})", shrink=0.8)
        axes.set_title(f"{literal(name)}: {len(offsets):,} tiles")
    return figure


def _places(axes: Axes, l: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Plot coordinates for Galactic degrees, on axes that this prepares for them."""
    near_first = (l - l[0] + 180) % 360 - 180 + l[0]
    if max(np.ptp(near_first), np.ptp(b)) > _WHOLE_SKY:
        graticule(axes)
        return project(l, b)
    axes.set(xlabel="Galactic longitude $l$ (deg)", ylabel=LATITUDE)
    axes.set_aspect(1 / np.cos(np.radians(np.median(b))))
    axes.xaxis.set_major_formatter(lambda value, _: f"{value % 360:g}")
    axes.invert_xaxis()
    return near_first, b


def residual_trends(fit: Fit, column: str = "fracpol") -> Figure:
    """The largest catalogues' signed residuals against the polarisation, or an `against` column."""
    trends = [trend for trend in fit.summary.get("trends", []) if trend["column"] == column]
    if not trends:
        raise InputError(f"this fit has no trend with {column!r}. Fit with --against {column}.")
    trends = sorted(trends, key=lambda trend: -trend["n_sources"])[:_MOST_TRENDS]
    across = min(len(trends), 3)
    figure, grid = new_figure(-(-len(trends) // across), across, size=(4, 3.2), squeeze=False)
    for axes in grid.flat[len(trends) :]:
        axes.set_axis_off()
    for axes, trend in zip(grid.flat, trends, strict=False):
        _draw_trend(axes, trend)
    figure.supylabel(f"residual ({RM})", size="medium")
    return figure


def _draw_trend(axes: Axes, trend: dict[str, Any]) -> None:
    x, low, median, high = (np.array(trend[key]) for key in ("x", "low", "median", "high"))
    error = 1.25 * (high - low) / 2 / np.sqrt(trend["n_sources"] / len(x))  # that of a median
    axes.axhline(0, c="black", lw=0.6)
    axes.fill_between(x, low, high, color=BLUE, alpha=0.2, lw=0)
    axes.errorbar(x, median, error, fmt="o", ms=4, c=BLUE)
    axes.set_xlabel(literal(trend["column"]))
    axes.set_title(f"{literal(trend['catalog'])} ({trend['significance']:+.1f}σ)", size="medium")
    if x[0] > 0 and x[-1] > 5 * x[0]:
        axes.set_xscale("log")
        plain_ticks(axes.xaxis)
