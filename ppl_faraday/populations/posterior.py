"""A population's posterior as a `Target`, and the sampler that suits it."""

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
from numpyro.distributions.transforms import ExpTransform
from numpyro.infer.util import potential_energy

from ppl_faraday._stats import Stream
from ppl_faraday._types import Floats, Mask
from ppl_faraday.errors import InputError
from ppl_faraday.kernels.jax_backend import JaxBackend
from ppl_faraday.kernels.jax_runtime import QUICKER, QUICKEST, double_precision, serial_jit
from ppl_faraday.mcmc import nuts, slicing
from ppl_faraday.mcmc.adaptation import Objective, adapt, mode
from ppl_faraday.mcmc.chains import FEWEST, Advance, Tuning
from ppl_faraday.mcmc.sites import PRIOR_DRAWS, centre_and_scale, split_sites
from ppl_faraday.mcmc.transport import Straightening, TransportMap
from ppl_faraday.multiscale.parts.likelihood import BestRows
from ppl_faraday.multiscale.parts.problem import Moments
from ppl_faraday.populations.model import (
    PopulationLikelihood,
    PopulationParameters,
    PopulationProblem,
    fitted_noise,
    population_model,
    population_prior,
)
from ppl_faraday.resources import thread_map

#: With more parameters no map is fitted, and the warm-up of NUTS alone finds their scales.
_MOST_MAPPED = 150

#: The fewest and the most rounds in which the map is fitted. From `_LARGE` sources on, a round is
#: dear and the posterior nearer to Gaussian. A part of a sample needs only a rough answer.
_ROUNDS, _ROUNDS_IF_LARGE, _ROUNDS_OF_A_PART = (10, 10), (4, 10), (4, 4)
_LARGE = 10_000

#: Below this `Adapted.acceptance`, the slice sampler would be slower than NUTS.
_LEAST_ACCEPTANCE = 0.15

_SCORE_STEP = 1e-4  # of a forward difference, in widths of the prior


class Described(NamedTuple):
    """What one draw of the parameters implies for the sources.

    Attributes:
        foreground: given the earlier sources.
        rows: the distribution of each source's RM.
        log_likelihood: each source's.
    """

    parameters: PopulationParameters
    foreground: Moments
    rows: BestRows
    log_likelihood: Any

    def predicted(self, problem: PopulationProblem) -> Moments:
        """The foreground plus each source's offset."""
        offset = problem.offset(self.parameters.zero_point)
        return self.foreground._replace(mean=self.foreground.mean + offset)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PopulationTarget:
    """The posterior of the unconstrained sites x, in a sampler's coordinates z.

    Attributes:
        transport, straightening: these take z to x, in that order.
        is_logarithm: which entries of x are the logarithms of positive parameters.
        layout: the names and shapes of the sites, in their order in x.
    """

    compiler_options: ClassVar = QUICKER

    problem: PopulationProblem
    transport: TransportMap
    straightening: Straightening
    is_logarithm: Mask
    layout: tuple[tuple[str, tuple[int, ...]], ...] = field(metadata={"static": True})

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.transport.centre)

    @property
    def adapts_metric(self) -> bool:
        """Only where there were too many parameters to fit a map."""
        return self.size > _MOST_MAPPED

    def start(self, rng: np.random.Generator) -> Floats:
        """A chain's first position."""
        return rng.normal(size=self.size)

    def unconstrained(self, z: Any) -> tuple[dict[str, Any], Any]:
        """The sites x at z, and the log Jacobian up to a constant."""
        v, of_transport = self.transport.parameters(z)
        x, of_straightening = self.straightening.parameters(v)
        return split_sites(self.layout, x), of_transport + of_straightening

    def potential(self, z: Any) -> Any:
        """Minus the log posterior."""
        unconstrained, log_jacobian = self.unconstrained(z)
        return potential_energy(population_model, (self.problem,), {}, unconstrained) - log_jacobian

    def record(self, z: Any) -> tuple[dict[str, Any], Any]:
        """The coordinates, from which `described` finds the rest, and the log Jacobian."""
        return {"z": z}, self.unconstrained(z)[1]


def _at(target: PopulationTarget, z: Any) -> tuple[dict[str, Any], PopulationParameters]:
    """The model's sites at the coordinates `z`, and what they say of every source."""
    unconstrained = target.unconstrained(z)[0]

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
    likelihood = PopulationLikelihood(target.problem, _at(target, z)[1], JaxBackend())
    rows = likelihood.best_rows
    log_likelihood = rows.log_density(target.problem.rows.rm, jnp)
    return Described(likelihood.parameters, likelihood.foreground, rows, log_likelihood)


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


def _prior_draw(problem: PopulationProblem, key: Any) -> tuple[dict[str, Any], ...]:
    """Each latent site's value, that value unconstrained, and whether this is its logarithm."""
    trace = handlers.trace(handlers.seed(population_prior, key)).get_trace(problem)
    latent = {
        name: site
        for name, site in trace.items()
        if site["type"] == "sample" and not site["is_observed"]
    }
    for name, site in latent.items():
        if site["fn"].support.is_discrete:
            raise InputError(f"the law's site {name!r} is discrete. Sum over its values instead.")
    values, free, logarithms = {}, {}, {}
    for name, site in latent.items():
        transform = biject_to(site["fn"].support)
        values[name] = site["value"]
        free[name] = transform.inv(site["value"])
        is_logarithm = isinstance(getattr(transform, "base_transform", transform), ExpTransform)
        logarithms[name] = jnp.full(jnp.shape(free[name]), is_logarithm)
    return values, free, logarithms


@partial(serial_jit, options=QUICKEST)
def _prior_draws(problem: PopulationProblem) -> Any:
    keys = jax.random.split(jax.random.key(0, impl="rbg"), PRIOR_DRAWS)
    return jax.lax.map(partial(_prior_draw, problem), keys)


def prior_draws(problem: PopulationProblem) -> tuple[dict[str, Floats], PopulationTarget]:
    """Draws of the latent sites from their prior, and the unadapted target.

    That is the posterior in the coordinates of the prior, in which the prior is about N(0, I).
    """
    with double_precision():
        values, free, logarithms = jax.device_get(_prior_draws(problem))
    layout = tuple((name, draws.shape[1:]) for name, draws in free.items())
    flat = np.hstack([draws.reshape(PRIOR_DRAWS, -1) for draws in free.values()])
    centre, scale = centre_and_scale(flat)
    transport = TransportMap.gaussian(centre, np.diag(scale**2))
    is_logarithm = np.hstack([flags[0].ravel() for flags in logarithms.values()])
    unchanged = Straightening(centre, np.zeros_like(centre))
    target = PopulationTarget(problem, transport, unchanged, is_logarithm, layout)
    return values, target


def compile_ahead(unadapted: PopulationTarget) -> None:
    """Compile what the search for the mode and the slice sampler need beside the gradient."""
    with double_precision():
        target = jax.device_put(unadapted)
        _describe.compile(target, np.zeros(unadapted.size))
        slicing.evaluate.compile(target, np.zeros(unadapted.size))


def _objective(target: PopulationTarget) -> Objective:
    """The potential and its gradient, as functions of NumPy's arrays."""
    with double_precision():
        on_device = jax.device_put(target)

    def objective(z: Floats) -> tuple[float, Floats]:
        with double_precision():
            value, gradient = jax.device_get(nuts.potential_and_gradient(on_device, z))
        finite = np.isfinite(value) and np.isfinite(gradient).all()
        return (float(value), gradient) if finite else (math.inf, np.zeros(len(z)))

    return objective


def _covariance(unadapted: PopulationTarget, z: Floats) -> Floats:
    """About the posterior's covariance near z, in the coordinates of the prior.

    It is (I + Σ_i s_i s_iᵀ)⁻¹, where the score s_i is the gradient of source i's log likelihood.
    """
    if unadapted.adapts_metric:
        return np.eye(len(z))

    def log_likelihood(moved: Floats) -> Floats:
        return next(described(unadapted, moved[None])).log_likelihood[unadapted.problem.included]

    here, *moved = thread_map(log_likelihood, [z, *(z + _SCORE_STEP * np.eye(len(z)))])
    scores = np.nan_to_num(np.array(moved) - here, posinf=0, neginf=0) / _SCORE_STEP
    return np.linalg.inv(np.eye(len(z)) + scores @ scores.T)


def _mode(unadapted: PopulationTarget, start: Floats, held: Mask | None = None) -> Floats:
    """The posterior's mode in the coordinates of the prior, with any `held` entries as they are."""
    objective = _objective(unadapted)
    if objective(start)[0] == math.inf:
        raise InputError(
            "the law's density or its gradient is not finite at the medians of its priors. Look "
            "for a root, logarithm or power of zero."
        )
    # Given the held entries, the free ones have their block of the precision.
    free = np.ones(len(start), bool) if held is None else ~held
    precision = np.linalg.inv(_covariance(unadapted, start))[np.ix_(free, free)]
    root = np.zeros((len(start), free.sum()))
    root[free] = np.linalg.cholesky(np.linalg.inv(precision))
    return mode(objective, start, root)


def _first_mode(unadapted: PopulationTarget) -> Floats:
    """The higher of the modes that two searches find.

    Where errors are not trusted, outliers can stand in for the tails of φ_e or the other way round.
    In a large sample those are modes of their own, which no chain would leave. So one search starts
    at the priors' medians. The other holds the noise at the fit's values, and then frees it.
    """
    problem, prior, medians = unadapted.problem, unadapted.transport, np.zeros(unadapted.size)
    if not len(problem.scaled):
        return _mode(unadapted, medians)
    unknown = split_sites(unadapted.layout, np.full(unadapted.size, np.nan))
    x = np.concatenate(list((unknown | fitted_noise(problem)).values()), axis=None)
    as_fitted = np.nan_to_num((x - prior.centre) / prior.scale).clip(-4, 4)

    def search(from_the_fit: bool) -> Floats:
        start = _mode(unadapted, as_fitted, held=~np.isnan(x)) if from_the_fit else medians
        return _mode(unadapted, start)

    modes = thread_map(search, [False, True])
    return min(modes, key=lambda z: _objective(unadapted)(z)[0])


def _renewed(unadapted: PopulationTarget, z: Floats) -> PopulationTarget:
    """The target with its fixed predictions of the foreground made anew, at `z`.

    As a neighbour of others, each source's heavy-tailed scatter is matched to a Gaussian, given a
    prediction of its foreground that stays fixed while the chains run. The predictions are made
    three times, since each source's rests on those before it.
    """
    for _ in range(3):
        state = next(described(unadapted, z[None]))
        problem = replace(unadapted.problem, frozen=state.predicted(unadapted.problem))
        unadapted = replace(unadapted, problem=problem)
    return unadapted


class Prepared(NamedTuple):
    """A posterior that is ready to be sampled.

    Attributes:
        target: in coordinates in which it is nearly a standard normal.
        sampler: "slice", or "nuts" if it is too far from that.
        mode: in the coordinates of the prior.
    """

    target: PopulationTarget
    sampler: str
    mode: Floats

    @property
    def advance(self) -> Advance:
        """The function that extends a chain."""
        return slicing.advance if self.sampler == "slice" else nuts.advance

    def draws(self, tuning: Tuning, count: int, chain: int = 0) -> Floats:
        """The coordinates of so many draws of one chain, after its warm-up."""
        tuning = self.tuned(tuning)
        piece = self.advance(self.target, tuning, chain, None, tuning.warmup + count, math.inf)
        return piece.draws["z"][tuning.warmup :]

    def tuned(self, tuning: Tuning) -> Tuning:
        """The sampler's settings.

        The slice sampler has nothing to tune, and forgets its start quickly. NUTS needs small
        steps, or it often diverges at the wall above a width that may be zero.
        """
        if self.sampler == "slice":
            return replace(tuning, warmup=FEWEST)
        return replace(tuning, target_accept=max(tuning.target_accept, 0.95))


def _prepared_at(unadapted: PopulationTarget, z: Floats, rounds: tuple[int, int]) -> Prepared:
    """With a map that starts as the Gaussian about the mode `z`.

    The flow takes first the parameters that the data have narrowed least, since those are the most
    skewed, and the others follow them.
    """
    covariance = _covariance(unadapted, z)
    centre = unadapted.transport.centre + unadapted.transport.scale * z
    std = unadapted.transport.scale * np.sqrt(covariance.diagonal())
    unadapted = replace(
        unadapted, straightening=Straightening.of(centre, std, unadapted.is_logarithm)
    )

    order = np.argsort(-covariance.diagonal(), kind="stable")
    transport, acceptance = TransportMap.gaussian(z, covariance, order), 0.0
    if not unadapted.adapts_metric:
        transport, acceptance, _ = adapt(
            _objective(unadapted), transport, rounds, Stream.PROPOSALS.rng(0)
        )
    sampler = "slice" if acceptance >= _LEAST_ACCEPTANCE else "nuts"
    if sampler == "nuts":  # which finds the tails by itself, and would diverge in stretched ones
        transport = transport._replace(tail=np.zeros(()))
    transport = transport._replace(centre=centre, scale=std)
    return Prepared(replace(unadapted, transport=transport), sampler, z)


def prepared(unadapted: PopulationTarget) -> Prepared:
    """The posterior, with the map and the sampler that suit it.

    The predictions of `_renewed` and the mode depend on each other, so both are found twice.
    """
    z = _first_mode(unadapted)
    unadapted = _renewed(unadapted, z)
    z = _mode(unadapted, z)
    unadapted = _renewed(unadapted, z)
    return _prepared_at(
        unadapted, z, _ROUNDS if len(unadapted.problem.rows.rm) < _LARGE else _ROUNDS_IF_LARGE
    )


def posterior_of_a_part(
    unadapted: PopulationTarget, whole: Prepared, part: Mask, tuning: Tuning, count: int
) -> tuple[PopulationTarget, Floats]:
    """The posterior given only a `part` of the sources, and `count` draws of its coordinates."""
    unadapted = replace(unadapted, problem=replace(whole.target.problem, included=part))
    found = _prepared_at(unadapted, _mode(unadapted, whole.mode), _ROUNDS_OF_A_PART)
    chain = int(np.argmax(part))  # which gives each part its own random numbers
    return found.target, found.draws(tuning, count, chain)
