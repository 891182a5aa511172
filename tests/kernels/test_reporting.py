"""Wraps and gaps, against sums over many branches and numerical integrals."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import kstest, norm, qmc

from ppl_faraday.kernels.mixture import Mixture
from ppl_faraday.kernels.reporting import Reported, Reporting, as_measurement

GRID = np.linspace(-60, 60, 12_000)


def reported(size, mean, variances=(2.0, 20.0), weights=(0.8, 0.2), step=0.0, gap=(0.0, 0.0)):
    """So many rows of one distribution."""
    classes = (np.outer(x, np.ones(size)) for x in (variances, np.log(weights)))
    reporting = Reporting.of(np.full(size, step), np.tile(gap, (size, 1)))
    return Reported(Mixture(*classes, np.full(size, mean)), reporting)


@given(st.floats(-2000, 2000), st.floats(1, 250))
@settings(derandomize=True, deadline=None, max_examples=30)
def test_the_likelihood_is_the_sum_over_all_branches(mean, std):
    rm, step = np.linspace(-1500, 1500, 61), 652.9
    found = reported(len(rm), mean, [std**2], [1.0], step).log_density(rm)
    exact = np.logaddexp.reduce([norm.logpdf(rm - k * step, mean, std) for k in range(-9, 10)])
    np.testing.assert_allclose(found, exact, atol=2e-3)


def test_classes_with_means_of_their_own_each_take_their_nearest_branch():
    rm, step = np.linspace(-1500, 1500, 3001), 652.9
    means, stds, weights = np.array([[-47.0, 490, 900], [40, 20, 30], [0.2, 0.5, 0.3]])[..., None]
    mixture = Mixture(*(x * np.ones(len(rm)) for x in (stds**2, np.log(weights), means)))
    reporting = Reporting.of(np.full(len(rm), step), np.zeros((len(rm), 2)))
    exact = sum(weights * norm.pdf(rm - k * step, means, stds) for k in range(-9, 10)).sum(axis=0)
    found = Reported(mixture, reporting).log_density(rm)
    np.testing.assert_allclose(found, np.log(exact), atol=1e-6)


def test_with_the_chance_of_its_branch_a_wrapped_rm_has_a_density():
    rm = np.linspace(-1500, 1500, 6000)
    law = reported(len(rm), 400, [150.0**2], [1.0], step=652.9)
    density = np.exp(law.log_density(rm) + law.reporting.log_chance_of_branch(rm))
    assert np.trapezoid(density, rm) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("mean", [-1.0, 1.5, 8.0])
def test_outside_a_gap_the_density_the_quantiles_and_the_draws_agree(mean):
    law = reported(len(GRID), mean, gap=(-3, 1))
    density = np.exp(law.log_density(GRID)) * ~law.within_gap(GRID)
    np.testing.assert_allclose(np.cumsum(density) * np.diff(GRID)[0], law.below(GRID), atol=4e-3)
    draws = law.quantile_draw(*qmc.Halton(2, seed=0).random(len(GRID)).T)
    assert not law.within_gap(draws).any()
    assert kstest(law.below(draws), "uniform").statistic < 0.002


@pytest.mark.parametrize("mean", [0.0, 2.0, 4.0, 30.0])
def test_a_gap_gives_a_gaussian_row_the_score_and_information_of_its_density(mean):
    def law(shift):
        return reported(len(GRID), mean + shift, [2.25], [1.0], gap=(-3, 3))

    score = (law(1e-5).log_density(GRID) - law(-1e-5).log_density(GRID)) / 2e-5
    density = np.exp(law(0).log_density(GRID)) * ~law(0).within_gap(GRID)
    scatter, known = reported(len(GRID), 0, [2.25], [1.0]).measured, np.zeros(len(GRID))
    variance, value = as_measurement(scatter, law(0).reporting, GRID, mean + known, known)
    np.testing.assert_allclose((value - mean) / variance, score, atol=1e-4)
    assert 1 / variance[0] == pytest.approx(np.trapezoid(density * score**2, GRID), rel=0.01)


@pytest.mark.parametrize("rm", [3.1, -3.5, 6.0])
@pytest.mark.parametrize(("mean", "variance"), [(0.0, 0.5), (1.5, 1.0), (-4.0, 2.0), (5.0, 1.0)])
def test_a_row_with_a_gap_teaches_its_neighbours_what_its_likelihood_does(rm, mean, variance):
    outside = norm.cdf(-3, GRID, 1.5) + norm.sf(3, GRID, 1.5)
    posterior = norm.pdf(GRID, mean, variance**0.5) * norm.pdf(rm, GRID, 1.5) / outside
    exact = np.average(GRID, weights=posterior)
    std = np.average((GRID - exact) ** 2, weights=posterior) ** 0.5

    row = reported(1, 0, [2.25], [1.0], gap=(-3, 3))
    noise, value = as_measurement(*row, *np.array([[rm], [mean], [variance]]))
    gain = variance / (variance + noise)
    assert mean + gain * (value - mean) == pytest.approx(exact, abs=0.05 * std)
    assert np.sqrt(gain * noise) == pytest.approx(std, rel=0.1)


def test_rows_without_a_step_or_a_gap_are_left_as_they_are():
    measured, rm = reported(3, 0.5).measured, np.array([700.0, 700, 4])
    mixed = Reporting.of(np.array([0, 652.9, 0]), np.array([[0, 0], [0, 0], [-3, 3]]))
    found, plain = Reported(measured, mixed).log_density(rm), measured.log_density(rm)
    assert found[0] == pytest.approx(plain[0])
    assert (found[1:] > plain[1:] + 1).all()
