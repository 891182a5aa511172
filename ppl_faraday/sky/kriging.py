"""The multiscale field predicted from neighbours, on all threads."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ppl_faraday._types import Floats, Ints
from ppl_faraday.sky import band_solves, draw_solves
from ppl_faraday.sky.band_covariance import FIELDS
from ppl_faraday.sky.lanes import WIDTH
from ppl_faraday.threads import thread_ranges


def records(
    vectors: Floats, log_amplitude: Floats, noise: ArrayLike = 0, value: ArrayLike = 0
) -> Floats:
    """Points as the compiled loops take them. A target needs no noise or value."""
    points = np.empty((len(vectors), FIELDS))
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


def krige_draws(
    targets: Floats,
    log_amplitude: Floats,
    vectors: Floats,
    points: tuple[Floats, Floats, Floats],
    neighbours: Ints,
) -> Floats:
    """The means and variances in several draws, on one thread; shape (2, draws, targets).

    Args:
        targets, log_amplitude: unit vectors, and shape (targets, bands, draws).
        vectors, points: the points' unit vectors; and their log amplitudes, shaped likewise, and
            the variances and values of their measurements, of shape (points, draws).
    """
    draws = log_amplitude.shape[-1]
    rows = -(-draws // WIDTH)

    def in_lanes(*parts: Floats) -> Floats:
        whole = np.concatenate(parts, axis=1)
        if spare := rows * WIDTH - draws:
            whole = np.pad(whole, ((0, 0), (0, 0), (0, spare)), constant_values=1)
        return whole.reshape(*whole.shape[:2], rows, WIDTH).swapaxes(1, 2).copy()

    theirs = in_lanes(np.exp(points[0]), points[1][:, None], points[2][:, None])
    moments, neighbours = np.empty((len(targets), rows, 2, WIDTH)), neighbours.astype("i4", "C")
    own = np.ascontiguousarray(targets), in_lanes(np.exp(log_amplitude))
    draw_solves.condition(*own, vectors, theirs, neighbours, moments)
    return moments.transpose(2, 1, 3, 0).reshape(2, rows * WIDTH, len(targets))[:, :draws]
