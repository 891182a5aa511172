"""Fitting a `TransportMap` to a posterior, from a few hundred values of its density and gradient.

The map starts as a Gaussian about the mode. Each round draws some points from it, evaluates the
posterior there, and changes the map until its log density has the same values and gradients. A
gradient holds as many numbers as there are parameters, which is why so few points will do.

The map only decides how quickly a sampler mixes. It does not change what is sampled.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from ppl_faraday._types import Floats
from ppl_faraday.kernels.jax_runtime import QUICKER, QUICKEST, double_precision, serial_jit
from ppl_faraday.mcmc.transport import Flow, TransportMap
from ppl_faraday.resources import thread_map

#: Minus a log posterior, and its gradient. Where either is not finite, the former is infinite.
Objective = Callable[[Floats], tuple[float, Floats]]

#: So many points are transported at once.
_BATCH = 60

#: A map is fitted to the points of so many latest rounds.
_REMEMBERED = 6

#: A good one has this `Adapted.acceptance`, and no log weight more than so far above the median.
_GOOD_ACCEPTANCE, _GOOD_LOG_WEIGHT = 0.65, 2.5

#: A point whose log posterior is so far below the median one lies outside the posterior.
_NEGLIGIBLE = 25

#: This share of a round's probing points lie near those where the map is furthest too low.
_FOLLOWED = 0.4

#: The penalty on the square of each of a flow's numbers, where one point's misfit counts as 1. It
#: keeps whatever the points do not decide as it is in a Gaussian.
_PENALTY = Flow(
    intercept=0,
    slope=0,
    bend=3,
    log_spread=0,
    spread_slope=3,
    location=0.1,
    log_width=0.1,
    log_power=1,
    skew=0.1,
)


class Adapted(NamedTuple):
    """A map, and how well it fits.

    Attributes:
        acceptance: the share of the draws that an independence Metropolis sampler would accept, in
            the best of the last three rounds. One heavy weight can spoil a single round's.
        reach: the least and the greatest x at which the posterior was seen to count; shape
            (2, entries). Beyond that the map is a guess, and its tails can be far too long.
    """

    transport: TransportMap
    acceptance: float
    reach: Floats


class _Points(NamedTuple):
    """Some draws u from a map, and what the posterior is there.

    Attributes:
        gradient: of the log posterior by u.
        log_weight: the log posterior less the log density of the map.
        jacobian: the map's ∂u/∂z, shape (points, entries, entries).
    """

    u: Floats
    log_posterior: Floats
    gradient: Floats
    log_weight: Floats
    jacobian: Floats


def mode(objective: Objective, start: Floats, root: Floats) -> Floats:
    """The minimum that L-BFGS finds. It steps in w, where x = start + root · w.

    SciPy ends its search at an infinite value, so a wild step gets a high, finite one instead.

    Args:
        root: a square root of about the posterior's covariance, so that w is on the scale of 1.
            With fewer columns than rows, it keeps the search to their span.
    """
    ceiling = objective(start)[0] + 1000

    def whitened(w: Floats) -> tuple[float, Floats]:
        value, gradient = objective(start + root @ w)
        return (value, root.T @ gradient) if value < ceiling else (ceiling, np.zeros(len(w)))

    options, at_start = {"maxiter": 200, "gtol": 0.1, "maxcor": 30}, np.zeros(root.shape[1])
    found = minimize(whitened, at_start, jac=True, method="L-BFGS-B", options=options)
    return start + root @ found.x


def adapt(
    objective: Objective,
    first: TransportMap,
    rounds: tuple[int, int],
    rng: np.random.Generator,
    points_in_round: int = 60,
) -> Adapted:
    """Improve a Gaussian map, until it is good, but for no fewer and no more than these `rounds`.

    A map with too light a tail would seldom find that out from its own draws. So only half of each
    round's points are such draws. The others lie near the points where the map is furthest too
    low, or have a few coordinates put 2σ to 4σ out.
    """
    fewest, most = rounds
    size = len(first.centre)
    half = max(points_in_round // 2, size)
    transport = first._replace(tail=np.array(0.25 / max(size, 10)))
    history: list[_Points] = []
    acceptances: list[float] = []
    log_evidences: list[float] = []
    too_low: Floats = np.zeros((0, size))
    for done in range(1, most + 1):
        plain, probing = rng.normal(size=(2, half, size))
        far = rng.random((half, size)) < min(5 / size, 0.4)
        probing[far] = np.sign(probing[far]) * rng.uniform(2, 4, far.sum())
        probing[: len(too_low)] = 0.9 * too_low.clip(-4, 4) + rng.normal(0, 0.5, too_low.shape)
        points = _evaluated(objective, transport, np.vstack([plain, probing]))
        history = [points, *history][:_REMEMBERED]
        log_evidences.append(logsumexp(points.log_weight[:half]) - np.log(half))
        flow, too_low = _fitted(transport.flow, history, np.median(log_evidences[-_REMEMBERED:]))
        too_low = too_low[: round(_FOLLOWED * half)]
        transport = transport._replace(flow=flow)

        acceptances.append(_acceptance(points.log_weight[:half]))
        covers = points.log_weight.max() < np.median(points.log_weight[:half]) + _GOOD_LOG_WEIGHT
        if done >= fewest and acceptances[-1] > _GOOD_ACCEPTANCE and covers:
            break
    seen = _Points(*map(np.concatenate, zip(*history, strict=True)))
    counts = seen.log_posterior >= np.median(seen.log_posterior) - _NEGLIGIBLE
    x = transport.centre + transport.scale * seen.u[counts][:, transport.place]
    return Adapted(transport, max(acceptances[-3:]), np.array([x.min(axis=0), x.max(axis=0)]))


def _acceptance(log_weight: Floats) -> float:
    """Σ_ij min(w_i, w_j) / n, for n weights that add up to 1. It is 1 if they are all equal."""
    if not np.isfinite(log_weight.max()):
        return 0.0
    weights = softmax(log_weight)
    return float(np.minimum.outer(weights, weights).sum() / len(weights))


@partial(serial_jit, options=QUICKEST)
def _parameters(transport: TransportMap, z: Any) -> tuple[Any, Any]:
    return jax.vmap(transport.parameters)(z)


def transported(transport: TransportMap, z: Floats) -> tuple[Floats, Floats]:
    """`transport.parameters` at each row of z, in batches of one size that share a program."""
    batches = np.pad(z, ((0, -len(z) % _BATCH), (0, 0))).reshape(-1, _BATCH, z.shape[1])
    with double_precision():
        x, log_jacobian = zip(*(_parameters(transport, batch) for batch in batches), strict=True)
    return np.vstack(x)[: len(z)], np.concatenate(log_jacobian)[: len(z)]


def _evaluated(objective: Objective, transport: TransportMap, z: Floats) -> _Points:
    """The posterior at the points to which the map takes the rows of z."""
    order = np.argsort(transport.place)
    step = 1e-6  # of a forward difference
    x, log_jacobian = transported(transport, z)
    moved = [transported(transport, z + step * unit)[0] for unit in np.eye(z.shape[1])]
    slopes = (np.stack(moved, axis=2) - x[:, :, None]) / step
    potential, gradient = map(np.array, zip(*thread_map(objective, x), strict=True))
    log_proposal = -np.sum(z**2, axis=1) / 2 - log_jacobian
    return _Points(
        u=((x - transport.centre) / transport.scale)[:, order],
        log_posterior=-potential,
        gradient=(-gradient * transport.scale)[:, order],
        log_weight=np.where(np.isfinite(potential), -potential - log_proposal, -math.inf),
        jacobian=(slopes / transport.scale[:, None])[:, order],
    )


def _fitted(flow: Flow, history: list[_Points], log_evidence: float) -> tuple[Flow, Floats]:
    """The flow that minimises `_misfit` on the points of these rounds, starting from `flow`.

    A point counts with the root of its weight over the median one, up to e². So the fit attends to
    where the map has fallen short of the posterior, and hardly to what lies beyond a wall.

    Returns:
        That flow, and the z of the points, starting with those where it is still furthest too low.
    """
    points = _Points(*map(np.concatenate, zip(*history, strict=True)))
    finite = np.isfinite(points.log_weight)
    if not finite.any():
        return flow, np.zeros((0, len(flow.skew)))
    importance = np.exp(np.minimum(points.log_weight - np.median(points.log_weight[finite]), 4) / 2)

    # The points that count are repeated up to one number, so that one compiled program serves.
    counting = np.flatnonzero(importance > 1e-6)
    repeated = np.resize(counting, _REMEMBERED * len(history[0].u))
    points = _Points._make(values[repeated] for values in points)
    importance = importance[repeated] / np.bincount(repeated)[repeated]

    sizes = np.cumsum([np.size(part) for part in flow])[:-1]

    def unpacked(vector: Floats) -> Flow:
        parts = zip(np.split(vector, sizes), flow, strict=True)
        return Flow._make(values.reshape(part.shape) for values, part in parts)

    with double_precision():
        given = jax.device_put((points, importance, log_evidence))

        def objective(vector: Floats) -> tuple[float, Floats]:
            (value, _), gradient = jax.device_get(_misfit_and_gradient(unpacked(vector), *given))
            return float(np.nan_to_num(value, nan=math.inf)), np.concatenate(gradient, axis=None)

        options = {"maxiter": 150, "ftol": 1e-4}
        start = np.concatenate(flow, axis=None)
        found = unpacked(minimize(objective, start, jac=True, method="L-BFGS-B", options=options).x)
        (_, (z, shortfall)), _ = jax.device_get(_misfit_and_gradient(found, *given))
    return found, z[np.argsort(-shortfall[: len(counting)], kind="stable")]


def _misfit(
    flow: Flow, points: _Points, importance: Floats, log_evidence: float
) -> tuple[Any, tuple[Any, Any]]:
    """How far the flow's log density q is from the log posterior p.

    The posterior is not normalised, so a point's shortfall is measured from a constant c:

        r = p − q − c,    c = min(mean of p − q, log Z).

    Z is the posterior's integral, and log Z is `log_evidence`. Without that bound a flow could
    match every point, and yet put much of its mass where there are none. Each point adds

        log(1 + r²) + Σ_i log(1 + (∂r/∂z_i)²) + 2 max(r, 0)².

    For small derivatives, the second term is the Fisher divergence. The third is there because a
    sampler lingers wherever the flow is too low.

    Returns:
        The misfit, and each point's z and shortfall.
    """
    log_density, gradient = jax.vmap(jax.value_and_grad(flow.log_density))(points.u)
    shortfall = points.log_posterior - log_density
    shortfall -= jnp.minimum(jnp.average(shortfall, weights=importance), log_evidence)
    slopes = jnp.einsum("pij,pi->pj", points.jacobian, points.gradient - gradient)
    misfit = jnp.log1p(shortfall**2) + jnp.log1p(slopes**2).sum(axis=1)
    misfit += 2 * jnp.maximum(shortfall, 0) ** 2
    penalty = sum(factor * jnp.sum(part**2) for factor, part in zip(_PENALTY, flow, strict=True))
    z = jax.vmap(flow.inverse)(points.u)[0]
    return (importance @ misfit + penalty) / importance.sum(), (z, shortfall)


_misfit_and_gradient = serial_jit(jax.value_and_grad(_misfit, has_aux=True), QUICKER)
