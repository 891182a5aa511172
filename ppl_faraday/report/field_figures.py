"""Close views of the foreground."""

import numpy as np
from astropy.coordinates import SkyCoord
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from ppl_faraday._stats import spaced
from ppl_faraday.errors import InputError
from ppl_faraday.report.style import RM, plain_ticks
from ppl_faraday.results.dense_fields import DenseField, dense_fields
from ppl_faraday.results.fit import Fit
from ppl_faraday.sky.images import ImageGrid

MOST_FIELDS = 4
_SIDE = 150  # pixels, about three of the figure's each
_MARGIN = 1.15  # on a field's radius, to show how the uncertainty grows beyond it
_MOST_POINTS = 1500  # more would hide the map


def fields_of(fit: Fit) -> list[DenseField]:
    """The fields that the report shows."""
    return dense_fields(fit.column("l"), fit.column("b"), MOST_FIELDS)


def dense_field(fit: Fit, number: int = 0) -> Figure:
    """One of the densest fields, from 0: the foreground under its sources' RMs, and its error."""
    fields = fields_of(fit)
    if number not in range(len(fields)):
        raise InputError(f"this fit has {len(fields)} dense fields, so none has number {number}.")
    return draw_field(fit, fields[number])


def draw_field(fit: Fit, field: DenseField) -> Figure:
    """`dense_field` for any circle."""
    centre = SkyCoord(field.l, field.b, unit="deg", frame="galactic")
    grid = ImageGrid.about(centre, (_SIDE, _SIDE), 2 * _MARGIN * field.radius / _SIDE)
    phi, std = fit.at(*grid.galactic())
    l, b = fit.column("l"), fit.column("b")
    rows = field._replace(radius=np.sqrt(2) * _MARGIN * field.radius).holds(l, b)
    rows = rows[spaced(len(rows), _MOST_POINTS)]
    x, y = grid.wcs.wcs_world2pix(l[rows], b[rows], 0)
    rm, area = fit.column("rm")[rows], np.clip(12_000 / len(rows), 8, 40)

    figure = Figure(figsize=(12, 5.2), layout="constrained")
    left, right = figure.subplots(1, 2, subplot_kw={"projection": grid.wcs})
    # One scale for both, wide enough for the map and for most of the RMs.
    ends = np.array([np.percentile(phi, [0.5, 99.5]), np.percentile(rm, [5, 95])])
    top = max(float(np.abs(ends).max()), 1e-3)
    low, high = ends.min(), ends.max()
    signed = low < 0 < high or low == high
    colours = "RdBu_r" if signed else "Reds" if high > 0 else "Blues_r"
    scale = {"cmap": colours, "norm": Normalize(-top, top) if signed else Normalize(low, high)}
    shown = left.imshow(phi, origin="lower", **scale)
    left.scatter(x, y, area, rm, edgecolors="k", linewidths=0.3, **scale)
    figure.colorbar(shown, ax=left, label=f"foreground, and RMs as dots ({RM})", extend="both")
    shown = right.imshow(std, origin="lower", norm=LogNorm(std.min(), 1.01 * std.max()))
    right.scatter(x, y, area / 6, "white", linewidths=0)
    plain_ticks(figure.colorbar(shown, ax=right, label=f"uncertainty ({RM})").ax.yaxis)
    for axes in left, right:
        axes.set(xlim=(-0.5, _SIDE - 0.5), ylim=(-0.5, _SIDE - 0.5))
        for coordinate, name in zip(axes.coords, ("longitude $l$", "latitude $b$"), strict=True):
            coordinate.set_axislabel(f"Galactic {name}")
            coordinate.set_ticklabel(exclude_overlapping=True)
        axes.coords.grid(color="k", lw=0.3, alpha=0.4)
    return figure
