"""Mixtures, against integrals on a grid."""

import numpy as np
import pytest

from ppl_faraday.kernels.mixture import Mixture, match_moments


@pytest.mark.parametrize("shift", [0, 3])
@pytest.mark.parametrize("seed", range(3))
def test_a_neighbour_moves_the_field_as_its_mixture_does(seed, shift):
    rng = np.random.default_rng(seed)
    value, mean, variance = rng.normal(0, 8, 50), rng.normal(0, 2, 50), rng.uniform(1, 9, 50)
    classes = Mixture(
        rng.uniform(1, 4, 50) * [[1], [30]],
        np.log([[0.9], [0.1]]) * np.ones(50),
        shift * rng.uniform(0, [[0.1], [1]], (2, 50)),
    )
    noise, taken = match_moments(classes, value, mean, variance)
    grid = mean + np.linspace(-60, 60, 2001)[:, None]
    logs = np.array([classes.log_density(value - depth) for depth in grid])
    weights = np.exp(logs - (grid - mean) ** 2 / (2 * variance))
    exact, gain = np.average(grid, 0, weights), variance / (variance + noise)
    assert mean + gain * (taken - mean) == pytest.approx(exact)
    spread, near = np.average((grid - exact) ** 2, 0, weights), np.abs(value - mean) < 2
    assert (variance * (1 - gain))[near] == pytest.approx(spread[near], rel=0.02)
    assert np.all(noise > 0)


def test_the_half_width_holds_its_share_of_the_draws():
    rng = np.random.default_rng(0)
    weights, variance = rng.dirichlet(np.ones(4), 5).T, 10 ** rng.uniform(-3, 7, (4, 5))
    mixture = Mixture(variance, np.log(weights))
    draws = mixture.of_rows(np.tile(np.arange(5), 20_000)).draw(rng).reshape(-1, 5)
    shares = np.mean(np.abs(draws) < mixture.half_width(0.68), axis=0)
    np.testing.assert_allclose(shares, 0.68, atol=0.01)


def test_a_sum_with_shifted_noise_has_the_distribution_of_its_draws():
    """With one class of φ_e, `plus` is exact."""
    rng, rows = np.random.default_rng(0), np.ones(100_000)
    phi_e = Mixture(4 * rows[None], 0 * rows[None], mean=1.5)
    noise = Mixture([[1], [9]] * rows, np.log([[0.7], [0.3]]) * rows, [[-1], [20]] * rows)
    total, draws = phi_e.plus(noise), phi_e.draw(rng) + noise.draw(rng)
    assert np.quantile(total.below(draws), [0.1, 0.5, 0.9]) == pytest.approx(
        [0.1, 0.5, 0.9], abs=0.01
    )
    one = total.of_rows(slice(1))
    assert np.mean(np.abs(draws - 0.5) < one.half_width(0.68)) == pytest.approx(0.68, abs=0.01)
