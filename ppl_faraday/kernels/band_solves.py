"""Compiled loops that krige the multiscale field from neighbours, and differentiate the result.

One target has n neighbours, numbered 0 to n − 1, and is itself number n. The neighbours' noisy
values y and the field at the target have the joint covariance

    C = [K   k ]        C_ij = Σ_b a_ib a_jb ρ_b(i, j)        for i ≠ j,
        [kᵀ  k₀],       C_ii = (1 + ε) Σ_b a_ib² + σ_i².

The amplitudes a_ib and correlations ρ_b are those of `bands`, ε is `JITTER`, and σ_i² is the noise
variance, which is zero for the target. A missing neighbour has a = 0, σ² = 1 and y = 0, so that it
has no effect.

The loops solve `WIDTH` targets side by side, and release the GIL. Points and targets are the
records that `bands` describes.
"""

from typing import Any

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels import shared_neighbours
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
    """Fill `points`, of shape (points, FIELDS), with each point's record."""
    for i in range(len(points)):
        for axis in range(3):
            points[i, axis] = vectors[i, axis]
        for band in range(BANDS):
            points[i, AMPLITUDE + band] = amplitude[i, band]
        points[i, NOISE], points[i, VALUE] = noise[i], value[i]


@inlined
def _stride(n: int) -> int:
    """The rows of one field in the local copy. An odd number spreads fields over the cache."""
    return padded(n + 1) + 1


@inlined
def _gather(targets: Floats, points: Floats, neighbours: Ints, first: int, local: Floats) -> None:
    """Make a local copy of the neighbours and then the target, for `WIDTH` targets from `first`."""
    size, n = neighbours.shape
    stride = _stride(n)
    for lane in range(WIDTH):
        row = min(first + lane, size - 1)
        for i in range(n):
            point = neighbours[row, i]
            if point >= 0:
                for field in range(FIELDS):
                    local[np.uint32(field * stride + i), lane] = points[np.uint32(point), field]
            else:
                for field in range(FIELDS):
                    local[field * stride + i, lane] = 1.0 if field == NOISE else 0.0
        for field in range(NOISE):
            local[field * stride + n, lane] = targets[row, field]


@inlined
def _prior_variance(local: Floats, stride: int, i: int) -> Any:
    """(1 + ε) Σ_b a_ib², the field's variance at record i of a local copy."""
    total = splat(0.0)
    for band in range(BANDS):
        amplitude = load(local, (AMPLITUDE + band) * stride + i)
        total += amplitude * amplitude
    return total * (1 + JITTER)


@inlined
def _fill(local: Floats, matrix: Floats, n: int, spare: Floats) -> None:
    """Fill in K, k and y from a local copy."""
    stride = _stride(n)
    for top in range(0, n, BLOCK):
        for j in range(min(top + BLOCK - 1, n)):
            store_covariances(matrix, entry(top, j), local, j, local, top)
    for j in range(0, n, BLOCK):
        store_covariances(spare, j, local, n, local, j)
    for i in range(n):
        diagonal = _prior_variance(local, stride, i) + load(local, NOISE * stride + i)
        store(matrix, entry(i, i), diagonal)
        store(matrix, entry(n, i), load(spare, i))
        store(matrix, entry(n + 1, i), load(local, VALUE * stride + i))


@_compiled
def condition(
    targets: Floats, points: Floats, neighbours: Ints, moments: Floats, solutions: Floats
) -> None:
    """Predict the field at each target from its neighbours' values.

        mean = kᵀK⁻¹y,    variance = k₀ − kᵀK⁻¹k.

    It is quickest if consecutive targets have many `shared_neighbours`.

    Args:
        targets, points: records, of shapes (targets, FIELDS) and (points, FIELDS).
        neighbours: indices into `points`, shape (targets, n); negative means none.
        moments: receives the mean and the variance, shape (targets, 2).
        solutions: receives the kriging weights w = K⁻¹k and then α = K⁻¹y, as far as it has room.
            Its shape is (targets, 0 to 2, n).
    """
    size, n = neighbours.shape
    stride, (matrix, inverse) = _stride(n), workspace(n)
    local, scratch = zeros(FIELDS * stride), zeros(n + BLOCK)
    seats, start = shared_neighbours.empty(len(points), n), 0
    while start < size:
        group, theirs = shared_neighbours.next_group(seats, neighbours, start), neighbours[start:]
        if group.targets:
            shared_neighbours.factorise(seats, group, targets[start:], points)
        for offset in range(0, group.targets or WIDTH, WIDTH):
            first, lanes = start + offset, min(WIDTH, size - start - offset)
            if group.targets:
                left, mean, prior = shared_neighbours.fill(seats, group, theirs, offset, matrix)
            else:
                _gather(targets, points, neighbours, first, local)
                _fill(local, matrix, n, scratch)
                left, mean, prior = n, splat(0.0), _prior_variance(local, stride, n)
            change, variance = conditioned(matrix, inverse, left, prior)
            store(scratch, 0, mean + change)
            store(scratch, 1, variance)
            for lane in range(lanes):
                for which in range(2):
                    moments[first + lane, which] = scratch[which, lane]
            for which in range(solutions.shape[1]):
                solve(matrix, inverse, left, which, scratch)
                if group.targets:
                    shared_neighbours.complete(seats, group, theirs, offset, which, left, scratch)
                for lane in range(lanes):
                    for i in range(n):
                        solutions[first + lane, which, i] = scratch[i, lane]
        start += group.targets or WIDTH


@_compiled
def pull_back(
    targets: Floats,
    points: Floats,
    neighbours: Ints,
    solutions: Floats,
    cotangents: Floats,
    gradient: Floats,
) -> None:
    """Fill `gradient` with the derivatives of a function f of the moments that `condition` gave.

    This is the adjoint of `condition`, or its vector–Jacobian product. It takes g_m = ∂f/∂mean and
    g_v = ∂f/∂variance, which are `by_mean` and `by_variance` below.

    With w = K⁻¹k, α = K⁻¹y and d(K⁻¹) = −K⁻¹ dK K⁻¹, the moments have the differentials

        d mean     = d(kᵀK⁻¹y)      = αᵀdk − αᵀdK w + wᵀdy,
        d variance = d(k₀ − kᵀK⁻¹k) = dk₀ − 2 wᵀdk + wᵀdK w.

    Extend the vectors to the target, as u = (−w, 1) and α′ = (α, 0). Then in terms of the joint
    covariance, d mean = α′ᵀdC u + wᵀdy and d variance = uᵀdC u, and so

        df = vᵀdC u + g_m wᵀdy,    v = g_m α′ + g_v u.

    Only w and α are needed, and no system is solved again. As C is symmetric, f has the derivative
    W_ij = v_i u_j + v_j u_i by the covariance of a pair, and v_i u_i (`by_diagonal`) by C_ii. The
    chain rule through the module's formula for C, with ρ_b(i, i) = 1, gives

        ∂f/∂log a_ib = a_ib (Σ_j W_ij ρ_b(i, j) a_jb + 2ε v_i u_i a_ib),    j = 0, …, n,
        ∂f/∂log σ_i² = σ_i² v_i u_i,
        ∂f/∂y_i      = g_m w_i.

    `sums` is laid out like the local copy. It collects the derivatives by a, σ² and y, and the
    first two are then multiplied by a and σ².

    Args:
        targets, points, neighbours: as for `condition`.
        solutions: w and α from `condition`, shape (targets, 2, n).
        cotangents: g_m and g_v, shape (targets, 2).
        gradient: by the log amplitudes, log noise variance and value of each neighbour and then
            of the target; shape (targets, n + 1, BANDS + 2).
    """
    size, n = neighbours.shape
    stride = _stride(n)
    local, sums = zeros(FIELDS * stride), zeros(FIELDS * stride)
    v, u = zeros(stride), zeros(stride)
    for first in range(0, size, WIDTH):
        _gather(targets, points, neighbours, first, local)
        for lane in range(WIDTH):
            row = min(first + lane, size - 1)
            by_mean, by_variance = cotangents[row, 0], cotangents[row, 1]
            for i in range(n):
                u[i, lane] = -solutions[row, 0, i]
                v[i, lane] = by_mean * solutions[row, 1, i] - by_variance * solutions[row, 0, i]
                sums[VALUE * stride + i, lane] = by_mean * solutions[row, 0, i]
            u[n, lane], v[n, lane] = 1.0, by_variance
        for i in range(n + 1):
            by_diagonal = load(v, i) * load(u, i)
            store(sums, NOISE * stride + i, by_diagonal)
            for band in range(AMPLITUDE, NOISE):
                store(
                    sums,
                    band * stride + i,
                    2 * JITTER * by_diagonal * load(local, band * stride + i),
                )
        for i in range(n + 1):
            for j in range(0, i - i % STRIP, STRIP):
                _add_pairs(local, v, u, sums, stride, i, j, True)
            _add_pairs(local, v, u, sums, stride, i, i - i % STRIP, False)
        for place in range(AMPLITUDE * stride, VALUE * stride):
            store(sums, place, load(sums, place) * load(local, place))
        for lane in range(min(WIDTH, size - first)):
            for i in range(n + 1):
                for field in range(BANDS + 2):
                    place = (AMPLITUDE + field) * stride + i
                    gradient[first + lane, i, field] = sums[place, lane]


@inlined
def _add_pairs(
    local: Floats,
    v: Floats,
    u: Floats,
    sums: Floats,
    stride: int,
    i: int,
    j: int,
    both: bool,
) -> None:
    """Add W_ij ρ_b(i, j) a_jb to the derivative by a_ib, for the strip of records from j.

    If `both`, also add W_ij ρ_b(i, j) a_ib to the derivative by each a_jb. The strip that holds i
    itself goes without, since each of its records takes its own turn as i.
    """
    x, decay = first_band(squares(local, i, local, j))
    by_pair = load(v, i) * load_strip(u, j) + load_strip(v, j) * load(u, i)
    x *= by_pair
    for band in range(BANDS):
        decay, field = next_decay(decay, band), (AMPLITUDE + band) * stride
        term = (x * (1 << 2 * band) + by_pair) * decay
        store(sums, field + i, load(sums, field + i) + fold(term * load_strip(local, field + j)))
        if both:
            store(sums, field + j, load_strip(sums, field + j) + term * load(local, field + i))
