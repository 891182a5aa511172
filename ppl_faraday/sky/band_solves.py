"""Compiled loops that predict the multiscale field from neighbours, and differentiate that.

They solve `WIDTH` targets side by side, and release the GIL. A point is a record of `FIELDS`
numbers: its unit vector, its amplitudes, and the variance and value of its measurement.
"""

import math
from typing import Any

import numpy as np
from numba import njit

from ppl_faraday._types import Floats, Ints
from ppl_faraday.sky.bands import BANDS, RATES
from ppl_faraday.sky.compiling import compiled
from ppl_faraday.sky.lanes import (
    BLOCK,
    WIDTH,
    fold,
    load,
    load_block,
    maximum,
    splat,
    sqrt,
    store,
    zeros,
)

AMPLITUDE, NOISE, VALUE, FIELDS = 3, 3 + BANDS, 4 + BANDS, 5 + BANDS

#: This share of a point's prior variance joins its noise, so that coincident points factorise.
JITTER = 1e-10

_FIRST_RATE = float(RATES[0])
_TAYLOR = tuple((-1 / 16) ** n / math.factorial(n) for n in range(9, -1, -1))
_NEGLIGIBLE = 1e-20  # its fourth power is still far from the slow, subnormal numbers
_FIRST_TINY = 4  # no larger band's correlation comes near those, even across the sphere
_ELIMINATED = 4  # rows eliminated together, which keeps four sums in flight

_compiled = compiled(error_model="numpy")
_inlined = njit(forceinline=True, error_model="numpy")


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


@_inlined
def _stride(k: int) -> int:
    """The rows of one field in the local copy. An odd number spreads fields over the cache."""
    return (k + BLOCK) // BLOCK * BLOCK + 1


@_inlined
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


@_inlined
def _first_band(local: Floats, stride: int, i: int, j: int) -> tuple[Any, Any]:
    """x of the largest band between record i and the block from j, and exp(−x / 4)."""
    gap = load(local, i) - load_block(local, j)
    square = gap * gap
    for axis in range(1, 3):
        gap = load(local, axis * stride + i) - load_block(local, axis * stride + j)
        square += gap * gap
    x = sqrt(square) * _FIRST_RATE
    decay = x * _TAYLOR[0] + _TAYLOR[1]
    for power in range(2, len(_TAYLOR)):
        decay = decay * x + _TAYLOR[power]
    return x, _next_decay(decay, 0)


@_inlined
def _next_decay(decay: Any, band: int) -> Any:
    if band >= _FIRST_TINY:
        decay = maximum(decay, _NEGLIGIBLE)
    decay *= decay
    return decay * decay


@_inlined
def _prior_variance(local: Floats, stride: int, i: int) -> Any:
    total = splat(0.0)
    for band in range(BANDS):
        amplitude = load(local, (AMPLITUDE + band) * stride + i)
        total += amplitude * amplitude
    return total * (1 + JITTER)


@_inlined
def _fill(local: Floats, matrix: Floats, k: int, rows: int) -> None:
    """Rows 0 to k − 1 are the neighbours' covariance, k the target's, and k + 1 the values."""
    stride = _stride(k)
    for i in range(k + 1):
        for j in range(0, i, BLOCK):
            x, decay = _first_band(local, stride, i, j)
            plain = sloped = x * 0.0
            for band in range(BANDS):
                decay, own = _next_decay(decay, band), (AMPLITUDE + band) * stride
                term = load(local, own + i) * load_block(local, own + j) * decay
                plain += term
                sloped += term * (1 << 2 * band)
            store(matrix, i * rows + j, plain + x * sloped)
    for i in range(k):
        own = _prior_variance(local, stride, i) + load(local, NOISE * stride + i)
        store(matrix, i * rows + i, own)
        store(matrix, (k + 1) * rows + i, load(local, VALUE * stride + i))


@_inlined
def _factorise(matrix: Floats, inverse: Floats, k: int, rows: int) -> None:
    """Cholesky's method on the first k columns, which also solves for the rows after k."""
    for i in range(k):
        for above in range(i - i % _ELIMINATED, i):
            store(matrix, above * rows + i, splat(0.0))
    for top in range(0, rows, _ELIMINATED):
        one, two, three, four = top * rows, (top + 1) * rows, (top + 2) * rows, (top + 3) * rows
        for j in range(min(top + _ELIMINATED, k)):
            a, b = load(matrix, one + j), load(matrix, two + j)
            c, d = load(matrix, three + j), load(matrix, four + j)
            for m in range(j):
                known = load(matrix, j * rows + m)
                a -= known * load(matrix, one + m)
                b -= known * load(matrix, two + m)
                c -= known * load(matrix, three + m)
                d -= known * load(matrix, four + m)
            if j >= top:
                pivot = a if j == top else b if j == top + 1 else c if j == top + 2 else d
                store(inverse, j, 1.0 / sqrt(pivot))
            scale = load(inverse, j)
            store(matrix, one + j, a * scale)
            store(matrix, two + j, b * scale)
            store(matrix, three + j, c * scale)
            store(matrix, four + j, d * scale)


@_inlined
def matrix_rows(k: int) -> int:
    """The side of the matrix that `solve_block` takes."""
    return (k + 1 + _ELIMINATED) // _ELIMINATED * _ELIMINATED


@_inlined
def solve_block(matrix: Floats, inverse: Floats, found: Floats, k: int, solutions: int) -> None:
    """Condition `WIDTH` targets, whose `matrix` is as `_fill` leaves it.

    The second row of `found` is their prior variance; its rows become the mean and the variance.
    The matrix's rows from k on become the `solutions`.
    """
    rows = matrix_rows(k)
    _factorise(matrix, inverse, k, rows)
    mean, variance = splat(0.0), load(found, 1)
    for m in range(k):
        entry = load(matrix, k * rows + m)
        mean += entry * load(matrix, (k + 1) * rows + m)
        variance -= entry * entry
    store(found, 0, mean)
    store(found, 1, variance)
    for own in range(k * rows, (k + solutions) * rows, rows):
        for i in range(k - 1, -1, -1):
            solved = load(matrix, own + i) * load(inverse, i)
            store(matrix, own + i, solved)
            for j in range(i):
                store(matrix, own + j, load(matrix, own + j) - solved * load(matrix, i * rows + j))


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
    rows, stride = matrix_rows(k), _stride(k)
    local, matrix, inverse, found = zeros(FIELDS * stride), zeros(rows * rows), zeros(k), zeros(2)
    for first in range(0, size, WIDTH):
        _gather(targets, points, neighbours, first, local)
        _fill(local, matrix, k, rows)
        store(found, 1, _prior_variance(local, stride, k))
        solve_block(matrix, inverse, found, k, solutions.shape[1])
        for lane in range(min(WIDTH, size - first)):
            moments[first + lane, 0], moments[first + lane, 1] = found[0, lane], found[1, lane]
            for which in range(solutions.shape[1]):
                for i in range(k):
                    solutions[first + lane, which, i] = matrix[(k + which) * rows + i, lane]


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
            for j in range(0, i - i % BLOCK, BLOCK):
                _add_pairs(local, left, right, sums, stride, i, j, True)
            _add_pairs(local, left, right, sums, stride, i, i - i % BLOCK, False)
        for place in range(AMPLITUDE * stride, VALUE * stride):
            store(sums, place, load(sums, place) * load(local, place))
        for lane in range(min(WIDTH, size - first)):
            for i in range(k + 1):
                slot = np.uint32(slots[first + lane, i])
                for field in range(BANDS + 2):
                    gradient[slot, field] += sums[np.uint32((AMPLITUDE + field) * stride + i), lane]


@_inlined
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
    """Add to the derivatives by record i's amplitudes, and if `both`, by the block's from j."""
    x, decay = _first_band(local, stride, i, j)
    weight = load(left, i) * load_block(right, j) + load_block(left, j) * load(right, i)
    x *= weight
    for band in range(BANDS):
        decay, own = _next_decay(decay, band), (AMPLITUDE + band) * stride
        term = (x * (1 << 2 * band) + weight) * decay
        store(sums, own + i, load(sums, own + i) + fold(term * load_block(local, own + j)))
        if both:
            store(sums, own + j, load_block(sums, own + j) + term * load(local, own + i))
