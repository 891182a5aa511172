"""The transport map, its adaptation and the slice sampler, on densities that are known."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import halfnorm, kstest, norm

from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.mcmc.adaptation import adapt, mode, transported
from ppl_faraday.mcmc.slicing import transition
from ppl_faraday.mcmc.transport import Flow, Straightening, TransportMap

pytestmark = pytest.mark.usefixtures("unoptimised")


def chain(log_weight, size, length):
    rng, z, draws, cost = np.random.default_rng(0), np.zeros(size), [], 0
    present = log_weight(z)
    for _ in range(length):
        z, present, evaluations = transition(log_weight, z, present, rng)
        draws.append(z)
        cost += evaluations
    return np.array(draws), cost / length


@pytest.mark.parametrize(("mean", "std"), [(0.3, 0.8), (3, 0.1), (0, 1.4)])
def test_the_draws_are_exact_even_where_the_normal_is_a_poor_guide(mean, std):
    draws = chain(lambda z: z[0] ** 2 / 2 - ((z[0] - mean) / std) ** 2 / 2, 1, 20_000)[0]
    assert kstest(draws[200::20, 0], norm(mean, std).cdf).pvalue > 0.01


def test_no_draw_lies_where_the_posterior_vanishes():
    draws, cost = chain(lambda z: 0.0 if z[0] >= 0 else -math.inf, 1, 3000)
    assert kstest(draws[:, 0], halfnorm.cdf).pvalue > 0.01
    assert cost == pytest.approx(2, rel=0.1)


@jax.jit
def mapped(transport, z):
    slopes = jax.jacfwd(lambda z: transport.parameters(z)[0])(z)
    return slopes, transport.parameters(z)[1], transport.flow.inverse(transport.flow.forward(z))[0]


@pytest.mark.parametrize("seed", range(5))
def test_any_map_has_an_inverse_and_knows_its_jacobian(seed):
    rng = np.random.default_rng(seed)
    flow = Flow._make(rng.normal(0, 0.3, np.shape(part)) for part in Flow.gaussian(np.eye(4)))
    scale, z = rng.uniform(0.1, 9, 4), rng.normal(size=4)
    transport = TransportMap(rng.normal(size=4), scale, rng.permutation(4), flow, np.array(0.03))
    with double_precision():
        slopes, log_jacobian, back = jax.device_get(mapped(transport, z))
    assert np.linalg.slogdet(slopes)[1] == pytest.approx(log_jacobian + np.log(scale).sum())
    assert back == pytest.approx(z)


@pytest.mark.parametrize("v", [-1.5, 0.2, 1, 4])
def test_straightening_knows_its_jacobian_and_leaves_the_rest(v):
    change = Straightening.of(np.ones(2), np.full(2, 0.3), np.array([True, False]))
    with double_precision():
        slopes, log_jacobian = jax.jacfwd(change.parameters, has_aux=True)(np.full(2, v + 0.0))
        x = np.asarray(change.parameters(np.full(2, v + 0.0))[0])
    assert np.linalg.slogdet(slopes)[1] == pytest.approx(float(log_jacobian))
    assert x[1] == v and (x[0] == pytest.approx(v, abs=0.01)) == (v == 1)


def test_a_gaussian_map_has_its_covariance_in_any_order():
    root = np.random.default_rng(0).normal(size=(4, 4))
    transport = TransportMap.gaussian(np.ones(4), root @ root.T, np.array([2, 0, 3, 1]))
    with double_precision():
        slopes = np.asarray(mapped(transport, np.ones(4))[0])
    assert slopes @ slopes.T == pytest.approx(root @ root.T)


@jax.jit
@jax.value_and_grad
def awkward_potential(x):
    """A half-normal width s, a normal about s², and a normal whose spread is 1 + s."""
    width = jnp.exp(x[0])
    valley, funnel = (x[1] - width**2) / 0.5, x[2] / (1 + width)
    return (width**2 + valley**2 + funnel**2) / 2 - x[0] + jnp.log1p(width)


def objective(x):
    with double_precision():
        value, gradient = jax.device_get(awkward_potential(x))
    return (float(value), gradient) if np.isfinite(value) else (math.inf, np.zeros(3))


def adapted(seed):
    first = TransportMap.gaussian(mode(objective, np.ones(3), np.eye(3)), np.eye(3))
    return adapt(objective, first, (8, 8), np.random.default_rng(seed))


@pytest.mark.parametrize("seed", range(1, 7))
def test_the_map_puts_no_mass_where_it_has_seen_no_point(seed):
    x = transported(adapted(seed).transport, np.random.default_rng(0).normal(size=(300, 3)))[0]
    assert np.mean([objective(point)[0] > 30 for point in x]) < 0.05


def test_the_map_learns_a_wall_a_curved_valley_and_a_funnel():
    transport, acceptance, _ = adapted(0)
    assert acceptance > 0.7
    parameters = partial(jax.jit(TransportMap.parameters), transport)

    def log_weight(z):
        x, log_jacobian = jax.device_get(parameters(z))
        return z @ z / 2 + log_jacobian - objective(x)[0]

    with double_precision():
        draws, cost = chain(log_weight, 3, 1000)
        x = np.asarray(jax.vmap(parameters)(draws)[0])
    width = np.exp(x[:, 0])
    assert cost < 2.5
    assert kstest(width, halfnorm.cdf).pvalue > 0.01
    assert kstest((x[:, 1] - width**2) / 0.5, norm.cdf).pvalue > 0.01
    assert kstest(x[:, 2] / (1 + width), norm.cdf).pvalue > 0.01


def test_the_search_for_a_mode_goes_on_after_a_step_that_overflows():
    """Far from its minimum at 30 the potential is nearly straight, so L-BFGS overshoots."""
    overflows = []

    def objective(x):
        if x[0] > 40:
            overflows.append(x)
            return math.inf, np.zeros(1)
        return float(np.hypot(1, x[0] - 30)), (x - 30) / np.hypot(1, x - 30)

    assert mode(objective, np.zeros(1), np.eye(1)) == pytest.approx(30, abs=0.2)
    assert overflows
