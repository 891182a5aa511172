"""Gaussian conditioning for `WIDTH` small systems side by side, inside compiled code.

A system predicts a target from the values y of n neighbours. Its matrix has n + 2 rows: the
covariance K of y, the covariance k of y with the target, and y itself. Cholesky's factorisation
K = LLᵀ, carried on through the last two rows, does both forward substitutions as well:

    rows 0 to n − 1     K     becomes    L
    row n               kᵀ    becomes    (L⁻¹k)ᵀ
    row n + 1           yᵀ    becomes    (L⁻¹y)ᵀ

Only the lower triangle is stored, in panels of `BLOCK` rows, column by column. So a few sums at a
time stay in registers while two panels stream past. Each entry is one row of an array of lanes,
with a lane for each system, and `entry` says which.

numba's cache does not notice a change in this file: after one, remove `__pycache__`.
"""

from typing import Any

from ppl_faraday._types import Floats
from ppl_faraday.kernels.compiling import allocating, inlined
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
    """The index of the matrix's entry (i, j) in its array of lanes.

    If i is a multiple of `BLOCK`, the block that starts there holds column j of the whole panel.
    """
    top = i & -BLOCK
    return (top * (top + BLOCK) >> 1) + BLOCK * j + i - top


@inlined
def padded(rows: int) -> int:
    """A number of rows, rounded up to whole panels."""
    return (rows + BLOCK - 1) & -BLOCK


@allocating
def workspace(n: int) -> tuple[Floats, Floats]:
    """The arrays `matrix` and `inverse` of `conditioned`, for n neighbours."""
    return zeros(entry(padded(n + 2), 0)), zeros(padded(n))


@inlined
def _finish(matrix: Floats, inverse: Floats, column: Any, top: int, j: int, n: int) -> Any:
    """Divide column j of the panel that starts at row `top` by L_jj, and store and return it.

    The panel that holds the diagonal comes first, and sets `inverse[j]` to 1 / L_jj.
    """
    if top <= j < n:
        store(matrix, entry(top, j), column)
        store(inverse, j, 1.0 / sqrt(load(matrix, entry(j, j))))
    column *= load(inverse, j)
    store(matrix, entry(top, j), column)
    return column


@inlined
def _subtract(matrix: Floats, here: int, strip: int, pair: int, columns: int) -> None:
    """Subtract Σ_m L_im L_jm from the entries (i, j) of a strip of rows and a pair of columns.

    The sum runs over the first `columns` columns, which are finished. `here` is the index of the
    first entry (i, j), and `strip` and `pair` are those of (i, 0) and (j, 0).
    """
    left, right = load_strip(matrix, here), load_strip(matrix, here + BLOCK)
    for m in range(0, BLOCK * columns, BLOCK):
        known = load_strip(matrix, strip + m)
        left -= known * load(matrix, pair + m)
        right -= known * load(matrix, pair + m + 1)
    store(matrix, here, left)
    store(matrix, here + BLOCK, right)


@inlined
def conditioned(
    matrix: Floats, inverse: Floats, n: int, prior: Any, done: int = 0
) -> tuple[Any, Any]:
    """Factorise the systems in place, and return each target's conditional mean and variance.

        mean = kᵀK⁻¹y = (L⁻¹k)ᵀ(L⁻¹y),    variance = k₀ − kᵀK⁻¹k = k₀ − (L⁻¹k)ᵀ(L⁻¹k).

    Args:
        matrix: K, k and y as the module describes. It is left holding L, L⁻¹k and L⁻¹y.
        inverse: receives 1 / L_jj in its row j.
        prior: the target's prior variance k₀. Like the two results, it is one row of lanes.
        done: so many rows, in whole panels, hold L already.
    """
    for j in range(done, n):
        for above in range(j & -BLOCK, j):
            store(matrix, entry(above, j), splat(0.0))
    for top in range(done, n + 2, BLOCK):
        panel = entry(top, 0)
        for j in range(0, min(top + BLOCK, n), BLOCK):
            pivots, here = entry(j, 0), entry(top, j)
            for row in range(0, BLOCK if j else 0, STRIP):
                for column in range(0, BLOCK, 2):
                    _subtract(matrix, here + BLOCK * column + row, panel + row, pivots + column, j)
            # The panel's columns j to j + 3 now depend only on each other.
            a, b = load_block(matrix, here), load_block(matrix, here + BLOCK)
            c, d = load_block(matrix, here + 2 * BLOCK), load_block(matrix, here + 3 * BLOCK)
            corner = entry(j, j)
            a = _finish(matrix, inverse, a, top, j, n)
            b = _finish(matrix, inverse, b - a * load(matrix, corner + 1), top, j + 1, n)
            c = c - a * load(matrix, corner + 2) - b * load(matrix, corner + BLOCK + 2)
            c = _finish(matrix, inverse, c, top, j + 2, n)
            d = d - a * load(matrix, corner + 3) - b * load(matrix, corner + BLOCK + 3)
            _finish(matrix, inverse, d - c * load(matrix, corner + 2 * BLOCK + 3), top, j + 3, n)
    mean = splat(0.0)
    for m in range(n):
        whitened = load(matrix, entry(n, m))
        mean += whitened * load(matrix, entry(n + 1, m))
        prior -= whitened * whitened
    return mean, prior


@inlined
def solve(matrix: Floats, inverse: Floats, n: int, which: int, solution: Floats) -> None:
    """After `conditioned`, substitute backwards through Lᵀ into the first n rows of `solution`.

    That gives the kriging weights K⁻¹k if `which` is 0, and K⁻¹y if it is 1.
    """
    for i in range(n):
        store(solution, i, load(matrix, entry(n + which, i)))
    for i in range(n - 1, -1, -1):
        solved, row = load(solution, i) * load(inverse, i), entry(i, 0)
        store(solution, i, solved)
        for j in range(i):
            store(solution, j, load(solution, j) - solved * load(matrix, row + BLOCK * j))
