"""The likelihood against dense algebra and its plain twin, and the model under NumPyro's tools."""

import warnings
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy.stats import multivariate_normal, norm

import ppl_faraday as pf
from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.kernels.mixture import Mixture
from ppl_faraday.multiscale.inference.latent import LatentModel
from ppl_faraday.multiscale.model import multiscale_model
from ppl_faraday.multiscale.parts.fit_data import FitData
from ppl_faraday.multiscale.parts.likelihood import Row, given_first
from ppl_faraday.multiscale.parts.noise import Scatter
from ppl_faraday.multiscale.parts.problem import Moments
from ppl_faraday.multiscale.parts.rows import Links
from ppl_faraday.settings.model import NAMED_MODELS


def awkward_problem(model):
    """Repeats, hosts, trusted and other rows, wild values, a template, and a survey's effects."""
    rng = np.random.default_rng(0)
    effects = {"tile_scatter": 3, "tile_size": 40, "polarisation_index": -0.5}
    rows = pf.simulate(
        sky="continuous", sources=300, repeats=0.5, multiple=0.4, nside=2, seed=2, **effects
    ).catalog
    model = replace(model, surveys=(pf.Survey(gap=(-3, 2)), pf.Survey(catalog="wide*", step=300)))
    rows.vip[:] = rng.random(len(rows)) < 0.3
    rows.rm[::40] += 3000 * rng.standard_t(2, len(rows.rm[::40]))
    problem = FitData.of(rows, model, (rng.lognormal(size=48),)).problem
    size = len(problem.rows.best_row)
    frozen = Moments(rng.normal(0, 30, size), rng.lognormal(4, 2, size))
    return replace(problem, frozen=frozen)


@pytest.mark.usefixtures("unoptimised")
def test_compiled_densities_and_gradients_are_those_of_the_plain_twin():
    """The compiled loops store their correlations in single precision."""
    rng, problem = np.random.default_rng(1), awkward_problem(NAMED_MODELS["multiscale"])
    latent = LatentModel.of(multiscale_model, problem)

    def density(z, problem, compiled):
        return log_density(multiscale_model, (problem,), {"compiled": compiled}, latent.split(z))[0]

    with double_precision():
        both = jax.jit(jax.value_and_grad(density), static_argnums=2)
        for spread in 0.0, 0.5, 1.0:
            z = spread * rng.normal(size=latent.size)
            (value, slopes), (plain, expected) = (both(z, problem, way) for way in (True, False))
            np.testing.assert_allclose(value, plain, rtol=1e-7)
            np.testing.assert_allclose(slopes, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("is_companion", [True, False])
def test_a_second_row_has_the_density_of_the_pair_over_that_of_the_first(is_companion):
    """Two classes of φ_e, which the rows share, and noise whose means differ."""
    variances, weights, own_share = np.array([9.0, 90]), np.array([0.8, 0.2]), 0.3
    (mean, variance), semivariance, shared_noise = (5.0, 400.0), 2.0 * is_companion, 1.5
    noise_means, noise_variances, rms = (
        np.array([1.0, -2]),
        np.array([4.0, 6]),
        np.array([30.0, 21]),
    )

    def scatter(which):
        extragalactic = Mixture(variances[:, None], np.log(weights)[:, None])
        noise = Mixture(noise_variances[[[which]]], np.zeros((1, 1)), noise_means[which])
        return Scatter(extragalactic, noise, own_share, shared_noise)

    links = Links(*[None] * 6, is_companion, is_companion, None, None)
    first = Row(Moments(np.array([mean]), np.array([variance])), scatter(0))
    found = given_first(links, rms[:1], first, scatter(1), semivariance).log_density(rms[1:])

    pair = first_alone = 0
    for of_class, weight in zip(variances, weights, strict=True):
        shared = (
            variance
            + of_class
            - semivariance
            + is_companion * (shared_noise - own_share * of_class)
        )
        covariance = np.full((2, 2), shared)
        np.fill_diagonal(covariance, variance + of_class + noise_variances)
        pair += weight * multivariate_normal(mean + noise_means, covariance).pdf(rms)
        first_alone += weight * norm(mean + noise_means[0], covariance[0, 0] ** 0.5).pdf(rms[0])
    assert found[0] == pytest.approx(np.log(pair / first_alone), abs=1e-6)


def test_a_second_row_that_only_an_impossible_class_explains_has_a_finite_gradient():
    """The first row rules out the wide class, and the second lies far beyond the narrow one."""
    links = Links(*[None] * 6, True, True, None, None)

    def log_density_of_second(variance):
        extragalactic = Mixture(np.array([[1e4], [1e12]]), np.array([[0.0], [-1e4]]))
        noise = Mixture(np.ones((1, 1)), np.zeros((1, 1)))
        scatter = Scatter(extragalactic, noise, 0.3, 0.0)
        first = Row(Moments(np.zeros(1), variance), scatter)
        second = given_first(links, np.zeros(1), first, scatter, 1.0, jax.numpy)
        return second.log_density(np.array([1e5]), jax.numpy)[0]

    with double_precision():
        assert np.isfinite(jax.jit(jax.grad(log_density_of_second))(np.array([1e10]))).all()


def test_predictive_gives_the_sites_and_replicates_that_the_density_expects(clustered):
    problem, draws = pf.multiscale_problem(clustered), 4
    sites = {name: np.array([x] * draws) for name, x in clustered.multiscale.latent_mean.items()}

    def replicate(problem):
        model = handlers.uncondition(multiscale_model)
        values = Predictive(model, sites)(jax.random.key(0), problem)
        at_the_fit = handlers.substitute(multiscale_model, clustered.multiscale.latent_mean)
        rows = handlers.trace(at_the_fit).get_trace(problem)["rm"]["fn"]
        return values, rows.log_prob(values["rm"]), rows.log_prob(rows.observed)

    with double_precision():
        values, replicated, observed = jax.device_get(jax.jit(replicate)(problem))
    assert values.keys() == {
        "rm",
        "rm_repeat",
        "level",
        "strength",
        "sigma_e",
        "dof",
        "extreme",
        "own_share",
        "noise_correlation",
        "error_scale",
        "floor",
        "zero_point",
        "tile_scatter",
        "polarisation_index",
    }
    np.testing.assert_allclose(values["floor"][0], clustered.catalogs["error_floor"], atol=1e-9)
    amplitudes = clustered.multiscale.field.parameters.draw(0).amplitudes
    levels = problem.features.log_amplitude(amplitudes).mean(axis=0)
    np.testing.assert_allclose(values["level"][0], levels)
    assert replicated.shape == (draws, len(observed))
    assert replicated.mean() == pytest.approx(observed.mean(), abs=0.1)


def test_a_wild_trial_step_is_refused_without_a_warning():
    problem = awkward_problem(NAMED_MODELS["multiscale"])
    with double_precision(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        latent = LatentModel.of(multiscale_model, problem)
        sites = latent.split(latent.join({"level_raw": 1e4}))
        value = jax.jit(lambda p: log_density(multiscale_model, (p,), {}, sites)[0])(problem)
        assert np.isnan(value) or value == -np.inf
    assert not [str(w.message) for w in caught if w.category is RuntimeWarning]
