"""Hosts with several components, against simulated truth and dense algebra."""

from dataclasses import replace

import dense
import dense_bands
import numpy as np
import pytest

import ppl_faraday as pf
from ppl_faraday.multiscale.results.joint import SourcePosterior

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


@pytest.fixture(scope="module")
def truth():
    return pf.simulate(sky="continuous", field=7, sources=1400, multiple=0.3, sigma_e=6, nside=2)


@pytest.fixture(scope="module")
def fitted(truth):
    """The rows of four hosts in five."""
    return truth.host % 5 > 0


@pytest.fixture(scope="module")
def multiple(truth):
    return np.bincount(truth.host)[truth.host] > 1


@pytest.fixture(scope="module")
def fit(quiet_fit, truth, fitted):
    return quiet_fit(truth.catalog[fitted])


def coverage(table, column, truth):
    return np.mean(np.abs(table[column] - truth) < table[f"{column}_std"])


def test_sigma_e_and_its_two_parts_are_recovered(fit):
    """Taking the components as independent gives a σ_e below 1."""
    assert fit.converged
    assert fit.sigma_e == pytest.approx(6, rel=0.1)
    assert fit.summary["sigma_e_own"] == pytest.approx(6 * np.sqrt(0.125), rel=0.25)
    assert np.hypot(fit.summary["sigma_e_own"], fit.summary["sigma_e_shared"]) == pytest.approx(
        fit.sigma_e
    )


def test_the_errors_hold_for_the_components_of_multiple_hosts(fit, truth, fitted, multiple):
    rows = fit.sources[multiple[fitted]]
    for column in "phi_g", "phi_e":
        exact = getattr(truth, column)[fitted & multiple]
        assert coverage(rows, column, exact) == pytest.approx(0.68, abs=0.08), column


def test_the_table_says_which_rows_share_a_host(fit, truth, fitted):
    ours, theirs = (x[:, None] == x for x in (fit.column("host"), truth.host[fitted]))
    ours, theirs = np.triu(ours, 1), np.triu(theirs, 1)
    assert np.mean(theirs[ours]) > 0.85
    assert np.mean(ours[theirs]) > 0.8
    assert fit.summary["n_hosts"] == len(set(fit.column("host")))


def test_residuals_keep_the_phi_e_of_a_multiple_host(fit, truth, fitted, multiple):
    """Also where the sample holds only one component of each."""
    first = np.unique(truth.host, return_index=True)[1]
    rows = first[(fitted & multiple)[first]]
    error = pf.residuals(fit, truth.catalog[rows])["phi"] - truth.phi_g[rows]
    assert abs(np.polyfit(truth.phi_e[rows], error, 1)[0]) < 0.05


def test_a_new_component_of_a_fitted_host_keeps_its_phi_e(fit, truth, fitted):
    rows = truth.catalog[fitted][:200]
    beside = replace(rows, b=rows.b + 40 / 3600, catalog=np.full(200, "new"), position_errors=None)
    found = pf.extragalactic(fit, beside, samples=0).sources
    error, phi_e = found["phi"] - truth.phi_g[fitted][:200], truth.phi_e[fitted][:200]
    absorbed = fit.at(beside.l, beside.b)[0] - truth.phi_g[fitted][:200]
    assert abs(np.polyfit(phi_e, error, 1)[0]) < 0.07 < np.polyfit(phi_e, absorbed, 1)[0]


def test_the_posterior_and_its_draws_are_those_of_dense_algebra(fit):
    """At the central parameters, and for Gaussian rows, for which the dense answer is exact."""
    field = fit.multiscale.field
    none = np.zeros(len(field.rows.vectors))
    observations = field.observations._replace(shift=none, extra_variance=none)
    parameters = field.parameters.draw(np.zeros(2, int))
    field = replace(field, observations=observations, parameters=parameters)
    joint = SourcePosterior(field, field.rows.best_row)
    mean, covariance = dense_bands.Exact(field).phi_e()
    std, draws = np.sqrt(covariance.diagonal()), [joint.sample(0, i)[0] for i in range(2000)]
    assert dense.rms((joint.mean - mean) / std) < 0.1
    assert dense.rms(joint.std / std - 1) < 0.05
    assert dense.rms(np.std(draws, axis=0) / std - 1) < 0.05
    pairs = field.rows.companions, field.rows.primary[field.rows.companions]
    exact = (covariance / np.outer(std, std))[pairs]
    assert np.median(exact) > 0.5
    assert dense.rms(np.corrcoef(np.transpose(draws))[pairs] - exact) < 0.05


def test_a_saved_fit_keeps_its_hosts(fit, truth, tmp_path):
    fit.save(tmp_path, report=False)
    saved, fresh = (pf.residuals(source, truth.catalog[:300]) for source in (tmp_path, fit))
    np.testing.assert_array_equal(saved["phi"], fresh["phi"])


def test_the_papers_model_counts_the_rows_with_a_companion(truth, multiple):
    summary = pf.fit(truth.catalog, model="paper", nside=4, samples=0).summary
    assert summary["n_with_companion"] == pytest.approx(multiple.sum(), rel=0.15)


@pytest.mark.slow
def test_noise_that_components_share_is_not_taken_for_phi_e(quiet_fit, truth):
    """The errors span a factor of ten, which tells that noise from φ_e.

    Nothing tells φ_e from a floor that is shared alike, so the limit on both is what is measured.
    """
    rng, host = np.random.default_rng(0), truth.host
    error = np.geomspace(1, 10, host.max() + 1)[rng.permutation(host.max() + 1)][host]
    noise = np.sqrt(0.7) * rng.normal(size=len(host))[host] + rng.normal(0, 0.3**0.5, len(host))
    rm, untrusted = truth.phi_g + truth.phi_e + error * noise, np.zeros(len(host), bool)
    fit = quiet_fit(replace(truth.catalog, rm=rm, rm_err=error, vip=untrusted))
    (entry,) = fit.catalogs
    assert entry["noise_correlation"] == pytest.approx(0.7, abs=0.15)
    assert entry["error_scale"] == pytest.approx(1, abs=0.15)
    assert fit.sigma_e == pytest.approx(6, rel=0.12)


@pytest.mark.slow
def test_population_recovers_sigma_e(fit, truth):
    """Half of the sample is new, and the fit holds other components of some of the rest."""
    rows = truth.catalog[(truth.host % 5 < 2) & (np.arange(len(truth.host)) % 7 > 0)]
    run = pf.population(fit, rows, extragalactic="gaussian", chains=1, draws=150, latitudes=False)
    draws = run.posterior["sigma_e"].values
    assert abs(draws.mean() - 6) < 3 * draws.std() < 1.5
    assert float(run.posterior["own_share"].mean()) == pytest.approx(0.125, abs=0.08)
    assert run.log_likelihood.sizes["source"] == len(rows)
