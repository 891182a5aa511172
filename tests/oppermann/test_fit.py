"""Whole fits with the paper's model, against dense algebra and simulated truth."""

from dataclasses import replace

import dense
import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

import ppl_faraday as pf


def test_map_is_the_wiener_mean_for_the_saved_parameters(small_fit):
    error, vip = small_fit.column("rm_err"), small_fit.column("vip")
    sip_variance = small_fit.column("eta") * (error**2 + 6.6**2)
    problem = dense.Problem.of_fit(
        small_fit, np.where(vip, error**2 + small_fit.sigma_e**2, sip_variance)
    )
    pixels, foreground = np.arange(0, 3072, 4), small_fit.foreground
    mean, std = (foreground.profile[pixels] * part for part in problem.field(pixels))
    assert np.max(np.abs(foreground.phi[pixels] - mean) / std) < 0.01
    assert dense.rms(foreground.phi_std[pixels] / std - 1) < 0.05
    phi_e, covariance = problem.phi_e(np.full(len(vip), small_fit.sigma_e**2))
    np.testing.assert_allclose(small_fit.column("phi_e"), phi_e, atol=0.01)
    np.testing.assert_allclose(small_fit.column("phi_e_std") ** 2, covariance.diagonal(), rtol=0.02)
    assert np.all(small_fit.column("phi_e_std") <= small_fit.sigma_e)
    assert np.all(sip_variance[~vip] >= (error**2 + small_fit.sigma_e**2)[~vip])


def test_fit_recovers_a_simulated_sky():
    truth = pf.simulate(sources=9000, nside=32, seed=3)
    result = pf.fit(truth.catalog, nside=32, samples=0)
    foreground, eta, vip = result.foreground, result.column("eta"), result.column("vip")
    assert result.converged
    assert 0.62 < np.mean(np.abs(foreground.phi - truth.phi) < foreground.phi_std) < 0.76
    assert result.sigma_e == pytest.approx(10, abs=1.3)
    assert np.median(eta[truth.corrupted]) > 25
    assert np.median(eta[~truth.corrupted & ~vip]) < 2.3
    inside = np.abs(result.column("phi_e") - truth.phi_e) < result.column("phi_e_std")
    assert inside[vip].mean() == pytest.approx(0.68, abs=0.07)


def test_trusted_rows_in_strong_foreground_bias_only_the_papers_density():
    like = pf.simulate(sources=8000, nside=2, seed=1).catalog
    like = like[~like.vip]
    vip = (np.abs(like.b) > 24) & (np.arange(len(like)) % 6 == 0)
    like = replace(like, vip=vip, rm_err=like.rm_err * np.where(vip, 0.4, 1))
    catalog = pf.simulate(like=like, nside=32, seed=1).catalog
    assert pf.fit(catalog, nside=32, samples=0).sigma_e == pytest.approx(10, abs=1)
    with pytest.warns(pf.FaradayWarning, match="term for the untrusted rows"):
        assert pf.fit(catalog, nside=32, dispersion="paper", samples=0).sigma_e < 8


@settings(derandomize=True, deadline=None, max_examples=4)
@given(st.integers(0, 2**32))
def test_row_order_does_not_matter(seed):
    catalog = pf.simulate(sources=600, nside=8, seed=seed).catalog
    order = np.random.default_rng(seed).permutation(600)
    one, other = (pf.fit(rows, nside=8, samples=0) for rows in (catalog, catalog[order]))
    assert np.max(np.abs(one.foreground.phi - other.foreground.phi) / one.foreground.phi_std) < 1e-3
    np.testing.assert_allclose(one.foreground.phi_std, other.foreground.phi_std, rtol=1e-3)
    np.testing.assert_allclose(one.column("phi_e")[order], other.column("phi_e"), atol=1e-2)


def test_step_limit_is_reported(small_truth):
    model = pf.Model(nside=16, stopping=pf.Stopping(max_steps=2))
    with pytest.warns(pf.FaradayWarning, match="step limit of 2"):
        result = pf.fit(small_truth.catalog, model=model, samples=0)
    assert not result.converged
    assert result.summary["iterations"] == 2
    assert result.summary["drift"]["spectrum"] > 0


def test_without_vip_rows_sigma_e_stays_at_its_first_guess(small_truth):
    model = pf.Model(nside=8, priors=pf.Priors(sigma_e=5))
    with pytest.warns(pf.FaradayWarning, match="first guess"):
        result = pf.fit(replace(small_truth.catalog, vip=None), model=model, samples=0)
    assert (result.sigma_e, result.summary["eta_e"], result.summary["n_vip"]) == (5, 1, 0)
    assert result.summary["sigma_e_interval"] is None


def test_influence_table_finds_planted_rows_and_agrees_with_a_refit(small_truth):
    catalog = small_truth.catalog
    planted = np.flatnonzero(catalog.vip)[[3, 50, 120]]
    rm = catalog.rm.copy()
    rm[planted] += [95, -90, 85]
    with pytest.warns(pf.FaradayWarning, match="trusted rows move sigma_e"):
        result = pf.fit(replace(catalog, rm=rm), nside=16, samples=0)
    table = result.influence
    assert set(table["index"][:3]) == set(planted)
    refit = pf.fit(catalog[np.setdiff1d(np.arange(len(rm)), planted)], nside=16, samples=0)
    assert result.sigma_e > refit.sigma_e + 2
    assert table["sigma_e_without_all_so_far"][2] == pytest.approx(refit.sigma_e, abs=0.6)


def awkward(name):
    rng = np.random.default_rng(4)
    size = {"one source": 1, "50 sources": 50}.get(name, 400)
    l, b = rng.uniform(0, 360, size), np.degrees(np.arcsin(rng.uniform(-1, 1, size)))
    error = np.geomspace(0.01, 500, size) if name == "errors" else rng.uniform(2, 10, size)
    if name == "patch":
        l, b = rng.uniform(100, 110, size), rng.uniform(30, 40, size)
    elif name == "hemisphere":
        b = np.abs(b)
    elif name == "one pixel":
        l, b = 50 + rng.uniform(0, 0.05, size), 21 + rng.uniform(0, 0.05, size)
    smooth = 40 * np.sin(np.radians(l)) * np.cos(np.radians(b))
    rm = (smooth + rng.normal(0, np.hypot(error, 7))) * (name != "zeros")
    return Table(
        {"l": l, "b": b, "rm": rm, "rm_err": error, "vip": np.arange(size) % 2 == 0}
    ), smooth


@pytest.mark.parametrize(
    ("name", "warning"),
    [
        ("one source", "only 1 pixels"),
        ("50 sources", "too few"),
        ("patch", "too few"),
        ("hemisphere", "latitudes"),
        ("errors", None),
        ("one pixel", "only 1 pixels"),
        ("zeros", "every RM is zero"),
    ],
)
@pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning", "error::RuntimeWarning")
def test_awkward_catalogues_give_finite_results_and_say_what_is_wrong(name, warning):
    table, smooth = awkward(name)
    result = pf.fit(table, model="paper", nside=16, samples=3)
    for values in result.foreground.phi, result.foreground.phi_std, result.samples.phi_e:
        assert np.isfinite(values).all()
    for column in "eta", "phi_g", "phi_g_std", "phi_e", "phi_e_std":
        assert np.isfinite(result.column(column)).all()
    assert np.all(result.foreground.phi_std > 0)
    assert warning is None or any(warning in text for text in result.summary["warnings"])
    if name == "zeros":
        assert not result.foreground.phi.any()
    elif name != "one source":
        assert dense.rms(result.column("phi_g") - smooth) < 0.5 * dense.rms(smooth)
