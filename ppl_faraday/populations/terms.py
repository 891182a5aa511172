"""A population's likelihood from some of its terms: those of a part of the sample, or a coreset.

The log likelihood is a sum Σ_i ℓ_i(θ) with a term for each source. In a large sample most terms say
nearly the same, and every step of NUTS pays for all of them. A coreset is a weighted sum
Σ_j w_j ℓ_j(θ) over a few of the sources that stands in for the whole one (Huggins, Campbell &
Broderick 2016). Here the sources are drawn by their leverage, and their weights are then calibrated
as in survey sampling (Deville & Särndal 1992).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ppl_faraday._stats import systematic_sample
from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.graph import Graph
from ppl_faraday.kernels.mixture import ScaleMixture
from ppl_faraday.mcmc.coordinates import MOST_CURVED
from ppl_faraday.multiscale.likelihood import Moments
from ppl_faraday.populations.model import HeldNeighbours, PopulationProblem

#: A coreset has at least the first number of terms, and the second for each parameter.
_FEWEST_TERMS, _TERMS_PER_PARAMETER = 1200, 60

#: A sample gets a coreset only if it is this many times larger.
_LEAST_GAIN = 3

#: In a coreset, how a source's foreground changes with the parameters comes from so many of its
#: nearest neighbours. One with an offset keeps them all, since the distant ones measure that too.
_NEAREST = 6

#: The r of `Calibration.weights`, which leaves misses of a few hundredths in the log likelihood.
_RIDGE = 1e-3


def _coreset_size(parameters: int) -> int:
    return max(_FEWEST_TERMS, _TERMS_PER_PARAMETER * parameters)


def worth_a_coreset(sources: int, parameters: int) -> bool:
    """Whether a sample is so large, for its number of parameters, that a coreset saves time."""
    return parameters <= MOST_CURVED and sources > _LEAST_GAIN * _coreset_size(parameters)


def by_leverage(scores: Floats, groups: Ints, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """The sources of a coreset, and the inverse of each one's probability of being drawn.

    A source with the score s has the leverage sᵀ (Σ s sᵀ + I)⁻¹ s, which is its share of what is
    known about the parameters. Its probability grows with that, and has a floor. So every
    outlier is kept. So are the smallest groups, whole, while they fill at most a quarter of the
    coreset. The draw is systematic, and so is even over the sky.

    Args:
        scores: the gradient of each ℓ_i, in widths of the prior; shape (parameters, sources).
    """
    information = scores @ scores.T + np.eye(len(scores))
    leverage = np.sum(scores * np.linalg.solve(information, scores), axis=0)
    share, size = leverage + leverage.mean() / 2, _coreset_size(len(scores))
    _, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    order = np.argsort(sizes, kind="stable")
    whole = np.isin(group, order[np.cumsum(sizes[order]) <= size / 4])
    factor = brentq(lambda x: np.clip(x * share, whole, 1).sum() - size, 0, 1 / share.min())
    probability = np.clip(factor * share, whole, 1)
    chosen = np.unique(systematic_sample(probability, rng))
    return chosen, 1 / probability[chosen]


class Calibration(NamedTuple):
    """Totals over the whole sample that a coreset's weighted sums have to match.

    Attributes:
        drawn: the weights from `by_leverage`.
        values: each term's part in each total; shape (totals, terms).
    """

    drawn: Floats
    values: Floats
    totals: Floats

    def also_at(self, values: Floats, totals: Floats) -> "Calibration":
        """With the log likelihoods at some points added. A constant difference does not matter."""
        usable = np.isfinite(values).all(axis=1) & np.isfinite(totals)
        values, totals = (x[usable] - x[usable].mean(axis=0) for x in (values, totals))
        return self._replace(
            values=np.vstack([self.values, values]), totals=np.append(self.totals, totals)
        )

    def weights(self) -> Floats:
        """The weights nearest to the drawn ones, in relative entropy, that match the totals.

        They are w_j = 1 + q_j exp(a_j · λ), where q = drawn − 1 and a_j holds the term's `values`.
        So every term still counts for itself, and the weighted likelihood stays a proper one. The
        vector λ minimises the convex Σ_j q_j exp(a_j · λ) − λ · (totals − Σ_j a_j) + r |λ|² / 2,
        by Newton's method. The small r keeps it finite where no weights can match.
        """
        wanted, multipliers = self.totals - self.values.sum(axis=1), np.zeros(len(self.totals))

        def others(multipliers: Floats) -> Floats:
            return (self.drawn - 1) * np.exp(np.minimum(multipliers @ self.values, 50))

        def dual(x: Floats) -> float:
            return float(others(x).sum() - x @ wanted + _RIDGE * x @ x / 2)

        for _ in range(100):
            gradient = self.values @ others(multipliers) - wanted + _RIDGE * multipliers
            hessian = (self.values * others(multipliers)) @ self.values.T
            step = np.linalg.lstsq(hessian + _RIDGE * np.eye(len(wanted)), -gradient, 1e-15)[0]
            before = dual(multipliers)
            while dual(multipliers + step) > before:
                step /= 2
            multipliers = multipliers + step
            if before - dual(multipliers) < 1e-8:
                break
        return 1 + others(multipliers)


def coreset(
    problem: PopulationProblem, terms: Ints, scatter: ScaleMixture, centre: Floats
) -> PopulationProblem:
    """The problem with these terms alone, and with no source or point that they do not need.

    Args:
        scatter, centre: every source's, at the parameters where the neighbours' moments are held.
    """
    if len(problem.companions) and not problem.host_prior[terms].any():
        terms = np.append(problem.companions[0], terms[1:])  # or the model would lose a site
    companions = np.flatnonzero(problem.host_prior[terms])
    part = replace(problem, terms=terms, weights=np.ones(len(terms)), companions=companions)
    if (around := problem.neighbourhood) is None:
        return part
    neighbours, size = around.graph.neighbours[terms], len(problem.rm)
    neighbours[(problem.group[terms] < 0) | (problem.offsets == 0), _NEAREST:] = -1
    neighbours = neighbours[:, : max(1, np.flatnonzero(np.any(neighbours >= 0, 0)).max() + 1)]
    points = np.union1d(terms, neighbours[neighbours >= 0])
    sources, others = points[points < size], points[points >= size] - size
    neighbours = np.where(neighbours >= 0, np.searchsorted(points, neighbours), -1)
    graph = Graph.of(around.graph.vectors[points], np.searchsorted(points, terms), neighbours)
    around = around._replace(
        graph=graph.sharing(around.objects[points]),
        objects=around.objects[points],
        log_amplitude=around.log_amplitude[points],
        log_noise=around.log_noise[others],
        value=around.value[others],
    )
    rm = problem.rm - centre
    variance, value = scatter.match_moments(rm, problem.mean, problem.variance)
    held = HeldNeighbours(sources, (variance / scatter.variance[0])[sources], (value - rm)[sources])
    return replace(part, neighbourhood=around, held=held)


def agreeing(part: PopulationProblem, found: Moments, wanted: Moments) -> PopulationProblem:
    """A coreset whose foreground at the terms has the `wanted` moments, where it had `found`."""
    if (around := part.neighbourhood) is None:
        return part
    shift, factor = around.shift.copy(), around.factor.copy()
    shift[part.terms] += wanted[0][part.terms] - found[0]
    factor[part.terms] *= wanted[1][part.terms] / found[1]
    return replace(part, neighbourhood=around._replace(shift=shift, factor=factor))


def restricted_to(problem: PopulationProblem, part: Ints) -> PopulationProblem:
    """The problem in which all sources but a `part` have a negligible weight.

    That weight is not zero, because NumPyro's `scale` handler needs positive ones.
    """
    return replace(problem, weights=np.where(np.isin(problem.terms, part), problem.weights, 1e-30))
