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

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels import band_solves
from ppl_faraday.kernels.bands import AMPLITUDE, BANDS, NOISE
from ppl_faraday.kernels.compiling import compiled
from ppl_faraday.kernels.kriging import krige
from ppl_faraday.kernels.mixture_loops import match_moments
from ppl_faraday.multiscale.amplitude import LATITUDE_KNOTS, LAYERS
from ppl_faraday.multiscale.companion_information import companion_information
from ppl_faraday.multiscale.noise import NoiseParameters
from ppl_faraday.multiscale.problem import MultiscaleProblem, Parameters
from ppl_faraday.multiscale.row_information import DIFFERENCE, nudged, row_information
from ppl_faraday.resources import thread_map

_AT_ONCE = 96  # terms; the more there are, the more parameters they involve between them

#: Derivatives are dropped that, over all sources, could add this little to the information. The
#: priors' own is about 1.
_NEGLIGIBLE = 0.002

#: A catalogue of this many rows counts whole, and of a larger one √(this × rows) are sampled. The
#: sample grows, since the information on the knots then outweighs their prior ever more.
_WHOLE, _WHOLE_ALONE = 10_000, 40_000

#: The fewest sources that are sampled near each knot of the latitude profile, if there are so many.
_AT_A_LATITUDE = 300

_TILE = 16  # rows that are mirrored together, and stay in the cache


class _Chain(NamedTuple):
    """How the parameters act at each point, which the chain rule needs.

    Attributes:
        by_band: what the coefficients multiply at each point, and then what the loadings do.
        starts, knots, weights: where each point's entries of the `Features` start, and those.
        layers: each knot's layer.
        first_noise: for each point, the place of its group's first noise parameter.
        as_neighbour: the derivatives by those of its log variance and value as a neighbour; shape
            (points, 2, parameters).
    """

    by_band: tuple[Floats, Floats]
    starts: Ints
    knots: Ints
    weights: Floats
    layers: Ints
    first_noise: Ints
    as_neighbour: Floats


def _as_neighbours(problem: MultiscaleProblem, noise: NoiseParameters) -> Floats:
    """`_Chain.as_neighbour`, by forward differences."""
    best, changed = problem.rows.measurements(problem.rows.best_row), nudged(noise)

    def matched(noise: NoiseParameters) -> Floats:
        classes = np.ascontiguousarray(noise.class_table(problem.heavy))
        return match_moments(classes, best, *problem.frozen[:2])

    base, slopes = matched(noise), np.empty((len(changed), 2, len(best.rm)), np.float32)

    def fill(entry: int) -> None:
        variance, value = matched(changed[entry])
        slopes[entry] = (variance / base[0] - 1) / DIFFERENCE, (value - base[1]) / DIFFERENCE

    thread_map(fill, range(len(changed)))
    return np.ascontiguousarray(slopes.T)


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
    points, neighbours = problem.points(parameters), problem.graph.neighbours
    count = np.ones(len(points)) if count is None else count
    chosen, moments = np.flatnonzero(count), np.ones((2, len(points)))
    # Sources whose neighbours reach about as far involve the same knots, if they lie together.
    farthest = rows.vectors[neighbours[chosen, -1]] - rows.vectors[chosen]
    reach = np.round(np.log2(np.linalg.norm(farthest, axis=1) + 1e-9))
    chosen = chosen[np.argsort(reach, kind="stable")]
    targets, neighbours = points[chosen], neighbours[chosen]
    moments[0, chosen], moments[1, chosen], solutions = krige(targets, points, neighbours, 2)
    terms = row_information(problem, noise, moments[0], moments[1], count)

    first_noise = sum(part.size for part in amplitudes)
    chain = _Chain(
        (features.columns, features.layers(amplitudes.knots)),
        np.searchsorted(features.cell, LAYERS * np.arange(len(points) + 1, dtype=np.uint32)),
        features.knot,
        features.weight,
        problem.knot_layer,
        first_noise + terms.as_variance.shape[1] * rows.group[rows.best_row],
        _as_neighbours(problem, noise),
    )

    def of_sources(part: slice) -> tuple[Ints, Floats, Floats]:
        members = np.column_stack([neighbours[part], chosen[part]])
        roots = np.sqrt(terms.on_moments[chosen[part]])
        slots = np.arange(members.size, dtype=np.int32).reshape(members.shape)
        gradient = np.zeros((2, members.size, BANDS + 2))
        for which, unit in enumerate(np.eye(2)):
            inputs = neighbours[part], solutions[part], roots * unit, slots
            band_solves.pull_back(targets[part], points, *inputs, gradient[which])
        return members, gradient, roots[:, 1:] * terms.as_variance[chosen[part]]

    def of_shared_hosts(part: slice) -> tuple[Ints, Floats, Floats]:
        taken, root = companions.taken[part], companions.root[part]
        gradient = np.pad(2 * root[:, None] * by_bands[taken], ((0, 0), (0, 2)))
        primaries = rows.primary[rows.companions[taken]]
        return primaries[:, None], gradient[None], companions.direct[part]

    jobs = _in_parts(of_sources, len(chosen))
    if len(rows.companions):
        by_bands = problem.band_semivariances(points[:, AMPLITUDE:NOISE])
        companions = companion_information(problem, noise, by_bands.sum(axis=1))
        jobs += _in_parts(of_shared_hosts, len(companions.taken))
        terms.rest[...] += companions.rest
    total = _sum_of_squares(jobs, chain, amplitudes.loading, first_noise + len(terms.rest))
    total[first_noise:, first_noise:] += terms.rest
    return total


#: What gives some terms' `members`, `gradient` and `direct`, as `_derivatives` takes them.
_Job = Callable[[], tuple[Ints, Floats, Floats]]


def _in_parts(function: Callable[[slice], Any], size: int) -> list[_Job]:
    return [partial(function, slice(i, i + _AT_ONCE)) for i in range(0, size, _AT_ONCE)]


def _sum_of_squares(jobs: list[_Job], chain: _Chain, loading: Floats, size: int) -> Floats:
    """Σ J Jᵀ over the terms' moments, where J is a moment's derivative by all `size` parameters.

    Each J comes multiplied by the root of its moment's information, so the sum is F less R.
    """
    # The matrix is most of a fit's memory, so the two threads share one, and fill a triangle each.
    shared = np.zeros((size + 1, size))

    def add_half(upper: bool) -> None:
        for job in jobs[upper::2]:
            members, gradient, direct = job()
            by_layer = gradient[..., :BANDS] @ loading.T
            used, slopes = _derivatives(members, gradient, by_layer, direct, chain, size)
            kept = np.einsum("tp,tp->p", slopes, slopes) > _NEGLIGIBLE / len(jobs)
            slopes = np.compress(kept, slopes, axis=1)
            _add_block(used[kept], slopes.T @ slopes, upper, shared[:-1] if upper else shared[1:])

    thread_map(add_half, (False, True))
    _fold_triangles(shared)
    return shared[1:]


@compiled(fastmath=True)
def _derivatives(
    members: Ints, gradient: Floats, by_layer: Floats, direct: Floats, chain: _Chain, size: int
) -> tuple[Ints, Floats]:
    """The derivatives of some terms' moments by the parameters that they involve.

    For a moment μ, the chain rule runs through each member i, with its log amplitudes log a_ik,
    and its log variance log V_i and value y_i as a neighbour:

        ∂μ/∂θ = Σ_i (Σ_k ∂μ/∂log a_ik · ∂log a_ik/∂θ
                     + ∂μ/∂log V_i · ∂log V_i/∂θ + ∂μ/∂y_i · ∂y_i/∂θ).

    `gradient` holds the first factor of each product, and `chain` the second.

    Args:
        members: each term's neighbours, and then its own source; shape (terms, n + 1).
        gradient: the derivatives of each moment by each member's log amplitudes, and by its log
            variance and value as a neighbour; shape (moments, terms × (n + 1), BANDS + 2).
        by_layer: the same by the sky fields' layers.
        direct: the last moment's derivatives by the noise parameters of the term's own group.

    Returns:
        The places of those parameters, and the derivatives; shape (moments × terms, places).
    """
    terms, width = direct.shape
    first_knot = BANDS * (chain.by_band[0].shape[1] + chain.by_band[1].shape[1])
    place, count = np.zeros(size, np.uint32), 0
    for point in members.reshape(-1):
        if point >= 0:
            for entry in range(np.uint64(chain.starts[point]), np.uint64(chain.starts[point + 1])):
                place[np.uint32(first_knot + chain.knots[entry])] = 1
            for entry in range(width):
                place[np.uint32(chain.first_noise[point] + entry)] = 1
    used = np.empty(size, np.uint32)
    for parameter in range(size):
        if parameter < first_knot or place[parameter]:
            used[count], place[parameter], count = parameter, count, count + 1
    slopes = np.zeros((len(gradient) * terms, count))
    for moment in range(len(gradient)):
        for term in range(terms):
            row = slopes[moment * terms + term]
            for i in range(members.shape[1]):
                if members[term, i] < 0:
                    continue
                point, slot = np.uint32(members[term, i]), np.uint32(term * members.shape[1] + i)
                first = np.uint64(0)
                for factors in chain.by_band:
                    for column in range(np.uint64(factors.shape[1])):
                        factor = factors[point, column]
                        if factor:
                            for band in range(np.uint64(BANDS)):
                                row[first + band] += factor * gradient[moment, slot, band]
                        first += np.uint64(BANDS)
                start, stop = np.uint64(chain.starts[point]), np.uint64(chain.starts[point + 1])
                for entry in range(start, stop):
                    knot = chain.knots[entry]
                    by_knot = by_layer[moment, slot, np.uint32(chain.layers[knot])]
                    row[place[first + knot]] += chain.weights[entry] * by_knot
                first = np.uint64(place[np.uint32(chain.first_noise[point])])
                by_noise, by_value = gradient[moment, slot, BANDS], gradient[moment, slot, -1]
                own = moment == len(gradient) - 1 and i == members.shape[1] - 1
                for entry in range(np.uint64(width)):
                    row[first + entry] += (
                        by_noise * chain.as_neighbour[point, 0, entry]
                        + by_value * chain.as_neighbour[point, 1, entry]
                        + own * direct[term, entry]
                    )
    return used[:count], slopes


@compiled()
def _add_block(places: Ints, block: Floats, upper: bool, total: Floats) -> None:
    """Add a symmetric `block`, whose rows and columns have these `places`, to one triangle."""
    for i in range(len(places)):
        start, stop = (i, len(places)) if upper else (0, i + 1)
        for j in range(np.uint64(start), np.uint64(stop)):
            total[places[i], places[j]] += block[i, j]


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
