"""The population's density against dense algebra, and its parts against direct integrals."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from astropy.cosmology import Planck18
from dense_bands import covariance
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy.integrate import quad
from scipy.stats import multivariate_normal, norm

import ppl_faraday as pf
from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.kernels.mixture import ScaleMixture
from ppl_faraday.multiscale import predict as surrounding
from ppl_faraday.multiscale.conditioning import leave_one_out_correction
from ppl_faraday.populations import model
from ppl_faraday.populations.estimates import is_limit
from ppl_faraday.populations.laws import defrost_columns, defrost_law
from ppl_faraday.populations.problem import population_problem
from ppl_faraday.populations.sample import Question, choose


@pytest.fixture(scope="module")
def rows():
    return pf.simulate(sky="continuous", field=4, sources=400, sigma_e=3, nside=2).catalog


@pytest.fixture(scope="module")
def fit(rows):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pf.FaradayWarning)
        return pf.fit(rows, model="multiscale", nside=2, samples=0)


def problem_of(fit, rows):
    return population_problem(fit, choose(fit, rows, Question()), offset=True, heavy=False)


@pytest.mark.parametrize(("neighbours", "tolerance"), [(None, 2), (400, 1e-3)])
def test_density_is_the_dense_one_given_the_others(fit, rows, monkeypatch, neighbours, tolerance):
    if neighbours:
        monkeypatch.setattr(surrounding, "_NEAR", neighbours)
    apart = replace(rows[:150], host=np.arange(150).astype(str))  # so that none is a companion
    problem = problem_of(fit, apart)
    around = problem.neighbourhood._replace(shift=np.zeros(150), factor=np.ones(150))
    problem, found, exact = replace(problem, neighbourhood=around), [], []
    for width, offset, level, slope in (3, 0, 0, 0), (4, 0, 0, 0), (3, 1, 0, 0), (2, 0, 0.4, -0.3):
        sites = {"sigma_e": np.array([width], float), "offset": np.array([offset], float)}
        sites |= {"foreground_level": float(level), "foreground_slope": float(slope)}
        with double_precision():
            site = log_density(model.population_model, (problem,), {}, sites)[1]["rm"]
            found.append(float(site["fn"].log_prob(site["value"]).sum()))
            shifts = np.asarray(model.band_shifts(around.step, level, slope, problem.priors))
        amplitude, vectors = np.exp(around.log_amplitude + shifts), around.graph.vectors
        joint = covariance(vectors, amplitude, vectors, amplitude)
        joint += np.diag(np.append(width**2 + problem.error**2, np.exp(around.log_noise)))
        both = multivariate_normal(cov=joint).logpdf(np.append(problem.rm - offset, around.value))
        exact.append(both - multivariate_normal(cov=joint[150:, 150:]).logpdf(around.value))
    assert np.ptp(exact) > 3
    assert found == pytest.approx(exact, abs=tolerance)


def test_the_leave_one_out_correction_gives_the_prediction_from_before_a_source_was_seen():
    """With one uncertain amplitude and one RM, that is the prediction under the prior."""
    rng, rm = np.random.default_rng(0), np.array([9.0])
    scatter = ScaleMixture(np.full((1, 1), 4.0), np.zeros((1, 1)))
    prior = np.exp(rng.normal(0, 0.15, 100_000))
    likelihood = norm.pdf(rm, prior, np.sqrt(4 + 5 * prior**2))
    seen = rng.choice(prior, (100_000, 1), p=likelihood / likelihood.sum())
    assert seen.mean() > 1.05 * prior.mean()
    shift, factor = leave_one_out_correction(seen, 5 * seen**2, rm, scatter, np.ones(1))
    assert seen.mean() + shift[0] == pytest.approx(prior.mean(), rel=0.005)
    assert np.mean(seen**2) * factor[0] == pytest.approx(np.mean(prior**2), rel=0.01)


def test_only_the_fits_own_sources_get_a_leave_one_out_correction(fit, rows):
    own = problem_of(fit, rows[:150])
    miss = own.rm - own.mean
    assert np.corrcoef(np.abs(miss), own.neighbourhood.factor)[0, 1] < -0.3
    new = problem_of(fit, replace(rows[:150], b=rows.b[:150] + 0.012)).neighbourhood
    assert np.mean(np.isclose(new.factor, 1) & np.isclose(new.shift, 0)) > 0.97


def test_a_source_of_the_fit_does_not_predict_itself(fit, rows):
    around = problem_of(fit, rows[:150]).neighbourhood
    own, theirs = np.split(around.graph.vectors, [150])
    assert 200 < len(theirs) <= 250
    assert np.linalg.norm(own[:, None] - theirs, axis=-1).min() > np.radians(30 / 3600)
    # Among the sample's own sources, no chain of neighbours leads back to its start.
    waiting, neighbours = np.ones(len(around.graph.vectors) + 1, bool), around.graph.neighbours
    waiting[150:] = False
    for _ in range(150):
        waiting[:150] &= waiting[neighbours].any(axis=1)
    assert not waiting.any()


@pytest.mark.parametrize("gamma", [-9.0, -4.0, 1.5])
def test_defrost_law_is_its_integral(gamma):
    z, luminosity = np.array([0, 0.03, 1.2, 6]), np.array([1e25, 1e27, 3e27, 1e29])
    sites = {"sigma_int": 5.0, "sigma_env": 2.0, "luminosity_index": -0.3, "gamma": gamma}
    with double_precision():
        found = handlers.substitute(defrost_law, sites)(defrost_columns(z, luminosity, Planck18))

    def integrand(x):
        return (1 + x) ** (4 + gamma) * 299_792.458 / Planck18.H(x).value / 5000

    path = np.array([quad(integrand, 0, end)[0] for end in z])
    expected = 25 * (luminosity / 1e27) ** -0.3 / (1 + z) ** 4 + 4 * path
    assert np.asarray(found) ** 2 == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("sigmas", "limit"), [(0, True), (1.5, True), (4, False)])
def test_a_weak_detection_is_an_upper_limit(sigmas, limit):
    width = np.linspace(0, 5, 5000)
    weights = norm.pdf(width**2, sigmas)
    assert (
        is_limit(np.random.default_rng(0).choice(width, 4000, p=weights / weights.sum())) == limit
    )
