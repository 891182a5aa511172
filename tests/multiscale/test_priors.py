"""The multiscale priors as settings: each acts, is checked, and stays with its fit."""

from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
from numpyro import handlers

import ppl_faraday as pf
from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.multiscale.fit_data import FitData
from ppl_faraday.multiscale.latent import LatentModel
from ppl_faraday.multiscale.priors import sample_amplitudes, sample_noise
from ppl_faraday.multiscale.problem import Parameters
from ppl_faraday.settings.model import NAMED_MODELS

FORMAT_2 = Path(__file__).parents[1] / "compatibility" / "format-2-multiscale"


def parameters_at(problem, sites):
    with double_precision(), handlers.substitute(data=sites):
        parameters = Parameters(sample_amplitudes(problem)[0], sample_noise(problem)[0])
    return np.concatenate([np.ravel(x) for part in parameters for x in part])


@pytest.fixture(scope="module")
def problem():
    rng, rows = np.random.default_rng(0), pf.simulate(sources=600, multiple=0.2, nside=2).catalog
    return FitData.of(rows, NAMED_MODELS["multiscale"], (rng.lognormal(size=48),)).problem


@pytest.fixture(scope="module")
def sites(problem):
    model = LatentModel.of(pf.multiscale_model, problem)
    return model.split(np.random.default_rng(1).normal(size=model.size))


def test_every_number_of_the_priors_changes_the_model(problem, sites):
    for field in [field for field in fields(pf.MultiscalePriors) if field.name != "pool"]:
        model = problem.model
        if field.name == "paper_wild_factor":
            model = replace(model, noise="paper", extragalactic="gaussian")
        before = parameters_at(replace(problem, model=model), sites)
        for change in np.eye(np.size(field.default), dtype=int):
            value = (
                field.default - change
                if isinstance(field.default, int)
                else field.default + change / 100
            )
            value = value.tolist() if isinstance(field.default, tuple) else value.item()
            changed = replace(model, multiscale_priors=pf.MultiscalePriors(**{field.name: value}))
            assert not np.array_equal(
                parameters_at(replace(problem, model=changed), sites), before
            ), field.name


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("steps = [0, 1]", "list of 6 numbers"),
        ("steps = 3", "list of 6 numbers"),
        ("white_spreads = [1, -1]", "each of white_spreads must be above 0"),
        ("level = 'high'", "level must be a finite number"),
        ("first_falling_step = 6", "from 1 to 5"),
        ("outlier_weights = [0.1, 0.1, 0.1, 0.1, 0.1, 0.1]", "less than 0.5"),
        ("pool = 'floor'", "unknown pooled quantity"),
        ("least_dof = 5", "student_dof must be above least_dof"),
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


def test_a_latent_vector_of_format_2_gives_the_parameters_that_were_saved_with_it(tmp_path):
    pf.load(FORMAT_2).save(tmp_path, report=False)
    for fit in pf.load(FORMAT_2), pf.load(tmp_path):
        central = fit.multiscale.field.parameters.draw(0)
        # Format 2 has no hosts, so these two are their priors' medians, and no row uses them.
        central.noise.log_own_share[:] = np.log(0.3 / 1.3)
        central.noise.log_noise_correlation[central.noise.log_floor > -30] = np.log(0.05 / 1.05)
        np.testing.assert_allclose(
            parameters_at(pf.multiscale_problem(fit), fit.multiscale.latent_mean),
            np.concatenate([np.ravel(x) for part in central for x in part]),
            atol=1e-12,
        )
