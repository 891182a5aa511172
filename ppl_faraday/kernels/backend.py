"""The two operations that a likelihood needs beside `xp`'s own, in NumPy.

`jax_backend` has the same in JAX, with their derivatives.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.graph import Graph


class SparseRows(NamedTuple):
    """A matrix in SciPy's CSR format, as three arrays that JAX can carry."""

    entries: Floats
    columns: Ints
    starts: Ints

    def as_scipy(self, width: int) -> sparse.csr_array:
        """The matrix, if it has so many columns. It shares these arrays."""
        return sparse.csr_array(tuple(self), (len(self.starts) - 1, width))


class NumPyBackend:
    """Arithmetic in NumPy, which has no derivatives and nothing to compile."""

    xp = np
    compiled = True

    @staticmethod
    def product(matrix: SparseRows, values: Any) -> Any:
        """The matrix times `values`, which are a vector or a matrix."""
        return matrix.as_scipy(len(values)) @ values

    @staticmethod
    def krige(graph: Graph, log_amplitude: Any, noise: Any, value: Any) -> tuple[Any, Any]:
        """Predict the field at each of the graph's targets from the values y of its neighbours.

        Let K be the covariance of y, k their covariance with the field at the target, and k₀ its
        variance there.

        Args:
            log_amplitude: shape (points, bands). One more column is that of `Graph.share`.
            noise, value: the variance and the value of each point's measurement; shape (points,).

        Returns:
            The mean kᵀ K⁻¹ y and the variance k₀ − kᵀ K⁻¹ k, each of shape (targets,).
        """
        moments = np.empty((len(graph.targets), 2))
        solutions = np.empty(graph.solutions_shape(for_gradient=False))
        graph.predict(np.exp(log_amplitude, order="C"), noise, value, moments, solutions)
        return moments[:, 0], moments[:, 1]
