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
from ppl_faraday.fitting.posterior import FIRST_SMALL, PIVOT, ConditioningSet
from ppl_faraday.kernels import vecchia
from ppl_faraday.kernels.bands import BANDS
from ppl_faraday.kernels.mixture import ScaleMixture
from ppl_faraday.multiscale.likelihood import (
    NormalMixture,
    observed_rms,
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

#: The prior mean and spread of the log odds of the coherent share ρ. Its median is 0.08, and it
#: exceeds one half with a probability of a tenth.
COHERENT_ODDS = -2.5, 2.0

_ALL = slice(None)


class HeldNeighbours(NamedTuple):
    """The sample's sources as Gaussian neighbours, whose moments are not matched anew at each step.

    Each source is a Gaussian pseudo-observation of the foreground φ_g,

        RM − centre + shift ~ N(φ_g, factor × v),

    where the centre is the mean of φ_e, and v is the variance of φ_e plus the noise in the first
    class of their mixture. The shift and the factor are found once, at the posterior's mode, by
    `ScaleMixture.match_moments`.

    Attributes:
        sources: those that are points of the graph, in its order.
        factor: each one's matched variance, over that of the first class of its scatter.
        shift: what matching adds to its RM.
    """

    sources: Ints
    factor: Floats
    shift: Floats


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class PopulationProblem:
    """Everything that `population_model` takes as given. Arrays have one entry for each source.

    Attributes:
        catalog: each source's entry in `scale_prior`.
        scale_prior: the mean and spread of each untrusted catalogue's log error scale.
        mean, variance: the foreground at each source, from the sources before it. With a
            `neighbourhood` they are held fixed, and a neighbour's moments are matched there.
        primary, host_prior: the source that each is linked to, and the probability that the two
            share a host. That is zero for a source that is linked to none.
        semivariances: each band's part of half the foreground's structure function between the
            two, at the fit's amplitudes; shape (sources, bands).
        noise_correlation: between the two rows, if they share a host. It is the fit's.
        terms, weights: the sources whose densities are found, and the weight of each log density.
        companions: the places among the `terms` of those that are linked to another source.
        held: in a coreset, the neighbours. Otherwise None, and every source is a point of the
            graph.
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
    neighbourhood: ConditioningSet | None
    primary: Ints
    host_prior: Floats
    semivariances: Floats
    noise_correlation: Floats
    terms: Ints
    weights: Floats
    companions: Ints
    held: HeldNeighbours | None = None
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

    around, slope = problem.neighbourhood, None
    spread = GRID_SPREAD if around is None else jnp.hypot(LEVEL_SPREAD, around.spreads[0])
    level = numpyro.sample("foreground_level", dist.Normal(0, spread))
    if around is not None:
        prior = dist.Normal(0, jnp.hypot(STEP_SPREAD, around.spreads[1]))
        slope = numpyro.sample("foreground_slope", prior)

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
    """The error scales, and the log weights of the classes of noise.

    Each unusual class has its own logit, but the two wild ones share theirs. The class that only
    doubles an error gets no weight, since one sample can hardly tell it from the error scale.
    """
    if not len(problem.scale_prior):
        return None, None
    scale = numpyro.sample("error_scale", dist.LogNormal(*problem.scale_prior.T))
    prior = dist.Normal(0, math.hypot(*problem.priors.outlier_spreads)).expand([4])
    logits = numpyro.sample("outlier_logits", prior)[np.array([0, 0, 1, 2, 3, 3])]
    log_weights = log_class_weights(jnp.where(OUTLYING[1:], logits, NO_WIDTH)[None], problem.priors)
    numpyro.deterministic("outlier_share", jnp.exp(log_weights[0, OUTLYING]).sum())
    return scale, log_weights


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
    """Its mean and variance at the `terms`, given the fit's other sources and earlier ones.

    In a stack it includes the RM that is coherent across each source's object.
    """
    around, held = problem.neighbourhood, problem.held
    if around is None:
        mean, variance = problem.mean[problem.terms], problem.variance[problem.terms]
        return mean, variance * jnp.exp(2 * parts.level)
    sources: Any = _ALL if held is None else held.sources
    shifts = band_shifts(around.step, parts.level, parts.slope, problem.priors)
    log_amplitude, (coherent, own) = around.log_amplitude + shifts, parts.variances(sources)
    if problem.coherent:
        coherent = jnp.append(coherent, 0 * around.value) + np.exp(2 * NO_WIDTH)
        log_amplitude = jnp.column_stack([log_amplitude, jnp.log(coherent) / 2])
    rm = problem.rm[sources] - parts.centre(sources)
    if held is None:
        noise, value = parts.scatter().match_moments(rm, problem.mean, problem.variance, jnp)
    else:
        usual = parts.unit.variance[0] * own + parts.noise_variance(sources)
        noise, value = usual * held.factor, rm + held.shift
    measured = jnp.append(jnp.log(noise), around.log_noise), jnp.append(value, around.value)
    kriged = vecchia.predict(around.graph, log_amplitude, *measured)
    return kriged[0] + around.shift[problem.terms], kriged[1] * around.factor[problem.terms]


def observed(problem: PopulationProblem, parts: Parts, mean: Any, variance: Any) -> NormalMixture:
    """The distribution of the RMs of the `terms`, given the foreground's moments there.

    A companion may share its primary's host. In that case its RM is predicted from the primary's,
    with the foreground there as it was frozen.
    """
    terms = problem.terms
    unrelated = observed_rms(mean + parts.centre(terms), variance, parts.scatter(terms))
    if not len(problem.companions):
        return unrelated
    second = terms[problem.companions]
    first, semivariance = problem.primary[second], 0 * problem.rm[second]
    if (around := problem.neighbourhood) is not None:
        shifts = band_shifts(around.step, parts.level, parts.slope, problem.priors)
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
    return with_companions(unrelated, problem.companions, problem.host_prior[second], related)


def population_model(problem: PopulationProblem) -> None:
    """The model. Its observed site, `rm`, is each source given the fit's and earlier ones."""
    parts = population_prior(problem)
    rms = observed(problem, parts, *foreground(problem, parts))
    with numpyro.handlers.scale(scale=problem.weights):
        numpyro.sample("rm", rms, obs=problem.rm[problem.terms])
