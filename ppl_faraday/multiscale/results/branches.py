"""The posterior of the branches, for rows whose RM is known only modulo a step.

Neighbours are often wrapped alike, so that each would confirm the other. Only a joint posterior
shows that a whole patch could lie on another branch. It is sampled by Metropolis steps, each of
which moves a source and some of its nearest neighbours up or down together.

As in the likelihood, a row has three branches: that nearest to its prediction, and one on each
side. An outlier fits none of them, and would otherwise wander off by dozens of steps.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.compiling import compiled
from ppl_faraday.kernels.kriging import krige, records
from ppl_faraday.kernels.mixture import match_moments
from ppl_faraday.kernels.neighbours import earlier_neighbours, spread_order
from ppl_faraday.kernels.tree import Tree
from ppl_faraday.multiscale.parts.likelihood import Likelihood

#: The sweeps that are discarded, and those that are kept. In each, every row in doubt has one turn.
_WARM_UP, _SWEEPS = 100, 200

#: The most rows that move together. A patch of n rows is tried with a chance of about 1 / n².
_LARGEST_PATCH = 128

#: A row has turns if the foreground's rms there, or its own miss, exceeds this share of its step.
_IN_DOUBT = 1 / 6

#: Each miss is Gaussian but for this share, which has a Cauchy distribution of the same scale.
_TAIL = 0.02

#: A row that spends less than this share of the sweeps on other branches is taken as certain.
_CERTAIN = 0.02


class Branches(NamedTuple):
    """Each row's whole number k of steps, for which its true RM is rm − k × step.

    Attributes:
        wraps: the most probable k; shape (rows,).
        probability: that k is not 0.
        doubtful: the rows whose k is uncertain.
        draws: for each of those, step × (k − `wraps`) in every sweep; shape (sweeps, doubtful).
    """

    wraps: Ints
    probability: Floats
    doubtful: Ints
    draws: Floats


def sample_branches(likelihood: Likelihood) -> Branches:
    """The posterior at the central parameters, given a likelihood in NumPy."""
    rows, frozen = likelihood.problem.rows, likelihood.problem.frozen
    step, calibrated = rows.conditions.step, rows.rm - likelihood.offset()
    if not step.any():
        none = np.zeros(len(step), int)
        return Branches(none, none + 0.0, none[:0], np.zeros((1, 0)))
    reporting = rows.conditions.reporting()
    predicted = frozen.mean - likelihood.offset(rows.best_row)
    of_source = reporting.unwrapped(calibrated, predicted[rows.source])[rows.best_row]
    wraps = reporting.wraps(calibrated, of_source[rows.source]).astype(int)

    to_misses = _standardised_misses(likelihood, of_source, predicted)
    misses = to_misses @ (calibrated - step * wraps)
    amplitude = np.sqrt(np.exp(2 * likelihood.log_amplitude).sum(axis=1))[rows.source]
    size = np.maximum(amplitude, np.abs(misses / to_misses.diagonal()))
    movable = np.flatnonzero((step > 0) & ((size > _IN_DOUBT * step) | (wraps != 0)))
    probability = (wraps != 0).astype(float)
    if not len(movable):
        return Branches(wraps, probability, movable, np.zeros((1, 0)))

    vectors = rows.vectors[rows.source[movable]]
    patches = Tree.of(vectors).nearest(vectors, min(_LARGEST_PATCH, len(movable)))
    of_a_step = sparse.csr_array(to_misses[:, movable].T * step[movable, None])
    matrix = of_a_step.indptr, of_a_step.indices, of_a_step.data
    chain = _metropolis(wraps[movable], misses, *matrix, patches, np.random.default_rng(0))

    values = np.arange(chain.min(), chain.max() + 1)
    shares = np.array([np.mean(chain == value, axis=0) for value in values])
    wraps[movable] = values[shares.argmax(axis=0)]
    probability[movable] = np.mean(chain != 0, axis=0)
    in_doubt = shares.max(axis=0) <= 1 - _CERTAIN
    doubtful = movable[in_doubt]
    draws = step[doubtful] * (chain[:, in_doubt] - wraps[doubtful])
    return Branches(wraps, probability, doubtful, draws)


def _standardised_misses(
    likelihood: Likelihood, of_source: Floats, predicted: Floats
) -> sparse.csc_array:
    """The matrix that takes the unwrapped RMs to each one's miss over its standard deviation.

    As in the likelihood, a source's best row is predicted from earlier sources, and any other row
    from that one. The matrix has the shape (rows, rows).

    Args:
        of_source, predicted: each source's unwrapped RM, and the frozen prediction of that.
    """
    rows, frozen = likelihood.problem.rows, likelihood.problem.frozen
    scatter = likelihood.scatter(rows.best_row).total()
    noise = match_moments(scatter, of_source, predicted, frozen.variance)[0]
    points = records(rows.vectors, likelihood.log_amplitude, noise)
    earlier = earlier_neighbours(rows.vectors, spread_order(rows.vectors), 20)
    kriged = krige(points, points, earlier, solutions=1)

    source, rank = np.nonzero(earlier >= 0)
    best_of_repeats = rows.best_row[rows.source[rows.repeats]]
    targets = np.append(rows.best_row[source], rows.repeats)
    predictors = np.append(rows.best_row[earlier[source, rank]], best_of_repeats)
    weights = np.append(kriged.solutions[source, 0, rank], np.ones(len(rows.repeats)))
    identity = sparse.eye_array(len(rows.rm))
    predictions = sparse.csr_array((weights, (targets, predictors)), identity.shape)

    variance = likelihood.parameters.noise.usual_variance(rows.measurements())
    variance[rows.repeats] += variance[best_of_repeats]
    variance[rows.best_row] = kriged.variance + scatter.expanded().variance[0]
    return sparse.csc_array(sparse.diags_array(variance**-0.5) @ (identity - predictions))


@compiled(fastmath=True)
def _density(miss: float) -> float:
    """That of a standardised miss."""
    gaussian = math.exp(-0.5 * min(miss**2, 200.0)) / math.sqrt(2 * math.pi)
    return (1 - _TAIL) * gaussian + _TAIL / (math.pi * (1 + miss**2))


@compiled(fastmath=True)
def _metropolis(
    wraps: Ints,
    misses: Floats,
    starts: Ints,
    affected: Ints,
    changes: Floats,
    patches: Ints,
    rng: np.random.Generator,
) -> Ints:
    """The `wraps` of some rows after each kept sweep; shape (sweeps, rows). It alters both inputs.

    Args:
        misses: the standardised misses of all rows, at these `wraps`.
        starts, affected, changes: a matrix in CSR format, whose row i is by how much those misses
            fall if row i gains one wrap.
        patches: each row's nearest rows, beginning with itself.
    """
    chain, nearest = np.empty((_SWEEPS, len(wraps)), np.int8), wraps.copy()
    change, touched = np.zeros(len(misses)), np.empty(len(misses), np.int64)
    last_turn, turn = np.zeros(len(misses), np.int64), 0
    densities = np.array([_density(miss) for miss in misses])
    for sweep in range(-_WARM_UP, _SWEEPS):
        for row in range(len(wraps)):
            patch = patches[row, : int(1 / (rng.random() + 1e-9))]
            direction = 1 if rng.random() < 0.5 else -1
            if np.any(wraps[patch] - nearest[patch] == direction):
                continue  # a member is on its last branch in that direction
            turn, count = turn + 1, 0
            for member in patch:
                for entry in range(starts[member], starts[member + 1]):
                    other = affected[entry]
                    if last_turn[other] != turn:
                        last_turn[other], change[other], touched[count] = turn, 0.0, other
                        count += 1
                    change[other] -= direction * changes[entry]
            log_ratio = 0.0
            for other in touched[:count]:
                log_ratio += math.log(_density(misses[other] + change[other]) / densities[other])
            if math.log(rng.random() + 1e-300) < log_ratio:
                wraps[patch] += direction
                for other in touched[:count]:
                    misses[other] += change[other]
                    densities[other] = _density(misses[other])
        if sweep >= 0:
            chain[sweep] = wraps
    return chain
