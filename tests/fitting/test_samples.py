"""Joint draws of φ_e and their reweighting, against dense algebra."""

from concurrent.futures import ThreadPoolExecutor

import dense
import numpy as np
import pytest

import ppl_faraday as pf

pytestmark = pytest.mark.filterwarnings("error::ppl_faraday.FaradayWarning")


@pytest.fixture(scope="module")
def fit():
    rows = pf.simulate(sources=300, nside=4, seed=4).catalog
    # An executor takes the draws in large batches, which is much quicker for so small a problem.
    with ThreadPoolExecutor(1) as executor, pytest.warns(pf.FaradayWarning, match="too few"):
        return pf.fit(rows, nside=4, samples=4000, executor=executor, threads=1)


@pytest.fixture(scope="module")
def exact(fit):
    return dense.Problem.of_fit(fit).phi_e(np.full(300, fit.sigma_e**2))


def test_functions_of_the_samples(fit, exact):
    mean, covariance = exact
    vip = fit.column("vip")
    assert fit.samples.evaluate(lambda phi: phi[:2] ** 2, vip).shape == (4000, 2)
    expected = np.mean((mean**2 + covariance.diagonal())[vip])
    assert fit.samples.mean(lambda phi: np.mean(phi**2), vip) == pytest.approx(expected, rel=0.01)
    expected = np.sqrt(covariance[np.ix_(vip, vip)].sum()) / vip.sum()
    assert fit.samples.std(np.mean, vip) == pytest.approx(expected, rel=0.04)


def test_correlations(fit, exact):
    std = np.sqrt(exact[1].diagonal())
    expected = (exact[1] / np.outer(std, std))[-40:, -40:]
    assert np.triu(expected, 1).max() > 0.1
    np.testing.assert_allclose(fit.samples.correlation(slice(-40, None)), expected, atol=0.07)


def test_reweighting_agrees_with_an_exact_recomputation(fit, exact):
    chosen, width = np.flatnonzero(fit.column("vip"))[:5], 0.6 * fit.sigma_e
    prior = np.full(300, fit.sigma_e**2)
    prior[chosen] = width**2
    problem = dense.Problem.of_fit(fit, fit.column("variance") + prior - fit.sigma_e**2)
    mean, covariance = problem.phi_e(prior)
    std, weighted = np.sqrt(covariance.diagonal()), fit.samples.reweight(width, chosen)
    assert 300 < weighted.ess < 4000
    assert weighted.pareto_k < 0.7
    assert np.max(np.abs(exact[0] - mean) / std) > 0.3
    assert np.max(np.abs(weighted.mean() - mean) / std) < 4 / np.sqrt(weighted.ess)
    np.testing.assert_allclose(weighted.std(sources=chosen), std[chosen], rtol=0.1)
    by_function = fit.samples.reweight(lambda phi: -0.5 * (phi / width) ** 2, chosen)
    np.testing.assert_allclose(by_function.weights, weighted.weights)


def test_the_fits_own_prior_changes_nothing(fit):
    assert fit.samples.reweight(fit.sigma_e).ess == pytest.approx(4000)


def test_collapsed_weights_are_reported(fit):
    with pytest.warns(pf.FaradayWarning, match="collapsed"):
        weighted = fit.samples.reweight(3 * fit.sigma_e)
    assert weighted.ess < 50
    assert weighted.pareto_k > 0.7


@pytest.mark.parametrize("k", [0.2, 0.9])
def test_pareto_k_of_known_tails(k):
    logs = -k * np.log(np.random.default_rng(0).random(40_000))
    assert pf.Samples(np.zeros((40_000, 1)), np.ones(1), logs).pareto_k == pytest.approx(
        k, abs=0.15
    )


def test_bad_requests(fit):
    with pytest.raises(pf.InputError, match="above 0"):
        fit.samples.reweight(0)
    with pytest.raises(pf.InputError, match="300 sources"):
        fit.samples.correlation([1, 300])
    with pytest.raises(pf.InputError, match="NaN"):
        fit.samples.reweight(lambda phi: np.nan)
    with pytest.raises(pf.InputError, match="no samples"):
        pf.Samples(np.zeros((0, 3)), np.ones(3)).mean()
