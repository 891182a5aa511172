"""The Fisher information of the multiscale model, which gives the guide its covariance.

A source's term of the likelihood depends on the parameters θ through its predicted mean m, its
predicted variance s, and its own noise parameters. Its mixture is symmetric, so m is uncorrelated
with the others, and

    F = Σ_sources (I_m ∇m ∇mᵀ + I_s g gᵀ) + R,    g = ∇s + u.

I_m and I_s are the term's information on m and on s, and ∇ reaches the amplitudes and the noise of
its neighbours. u is the part of a change in its own noise parameters that acts like a change in s.
R is what remains of the information on those parameters, with that of the repeated rows.

A companion counts as such a term with the probability that it is unrelated to its primary. With
the other probability it counts as a term of the same form whose s is its semivariance.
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
from ppl_faraday.kernels.mixture_loops import match_moments
from ppl_faraday.multiscale.amplitude import LATITUDE_KNOTS, LAYERS
from ppl_faraday.multiscale.companion_information import companion_information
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
_NOISE, _VALUE, _FIRST_LAYER = BANDS, BANDS + 1, BANDS + 2
_TILE = 16  # rows that are mirrored together, and stay in the cache

_NODES = 20  # few, since the information only sets the guide's covariance
_ROWS_AT_ONCE = 2048  # which bounds the memory of each thread
_DIFFERENCE = 1e-6  # the step of a forward difference in the parameters' logarithms
_USUAL = 3  # standard deviations; a best row that misses by more is in another class

#: The weight of the observed residual beside the quadrature. It changes nothing on average once
#: the model fits. Until then it keeps a class whose weight is far too small from overshooting.
_OBSERVED = 0.25
#: The quadrature reaches so many widths of the widest class, and of the narrowest at least.
_WIDEST_REACH, _LEAST_REACH = 3, 100

#: The least log share and log density. Below them, single precision's subnormal numbers are slow.
_LEAST_SHARE, _LEAST_DENSITY = -30, -50


class RowInformation(NamedTuple):
    """The ingredients of F that belong to the rows' own terms.

    Attributes:
        on_moments: I_m and I_s; shape (sources, 2).
        as_variance: u, for each of the noise parameters of the source's group.
        rest: R, in the order of `NoiseParameters.table`.
    """

    on_moments: Floats
    as_variance: Floats
    rest: Floats


def row_information(
    problem: MultiscaleProblem,
    noise: NoiseParameters,
    mean: Floats,
    variance: Floats,
    count: Floats,
) -> RowInformation:
    """The information in each row's own term, given each source's predicted mean and variance.

    It is the expected outer product of the scores, E[∇ log p ∇ log pᵀ], by a quadrature over the
    row's residual. A repeated row is taken as its difference from its source's best row.

    Args:
        count: how many sources each stands for, which may be none.
    """
    rows, table, heavy = problem.rows, noise.table(), problem.heavy
    (groups, width), best = table.shape, rows.best_row[rows.source]
    nudged = [NoiseParameters.of_table(table + _DIFFERENCE * entry) for entry in np.eye(width)]
    leads = best == np.arange(len(best))
    residual = rows.rm - np.where(leads, mean[rows.source], rows.rm[best])
    on_moments, as_variance = np.zeros((len(best), 2)), np.zeros((len(best), width))

    def of_batch(chosen: Ints) -> list[tuple[Ints, Floats]]:
        """Rows that all lead their sources, or none of which does."""
        columns, of_best = rows.noise_columns(chosen), rows.noise_columns(best[chosen])
        leading, predicted = bool(leads[chosen[0]]), variance[rows.source[chosen]]

        def classes(row_noise: NoiseParameters, best_noise: NoiseParameters) -> ScaleMixture:
            if leading:
                first = row_noise.extragalactic(columns[0], heavy).widened(predicted)
            else:
                first = best_noise.measurement(*of_best)
                first = first._replace(
                    variance=first.variance * (1 - share(best_noise, first.variance))
                )
            return first.plus(row_noise.measurement(*columns))

        def share(best_noise: NoiseParameters, variance: Floats | None = None) -> Floats:
            """How much of the best row's residual is its noise, and so not seen again."""
            if variance is None:
                variance = best_noise.measurement_variance(*of_best)
            return variance / (variance + predicted + best_noise.variance_e(of_best[0]))

        changed = [classes(one, noise) for one in nudged]
        changed += [] if leading else [classes(noise, one) for one in nudged]
        by_moments, by_noise = _scores(classes(noise, noise), changed, residual[chosen])
        kinds, source = columns[0], rows.source[chosen]
        weight = count[source] * (1 - leading * rows.host_prior[source])
        root = np.sqrt(weight[:, None, None]).astype(np.float32)
        by_moments, by_noise = by_moments * root, by_noise * root
        if leading:
            on_moments[chosen] = squares = np.sum(by_moments**2, axis=1, dtype=float)
            along = by_moments[:, None, :, 1] @ by_noise / (squares[:, None, 1:] + TINY)
            as_variance[chosen], by_noise = along[:, 0], by_noise - by_moments[..., 1:] * along
        else:
            reach = _USUAL * np.sqrt(noise.measurement_variance(*of_best) / share(noise))
            miss = np.clip(residual[best[chosen]], -reach, reach)
            slopes = np.array([share(one) - share(noise) for one in nudged]).T / _DIFFERENCE
            by_mean = miss * np.linalg.norm(by_moments[..., 0], axis=1)
            slopes = np.pad(by_mean[:, None, None] * slopes[:, None], ((0, 0), (0, 0), (width, 0)))
            by_noise = np.concatenate([by_noise, slopes], axis=1)
            kinds = kinds * groups + of_best[0]
        blocks = []
        for kind in np.unique(kinds):
            block = by_noise[kinds == kind].reshape(-1, len(changed)).astype(float, copy=False)
            owners = np.array([kind] if leading else divmod(kind, groups))
            blocks.append(((width * owners[:, None] + np.arange(width)).ravel(), block.T @ block))
        return blocks

    order = np.lexsort([rows.group[best], rows.group])
    order = order[count[rows.source[order]] > 0]
    batches = [
        alike[start : start + _ROWS_AT_ONCE]
        for alike in (order[leads[order]], order[~leads[order]])
        for start in range(0, len(alike), _ROWS_AT_ONCE)
    ]
    rest = np.zeros((table.size, table.size))
    for blocks in thread_map(of_batch, batches):
        for entries, block in blocks:
            np.add.at(rest, np.ix_(entries, entries), block)
    return RowInformation(on_moments[rows.best_row], as_variance[rows.best_row], rest)


def _as_neighbours(problem: MultiscaleProblem, noise: NoiseParameters) -> Floats:
    """The derivatives of each source's log variance and value as a neighbour.

    They are by the noise parameters of its group, and have the shape (sources, 2, parameters).
    """
    table, best = noise.table(), problem.rows.measurements(problem.rows.best_row)

    def matched(change: Floats) -> Floats:
        classes = NoiseParameters.of_table(table + change).class_table(problem.heavy)
        variance, value = match_moments(np.ascontiguousarray(classes), best, *problem.frozen[:2])
        return np.column_stack([np.log(variance), value])

    base = matched(0 * table)
    slopes = np.empty((*base.shape, table.shape[1]))
    for entry, change in enumerate(_DIFFERENCE * np.eye(table.shape[1])):
        slopes[..., entry] = (matched(change) - base) / _DIFFERENCE
    return slopes


def _scores(
    classes: ScaleMixture, changed: list[ScaleMixture], observed: Floats
) -> tuple[Floats, Floats]:
    """The scores at each node, times the root of its weight; shape (rows, nodes, parameters).

    A mixture's score is its classes' scores, averaged with their posterior probabilities π_c: it is
    π_c (r² / v_c − 1) / 2 by log v_c, and π_c by log w_c.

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
    """F, from all sources or from the `sampled` ones, in the order of `Parameters.flat`.

    Args:
        count: how many sources each stands for.
    """
    rows, features, (amplitudes, noise) = problem.rows, problem.features, parameters
    points, group = problem.points(parameters), rows.group[rows.best_row]
    count = np.ones(len(points)) if count is None else count
    chosen, moments = np.flatnonzero(count), np.ones((2, len(points)))
    targets, neighbours = points[chosen], problem.graph.neighbours[chosen]
    moments[0, chosen], moments[1, chosen], solutions = krige(targets, points, neighbours, 2)

    terms = row_information(problem, noise, moments[0], moments[1], count)
    first_knot = amplitudes.coefficients.size + amplitudes.loading.size
    first_noise = first_knot + len(amplitudes.knots)
    size, members = first_noise + len(terms.rest), np.column_stack([neighbours, chosen])
    by_band = features.columns, features.layers(amplitudes.knots)
    starts = np.searchsorted(features.cell // LAYERS, np.arange(len(points) + 1, dtype=np.uint32))
    by_knot = starts, features.knot, features.weight, problem.knot_layer
    by_group_noise = (
        first_noise + terms.as_variance.shape[1] * group,
        _as_neighbours(problem, noise),
    )
    least = np.sqrt(_NEGLIGIBLE / len(chosen))

    # The matrix is most of a fit's memory, so the two threads share one, and fill a triangle each.
    shared = np.zeros((size + 1, size))
    triangles = shared[1:], shared[:-1]

    def add_moment(which: int) -> None:
        cotangents = np.zeros((len(chosen), 2))
        cotangents[:, which] = np.sqrt(terms.on_moments[chosen, which])
        direct = cotangents[:, 1:] * terms.as_variance[chosen]
        for start in range(0, len(chosen), _AT_ONCE):
            part = slice(start, start + _AT_ONCE)
            slots = np.arange(members[part].size, dtype=np.int32).reshape(-1, members.shape[1])
            gradient = np.zeros((slots.size, BANDS + 2))
            inputs = neighbours[part], solutions[part], cotangents[part], slots
            band_solves.pull_back(targets[part], points, *inputs, gradient)
            gradient = np.hstack([gradient, gradient[:, :BANDS] @ amplitudes.loading.T])
            slopes = by_band, by_knot, by_group_noise, direct[part]
            _add_squares(members[part], gradient, *slopes, least, which == 1, triangles[which])

    thread_map(add_moment, range(2))
    if len(rows.companions):
        by_bands = problem.band_semivariances(np.exp(features.log_amplitude(amplitudes)))
        taken, root, direct, rest = companion_information(problem, noise, by_bands.sum(axis=1))
        gradient = 2 * root[:, None] * by_bands[taken]
        gradient = np.column_stack([gradient, 0 * root, 0 * root, gradient @ amplitudes.loading.T])
        primaries = rows.primary[rows.companions[taken], None]
        slopes = by_band, by_knot, by_group_noise, direct
        _add_squares(primaries, gradient, *slopes, least, False, triangles[0])
        terms.rest[...] += rest
    _fold_triangles(shared)
    total = triangles[0]
    total[first_noise:, first_noise:] += terms.rest
    return total


@compiled(fastmath=True)
def _add_squares(
    members: Ints,
    gradient: Floats,
    by_band: tuple[Floats, Floats],
    by_knot: tuple[Ints, Ints, Floats, Ints],
    by_group_noise: tuple[Ints, Floats],
    direct: Floats,
    least: float,
    upper: bool,
    total: Floats,
) -> None:
    """Add the outer product of each target's derivatives to one triangle of `total`.

    Args:
        members: each target's neighbours, and then itself.
        gradient: its derivatives by what a parameter can act through at each of those.
        by_band: what the coefficients multiply at each point, and then the loadings.
        by_knot: where each point's entries start, their knots and weights, and the knots' layers.
        by_group_noise: each point's first noise parameter, and its `_as_neighbours`.
        direct: each target's derivatives by its own noise parameters.
    """
    row, used = np.zeros(len(total)), np.empty(len(total), np.uint32)
    packed, (starts, knots, weights, layers) = np.empty(len(total)), by_knot
    for target in range(len(members)):
        for i, point in enumerate(members[target]):
            if point < 0:
                continue
            slot, first = np.uint64(target * members.shape[1] + i), np.uint64(0)
            for factors in by_band:
                for column in range(np.uint64(factors.shape[1])):
                    factor = factors[np.uint32(point), column]
                    if factor:
                        for band in range(np.uint64(BANDS)):
                            row[first + band] += factor * gradient[slot, band]
                    first += np.uint64(BANDS)
            for entry in range(np.uint64(starts[point]), np.uint64(starts[point + 1])):
                layer = np.uint32(_FIRST_LAYER + layers[knots[entry]])
                row[first + knots[entry]] += weights[entry] * gradient[slot, layer]
            first = np.uint64(by_group_noise[0][point])
            slopes = by_group_noise[1][np.uint32(point)]
            for entry in range(np.uint64(direct.shape[1])):
                row[first + entry] += slopes[0, entry] * gradient[slot, _NOISE]
                row[first + entry] += slopes[1, entry] * gradient[slot, _VALUE]
        for i in range(direct.shape[1]):
            row[by_group_noise[0][members[target, -1]] + i] += direct[target, i]
        count = 0
        for column in range(len(row)):
            if abs(row[column]) > least:
                used[count], packed[count] = column, row[column]
                count += 1
        row[:] = 0
        for i in range(count):
            line, value = total[used[i]], packed[i]
            for j in range(i if upper else 0, count if upper else i + 1):
                line[used[j]] += value * packed[j]


@compiled()
def _fold_triangles(shared: Floats) -> None:
    """Make shared[1:] the symmetric sum of its lower triangle and the upper one of shared[:-1]."""
    size = shared.shape[1]
    for first in range(0, size, _TILE):
        for j in range(size):
            for i in range(max(first, j), min(first + _TILE, size)):
                shared[i + 1, j] += shared[j, i]
    for first in range(0, size, _TILE):
        for j in range(size):
            for i in range(max(first, j + 1), min(first + _TILE, size)):
                shared[j + 1, i] = shared[i + 1, j]
