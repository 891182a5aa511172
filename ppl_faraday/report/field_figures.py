"""Figures of the structure that a map of the whole sky does not show.

`amplitude_scales` plots the foreground's strength against angular scale and latitude. The rest of
the file finds the fields in which a fit's sources crowd together, which on the whole sky are only
dots, and draws close views of them.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from astropy.coordinates import SkyCoord
from matplotlib import colormaps
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ppl_faraday._stats import spaced
from ppl_faraday._types import Floats, Ints
from ppl_faraday.catalog.matching import degrees_of, separation, unit_vectors
from ppl_faraday.errors import InputError
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.kernels import bands
from ppl_faraday.kernels.tree import Tree
from ppl_faraday.multiscale.results.posterior import posterior_of
from ppl_faraday.report.style import GREY, LATITUDE, RM, new_figure, plain_ticks
from ppl_faraday.sphere.harmonics import modes
from ppl_faraday.sphere.images import ImageGrid
from ppl_faraday.sphere.pixels import LATITUDE_EDGES, adjacent_pixels, pixel_of, pixel_vectors


def _amplitudes(fit: Fit, l: Floats, b: Floats) -> tuple[Floats, Floats]:
    """Scales in degrees, and the prior rms in each at the positions; shape (positions, scales).

    For a multiscale fit these are its bands and their amplitudes. The paper's spectrum is cut into
    factors of four in l, as the bands are. A range of l then has the scale 180° / l at its
    geometric middle, and the rms p √(Σ_l (2l + 1) C_l / 4π), where p is the latitude profile.
    """
    if fit.multiscale:
        return bands.SCALES, np.sqrt(posterior_of(fit).field.band_variances(unit_vectors(l, b)))
    maps = fit.foreground
    assert maps.cl is not None and maps.profile is not None
    firsts = 4 ** np.arange(((len(maps.cl) - 1).bit_length() + 1) // 2)
    variances = np.add.reduceat(modes(len(maps.cl) - 1) * maps.cl, firsts) / (4 * np.pi)
    middles = np.sqrt(firsts * np.append(firsts[1:], len(maps.cl)))
    return 180 / middles, np.outer(maps.profile[pixel_of(maps.nside, l, b)], np.sqrt(variances))


def _spacing(fit: Fit, l: Floats, b: Floats) -> float:
    """The median distance in degrees from a source to the next, or infinity if it is alone."""
    tree = Tree.of(unit_vectors(fit.column("l"), fit.column("b")))
    chosen, beyond = np.empty((len(l), 1), np.int32), np.radians(fit.same_source / 3600)
    squares = tree.extend(unit_vectors(l, b), chosen, 0, 1, beyond=beyond)
    return float(np.degrees(np.sqrt(np.median(squares))))


def amplitude_scales(fit: Fit) -> Figure:
    """The foreground's typical rms at the sources, against scale and against latitude.

    It is the geometric mean, over the sources, of the rms that the fitted prior gives each scale.
    """
    rows = spaced(len(fit.sources), 5000)  # enough to average the amplitudes over
    l, b = fit.column("l")[rows], fit.column("b")[rows]
    scales, amplitudes = _amplitudes(fit, l, b)
    figure, (left, right) = new_figure(1, 2, size=(6, 4.2), sharey=True)

    def typical(members: np.ndarray) -> Floats:
        return np.exp(np.log(amplitudes[members]).mean(axis=0))

    band = np.digitize(np.abs(b), LATITUDE_EDGES[1:-1])
    shades = colormaps["plasma"](np.linspace(0, 0.85, len(LATITUDE_EDGES) - 1))
    for index, (low, high) in enumerate(pairwise(LATITUDE_EDGES)):
        if (inside := band == index).any():
            left.loglog(
                scales, typical(inside), "o-", ms=4, c=shades[index], label=f"{low}–{high}°"
            )
    if (spacing := min(_spacing(fit, l, b), scales[0])) > scales[-1]:
        style = {"color": GREY, "alpha": 0.15, "lw": 0, "label": "below the\nsources' spacing"}
        left.axvspan(scales[-1] / 2, spacing, **style)
    left.set(
        xlabel="scale (deg)", ylabel=f"typical rms ({RM})", xlim=(scales[-1] / 2, 2 * scales[0])
    )
    left.legend(title="$|b|$", fontsize="small", loc="lower right")

    parts = np.array_split(np.argsort(b), min(40, len(b)))  # with equally many sources in each
    middles, values = [np.median(b[part]) for part in parts], np.array(list(map(typical, parts)))
    shades = colormaps["viridis"](np.linspace(0, 0.9, len(scales)))
    for scale, rms, shade in zip(scales, values.T, shades, strict=True):
        right.plot(middles, rms, ".-", ms=3, c=shade, label=f"{float(f'{scale:.2g}'):g}°")
    right.set_xlabel(LATITUDE)
    right.legend(title="scale", fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    for axis in left.xaxis, left.yaxis:
        plain_ticks(axis)
    return figure


#: Dense fields are sought among the pixels of this nside, which are 0.9° across.
_NSIDE = 64

#: The largest radius of a field within a wider catalogue, in degrees. Of a wider field only the
#: part about its densest pixel is shown, or its sources would hide the map.
_WIDEST = 8.0

MOST_FIELDS = 4  # in a report
_SIDE = 150  # pixels of a close view, about three of the figure's each
_MARGIN = 1.15  # a factor on a field's radius, to show how the uncertainty grows beyond it


class DenseField(NamedTuple):
    """A circle on the sky, in Galactic degrees."""

    l: float
    b: float
    radius: float

    def holds(self, l: Floats, b: Floats) -> Ints:
        """The positions within it."""
        return np.flatnonzero(separation(l, b, self.l, self.b) <= self.radius)


def _around(l: Floats, b: Floats) -> DenseField:
    """The circle about the positions' mean direction that holds them all."""
    centre = degrees_of(unit_vectors(l, b).mean(axis=0))
    radius = float(separation(l, b, *centre).max()) + 0.02  # so that even one position has a field
    return DenseField(float(centre[0]) % 360, float(centre[1]), radius)


def dense_fields(l: Floats, b: Floats, most: int) -> list[DenseField]:
    """At most `most` fields in which the positions crowd together, those with the most first.

    A catalogue within a radius of 25° is one field, whatever its density. Otherwise positions
    within about 1′ count once, and a pixel is dense if it holds 5 of them. That is 6 per square
    degree, which a wide survey, with one, seldom reaches by chance. A field is a connected set of
    dense pixels with at least 50 positions in all, unless its centre lies in an earlier field.
    """
    if (whole := _around(l, b)).radius <= 25.0:
        return [whole]
    distinct = np.unique(pixel_of(4096, l, b), return_index=True)[1]
    l, b = l[distinct], b[distinct]
    pixels = pixel_of(_NSIDE, l, b)
    counts = np.bincount(pixels, minlength=12 * _NSIDE**2)
    dense = np.flatnonzero(counts >= 5)
    if not len(dense):
        return []
    beside = adjacent_pixels(_NSIDE, dense)
    joined = np.isin(beside, dense)
    links = np.nonzero(joined)[0], np.searchsorted(dense, beside[joined])
    label = connected_components(coo_array((joined[joined], links), (len(dense),) * 2))[1]
    sizes, fields = np.bincount(label, counts[dense]), list[DenseField]()
    for index in np.argsort(-sizes, kind="stable")[: np.sum(sizes >= 50)]:
        members = dense[label == index]
        inside = np.isin(pixels, members)
        if (field := _around(l[inside], b[inside])).radius > _WIDEST:
            centre = _around(
                *degrees_of(pixel_vectors(_NSIDE, members[[counts[members].argmax()]]))
            )
            field = centre._replace(radius=_WIDEST)
        if all(separation(*field[:2], *other[:2]) > other.radius for other in fields):
            fields.append(field)
        if len(fields) == most:
            break
    return fields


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
    rows = rows[spaced(len(rows), 1500)]  # more would hide the map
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
