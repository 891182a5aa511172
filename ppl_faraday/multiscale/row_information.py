"""The Fisher information in each row's own term of the likelihood.

`information` explains the notation.

It is the expected outer product of the scores, E[∇ log p ∇ log pᵀ], by a quadrature over the row's
residual. A repeated row is taken as its difference from its source's best row.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ppl_faraday._stats import TINY
from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.compiling import compiled
from ppl_faraday.kernels.lanes import WIDTH, load_two, splat, store, total
from ppl_faraday.kernels.mixture import NEVER, ScaleMixture
from ppl_faraday.kernels.mixture_loops import class_posterior, variance_score
from ppl_faraday.multiscale.noise import NOISE_ADDED, NoiseParameters
from ppl_faraday.multiscale.problem import MultiscaleProblem
from ppl_faraday.resources import side_by_side

DIFFERENCE = 1e-6  # the step of a forward difference in the parameters' logarithms

_NODES = 20  # few, since the information only sets the guide's covariance
_AT_ONCE = 512  # rows, whose scores stay in the processor's cache
_LANES = 2 * WIDTH  # which hold a row's classes, or the noise parameters of its group
_USUAL = 3  # standard deviations; a best row that misses by more is in another class

#: The weight of the observed residual beside the quadrature. It changes nothing on average once
#: the model fits. Until then it keeps a class whose weight is far too small from overshooting.
_OBSERVED = 0.25

#: The quadrature reaches three widths of the widest class, and a hundred of the narrowest more.
_WIDEST_REACH, _NARROWEST_REACH = 3 * math.sqrt(NOISE_ADDED.max()), 100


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


def nudged(noise: NoiseParameters) -> list[NoiseParameters]:
    """For each parameter in turn, the set in which it is larger by `DIFFERENCE` in every group."""
    table = noise.table()
    return [NoiseParameters.of_table(table + step) for step in DIFFERENCE * np.eye(table.shape[1])]


def row_information(
    problem: MultiscaleProblem,
    noise: NoiseParameters,
    mean: Floats,
    variance: Floats,
    count: Floats,
) -> RowInformation:
    """The information in each row's own term, given each source's predicted mean and variance.

    Args:
        count: how many sources each stands for, which may be none.
    """
    rows, changed, (groups, width) = problem.rows, nudged(noise), noise.table().shape
    on_moments, as_variance = np.zeros((len(mean), 2)), np.zeros((len(mean), width))

    def table(noise: NoiseParameters) -> Floats:
        source, floor, slope, log_weight = noise.class_table(problem.heavy)[:, 0].swapaxes(0, 1)
        return np.stack([source + floor, slope, log_weight], axis=1)

    changes = np.stack([table(one) - table(noise) for one in changed], axis=-1)
    classes = table(noise).copy(), np.zeros((*changes.shape[:-1], _LANES))
    classes[1][..., :width] = changes / DIFFERENCE

    def of_best_rows(sources: Ints) -> list[tuple[Ints, Floats]]:
        kind, error, rm = rows.measurements(rows.best_row[sources])
        weight = count[sources] * (1 - rows.host_prior[sources])
        by_moments, by_noise = _scores(
            *classes, kind, error, variance[sources], rm - mean[sources], weight, _OBSERVED
        )
        on_moments[sources] = squares = np.einsum("rnm,rnm->rm", by_moments, by_moments)
        along = by_moments[:, None, :, 1] @ by_noise / (squares[:, None, 1:] + TINY)
        as_variance[sources] = along[:, 0, :width]
        by_noise -= by_moments[..., 1:] * along
        return _blocks(by_noise[..., :width], rows.group[rows.best_row[sources], None])

    def of_repeats(chosen: Ints) -> list[tuple[Ints, Floats]]:
        sources = rows.source[chosen]
        moments = mean[sources], variance[sources]
        scores = _repeat_scores(problem, chosen, noise, changed, *moments, count[sources])
        return _blocks(scores, rows.group[np.column_stack([chosen, rows.best_row[sources]])])

    sources, repeats = np.flatnonzero(count), rows.repeats[count[rows.source[rows.repeats]] > 0]
    sources = sources[np.argsort(rows.group[rows.best_row[sources]], kind="stable")]
    repeats = repeats[
        np.lexsort([rows.group[rows.best_row[rows.source[repeats]]], rows.group[repeats]])
    ]
    jobs = [
        partial(work, items[start : start + _AT_ONCE])
        for work, items in ((of_repeats, repeats), (of_best_rows, sources))
        for start in range(0, len(items), _AT_ONCE)
    ]
    rest = np.zeros((groups * width, groups * width))
    for blocks in side_by_side(*jobs):
        for owners, block in blocks:
            entries = (width * owners[:, None] + np.arange(width)).ravel()
            np.add.at(rest, np.ix_(entries, entries), block)
    return RowInformation(on_moments, as_variance, rest)


def _blocks(scores: Floats, owners: Ints) -> list[tuple[Ints, Floats]]:
    """The sum of the scores' outer products, for each run of rows that have the same `owners`.

    Args:
        scores: shape (rows, nodes, parameters).
        owners: the groups whose parameters those are; shape (rows, 1 or 2).
    """
    starts = np.flatnonzero(np.diff(owners, axis=0, prepend=-1).any(axis=1))
    runs = (run.reshape(-1, scores.shape[2]) for run in np.split(scores, starts[1:]))
    return [(owners[start], run.T @ run) for start, run in zip(starts, runs, strict=True)]


def _repeat_scores(
    problem: MultiscaleProblem,
    repeats: Ints,
    noise: NoiseParameters,
    changed: list[NoiseParameters],
    mean: Floats,
    variance: Floats,
    weight: Floats,
) -> Floats:
    """The scores of some repeated rows, by their own noise parameters and then their best rows'.

    The last node stands for the shift of the row's expected value, which those also cause.

    Args:
        changed: the `nudged` parameters.
        mean, variance: the foreground's at each row's source.
        weight: how many rows each stands for.
    """
    rows, width = problem.rows, len(changed)
    best = rows.best_row[rows.source[repeats]]
    columns, of_best = rows.noise_columns(repeats), rows.noise_columns(best)

    def share(noise: NoiseParameters, of_noise: Floats) -> Floats:
        """How much of the best row's residual is its noise, and so not seen again."""
        return of_noise / (of_noise + variance + noise.variance_e(of_best[0]))

    def seen_again(noise: NoiseParameters) -> ScaleMixture:
        first = noise.measurement(*of_best)
        return first._replace(variance=first.variance * (1 - share(noise, first.variance)))

    first, second = seen_again(noise), noise.measurement(*columns)
    classes, none = first.plus(second), np.zeros(len(repeats))
    table = np.tile(np.array([1, 0, NEVER])[:, None], (len(repeats), 1, _LANES))
    table[:, 0], used = classes.variance[0, :, None], len(classes.variance)  # spare lanes repeat it
    table[:, ::2, :used] = np.transpose(classes, (2, 0, 1))
    others = np.arange(len(repeats), dtype=np.int32), none, none, rows.rm[repeats] - rows.rm[best]
    scores = np.zeros((len(repeats), _NODES + 2, 2, width))
    by_own = [first.plus(one.measurement(*columns)) for one in changed]
    by_best = [seen_again(one).plus(second) for one in changed]
    by_table = np.zeros((*table.shape, _LANES))
    for which, mixtures in enumerate((by_own, by_best)):
        by_table[:, ::2, :used, :width] = (np.array(mixtures) - classes).transpose(3, 1, 2, 0)
        by_moments, by_noise = _scores(table, by_table, *others, weight, _OBSERVED)
        scores[:, :-1, which] = by_noise[..., :width] / DIFFERENCE

    usual = noise.measurement_variance(*of_best)
    reach = _USUAL * np.sqrt(usual / share(noise, usual))
    miss = np.clip(rows.rm[best] - mean, -reach, reach)
    shares = np.array([share(one, one.measurement_variance(*of_best)) for one in changed])
    slopes = (shares - share(noise, usual)) / DIFFERENCE
    scores[:, -1, 1] = (miss * np.linalg.norm(by_moments[..., 0], axis=1) * slopes).T
    return scores.reshape(len(repeats), _NODES + 2, -1)


@compiled(error_model="numpy")
def _scores(
    table: Floats,
    slopes: Floats,
    kind: Ints,
    error: Floats,
    added: Floats,
    observed: Floats,
    weight: Floats,
    of_observed: float,
) -> tuple[Floats, Floats]:
    """The scores at each node, times the root of its weight; shape (rows, nodes, parameters).

    A mixture's score is its classes' scores, averaged with their posterior probabilities π_c: it is
    π_c (r² / v_c − 1) / (2 v_c) by v_c, and π_c by log w_c. The nodes are even near zero, and then
    geometric out to beyond the widest class. The last is the observed residual.

    Args:
        table: for each kind of row, each class's variance at zero error, its slope with the squared
            error, and its log weight; shape (kinds, 3, `_LANES`).
        slopes: the derivatives of those by some parameters, on one more axis of that length.
        kind, error: each row's place in those, and its quoted error.
        added: a variance that is added to each of its classes.
        observed, weight: its residual, and how many rows it stands for.
        of_observed: the last node's share of that weight.

    Returns:
        The scores by the mean and by `added`, and those by the parameters of the `slopes`.
    """
    by_moments = np.empty((len(kind), _NODES + 1, 2))
    by_parameters = np.empty((len(kind), _NODES + 1, _LANES))
    by_class, local = np.empty(2 * _LANES), np.empty((2 * _LANES, _LANES))
    for row in range(len(kind)):
        square, first = error[row] ** 2, 3 * 2 * kind[row]
        variance = load_two(table, first) + load_two(table, first + 2) * square + added[row]
        store(by_class, 0, variance)
        unit = by_class[0]
        for c in range(_LANES):
            at, unit = 2 * (3 * _LANES * kind[row] + c), min(unit, by_class[c])
            store(local, 2 * c, load_two(slopes, at) + load_two(slopes, at + 2 * _LANES) * square)
            store(local, 2 * (_LANES + c), load_two(slopes, at + 4 * _LANES))
        unit = math.sqrt(unit)
        step = math.asinh(_WIDEST_REACH / unit + _NARROWEST_REACH) / _NODES
        growth, ratio = math.exp(step / 2), math.exp(step)
        for node in range(_NODES + 1):
            residual = unit * (growth - 1 / growth) / 2 if node < _NODES else observed[row]
            precision, chance, _, top, norm = class_posterior(
                variance, load_two(table, first + 4), residual
            )
            # Both signs of the residual count, and it grows by unit × cosh × step at each node.
            density = math.exp(max(top, -200.0)) * norm / math.sqrt(2 * math.pi)
            mass = (1 - of_observed) * unit * (growth + 1 / growth) * step * density
            chance *= math.sqrt(weight[row] * (mass if node < _NODES else of_observed))
            by_variance, growth = chance * variance_score(precision, residual), growth * ratio
            by_moments[row, node, 0] = residual * total(chance * precision)
            by_moments[row, node, 1] = total(by_variance)
            store(by_class, 0, by_variance)
            store(by_class, 2, chance)
            one = other = load_two(local, 0) * splat(0.0)
            for c in range(_LANES):
                one += load_two(local, 2 * c) * by_class[c]
                other += load_two(local, 2 * (_LANES + c)) * by_class[_LANES + c]
            store(by_parameters, 2 * (row * (_NODES + 1) + node), one + other)
    return by_moments, by_parameters
