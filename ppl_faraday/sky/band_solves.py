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
from ppl_faraday.sky.lanes import WIDTH, load, maximum, splat, sqrt, store

AMPLITUDE, NOISE, VALUE, FIELDS = 3, 3 + BANDS, 4 + BANDS, 5 + BANDS

#: This share of a point's prior variance joins its noise, so that coincident points factorise.
JITTER = 1e-10

_FIRST_RATE = float(RATES[0])
_TAYLOR = tuple((-1 / 16) ** n / math.factorial(n) for n in range(9, -1, -1))
_NEGLIGIBLE = 1e-20  # its fourth power is still far from the slow, subnormal numbers
_BLOCK = 4  # rows eliminated together, which keeps four sums in flight

_compiled = njit(cache=True, nogil=True, error_model="numpy")
_inlined = njit(forceinline=True, error_model="numpy")


@_inlined
def _gather(targets: Floats, points: Floats, neighbours: Ints, first: int, local: Floats) -> None:
    """Copy the neighbours' records, then the target's. A missing neighbour has no amplitude."""
    size, k = neighbours.shape
    for lane in range(WIDTH):
        row = min(first + lane, size - 1)
        for i in range(k):
            point = neighbours[row, i]
            if point >= 0:
                for field in range(FIELDS):
                    local[i * FIELDS + field, lane] = points[np.uint32(point), field]
            else:
                for field in range(FIELDS):
                    local[i * FIELDS + field, lane] = 1.0 if field == NOISE else 0.0
        for field in range(NOISE):
            local[k * FIELDS + field, lane] = targets[row, field]


@_inlined
def _first_band(local: Floats, i: int, j: int) -> tuple[Any, Any]:
    """x of the largest band between two records, and exp(−x / 4)."""
    square = splat(0.0)
    for axis in range(3):
        gap = load(local, i * FIELDS + axis) - load(local, j * FIELDS + axis)
        square += gap * gap
    x, decay = sqrt(square) * splat(_FIRST_RATE), splat(_TAYLOR[0])
    for power in range(1, len(_TAYLOR)):
        decay = decay * x + splat(_TAYLOR[power])
    return x, _fourth_power(decay)


@_inlined
def _fourth_power(decay: Any) -> Any:
    decay = maximum(decay, splat(_NEGLIGIBLE))
    decay *= decay
    return decay * decay


@_inlined
def _prior_variance(local: Floats, i: int) -> Any:
    total = splat(0.0)
    for band in range(BANDS):
        amplitude = load(local, i * FIELDS + AMPLITUDE + band)
        total += amplitude * amplitude
    return total


@_inlined
def _fill(local: Floats, matrix: Floats, k: int, rows: int) -> None:
    """Rows 0 to k − 1 are the neighbours' covariance, k the target's, and k + 1 the values."""
    for i in range(k + 1):
        for j in range(i):
            x, decay = _first_band(local, i, j)
            total = splat(0.0)
            for band in range(AMPLITUDE, AMPLITUDE + BANDS):
                decay = _fourth_power(decay)
                both = load(local, i * FIELDS + band) * load(local, j * FIELDS + band)
                total += both * (x * decay + decay)
                x *= splat(4.0)
            store(matrix, i * rows + j, total)
    for i in range(k):
        own = _prior_variance(local, i) * splat(1 + JITTER) + load(local, i * FIELDS + NOISE)
        store(matrix, i * rows + i, own)
        store(matrix, (k + 1) * rows + i, load(local, i * FIELDS + VALUE))
        for above in range(i - i % _BLOCK, i):
            store(matrix, above * rows + i, splat(0.0))


@_inlined
def _factorise(matrix: Floats, inverse: Floats, k: int, rows: int) -> None:
    """Cholesky's method on the first k columns, which also solves for the rows after k."""
    for top in range(0, rows, _BLOCK):
        one, two, three, four = top * rows, (top + 1) * rows, (top + 2) * rows, (top + 3) * rows
        for j in range(min(top + _BLOCK, k)):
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
                store(inverse, j, splat(1.0) / sqrt(pivot))
            scale = load(inverse, j)
            store(matrix, one + j, a * scale)
            store(matrix, two + j, b * scale)
            store(matrix, three + j, c * scale)
            store(matrix, four + j, d * scale)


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
    rows = (k + 1 + _BLOCK) // _BLOCK * _BLOCK
    local, matrix = np.empty(((k + 1) * FIELDS, WIDTH)), np.zeros((rows * rows, WIDTH))
    inverse, found = np.empty((k, WIDTH)), np.empty((2, WIDTH))
    for first in range(0, size, WIDTH):
        _gather(targets, points, neighbours, first, local)
        _fill(local, matrix, k, rows)
        _factorise(matrix, inverse, k, rows)
        mean, prior = splat(0.0), _prior_variance(local, k)
        variance = prior * splat(1 + JITTER)
        for m in range(k):
            entry = load(matrix, k * rows + m)
            mean += entry * load(matrix, (k + 1) * rows + m)
            variance -= entry * entry
        store(found, 0, mean)
        store(found, 1, variance)
        used = min(WIDTH, size - first)
        for lane in range(used):
            moments[first + lane, 0], moments[first + lane, 1] = found[0, lane], found[1, lane]
        for which in range(solutions.shape[1]):
            own = (k + which) * rows
            for i in range(k - 1, -1, -1):
                solved = load(matrix, own + i) * load(inverse, i)
                store(matrix, own + i, solved)
                for j in range(i):
                    store(
                        matrix, own + j, load(matrix, own + j) - solved * load(matrix, i * rows + j)
                    )
            for lane in range(used):
                for i in range(k):
                    solutions[first + lane, which, i] = matrix[own + i, lane]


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
    local, sums = np.zeros(((k + 1) * FIELDS, WIDTH)), np.empty(((k + 1) * FIELDS, WIDTH))
    left, right = np.empty((k + 1, WIDTH)), np.empty((k + 1, WIDTH))
    for first in range(0, size, WIDTH):
        _gather(targets, points, neighbours, first, local)
        for lane in range(WIDTH):
            row = min(first + lane, size - 1)
            by_mean, by_variance = cotangents[row, 0], cotangents[row, 1]
            for i in range(k):
                right[i, lane] = -solutions[row, 0, i]
                left[i, lane] = by_mean * solutions[row, 1, i] - by_variance * solutions[row, 0, i]
                sums[i * FIELDS + VALUE, lane] = by_mean * solutions[row, 0, i]
            right[k, lane], left[k, lane], sums[k * FIELDS + VALUE, lane] = 1.0, by_variance, 0.0
        for i in range(k + 1):
            own = load(left, i) * load(right, i)
            store(sums, i * FIELDS + NOISE, own * load(local, i * FIELDS + NOISE))
            for band in range(i * FIELDS + AMPLITUDE, i * FIELDS + NOISE):
                store(sums, band, splat(2 + 2 * JITTER) * own * load(local, band))
            for j in range(i):
                x, decay = _first_band(local, i, j)
                weight = load(left, i) * load(right, j) + load(left, j) * load(right, i)
                for band in range(AMPLITUDE, AMPLITUDE + BANDS):
                    decay = _fourth_power(decay)
                    term, one, other = weight * (x * decay + decay), i * FIELDS, j * FIELDS
                    store(
                        sums, one + band, load(sums, one + band) + term * load(local, other + band)
                    )
                    store(
                        sums,
                        other + band,
                        load(sums, other + band) + term * load(local, one + band),
                    )
                    x *= splat(4.0)
        for i in range(k + 1):
            for band in range(i * FIELDS + AMPLITUDE, i * FIELDS + NOISE):
                store(sums, band, load(sums, band) * load(local, band))
        for lane in range(min(WIDTH, size - first)):
            for i in range(k + 1):
                slot = np.uint32(slots[first + lane, i])
                for field in range(BANDS + 2):
                    gradient[slot, field] += sums[i * FIELDS + AMPLITUDE + field, lane]


@_compiled
def sum_slots(gradient: Floats, owners: Ints, points: int) -> Floats:
    """Add each row of `gradient` to that of its owner."""
    total = np.zeros((points, BANDS + 2))
    for slot in range(len(owners)):
        for field in range(BANDS + 2):
            total[owners[slot], field] += gradient[slot, field]
    return total
