"""The fast harmonics and the dense solver, against independent computations."""

import healpy
import jax
import numpy as np
import pytest
from scipy.special import sph_harm_y

import ppl_faraday as pf
from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.oppermann.basis import Basis
from ppl_faraday.oppermann.model import galactic_depth
from ppl_faraday.oppermann.nuts import whiten
from ppl_faraday.oppermann.reduced import spectrum_prior
from ppl_faraday.oppermann.reduced_bayes import reduced_estimate, wiener

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


def harmonics(nside, pixels, lmax):
    theta, phi = healpy.pix2ang(nside, pixels)
    columns = []
    for ell in range(lmax + 1):
        for m in range(-ell, ell + 1):
            y = sph_harm_y(ell, abs(m), theta, phi) * (np.sqrt(2) if m else 1)
            columns.append(y.imag if m < 0 else y.real)
    return np.transpose(columns)


@pytest.mark.parametrize(("nside", "points", "lmax"), [(2, 1, 3), (4, 300, 11), (128, 200, 31)])
def test_basis_matches_a_dense_matrix(nside, points, lmax):
    rng = np.random.default_rng(0)
    pixels = rng.integers(12 * nside**2, size=points)
    basis, dense = Basis.at(nside, pixels, lmax), harmonics(nside, pixels, lmax)
    s, weights = rng.normal(size=dense.shape[1]), rng.random(points)
    root = rng.normal(size=(len(s), 5))
    close = {"rtol": 1e-9, "atol": 1e-10}
    np.testing.assert_allclose(basis.synthesis(s), dense @ s, **close)
    np.testing.assert_allclose(basis.adjoint(weights), weights @ dense, **close)
    np.testing.assert_allclose(basis.normal_matrix(weights), dense.T * weights @ dense, **close)
    np.testing.assert_allclose(basis.variance(root @ root.T), ((dense @ root) ** 2).sum(1), **close)


def test_jax_maps_and_differentiates_the_field_in_its_default_precision(small_fit):
    problem = pf.reduced_problem(small_fit, lmax=4)
    pixels = healpy.ang2pix(16, small_fit.column("l"), small_fit.column("b"), lonlat=True)
    dense = problem.amplitude[:, None] * harmonics(16, pixels, 4)
    s = np.random.default_rng(0).normal(size=(3, 25))
    depths = jax.jit(jax.vmap(lambda one: galactic_depth(problem, one)))(s)
    assert depths.dtype == np.float32
    np.testing.assert_allclose(depths, s @ dense.T, atol=2e-3)
    gradient = jax.jit(jax.grad(lambda one: galactic_depth(problem, one) @ problem.rm))(s[0])
    np.testing.assert_allclose(gradient, problem.rm @ dense, rtol=1e-3)
    with pytest.raises(ValueError, match="must have shape"):
        galactic_depth(problem, np.zeros(24))


@pytest.mark.filterwarnings("ignore:the sources lie in only")
def test_dense_filter_at_full_resolution_gives_the_fits_map_and_sources():
    fit = pf.fit(pf.simulate(sources=500, nside=4).catalog, nside=4, samples=0)
    problem = pf.reduced_problem(fit)
    assert problem.lmax == 11
    np.testing.assert_allclose(problem.noise, fit.column("rm_err") ** 2)
    gaussian = wiener(problem, fit.foreground.cl, fit.column("variance"))
    np.testing.assert_allclose(problem.rm - gaussian.residual, fit.column("phi_g"), atol=0.02)
    np.testing.assert_allclose(np.sqrt(gaussian.row_variance), fit.column("phi_g_std"), rtol=0.1)
    mean, std = reduced_estimate(fit, problem).phi_e
    assert np.median(std / fit.column("phi_e_std")) == pytest.approx(1, abs=0.1)
    assert np.corrcoef(mean, fit.column("phi_e"))[0, 1] > 0.98


def test_whitening_jacobian_matches_automatic_differentiation(small_fit):
    problem = pf.reduced_problem(small_fit, lmax=3)
    whitening = whiten(problem, reduced_estimate(small_fit, problem))
    whitening = whitening._replace(prior_share=np.linspace(0.05, 1, 16))

    def flat(z):
        return jax.numpy.hstack(list(whitening.parameters(z, jax.numpy)[0].values()))

    points = 2 * np.random.default_rng(0).normal(size=(3, whitening.size))
    with double_precision():
        exact = np.linalg.slogdet(np.asarray(jax.jit(jax.vmap(jax.jacfwd(flat)))(points)))[1]
    claimed = [whitening.parameters(z)[1] for z in points]
    assert np.ptp(exact) > 0.5
    np.testing.assert_allclose(np.diff(claimed), np.diff(exact), atol=1e-4)


def test_spectrum_prior_is_the_fits_smoothness_with_a_proper_level_and_slope():
    priors, log_ell = pf.Priors(), np.log(np.arange(1, 13))
    covariance = np.linalg.inv(spectrum_prior(priors, 12)[1])
    bends = priors.curvature(12).toarray()
    slope = np.polyfit(log_ell, np.eye(12), 1)[0]
    np.testing.assert_allclose(bends @ covariance @ bends.T, np.eye(10), atol=1e-8)
    assert covariance.mean() == pytest.approx(priors.log_cl_std**2)
    assert slope @ covariance @ slope == pytest.approx(priors.cl_slope_std**2)


def test_unresolved_power_is_not_counted_as_extragalactic():
    truth = pf.simulate(sources=3000, nside=8, sigma_e=5, outlier_share=0, median_error=3)
    fit = pf.fit(truth.catalog, nside=8, split="all-vip", samples=0)
    problem = pf.reduced_problem(fit, lmax=15)
    assert reduced_estimate(fit, problem).sigma_e == pytest.approx(5, abs=1)
    problem.noise[:] = fit.column("rm_err") ** 2
    assert reduced_estimate(fit, problem).sigma_e > 10
