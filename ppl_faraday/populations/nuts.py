"""A population's model as a `Target`, in coordinates found at its mode."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.util import potential_energy

from ppl_faraday._stats import Stream
from ppl_faraday._types import Floats, Ints
from ppl_faraday.errors import InputError
from ppl_faraday.kernels.jax_runtime import QUICKER, QUICKEST, double_precision, serial_jit
from ppl_faraday.kernels.mixture import ScaleMixture
from ppl_faraday.mcmc.chains import Tuning
from ppl_faraday.mcmc.coordinates import MOST_CURVED, Coordinates, approximation, mode
from ppl_faraday.mcmc.importance import importance_resample
from ppl_faraday.mcmc.nuts import advance, compile_transition, potential_and_gradient
from ppl_faraday.mcmc.sites import PRIOR_DRAWS, centre_and_scale, split_sites
from ppl_faraday.populations import terms
from ppl_faraday.populations.model import (
    Parts,
    PopulationProblem,
    foreground,
    observed,
    population_model,
    population_prior,
)
from ppl_faraday.resources import thread_count, thread_map

_SCORE_STEP = 1e-4  # of a forward difference, in widths of the prior

#: A coreset is calibrated this many standard deviations either side of the mode. With the mode
#: itself, those are the nodes of Gauss–Hermite quadrature.
_REACH = math.sqrt(3)
_MOST_CALIBRATIONS = 6  # of its gradient, where two or three are usual


class Described(NamedTuple):
    """What one draw of the parameters implies for the sources.

    Attributes:
        width, centre, scatter: as in `Parts`.
        tails: for each class of the scatter, the variance of φ_e over the width².
        mean, variance: of the foreground.
        rm_means, rm_classes: the mixture that the RM is drawn from, given the earlier ones.
    """

    width: Any
    centre: Any
    tails: Any
    scatter: ScaleMixture
    mean: Any
    variance: Any
    rm_means: Any
    rm_classes: ScaleMixture
    log_likelihood: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PopulationTarget:
    """The posterior of the unconstrained sites, whose names and shapes are the `layout`."""

    compiler_options: ClassVar = QUICKER

    problem: PopulationProblem
    coordinates: Coordinates
    layout: tuple[tuple[str, tuple[int, ...]], ...] = field(metadata={"static": True})

    @property
    def adapts_metric(self) -> bool:
        """Only where there were too many parameters to find the curvature."""
        return len(self.coordinates.centre) > MOST_CURVED

    def start(self, rng: np.random.Generator) -> Floats:
        """A chain's first position."""
        return rng.normal(size=len(self.coordinates.centre))

    def potential(self, z: Any) -> Any:
        """Minus the log posterior."""
        values, log_jacobian = self.coordinates.parameters(z, jnp)
        unconstrained = split_sites(self.layout, values)
        return potential_energy(population_model, (self.problem,), {}, unconstrained) - log_jacobian

    def record(self, z: Any) -> tuple[dict[str, Any], Any]:
        """The coordinates, from which `describe` finds the rest, and the log Jacobian."""
        return {"z": z}, self.coordinates.parameters(z, jnp)[1]


def _at(target: PopulationTarget, z: Any) -> tuple[dict[str, Any], Parts]:
    """The model's sites at the coordinates `z`, and what they say of every source."""
    unconstrained = split_sites(target.layout, target.coordinates.parameters(z, jnp)[0])

    def constrained(site: dict[str, Any]) -> Any:
        if site["type"] == "sample" and site["name"] in unconstrained:
            return biject_to(site["fn"].support)(unconstrained[site["name"]])
        return None

    with handlers.trace() as trace, handlers.substitute(substitute_fn=constrained):
        parts = population_prior(target.problem)
    sites = {
        name: site["value"]
        for name, site in trace.items()
        if name in unconstrained or site["type"] == "deterministic"
    }
    return sites, parts


@partial(serial_jit, options=QUICKEST)
def _sites_and_widths(target: PopulationTarget, z: Any) -> tuple[dict[str, Any], Any]:
    sites, parts = _at(target, z)
    return sites, parts.width


@partial(serial_jit, options=QUICKER)
def _describe(target: PopulationTarget, z: Any) -> Described:
    problem, parts = target.problem, _at(target, z)[1]
    moments = foreground(problem, parts)
    rms, scatter = observed(problem, parts, *moments), parts.scatter()
    tails = parts.unit.variance[:1].repeat(len(scatter.variance), axis=0)
    tails = tails.at[: len(parts.unit.variance)].set(parts.unit.variance)
    of_rms = rms.means, rms.classes, rms.log_prob(problem.rm[problem.terms])
    tails = tails * (1 - parts.coherent_share())
    return Described(parts.width, parts.centre(), tails, scatter, *moments, *of_rms)


def _at_each(
    function: Callable[..., Any], target: PopulationTarget, draws: Floats
) -> Iterator[Any]:
    with double_precision():
        target = jax.device_put(target)
    for z in draws:
        with double_precision():
            result = jax.device_get(function(target, z))
        yield result


def sites_and_widths(
    target: PopulationTarget, draws: Floats
) -> Iterator[tuple[dict[str, Floats], Floats]]:
    """For each row of coordinates in `draws`, the model's sites and every source's width."""
    return _at_each(_sites_and_widths, target, draws)


def described(target: PopulationTarget, draws: Floats) -> Iterator[Described]:
    """What each row implies for every source. That takes a whole likelihood."""
    return _at_each(_describe, target, draws)


def log_likelihoods(target: PopulationTarget, draws: Floats) -> Floats:
    """Those of the target's terms, without their weights; shape (draws, terms)."""

    def of_some(some: Floats) -> list[Floats]:
        return [state.log_likelihood for state in described(target, some)]

    parts = thread_map(of_some, np.array_split(draws, min(len(draws), thread_count())))
    return np.concatenate(parts)


def _prior_draw(problem: PopulationProblem, key: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    trace = handlers.trace(handlers.seed(population_prior, key)).get_trace(problem)
    latent = {
        name: site
        for name, site in trace.items()
        if site["type"] == "sample" and not site["is_observed"]
    }
    for name, site in latent.items():
        if site["fn"].support.is_discrete:
            raise InputError(f"the law's site {name!r} is discrete, which NUTS cannot sample.")
    free = {name: biject_to(site["fn"].support).inv(site["value"]) for name, site in latent.items()}
    return {name: site["value"] for name, site in latent.items()}, free


@partial(serial_jit, options=QUICKEST)
def _prior_draws(problem: PopulationProblem) -> Any:
    keys = jax.random.split(jax.random.key(0, impl="rbg"), PRIOR_DRAWS)
    return jax.lax.map(partial(_prior_draw, problem), keys)


def prior_draws(problem: PopulationProblem) -> tuple[dict[str, Floats], PopulationTarget]:
    """Draws of the latent sites from their prior, and the target that the prior alone whitens."""
    with double_precision():
        values, free = jax.device_get(_prior_draws(problem))
    layout = tuple((name, draws.shape[1:]) for name, draws in free.items())
    flat = np.hstack([draws.reshape(PRIOR_DRAWS, -1) for draws in free.values()])
    coordinates = Coordinates.plain(*centre_and_scale(flat))
    return values, PopulationTarget(problem, coordinates, layout)


def _objective(target: PopulationTarget, z: Floats) -> tuple[float, Floats]:
    with double_precision():
        value, gradient = jax.device_get(potential_and_gradient(target, z))
    finite = np.isfinite(value) and np.isfinite(gradient).all()
    return (float(value), gradient) if finite else (math.inf, np.zeros(len(z)))


def _mode(prior: PopulationTarget, z: Floats) -> Floats:
    if _objective(prior, z)[0] == math.inf:
        raise InputError(
            "the law's density or its gradient is not finite at the medians of its priors. Look "
            "for a root, logarithm or power of zero."
        )
    return mode(partial(_objective, prior), z)


def _whitened(prior: PopulationTarget, z: Floats) -> PopulationTarget:
    near, old = approximation(partial(_objective, prior), z), prior.coordinates
    new = near._replace(centre=old.centre + old.root @ z, root=old.root @ near.root)
    return replace(prior, coordinates=new)


def _renewed(target: PopulationTarget, z: Floats) -> tuple[PopulationTarget, Described]:
    """The target with its frozen predictions made at `z`, and its description there.

    They are made three times, since each source's rests on those before it.
    """
    for _ in range(3):
        state = next(described(target, z[None]))
        if target.problem.neighbourhood is None:
            break
        problem = replace(target.problem, mean=state.mean, variance=state.variance)
        target = replace(target, problem=problem)
    return target, state


class Settled(NamedTuple):
    """A posterior that is whitened about its mode.

    Attributes:
        sampled: what NUTS runs on. For a large sample its likelihood is a coreset's.
        whole: the same coordinates, with the likelihood of every source.
        mode: in the coordinates of the prior.
    """

    sampled: PopulationTarget
    whole: PopulationTarget
    mode: Floats

    @property
    def has_coreset(self) -> bool:
        """Whether the sampler sees only some of the sources."""
        return len(self.sampled.problem.terms) < len(self.whole.problem.terms)


def compile_ahead(prior: PopulationTarget, tuning: Tuning | None, *, exact: bool) -> None:
    """Compile what `settled` needs last, and with a `tuning` also what the chains need."""
    z = np.zeros_like(prior.coordinates.centre)
    with double_precision():
        _describe.compile(jax.device_put(prior), z)
    if tuning and not _wants_a_coreset(prior, exact=exact):  # whose shapes are not known yet
        compile_transition(prior, tuning)


def _wants_a_coreset(prior: PopulationTarget, *, exact: bool) -> bool:
    sizes = len(prior.problem.terms), len(prior.coordinates.centre)
    return not exact and terms.worth_a_coreset(*sizes)


def settled(prior: PopulationTarget, *, exact: bool) -> Settled:
    """The posterior, from the prior's target. With `exact`, no sample gets a coreset.

    The frozen predictions and the mode depend on each other, so there are two climbs.
    """
    z, sources = np.zeros_like(prior.coordinates.centre), prior.problem.terms
    thin = _wants_a_coreset(prior, exact=exact)
    for _ in range(1 if thin else 2):
        z = _mode(_coreset(prior, z, sources)[0] if thin else prior, z)
        prior = _renewed(prior, z)[0]
    sampled = _calibrated(prior, z, sources) if thin else _whitened(prior, z)
    return Settled(sampled, replace(sampled, problem=prior.problem), z)


def _coreset(
    prior: PopulationTarget, z: Floats, sources: Ints, drawn: tuple[Ints, Floats] | None = None
) -> tuple[PopulationTarget, terms.Calibration]:
    """A coreset of some sources, whose log likelihood has the gradient of theirs at `z`.

    Args:
        drawn: the terms and the drawn weights of an earlier one, which spares a compilation.
    """

    def scores(target: PopulationTarget) -> Floats:
        values = log_likelihoods(target, z + _SCORE_STEP * np.eye(len(z) + 1, len(z), -1))
        return np.nan_to_num(values[1:] - values[0]) / _SCORE_STEP

    exact = scores(prior)[:, sources]
    if drawn is None:
        rng = Stream.CORESET.rng(seed=0)
        chosen, weights = terms.by_leverage(exact, prior.problem.group[sources], rng)
        drawn = sources[chosen], weights
    state, weights = next(described(prior, z[None])), drawn[1]
    problem = terms.coreset(prior.problem, drawn[0], state.scatter, state.centre)
    found = next(described(replace(prior, problem=problem), z[None]))
    problem = terms.agreeing(problem, (found.mean, found.variance), (state.mean, state.variance))
    calibration = terms.Calibration(weights, scores(replace(prior, problem=problem)), exact.sum(1))
    return replace(prior, problem=replace(problem, weights=calibration.weights())), calibration


def _calibrated(prior: PopulationTarget, z: Floats, sources: Ints) -> PopulationTarget:
    """The whitened posterior of a coreset that also has the right width along each coordinate.

    A coreset is right only near where it was calibrated. So that is done again at its mode, until
    the log posterior there gains less than 1. The mode is then the whole sample's too.
    """
    coreset, calibration = _coreset(prior, z, sources)
    for _ in range(_MOST_CALIBRATIONS):
        before, z = z, _mode(coreset, z)
        if _objective(coreset, before)[0] - _objective(coreset, z)[0] < 1:
            break
        drawn = coreset.problem.terms, calibration.drawn
        coreset, calibration = _coreset(prior, z, sources, drawn)
    near = _whitened(coreset, z)
    draws = _REACH * np.vstack([0 * z, np.eye(len(z)), -np.eye(len(z))])
    exact = log_likelihoods(replace(near, problem=prior.problem), draws)[:, sources].sum(axis=1)
    problem = replace(
        coreset.problem, weights=calibration.also_at(log_likelihoods(near, draws), exact).weights()
    )
    return replace(near, problem=problem)


def subset_posterior(
    prior: PopulationTarget, posterior: Settled, part: Ints, tuning: Tuning, count: int
) -> tuple[PopulationTarget, Floats]:
    """The posterior given only a `part` of the sources, and `count` draws of its coordinates.

    They come from importance resampling, or from a chain of NUTS where that fails. Unless the part
    needs a coreset, its problem has the shapes of the whole one, so nothing is compiled again.
    """
    prior, z = replace(prior, problem=posterior.whole.problem), posterior.mode
    if posterior.has_coreset and terms.worth_a_coreset(len(part), len(z)):
        target = _calibrated(prior, z, part)
    else:
        target = replace(prior, problem=terms.restricted_to(prior.problem, part))
        target = _whitened(target, _mode(target, 0 * z))
    first_source = int(part[0])  # gives each part its own random numbers
    rng = Stream.PROPOSALS.rng(tuning.seed, first_source)
    # The gradient goes unused, but the potential alone would be another program to compile.
    draws = importance_resample(lambda z: _objective(target, z)[0], (count, len(z)), rng)
    if draws is None:
        chain = advance(target, tuning, first_source, None, tuning.warmup + count)
        draws = chain.draws["z"][tuning.warmup :]
    return replace(target, problem=prior.problem), draws
