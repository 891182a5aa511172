"""Compiled loops that predict the multiscale field from neighbours, and differentiate that.

They solve `WIDTH` targets side by side, and release the GIL. Points are the records of
`band_covariance`.
"""

from typing import Any

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels import covariance_table
from ppl_faraday.kernels.bands import (
    AMPLITUDE,
    BANDS,
    FIELDS,
    NOISE,
    VALUE,
    first_band,
    next_decay,
    squares,
    store_covariances,
)
from ppl_faraday.kernels.cholesky import JITTER, conditioned, entry, padded, solve, workspace
from ppl_faraday.kernels.compiling import compiled, inlined
from ppl_faraday.kernels.lanes import (
    BLOCK,
    STRIP,
    WIDTH,
    fold,
    load,
    load_strip,
    splat,
    store,
    zeros,
)

_compiled = compiled(error_model="numpy")


@_compiled
def fill_records(
    vectors: Floats, amplitude: Floats, noise: Floats, value: Floats, points: Floats
) -> None:
    """Put each point's numbers side by side."""
    for i in range(len(points)):
        for axis in range(3):
            points[i, axis] = vectors[i, axis]
        for band in range(BANDS):
            points[i, AMPLITUDE + band] = amplitude[i, band]
        points[i, NOISE], points[i, VALUE] = noise[i], value[i]


@inlined
def _stride(k: int) -> int:
    """The rows of one field in the local copy. An odd number spreads fields over the cache."""
    return padded(k + 1) + 1


@inlined
def _gather(targets: Floats, points: Floats, neighbours: Ints, first: int, local: Floats) -> None:
    """Copy, field by field, the neighbours and the target. A missing one has no amplitude."""
    size, k = neighbours.shape
    stride = _stride(k)
    for lane in range(WIDTH):
        row = min(first + lane, size - 1)
        for i in range(k):
            point = neighbours[row, i]
            if point >= 0:
                for field in range(FIELDS):
                    local[np.uint32(field * stride + i), lane] = points[np.uint32(point), field]
            else:
                for field in range(FIELDS):
                    local[field * stride + i, lane] = 1.0 if field == NOISE else 0.0
        for field in range(NOISE):
            local[field * stride + k, lane] = targets[row, field]


@inlined
def _prior_variance(local: Floats, stride: int, i: int) -> Any:
    total = splat(0.0)
    for band in range(BANDS):
        amplitude = load(local, (AMPLITUDE + band) * stride + i)
        total += amplitude * amplitude
    return total * (1 + JITTER)


@inlined
def _fill_own(local: Floats, matrix: Floats, k: int, spare: Floats) -> None:
    """All of the system that is not a covariance between two neighbours."""
    stride = _stride(k)
    for j in range(0, k, BLOCK):
        store_covariances(spare, j, local, k, local, j)
    for i in range(k):
        own = _prior_variance(local, stride, i) + load(local, NOISE * stride + i)
        store(matrix, entry(i, i), own)
        store(matrix, entry(k, i), load(spare, i))
        store(matrix, entry(k + 1, i), load(local, VALUE * stride + i))


@_compiled
def condition(
    targets: Floats, points: Floats, neighbours: Ints, moments: Floats, solutions: Floats
) -> None:
    """Predict each target from its neighbours' values y, whose covariance is K.

    Args:
        neighbours: indices into `points`, shape (targets, k); negative means none.
        moments: receives the mean and the variance, shape (targets, 2).
        solutions: shape (targets, 0 to 2, k). Receives the neighbours' weights, then K⁻¹ y.
    """
    size, k = neighbours.shape
    stride, (matrix, inverse) = _stride(k), workspace(k)
    local, found = zeros(FIELDS * stride), zeros(k + BLOCK)
    table, taken = covariance_table.empty(len(points), k), 0
    for first in range(0, size, WIDTH):
        _gather(targets, points, neighbours, first, local)
        taken = covariance_table.fill(table, taken, points, neighbours, first, matrix)
        if not taken:
            for top in range(0, k, BLOCK):
                for j in range(min(top + BLOCK - 1, k)):
                    store_covariances(matrix, entry(top, j), local, j, local, top)
        _fill_own(local, matrix, k, found)
        mean, variance = conditioned(matrix, inverse, k, _prior_variance(local, stride, k))
        store(found, 0, mean)
        store(found, 1, variance)
        for lane in range(min(WIDTH, size - first)):
            moments[first + lane, 0], moments[first + lane, 1] = found[0, lane], found[1, lane]
        for which in range(solutions.shape[1]):
            solve(matrix, inverse, k, which, found)
            for lane in range(min(WIDTH, size - first)):
                for i in range(k):
                    solutions[first + lane, which, i] = found[i, lane]


@_compiled
def pull_back(
    targets: Floats,
    points: Floats,
    neighbours: Ints,
    solutions: Floats,
    cotangents: Floats,
    slots: Ints,
    gradient: Floats,
) -> None:
    """The transpose of the derivative of `condition`.

    With u = (−weights, 1) and α = (K⁻¹ y, 0), a change dC of the joint covariance moves the mean
    by αᵀ dC u and the variance by uᵀ dC u. So no system is solved again.

    Args:
        cotangents: a function's derivatives by the moments, shape (targets, 2).
        slots: for each neighbour and then the target, the row of `gradient` to add to.
        gradient: derivatives by the log amplitudes, log noise and value, shape (slots, BANDS + 2).
    """
    size, k = neighbours.shape
    stride = _stride(k)
    local, sums = zeros(FIELDS * stride), zeros(FIELDS * stride)
    left, right = zeros(stride), zeros(stride)
    for first in range(0, size, WIDTH):
        _gather(targets, points, neighbours, first, local)
        for lane in range(WIDTH):
            row = min(first + lane, size - 1)
            by_mean, by_variance = cotangents[row, 0], cotangents[row, 1]
            for i in range(k):
                right[i, lane] = -solutions[row, 0, i]
                left[i, lane] = by_mean * solutions[row, 1, i] - by_variance * solutions[row, 0, i]
                sums[VALUE * stride + i, lane] = by_mean * solutions[row, 0, i]
            right[k, lane], left[k, lane] = 1.0, by_variance
        for i in range(k + 1):
            own = load(left, i) * load(right, i)
            store(sums, NOISE * stride + i, own)
            for band in range(AMPLITUDE, NOISE):
                store(sums, band * stride + i, 2 * JITTER * own * load(local, band * stride + i))
        for i in range(k + 1):
            for j in range(0, i - i % STRIP, STRIP):
                _add_pairs(local, left, right, sums, stride, i, j, True)
            _add_pairs(local, left, right, sums, stride, i, i - i % STRIP, False)
        for place in range(AMPLITUDE * stride, VALUE * stride):
            store(sums, place, load(sums, place) * load(local, place))
        for lane in range(min(WIDTH, size - first)):
            for i in range(k + 1):
                slot = np.uint32(slots[first + lane, i])
                for field in range(BANDS + 2):
                    gradient[slot, field] += sums[np.uint32((AMPLITUDE + field) * stride + i), lane]


@inlined
def _add_pairs(
    local: Floats,
    left: Floats,
    right: Floats,
    sums: Floats,
    stride: int,
    i: int,
    j: int,
    both: bool,
) -> None:
    """Add to the derivatives by record i's amplitudes, and if `both`, by the strip's from j."""
    x, decay = first_band(squares(local, i, local, j))
    weight = load(left, i) * load_strip(right, j) + load_strip(left, j) * load(right, i)
    x *= weight
    for band in range(BANDS):
        decay, own = next_decay(decay, band), (AMPLITUDE + band) * stride
        term = (x * (1 << 2 * band) + weight) * decay
        store(sums, own + i, load(sums, own + i) + fold(term * load_strip(local, own + j)))
        if both:
            store(sums, own + j, load_strip(sums, own + j) + term * load(local, own + i))
