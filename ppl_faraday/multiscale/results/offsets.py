"""Uncertain offsets of the rows' RMs, and the error that they give a prediction.

A prediction is a weighted sum of the sources' values, and so is linear in such offsets. Their
uncertainty is therefore carried exactly, and not by the few draws of the other parameters.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ppl_faraday._types import Floats, Ints


class Offsets(NamedTuple):
    """Some offsets o, whose error is R z for standard normal numbers z.

    Attributes:
        root: R; shape (offsets, numbers).
        by_source: the matrix D, for which a source's value is too high by D R z; shape
            (sources, offsets).
    """

    root: Floats
    by_source: sparse.csr_array

    @classmethod
    def of_draws(cls, draws: Floats, by_source: sparse.csr_array, width: Any = np.std) -> "Offsets":
        """From `draws` of shape (draws, offsets), whose principal axes are the columns of R.

        Args:
            width: gives the length of each axis. By default R Rᵀ is the draws' covariance.
        """
        scores, sizes, axes = np.linalg.svd(draws - draws.mean(axis=0), full_matrices=False)
        sizes = sizes * width(scores, axis=0)
        root = (axes.T * sizes)[:, sizes > 1e-6]
        return cls(np.ascontiguousarray(root, np.float32), by_source)

    @property
    def is_uncertain(self) -> bool:
        """Whether any has an error."""
        return self.root.size > 0

    def after(self, of_new: sparse.csr_array, sources: Ints) -> "Offsets":
        """For some new sources, which have these rows of D, followed by some of the old ones."""
        return Offsets(self.root, sparse.vstack([of_new, self.by_source[sources]], format="csr"))

    def variance(self, design: sparse.csr_array) -> Floats:
        """That of each entry of `design` @ o, for a matrix of shape (n, offsets)."""
        variance = np.zeros(design.shape[0])
        used = np.flatnonzero(np.diff(design.indptr))
        errors = design[used].astype(np.float32) @ self.root
        variance[used] = np.einsum("ij,ij->i", errors, errors)
        return variance

    def draw(self, rng: np.random.Generator) -> Floats:
        """A random error of the offsets; shape (offsets,)."""
        return self.root @ rng.normal(size=self.root.shape[1])
