"""Scale mixtures, against integrals on a grid."""

import numpy as np
import pytest

from ppl_faraday.kernels.mixture import ScaleMixture


@pytest.mark.parametrize("seed", range(3))
def test_a_neighbour_moves_the_field_as_its_mixture_does(seed):
    rng = np.random.default_rng(seed)
    value, mean, variance = rng.normal(0, 8, 50), rng.normal(0, 2, 50), rng.uniform(1, 9, 50)
    classes = ScaleMixture(
        rng.uniform(1, 4, 50) * [[1], [30]], np.log([[0.9], [0.1]]) * np.ones(50)
    )
    noise, taken = classes.match_moments(value, mean, variance)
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
    mixture = ScaleMixture(variance, np.log(weights))
    draws = mixture.of_rows(np.tile(np.arange(5), 20_000)).draw(rng).reshape(-1, 5)
    shares = np.mean(np.abs(draws) < mixture.half_width(0.68), axis=0)
    np.testing.assert_allclose(shares, 0.68, atol=0.01)
