"""The field's covariance between two directions, Σ (2l + 1) C_l P_l(cos θ) / 4π, as a table.

The table holds cubic pieces in a variable x that runs from 0 (the same direction) to 2
(opposite directions), and is close to linear in θ at both ends. The functions that read it
are compiled and release the GIL.
"""

import ducc0
import numpy as np
from numba import njit

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.cholesky import conditioned, entry, solve, workspace
from ppl_faraday.kernels.compiling import compiled
from ppl_faraday.kernels.lanes import BLOCK, WIDTH, load, splat, store, zeros
from ppl_faraday.resources import thread_ranges
from ppl_faraday.sphere.harmonics import modes

#: The table's pieces, for at least so many multipoles. Its error falls as their fourth power.
_PIECES_PER_MULTIPOLE, _FEWEST_MULTIPOLES = 24, 64
_CUBIC_THROUGH_NODES = np.linalg.inv(np.vander([-1.0, 0, 1, 2], increasing=True))
_compiled = compiled(fastmath=True, error_model="numpy")
#: Shares of the field's variance. Pixels can outnumber the modes, so the kernel alone may be
#: singular without the first. The second keeps a prediction's variance above its rounding.
_JITTER, _LEAST_VARIANCE = 1e-7, 1e-9
_INFINITE = 1e30  # the noise of a missing neighbour


class Kernel:
    """The covariance function of an isotropic field with spectrum `cl`."""

    def __init__(self, cl: Floats) -> None:
        lmax = len(cl) - 1
        pieces = _PIECES_PER_MULTIPOLE * max(lmax, _FEWEST_MULTIPOLES)
        x = np.linspace(0, 2, pieces + 1)
        from_pole = 2 * np.arcsin(np.minimum(x, 2 - x) / np.sqrt(2))
        nodes = ducc0.sht.alm2leg(
            alm=(cl * np.sqrt(modes(lmax) / (4 * np.pi))).astype(complex)[None],
            lmax=lmax,
            theta=np.where(x <= 1, from_pole, np.pi - from_pole),
            mval=np.zeros(1, np.uint64),
            mstart=np.zeros(1, np.uint64),
        )[0, :, 0].real
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(nodes, (1, 2), "reflect"), 4)
        self._table = np.ascontiguousarray(windows @ _CUBIC_THROUGH_NODES.T)
        self.variance = float(nodes[0])

    def matrix(self, left: Floats, right: Floats) -> Floats:
        """The covariance between two sets of unit vectors, shape (left, right)."""
        return _evaluate(self._table, (left @ right.T).ravel()).reshape(len(left), len(right))

    def krige(
        self, targets: Floats, points: Floats, noise: Floats, neighbours: Ints
    ) -> tuple[Floats, Floats]:
        """Predict the field at each target from noisy values at its neighbours alone.

        Args:
            targets: unit vectors, shape (targets, 3).
            points, noise: unit vectors and noise variances of the data.
            neighbours: indices into `points`, shape (targets, k); negative means none.

        Returns:
            The weights of the neighbours, shape (targets, k), and the variance of the
            prediction's error, shape (targets,).
        """
        weights = np.empty(neighbours.shape, np.float32)
        variance = np.empty(len(targets))
        noise = noise + _JITTER * self.variance

        def part(start: int, stop: int) -> None:
            rows = slice(start, stop)
            outputs = weights[rows], variance[rows]
            _krige(self._table, targets[rows], points, noise, neighbours[rows], *outputs)

        thread_ranges(part, len(targets))
        return weights, np.maximum(variance, _LEAST_VARIANCE * self.variance)


@njit(inline="always", fastmath=True)
def _position(cosine: float, pieces: int) -> float:
    root = np.sqrt(max(1.0 - abs(cosine), 0.0))
    return (root if cosine >= 0 else 2.0 - root) * (0.5 * pieces)


@njit(inline="always", fastmath=True)
def _lookup(table: Floats, position: float) -> float:
    i = np.uint32(position)
    t = position - i
    return table[i, 0] + t * (table[i, 1] + t * (table[i, 2] + t * table[i, 3]))


@_compiled
def _evaluate(table: Floats, cosines: Floats) -> Floats:
    for i in range(len(cosines)):
        cosines[i] = _lookup(table, _position(cosines[i], len(table) - 1))
    return cosines


@_compiled
def _krige(
    table: Floats,
    targets: Floats,
    points: Floats,
    noise: Floats,
    neighbours: Ints,
    weights: Floats,
    variance: Floats,
) -> None:
    """Solve `WIDTH` targets side by side."""
    size, k = neighbours.shape
    (matrix, inverse), found, prior = workspace(k), zeros(k + 1), table[0, 0]
    x, y, z, positions = zeros(k + 1), zeros(k + 1), zeros(k + 1), zeros(k + 1)
    cosines = positions.reshape(-1)
    for first in range(0, size, WIDTH):
        for lane in range(WIDTH):
            row = min(first + lane, size - 1)
            for i in range(k):
                point = neighbours[row, i]
                matrix[entry(i, i), lane] = prior + (noise[point] if point >= 0 else _INFINITE)
                x[i, lane], y[i, lane], z[i, lane] = (
                    points[point, 0],
                    points[point, 1],
                    points[point, 2],
                )
            x[k, lane], y[k, lane], z[k, lane] = targets[row, 0], targets[row, 1], targets[row, 2]
        for i in range(1, k + 1):
            for j in range(i):
                cosine = load(x, i) * load(x, j) + load(y, i) * load(y, j) + load(z, i) * load(z, j)
                store(positions, j, cosine)
            for j in range(i * WIDTH):
                cosines[j] = _position(cosines[j], len(table) - 1)
            start = np.uint64(entry(i, 0))
            for j in range(np.uint64(i)):
                for lane in range(WIDTH):
                    matrix[start + np.uint64(BLOCK) * j, lane] = _lookup(table, positions[j, lane])
        store(found, k, conditioned(matrix, inverse, k, splat(prior))[1])
        solve(matrix, inverse, k, 0, found)
        for lane in range(min(WIDTH, size - first)):
            variance[first + lane] = found[k, lane]
            for i in range(k):
                weights[first + lane, i] = found[i, lane]


@_compiled
def gather(weights: Floats, neighbours: Ints, values: Floats) -> Floats:
    """Apply the weights of `Kernel.krige` to values at the points."""
    out = np.empty(len(weights))
    for row in range(len(weights)):
        total = 0.0
        for i in range(weights.shape[1]):
            total += weights[row, i] * values[np.uint32(max(neighbours[row, i], 0))]
        out[row] = total
    return out


@_compiled
def scatter(weights: Floats, neighbours: Ints, values: Floats) -> Floats:
    """The transpose of `gather`, where the targets are the points themselves."""
    out = np.zeros(len(weights))
    for row in range(len(weights)):
        value = values[row]
        for i in range(weights.shape[1]):
            out[np.uint32(max(neighbours[row, i], 0))] += weights[row, i] * value
    return out
