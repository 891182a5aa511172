"""The multiscale field predicted from neighbours, on all threads."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ppl_faraday._types import Floats, Ints
from ppl_faraday.sky import band_solves
from ppl_faraday.threads import thread_ranges


def records(
    vectors: Floats, log_amplitude: Floats, noise: ArrayLike = 0, value: ArrayLike = 0
) -> Floats:
    """Points as the compiled loops take them. A target needs no noise or value."""
    points = np.empty((len(vectors), band_solves.FIELDS))
    noise, value = (np.full(len(vectors), x, float) for x in (noise, value))
    band_solves.fill_records(vectors, np.exp(log_amplitude), noise, value, points)
    return points


class Kriged(NamedTuple):
    """Each target's mean and variance, and as many of its `solutions` as were asked for."""

    mean: Floats
    variance: Floats
    solutions: Floats


def krige(targets: Floats, points: Floats, neighbours: Ints, solutions: int = 0) -> Kriged:
    """Predict the field at each target from its neighbours alone, as `band_solves.condition`."""
    size, k = neighbours.shape
    moments, solved = np.empty((size, 2)), np.empty((size, solutions, k))
    neighbours = np.ascontiguousarray(neighbours, np.int32)

    def part(start: int, stop: int) -> None:
        rows = slice(start, stop)
        band_solves.condition(targets[rows], points, neighbours[rows], moments[rows], solved[rows])

    thread_ranges(part, size)
    return Kriged(moments[:, 0], moments[:, 1], solved)
