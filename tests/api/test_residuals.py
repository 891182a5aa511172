"""Residual RMs, against dense algebra and simulated truth, for both models."""

from dataclasses import replace

import astropy.units as u
import dense
import dense_bands
import numpy as np
import pytest

import ppl_faraday as pf
from ppl_faraday.catalog.matching import unit_vectors

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


@pytest.fixture(scope="module")
def field():
    """A dense field, with 12 rad/m² added within 0.3° of its centre."""
    truth = pf.simulate(sky="continuous", kernel="kolmogorov", field=6, sigma_e=4, nside=2, seed=3)
    rows = truth.catalog
    cluster = unit_vectors(rows.l, rows.b) @ unit_vectors(0, -60)[0] > np.cos(np.radians(0.3))
    rows = replace(rows, rm=rows.rm + 12 * cluster)
    return truth, rows, cluster, pf.fit(rows, model="multiscale", nside=2, samples=0)


@pytest.mark.parametrize("degrees", [0, 8])
def test_the_papers_model_matches_dense_algebra(small_fit, small_truth, degrees):
    rows, problem = small_truth.catalog, dense.Problem.of_fit(small_fit)
    found = pf.residuals(small_fit, rows[::50], exclude=degrees * u.deg)
    vectors, expected = unit_vectors(rows.l, rows.b), []
    for row in range(0, len(rows), 50):
        out = np.flatnonzero(vectors @ vectors[row] >= np.cos(np.radians(degrees + 1e-4)))
        covariance, own = np.linalg.inv(problem.inverse[np.ix_(out, out)]), list(out).index(row)
        miss = covariance @ problem.alpha[out]
        expected.append(
            (rows.rm[row] - miss[own], np.sqrt(covariance[own, own] - problem.variance[row]))
        )
    mean, std = np.transpose(expected)
    assert dense.rms((found["phi"] - mean) / std) < 0.05
    assert dense.rms(found["phi_std"] / std - 1) < 0.03
    assert found["in_fit"].all()


def test_the_multiscale_model_matches_dense_algebra(field):
    _, rows, _, fit = field
    found, posterior = pf.residuals(fit, rows[:3], exclude="0.4deg"), fit.multiscale.field
    for row, vector in zip(found, unit_vectors(rows.l, rows.b), strict=False):
        kept = posterior.rows.vectors @ vector < np.cos(np.radians(0.4))
        (mean,), (std,) = dense_bands.averaged(posterior, vector[None], kept)
        assert abs(row["phi"] - mean) < 0.1 * std
        assert row["phi_std"] == pytest.approx(std, rel=0.03)


def test_residuals_keep_the_signal_that_the_map_absorbs(field):
    truth, rows, cluster, fit = field
    found, phi_e = pf.residuals(fit, rows)[~cluster], truth.phi_e[~cluster]
    naive = (rows.rm - fit.at(rows.l, rows.b)[0])[~cluster]
    assert found["rrm"] @ phi_e / (phi_e @ phi_e) == pytest.approx(1, abs=0.04)
    assert naive @ phi_e / (phi_e @ phi_e) < 0.95
    assert np.mean(np.abs(found["rrm"] - phi_e) < found["rrm_err"]) == pytest.approx(0.68, abs=0.07)


def test_exclusion_lets_a_cluster_survive(field):
    truth, rows, cluster, fit = field
    plain, excluded = (
        np.mean(pf.residuals(fit, rows[cluster], exclude=angle)["rrm"] - truth.phi_e[cluster])
        for angle in (None, "36 arcmin")
    )
    assert plain < 9
    assert excluded == pytest.approx(12, abs=2)


def test_excluding_every_row_leaves_the_prior(field):
    _, rows, _, fit = field
    found = pf.residuals(fit, rows[:3], exclude="20deg")
    assert not found["phi"].any()
    assert np.all(found["phi_std"] > 3 * fit.column("phi_g_std")[:3])


@pytest.mark.oldest
def test_residuals_of_an_empty_sample_are_refused(small_fit, small_truth):
    with pytest.raises(pf.InputError, match="no rows"):
        pf.residuals(small_fit, small_truth.catalog[:0])


@pytest.mark.parametrize("model", ["paper", "multiscale"])
def test_the_errors_and_scores_hold_for_a_catalogue_that_understates_its_errors(model):
    """Every other row quotes a third of its error. The sample is saved without its catalogue."""
    truth = pf.simulate(sources=3000, nside=8, sigma_e=5, outlier_share=0, seed=4)
    rng, poor = np.random.default_rng(4), np.arange(3000) % 2 == 0
    error = np.exp(rng.uniform(np.log(4), np.log(40), 3000))
    rows = replace(
        truth.catalog,
        rm=truth.phi_g + truth.phi_e + rng.normal(0, error),
        rm_err=np.where(poor, error / 3, error),
        catalog=np.where(poor, "poor", "good"),
        vip=None,
    )
    fit = pf.fit(rows[:2400], model=model, nside=8, trust="good", samples=0)
    sample = rows[:2400][poor[:2400]].to_table()["l", "b", "rm", "rm_err"]
    found = pf.residuals(fit, sample)
    miss = np.abs(found["rrm"] - truth.phi_e[:2400][poor[:2400]])
    honest = pytest.approx(0.68, abs=0.05)
    assert np.mean(miss < np.hypot(found["phi_std"], sample["rm_err"])) != honest
    assert np.mean(miss < found["rrm_err"]) == honest
    for row in pf.score(fit, rows[2400:], sigma_e=5)[-2:]:
        assert row["coverage_68"] == pytest.approx(0.68, abs=0.07), row["name"]
    trusted = pf.residuals(fit, rows[1:20:2])
    expected = np.hypot(fit.posterior.expected(rows[1:20:2], 1e-4).std, rows.rm_err[1:20:2])
    np.testing.assert_allclose(trusted["rrm_err"], expected)
