"""Integration along curved directions, against densities that can be sampled exactly."""

import numpy as np
import pytest
from scipy import stats

from ppl_faraday.mcmc.integration import integrate

LEVELS = [0.025, 0.16, 0.5, 0.84, 0.975]


def valley(shape, rotation):
    """A wall and a long tail in y, another value that levels off along it, and a skewed third."""
    law, skewed = stats.loggamma(shape, -np.log(shape) * shape**0.5, shape**0.5), stats.skewnorm(2)

    def floor(y):
        return 2 * np.expm1(y / 3) - 2 * y / 3

    def log_density(white):
        y, x, other, *rest = rotation.T @ white
        gaussian = stats.norm.logpdf([other - floor(y), *rest]).sum()
        return law.logpdf(y) + skewed.logpdf(x) + gaussian

    def density(white):
        steps = 1e-5 * np.eye(len(white))
        changes = [log_density(white + step) - log_density(white - step) for step in steps]
        return log_density(white), np.array(changes) / 2e-5

    rng = np.random.default_rng(0)
    y, x = law.rvs(100_000, rng), skewed.rvs(100_000, rng)
    return density, np.array([y, x, floor(y) + rng.normal(size=len(y))])


@pytest.mark.parametrize("shape", [1.0, 3.0, 100.0])
def test_the_draws_have_the_quantiles_of_a_curved_valley(shape):
    rng = np.random.default_rng(1)
    rotation = stats.ortho_group.rvs(5, random_state=rng)
    density, exact = valley(shape, rotation)
    draws = rotation.T @ integrate(density, rotation.T[:2]).bend(rng.normal(size=(5, 100_000)))
    errors = np.quantile(draws[:3], LEVELS, axis=1) - np.quantile(exact, LEVELS, axis=1)
    errors /= exact.std(axis=1)
    assert np.abs(errors[1:-1]).max() < 0.15
    assert np.abs(errors).max() < 0.25


def test_the_map_knows_its_jacobian():
    rng = np.random.default_rng(0)
    rotation = stats.ortho_group.rvs(4, random_state=rng)
    curves = integrate(valley(1.0, rotation)[0], rotation.T[:2])
    for white in rng.normal(0, 2, (5, 4)):
        slopes = (curves.bend(white[:, None] + 1e-7 * np.eye(4)).T - curves.bend(white)) / 1e-7
        assert np.linalg.slogdet(slopes)[1] == pytest.approx(curves.log_jacobian(white), abs=1e-5)


@pytest.mark.parametrize("directions", [0, 1])
def test_without_directions_or_a_finite_density_the_gaussian_stays(directions):
    curves = integrate(lambda white: (np.nan, np.nan * white), np.eye(3)[:directions])
    white = np.random.default_rng(0).normal(size=(3, 10))
    np.testing.assert_allclose(curves.bend(white), white)


def test_other_coordinates_give_the_same_curves():
    rng = np.random.default_rng(0)
    rotation = stats.ortho_group.rvs(4, random_state=rng)
    curves = integrate(valley(1.0, rotation)[0], rotation.T[:2])
    old, new = np.triu(rng.normal(size=(2, 4, 4))) + 3 * np.eye(4)
    moved = curves.in_coordinates(old, new)
    for scores in rng.normal(size=(3, 2)):
        expected = old @ curves.bend(scores @ curves.directions)
        np.testing.assert_allclose(new @ moved.bend(scores @ moved.directions), expected)
        white = rng.normal(size=4)
        slopes = (moved.bend(white[:, None] + 1e-7 * np.eye(4)).T - moved.bend(white)) / 1e-7
        assert np.linalg.slogdet(slopes)[1] == pytest.approx(moved.log_jacobian(white), abs=1e-5)


def test_far_from_the_peak_the_gaussian_stays():
    curves = integrate(lambda white: (-np.sum((white - 9) ** 2) / 2, 9 - white), np.eye(2)[:1])
    np.testing.assert_allclose(curves.bend(np.ones(2)), 1)
