"""The distribution of φ_e in a sample, in NumPyro.

    rm = foreground + offset + φ_e + noise,    with the width of φ_e given by a law

The foreground, every φ_e and every row's class of noise are integrated out. The noise and the
likelihood are built from the multiscale model's own blocks.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.fitting.posterior import FIRST_SMALL, PIVOT, ConditioningSet
from ppl_faraday.kernels.bands import BANDS
from ppl_faraday.kernels.mixture import ScaleMixture
from ppl_faraday.multiscale.likelihood import (
    NormalMixture,
    observed_rms,
    predict_foreground,
    second_given_first,
    with_companions,
)
from ppl_faraday.multiscale.noise import (
    NO_WIDTH,
    OUTLYING,
    noise_mixture,
    student_mixture,
)
from ppl_faraday.multiscale.priors import falling, further_bands, log_class_weights, unlimited
from ppl_faraday.multiscale.problem import at_least
from ppl_faraday.populations.laws import Columns, WidthLaw
from ppl_faraday.settings.priors import MultiscalePriors

#: The prior spreads of the small bands' log level and of their step, before the fit's own
#: uncertainty is added. They are far wider than what a sample in the fit has told it already.
LEVEL_SPREAD, STEP_SPREAD = 0.3, 0.3

#: That of the log factor on the errors of a map on a grid, which can be far off.
GRID_SPREAD = 0.7

#: The median of the degrees of freedom, and the log spread of their excess over 1. The share of
#: extreme sight lines is fixed: where the foreground hides the core, they could pass for the core.
DOF, DOF_SPREAD = 6.0, 1.0

#: The prior spread of an offset, in rad/m².
OFFSET_SPREAD = 100.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class PopulationProblem:
    """Everything that `population_model` takes as given. Arrays have one entry for each source.

    Attributes:
        catalog: each source's entry in `scale_prior`.
        scale_prior: the mean and spread of each untrusted catalogue's log error scale.
        mean, variance: the foreground at each source, from the sources before it. With a
            `neighbourhood` they are the `frozen` moments of `predict_foreground`.
        companions, primary, host_prior: the sources that are linked to another, that other, and the
            probability that the two share a host.
        gaps: one less each band's correlation between the two; shape (companions, bands).
        noise_correlation: between the two rows, if they share a host. It is the fit's.
        terms, counted: the sources whose densities are found, and which of those count.
        offset: each source's entry among the `offsets`.
        priors: the fit's, of which those on outliers and on the smallest bands apply here too.
    """

    rm: Floats
    error: Floats
    trusted: Mask
    catalog: Ints
    scale_prior: Floats
    columns: Columns
    mean: Floats
    variance: Floats
    neighbourhood: ConditioningSet | None
    companions: Ints
    primary: Ints
    host_prior: Floats
    gaps: Floats
    noise_correlation: Floats
    terms: Ints
    counted: Mask
    offset: Ints
    offsets: int = field(metadata={"static": True})
    law: WidthLaw = field(metadata={"static": True})
    heavy: bool = field(metadata={"static": True})
    priors: MultiscalePriors = field(metadata={"static": True})


class Parts(NamedTuple):
    """What the parameters say of every source.

    Attributes:
        width, centre: of its φ_e.
        tails: for each class of the scatter, the variance of φ_e over the width².
        scatter: the distribution of φ_e plus noise, about that centre.
        level, slope: the changes to the foreground's small bands.
        extragalactic, noise: the two parts of the scatter.
        own_share: the share of φ_e's variance that a component does not share with its host.
    """

    width: Any
    centre: Any
    tails: Any
    scatter: ScaleMixture
    level: Any
    slope: Any
    extragalactic: ScaleMixture
    noise: ScaleMixture
    own_share: Any


def population_prior(problem: PopulationProblem) -> Parts:
    """The latent sites of `population_model`."""
    answer, ones = problem.law(problem.columns), jnp.ones(len(problem.rm))
    width, centre = answer if isinstance(answer, tuple) else (answer, 0)
    if problem.offsets:
        prior = dist.Normal(0, OFFSET_SPREAD).expand([problem.offsets])
        centre = centre + numpyro.sample("offset", prior)[problem.offset]

    around, slope = problem.neighbourhood, None
    spread = GRID_SPREAD if around is None else jnp.hypot(LEVEL_SPREAD, around.spreads[0])
    level = numpyro.sample("foreground_level", dist.Normal(0, spread))
    if around is not None:
        prior = dist.Normal(0, jnp.hypot(STEP_SPREAD, around.spreads[1]))
        slope = numpyro.sample("foreground_slope", prior)

    unit, noise = _extragalactic(problem), _noise(problem)
    source = ScaleMixture(unit.variance * width**2 * ones, unit.log_weight * ones)
    tails = unit.plus(ScaleMixture(*jnp.zeros((2, len(noise.variance), 1))), jnp).variance
    own_share, scatter = None, source.plus(noise, jnp)
    if len(problem.companions):
        odds = dist.Normal(np.log(problem.priors.own_odds), math.hypot(*problem.priors.own_spreads))
        share = dist.TransformedDistribution(odds, dist.transforms.SigmoidTransform())
        own_share = numpyro.sample("own_share", share)
    return Parts(
        width * ones, centre * ones, tails, scatter, level, slope, source, noise, own_share
    )


def _extragalactic(problem: PopulationProblem) -> ScaleMixture:
    """The distribution of φ_e / σ_e, which all sources share; shape (classes, 1)."""
    zero = jnp.zeros(1)
    if not problem.heavy:
        return ScaleMixture(1 + zero[None], zero[None])
    above_one = dist.TransformedDistribution(
        dist.LogNormal(np.log(DOF - 1), DOF_SPREAD),
        dist.transforms.AffineTransform(1, 1, dist.constraints.positive),
    )
    log_dof = jnp.log(numpyro.sample("student_dof", above_one))
    return student_mixture(zero, log_dof + zero, np.log(problem.priors.extreme_odds), jnp)


def _noise(problem: PopulationProblem) -> ScaleMixture:
    """Each source's noise. An outlier multiplies the noise alone, or it would take φ_e's tails.

    Each unusual class has its own logit, but the two wild ones share theirs. The class that only
    doubles an error gets no weight, since one sample can hardly tell it from the error scale.
    """
    if not len(problem.scale_prior):
        return ScaleMixture(problem.error[None] ** 2, jnp.zeros((1, len(problem.error))))
    scale = numpyro.sample("error_scale", dist.LogNormal(*problem.scale_prior.T))
    prior = dist.Normal(0, math.hypot(*problem.priors.outlier_spreads)).expand([4])
    logits = numpyro.sample("outlier_logits", prior)[np.array([0, 0, 1, 2, 3, 3])]
    log_weights = log_class_weights(jnp.where(OUTLYING[1:], logits, NO_WIDTH)[None], problem.priors)
    numpyro.deterministic("outlier_share", jnp.exp(log_weights[0, OUTLYING]).sum())
    variance = (problem.error * jnp.where(problem.trusted, 1, scale[problem.catalog])) ** 2
    return noise_mixture(variance, variance, log_weights.T, problem.trusted, jnp)


def band_shifts(step: Any, level: Any, slope: Any, priors: MultiscalePriors) -> Any:
    """The change of each band's log amplitude; shape (bands,).

    The small bands all move by `level`, and the `step` between those beyond the pivot changes by
    about `slope`. As in the fit, they must keep falling, and the last holds all further bands.
    """
    before, band = unlimited(step, priors), np.arange(BANDS)
    old, new = falling(before, priors), falling(before + slope, priors)
    shifts = level * (band >= FIRST_SMALL) + (new - old) * np.maximum(band - PIVOT, 0)
    return shifts.at[-1].add(further_bands(new, priors) - further_bands(old, priors))


def foreground(problem: PopulationProblem, parts: Parts) -> tuple[Any, Any]:
    """Its mean and variance at the `terms`, given the fit's other sources and earlier ones."""
    around = problem.neighbourhood
    if around is None:
        mean, variance = problem.mean[problem.terms], problem.variance[problem.terms]
        return mean, variance * jnp.exp(2 * parts.level)
    mean, variance = predict_foreground(
        around.graph,
        around.log_amplitude + band_shifts(around.step, parts.level, parts.slope, problem.priors),
        parts.scatter,
        problem.rm - parts.centre,
        (problem.mean, problem.variance),
        others=(around.log_noise, around.value),
        compiled=True,
    )
    return mean + around.shift[problem.terms], variance * around.factor[problem.terms]


def observed(problem: PopulationProblem, parts: Parts, mean: Any, variance: Any) -> NormalMixture:
    """The distribution of the RMs of the `terms`, given the foreground's moments there.

    A companion may share its primary's host. In that case its RM is predicted from the primary's,
    with the foreground there as it was frozen.
    """
    terms, first, second = problem.terms, problem.primary, problem.companions
    if not len(second):
        return observed_rms(mean + parts.centre[terms], variance, parts.scatter.of_rows(terms))
    semivariance = jnp.zeros(len(second))
    if (around := problem.neighbourhood) is not None:
        shifts = band_shifts(around.step, parts.level, parts.slope, problem.priors)
        semivariance = jnp.sum(
            jnp.exp(2 * (around.log_amplitude[first] + shifts)) * problem.gaps, 1
        )
    usual = parts.noise.variance[0]
    related = second_given_first(
        (problem.rm - parts.centre)[first],
        (problem.mean[first], at_least(problem.variance[first], semivariance)),
        parts.extragalactic.of_rows(first),
        parts.noise.of_rows(first),
        parts.noise.of_rows(second),
        semivariance,
        parts.own_share,
        problem.noise_correlation * jnp.minimum(usual[first], usual[second]),
    )
    related = NormalMixture(related.means + parts.centre[second], related.classes)
    mean, variance = (jnp.ones(len(problem.rm)).at[terms].set(x) for x in (mean, variance))
    unrelated = observed_rms(mean + parts.centre, variance, parts.scatter)
    return with_companions(unrelated, second, problem.host_prior, related).of_rows(terms)


def population_model(problem: PopulationProblem) -> None:
    """The model. Its observed site, `rm`, is each source given the fit's and earlier ones."""
    parts = population_prior(problem)
    rms = observed(problem, parts, *foreground(problem, parts))
    with numpyro.handlers.mask(mask=problem.counted):
        numpyro.sample("rm", rms, obs=problem.rm[problem.terms])
