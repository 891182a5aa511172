"""The distribution of φ_e in a sample, in NumPyro.

    rm = foreground + offset + φ_e + noise,    with the width of φ_e given by a law

The foreground, every φ_e and every row's class of noise are integrated out. The noise and the
likelihood are built from the multiscale model's own blocks.

In a stack, a share ρ of each bin's variance is coherent across an object:

    φ_e = σ_e (√ρ u + √(1 − ρ) ε),

where u is a standard normal number for each object, and ε is the source's own. The first part is
integrated out with the foreground, as one more band of it.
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
from ppl_faraday.kernels import vecchia
from ppl_faraday.kernels.bands import BANDS
from ppl_faraday.kernels.mixture import ScaleMixture
from ppl_faraday.multiscale.conditioning import FIRST_SMALL, PIVOT, ConditioningSet
from ppl_faraday.multiscale.likelihood import (
    NormalMixture,
    observed_rms,
    second_given_first,
    with_companions,
)
from ppl_faraday.multiscale.noise import (
    NO_WIDTH,
    noise_mixture,
    student_mixture,
)
from ppl_faraday.multiscale.priors import falling, further_bands, unlimited
from ppl_faraday.multiscale.problem import at_least
from ppl_faraday.populations.laws import Columns, WidthLaw
from ppl_faraday.settings.priors import MultiscalePriors

#: The prior spreads of the small bands' log level and of their step, before the fit's own
#: uncertainty is added. They are far wider than what a sample in the fit has told it already.
LEVEL_SPREAD, STEP_SPREAD = 0.3, 0.3

#: The median of the degrees of freedom, and the log spread of their excess over 1. The share of
#: extreme sight lines is fixed: where the foreground hides the core, they could pass for the core.
DOF, DOF_SPREAD = 6.0, 1.0

#: The prior spread of an offset, in rad/m².
OFFSET_SPREAD = 100.0

#: The prior mean and spread of the log odds of the coherent share ρ. Its median is 0.08, and it
#: exceeds one half with a probability of a tenth.
COHERENT_ODDS = -2.5, 2.0

#: The largest share of the sources in each unusual class of `noise_mixture`. A class that
#: multiplies the error must stay rare, or it could pass for the usual noise with a smaller error
#: scale. The first, which only doubles an error, can hardly be told from that scale at any share.
_LARGEST_SHARES = np.array([1e-12, 0.25, 0.125, 0.125, 0.3, 0.1])

_ALL = slice(None)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class PopulationProblem:
    """Everything that `population_model` takes as given. Arrays have one entry for each source.

    Attributes:
        catalog: each source's entry in `scale_prior`.
        scale_prior: the mean and spread of each untrusted catalogue's log error scale.
        mean, variance: the foreground at each source, from the sources before it. They are
            held fixed, and a neighbour's moments are matched there.
        conditioning_set: the neighbours from which each source's foreground is predicted.
        primary, host_prior: the source that each is linked to, and the probability that the two
            share a host. That is zero for a source that is linked to none.
        semivariances: each band's part of half the foreground's structure function between the
            two, at the fit's amplitudes; shape (sources, bands).
        noise_correlation: between the two rows, if they share a host. It is the fit's.
        companions: the sources that are linked to another.
        included: those whose densities count. All others only serve as neighbours.
        group: each source's entry among the `offsets` and the `coherent` shares, or −1 for none.
        offsets, coherent: how many there are of each.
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
    conditioning_set: ConditioningSet
    primary: Ints
    host_prior: Floats
    semivariances: Floats
    noise_correlation: Floats
    companions: Ints
    included: Mask
    group: Ints
    offsets: int = field(metadata={"static": True})
    coherent: int = field(metadata={"static": True})
    law: WidthLaw = field(metadata={"static": True})
    heavy: bool = field(metadata={"static": True})
    priors: MultiscalePriors = field(metadata={"static": True})


class Parts(NamedTuple):
    """What the parameters say of the sources. Each method takes some of them, by default all.

    Attributes:
        width, mean: of every source's φ_e, as the law gives them. The latter may be one number.
        offsets, coherent_shares: for each of the problem's groups, or None if it has none.
        unit: the distribution of φ_e's incoherent part, over its width; shape (classes, 1).
        error_scales, log_weights: of each untrusted catalogue, and of the classes of noise. They
            are None if every source is trusted.
        level, slope: the changes to the foreground's small bands.
        own_share: the share of φ_e's variance that a component does not share with its host.
    """

    problem: PopulationProblem
    width: Any
    mean: Any
    offsets: Any
    coherent_shares: Any
    unit: ScaleMixture
    error_scales: Any
    log_weights: Any
    level: Any
    slope: Any
    own_share: Any

    def _of_group(self, values: Any, rows: Any) -> Any:
        """Each source's entry of `values`. It is zero without any, and outside the groups."""
        group = self.problem.group[rows]
        return jnp.zeros(len(group)) if values is None else jnp.append(values, 0)[group]

    def centre(self, rows: Any = _ALL) -> Any:
        """The mean of φ_e, which is the law's plus the offset of the source's group."""
        of_law = self.mean[rows] if jnp.ndim(self.mean) else self.mean
        return of_law + self._of_group(self.offsets, rows)

    def coherent_share(self, rows: Any = _ALL) -> Any:
        """The share ρ of φ_e's variance that is the same across the source's object."""
        return self._of_group(self.coherent_shares, rows)

    def variances(self, rows: Any = _ALL) -> tuple[Any, Any]:
        """The width² as two parts: ρ σ_e², which is coherent across the object, and the rest."""
        variance, share = self.width[rows] ** 2, self.coherent_share(rows)
        return variance * share, variance * (1 - share)

    def noise_variance(self, rows: Any = _ALL) -> Any:
        """The noise variance of a source that is no outlier: (error scale × quoted error)²."""
        problem, error = self.problem, jnp.asarray(self.problem.error[rows])
        if self.error_scales is None:
            return error**2
        scale = jnp.where(problem.trusted[rows], 1, self.error_scales[problem.catalog[rows]])
        return (error * scale) ** 2

    def extragalactic(self, rows: Any = _ALL) -> ScaleMixture:
        """The distribution of φ_e about its centre, without the coherent part."""
        classes = self.unit.variance * self.variances(rows)[1]
        return ScaleMixture(classes, jnp.broadcast_to(self.unit.log_weight, classes.shape))

    def noise(self, rows: Any = _ALL) -> ScaleMixture:
        """The distribution of the noise, with its outliers.

        An outlier multiplies the noise alone. If it multiplied σ_e too, as it does in the fit, it
        could pass for the tails of φ_e.
        """
        variance, trusted = self.noise_variance(rows), self.problem.trusted[rows]
        if self.log_weights is None:
            return ScaleMixture(variance[None], jnp.zeros((1, len(variance))))
        return noise_mixture(variance, variance, self.log_weights.T, trusted, jnp)

    def scatter(self, rows: Any = _ALL) -> ScaleMixture:
        """The distribution of φ_e plus the noise, about its centre."""
        return self.extragalactic(rows).plus(self.noise(rows), jnp)


def population_prior(problem: PopulationProblem) -> Parts:
    """The latent sites of `population_model`."""
    answer, ones = problem.law(problem.columns), jnp.ones(len(problem.rm))
    width, mean = answer if isinstance(answer, tuple) else (answer, 0)
    offsets = shares = None
    if problem.offsets:
        prior = dist.Normal(0, OFFSET_SPREAD).expand([problem.offsets])
        offsets = numpyro.sample("offset", prior)
    if problem.coherent:
        prior = _logit_normal(*COHERENT_ODDS).expand([problem.coherent])
        shares = numpyro.sample("coherent_share", prior)

    fitted_spreads = problem.conditioning_set.spreads
    level_prior = dist.Normal(0, jnp.hypot(LEVEL_SPREAD, fitted_spreads[0]))
    level = numpyro.sample("foreground_level", level_prior)
    slope_prior = dist.Normal(0, jnp.hypot(STEP_SPREAD, fitted_spreads[1]))
    slope = numpyro.sample("foreground_slope", slope_prior)

    unit, noise, own_share = _extragalactic(problem), _noise(problem), None
    if len(problem.companions):
        odds = np.log(problem.priors.own_odds), math.hypot(*problem.priors.own_spreads)
        own_share = numpyro.sample("own_share", _logit_normal(*odds))
    of_law = width * ones, mean * ones if jnp.ndim(mean) else mean
    return Parts(problem, *of_law, offsets, shares, unit, *noise, level, slope, own_share)


def _logit_normal(mean: float, spread: float) -> dist.Distribution:
    odds = dist.Normal(mean, spread)
    return dist.TransformedDistribution(odds, dist.transforms.SigmoidTransform())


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


def _noise(problem: PopulationProblem) -> tuple[Any, Any]:
    """The error scales, and the log weights of the classes of noise; shape (1, classes).

    An unusual class has the weight c o / (1 + o), where c is its `_LARGEST_SHARES`, and the odds o
    are exp(logit) times its expected share over c. The two wild classes have one logit.
    """
    if not len(problem.scale_prior):
        return None, None
    scale = numpyro.sample("error_scale", dist.LogNormal(*problem.scale_prior.T))
    prior = dist.Normal(0, math.hypot(*problem.priors.outlier_spreads)).expand([4])
    logits = numpyro.sample("outlier_logits", prior)[np.array([0, 0, 1, 2, 3, 3])]
    log_odds = logits + np.log(problem.priors.outlier_weights / _LARGEST_SHARES)
    weights = _LARGEST_SHARES * jax.nn.sigmoid(log_odds)
    numpyro.deterministic("outlier_share", weights.sum())
    return scale, jnp.log(jnp.append(1 - weights.sum(), weights))[None]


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
    """Its mean and variance at each source, given the fit's other sources and earlier ones.

    In a stack it includes the RM that is coherent across each source's object.
    """
    known = problem.conditioning_set
    shifts = band_shifts(known.step, parts.level, parts.slope, problem.priors)
    log_amplitude = known.log_amplitude + shifts
    if problem.coherent:
        coherent_variance = jnp.append(parts.variances()[0], jnp.zeros(len(known.value)))
        log_coherent = jnp.log(coherent_variance + np.exp(2 * NO_WIDTH)) / 2
        log_amplitude = jnp.column_stack([log_amplitude, log_coherent])
    centred = problem.rm - parts.centre()
    noise, value = parts.scatter().match_moments(centred, problem.mean, problem.variance, jnp)
    log_noise = jnp.append(jnp.log(noise), known.log_noise)
    value = jnp.append(value, known.value)
    mean, variance = vecchia.predict(known.graph, log_amplitude, log_noise, value)
    return mean + known.shift, variance * known.factor


def companions_rms(
    problem: PopulationProblem, parts: Parts, unrelated: NormalMixture
) -> NormalMixture:
    """The distribution of the companions' RMs, given that of all sources were they `unrelated`.

    A companion may share its primary's host. In that case its RM is predicted from the primary's,
    with the foreground there as it was frozen.
    """
    second = problem.companions
    first = problem.primary[second]
    shifts = band_shifts(problem.conditioning_set.step, parts.level, parts.slope, problem.priors)
    semivariance = problem.semivariances[second] @ jnp.exp(2 * shifts)
    smaller_noise = jnp.minimum(parts.noise_variance(first), parts.noise_variance(second))
    related = second_given_first(
        problem.rm[first] - parts.centre(first),
        (problem.mean[first], at_least(problem.variance[first], semivariance)),
        parts.extragalactic(first),
        parts.noise(first),
        parts.noise(second),
        semivariance,
        parts.own_share,
        problem.noise_correlation[second] * smaller_noise,
    )
    related = NormalMixture(related.means + parts.centre(second), related.classes)
    every = np.arange(len(second))
    return with_companions(unrelated.of_rows(second), every, problem.host_prior[second], related)


def population_model(problem: PopulationProblem) -> None:
    """The model. It observes each source given the fit's sources and the earlier ones.

    The site `rm_companion` has the sources that are linked to another, and `rm` all the rest.
    """
    parts = population_prior(problem)
    mean, variance = foreground(problem, parts)
    unrelated = observed_rms(mean + parts.centre(), variance, parts.scatter())
    with numpyro.handlers.mask(mask=problem.included & (problem.host_prior == 0)):
        numpyro.sample("rm", unrelated, obs=problem.rm)
    if len(problem.companions):
        companions = companions_rms(problem, parts, unrelated)
        with numpyro.handlers.mask(mask=problem.included[problem.companions]):
            numpyro.sample("rm_companion", companions, obs=problem.rm[problem.companions])
