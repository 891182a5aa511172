"""A population's model as a `Target`, in coordinates found at its mode."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.util import potential_energy

from ppl_faraday._types import Floats, Ints
from ppl_faraday.errors import InputError
from ppl_faraday.kernels.graph import Graph, alike
from ppl_faraday.kernels.jax_runtime import double_precision, serial_jit
from ppl_faraday.kernels.mixture import ScaleMixture
from ppl_faraday.mcmc.coordinates import MOST_CURVED, Coordinates, approximation, mode
from ppl_faraday.mcmc.nuts import potential_and_gradient
from ppl_faraday.mcmc.sites import PRIOR_DRAWS, centre_and_scale, split_sites
from ppl_faraday.populations.model import (
    PopulationProblem,
    foreground,
    observed,
    population_model,
    population_prior,
)
from ppl_faraday.resources import thread_map


class Described(NamedTuple):
    """One draw: the model's sites, and for each of the terms what they imply.

    Attributes:
        width, centre, tails, scatter: as in `Parts`.
        mean, variance: of the foreground.
        rm_means, rm_classes: the mixture that the RM is drawn from, given the earlier ones.
    """

    sites: dict[str, Any]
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


@serial_jit
def _describe(target: PopulationTarget, z: Any) -> Described:
    problem, unconstrained = (
        target.problem,
        split_sites(target.layout, target.coordinates.parameters(z, jnp)[0]),
    )

    def constrained(site: dict[str, Any]) -> Any:
        if site["type"] == "sample" and site["name"] in unconstrained:
            return biject_to(site["fn"].support)(unconstrained[site["name"]])
        return None

    with handlers.trace() as trace, handlers.substitute(substitute_fn=constrained):
        parts = population_prior(problem)
    moments = foreground(problem, parts)
    kept = {
        name: site["value"]
        for name, site in trace.items()
        if name in unconstrained or site["type"] == "deterministic"
    }
    rms = observed(problem, parts, *moments)
    of_rms = rms.means, rms.classes, rms.log_prob(problem.rm[problem.terms])
    return Described(kept, parts.width, parts.centre, parts.tails, parts.scatter, *moments, *of_rms)


def describe(target: PopulationTarget, z: Floats) -> Described:
    """What the coordinates `z` stand for, as NumPy arrays."""
    with double_precision():
        return jax.device_get(_describe(target, z))


def described(target: PopulationTarget, draws: Floats) -> Iterator[Described]:
    """The same for each row of `draws`."""
    with double_precision():
        target = jax.device_put(target)
    return (describe(target, z) for z in draws)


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


@serial_jit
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


def settled(target: PopulationTarget) -> PopulationTarget:
    """From the prior's target, the posterior whitened about its mode.

    The frozen predictions and the mode depend on each other, so there are two climbs. After each
    the predictions are renewed three times, since each source's rests on those before it.
    """
    z: Floats = np.zeros_like(target.coordinates.centre)
    for _ in range(2):
        z = _mode(target, z)
        for _ in range(0 if target.problem.neighbourhood is None else 3):
            at_mode = describe(target, z)
            problem = replace(target.problem, mean=at_mode.mean, variance=at_mode.variance)
            target = replace(target, problem=problem)
    return _whitened(target, z)


def restricted(
    prior: PopulationTarget, problem: PopulationProblem, parts: Sequence[Ints]
) -> list[PopulationTarget]:
    """The posterior given each part of the sources alone. All have one shape, and compile once."""
    size = max(map(len, parts))
    terms, around = [np.resize(part, size) for part in parts], problem.neighbourhood
    problems = [
        replace(problem, terms=chosen, counted=np.arange(size) < len(part))
        for chosen, part in zip(terms, parts, strict=True)
    ]
    if around is not None:
        graphs = [Graph.of(around.graph.vectors, t, around.graph.neighbours[t]) for t in terms]
        for index, graph in enumerate(alike(graphs)):
            problems[index] = replace(problems[index], neighbourhood=around._replace(graph=graph))
    targets = [replace(prior, problem=part) for part in problems]
    return thread_map(lambda one: _whitened(one, _mode(one, 0 * prior.coordinates.centre)), targets)
