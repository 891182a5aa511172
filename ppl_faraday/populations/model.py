"""The distribution of φ_e in a sample, in NumPyro.

    rm = foreground + the fit's offset + mean + φ_e + noise,    with the width of φ_e given by a law

It is the multiscale model's own `Likelihood`, for the sample's rows given the fit's. Most of the
parameters are held at the fit's values, and so is the floor at zero, which σ_e then includes.

In a stack, a share ρ of each bin's variance is coherent across an object:

    φ_e = σ_e (√ρ u + √(1 − ρ) ε),

where u is a standard normal number for each object, and ε is the source's own. The first part is
integrated out with the foreground, as one more band of it.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.fitting.posterior import Expected
from ppl_faraday.kernels.bands import BANDS
from ppl_faraday.kernels.jax_backend import JaxBackend
from ppl_faraday.kernels.reporting import Reporting
from ppl_faraday.multiscale.model import RowDistribution
from ppl_faraday.multiscale.parts.likelihood import Likelihood
from ppl_faraday.multiscale.parts.noise import NO_WIDTH, NoiseParameters, Scatter
from ppl_faraday.multiscale.parts.priors import (
    falling,
    further_bands,
    log_outlier_shares,
    outlier_deviations,
    unlimited,
)
from ppl_faraday.multiscale.parts.problem import Moments
from ppl_faraday.multiscale.parts.rows import Links, Rows
from ppl_faraday.multiscale.results.conditioning import FIRST_SMALL, PIVOT, ConditioningSet
from ppl_faraday.populations.laws import Columns, WidthLaw
from ppl_faraday.settings.model import Model
from ppl_faraday.settings.priors import MultiscalePriors

#: By so much the small bands' log level and their step may differ, at a sample, from the fit's.
LEVEL_SPREAD, STEP_SPREAD = 0.3, 0.3

#: The prior spreads of a mean of φ_e, and of a new catalogue's zero point, in rad/m².
OFFSET_SPREAD, ZERO_POINT_SPREAD = 100.0, 5.0

#: That of the power of a column that is adjusted for.
ADJUST_SPREAD = 1.0

#: The prior mean and spread of the log odds of the coherent share ρ. Its median is 0.08, and it
#: exceeds one half with a probability of a tenth.
COHERENT_ODDS = -2.5, 2.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class PopulationProblem:
    """Everything that `population_model` takes as given.

    Attributes:
        rows, links, reporting, frozen: as in `MultiscaleProblem`, with one row for each source.
        expected: what the fit predicts of each, without its own source.
        mean: the foreground's mean at each, which the likelihood counts as an offset.
        unknown_zero: each one's entry among the `zero_points` that are sampled, or −1.
        covariates: the logs of the columns whose powers multiply the widths; shape (sources, n).
        conditioning_set: the neighbours from which each source's foreground is predicted.
        noise: the fit's parameters for the sample's catalogues, with σ_e = 1 and no floor.
        scaled: the groups among those that have untrusted rows.
        scale_prior: the mean and spread of each one's log error scale; shape (scaled, 2).
        columns: what the law depends on.
        included: the sources whose densities count. All others only serve as neighbours.
        group: each source's entry among the `offsets` and the `coherent` shares, or −1 for none.
        offsets, coherent, zero_points: how many there are of each.
        model: the fit's, whose priors apply here too.
    """

    rows: Rows
    links: Links
    reporting: dict[str, Reporting]
    frozen: Moments
    expected: Expected
    mean: Floats
    unknown_zero: Ints
    covariates: Floats
    conditioning_set: ConditioningSet
    noise: NoiseParameters
    scaled: Ints
    scale_prior: Floats
    columns: Columns
    included: Mask
    group: Ints
    offsets: int = field(metadata={"static": True})
    coherent: int = field(metadata={"static": True})
    zero_points: int = field(metadata={"static": True})
    law: WidthLaw = field(metadata={"static": True})
    heavy: bool = field(metadata={"static": True})
    model: Model = field(metadata={"static": True})

    def offset(self, zero_point: Any) -> Any:
        """`Likelihood.offset`, given each source's sampled zero point."""
        return self.mean + self.expected.offset + zero_point


class PopulationParameters(NamedTuple):
    """What one draw of the sites says of the sample.

    Attributes:
        width, centre: the law's σ_e, and the mean of each source's φ_e.
        factor: what the `covariates` multiply that width by.
        coherent_share: the share ρ of each one's σ_e² that is the same across its object.
        noise: with σ_e = 1.
        zero_point: what each source has beyond the fit's offset.
        band_shifts: the change of each band's log amplitude.
    """

    width: Any
    centre: Any
    factor: Any
    coherent_share: Any
    noise: NoiseParameters
    zero_point: Any
    band_shifts: Any

    @property
    def variance(self) -> Any:
        """Each source's σ_e²."""
        return (self.width * self.factor) ** 2


class PopulationLikelihood(Likelihood):
    """The distributions of a sample's rows, given the fit's other sources and earlier ones."""

    def scatter(self, rows: Any) -> Scatter:
        """With the law's width and mean, and without the part of φ_e that is coherent."""
        scatter, parameters = super().scatter(rows), self.parameters
        variance = parameters.variance[rows] * (1 - parameters.coherent_share[rows])
        by_law = scatter.extragalactic.scaled(variance).widened(0.0, parameters.centre[rows])
        return scatter._replace(extragalactic=by_law)

    def offset(self, rows: Any = slice(None)) -> Any:
        """The fit's, or for a catalogue that was not in the fit its sampled zero point."""
        return self.problem.offset(self.parameters.zero_point)[rows]

    @cached_property
    def log_amplitude(self) -> Any:
        """At the sample's sources, and then at the fit's that help to predict them."""
        return self.problem.conditioning_set.log_amplitude + self.parameters.band_shifts

    @cached_property
    def foreground(self) -> Moments:
        """In a stack, it includes the RM that is coherent across each source's object."""
        known, xp, log_amplitude = self.problem.conditioning_set, self.xp, self.log_amplitude
        if self.problem.coherent:
            of_sample = self.parameters.variance * self.parameters.coherent_share
            coherent_variance = xp.append(of_sample, xp.zeros(len(known.measured.mean)))
            log_coherent = xp.log(coherent_variance + np.exp(2 * NO_WIDTH)) / 2
            log_amplitude = xp.column_stack([log_amplitude, log_coherent])
        value = xp.append(self.as_neighbours.mean, known.measured.mean)
        noise = xp.append(self.as_neighbours.variance, known.measured.variance)
        mean, variance = self.backend.krige(known.graph, log_amplitude, noise, value)
        variance = variance * known.factor + self.problem.expected.offset_variance
        return Moments(mean + known.shift, variance)


def population_model(problem: PopulationProblem) -> None:
    """The model. Its site `rm` observes each source, given the fit's and the earlier ones."""
    likelihood = PopulationLikelihood(problem, population_prior(problem), JaxBackend())
    rows = RowDistribution(likelihood)
    with numpyro.handlers.mask(mask=problem.included):
        numpyro.sample("rm", rows, obs=rows.observed)


def population_prior(problem: PopulationProblem) -> PopulationParameters:
    """The latent sites of `population_model`."""
    answer = problem.law(problem.columns)
    width, mean = answer if isinstance(answer, tuple) else (answer, 0)

    def of_each(name: str, prior: dist.Distribution, count: int, entry: Ints) -> Any:
        """Each source's `entry` of a site, and zero where that is −1."""
        if not count:
            return jnp.zeros(len(entry))
        return jnp.append(numpyro.sample(name, prior.expand([count])), 0)[entry]

    offset = of_each("offset", dist.Normal(0, OFFSET_SPREAD), problem.offsets, problem.group)
    share = of_each(
        "coherent_share", _logit_normal(*COHERENT_ODDS), problem.coherent, problem.group
    )
    zero_prior = dist.Normal(0, ZERO_POINT_SPREAD)
    zero_point = of_each("zero_point", zero_prior, problem.zero_points, problem.unknown_zero)
    index = jnp.zeros(problem.covariates.shape[1])
    if len(index):
        index = numpyro.sample("adjust_index", dist.Normal(0, ADJUST_SPREAD).expand(index.shape))

    return PopulationParameters(
        width=width * jnp.ones(len(problem.group)),
        centre=mean + offset,
        factor=jnp.exp(problem.covariates @ index),
        coherent_share=share,
        noise=_noise(problem),
        zero_point=zero_point,
        band_shifts=_small_bands(problem.conditioning_set, problem.model.multiscale_priors),
    )


def _logit_normal(mean: float, spread: float) -> dist.Distribution:
    odds = dist.Normal(mean, spread)
    return dist.TransformedDistribution(odds, dist.transforms.SigmoidTransform())


def _noise(problem: PopulationProblem) -> NoiseParameters:
    """The fit's parameters, but for those that can trade off against σ_e.

    Those are sampled from the priors that a catalogue has in the fit. Each catalogue has its own
    error scale, and they share the others.
    """
    priors, noise = problem.model.multiscale_priors, problem.noise
    sampled = {}
    if problem.heavy:
        median = problem.model.priors.student_dof
        excess = dist.LogNormal(np.log(median - 1), math.hypot(*priors.dof_spreads))
        plus_one = dist.transforms.AffineTransform(1, 1, dist.constraints.positive)
        dof = numpyro.sample("student_dof", dist.TransformedDistribution(excess, plus_one))
        sampled["log_dof"] = jnp.log(dof)
    if len(problem.scaled):
        scale = numpyro.sample("error_scale", dist.LogNormal(*problem.scale_prior.T))
        held = jnp.asarray(noise.log_error_scale)
        sampled["log_error_scale"] = held.at[problem.scaled].set(jnp.log(scale))
        prior = dist.Normal(0, math.hypot(*priors.outlier_spreads))
        logits = numpyro.sample("outlier_logits", prior.expand([len(priors.outlier_weights)]))
        sampled["log_outlier_shares"] = log_outlier_shares(logits, priors)
        numpyro.deterministic("outlier_share", jnp.exp(sampled["log_outlier_shares"]).sum())
    if len(problem.rows.companions):
        prior = _logit_normal(np.log(priors.own_odds), math.hypot(*priors.own_spreads))
        sampled["log_own_share"] = jnp.log(numpyro.sample("own_share", prior))
    for_each = {
        name: jnp.broadcast_to(x, getattr(noise, name).shape) for name, x in sampled.items()
    }
    return replace(noise, **for_each)


def fitted_noise(problem: PopulationProblem) -> dict[str, Floats]:
    """The fit's error scales and outlier weights, as unconstrained sites of `_noise`.

    The weights are those of the catalogue with the most untrusted rows.
    """
    noise, rows = problem.noise, problem.rows
    group = np.bincount(rows.group, ~rows.trusted).argmax()
    return {
        "error_scale": noise.log_error_scale[problem.scaled],
        "outlier_logits": outlier_deviations(
            noise.log_outlier_shares[group], problem.model.multiscale_priors
        ),
    }


def _small_bands(known: ConditioningSet, priors: MultiscalePriors) -> Any:
    """Sample the changes of the small bands' level and slope, and return their `band_shifts`.

    The fit's posterior would be the prior of a new sample. But it would count twice the sample's
    rows that are in the fit. So it is mixed with the fit's own prior, in the proportion of the
    fit's sources that are outside the sample and inside it.
    """

    def prior(of_fit: Any, first_mean: Any, first_spread: float) -> dist.Normal:
        from_fit = known.share_outside / of_fit**2
        from_first = (1 - known.share_outside) / first_spread**2
        precision = from_fit + from_first
        return dist.Normal(first_mean * from_first / precision, precision**-0.5)

    level_prior = prior(jnp.hypot(LEVEL_SPREAD, known.spreads[0]), 0.0, priors.level_spread)
    level = numpyro.sample("foreground_level", level_prior)

    to_expected = priors.steps[-2] - unlimited(known.step, priors)
    step_spread = math.hypot(*priors.step_spreads[-2:])
    slope_prior = prior(jnp.hypot(STEP_SPREAD, known.spreads[1]), to_expected, step_spread)
    slope = numpyro.sample("foreground_slope", slope_prior)
    return band_shifts(known.step, level, slope, priors)


def band_shifts(step: Any, level: Any, slope: Any, priors: MultiscalePriors) -> Any:
    """The change of each band's log amplitude; shape (bands,).

    The small bands all move by `level`, and the `step` between those beyond the pivot changes by
    about `slope`. As in the fit, they must keep falling, and the last holds all further bands.
    """
    before, band = unlimited(step, priors), np.arange(BANDS)
    old, new = falling(before, priors), falling(before + slope, priors)
    shifts = level * (band >= FIRST_SMALL) + (new - old) * np.maximum(band - PIVOT, 0)
    return shifts.at[-1].add(further_bands(new) - further_bands(old))
