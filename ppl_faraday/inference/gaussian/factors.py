"""Approximate inverses of the data covariance, kernel plus noise, over the occupied cells.

They precondition the solves, and give the diagonal of the inverse without probing.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, lapack

from ppl_faraday._types import Floats
from ppl_faraday.inference.gaussian.sightlines import Sightlines
from ppl_faraday.sky.kernel import Kernel, gather, scatter

#: Up to this many cells the dense factor is used.
DENSE_LIMIT = 1200
#: The error of the kernel's table, over its variance. Less noise than those errors add up to
#: would not factorise.
_TABLE_ERROR = 1e-8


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
