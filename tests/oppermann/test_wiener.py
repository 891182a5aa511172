"""The Wiener filter and its draws, against dense algebra."""

import dense
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ppl_faraday.fitting.drawing import VARIANCE_DRAWS, SampleStore, draw_samples
from ppl_faraday.kernels.neighbours import coarse_to_fine
from ppl_faraday.oppermann import sightlines
from ppl_faraday.oppermann import wiener as wiener_module
from ppl_faraday.oppermann.sightlines import DenseFactor, NeighbourFactor, Sightlines
from ppl_faraday.oppermann.wiener import GridJointPosterior, PixelVariance
from ppl_faraday.sphere.harmonics import field_variance
from ppl_faraday.sphere.pixels import nested_index


@pytest.fixture(scope="module", params=[(16, 500, DenseFactor), (16, 2600, NeighbourFactor)])
def case(request):
    nside, rows, kind = request.param
    problem = dense.Problem.random(nside, rows)
    wiener = problem.filter()
    assert isinstance(wiener.factor, kind)
    pixels = np.arange(0, 12 * nside**2, 3)
    return problem, wiener, wiener.solve(wiener.merge(problem.rm)), pixels, problem.field(pixels)


def test_mean_is_within_one_percent_of_the_posterior_std(case):
    _, _, solution, pixels, (mean, std) = case
    assert solution.converged
    assert np.max(np.abs(solution.field[pixels] - mean) / std) < 0.01


def test_pixel_std_is_within_five_percent(case):
    _, wiener, _, pixels, (_, std) = case
    estimate = PixelVariance(wiener)
    for index in range(VARIANCE_DRAWS):
        estimate.add(estimate.terms(wiener.mock(np.random.default_rng(index))))
    ratio = np.sqrt(estimate.variance[pixels]) / std
    assert dense.rms(ratio - 1) < 0.05
    assert np.mean(ratio) == pytest.approx(1, abs=0.01)


def test_leave_one_out_matches_the_dense_inverse(case):
    problem, wiener, solution, *_ = case
    residual, predicted = wiener.leave_one_out(problem.rm, solution)
    diagonal = problem.inverse.diagonal()
    assert dense.rms(1 / (predicted + problem.variance) / diagonal - 1) < 0.01
    assert dense.rms((residual - problem.alpha / diagonal) * np.sqrt(diagonal)) < 0.01


def test_phi_e_and_its_draws_match_the_dense_posterior(case):
    problem, wiener, solution, *_ = case
    prior, count = np.full(len(problem.rm), 36.0), 600
    posterior = GridJointPosterior(wiener, wiener.residual(problem.rm, solution), prior)
    mean, covariance = problem.phi_e(prior)
    std = np.sqrt(covariance.diagonal())
    assert np.max(np.abs(posterior.mean - mean) / std) < 0.01
    np.testing.assert_allclose(posterior.std, std, rtol=0.02)
    assert np.all(posterior.std <= 6)

    store = SampleStore(count, len(prior), None)
    assert draw_samples(posterior, store, seed=0)
    draws = store.finish() - mean
    assert dense.rms(draws.mean(axis=0) / std * np.sqrt(count)) == pytest.approx(1, abs=0.12)
    error = (draws.T @ draws / count - covariance) / np.sqrt(
        (covariance**2 + np.outer(std, std) ** 2) / count
    )
    assert dense.rms(error) == pytest.approx(1, abs=0.02)
    # Independent draws would pass that; they would not reproduce the largest correlations.
    correlation = np.triu(covariance / np.outer(std, std), 1)
    i, j = np.unravel_index(np.argsort(correlation, axis=None)[-100:], correlation.shape)
    found = np.mean(draws[:, i] * draws[:, j] / (std[i] * std[j]))
    assert correlation[i, j].mean() > 0.04
    assert found == pytest.approx(correlation[i, j].mean(), abs=0.015)


def test_the_papers_two_source_example():
    """Section 3.1.1. A monopole and a dipole give two pixels the paper's G."""
    galactic = np.array([[100.0, 60], [60, 100]])
    extragalactic, noise, rm = np.full(2, 6.6**2), np.array([36.0, 4]), np.array([14.0, -5])
    pixels, cl = np.array([0, 46]), np.array([80 * 4 * np.pi, 20 * 4 * np.pi / 3, 0, 0, 0, 0])
    problem = dense.Problem(2, pixels, cl, np.ones(48), extragalactic + noise, rm)
    np.testing.assert_allclose(problem.galactic, galactic)

    wiener = problem.filter()
    solution = wiener.solve(wiener.merge(rm))
    posterior = GridJointPosterior(wiener, wiener.residual(rm, solution), extragalactic)
    alpha = np.linalg.solve(galactic + np.diag(extragalactic + noise), rm)
    np.testing.assert_allclose(solution.field[pixels], galactic @ alpha, rtol=1e-5)
    np.testing.assert_allclose(posterior.mean, extragalactic * alpha, rtol=1e-5)
    np.testing.assert_allclose(
        rm - solution.field[pixels] - posterior.mean, noise * alpha, rtol=1e-4
    )
    inv = np.linalg.inv
    d_g = inv(inv(galactic) + np.diag(1 / (noise + extragalactic)))
    d_e = inv(np.diag(1 / extragalactic) + inv(galactic + np.diag(noise)))
    np.testing.assert_allclose(wiener.row_variance, d_g.diagonal(), rtol=1e-5)
    np.testing.assert_allclose(posterior.std**2, d_e.diagonal(), rtol=1e-5)
    draws = np.array([posterior.draw(0, index)[0] for index in range(3000)])
    np.testing.assert_allclose(np.cov(draws.T), d_e, atol=3 * d_e.max() * np.sqrt(2 / 3000))


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.sampled_from([2, 4, 8]), st.integers(1, 150), st.integers(0, 2**32))
def test_any_small_problem_matches_dense_algebra(nside, rows, seed):
    problem = dense.Problem.random(nside, rows, seed)
    wiener = problem.filter()
    mean, std = problem.field(problem.pixels)
    found = wiener.solve(wiener.merge(problem.rm)).field[problem.pixels]
    assert np.max(np.abs(found - mean) / std) < 0.01
    np.testing.assert_allclose(wiener.row_variance, (problem.scale * std) ** 2, rtol=0.01)
    assert np.all(wiener.cell_variance <= field_variance(problem.cl) * (1 + 1e-9))


def test_neighbours_come_earlier_so_the_factor_is_triangular():
    sightlines = Sightlines(32, np.random.default_rng(0).integers(12288, size=3000))
    rank = np.argsort(coarse_to_fine(nested_index(32, sightlines.pixels), 32))
    neighbours = sightlines.earlier_neighbours
    assert np.all((neighbours < 0) | (rank[neighbours] < rank[:, None]))
    assert np.mean(neighbours >= 0) > 0.95


def test_a_solve_that_runs_out_of_iterations_says_so(monkeypatch):
    problem = dense.Problem.random(16, 2000)
    monkeypatch.setattr(wiener_module, "_MAX_ITERATIONS", 2)
    wiener = problem.filter()
    assert not wiener.solve(wiener.merge(problem.rm)).converged


def test_refined_neighbours_give_the_same_mean_in_fewer_iterations(monkeypatch):
    monkeypatch.setattr(sightlines, "_COSTLY_NSIDE", 16)
    monkeypatch.setattr(sightlines, "_SPARSE", 1)
    problem, pixels = dense.Problem.random(16, 2600), np.arange(0, 3072, 3)
    plain = problem.filter()
    cells = plain.sightlines.refined(plain.noise)
    refined = wiener_module.WienerFilter(cells, plain.cl, plain.amplitude, problem.variance)
    before, after = (wiener.solve(wiener.merge(problem.rm)) for wiener in (plain, refined))
    mean, std = problem.field(pixels)
    assert np.max(np.abs(after.field[pixels] - mean) / std) < 0.01
    assert after.iterations < before.iterations
