"""The multiscale priors as settings: each acts, is checked, and stays with its fit."""

from dataclasses import fields, replace

import jax
import numpy as np
import pytest
from numpyro import handlers
from scipy.stats import halfcauchy, norm

import ppl_faraday as pf
from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.multiscale.inference.latent import LatentModel
from ppl_faraday.multiscale.parts.fit_data import FitData
from ppl_faraday.multiscale.parts.priors import (
    _log_half_cauchy,
    sample_amplitudes,
    sample_noise,
    sample_offsets,
)
from ppl_faraday.multiscale.parts.problem import Parameters
from ppl_faraday.settings.model import NAMED_MODELS


def parameters_at(problem, sites):
    with double_precision(), handlers.substitute(data=sites):
        noise = sample_noise(problem)[0]
        parameters = Parameters(
            sample_amplitudes(problem)[0], noise, sample_offsets(problem, noise)[0]
        )
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(parameters)])


@pytest.fixture(scope="module")
def problem():
    rng, effects = (
        np.random.default_rng(0),
        {"tile_scatter": 1, "tile_size": 40, "polarisation_index": 0},
    )
    rows = pf.simulate(sources=600, multiple=0.2, nside=2, **effects).catalog
    return FitData.of(
        rows, NAMED_MODELS["multiscale"], (rng.lognormal(size=48),), (rng.normal(size=48),)
    ).problem


@pytest.fixture(scope="module")
def sites(problem):
    model = LatentModel.of(pf.multiscale_model, problem)
    return model.split(np.random.default_rng(1).normal(size=model.size))


def test_every_number_of_the_priors_changes_the_model(problem, sites):
    before = parameters_at(problem, sites)
    for field in fields(pf.MultiscalePriors):
        for change in np.eye(np.size(field.default)) / 100:
            value = (field.default + change).reshape(np.shape(field.default)).tolist()
            priors = pf.MultiscalePriors(**{field.name: value})
            changed = replace(problem, model=replace(problem.model, multiscale_priors=priors))
            assert not np.array_equal(parameters_at(changed, sites), before), field.name


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("steps = [0, 1]", "list of 6 numbers"),
        ("steps = 3", "list of 6 numbers"),
        ("white_spreads = [1, -1]", "each of white_spreads must be above 0"),
        ("level = 'high'", "level must be a finite number"),
        ("outlier_weights = [0.1, 0.1, 0.1, 0.1]", "outlier_weights must be below"),
        ("levl = 3", "Did you mean 'level'"),
    ],
)
def test_an_impossible_prior_is_refused(tmp_path, line, message):
    (path := tmp_path / "model.toml").write_text(f"[multiscale_priors]\n{line}\n")
    with pytest.raises(pf.InputError, match=message):
        pf.read_model(path)


@pytest.mark.slow
def test_a_prior_from_a_model_file_acts_and_is_saved(quiet_fit, tmp_path):
    (path := tmp_path / "model.toml").write_text(
        'noise = "learned"\n[priors]\nsigma_e = 12\n'
        "[multiscale_priors]\nwhite_spreads = [1e-3, 1e-3]\n"
    )
    rows = pf.simulate(sky="continuous", field=3, sources=200, sigma_e=5, nside=2).catalog
    quiet_fit(rows, model=path).save(tmp_path / "fit", report=False)
    fit = pf.load(tmp_path / "fit")
    assert fit.model.multiscale_priors == pf.MultiscalePriors(white_spreads=(1e-3, 1e-3))
    assert fit.sigma_e == pytest.approx(12, rel=0.01)


def test_the_prior_of_a_lone_catalogues_width_is_half_cauchy_about_its_median():
    normal = np.linspace(-4, 4, 9)
    with double_precision():
        width = np.exp(np.pi / 2 * _log_half_cauchy(normal))
    np.testing.assert_allclose(width, halfcauchy.ppf(norm.cdf(normal)), rtol=1e-8)
