"""The compiled likelihood against its plain twin, and the model under NumPyro's own tools."""

import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import log_density

import ppl_faraday as pf
from ppl_faraday.kernels import vecchia
from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.multiscale.fit_data import FitData
from ppl_faraday.multiscale.latent import LatentModel
from ppl_faraday.multiscale.model import multiscale_model
from ppl_faraday.multiscale.problem import FrozenPredictions
from ppl_faraday.settings.model import NAMED_MODELS


def awkward_problem(model):
    """Repeats, hosts, trusted and other rows, wild values, a template and any predictions."""
    rng = np.random.default_rng(0)
    rows = pf.simulate(
        sky="continuous", sources=300, repeats=0.5, multiple=0.4, nside=2, seed=2
    ).catalog
    rows.vip[:] = rng.random(len(rows)) < 0.3
    rows.rm[::40] += 3000 * rng.standard_t(2, len(rows.rm[::40]))
    problem = FitData.of(rows, model, (rng.lognormal(size=48),)).problem
    size = len(problem.rows.best_row)
    frozen = FrozenPredictions(rng.normal(0, 30, size), rng.lognormal(4, 2, size), np.asarray(1.5))
    return replace(problem, frozen=frozen)


@pytest.mark.parametrize(
    "model",
    [NAMED_MODELS["multiscale"], pytest.param(pf.Model(amplitude="sky"), marks=pytest.mark.slow)],
)
def test_compiled_densities_and_gradients_are_those_of_the_plain_twin(model, monkeypatch):
    """Each row has its own weight, and its value varies too, so that every adjoint is used.

    Both krige by the compiled loops here. Those store correlations in single precision, which would
    hide small faults, and are tested against their own twin.
    """
    monkeypatch.setattr(vecchia, "predict_plain", vecchia.predict)
    rng, problem = np.random.default_rng(1), awkward_problem(model)
    latent, rows = LatentModel.of(multiscale_model, problem), problem.rows
    weights, places = (
        rng.normal(size=len(rows.rm)),
        {"rm": rows.best_row, "rm_repeat": rows.repeats},
    )

    def weighted(z, rm, problem, compiled):
        given = handlers.substitute(multiscale_model, latent.split(z))
        trace = handlers.trace(given).get_trace(problem, compiled=compiled)
        terms = [trace[name]["fn"].log_prob(rm[rows]) for name, rows in places.items()]
        return jnp.concatenate(terms) @ weights, jnp.concatenate(terms)

    with double_precision():
        both = jax.jit(jax.grad(weighted, (0, 1), has_aux=True), static_argnums=3)
        for spread in 0.0, 0.5, 1.0, 1.5:
            arguments = spread * rng.normal(size=latent.size), rows.rm + spread, problem
            (slopes, terms), (expected, plain) = (both(*arguments, way) for way in (True, False))
            np.testing.assert_allclose(terms, plain, rtol=1e-9)
            for found, exact in zip(slopes, expected, strict=True):
                np.testing.assert_allclose(found, exact, rtol=1e-6, atol=1e-6)


def test_at_a_fit_the_density_is_that_of_the_plain_twin(clustered):
    sites, problem = clustered.multiscale.latent_mean, pf.multiscale_problem(clustered)

    def density(problem, compiled):
        return log_density(multiscale_model, (problem,), {"compiled": compiled}, sites)[0]

    with double_precision():
        fast, plain = (jax.jit(density, static_argnums=1)(problem, way) for way in (True, False))
    np.testing.assert_allclose(fast, plain, rtol=1e-8)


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
        "own_share",
        "noise_correlation",
        "error_scale",
        "floor",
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
