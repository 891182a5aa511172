"""A multiscale fit as a population's likelihood sees it: neighbours, and amplitudes held fixed.

The amplitudes were fitted to the sample's own rows, if those are in the fit, and are larger where
a row happens to stray. Used as they are, they would seem to predict which rows stray. So the small
bands would be credited with a part of σ_e. So each source is predicted as if the amplitudes had
been fitted without it.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from ppl_faraday._types import Floats, Ints
from ppl_faraday.fitting.posterior import Expected
from ppl_faraday.kernels.backend import NumPyBackend
from ppl_faraday.kernels.bands import BANDS
from ppl_faraday.kernels.graph import Graph
from ppl_faraday.kernels.mixture import Mixture, match_moments
from ppl_faraday.multiscale.parts.problem import Moments
from ppl_faraday.multiscale.results.field import FieldPosterior

#: Indices of the multiscale model's bands, which run from large scales to small. In a population's
#: model, the sampled level scales band `FIRST_SMALL` and all smaller ones, and the sampled slope
#: tilts those smaller than `PIVOT`.
FIRST_SMALL, PIVOT = 2, 3


class ConditioningSet(NamedTuple):
    """What it takes to predict the foreground at a sample's sources jointly.

    The points are the sample's sources, followed by those of the fit that help to predict them.

    Attributes:
        graph: the neighbours of each of the sample's sources: some of the fit's, and some earlier
            ones of the sample.
        objects: in a stack, the object that each point lies behind. Otherwise −1.
        log_amplitude: of each band of the foreground at every point, shape (points, bands).
        measured: the value and the variance with which each of the fit's sources measures the
            foreground.
        step: the fit's step in log amplitude from one unresolved band to the next.
        spreads: the fit's own uncertainty of the small bands' level, and of that step.
        share_outside: the share of the fit's sources that are not in the sample.
        shift, factor: what is added to the mean of each of the sample's predictions, and what
            multiplies its variance, as if the amplitudes had been fitted without that source.
    """

    graph: Graph
    objects: Ints
    log_amplitude: Floats
    measured: Moments
    step: Any
    spreads: Floats
    share_outside: Any
    shift: Floats
    factor: Floats


class SampleForeground(NamedTuple):
    """What a fit knows about the foreground at a sample of sources.

    Attributes:
        left_out: the foreground and the offset at each source, predicted without that source.
        mean: the part of that foreground which is its mean.
        conditioning_set: what correlates those predictions.
        error_scales: for each catalogue whose errors the fit learned, the mean and spread of its
            log error scale, and the share of its sources that are not in the sample.
    """

    left_out: Expected
    mean: Floats
    conditioning_set: ConditioningSet
    error_scales: dict[str, tuple[float, float, float]]


def conditioning_set(
    field: FieldPosterior,
    graph: Graph,
    sources: Ints,
    *,
    rm: Floats,
    scatter: Mixture,
    left_out: tuple[Floats, Floats],
    weight_in_fit: Floats,
    share_outside: float,
) -> ConditioningSet:
    """The points of the graph: a sample's sources, followed by these `sources` of the fit.

    Each amplitude is the rms over the draws, once the variation that the whole sample shares has
    been taken out of them. A population samples that part itself.

    Args:
        rm, scatter: the sample's RMs, unwrapped and less their offsets, and the fit's distribution
            of their φ_e plus noise.
        left_out: the foreground's mean and variance at the sample's sources, from all others.
        weight_in_fit: the power, from 0 to 1, of each one's likelihood in the fit's posterior.
        share_outside: as in `ConditioningSet`.
    """
    features, size = field.basis.features(graph.vectors), len(graph.targets)
    theirs = field.observations.as_neighbours(field.parameters.draw(0).noise, field.rows)
    theirs = theirs[0][sources], theirs[1][sources]
    noise, value = map(np.append, match_moments(scatter, rm, *left_out), theirs)

    # One set of parameters at a time, since all together would take a kilobyte for each point.
    levels, squares = np.empty((len(field.sets), BANDS)), np.zeros((len(graph.vectors), BANDS))
    means, variances = np.empty((2, len(field.sets) - 1, size))
    for number in field.sets:
        logs = features.log_amplitude(field.parameters.draw(number).amplitudes)
        levels[number] = logs[:size].mean(axis=0)
        if number > 0:
            local = logs - (levels[number] - levels[0])
            means[number - 1], variances[number - 1] = NumPyBackend.krige(
                graph, local, noise, value
            )
            squares += np.exp(2 * local)
    log_amplitude = np.log(squares / len(means)) / 2
    shift, factor = leave_one_out_correction(means, variances, rm, scatter, weight_in_fit)

    steps = levels[:, -2] - levels[:, -3]  # the last band also holds all beyond it
    spreads = np.std([levels[1:, PIVOT], steps[1:]], axis=1)
    objects, others = np.full(len(graph.vectors), -1), Moments(theirs[1], theirs[0])
    return ConditioningSet(
        graph, objects, log_amplitude, others, steps[0], spreads, share_outside, shift, factor
    )


def leave_one_out_correction(
    means: Floats, variances: Floats, rm: Floats, scatter: Mixture, weight_in_fit: Floats
) -> tuple[Floats, Floats]:
    """How each source's prediction would change, had the amplitudes been fitted without it.

    This is leave-one-out by importance sampling (Gelfand, Dey & Chang 1992). Draw k of the
    amplitudes predicts the foreground at source i as N(m_ik, v_ik), and gives its RM the density
    p_ik. The posterior without that source has the weights w_ik ∝ 1 / p_ik on the same draws.

    Args:
        means, variances: m and v, of shape (draws, sources).
        weight_in_fit: the power to which 1 / p_ik is raised; 0 for a source that the fit lacks.

    Returns:
        The shift of the mean, Σ_k w_ik m_ik less the plain average, and the factor on the variance,
        Σ_k w_ik v_ik over the plain average.
    """
    pairs = zip(means, variances, strict=True)
    log_density = np.array([scatter.widened(v).log_density(rm - m) for m, v in pairs])
    weights = softmax(-weight_in_fit * log_density, axis=0)
    shift = np.sum(weights * means, axis=0) - means.mean(axis=0)
    return shift, np.sum(weights * variances, axis=0) / variances.mean(axis=0)
