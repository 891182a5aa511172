"""The likelihood that is compiled by hand, against the NumPyro model that JAX differentiates."""

import warnings
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density

import ppl_faraday as pf
from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.multiscale import latent
from ppl_faraday.multiscale.fit_data import FitData
from ppl_faraday.multiscale.likelihood import summed_model
from ppl_faraday.multiscale.model import multiscale_model
from ppl_faraday.multiscale.problem import FrozenPredictions
from ppl_faraday.settings.model import NAMED_MODELS


@pytest.mark.parametrize("model", [NAMED_MODELS["multiscale"], pf.Model(amplitude="sky")])
def test_density_and_gradient_are_those_of_the_model(model):
    rng = np.random.default_rng(0)
    rows = pf.simulate(sky="continuous", sources=700, repeats=0.5, nside=2, seed=2).catalog
    rows.vip[:] = rng.random(len(rows)) < 0.3
    rows.rm[::40] += 3000 * rng.standard_t(2, len(rows.rm[::40]))
    problem = FitData.of(rows, model, (rng.lognormal(size=48),)).problem
    size = len(problem.rows.leader)
    judged = FrozenPredictions(rng.normal(0, 30, size), rng.lognormal(4, 2, size), np.asarray(1.5))
    problem = replace(problem, judged=judged)
    with double_precision():
        layout = latent.layout_of(problem)

        def both(function):
            def density(z, problem):
                return log_density(function, (problem,), {}, latent.sites(layout, z))[0]

            return jax.jit(jax.value_and_grad(density))

        ours, theirs = both(summed_model), both(multiscale_model)
        for spread in 0.0, 0.5, 1.0, 1.5:
            z = spread * rng.normal(size=len(latent.vector(layout, {})))
            (value, gradient), (expected, slopes) = ours(z, problem), theirs(z, problem)
            np.testing.assert_allclose(value, expected, rtol=1e-9)
            np.testing.assert_allclose(gradient, slopes, rtol=1e-6, atol=1e-6)


def test_a_wild_trial_step_is_refused_without_a_warning():
    rows = pf.simulate(sky="continuous", sources=300, nside=2, seed=2).catalog
    problem = FitData.of(rows, NAMED_MODELS["multiscale"], ()).problem
    with double_precision(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        layout = latent.layout_of(problem)
        sites = latent.sites(layout, latent.vector(layout, {}))
        sites["level_raw"] = sites["level_raw"] + 1e4
        value = jax.jit(lambda p: log_density(summed_model, (p,), {}, sites)[0])(problem)
        assert np.isnan(value) or value == -np.inf
    assert not [str(w.message) for w in caught if w.category is RuntimeWarning]
