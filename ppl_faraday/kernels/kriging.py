"""The multiscale field predicted from neighbours, on all threads.

For many draws of the parameters, a row of lanes holds `WIDTH` draws at one target. They share its
neighbours, so the correlations are worked out once, and a point's numbers are read as they lie.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels import band_solves
from ppl_faraday.kernels.bands import BANDS, FIELDS, first_band, next_decay
from ppl_faraday.kernels.cholesky import JITTER, conditioned, entry, workspace
from ppl_faraday.kernels.compiling import compiled, inlined
from ppl_faraday.kernels.lanes import WIDTH, load, splat, store, zeros
from ppl_faraday.resources import thread_ranges

#: A point's rows are its bands' amplitudes, and then the variance and value of its measurement.
_NOISE, _VALUE, _ROWS = BANDS, BANDS + 1, BANDS + 2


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
    _condition_draws(*own, vectors, theirs, neighbours, moments)
    return moments.transpose(2, 1, 3, 0).reshape(2, rows * WIDTH, len(targets))[:, :draws]


@inlined
def _correlate(places: Floats, k: int, correlations: Floats) -> None:
    """Row i of the correlations, band by band, with `WIDTH` earlier points in a row of lanes."""
    width, flat = len(places) // 3, places.reshape(3, -1)
    for i in range(1, k + 1):
        for j in range((i + WIDTH - 1) // WIDTH):
            square = splat(0.0)
            for axis in range(3):
                gap = load(places, axis * width + j) - flat[axis, i]
                square += gap * gap
            x, decay = first_band(square)
            for band in range(BANDS):
                decay = next_decay(decay, band)
                found = (x * (1 << 2 * band) + 1.0) * decay
                store(correlations, (i * width + j) * BANDS + band, found)


@compiled(error_model="numpy")
def _condition_draws(
    targets: Floats,
    amplitudes: Floats,
    vectors: Floats,
    points: Floats,
    neighbours: Ints,
    moments: Floats,
) -> None:
    """Predict each target from its neighbours, in every draw.

    Args:
        targets, amplitudes: unit vectors, and shape (targets, rows of draws, BANDS, WIDTH).
        vectors, points: the same for the points, with `_ROWS` in place of the bands.
        moments: receives the means and variances, shape (targets, rows of draws, 2, WIDTH).
    """
    size, k = neighbours.shape
    width, (matrix, inverse) = k // WIDTH + 1, workspace(k)
    places, correlations = zeros(3 * width), zeros((k + 1) * width * BANDS)
    local, flat = zeros((k + 1) * _ROWS), places.reshape(3, -1)
    for target in range(size):
        for axis in range(3):
            for i in range(k):
                flat[axis, i] = vectors[neighbours[target, i], axis] if len(vectors) else 0.0
            flat[axis, k] = targets[target, axis]
        _correlate(places, k, correlations)
        for draws in range(amplitudes.shape[1]):
            for i in range(k):
                point = np.int64(neighbours[target, i])
                first = (point * points.shape[1] + draws) * _ROWS
                for field in range(_ROWS):  # a missing neighbour has no amplitude
                    absent = splat(1.0 if field == _NOISE else 0.0)
                    found = load(points, first + field) if point >= 0 else absent
                    store(local, i * _ROWS + field, found)
            first = (target * amplitudes.shape[1] + draws) * BANDS
            for band in range(BANDS):
                store(local, k * _ROWS + band, load(amplitudes, first + band))
            for i in range(k + 1):
                row, prior = entry(i, 0), splat(0.0)
                for j in range(i):
                    own, total = np.uint32((i * width + j // WIDTH) * BANDS), splat(0.0)
                    for band in range(BANDS):
                        both = load(local, i * _ROWS + band) * load(local, j * _ROWS + band)
                        total += both * correlations[np.uint32(own + band), np.uint32(j % WIDTH)]
                    store(matrix, row + entry(0, j), total)
                for band in range(BANDS):
                    prior += load(local, i * _ROWS + band) * load(local, i * _ROWS + band)
                prior *= 1 + JITTER
                if i < k:
                    store(matrix, entry(i, i), prior + load(local, i * _ROWS + _NOISE))
                    store(matrix, entry(k + 1, i), load(local, i * _ROWS + _VALUE))
            mean, variance = conditioned(matrix, inverse, k, prior)
            store(moments, 2 * (target * amplitudes.shape[1] + draws), mean)
            store(moments, 2 * (target * amplitudes.shape[1] + draws) + 1, variance)
