"""Kriging of the multiscale field at any targets, for one set of parameters or for many draws.

Both give the mean kᵀK⁻¹y and the variance k₀ − kᵀK⁻¹k, in the notation of `band_solves`. `krige`
shares that module's loop among the threads. `krige_draws` has a loop of its own, in which a row of
lanes holds `WIDTH` draws at one target. Those share its neighbours, so the correlations are worked
out once, and a point's numbers are read in the order in which they are stored.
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


def records(
    vectors: Floats, log_amplitude: Floats, noise: ArrayLike = 0, value: ArrayLike = 0
) -> Floats:
    """Points as the compiled loops take them, shape (points, FIELDS).

    Args:
        vectors, log_amplitude: shapes (points, 3) and (points, BANDS).
        noise, value: the noise variance and value of each measurement. A target needs neither.
    """
    points = np.empty((len(vectors), FIELDS))
    noise, value = (np.full(len(vectors), x, float) for x in (noise, value))
    band_solves.fill_records(vectors, np.exp(log_amplitude), noise, value, points)
    return points


class Kriged(NamedTuple):
    """The predictions at some targets.

    Attributes:
        mean, variance: of the field, shape (targets,).
        solutions: none, one or both of the kriging weights K⁻¹k and K⁻¹y; (targets, 0 to 2, n).
    """

    mean: Floats
    variance: Floats
    solutions: Floats


def krige(targets: Floats, points: Floats, neighbours: Ints, solutions: int = 0) -> Kriged:
    """Predict the field at each target from its neighbours alone, on all threads.

    Args:
        targets, points: from `records`.
        neighbours: indices into `points`, shape (targets, n); negative means none.
        solutions: how many of K⁻¹k and K⁻¹y to keep.
    """
    size, n = neighbours.shape
    moments, solved = np.empty((size, 2)), np.empty((size, solutions, n))
    neighbours = np.ascontiguousarray(neighbours, np.int32)

    def part(start: int, stop: int) -> None:
        rows = slice(start, stop)
        band_solves.condition(targets[rows], points, neighbours[rows], moments[rows], solved[rows])

    thread_ranges(part, size)
    return Kriged(moments[:, 0], moments[:, 1], solved)


#: In `_condition_draws`, a point has a row of lanes for each band's amplitude, and then one each
#: for the noise variance and the value of its measurement.
_NOISE, _VALUE, _ROWS = BANDS, BANDS + 1, BANDS + 2


def krige_draws(
    targets: Floats,
    log_amplitude: Floats,
    vectors: Floats,
    points: tuple[Floats, Floats, Floats],
    neighbours: Ints,
) -> Floats:
    """Predict the field at each target for several draws of the parameters, on one thread.

    Args:
        targets, log_amplitude: the targets' unit vectors, shape (targets, 3), and their log
            amplitudes, shape (targets, BANDS, draws).
        vectors: the points' unit vectors, shape (points, 3).
        points: their log amplitudes, shape (points, BANDS, draws), and the noise variances and
            values of their measurements, each of shape (points, draws).
        neighbours: indices of points, shape (targets, n); negative means none.

    Returns:
        The means and the variances, shape (2, draws, targets).
    """
    draws = log_amplitude.shape[-1]
    rows = -(-draws // WIDTH)

    def in_lanes(*parts: Floats) -> Floats:
        """Join (points, fields, draws) arrays as (points, rows of draws, fields, WIDTH)."""
        whole = np.concatenate(parts, axis=1)
        if spare := rows * WIDTH - draws:
            whole = np.pad(whole, ((0, 0), (0, 0), (0, spare)), constant_values=1)
        return whole.reshape(*whole.shape[:2], rows, WIDTH).swapaxes(1, 2).copy()

    point_lanes = in_lanes(np.exp(points[0]), points[1][:, None], points[2][:, None])
    moments, neighbours = np.empty((len(targets), rows, 2, WIDTH)), neighbours.astype("i4", "C")
    at_targets = np.ascontiguousarray(targets), in_lanes(np.exp(log_amplitude))
    _condition_draws(*at_targets, vectors, point_lanes, neighbours, moments)
    return moments.transpose(2, 1, 3, 0).reshape(2, rows * WIDTH, len(targets))[:, :draws]


@inlined
def _correlate(places: Floats, n: int, correlations: Floats) -> None:
    """Fill in ρ_b(i, j) for all j < i ≤ n, from the points' x, then y, then z in `places`.

    It lies in lane j % WIDTH of row (i × width + j // WIDTH) × BANDS + b of `correlations`.
    """
    width, flat = len(places) // 3, places.reshape(3, -1)
    for i in range(1, n + 1):
        for j in range((i + WIDTH - 1) // WIDTH):
            square = splat(0.0)
            for axis in range(3):
                gap = load(places, axis * width + j) - flat[axis, i]
                square += gap * gap
            x, decay = first_band(square)
            for band in range(BANDS):
                decay = next_decay(decay, band)
                rho = (x * (1 << 2 * band) + 1.0) * decay
                store(correlations, (i * width + j) * BANDS + band, rho)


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
    size, n = neighbours.shape
    width, (matrix, inverse) = n // WIDTH + 1, workspace(n)
    places, correlations = zeros(3 * width), zeros((n + 1) * width * BANDS)
    local, flat = zeros((n + 1) * _ROWS), places.reshape(3, -1)
    for target in range(size):
        for axis in range(3):
            for i in range(n):
                flat[axis, i] = vectors[neighbours[target, i], axis] if len(vectors) else 0.0
            flat[axis, n] = targets[target, axis]
        _correlate(places, n, correlations)
        for draws in range(amplitudes.shape[1]):
            for i in range(n):
                point = np.int64(neighbours[target, i])
                first = (point * points.shape[1] + draws) * _ROWS
                for field in range(_ROWS):  # a missing neighbour has no amplitude
                    absent = splat(1.0 if field == _NOISE else 0.0)
                    numbers = load(points, first + field) if point >= 0 else absent
                    store(local, i * _ROWS + field, numbers)
            first = (target * amplitudes.shape[1] + draws) * BANDS
            for band in range(BANDS):
                store(local, n * _ROWS + band, load(amplitudes, first + band))
            for i in range(n + 1):
                row, prior = entry(i, 0), splat(0.0)
                for j in range(i):
                    pair, total = np.uint32((i * width + j // WIDTH) * BANDS), splat(0.0)
                    for band in range(BANDS):
                        both = load(local, i * _ROWS + band) * load(local, j * _ROWS + band)
                        total += both * correlations[np.uint32(pair + band), np.uint32(j % WIDTH)]
                    store(matrix, row + entry(0, j), total)
                for band in range(BANDS):
                    prior += load(local, i * _ROWS + band) * load(local, i * _ROWS + band)
                prior *= 1 + JITTER
                if i < n:
                    store(matrix, entry(i, i), prior + load(local, i * _ROWS + _NOISE))
                    store(matrix, entry(n + 1, i), load(local, i * _ROWS + _VALUE))
            mean, variance = conditioned(matrix, inverse, n, prior)
            store(moments, 2 * (target * amplitudes.shape[1] + draws), mean)
            store(moments, 2 * (target * amplitudes.shape[1] + draws) + 1, variance)
