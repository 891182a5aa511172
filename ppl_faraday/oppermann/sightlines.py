"""Where the rows lie, and approximate inverses of their covariance over the occupied cells.

Those precondition the solves, and give the diagonal of the inverse without probing.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, lapack

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.kernels.isotropic import Kernel, gather, scatter
from ppl_faraday.kernels.neighbours import coarse_to_fine, earlier_neighbours
from ppl_faraday.kernels.tree import Tree
from ppl_faraday.sphere.pixels import nested_index, pixel_of, pixel_vectors

#: The neighbours of `refined`: the nearest, and some from each of three coarser thinnings.
_NEAR, _FAR = 40, (8, 8, 8)

#: The transforms outweigh the factor from this resolution up, with at most this share occupied.
_COSTLY_NSIDE, _SPARSE = 128, 1 / 3
_USUAL = 32  # neighbours; more save iterations, but a factor costs their cube

#: Up to this many cells the dense factor is used.
DENSE_LIMIT = 1200
#: The error of the kernel's table, over its variance. Less noise than those errors add up to
#: would not factorise.
_TABLE_ERROR = 1e-8


class Sightlines:
    """The rows' pixels. Rows that share a pixel are merged, exactly, for every solve.

    Attributes:
        pixels: the occupied pixels, shape (cells,). NESTED order keeps neighbours close in
            memory, and makes everything here independent of the order of the rows.
        cell: each row's index into `pixels`, shape (rows,).
        vectors: unit vectors to the occupied pixels, shape (cells, 3).
    """

    def __init__(self, nside: int, row_pixels: Ints, neighbours: int = _USUAL) -> None:
        self.nside, self.row_pixels, self._neighbours = nside, row_pixels, neighbours
        self._nested, first, self.cell = np.unique(
            nested_index(nside, row_pixels), return_index=True, return_inverse=True
        )
        self.pixels = row_pixels[first]
        self.vectors = pixel_vectors(nside, self.pixels)

    def __len__(self) -> int:
        return len(self.pixels)

    def total(self, row_values: Floats) -> Floats:
        """Sum over the rows of each cell."""
        return np.asarray(np.bincount(self.cell, row_values, len(self)), float)

    def nearest(self, targets: Floats, k: int) -> Ints:
        """The k cells nearest to each target vector, shape (targets, k)."""
        return Tree.of(self.vectors).nearest(targets, min(k, len(self)))

    @cached_property
    def earlier_neighbours(self) -> Ints:
        """Each cell's nearest cells among those before it, coarse to fine; −1 pads."""
        order = coarse_to_fine(self._nested, self.nside)
        return earlier_neighbours(self.vectors, order, self._neighbours)

    def refined(self, noise: Floats) -> "Sightlines":
        """The same, with more and better neighbours for cells of that `noise`, if those pay.

        They halve a solve's iterations, at four times the cost of a factor. That pays for many
        solves, while the transforms are what an iteration costs.
        """
        if self.nside < _COSTLY_NSIDE or len(self) > _SPARSE * 12 * self.nside**2:
            return self
        other, order = copy(self), coarse_to_fine(self._nested, self.nside, noise)
        other.earlier_neighbours = earlier_neighbours(self.vectors, order, _NEAR, far=_FAR)
        return other


class DenseFactor:
    """The whole inverse Cholesky factor: exact but for the kernel's table."""

    def __init__(self, sightlines: Sightlines, kernel: Kernel, noise: Floats) -> None:
        covariance = kernel.matrix(sightlines.vectors, sightlines.vectors)
        floor = _TABLE_ERROR * kernel.variance * np.sqrt(len(noise))
        covariance[np.diag_indices(len(noise))] += np.maximum(noise, floor)
        lower = cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
        self._inverse = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
        self.diagonal = np.einsum("ij,ij->j", self._inverse, self._inverse)

    def apply(self, values: Floats) -> Floats:
        """Multiply by the inverse covariance."""
        return self._inverse.T @ (self._inverse @ values)

    def log_density(self, values: Floats) -> float:
        """The Gaussian log density of `values`, up to a constant."""
        white = self._inverse @ values
        return float(np.log(self._inverse.diagonal()).sum() - 0.5 * white @ white)


class NeighbourFactor:
    """A sparse inverse Cholesky factor: each cell conditioned on its nearest earlier cells."""

    def __init__(self, sightlines: Sightlines, kernel: Kernel, noise: Floats) -> None:
        self._neighbours = sightlines.earlier_neighbours
        vectors = sightlines.vectors
        self._weights, variance = kernel.krige(vectors, vectors, noise, self._neighbours)
        self._precision = 1 / (variance + noise)

    def _innovations(self, values: Floats) -> Floats:
        return values - gather(self._weights, self._neighbours, values)

    def apply(self, values: Floats) -> Floats:
        """Multiply by the approximate inverse covariance."""
        weighted = self._precision * self._innovations(values)
        return weighted - scatter(self._weights, self._neighbours, weighted)

    @cached_property
    def diagonal(self) -> Floats:
        """The diagonal of the approximate inverse."""
        return self._precision + scatter(self._weights**2, self._neighbours, self._precision)

    def log_density(self, values: Floats) -> float:
        """The approximate Gaussian log density of `values`, up to a constant."""
        squares = self._precision * self._innovations(values) ** 2
        return float(0.5 * np.sum(np.log(self._precision) - squares))


def factorise(
    sightlines: Sightlines, kernel: Kernel, noise: Floats
) -> DenseFactor | NeighbourFactor:
    """The factor that suits the number of cells."""
    kind = DenseFactor if len(sightlines) <= DENSE_LIMIT else NeighbourFactor
    return kind(sightlines, kernel, noise)


@dataclass(frozen=True)
class Rows:
    """The data. Arrays have shape (rows,)."""

    rm: Floats
    error: Floats
    vip: Mask
    sightlines: Sightlines

    @classmethod
    def of(cls, catalog: Catalog, nside: int) -> "Rows":
        """The rows of a catalogue whose split has been applied."""
        assert catalog.vip is not None
        sightlines = Sightlines(nside, pixel_of(nside, catalog.l, catalog.b))
        return cls(catalog.rm, catalog.rm_err, catalog.vip, sightlines)
