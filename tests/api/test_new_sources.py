"""φ_e of sources outside the fit, and the scores of predictions for them."""

from dataclasses import replace

import astropy.units as u
import dense
import healpy as hp
import numpy as np
import pytest
from astropy.table import Column
from scipy.stats import t as student

import ppl_faraday as pf

pytestmark = pytest.mark.filterwarnings(
    "error::ppl_faraday.FaradayWarning", "ignore:.*trusted rows move sigma_e"
)


@pytest.fixture(scope="module")
def held_out():
    truth = pf.simulate(sources=1500, nside=8, outlier_share=0, seed=2)
    new = np.arange(1500) % 3 == 0
    fit = pf.fit(truth.catalog[~new], nside=8, split="all-vip", samples=0)
    return fit, truth.catalog[new], truth.phi_e[new]


def test_new_sources_match_the_dense_joint_posterior(held_out):
    fit, new, _ = held_out
    found, foreground = pf.extragalactic(fit, new, sigma_e=12, samples=500), fit.foreground
    pixels = hp.ang2pix(
        8, np.r_[new.l, fit.column("l")], np.r_[new.b, fit.column("b")], lonlat=True
    )
    variance = 144 + new.rm_err**2
    variance, rm = np.r_[variance, fit.column("variance")], np.r_[new.rm, fit.column("rm")]
    problem = dense.Problem(8, pixels, foreground.cl, foreground.profile, variance, rm)
    mean, covariance = problem.phi_e(np.full(1500, 144.0))
    std = np.sqrt(covariance.diagonal()[:500])
    np.testing.assert_allclose(found.sources["phi_e"], mean[:500], atol=0.01)
    np.testing.assert_allclose(found.sources["phi_e_std"], std, rtol=0.01)
    assert np.mean(found.samples.std() / std) == pytest.approx(1, abs=0.01)
    # The combination of sources on which their correlations matter most
    sizes, directions = np.linalg.eigh(covariance[:500, :500] / np.outer(std, std))
    assert sizes[-1] > 1.5
    spread = found.samples.std(lambda phi: phi / std @ directions[:, -1])
    assert spread == pytest.approx(np.sqrt(sizes[-1]), rel=0.09)


def test_new_sources_cover_the_truth(held_out):
    fit, new, phi_e = held_out
    with pytest.warns(pf.FaradayWarning, match="independent"):
        from_map = pf.extragalactic(fit.foreground, new, sigma_e=fit.sigma_e, samples=400)
    assert np.mean(from_map.samples.std() / from_map.sources["phi_e_std"]) == pytest.approx(
        1, abs=0.02
    )
    with_prior = pf.extragalactic(fit, new, sigma_e=fit.sigma_e, samples=0)
    for found in pf.extragalactic(fit, new, samples=0), with_prior, from_map:
        distance = np.abs(found.sources["phi_e"] - phi_e) / found.sources["phi_e_std"]
        assert np.mean(distance < 1) == pytest.approx(0.68, abs=0.06)
        assert np.mean(distance < 1.96) == pytest.approx(0.95, abs=0.03)


def test_a_source_of_the_fit_is_not_counted_twice(small_truth, small_fit):
    row = int(np.flatnonzero(small_truth.catalog.vip)[0])
    with pytest.warns(pf.FaradayWarning, match="already in the fit"):
        new = pf.extragalactic(small_fit, small_truth.catalog[row], sigma_e=small_fit.sigma_e)
    found = new.sources[0]
    assert found["in_fit"]
    assert found["phi_e"] == pytest.approx(small_fit.column("phi_e")[row], abs=0.01)


def test_a_burst_far_outside_the_prior_is_flagged_and_a_wide_prior_frees_it(held_out):
    fit, new, phi_e = held_out
    burst = replace(new[-1], rm=new.rm[-1:] + 500)
    with pytest.warns(pf.FaradayWarning, match="widen --sigma-e"):
        pf.extragalactic(fit, burst, sigma_e=10, samples=0)
    found = pf.extragalactic(fit, burst, sigma_e=1000 * u.rad / u.m**2, samples=0).sources[0]
    by_row = pf.extragalactic(fit, burst, sigma_e=Column([1000]), samples=0).sources[0]
    assert by_row["phi_e"] == found["phi_e"]
    assert abs(found["phi_e"] - 500 - phi_e[-1]) < 3 * found["phi_e_std"] < 60


@pytest.mark.parametrize("excess", [-22, 1e5])
def test_without_a_prior_a_burst_keeps_its_whole_residual(held_out, excess):
    fit, new, _ = held_out
    phi, std = fit.at(new.l[-1:], new.b[-1:])
    burst = replace(new[-1], rm=phi + excess, catalog=np.array(["burst"]))
    for source in fit, fit.foreground:
        found = pf.extragalactic(source, burst, redshift=0.5, samples=400)
        row = found.sources[0]
        assert row["phi_e"] == row["rrm"] == pytest.approx(excess)
        assert row["phi_e_std"] == row["rrm_err"]
        assert row["rrm_err"] == pytest.approx(np.hypot(std, burst.rm_err)[0], rel=0.05)
        assert row["rrm_rest"] == pytest.approx(2.25 * excess)
        assert row["rrm_rest_err"] == pytest.approx(2.25 * row["rrm_err"])
        assert found.samples.mean()[0] == pytest.approx(excess, abs=0.2 * row["rrm_err"])
        assert found.samples.std()[0] == pytest.approx(row["rrm_err"], rel=0.1)
    with pytest.raises(pf.InputError, match="--redshift"):
        pf.extragalactic(fit, burst, redshift=-1)


def test_without_a_prior_a_source_of_the_fit_gets_its_left_out_residual(small_truth, small_fit):
    rows = small_truth.catalog[:20]
    found = pf.extragalactic(small_fit, rows, samples=0).sources
    expected = pf.residuals(small_fit, rows)
    assert found["phi_e"].tolist() == expected["rrm"].tolist()
    assert found["phi_e_std"].tolist() == expected["rrm_err"].tolist()


def test_score_follows_its_definition(held_out):
    fit, new, _ = held_out
    phi, std = fit.foreground.at(new.l, new.b)
    scale = np.sqrt(std**2 + new.rm_err**2 + 6.9**2)
    density = student.logpdf(new.rm, 4, phi, scale)
    scores = {row["name"]: row for row in pf.score(fit, new)}
    assert scores["rows"]["log_density"] == pytest.approx(density.mean())
    assert scores["rows"]["coverage_95"] == np.mean(np.abs(new.rm - phi) < 1.96 * scale)
    assert scores["mean of catalogues"]["log_density"] == pytest.approx(
        (density[new.vip].mean() + density[~new.vip].mean()) / 2
    )
    assert scores["5 <= |b| < 15"]["n"] == np.sum((np.abs(new.b) >= 5) & (np.abs(new.b) < 15))


def test_cross_validation_scores_rows_that_its_fits_have_not_seen():
    catalog = pf.simulate(sources=900, nside=8, outlier_share=0, seed=3).catalog
    model = pf.Model(nside=8, split="all-vip")
    by_rows = pf.cross_validate(catalog, model=model, folds=3, sigma_e=10)[0]
    with pytest.warns(pf.FaradayWarning, match="flatters"):
        in_sample = pf.score(pf.fit(catalog, model=model, samples=0), catalog, sigma_e=10)[0]
    assert by_rows["n"] == 900
    assert by_rows["coverage_68"] == pytest.approx(0.68, abs=0.05)
    assert by_rows["median_abs_residual"] > 1.2 * in_sample["median_abs_residual"]
    with pytest.raises(pf.InputError, match="at least two catalogues"):
        pf.cross_validate(catalog[~catalog.vip], model=model, by="catalog")
