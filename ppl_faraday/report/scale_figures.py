"""The foreground's strength against angular scale and latitude."""

from itertools import pairwise

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from ppl_faraday._stats import spaced
from ppl_faraday._types import Floats
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.report.style import GREY, LATITUDE, RM, new_figure, plain_ticks
from ppl_faraday.results.fit import Fit
from ppl_faraday.sky import bands
from ppl_faraday.sky.pixels import LATITUDE_EDGES, pixel_of
from ppl_faraday.sky.spectrum import modes
from ppl_faraday.sky.tree import Tree

_SOURCES = 5000  # over which the amplitudes are averaged
_STEPS = 40  # in latitude, each with equally many sources


def _amplitudes(fit: Fit, l: Floats, b: Floats) -> tuple[Floats, Floats]:
    """Scales in degrees, and the prior rms in each at the positions; shape (positions, scales).

    The paper's spectrum is cut into factors of four in l, as the bands are.
    """
    if fit.multiscale:
        return bands.SCALES, np.sqrt(fit.multiscale.field.band_variances(unit_vectors(l, b)))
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
    """The foreground's typical rms at the sources, against scale and against latitude."""
    rows = spaced(len(fit.sources), _SOURCES)
    l, b = fit.column("l")[rows], fit.column("b")[rows]
    scales, amplitudes = _amplitudes(fit, l, b)
    figure, (left, right) = new_figure(1, 2, size=(6, 4.2), sharey=True)

    def typical(own: np.ndarray) -> Floats:
        return np.exp(np.log(amplitudes[own]).mean(axis=0))

    band = np.digitize(np.abs(b), LATITUDE_EDGES[1:-1])
    shades = colormaps["plasma"](np.linspace(0, 0.85, len(LATITUDE_EDGES) - 1))
    for index, (low, high) in enumerate(pairwise(LATITUDE_EDGES)):
        if (own := band == index).any():
            left.loglog(scales, typical(own), "o-", ms=4, c=shades[index], label=f"{low}–{high}°")
    if (spacing := min(_spacing(fit, l, b), scales[0])) > scales[-1]:
        style = {"color": GREY, "alpha": 0.15, "lw": 0, "label": "below the\nsources' spacing"}
        left.axvspan(scales[-1] / 2, spacing, **style)
    left.set(
        xlabel="scale (deg)", ylabel=f"typical rms ({RM})", xlim=(scales[-1] / 2, 2 * scales[0])
    )
    left.legend(title="$|b|$", fontsize="small", loc="lower right")

    parts = np.array_split(np.argsort(b), min(_STEPS, len(b)))
    middles, values = [np.median(b[own]) for own in parts], np.array(list(map(typical, parts)))
    shades = colormaps["viridis"](np.linspace(0, 0.9, len(scales)))
    for scale, own, shade in zip(scales, values.T, shades, strict=True):
        right.plot(middles, own, ".-", ms=3, c=shade, label=f"{float(f'{scale:.2g}'):g}°")
    right.set_xlabel(LATITUDE)
    right.legend(title="scale", fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    for axis in left.xaxis, left.yaxis:
        plain_ticks(axis)
    return figure
