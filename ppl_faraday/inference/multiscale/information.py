"""The Fisher information of the multiscale model, which gives the guide its covariance.

A row's term depends on the parameters through its predicted mean, its predicted variance and its
own law. The chain rule carries the information on those few numbers to the amplitudes and noise of
the row's neighbours.
"""

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.inference.multiscale.row_information import row_information
from ppl_faraday.models.amplitude import LATITUDE_KNOTS, LAYERS
from ppl_faraday.models.sources import MultiscaleProblem, Parameters
from ppl_faraday.sky import band_solves
from ppl_faraday.sky.bands import BANDS
from ppl_faraday.sky.compiling import compiled
from ppl_faraday.sky.kriging import krige
from ppl_faraday.threads import thread_map

_AT_ONCE = 1024  # sources

#: Derivatives are dropped that, over all sources, could add this little to the information. The
#: priors' own is about 1.
_NEGLIGIBLE = 0.05

#: A catalogue of this many rows counts whole, and of a larger one √(this × rows) are sampled. The
#: sample grows, since the information on the knots then outweighs their prior ever more.
_WHOLE, _WHOLE_ALONE = 10_000, 40_000

#: The fewest sources that are sampled near each knot of the latitude profile, if there are so many.
_AT_A_LATITUDE = 300

# What a parameter can act through at a point, after the bands' log amplitudes.
_NOISE, _FIRST_LAYER = BANDS, BANDS + 1
_TILE = 16  # rows that are mirrored together, and stay in the cache


def sampled(problem: MultiscaleProblem, rng: np.random.Generator, *, alone: bool) -> Floats:
    """For a sample of the sources, how many each stands for; zero for the others.

    It takes every so many in their NESTED order, and so is spread as they are.

    Args:
        alone: whether the information will be used as it is, and not averaged with others'.
    """
    rows = problem.rows
    latitude = problem.features.columns[:, 1 : 1 + len(LATITUDE_KNOTS)].argmax(axis=1)
    stride = np.bincount(latitude)[latitude] // _AT_A_LATITUDE
    by_group = np.rint(
        np.sqrt(np.bincount(rows.group) / (_WHOLE_ALONE if alone else _WHOLE))
    ).astype(int)
    np.minimum.at(stride, rows.source, by_group[rows.group])
    stride = np.maximum(stride, 1)
    return np.where((np.arange(len(stride)) + rng.integers(2**31)) % stride, 0.0, stride)


def information(
    problem: MultiscaleProblem, parameters: Parameters, count: Floats | None = None
) -> Floats:
    """The information on the flat parameters, from all sources or from the `sampled` ones."""
    rows, features, (amplitudes, law) = problem.rows, problem.features, parameters
    points, group = problem.points(parameters), rows.group[rows.leader]
    count = np.ones(len(points)) if count is None else count
    chosen, moments = np.flatnonzero(count), np.ones((2, len(points)))
    targets, neighbours = points[chosen], problem.graph.neighbours[chosen]
    moments[0, chosen], moments[1, chosen], solutions = krige(targets, points, neighbours, 2)

    own = row_information(problem, law, moments[0], moments[1], count)
    first_knot = amplitudes.coefficients.size + amplitudes.loading.size
    first_law = first_knot + len(amplitudes.knots)
    size, members = first_law + len(own.rest), np.column_stack([neighbours, chosen])
    by_band = features.columns, features.fields(amplitudes.knots)
    starts = np.searchsorted(features.cell // LAYERS, np.arange(len(points) + 1, dtype=np.uint32))
    by_knot = starts, features.knot, features.weight, problem.knot_layer
    by_law = first_law + own.as_variance.shape[1] * group, np.ascontiguousarray(own.as_neighbour)
    least = np.sqrt(_NEGLIGIBLE / len(chosen))

    def moment(which: int) -> Floats:
        total, cotangents = np.zeros((size, size)), np.zeros((len(chosen), 2))
        cotangents[:, which] = np.sqrt(own.on_moments[chosen, which])
        direct = cotangents[:, 1:] * own.as_variance[chosen]
        for start in range(0, len(chosen), _AT_ONCE):
            part = slice(start, start + _AT_ONCE)
            slots = np.arange(members[part].size, dtype=np.int32).reshape(-1, members.shape[1])
            gradient = np.zeros((slots.size, BANDS + 2))
            given = neighbours[part], solutions[part], cotangents[part], slots
            band_solves.pull_back(targets[part], points, *given, gradient)
            gradient = np.hstack([gradient[:, :-1], gradient[:, :BANDS] @ amplitudes.loading.T])
            slopes = by_band, by_knot, by_law, direct[part]
            _add_squares(members[part], gradient, *slopes, least, total)
        return total

    total, other = thread_map(moment, range(2))
    total += other
    _mirror(total)
    total[first_law:, first_law:] += own.rest
    return total


@compiled(fastmath=True)
def _add_squares(
    members: Ints,
    gradient: Floats,
    by_band: tuple[Floats, Floats],
    by_knot: tuple[Ints, Ints, Floats, Ints],
    by_law: tuple[Ints, Floats],
    direct: Floats,
    least: float,
    total: Floats,
) -> None:
    """Add the outer product of each target's derivatives to the lower triangle of `total`.

    Args:
        members: each target's neighbours, and then itself.
        gradient: its derivatives by what a parameter can act through at each of those.
        by_band: what the coefficients multiply at each point, and then the loadings.
        by_knot: where each point's entries start, their knots and weights, and the knots' layers.
        by_law: each point's first entry of the laws, and the slopes of its log variance.
        direct: each target's derivatives by its own law.
    """
    row, used = np.zeros(len(total)), np.empty(len(total), np.uint32)
    packed, (starts, knots, weights, layers) = np.empty(len(total)), by_knot
    for target in range(len(members)):
        for i, point in enumerate(members[target]):
            if point < 0:
                continue
            own, first = np.uint64(target * members.shape[1] + i), np.uint64(0)
            for factors in by_band:
                for column in range(np.uint64(factors.shape[1])):
                    factor = factors[np.uint32(point), column]
                    if factor:
                        for band in range(np.uint64(BANDS)):
                            row[first + band] += factor * gradient[own, band]
                    first += np.uint64(BANDS)
            for entry in range(np.uint64(starts[point]), np.uint64(starts[point + 1])):
                layer = np.uint32(_FIRST_LAYER + layers[knots[entry]])
                row[first + knots[entry]] += weights[entry] * gradient[own, layer]
            first = np.uint64(by_law[0][point])
            for entry in range(np.uint64(direct.shape[1])):
                row[first + entry] += by_law[1][np.uint32(point), entry] * gradient[own, _NOISE]
        for i in range(direct.shape[1]):
            row[by_law[0][members[target, -1]] + i] += direct[target, i]
        count = 0
        for column in range(len(row)):
            if abs(row[column]) > least:
                used[count], packed[count] = column, row[column]
                count += 1
        row[:] = 0
        for i in range(count):
            line, value = total[used[i]], packed[i]
            for j in range(i + 1):
                line[used[j]] += value * packed[j]


@compiled()
def _mirror(matrix: Floats) -> None:
    """Copy the lower triangle to the upper."""
    for first in range(0, len(matrix), _TILE):
        for j in range(len(matrix)):
            for i in range(max(first, j + 1), min(first + _TILE, len(matrix))):
                matrix[j, i] = matrix[i, j]
