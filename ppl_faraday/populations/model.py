"""The distribution of φ_e in a sample, in NumPyro.

    rm = foreground + offset + φ_e + noise,    with the width of φ_e given by a law

The foreground, every φ_e and every row's class of noise are integrated out.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.fitting.posterior import FIRST_SMALL, PIVOT, ConditioningSet
from ppl_faraday.kernels import vecchia
from ppl_faraday.kernels.bands import BANDS
from ppl_faraday.kernels.mixture import ScaleMixture
from ppl_faraday.multiscale import priors as shared
from ppl_faraday.multiscale.model import NormalMixture
from ppl_faraday.multiscale.noise import NO_WIDTH, OUTLYING, NoiseParameters
from ppl_faraday.populations.laws import Columns, WidthLaw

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

_BANDS = np.arange(BANDS)

#: Each unusual class of noise's own logit. The two wild ones share theirs. The class that only
#: doubles an error gets no weight, since one sample can hardly tell it from the error scale.
_OUTLIER_LOGIT = np.array([0, 0, 1, 2, 3, 3])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class PopulationProblem:
    """Everything that `population_model` takes as given. Arrays have one entry for each source.

    Attributes:
        catalog: each source's entry in `scale_prior`.
        scale_prior: the mean and spread of each untrusted catalogue's log error scale.
        mean, variance: the foreground at each source, from the sources before it. With a
            `neighbourhood` they only judge how far the source can be believed as a neighbour.
        terms, counted: the sources whose densities are found, and which of those count.
        offset: each source's entry among the `offsets`.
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
    terms: Ints
    counted: Mask
    offset: Ints
    offsets: int = field(metadata={"static": True})
    law: WidthLaw = field(metadata={"static": True})
    heavy: bool = field(metadata={"static": True})


class Parts(NamedTuple):
    """What the parameters say of every source.

    Attributes:
        width, centre: of its φ_e.
        tails: for each class of the scatter, the variance of φ_e over the width².
        scatter: the law of φ_e plus noise, about that centre.
        level, slope: the changes to the foreground's small bands.
    """

    width: Any
    centre: Any
    tails: Any
    scatter: ScaleMixture
    level: Any
    slope: Any


def population_prior(problem: PopulationProblem) -> Parts:
    """The latent sites of `population_model`."""
    found, ones = problem.law(problem.columns), jnp.ones(len(problem.rm))
    width, centre = found if isinstance(found, tuple) else (found, 0)
    if problem.offsets:
        prior = dist.Normal(0, OFFSET_SPREAD).expand([problem.offsets])
        centre = centre + numpyro.sample("offset", prior)[problem.offset]

    around, slope = problem.neighbourhood, None
    spread = GRID_SPREAD if around is None else jnp.hypot(LEVEL_SPREAD, around.spreads[0])
    level = numpyro.sample("foreground_level", dist.Normal(0, spread))
    if around is not None:
        prior = dist.Normal(0, jnp.hypot(STEP_SPREAD, around.spreads[1]))
        slope = numpyro.sample("foreground_slope", prior)
    return Parts(width * ones, centre * ones, *_scatter(problem, width**2 * ones), level, slope)


def _scatter(problem: PopulationProblem, variance_e: Any) -> tuple[Any, ScaleMixture]:
    """φ_e plus noise. An outlier class multiplies the noise alone, or it would take φ_e's tails."""
    one, first = jnp.zeros(1), np.zeros(1, int)
    law = NoiseParameters(one, one, one, one, one + NO_WIDTH, one, None)
    unit = ScaleMixture(1 + one[None], one[None])
    if problem.heavy:
        above = dist.TransformedDistribution(
            dist.LogNormal(np.log(DOF - 1), DOF_SPREAD),
            dist.transforms.AffineTransform(1, 1, dist.constraints.positive),
        )
        log_dof = jnp.log(numpyro.sample("student_dof", above))
        law = law._replace(log_dof=log_dof + one, log_extreme=shared.EXTREME + one)
        unit = law.extragalactic(first, True, jnp)
    source = ScaleMixture(unit.variance * variance_e, unit.log_weight + 0 * variance_e)
    if not len(problem.scale_prior):
        return unit.variance, source.widened(problem.error**2)

    scale = numpyro.sample("error_scale", dist.LogNormal(*problem.scale_prior.T))
    prior = dist.Normal(0, np.hypot(*shared.LOGIT_SPREADS)).expand([_OUTLIER_LOGIT.max() + 1])
    logits = jnp.where(
        OUTLYING[1:], numpyro.sample("outlier_logits", prior)[_OUTLIER_LOGIT], NO_WIDTH
    )
    log_weights = shared.log_class_weights(logits[None])
    numpyro.deterministic("outlier_share", jnp.exp(log_weights[0, OUTLYING]).sum())
    error = problem.error * jnp.where(problem.trusted, 1, scale[problem.catalog])
    law = law._replace(log_sigma_e=one + NO_WIDTH, log_weights=log_weights)
    noise = law.noise(first, error, problem.trusted, jnp)
    silent = ScaleMixture(*jnp.zeros((2, len(noise.variance), 1)))
    return unit.plus(silent, jnp).variance, source.plus(noise, jnp)


def band_shifts(step: Any, level: Any, slope: Any) -> Any:
    """The change of each band's log amplitude. As in the fit, the smallest must keep falling."""
    before = shared.unlimited(step)
    old, new = shared.falling(before), shared.falling(before + slope)
    shifts = level * (_BANDS >= FIRST_SMALL) + (new - old) * np.maximum(_BANDS - PIVOT, 0)
    return shifts.at[-1].add(shared.further_bands(new) - shared.further_bands(old))


def foreground(problem: PopulationProblem, parts: Parts) -> tuple[Any, Any]:
    """Its mean and variance at the `terms`, given the fit's other sources and earlier ones."""
    around = problem.neighbourhood
    if around is None:
        mean, variance = problem.mean[problem.terms], problem.variance[problem.terms]
        return mean, variance * jnp.exp(2 * parts.level)
    own = problem.rm - parts.centre
    noise, value = parts.scatter.as_neighbour(own, problem.mean, problem.variance, jnp)
    return vecchia.predict(
        around.graph,
        around.log_amplitude + band_shifts(around.step, parts.level, parts.slope),
        jnp.append(jnp.log(noise), around.log_noise),
        jnp.append(value, around.value),
        np.int32(1),
    )


def observed(problem: PopulationProblem, parts: Parts, mean: Any, variance: Any) -> NormalMixture:
    """The law of the RMs of the `terms`, given the foreground's moments there."""
    scatter = ScaleMixture(*(values[:, problem.terms] for values in parts.scatter))
    return NormalMixture((mean + parts.centre[problem.terms])[None], scatter.widened(variance))


def population_model(problem: PopulationProblem) -> None:
    """The model. Its observed site, `rm`, is each source given the fit's and earlier ones."""
    parts = population_prior(problem)
    law = observed(problem, parts, *foreground(problem, parts))
    with numpyro.handlers.mask(mask=problem.counted):
        numpyro.sample("rm", law, obs=problem.rm[problem.terms])
