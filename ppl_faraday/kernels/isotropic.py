"""The covariance of the paper's isotropic field between two directions, and kriging with it.

The field's spherical harmonic coefficients are independent, with the variances C_l (Oppermann et
al. 2015, equation 23). So at an angle θ it has the covariance

    c(θ) = Σ_l (2l + 1) C_l P_l(cos θ) / 4π.

That sum is too slow to take for every pair, so it is tabulated as cubic pieces in

    x = √(1 − cos θ) up to 90°,    x = 2 − √(1 + cos θ) beyond.

x runs from 0 to 2, needs no inverse cosine, and is close to linear in θ at both ends. The functions
that read the table are compiled and release the GIL.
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

#: Turns the values at t = −1, 0, 1 and 2 into the coefficients of the cubic in t through them.
_CUBIC_THROUGH_NODES = np.linalg.inv(np.vander([-1.0, 0, 1, 2], increasing=True))
_compiled = compiled(fastmath=True, error_model="numpy")


class Kernel:
    """The covariance function c(θ) of a field with the spectrum `cl`. Its `variance` is c(0)."""

    def __init__(self, cl: Floats) -> None:
        lmax = len(cl) - 1
        pieces = 24 * max(lmax, 64)  # the table's error falls as their fourth power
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
        """Predict the field at each target from noisy values y at its neighbours alone.

        K is the covariance of y, noise included, and k that of y with the field at the target. The
        prediction is wᵀy, which `gather` evaluates for any y.

        Args:
            targets: unit vectors, shape (targets, 3).
            points, noise: the data's unit vectors and noise variances, (points, 3) and (points,).
            neighbours: indices into `points`, shape (targets, n); negative means none.

        Returns:
            The weights w = K⁻¹k in single precision, shape (targets, n), and the variance of the
            prediction's error, c(0) − kᵀK⁻¹k, shape (targets,).
        """
        weights = np.empty(neighbours.shape, np.float32)
        variance = np.empty(len(targets))
        # Pixels can outnumber the modes, so without this jitter K may be singular.
        noise = noise + 1e-7 * self.variance

        def part(start: int, stop: int) -> None:
            rows = slice(start, stop)
            outputs = weights[rows], variance[rows]
            _krige(self._table, targets[rows], points, noise, neighbours[rows], *outputs)

        thread_ranges(part, len(targets))
        # The floor keeps a variance above its rounding error.
        return weights, np.maximum(variance, 1e-9 * self.variance)


@njit(inline="always", fastmath=True)
def _position(cosine: float, pieces: int) -> float:
    """x at this cos θ, in units of one piece of the table."""
    root = np.sqrt(max(1.0 - abs(cosine), 0.0))
    return (root if cosine >= 0 else 2.0 - root) * (0.5 * pieces)


@njit(inline="always", fastmath=True)
def _lookup(table: Floats, position: float) -> float:
    """c(θ) at a `_position`, from the cubic of its piece."""
    i = np.uint32(position)
    t = position - i
    return table[i, 0] + t * (table[i, 1] + t * (table[i, 2] + t * table[i, 3]))


@_compiled
def _evaluate(table: Floats, cosines: Floats) -> Floats:
    """Overwrite each cos θ with c(θ)."""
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
    """The loop of `Kernel.krige`, which solves `WIDTH` targets side by side."""
    size, n = neighbours.shape
    (matrix, inverse), scratch, prior = workspace(n), zeros(n + 1), table[0, 0]
    x, y, z, positions = zeros(n + 1), zeros(n + 1), zeros(n + 1), zeros(n + 1)
    cosines = positions.reshape(-1)
    for first in range(0, size, WIDTH):
        for lane in range(WIDTH):
            row = min(first + lane, size - 1)
            for i in range(n):
                point = neighbours[row, i]
                # A missing neighbour has so much noise that it gets no weight.
                matrix[entry(i, i), lane] = prior + (noise[point] if point >= 0 else 1e30)
                x[i, lane], y[i, lane], z[i, lane] = (
                    points[point, 0],
                    points[point, 1],
                    points[point, 2],
                )
            x[n, lane], y[n, lane], z[n, lane] = targets[row, 0], targets[row, 1], targets[row, 2]
        for i in range(1, n + 1):
            for j in range(i):
                cosine = load(x, i) * load(x, j) + load(y, i) * load(y, j) + load(z, i) * load(z, j)
                store(positions, j, cosine)
            for j in range(i * WIDTH):
                cosines[j] = _position(cosines[j], len(table) - 1)
            start = np.uint64(entry(i, 0))
            for j in range(np.uint64(i)):
                for lane in range(WIDTH):
                    matrix[start + np.uint64(BLOCK) * j, lane] = _lookup(table, positions[j, lane])
        store(scratch, n, conditioned(matrix, inverse, n, splat(prior))[1])
        solve(matrix, inverse, n, 0, scratch)
        for lane in range(min(WIDTH, size - first)):
            variance[first + lane] = scratch[n, lane]
            for i in range(n):
                weights[first + lane, i] = scratch[i, lane]


@_compiled
def gather(weights: Floats, neighbours: Ints, values: Floats) -> Floats:
    """The predictions By at the targets, from `values` y at the points; shape (targets,).

    B is the sparse matrix whose row t has the `weights` of `Kernel.krige` in the columns
    `neighbours[t]`.
    """
    out = np.empty(len(weights))
    for row in range(len(weights)):
        total = 0.0
        for i in range(weights.shape[1]):
            total += weights[row, i] * values[np.uint32(max(neighbours[row, i], 0))]
        out[row] = total
    return out


@_compiled
def times_inverse(weights: Floats, neighbours: Ints, precision: Floats, values: Floats) -> Floats:
    """(I − B)ᵀ diag(precision) (I − B) values, for the B of `gather` whose targets are the points.

    Each row of B is read once, for both of its products.
    """
    out = np.zeros(len(weights))
    for row in range(len(weights)):
        prediction = 0.0
        for i in range(weights.shape[1]):
            prediction += weights[row, i] * values[np.uint32(max(neighbours[row, i], 0))]
        weighted = precision[row] * (values[row] - prediction)
        out[row] += weighted
        for i in range(weights.shape[1]):
            out[np.uint32(max(neighbours[row, i], 0))] -= weights[row, i] * weighted
    return out
