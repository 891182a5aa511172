"""The fit's curvature, against automatic derivatives of the NumPyro model."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ppl_faraday as pf
from ppl_faraday.kernels.backend import NumPyBackend
from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.multiscale.inference.curvature import Scores, information
from ppl_faraday.multiscale.inference.latent import LatentModel
from ppl_faraday.multiscale.inference.optimiser import Optimiser
from ppl_faraday.multiscale.parts.likelihood import Likelihood
from ppl_faraday.multiscale.parts.priors import Role
from ppl_faraday.multiscale.results.posterior import current_data


@pytest.fixture(scope="module")
def case(surveyed):
    """A problem with links and every effect, its model, the fit's z, and the parameters there."""
    problem = pf.multiscale_problem(surveyed)
    assert len(problem.rows.repeats) > 50 and len(problem.rows.companions) > 10
    model = LatentModel.of(pf.multiscale_model, problem)
    z = model.join(surveyed.multiscale.latent_mean)
    return problem, model, z, model.constrain(problem, z[None])[0].draw(0)


@pytest.fixture(scope="module")
def gradient(case):
    """That by z of the rows' log densities at any RMs, summed with any weights."""
    problem, model, z, _ = case

    def weighted(z, problem, rm, weights):
        trace, rows = model.trace(problem, z), problem.rows
        places = {"rm": rows.best_row, "rm_repeat": rows.repeats}
        return sum(trace[name]["fn"].log_prob(rm[x]) @ weights[x] for name, x in places.items())

    compiled = jax.jit(jax.grad(weighted))
    with double_precision():
        there = jax.device_put(problem)

    def at(rm, weights):
        with double_precision():
            return np.asarray(compiled(z, there, jnp.asarray(rm), weights))

    return at


def test_the_jacobian_is_the_dense_one(case):
    problem, model, z, _ = case
    dense_slopes = model.slopes(problem, z, np.eye(len(z)))
    np.testing.assert_allclose(model.jacobian(problem, z).T.toarray(), dense_slopes, atol=1e-7)


def test_each_rows_score_is_the_gradient_of_its_log_density(case, gradient):
    problem, model, z, parameters = case
    rows, scores, jacobian = problem.rows, Scores(problem, parameters), model.jacobian(problem, z)
    unlinked = rows.best_row[rows.host_prior == 0]
    for chosen in unlinked[::40], rows.best_row[rows.companions[:10]], rows.repeats[:10]:
        ((_, found),) = scores.of(chosen, lambda _, chosen=chosen: (rows.rm[chosen], 1.0))
        exact = [gradient(rows.rm, 1.0 * (np.arange(len(rows.rm)) == row)) for row in chosen]
        np.testing.assert_allclose((found @ jacobian).toarray(), exact, rtol=1e-3, atol=1e-4)


@pytest.fixture(scope="module")
def curvatures(case, gradient):
    """Two estimates of the precision of z: the fit's, and from the covariance of the gradient.

    Given the real data before them, the rows are independent. So the information is the covariance
    of the gradient of their log density, over replicates of every row.
    """
    problem, model, z, parameters = case
    rng, jacobian = np.random.default_rng(0), model.jacobian(problem, z).toarray()
    likelihood = Likelihood(problem, parameters, NumPyBackend)

    def replicate():
        rows, rm = problem.rows, np.empty(len(problem.rows.rm))
        rm[rows.best_row] = likelihood.best_rows.quantile_draw(*rng.random((2, len(rows.best_row))))
        rm[rows.repeats] = likelihood.repeats.quantile_draw(*rng.random((2, len(rows.repeats))))
        return rm

    scores = [gradient(replicate(), np.ones(len(problem.rows.rm))) for _ in range(3000)]
    # The rarest class of noise is told by a few replicates in a thousand, so this takes 70,000.
    fisher = jacobian.T @ information(problem, parameters, 5_000_000, rng) @ jacobian
    return fisher + np.eye(len(z)), np.cov(np.transpose(scores)) + np.eye(len(z))


def precision_ratios(curvatures, directions):
    """The fit's precision over the exact one, along some columns."""
    ours, exact = (np.sum(directions * (x @ directions), axis=0) for x in curvatures)
    return ours / exact


@pytest.mark.slow
def test_the_information_holds_along_every_principal_direction(curvatures):
    sizes, directions = np.linalg.eigh(curvatures[0])
    ratios = precision_ratios(curvatures, directions)
    assert np.sum(sizes > 2) > 25
    assert np.median(ratios[sizes > 2]) == pytest.approx(1, abs=0.03)
    np.testing.assert_allclose(ratios, 1, atol=0.15)


@pytest.mark.slow
def test_the_information_holds_along_the_valleys_that_set_each_marginal_width(curvatures):
    """An entry's width is set by the direction in which all others make up for it."""
    np.testing.assert_allclose(
        precision_ratios(curvatures, np.linalg.inv(curvatures[0])), 1, atol=0.15
    )


def test_a_sample_of_the_rows_gives_the_information_of_all(case):
    problem, _, _, parameters = case
    rng = np.random.default_rng(0)
    whole = information(problem, parameters, 100_000, rng).diagonal()
    parts = [information(problem, parameters, 200, rng).diagonal() for _ in range(40)]
    ratio = np.mean(parts, axis=0)[whole > 1] / whole[whole > 1]
    assert np.median(ratio) == pytest.approx(1, abs=0.03)
    assert dense.rms(ratio - 1) < 0.1


def test_a_precision_under_other_scales_is_the_curvature_there(surveyed, case):
    """The two points have the same parameters, as other products of entries and scales.

    The tiles' scatter stays, since it is also a parameter of the noise.
    """
    problem, model, before, _ = case
    optimiser, is_scale = Optimiser(current_data(surveyed), 0), model.entries(Role.SCALE)
    change = model.split(is_scale * np.random.default_rng(0).uniform(-1, 1, len(before)))
    del change["tile_scatter_raw"]
    after = before + model.join(change)
    after *= np.exp(-model.scale_change(problem, before, after))
    old, new = (
        optimiser.curvature(z, problem.frozen, np.random.default_rng(1)) for z in (before, after)
    )
    carried, block = optimiser._rescaled(old, before, after), np.ix_(~is_scale, ~is_scale)
    assert np.abs(np.log(old.diagonal() / new.diagonal())[~is_scale]).max() > 0.5
    unit = np.sqrt(np.outer(new.diagonal(), new.diagonal()))
    np.testing.assert_allclose((carried / unit)[block], (new / unit)[block], atol=1e-3)
