"""The Fisher information of the multiscale model, which gives the guide its covariance.

A row's term depends on the parameters through its predicted mean, its predicted variance and its
own law. The chain rule carries the information on those few numbers to the amplitudes and noise of
the row's neighbours.
"""

from typing import NamedTuple

import numpy as np

from ppl_faraday._stats import TINY
from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels import band_solves
from ppl_faraday.kernels.bands import BANDS
from ppl_faraday.kernels.compiling import compiled
from ppl_faraday.kernels.kriging import krige
from ppl_faraday.kernels.mixture import ScaleMixture
from ppl_faraday.multiscale.amplitude import LATITUDE_KNOTS, LAYERS
from ppl_faraday.multiscale.noise import NOISE_ADDED, NoiseParameters
from ppl_faraday.multiscale.problem import MultiscaleProblem, Parameters
from ppl_faraday.resources import thread_map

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

_NODES = 20  # few, since the information only sets the guide's covariance
_ROWS_AT_ONCE = 2048  # which bounds the memory of each thread
_DIFFERENCE = 1e-6  # the step of a forward difference in a law's logarithms
_USUAL = 3  # standard deviations; a best row that misses by more is in another class

#: The weight of the observed residual beside the quadrature. It changes nothing on average once
#: the model fits. Until then it keeps a class whose weight is far too small from overshooting.
_OBSERVED = 0.25
#: The quadrature reaches so many widths of the widest class, and of the narrowest at least.
_WIDEST_REACH, _LEAST_REACH = 3, 100

#: The least log share and log density. Below them, single precision's subnormal numbers are slow.
_LEAST_SHARE, _LEAST_DENSITY = -30, -50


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


class RowInformation(NamedTuple):
    """Each source's information on its mean and variance, and the laws' part in it.

    Attributes:
        on_moments: shape (sources, 2).
        as_variance: how much a change in each entry of its law acts as one in that variance.
        as_neighbour: the derivative of its log variance as a neighbour by each entry.
        rest: the information on all laws that is left besides, in the order of `Law.table`.
    """

    on_moments: Floats
    as_variance: Floats
    as_neighbour: Floats
    rest: Floats


def row_information(
    problem: MultiscaleProblem, law: NoiseParameters, mean: Floats, variance: Floats, count: Floats
) -> RowInformation:
    """The information, given each source's predicted `mean` and `variance`.

    Args:
        count: how many sources each stands for, which may be none.
    """
    rows, table, heavy = problem.rows, law.table(), problem.heavy
    (groups, width), best = table.shape, rows.leader[rows.source]
    nudged = [NoiseParameters.of_table(table + _DIFFERENCE * entry) for entry in np.eye(width)]
    leads = best == np.arange(len(best))
    residual = rows.rm - np.where(leads, mean[rows.source], rows.rm[best])
    on_moments, as_variance = np.zeros((len(best), 2)), np.zeros((len(best), width))

    def part(chosen: Ints) -> list[tuple[Ints, Floats]]:
        """Rows that all lead their sources, or none of which does."""
        own, other = rows.described(chosen), rows.described(best[chosen])
        leading, predicted = bool(leads[chosen[0]]), variance[rows.source[chosen]]

        def classes(own_law: NoiseParameters, best_law: NoiseParameters) -> ScaleMixture:
            if leading:
                first = own_law.extragalactic(own[0], heavy).widened(predicted)
            else:
                first = best_law.noise(*other)
                first = first._replace(
                    variance=first.variance * (1 - share(best_law, first.variance))
                )
            return first.plus(own_law.noise(*own))

        def share(best_law: NoiseParameters, noise: Floats | None = None) -> Floats:
            """How much of the best row's residual is its noise, and so not seen again."""
            noise = best_law.noise_variance(*other) if noise is None else noise
            return noise / (noise + predicted + best_law.variance_e(other[0]))

        changed = [classes(one, law) for one in nudged]
        changed += [] if leading else [classes(law, one) for one in nudged]
        by_moments, by_laws = _scores(classes(law, law), changed, residual[chosen])
        kinds, root = own[0], np.sqrt(count[rows.source[chosen], None, None]).astype(np.float32)
        by_moments, by_laws = by_moments * root, by_laws * root
        if leading:
            on_moments[chosen] = squares = np.sum(by_moments**2, axis=1, dtype=float)
            along = by_moments[:, None, :, 1] @ by_laws / (squares[:, None, 1:] + TINY)
            as_variance[chosen], by_laws = along[:, 0], by_laws - by_moments[..., 1:] * along
        else:
            reach = _USUAL * np.sqrt(law.noise_variance(*other) / share(law))
            miss = np.clip(residual[best[chosen]], -reach, reach)
            slopes = np.array([share(one) - share(law) for one in nudged]).T / _DIFFERENCE
            by_mean = miss * np.linalg.norm(by_moments[..., 0], axis=1)
            slopes = np.pad(by_mean[:, None, None] * slopes[:, None], ((0, 0), (0, 0), (width, 0)))
            by_laws = np.concatenate([by_laws, slopes], axis=1)
            kinds = kinds * groups + other[0]
        blocks = []
        for kind in np.unique(kinds):
            block = by_laws[kinds == kind].reshape(-1, len(changed)).astype(float, copy=False)
            owners = np.array([kind] if leading else divmod(kind, groups))
            blocks.append(((width * owners[:, None] + np.arange(width)).ravel(), block.T @ block))
        return blocks

    order = np.lexsort([rows.group[best], rows.group])
    order = order[count[rows.source[order]] > 0]
    parts = [
        alike[start : start + _ROWS_AT_ONCE]
        for alike in (order[leads[order]], order[~leads[order]])
        for start in range(0, len(alike), _ROWS_AT_ONCE)
    ]
    rest = np.zeros((table.size, table.size))
    for blocks in thread_map(part, parts):
        for columns, block in blocks:
            np.add.at(rest, np.ix_(columns, columns), block)
    first = rows.described(rows.leader)
    logs = np.log([one.variance_e(first[0]) + one.noise_variance(*first) for one in (law, *nudged)])
    as_neighbour = (logs[1:] - logs[0]).T / _DIFFERENCE
    return RowInformation(on_moments[rows.leader], as_variance[rows.leader], as_neighbour, rest)


def _scores(
    classes: ScaleMixture, changed: list[ScaleMixture], observed: Floats
) -> tuple[Floats, Floats]:
    """The scores at each node, times the root of its weight; shape (rows, nodes, parameters).

    The first are by the mean and by a variance added to every class. The second are by the
    parameters whose small changes gave `changed`.
    """
    # The nodes are even near zero, and then geometric out to beyond the widest class.
    unit = np.sqrt(classes.variance.min(axis=0))
    step = np.arcsinh(_WIDEST_REACH * np.sqrt(NOISE_ADDED.max()) / unit + _LEAST_REACH) / _NODES
    nodes = (np.arange(_NODES)[:, None] + 0.5) * step
    residual = np.vstack([np.sinh(nodes), observed / unit]).astype(np.float32)
    precision = (unit**2 / classes.variance).astype(np.float32)[:, None]
    squares = precision * residual**2
    exponent = classes.log_weight.astype(np.float32)[:, None] + 0.5 * (np.log(precision) - squares)
    largest = exponent.max(axis=0)
    shares = np.exp(np.maximum(exponent - largest, _LEAST_SHARE))
    total = shares.sum(axis=0)
    density = total[:-1] * np.exp(np.maximum(largest[:-1], _LEAST_DENSITY)) / np.sqrt(2 * np.pi)
    weight = (1 - _OBSERVED) * 2 * step * np.cosh(nodes) * density
    shares *= (np.sqrt(np.vstack([weight, np.full(len(unit), _OBSERVED)])) / total).astype(
        np.float32
    )

    by_log_variance = 0.5 * shares * (squares - 1)
    by_mean = np.sum(shares * precision, axis=0) * residual / unit
    by_variance = np.sum(by_log_variance * precision, axis=0) / unit**2
    slopes = np.empty((len(changed), 2, *classes.variance.shape), np.float32)
    for slope, other in zip(slopes, changed, strict=True):
        slope[0] = (other.variance / classes.variance - 1) / _DIFFERENCE
        slope[1] = (other.log_weight - classes.log_weight) / _DIFFERENCE
    by_class = np.ascontiguousarray(np.concatenate([by_log_variance, shares]).T)
    slopes = np.ascontiguousarray(slopes.reshape(len(changed), -1, len(unit)).T)
    return np.stack([by_mean.T, by_variance.T], axis=-1), by_class @ slopes
