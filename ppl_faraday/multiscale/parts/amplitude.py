"""Each band's amplitude over the sky: what it depends on, and how.

    log a_k(x) = Σ_j column_j(x) coefficient_jk + Σ_l layer_l(x) loading_lk

The columns are a constant, a piecewise linear basis in latitude, and any templates. A layer is a
sum of bumps, each the value of its knot times (1 − θ² / θ_max²)².
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from ducc0.healpix import Healpix_Base

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.backend import NumPyBackend, SparseRows
from ppl_faraday.kernels.bands import BANDS
from ppl_faraday.kernels.compiling import compiled
from ppl_faraday.kernels.tree import Tree
from ppl_faraday.resources import aligned
from ppl_faraday.sphere.pixels import interpolated, pixel_vectors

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
_WITHIN_REACH = 6  # the most knots of one grid that act at a position
ORDERS = range(1, 13)  # from 29° down to 52″, near the smallest band

_AT_ONCE = 16_384  # positions


class Amplitudes(NamedTuple):
    """The parameters of the log amplitudes.

    Attributes:
        coefficients: for each band, the weight of each of the `Features.columns`.
        loading: for each band, the fixed weights of the sky fields' layers; shape (layers, bands).
        knots: the sky fields' values at their knots.
    """

    coefficients: Any
    loading: Any
    knots: Any


class Features(NamedTuple):
    """What the log amplitudes at some positions are made from.

    Attributes:
        columns: a constant, the weights of the latitude knots, and the templates.
        bumps: the matrix from the knots to the layers, with `LAYERS` rows for each position.
    """

    columns: Any
    bumps: SparseRows

    def layers(self, knots: Any, backend: Any = NumPyBackend) -> Any:
        """The sky fields' layers, shape (positions, layers), with any further axes of `knots`."""
        return backend.product(self.bumps, knots).reshape(-1, LAYERS, *knots.shape[1:])

    def log_amplitude(self, amplitudes: Amplitudes, backend: Any = NumPyBackend) -> Any:
        """The log of each band's amplitude in rad/m², shape (positions, bands)."""
        layers = self.layers(amplitudes.knots, backend)
        return self.columns @ amplitudes.coefficients + layers @ amplitudes.loading

    def log_amplitudes(self, sets: Amplitudes) -> Floats:
        """The same for several sets along a first axis; shape (positions, bands, sets)."""
        coefficients, loading, knots = (np.moveaxis(x, 0, -1).copy() for x in sets)
        by_columns = np.tensordot(self.columns, coefficients, 1)
        return by_columns + np.einsum("nls,lbs->nbs", self.layers(knots), loading)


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
        occupied = [np.zeros((3, 0))]
        extent = np.sqrt(vectors.var(axis=0).sum())  # a coarser grid would only repeat the level
        for order in [order for order in ORDERS if sky and _spacing(order) < extent]:
            grid = Healpix_Base(2**order, "RING")
            pixels, counts = np.unique(grid.vec2pix(vectors), return_counts=True)
            if counts.max() < _SUPPORT[0]:
                break
            occupied.append(np.array([np.full(len(pixels), order), pixels, counts]))
        orders, pixels, counts = np.concatenate(occupied, axis=1).astype(np.int64)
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
    def _sites(self) -> tuple[Ints, Ints]:
        """The orders and pixels that have knots, and each one's knot in both fields, or −1."""
        sites, place = np.unique([self.order, self.pixel], return_inverse=True, axis=1)
        knots = np.full((sites.shape[1], 2), -1)
        knots[place.ravel(), self.field] = np.arange(len(self.field))
        return sites, knots

    @cached_property
    def _grids(self) -> list[tuple[float, Tree]]:
        """For each order, the reach of its knots, and a tree of its `_sites`."""
        (orders, pixels), grids = self._sites[0], []
        vectors = np.empty((len(orders), 3))
        for order in map(int, np.unique(orders)):
            sites = np.flatnonzero(orders == order)
            vectors[sites] = pixel_vectors(2**order, pixels[sites])
            grids.append((_REACH * _spacing(order), Tree.of(vectors, sites)))
        return grids

    def features(self, vectors: Floats) -> Features:
        """The features at the positions `vectors`."""
        latitude = np.arcsinh(np.degrees(np.arcsin(np.clip(vectors[:, 2], -1, 1))) / _PLANE)
        place = (latitude - LATITUDE_KNOTS[0]) / (LATITUDE_KNOTS[1] - LATITUDE_KNOTS[0])
        below, each = np.clip(place.astype(int), 0, len(LATITUDE_KNOTS) - 2), np.arange(len(place))
        columns = aligned((len(place), 1 + len(LATITUDE_KNOTS) + len(self.templates)), float)
        columns[:, 0] = 1
        columns[each, 1 + below], columns[each, 2 + below] = 1 + below - place, place - below
        for column, template in enumerate(self.templates, 1 + len(LATITUDE_KNOTS)):
            columns[:, column] = interpolated(template, vectors)
        starts = range(0, max(len(vectors), 1), _AT_ONCE)
        parts = [self._bumps(vectors[start : start + _AT_ONCE]) for start in starts]
        weight, knot, counts = (
            np.concatenate(pieces, out=aligned((sum(map(len, pieces)),), pieces[0].dtype))
            for pieces in zip(*parts, strict=True)
        )
        return Features(columns, SparseRows(weight, knot, np.append(0, counts).cumsum(dtype="i4")))

    def mean_layer_weights(self, features: Features) -> Floats:
        """The matrix from the knots to the layers' means over the positions; (layers, knots)."""
        sums = np.bincount(features.bumps.columns, features.bumps.entries, len(self.order))
        return (self.layer == np.arange(LAYERS)[:, None]) * sums / len(features.columns)

    def _bumps(self, vectors: Floats) -> tuple[Floats, Ints, Ints]:
        """The entries of `Features.bumps`, their columns, and how many each of its rows has."""
        shape = len(self._grids), len(vectors), _WITHIN_REACH + 1
        points, squares = np.empty(shape, np.int32), np.empty(shape)
        for grid, (reach, tree) in enumerate(self._grids):
            nearest = tree.extend(vectors, points[grid], 0, shape[2], within=reach)
            np.minimum(nearest, reach**2, out=squares[grid])
        return _bumps(points, squares, self._sites[1], self.layer)


@compiled()
def _bumps(points: Ints, squares: Floats, knots: Ints, layer: Ints) -> tuple[Floats, Ints, Ints]:
    """The loop of `AmplitudeBasis._bumps`, over each position's nearest knots.

    θ_max is the distance to the first knot that is left out, or the grid's reach if that is less.
    So the sum of the bumps has no step where the set of nearest knots changes.

    Args:
        points, squares: the nearest sites and their squared chords; shape (grids, positions, k).
        knots, layer: each site's knot in both fields, or −1, and each knot's layer.
    """
    most, count = points.size * knots.shape[1], 0
    weight, knot = np.empty(most), np.empty(most, np.int32)
    counts = np.zeros(LAYERS * points.shape[1], np.int32)
    for position in range(points.shape[1]):
        for field in range(knots.shape[1]):  # in this order, the layers rise
            for grid in range(len(points)):
                for rank in range(_WITHIN_REACH):
                    left = 1 - squares[grid, position, rank] / squares[grid, position, -1]
                    number = knots[points[grid, position, rank], field] if left > 0 else -1
                    if number >= 0:
                        weight[count], knot[count] = left * left, number
                        counts[LAYERS * position + layer[number]] += 1
                        count += 1
    return weight[:count].copy(), knot[:count].copy(), counts


def _spacing(order: int) -> float:
    """The side of a HEALPix pixel, in radians."""
    return float(np.sqrt(np.pi / 3) / 2**order)


def _standardised(template: Floats) -> Floats:
    """The log, of mean 0 and variance 1. Its lowest percent is often an arbitrary floor."""
    log = np.log(template)
    clipped = np.maximum(log, np.percentile(log, 1))
    log = clipped if np.ptp(clipped) > 0 else log
    return ((log - log.mean()) / log.std()).astype(np.float32)
