"""Which pixels the rows lie in, and approximate inverses of the covariance between those pixels.

A pixel that holds any row is called a cell. The covariance is K = S + diag(n), as in `wiener`. Its
approximate inverse preconditions the solves there, and gives the diagonal of K⁻¹ at no extra solve.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, lapack

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.kernels.isotropic import Kernel, gather, times_inverse
from ppl_faraday.kernels.neighbours import coarse_to_fine, earlier_neighbours
from ppl_faraday.kernels.tree import Tree
from ppl_faraday.sphere.pixels import nested_index, pixel_of, pixel_vectors

#: From this nside up, with at most this share of the pixels occupied, an iteration's transforms
#: cost more than its preconditioner.
_COSTLY_NSIDE, _SPARSE = 128, 1 / 3
_NEIGHBOURS = 32  # more save iterations, but a factor costs their cube

#: Up to this many cells the dense factor is used.
DENSE_LIMIT = 1200


class Sightlines:
    """The rows' pixels. Rows that share a pixel are merged, exactly, for every solve.

    Attributes:
        pixels: the occupied pixels, shape (cells,). NESTED order keeps neighbours close in
            memory, and makes everything here independent of the order of the rows.
        cell: each row's index into `pixels`, shape (rows,).
        vectors: unit vectors to the occupied pixels, shape (cells, 3).
    """

    def __init__(self, nside: int, row_pixels: Ints, neighbours: int = _NEIGHBOURS) -> None:
        self.nside, self.row_pixels, self._neighbours = nside, row_pixels, neighbours
        self._nested, first, self.cell = np.unique(
            nested_index(nside, row_pixels), return_index=True, return_inverse=True
        )
        self.pixels = row_pixels[first]
        self.vectors = pixel_vectors(nside, self.pixels)

    def __len__(self) -> int:
        return len(self.pixels)

    def total(self, row_values: Floats) -> Floats:
        """Sum values of shape (rows,) over the rows of each cell; shape (cells,)."""
        return np.asarray(np.bincount(self.cell, row_values, len(self)), float)

    def nearest(self, targets: Floats, k: int) -> Ints:
        """The k cells nearest to each target vector, shape (targets, k)."""
        return Tree.of(self.vectors).nearest(targets, min(k, len(self)))

    @cached_property
    def earlier_neighbours(self) -> Ints:
        """Each cell's nearest cells among those before it in a coarse-to-fine order.

        The shape is (cells, neighbours), and −1 pads the first cells' lists.
        """
        order = coarse_to_fine(self._nested, self.nside)
        return earlier_neighbours(self.vectors, order, self._neighbours)

    def refined(self, noise: Floats) -> "Sightlines":
        """A copy with more and better neighbours, or this object itself where those would not pay.

        They halve a solve's iterations, at four times the cost of a factor. That pays for many
        solves, as long as the transforms are what an iteration costs.

        Args:
            noise: each cell's noise variance. Precise cells come early in the order.
        """
        if self.nside < _COSTLY_NSIDE or len(self) > _SPARSE * 12 * self.nside**2:
            return self
        other, order = copy(self), coarse_to_fine(self._nested, self.nside, noise)
        # The 40 nearest, and 8 from each of three ever coarser thinnings of the cells.
        other.earlier_neighbours = earlier_neighbours(self.vectors, order, 40, far=(8, 8, 8))
        return other


@dataclass(frozen=True)
class Rows:
    """The data as the solver needs them.

    Attributes:
        rm, error: the measurements d_i and their quoted errors σ_i, in rad/m², shape (rows,).
        vip: whether each row's error is trusted.
    """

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


class DenseFactor:
    """K⁻¹ = L⁻ᵀ L⁻¹ from the Cholesky factor L of K. It is exact but for the kernel's table.

    Attributes:
        diagonal: that of K⁻¹, shape (cells,).
    """

    def __init__(self, sightlines: Sightlines, kernel: Kernel, noise: Floats) -> None:
        covariance = kernel.matrix(sightlines.vectors, sightlines.vectors)
        # The kernel's table errs by 1e-8 of its variance. With less noise than those errors add up
        # to, the matrix would not factorise.
        floor = 1e-8 * kernel.variance * np.sqrt(len(noise))
        covariance[np.diag_indices(len(noise))] += np.maximum(noise, floor)
        lower = cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
        self._inverse = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
        self.diagonal = np.einsum("ij,ij->j", self._inverse, self._inverse)

    def apply(self, values: Floats) -> Floats:
        """Multiply by the inverse covariance."""
        return self._inverse.T @ (self._inverse @ values)

    def log_density(self, values: Floats) -> float:
        """log N(values; 0, K), up to a constant."""
        white = self._inverse @ values
        return float(np.log(self._inverse.diagonal()).sum() - 0.5 * white @ white)


class NeighbourFactor:
    """Vecchia's approximation of K⁻¹, a sparse inverse Cholesky factor (1988, JRSS B 50, 297).

    Each cell is conditioned on its nearest earlier cells, in place of all earlier ones. With the
    kriging weights as the rows of B, and v the variances of those predictions,

        K⁻¹ ≈ (I − B)ᵀ diag(1 / (v + n)) (I − B).
    """

    def __init__(self, sightlines: Sightlines, kernel: Kernel, noise: Floats) -> None:
        self._neighbours = sightlines.earlier_neighbours
        vectors = sightlines.vectors
        self._weights, variance = kernel.krige(vectors, vectors, noise, self._neighbours)
        self._precision = 1 / (variance + noise)

    def apply(self, values: Floats) -> Floats:
        """Multiply by the approximate inverse covariance."""
        return times_inverse(self._weights, self._neighbours, self._precision, values)

    @cached_property
    def diagonal(self) -> Floats:
        """The diagonal of the approximate inverse."""
        terms, cells = self._precision[:, None] * self._weights**2, self._neighbours.clip(0)
        return self._precision + np.bincount(cells.ravel(), terms.ravel(), len(cells))

    def log_density(self, values: Floats) -> float:
        """The approximate Gaussian log density of `values`, up to a constant."""
        squares = self._precision * (values - gather(self._weights, self._neighbours, values)) ** 2
        return float(0.5 * np.sum(np.log(self._precision) - squares))


def factorise(
    sightlines: Sightlines, kernel: Kernel, noise: Floats
) -> DenseFactor | NeighbourFactor:
    """An approximation of K⁻¹ that suits the number of cells. `noise` is n, shape (cells,)."""
    kind = DenseFactor if len(sightlines) <= DENSE_LIMIT else NeighbourFactor
    return kind(sightlines, kernel, noise)
