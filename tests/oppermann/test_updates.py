"""Each update against finite differences of the density that it maximises."""

import dense
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import ppl_faraday as pf
from ppl_faraday.oppermann import eta_e, updates
from ppl_faraday.oppermann.sightlines import Rows, Sightlines
from ppl_faraday.oppermann.updates import Statistics

PRIORS = pf.Priors(
    cl_alpha=1.3, cl_q=1e-4, cl_smoothness=4, eta_beta=2.5, eta_e_beta=2, eta_e_r=0.7
)


def by_multipole(problem):
    """Each multipole's part of the Galactic covariance, per unit C_l."""
    scales = np.outer(problem.scale, problem.scale)
    units = np.eye(len(problem.cl))
    return np.array(
        [scales * dense.kernel(u, problem.nside, problem.pixels, problem.pixels) for u in units]
    )


def exact_statistics(parts, cl, problem):
    inverse = np.linalg.inv(np.tensordot(cl, parts, 1) + np.diag(problem.variance))
    alpha = inverse @ problem.rm
    return cl * (parts @ alpha @ alpha), cl * np.einsum("lij,ij->l", parts, inverse)


def test_smoothness_prior_is_the_papers_integral():
    x = np.log(np.arange(1, 384))
    bend = pf.Priors().curvature(383)
    np.testing.assert_allclose(bend @ (3 - 2.2 * x), 0, atol=1e-7)
    inner = (x[-1] + x[-2] - x[0] - x[1]) / 2
    assert np.sum((bend @ (0.3 * x**2)) ** 2) == pytest.approx(0.6**2 * inner / 10, rel=1e-6)


def test_spectrum_update_stops_where_its_density_is_flat():
    problem = dense.Problem.random(2, 90)
    parts, cl = by_multipole(problem), problem.cl

    def density(log_cl):
        full = np.exp(np.r_[log_cl[0], log_cl])
        covariance = np.tensordot(full, parts, 1) + np.diag(problem.variance)
        prior = (1 - PRIORS.cl_alpha) * log_cl.sum() - PRIORS.cl_q * np.exp(-log_cl).sum()
        bend = PRIORS.curvature(5) @ log_cl
        return dense.log_likelihood(covariance, problem.rm) + prior - 0.5 * bend @ bend

    def gradient(cl):
        return [dense.derivative(lambda h, e=e: density(np.log(cl[1:]) + h * e)) for e in np.eye(5)]

    assert np.abs(gradient(cl)).max() > 0.3
    for _ in range(100):
        cl = updates.update_spectrum(cl, *exact_statistics(parts, cl, problem), PRIORS)
    np.testing.assert_allclose(gradient(cl), 0, atol=1e-4)
    assert cl[0] == cl[1]


def test_probes_estimate_the_traces_and_the_second_moment():
    problem = dense.Problem.random(8, 300)
    power, resolved = exact_statistics(by_multipole(problem), problem.cl, problem)
    found = Statistics.solve(problem.filter(), problem.rm, 0, np.zeros(0), 1e-3)
    np.testing.assert_allclose(found.power, power, rtol=1e-3)
    assert dense.rms(found.resolved / resolved - 1) < 0.07
    assert found.resolved.sum() == pytest.approx(resolved.sum(), rel=0.03)
    mean, std = problem.field(np.arange(768))
    assert np.mean(found.second_moment - mean**2) == pytest.approx(np.mean(std**2), rel=0.05)


def test_eta_update_stops_where_its_density_is_flat():
    problem, sigma_e = dense.Problem.random(4, 40), 9.0
    error = np.sqrt(problem.variance - 40)
    unit = error**2 + 6.6**2
    cutoff = 1.5 * np.maximum(1, (error**2 + sigma_e**2) / unit)
    problem.rm[:3] += 300

    def density(log_eta):
        prior = np.sum((1 - PRIORS.eta_beta) * log_eta - cutoff * np.exp(-log_eta))
        covariance = problem.galactic + np.diag(np.exp(log_eta) * unit)
        return dense.log_likelihood(covariance, problem.rm) + prior

    eta = np.ones(40)
    for _ in range(150):
        problem.variance = eta * unit
        wiener = problem.filter()
        residual = wiener.residual(problem.rm, wiener.solve(wiener.merge(problem.rm)))
        eta = updates.update_eta(residual**2 + wiener.row_variance, error, sigma_e, PRIORS)
    gradient = [dense.derivative(lambda h, e=e: density(np.log(eta) + h * e)) for e in np.eye(40)]
    np.testing.assert_allclose(gradient, 0, atol=1e-4)
    assert eta.max() > 20


@pytest.fixture(scope="module")
def split_problem():
    problem = dense.Problem.random(8, 700)
    vip, error = np.arange(700) < 200, np.sqrt(problem.variance - 40)
    rows = Rows(problem.rm, error, vip, Sightlines(8, problem.pixels))

    def density(u, cutoff):
        """The paper's equation for P(log η_e | d, C)."""
        own = problem.galactic[np.ix_(vip, vip)] + np.diag(error[vip] ** 2 + np.exp(u))
        cross = problem.galactic[np.ix_(~vip, vip)]
        gain = np.linalg.solve(own, cross.T).T
        square = (problem.rm[~vip] - gain @ problem.rm[vip]) ** 2
        square += problem.galactic.diagonal()[~vip] - np.sum(gain * cross, axis=1)
        size = cutoff[~vip] + 0.5 * square / (error[~vip] ** 2 + 6.6**2)
        eta = np.exp(u) / 6.6**2
        prior = (1 - PRIORS.eta_e_beta) * np.log(eta) - PRIORS.eta_e_r / eta
        sip = (0.5 - PRIORS.eta_beta) * np.log(size).sum()
        return dense.log_likelihood(own, problem.rm[vip]) + sip + prior

    return problem, rows, density


@pytest.mark.parametrize("sigma_e", [3.0, 7.0, 20.0])
def test_eta_e_slope_matches_finite_differences(split_problem, sigma_e, monkeypatch):
    problem, rows, density = split_problem
    cutoff, u = PRIORS.eta_cutoff(rows.error, sigma_e), 2 * np.log(sigma_e)
    arguments = problem.cl, problem.amplitude, sigma_e, cutoff
    curve = eta_e.PaperDensity(rows, PRIORS, 0).curve(*arguments)
    assert curve.slope(u) == pytest.approx(
        dense.derivative(lambda x: density(x, cutoff), u), abs=0.01
    )
    assert abs(curve.slope(u) - curve.untilted().slope(u)) > 0.1
    assert curve.slope(u) == pytest.approx(dense.derivative(curve.value, u), abs=1e-4)

    monkeypatch.setattr(eta_e, "EXACT_LIMIT", 0)
    monkeypatch.setattr(eta_e, "_PROBES", 200)
    probed = eta_e.PaperDensity(rows, PRIORS, 0).curve(*arguments)
    assert probed.tilt == pytest.approx(curve.tilt, rel=0.1)


@pytest.mark.parametrize("start", [1.0, 30.0])
def test_eta_e_update_finds_the_maximum(split_problem, start):
    problem, rows, density = split_problem
    cutoff = PRIORS.eta_cutoff(rows.error, start)
    best = minimize_scalar(lambda u: -density(u, cutoff), bounds=(-2, 8), method="bounded").x
    found = eta_e.PaperDensity(rows, PRIORS, 0).maximise(problem.cl, problem.amplitude, start, 1e-4)
    assert found == pytest.approx(np.exp(best / 2), rel=1e-3)
