"""Hamiltonian Monte Carlo and its metric, against distributions whose quantiles are known."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import loggamma, norm

from ppl_faraday.mcmc import hamiltonian
from ppl_faraday.mcmc.chains import Tuning
from ppl_faraday.mcmc.hamiltonian import Point, Rescaled, advance, short_run, transition
from ppl_faraday.mcmc.metric import Metric

LEVELS = [0.05, 0.16, 0.5, 0.84, 0.95]


def test_the_draws_follow_a_skewed_a_wide_and_a_truncated_coordinate():
    def objective(x):
        if x[2] > 1.5:
            return np.inf, np.zeros(3)
        potential = np.exp(x[0]) - 2 * x[0] + (x[1] - 1) ** 2 / 8 + x[2] ** 2 / 2
        return potential, np.array([np.exp(x[0]) - 2, (x[1] - 1) / 4, x[2]])

    draws = short_run(objective, 3, 4000, seed=0)
    ranks = loggamma(2).cdf(draws[:, 0]), norm(1, 2).cdf(draws[:, 1])
    ranks = *ranks, norm.cdf(draws[:, 2]) / norm.cdf(1.5)
    np.testing.assert_allclose(np.quantile(ranks, LEVELS, axis=1).T, [LEVELS] * 3, atol=0.035)


def test_exact_draws_stay_exact_where_long_steps_fail_at_a_wall():
    """The density is a half-normal of width 1 below zero, and of width 0.15 above it."""
    width, rng = 0.15, np.random.default_rng(0)

    def evaluate(x):
        precision = np.where(x > 0, width**-2, 1)
        return float(precision @ x**2 / 2), precision * x, {}

    def follow(point, step, steps):
        for number in range(steps):
            point = hamiltonian._step(evaluate, point, step, number, np)
        return point

    scores = np.abs(rng.normal(size=(12_000, 1)))
    before = np.where(rng.random(scores.shape) < width / (1 + width), width * scores, -scores)
    moves = [transition(follow, Point(x, x, *evaluate(x)), 0.6, 2, rng) for x in before]
    after = np.array([point.position for point, _ in moves])
    was_retried = np.array([statistics["n_steps"] > 2 for _, statistics in moves])
    assert np.mean(was_retried & (after != before)[:, 0]) > 0.1
    for edge in -1, -0.3, 0, 0.1:  # as many cross it one way as the other
        up, down = (
            np.sum((before < edge) & (after > edge)),
            np.sum((before > edge) & (after < edge)),
        )
        assert abs(up - down) < 3 * np.sqrt(up + down)


class Gaussian(NamedTuple):
    widths: np.ndarray

    def potential(self, x):
        return jnp.sum((x / self.widths) ** 2) / 2, x

    def record(self, x):
        return {"x": x, "lp": -self.potential(x)[0]}


@pytest.mark.oldest
def test_a_compiled_chain_has_the_right_widths_however_it_is_cut():
    widths, tuning = np.array([2, 0.4, *[1] * 8]), Tuning(warmup=150)
    metric = Metric.identity(10)._replace(centre=np.full(10, 0.3), scale=np.full(10, 1.2))
    target = Rescaled(Gaussian(widths), metric)
    whole = advance(target, tuning, 0, None, 3000).draws
    np.testing.assert_allclose(whole["x"][150:].std(axis=0), widths, rtol=0.12)
    np.testing.assert_allclose(whole["x"][150:].mean(axis=0) / widths, 0, atol=0.12)
    assert whole["acceptance_rate"][150:].mean() == pytest.approx(0.8, abs=0.12)

    first = advance(target, tuning, 0, None, 17)
    second = advance(target, tuning, 0, first.state, 150)
    for name, values in second.draws.items():
        np.testing.assert_array_equal(values, whole[name][17:167])


def test_a_metric_mends_a_wide_and_a_stiff_direction_from_fewer_draws_than_entries():
    rng, widths = np.random.default_rng(0), np.array([10, 0.1, *[1] * 298])
    turn = np.linalg.qr(rng.normal(size=(300, 300)))[0]
    white = rng.normal(size=(100, 300))
    metric = Metric.learned((white * widths) @ turn, (white / widths) @ turn)
    root = np.array([metric(row) - metric.centre for row in np.eye(300)])
    left = np.linalg.svd(root @ turn.T / widths, compute_uv=False)
    assert left.max() / left.min() < 12  # it was 100
    np.testing.assert_allclose(metric.pull_back(white[0]), root @ white[0], atol=1e-12)
