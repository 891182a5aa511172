"""Vecchia's square root L of the multiscale field's covariance at many points: C ≈ L Lᵀ.

Each point is its prediction from some earlier points, plus an independent innovation. With B the
matrix of those weights, and D the diagonal one of the innovations' standard deviations,

    L = (I − B)⁻¹ D.
"""

from typing import NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.compiling import compiled
from ppl_faraday.kernels.kriging import krige, records
from ppl_faraday.kernels.neighbours import earlier_neighbours, spread_order

_NEIGHBOURS = 30


class PriorFactor(NamedTuple):
    """L, by its parts.

    Attributes:
        order: the points that are predicted, in turn.
        earlier, weights: in each turn, the earlier points and their weights; shape (turns, k).
        std: of each point's innovation; shape (points,).
    """

    order: Ints
    earlier: Ints
    weights: Floats
    std: Floats

    @classmethod
    def of(cls, vectors: Floats, log_amplitude: Floats, given: int = 0) -> "PriorFactor":
        """For points at these unit vectors. The field is already known at the first `given`."""
        turns = given + spread_order(vectors[given:])
        order = np.append(np.arange(given), turns)
        earlier = earlier_neighbours(vectors, order, _NEIGHBOURS, given)
        points = records(vectors, log_amplitude)
        kriged = krige(points[given:], points, earlier[given:], solutions=1)
        std = np.append(np.ones(given), np.sqrt(kriged.variance))
        return cls(turns, np.maximum(earlier[turns], 0), kriged.solutions[turns - given, 0], std)

    def times(self, white: Floats) -> Floats:
        """L white, of shape (points, n). The rows of any given points hold their field already."""
        values = white * self.std[:, None].astype(white.dtype)
        _add_predictions(self.order, self.earlier, self.weights, values)
        return values

    def covariance_times(self, values: Floats) -> Floats:
        """L Lᵀ values, for the shape (points, n). It alters `values`."""
        _pass_back(self.order, self.earlier, self.weights, values)
        values *= self.std[:, None]
        return self.times(values)


@compiled(fastmath=True)
def _add_predictions(order: Ints, earlier: Ints, weights: Floats, values: Floats) -> None:
    """Multiply `values` by (I − B)⁻¹."""
    for turn, point in enumerate(order):
        for i in range(earlier.shape[1]):
            other, weight = np.uint32(earlier[turn, i]), weights[turn, i]
            for column in range(values.shape[1]):
                values[point, column] += weight * values[other, column]


@compiled(fastmath=True)
def _pass_back(order: Ints, earlier: Ints, weights: Floats, values: Floats) -> None:
    """Multiply `values` by the transpose of that."""
    for turn in range(len(order) - 1, -1, -1):
        for i in range(earlier.shape[1]):
            other, weight = np.uint32(earlier[turn, i]), weights[turn, i]
            for column in range(values.shape[1]):
                values[other, column] += weight * values[order[turn], column]
