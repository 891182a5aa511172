"""A picture of each object of `regions`, with its residual RMs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from astropy.coordinates import SkyCoord
from matplotlib.figure import Figure

from ppl_faraday._stats import spaced
from ppl_faraday._types import Floats, Mask
from ppl_faraday.report.style import RM, literal
from ppl_faraday.sphere.images import ImageGrid

_SIDE = 100  # units of a panel's width
_MOST_DOTS = 3000


class Panel(NamedTuple):
    """One object, and the rows in and around it.

    Attributes:
        centre, radius: of the panel, in Galactic degrees.
        inside: which of the rows belong to the object.
    """

    name: str
    caption: str
    centre: tuple[float, float]
    radius: float
    l: Floats
    b: Floats
    residual: Floats
    inside: Mask


def region_panels(panels: Sequence[Panel]) -> Figure:
    """The residuals as dots. Those that belong to an object are large, and have a rim."""
    across = min(len(panels), 3)
    down = -(-len(panels) // across)
    figure = Figure(figsize=(5 * across, 4.4 * down), layout="constrained")
    for number, panel in enumerate(panels, 1):
        centre = SkyCoord(*panel.centre, unit="deg", frame="galactic")
        wcs = ImageGrid.about(centre, (_SIDE, _SIDE), 2 * panel.radius / _SIDE).wcs
        axes = figure.add_subplot(down, across, number, projection=wcs)
        reach = max(float(np.percentile(np.abs(panel.residual[panel.inside]), 90)), 1e-3)
        scale = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
        area = np.clip(8000 / len(panel.l), 6, 60)
        for chosen, size, rim in (~panel.inside, area / 2, 0.1), (panel.inside, area, 0.6):
            rows = np.flatnonzero(chosen)
            rows = rows[spaced(len(rows), _MOST_DOTS)] if len(rows) else rows
            x, y = wcs.all_world2pix(panel.l[rows], panel.b[rows], 0)
            dots = axes.scatter(x, y, size, panel.residual[rows], edgecolors="k", lw=rim, **scale)
        figure.colorbar(dots, ax=axes, label=f"residual RM ({RM})", extend="both", shrink=0.8)
        axes.set(xlim=(0, _SIDE), ylim=(0, _SIDE), aspect="equal")
        axes.set_title(f"{literal(panel.name)}: {panel.caption}", size="medium")
        for coordinate, name in zip(axes.coords, "lb", strict=True):
            coordinate.set_axislabel(f"Galactic ${name}$")
            coordinate.set_ticklabel(exclude_overlapping=True)
    return figure
