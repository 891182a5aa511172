"""The guide's curvature, against the covariance of the scores and against dense algebra."""

import dense
import jax
import numpy as np
import pytest

import ppl_faraday as pf
from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.multiscale import information, row_information
from ppl_faraday.multiscale.latent import LatentModel


def test_a_sample_of_the_sources_gives_the_information_of_all(clustered, monkeypatch):
    monkeypatch.setattr(information, "_WHOLE", 60)
    monkeypatch.setattr(information, "_AT_A_LATITUDE", 5)
    problem, rng = pf.multiscale_problem(clustered), np.random.default_rng(0)
    parameters = clustered.multiscale.field.parameters.draw(0)
    counts = [information.sampled(problem, rng, alone=False) for _ in range(40)]
    assert np.mean(np.array(counts) > 0) < 0.5
    whole = information.information(problem, parameters).diagonal()
    parts = [information.information(problem, parameters, count).diagonal() for count in counts]
    ratio = np.mean(parts, axis=0)[whole > 1] / whole[whole > 1]
    assert np.median(ratio) == pytest.approx(1, abs=0.03)
    assert dense.rms(ratio - 1) < 0.1


def test_pulling_back_is_the_dense_product(clustered):
    problem = pf.multiscale_problem(clustered)
    model = LatentModel.of(pf.multiscale_model, problem)
    z = model.join(clustered.multiscale.latent_mean)
    slopes = model.jacobian(problem, z)
    matrix = np.random.default_rng(0).normal(size=(slopes.shape[0],) * 2)
    matrix += matrix.T
    expected = slopes.toarray().T @ matrix @ slopes.toarray()
    np.testing.assert_allclose(model.pull_back(matrix, slopes), expected, atol=1e-9)
    np.testing.assert_allclose(
        slopes.T.toarray(), model.slopes(problem, z, np.eye(len(z))), atol=1e-7
    )


@pytest.fixture(scope="module")
def curvatures(quiet_fit):
    """Two estimates of the rows' information on z: the fit's, and the scores' covariance.

    Given the real data before them, the rows are independent. So the information is the covariance
    of the gradient of their log density, over replicates of every row.
    """
    options = {"repeats": 0.1, "multiple": 0.1, "extragalactic": "student", "sigma_e": 4, "seed": 1}
    fit = quiet_fit(
        pf.simulate(sky="continuous", sources=700, patches=1, nside=8, **options).catalog
    )
    problem = pf.multiscale_problem(fit)
    model = LatentModel.of(pf.multiscale_model, problem)
    z, central = model.join(fit.multiscale.latent_mean), fit.multiscale.field.parameters
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(row_information, "_OBSERVED", 0)  # the real residuals' part in the quadrature
        fisher = information.information(problem, central.draw(0))

    def log_density(z, problem, key):
        trace, total = model.trace(problem, z), 0
        for name, own in zip(("rm", "rm_repeat"), jax.random.split(key), strict=True):
            rows = trace[name]["fn"]
            total += rows.log_prob(jax.lax.stop_gradient(rows.sample(own))).sum()
        return total

    with double_precision():
        score, there = jax.jit(jax.grad(log_density)), jax.device_put(problem)
        scores = np.array(
            [score(z, there, key) for key in jax.random.split(jax.random.key(0), 1500)]
        )
    return model, model.pull_back(fisher, model.jacobian(problem, z)), np.cov(scores.T)


def precision_ratios(curvatures, directions):
    """The fit's precision over the exact one, each with the prior's, along some columns."""
    ours, exact = (
        np.sum(directions * (x @ directions + directions), axis=0) for x in curvatures[1:]
    )
    return ours / exact


@pytest.mark.slow
def test_the_information_holds_along_every_principal_direction(curvatures):
    sizes, directions = np.linalg.eigh(curvatures[1])
    ratios = precision_ratios(curvatures, directions)
    assert np.sum(sizes > 1) > 25
    assert np.median(ratios[sizes > 1]) == pytest.approx(1, abs=0.03)
    np.testing.assert_allclose(ratios, 1, atol=0.15)


@pytest.mark.slow
def test_the_information_holds_along_the_valleys_that_set_each_marginal_width(curvatures):
    """An entry's width is set by the direction in which all others make up for it."""
    model, ours, _ = curvatures
    ratios = precision_ratios(curvatures, np.linalg.inv(ours + np.eye(len(ours))))
    for name, of_site in model.split(ratios).items():
        np.testing.assert_allclose(of_site, 1, atol=0.2, err_msg=name)
