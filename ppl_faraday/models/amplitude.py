"""Each band's amplitude over the sky: what it depends on, and how."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from ducc0.healpix import Healpix_Base
from scipy.spatial import cKDTree

from ppl_faraday._types import Floats, Ints
from ppl_faraday.sky.bands import BANDS
from ppl_faraday.sky.pixels import pixel_vectors

_PLANE = 2.0  # degrees; the profile's knots are even in b below this, and in log b above
LATITUDE_KNOTS = np.linspace(-1, 1, 21) * np.arcsinh(90 / _PLANE)

#: For the field of the amplitude and that of its tilt: the fewest sources that earn a knot, and
#: the most knots, which bounds the fit's dense covariance.
_SUPPORT, _MOST_KNOTS = (8, 32), (1800, 400)

#: A knot acts only on bands of about its own scale or smaller. On a larger band it would add
#: structure to the field, not strength. So each field has a layer for each run of grids; these
#: are the runs' first orders, and the first band that each acts on.
_FIRST_ORDERS, _FIRST_BANDS = np.array([1, 3, 5]), np.array([1, 2, 3])
LAYER_BANDS = np.tile(np.arange(BANDS) >= _FIRST_BANDS[:, None], (2, 1))
LAYERS = len(LAYER_BANDS)

_REACH = 1.25  # of a knot, in spacings of its grid
_WITHIN_REACH = 6
ORDERS = range(1, 13)


class Amplitudes(NamedTuple):
    """The parameters of the log amplitudes.

    Attributes:
        coefficients: for each band, the weight of each of the `Features.columns`.
        loading: for each band, the weights of the sky fields' layers; shape (layers, bands).
        knots: the sky fields' values at their knots.
    """

    coefficients: Any
    loading: Any
    knots: Any


class Features(NamedTuple):
    """What the log amplitudes at some positions are made from.

    Attributes:
        columns: a constant, the weights of the latitude knots, and the templates.
        cell, knot, weight: a sparse matrix from the knots to the layers at each position, which
            are numbered position by position.
    """

    columns: Any
    cell: Any
    knot: Any
    weight: Any

    def fields(self, knots: Any, xp: Any = np) -> Any:
        """The sky fields' layers, shape (positions, layers). `xp` is NumPy or JAX's."""
        size = LAYERS * len(self.columns)
        if xp is np:
            return np.bincount(self.cell, self.weight * knots[self.knot], size).reshape(-1, LAYERS)
        unchecked = {"mode": "promise_in_bounds"}  # which halves the cost
        terms = self.weight * xp.asarray(knots).at[self.knot].get(**unchecked)
        return xp.zeros(size).at[self.cell].add(terms, **unchecked).reshape(-1, LAYERS)

    def log_amplitude(self, amplitudes: Amplitudes, xp: Any = np) -> Any:
        """The log of each band's amplitude in rad/m², shape (positions, bands)."""
        fields = self.fields(amplitudes.knots, xp)
        return self.columns @ amplitudes.coefficients + fields @ amplitudes.loading


@dataclass(frozen=True, eq=False)
class AmplitudeBasis:
    """The knots and templates of one fit, which give the `Features` of any position.

    The sky fields are sums of bumps on HEALPix grids of every order. A bump is there only where
    enough sources lie under it, so the resolution follows their density.

    Attributes:
        order, pixel, field: each knot's grid (nside = 2^order), RING pixel and sky field.
        templates: RING maps of each template's standardised logarithm.
    """

    order: Ints
    pixel: Ints
    field: Ints
    templates: tuple[Floats, ...] = ()

    @classmethod
    def of(cls, vectors: Floats, templates: tuple[Floats, ...], *, sky: bool) -> "AmplitudeBasis":
        """The basis for sources at `vectors`, given positive maps. Without `sky`, no knots."""
        found = [np.zeros((3, 0))]
        extent = np.sqrt(vectors.var(axis=0).sum())  # a coarser grid would only repeat the level
        for order in [order for order in ORDERS if sky and _spacing(order) < extent]:
            grid = Healpix_Base(2**order, "RING")
            pixels, counts = np.unique(grid.vec2pix(vectors), return_counts=True)
            if counts.max() < _SUPPORT[0]:
                break
            found.append(np.array([np.full(len(pixels), order), pixels, counts]))
        orders, pixels, counts = np.concatenate(found, axis=1).astype(np.int64)
        best = np.argsort(-counts, kind="stable")
        chosen = [
            np.sort(best[counts[best] >= least][:most])
            for least, most in zip(_SUPPORT, _MOST_KNOTS, strict=True)
        ]
        knots, field = np.concatenate(chosen), np.repeat([0, 1], [len(c) for c in chosen])
        return cls(orders[knots], pixels[knots], field, tuple(map(_standardised, templates)))

    @cached_property
    def layer(self) -> Ints:
        """Each knot's layer."""
        run = np.searchsorted(_FIRST_ORDERS, self.order, side="right") - 1
        return len(_FIRST_ORDERS) * self.field + run

    @cached_property
    def _grids(self) -> list[tuple[int, cKDTree, Ints]]:
        """For each order, a tree of its pixels with knots, and each one's knot in both fields."""
        grids = []
        for order in np.unique(self.order):
            own = np.flatnonzero(self.order == order)
            pixels, place = np.unique(self.pixel[own], return_inverse=True)
            knots = np.full((len(pixels), 2), -1)
            knots[place, self.field[own]] = own
            grids.append((int(order), cKDTree(pixel_vectors(2 ** int(order), pixels)), knots))
        return grids

    def features(self, vectors: Floats) -> Features:
        """The features at the positions `vectors`."""
        latitude = np.arcsinh(np.degrees(np.arcsin(np.clip(vectors[:, 2], -1, 1))) / _PLANE)
        gap = np.abs(latitude[:, None] - LATITUDE_KNOTS) / np.diff(LATITUDE_KNOTS)[0]
        guides = [_interpolated(template, vectors) for template in self.templates]
        columns = np.column_stack([np.ones(len(vectors)), np.maximum(1 - gap, 0), *guides])
        entries = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        for order, tree, knots in self._grids:
            reach = _REACH * _spacing(order)
            chord, point = tree.query(vectors, _WITHIN_REACH + 1, distance_upper_bound=reach)
            # The bumps end at the first knot that is left out, so that their sum has no step.
            ratio = chord[:, :-1] / np.minimum(chord[:, -1:], reach)
            position, rank = np.nonzero(ratio < 1)
            weight, knot = (1 - ratio[position, rank] ** 2) ** 2, knots[point[position, rank]]
            entry, field = np.nonzero(knot >= 0)
            entries.append((position[entry], knot[entry, field], weight[entry]))
        position, knot, weight = map(np.concatenate, zip(*entries, strict=True))
        cell = LAYERS * position + self.layer[knot]
        return Features(columns, cell.astype(np.uint32), knot.astype(np.uint32), weight)


def _spacing(order: int) -> float:
    return float(np.sqrt(np.pi / 3) / 2**order)


def _standardised(template: Floats) -> Floats:
    """The log, of mean 0 and variance 1. Its lowest percent is often an arbitrary floor."""
    log = np.log(template)
    clipped = np.maximum(log, np.percentile(log, 1))
    log = clipped if np.ptp(clipped) > 0 else log
    return ((log - log.mean()) / log.std()).astype(np.float32)


def _interpolated(template: Floats, vectors: Floats) -> Floats:
    import healpy

    return healpy.get_interp_val(template, *healpy.vec2ang(vectors))
