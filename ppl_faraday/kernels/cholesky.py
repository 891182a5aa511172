"""Gaussian conditioning for `WIDTH` small systems side by side, inside compiled code.

Rows 0 to k − 1 of a system are the neighbours' covariance, row k the target's with them, and row
k + 1 their values. Only the lower triangle is stored, in panels of `BLOCK` rows, column by column.
So a few sums at a time stay in registers while two panels stream past.

numba's cache does not notice a change in this file: after one, remove `__pycache__`.
"""

from typing import Any

from ppl_faraday._types import Floats
from ppl_faraday.kernels.compiling import inlined
from ppl_faraday.kernels.lanes import (
    BLOCK,
    STRIP,
    load,
    load_block,
    load_strip,
    splat,
    sqrt,
    store,
    zeros,
)

#: This share of a point's prior variance joins its noise, so that coincident points factorise.
JITTER = 1e-10


@inlined
def entry(i: int, j: int) -> int:
    """Where row i and column j lie. From a multiple of `BLOCK`, a block runs down the column."""
    top = i & -BLOCK
    return (top * (top + BLOCK) >> 1) + BLOCK * j + i - top


@inlined
def padded(rows: int) -> int:
    """The rows in whole panels."""
    return (rows + BLOCK - 1) & -BLOCK


@inlined
def workspace(k: int) -> tuple[Floats, Floats]:
    """A matrix for k neighbours, and room for the inverse of its factor's diagonal."""
    return zeros(entry(padded(k + 2), 0)), zeros(padded(k))


@inlined
def _finish(matrix: Floats, inverse: Floats, column: Any, top: int, j: int, k: int) -> Any:
    """Scale and store a panel's part of column j. On the diagonal, that gives the scale first."""
    if top <= j < k:
        store(matrix, entry(top, j), column)
        store(inverse, j, 1.0 / sqrt(load(matrix, entry(j, j))))
    column *= load(inverse, j)
    store(matrix, entry(top, j), column)
    return column


@inlined
def _subtract(matrix: Floats, here: int, own: int, other: int, columns: int) -> None:
    """Take from a strip of two columns the products of its rows and theirs, over earlier ones."""
    left, right = load_strip(matrix, here), load_strip(matrix, here + BLOCK)
    for m in range(0, BLOCK * columns, BLOCK):
        known = load_strip(matrix, own + m)
        left -= known * load(matrix, other + m)
        right -= known * load(matrix, other + m + 1)
    store(matrix, here, left)
    store(matrix, here + BLOCK, right)


@inlined
def conditioned(matrix: Floats, inverse: Floats, k: int, prior: Any) -> tuple[Any, Any]:
    """The target's mean and variance, given its `prior` variance. It leaves Cholesky's factor."""
    for j in range(k):
        for above in range(j & -BLOCK, j):
            store(matrix, entry(above, j), splat(0.0))
    for top in range(0, k + 2, BLOCK):
        own = entry(top, 0)
        for j in range(0, min(top + BLOCK, k), BLOCK):
            other, here = entry(j, 0), entry(top, j)
            for row in range(0, BLOCK if j else 0, STRIP):
                for column in range(0, BLOCK, 2):
                    _subtract(matrix, here + BLOCK * column + row, own + row, other + column, j)
            a, b = load_block(matrix, here), load_block(matrix, here + BLOCK)
            c, d = load_block(matrix, here + 2 * BLOCK), load_block(matrix, here + 3 * BLOCK)
            corner = entry(j, j)
            a = _finish(matrix, inverse, a, top, j, k)
            b = _finish(matrix, inverse, b - a * load(matrix, corner + 1), top, j + 1, k)
            c = c - a * load(matrix, corner + 2) - b * load(matrix, corner + BLOCK + 2)
            c = _finish(matrix, inverse, c, top, j + 2, k)
            d = d - a * load(matrix, corner + 3) - b * load(matrix, corner + BLOCK + 3)
            _finish(matrix, inverse, d - c * load(matrix, corner + 2 * BLOCK + 3), top, j + 3, k)
    mean = splat(0.0)
    for m in range(k):
        weight = load(matrix, entry(k, m))
        mean += weight * load(matrix, entry(k + 1, m))
        prior -= weight * weight
    return mean, prior


@inlined
def solve(matrix: Floats, inverse: Floats, k: int, which: int, found: Floats) -> None:
    """After `conditioned`, fill `found` with the neighbours' weights (0), or with K⁻¹ y (1)."""
    for i in range(k):
        store(found, i, load(matrix, entry(k + which, i)))
    for i in range(k - 1, -1, -1):
        solved, row = load(found, i) * load(inverse, i), entry(i, 0)
        store(found, i, solved)
        for j in range(i):
            store(found, j, load(found, j) - solved * load(matrix, row + BLOCK * j))
