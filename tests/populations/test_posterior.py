"""A population's posterior against quadrature and against simulated truth."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax

import ppl_faraday as pf
from ppl_faraday.fitting.against_fit import read_against
from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.mcmc import slicing
from ppl_faraday.mcmc.chains import Tuning
from ppl_faraday.populations import posterior
from ppl_faraday.populations.problem import population_problem
from ppl_faraday.populations.sample import Question, choose

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning"),
]


@pytest.fixture(scope="module")
def truth():
    return pf.simulate(sky="continuous", field=4, sources=500, sigma_e=3, nside=2)


@pytest.fixture(scope="module")
def prior(truth):
    """For 100 sources without any φ_e. Its parameters are the level, the slope and log σ_e."""
    rows = replace(truth.catalog, rm=truth.catalog.rm - truth.phi_e)
    fit = pf.fit(rows[100:], model="multiscale", nside=2, samples=0)
    sample = replace(rows[:100], host=np.arange(100).astype(str))
    chosen = choose(read_against(fit, sample), Question())
    return posterior.prior_draws(population_problem(fit, chosen, offset=False, heavy=False))[1]


@pytest.fixture(scope="module")
def exact_quantiles(prior):
    """Of σ_e, by a sum over a grid that is even in σ_e."""
    target = replace(prior, problem=posterior.prepared(prior).target.problem)
    edges = np.linspace(0, 4, 25)
    widths = (edges[1:] + edges[:-1]) / 2
    grid = np.meshgrid(np.linspace(-1, 1, 15), np.linspace(-1.5, 1.5, 11), np.log(widths))
    z = (np.reshape(grid, (3, -1)).T - prior.transport.centre) / prior.transport.scale
    with double_precision():
        log_density = np.array([-float(slicing.evaluate(target, point)[0]) for point in z])
    mass = softmax(log_density.reshape(-1, len(widths)) - np.log(widths)).sum(axis=0)
    assert mass[0] > 0.3 * mass.max() and mass[-1] < 1e-3
    return np.interp([0.16, 0.5, 0.95], np.append(0, np.cumsum(mass)), edges)


@pytest.mark.parametrize(("sampler", "least_acceptance"), [("slice", 0.5), ("nuts", 1.1)])
def test_a_width_that_may_be_zero_has_its_exact_posterior(
    prior, exact_quantiles, monkeypatch, sampler, least_acceptance
):
    monkeypatch.setattr(posterior, "_LEAST_ACCEPTANCE", least_acceptance)
    found = posterior.prepared(prior)
    chain = found.advance(found.target, found.tuned(Tuning(warmup=100)), 0, None, 2100, np.inf)
    draws = posterior.sites_and_widths(found.target, chain.draws["z"][100:])
    widths = [sites["sigma_e"][0] for sites, _ in draws]
    assert found.sampler == sampler
    assert chain.draws["diverging"][100:].mean() < 0.002  # where a run warns
    assert np.quantile(widths, [0.16, 0.5, 0.95]) == pytest.approx(exact_quantiles, abs=0.1)


def test_on_a_fit_of_the_papers_model_structure_within_a_pixel_is_no_phi_e(truth):
    fit = pf.fit(truth.catalog, model="paper", nside=32, samples=0)
    with pytest.warns(pf.FaradayWarning, match="fitted again with today's multiscale model"):
        found = pf.population(fit, truth.catalog, chains=1, draws=200, latitudes=False)
    draws = found.posterior["sigma_e"]
    assert fit.sigma_e - 3 > 1
    assert abs(draws.mean() - 3) < min(1, 2.5 * draws.std())
    assert 2.5 * draws.std() < fit.sigma_e - 3


def test_the_tails_of_phi_e_do_not_stand_in_for_outliers_in_a_large_sample():
    """One row in twenty is corrupted, and φ_e is Gaussian."""
    survey = {"sources": 100_000, "median_error": 2, "sigma_e": 6, "nside": 2}
    truth = pf.simulate(sky="continuous", amplitude="sky", **survey)
    fit = pf.fit(truth.catalog, model="multiscale", nside=2, samples=0)
    chosen = choose(read_against(fit, truth.catalog), Question())
    prior = posterior.prior_draws(population_problem(fit, chosen, offset=False, heavy=True))[1]
    sites, _ = next(posterior.sites_and_widths(prior, posterior._first_mode(prior)[None]))
    assert sites["student_dof"] > 8
    assert sites["sigma_e"][0] == pytest.approx(6, rel=0.05)
