"""Kriging of the multiscale field at any targets, for one set of parameters or for many draws.

Both give the mean kᵀK⁻¹y and the variance k₀ − kᵀK⁻¹k, in the notation of `band_solves`. `krige`
shares that module's loop among the threads. `krige_draws` has a loop of its own, in which a row of
lanes holds `WIDTH` draws at one target. Those share its neighbours, so the correlations are worked
out once, and a point's numbers are read in the order in which they are stored. A target also keeps
much of the previous target's factorisation.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels import band_solves
from ppl_faraday.kernels.bands import BANDS, FIELDS, first_band, next_decay
from ppl_faraday.kernels.cholesky import JITTER, conditioned, entry, padded
from ppl_faraday.kernels.compiling import compiled, inlined
from ppl_faraday.kernels.lanes import BLOCK, WIDTH, load, splat, store, zeros
from ppl_faraday.resources import thread_map

#: The targets in one thread's job. Rounding depends on which are solved together, so it is fixed.
_AT_ONCE = 4096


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

    def of(self, targets: Any) -> "Kriged":
        """Those at some of the targets."""
        return Kriged._make(values[targets] for values in self)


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

    def part(start: int) -> None:
        rows = slice(start, start + _AT_ONCE)
        band_solves.condition(targets[rows], points, neighbours[rows], moments[rows], solved[rows])

    thread_map(part, range(0, size, _AT_ONCE))
    return Kriged(moments[:, 0], moments[:, 1], solved)


def derivatives(targets: Floats, points: Floats, neighbours: Ints, by_moments: Floats) -> Floats:
    """The derivatives of a function of each target's mean and variance, for each target apart.

    Args:
        targets, points, neighbours: as for `krige`.
        by_moments: the functions' derivatives by the mean and the variance; shape (targets, 2).

    Returns:
        Those by the log amplitudes, the log noise variance and the value of each neighbour, and
        then of the target itself; shape (targets, n + 1, BANDS + 2).
    """
    solutions = krige(targets, points, neighbours, solutions=2).solutions
    gradient = np.empty((len(targets), neighbours.shape[1] + 1, BANDS + 2))
    band_solves.pull_back(targets, points, neighbours, solutions, by_moments, gradient)
    return gradient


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

    def in_lanes(values: Floats) -> Floats:
        """The draws on the last axis as whole rows of lanes."""
        if spare := -draws % WIDTH:
            values = np.concatenate([values, np.ones((*values.shape[:-1], spare))], axis=-1)
        return np.ascontiguousarray(values)

    at_targets = np.ascontiguousarray(targets), in_lanes(np.exp(log_amplitude))
    at_points = vectors, in_lanes(np.exp(points[0])), in_lanes(points[1]), in_lanes(points[2])
    moments = np.empty((2, len(targets), at_targets[1].shape[-1]))
    neighbours, kept = _lasting_first(np.ascontiguousarray(neighbours, np.int32), len(vectors))
    _condition_draws(*at_targets, *at_points, neighbours, kept, moments)
    return moments.transpose(0, 2, 1)[:, :draws]


@compiled()
def _lasting_first(neighbours: Ints, points: int) -> tuple[Ints, Ints]:
    """Reorder each target's neighbours so that many of the first are those of the previous target.

    The rows of the Cholesky factor that belong to those need not be worked out again. Among the
    rest, the neighbours that the following targets will keep longest come first.

    Returns:
        The neighbours, and for each target how many are kept in place, in whole panels.
    """
    size, n = neighbours.shape
    # Going backward, find the last target of the unbroken run that has each of these neighbours.
    until, last = np.empty((size, n), np.int32), np.empty(points, np.int32)
    seen = np.full(points, -1, np.int32)
    for target in range(size - 1, -1, -1):
        for i in range(n):
            point, until[target, i] = neighbours[target, i], -1
            if point >= 0:
                last[point] = last[point] if seen[point] == target + 1 else target
                seen[point], until[target, i] = target, last[point]
    ordered, kept, ends = np.empty((size, n), np.int32), np.zeros(size, np.int64), np.full(n, -1)
    kept_by = np.full(points, -1, np.int32)  # the latest target that kept each point in its place
    for target in range(size):
        count = 0
        while count < n and ends[count] >= target:
            count += 1
        count = kept[target] = count & -BLOCK
        for i in range(count):
            ordered[target, i] = ordered[target - 1, i]
            kept_by[ordered[target, i]] = target
        for i in range(n):
            point, place = neighbours[target, i], count
            if point < 0 or kept_by[point] != target:
                while place > kept[target] and ends[place - 1] < until[target, i]:
                    ordered[target, place] = ordered[target, place - 1]
                    ends[place], place = ends[place - 1], place - 1
                ordered[target, place], ends[place], count = point, until[target, i], count + 1
    return ordered, kept


@inlined
def _correlate(places: Floats, first: int, n: int, correlations: Floats) -> None:
    """Fill in ρ_b(i, j) for j < i and `first` ≤ i ≤ n, from `places` of shape (3, points).

    It lies in lane j % WIDTH of row (i × width + j // WIDTH) × BANDS + b of `correlations`.
    """
    width = places.shape[1] // WIDTH
    for i in range(first, n + 1):
        for j in range((i + WIDTH - 1) // WIDTH):
            square = splat(0.0)
            for axis in range(3):
                gap = load(places, axis * width + j) - places[axis, i]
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
    theirs: Floats,
    noise: Floats,
    value: Floats,
    neighbours: Ints,
    kept: Ints,
    moments: Floats,
) -> None:
    """Predict each target from its neighbours, in every draw.

    Args:
        targets, amplitudes: unit vectors, and shape (targets, BANDS, draws).
        vectors, theirs: the same for the points.
        noise, value: of the points' measurements, shape (points, draws).
        neighbours, kept: from `_lasting_first`.
        moments: receives the means and variances, shape (2, targets, draws).
    """
    (size, n), rows = neighbours.shape, amplitudes.shape[2] // WIDTH
    width, length = n // WIDTH + 1, entry(padded(n + 2), 0)
    places, correlations = np.zeros((3, width * WIDTH)), zeros((n + 1) * width * BANDS)
    # Each row of draws has its own amplitudes and factor, which last from target to target.
    all_local = zeros(rows * (n + 1) * BANDS).reshape(rows, (n + 1) * BANDS, WIDTH)
    matrices = zeros(rows * length).reshape(rows, length, WIDTH)
    inverses = zeros(rows * padded(n)).reshape(rows, padded(n), WIDTH)
    for target in range(size):
        done = kept[target]
        for axis in range(3):
            for i in range(done, n):
                places[axis, i] = vectors[neighbours[target, i], axis] if len(vectors) else 0.0
            places[axis, n] = targets[target, axis]
        _correlate(places, done, n, correlations)
        for row in range(rows):
            local, matrix = all_local[row], matrices[row]
            for i in range(done, n + 1):
                point = np.int64(neighbours[target, i]) if i < n else target
                prior, first = splat(0.0), point * BANDS * rows + row
                for band in range(BANDS):
                    amplitude = splat(0.0)  # that of a missing neighbour
                    if i == n:
                        amplitude = load(amplitudes, first + band * rows)
                    elif point >= 0:
                        amplitude = load(theirs, first + band * rows)
                    store(local, i * BANDS + band, amplitude)
                    prior += amplitude * amplitude * (1 + JITTER)
                for j in range(i):
                    pair, total = np.uint32((i * width + j // WIDTH) * BANDS), splat(0.0)
                    for band in range(BANDS):
                        both = load(local, i * BANDS + band) * load(local, j * BANDS + band)
                        total += both * correlations[np.uint32(pair + band), np.uint32(j % WIDTH)]
                    store(matrix, entry(i, 0) + entry(0, j), total)
                if i < n:
                    added = load(noise, point * rows + row) if point >= 0 else splat(1.0)
                    store(matrix, entry(i, i), prior + added)
            for i in range(n):
                point = np.int64(neighbours[target, i])
                measured = load(value, point * rows + row) if point >= 0 else splat(0.0)
                store(matrix, entry(n + 1, i), measured)
            mean, variance = conditioned(matrix, inverses[row], n, prior, done)
            store(moments, target * rows + row, mean)
            store(moments, (size + target) * rows + row, variance)
