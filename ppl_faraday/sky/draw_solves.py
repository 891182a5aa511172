"""`band_solves.condition` for many draws of the parameters at once.

A row of lanes holds `WIDTH` draws at one target. They share its neighbours, so the correlations
are worked out once, and a point's numbers are read as they lie.
"""

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.sky.band_covariance import first_band, next_decay
from ppl_faraday.sky.bands import BANDS
from ppl_faraday.sky.cholesky import JITTER, conditioned, entry, workspace
from ppl_faraday.sky.compiling import compiled, inlined
from ppl_faraday.sky.lanes import WIDTH, load, splat, store, zeros

#: A point's rows are its bands' amplitudes, and then the variance and value of its measurement.
_NOISE, _VALUE, FIELDS = BANDS, BANDS + 1, BANDS + 2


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
def condition(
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
        vectors, points: the same for the points, with `FIELDS` in place of the bands.
        moments: receives the means and variances, shape (targets, rows of draws, 2, WIDTH).
    """
    size, k = neighbours.shape
    width, (matrix, inverse) = k // WIDTH + 1, workspace(k)
    places, correlations = zeros(3 * width), zeros((k + 1) * width * BANDS)
    local, flat = zeros((k + 1) * FIELDS), places.reshape(3, -1)
    for target in range(size):
        for axis in range(3):
            for i in range(k):
                flat[axis, i] = vectors[neighbours[target, i], axis] if len(vectors) else 0.0
            flat[axis, k] = targets[target, axis]
        _correlate(places, k, correlations)
        for draws in range(amplitudes.shape[1]):
            for i in range(k):
                point = np.int64(neighbours[target, i])
                first = (point * points.shape[1] + draws) * FIELDS
                for field in range(FIELDS):  # a missing neighbour has no amplitude
                    absent = splat(1.0 if field == _NOISE else 0.0)
                    found = load(points, first + field) if point >= 0 else absent
                    store(local, i * FIELDS + field, found)
            first = (target * amplitudes.shape[1] + draws) * BANDS
            for band in range(BANDS):
                store(local, k * FIELDS + band, load(amplitudes, first + band))
            for i in range(k + 1):
                row, prior = entry(i, 0), splat(0.0)
                for j in range(i):
                    own, total = np.uint32((i * width + j // WIDTH) * BANDS), splat(0.0)
                    for band in range(BANDS):
                        both = load(local, i * FIELDS + band) * load(local, j * FIELDS + band)
                        total += both * correlations[np.uint32(own + band), np.uint32(j % WIDTH)]
                    store(matrix, row + entry(0, j), total)
                for band in range(BANDS):
                    prior += load(local, i * FIELDS + band) * load(local, i * FIELDS + band)
                prior *= 1 + JITTER
                if i < k:
                    store(matrix, entry(i, i), prior + load(local, i * FIELDS + _NOISE))
                    store(matrix, entry(k + 1, i), load(local, i * FIELDS + _VALUE))
            mean, variance = conditioned(matrix, inverse, k, prior)
            store(moments, 2 * (target * amplitudes.shape[1] + draws), mean)
            store(moments, 2 * (target * amplitudes.shape[1] + draws) + 1, variance)
