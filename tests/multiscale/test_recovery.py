"""Multiscale fits against simulated truth that lies outside the fitted family."""

from dataclasses import replace

import dense
import healpy as hp
import numpy as np
import pytest
from astropy.table import Table

import ppl_faraday as pf
from ppl_faraday.api.fitting import resolve_model

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


FITTED = 2000


@pytest.fixture(scope="module")
def field():
    return pf.simulate(sky="continuous", field=8, sources=3000, sigma_e=5, nside=2, seed=2)


@pytest.fixture(scope="module")
def trusted(quiet_fit, field):
    return quiet_fit(replace(field.catalog[:FITTED], vip=None), trust="dense-fields")


def test_a_dense_field_gives_sigma_e_and_honest_errors(field, trusted):
    assert trusted.converged
    assert trusted.sigma_e == pytest.approx(5, rel=0.1)
    assert not trusted.summary["sigma_e_is_upper_limit"]
    new = field.catalog[FITTED:]
    phi, std = trusted.at(new.l, new.b)
    assert np.mean(np.abs(phi - field.phi_g[FITTED:]) < std) == pytest.approx(0.68, abs=0.08)
    later = pf.extragalactic(trusted, new, samples=0).sources
    for table, truth in (trusted.sources, field.phi_e[:FITTED]), (later, field.phi_e[FITTED:]):
        assert np.mean(np.abs(table["phi_e"] - truth) < table["phi_e_std"]) == pytest.approx(
            0.68, abs=0.07
        )
    scores = pf.score(trusted, new, own_noise=True)[0]
    assert (scores["coverage_68"], scores["coverage_95"]) == pytest.approx((0.68, 0.95), abs=0.04)
    assert scores["robust_residual"] < scores["neighbours_robust_residual"]


@pytest.mark.slow
def test_a_lone_survey_gets_a_labelled_limit_whatever_the_first_guess(quiet_fit, field):
    model = pf.Model(noise="learned", amplitude="sky", priors=pf.Priors(sigma_e=20))
    lone = quiet_fit(replace(field.catalog[:FITTED], vip=None), model=model)
    assert lone.summary["sigma_e_is_upper_limit"]
    assert 5 < lone.sigma_e < 6
    assert "sigma_e < 5." in repr(lone)
    assert any("upper limit" in text and "--trust" in text for text in lone.summary["warnings"])


@pytest.mark.slow
def test_no_limit_is_far_off_where_the_errors_are_near_sigma_e(quiet_fit, script):
    """σ_e, the floor and the error scale trade off. The study counts the near misses."""
    study = script("studies/sigma_e.py")
    fits = [quiet_fit(study["observed"]("untrusted-noisy", sky), nside=2) for sky in range(8)]
    limits = np.sort([fit.sigma_e for fit in fits]) / study["SIGMA_E"]
    assert all(fit.summary["sigma_e_is_upper_limit"] for fit in fits)
    assert 0.8 < limits[0] < limits[-1] < 2


@pytest.mark.slow
def test_repeats_tell_the_floor_from_sigma_e_and_count_once(quiet_fit, field, trusted):
    """Two untrusted surveys of the same sources; one has a floor of 4, and a scale of 1.5."""
    rng, first = np.random.default_rng(3), field.catalog[:FITTED]
    error = rng.uniform(1, 8, FITTED)
    rm = (field.phi_g + field.phi_e)[:FITTED] + rng.normal(0, np.hypot(1.5 * error, 4))
    second = replace(
        first, rm=rm, rm_err=error, catalog=np.full(FITTED, "second"), b=first.b + 1e-3
    )
    fit = quiet_fit(
        [
            table["l", "b", "rm", "rm_err", "catalog"]
            for table in (first.to_table(), second.to_table())
        ]
    )
    one, two = fit.catalogs
    assert fit.summary["n_distinct_sources"] == pytest.approx(FITTED, abs=30)
    assert (two["error_scale"], two["error_floor"]) == pytest.approx((1.5, 4), rel=0.2)
    assert one["sigma_e_measured"]
    assert one["sigma_e"] == pytest.approx(5, rel=0.12)
    new = field.catalog[FITTED:]
    assert np.median(fit.at(new.l, new.b)[1] / trusted.at(new.l, new.b)[1]) == pytest.approx(
        1, abs=0.15
    )


def test_outliers_are_found_and_each_catalogue_has_its_own_law(clustered, clustered_truth):
    assert clustered.converged
    maps, probability = clustered.foreground, clustered.column("outlier_probability")
    assert np.mean(np.abs(maps.phi - clustered_truth.phi) < maps.phi_std) == pytest.approx(
        0.68, abs=0.07
    )
    assert clustered_truth.corrupted[probability > 0.9].mean() > 0.9
    assert clustered_truth.corrupted[probability < 0.1].mean() < 0.03
    assert not probability[clustered.column("vip")].any()
    shares = {row["catalog"]: row["outlier_share"] for row in clustered.catalogs}
    assert shares["wide-survey"] == pytest.approx(0.05, abs=0.03)
    assert shares["dense-fields"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("share", [0, 1])
def test_outliers_leave_the_white_scatter_whether_or_not_they_grow_with_it(quiet_fit, share):
    """Classes that always multiply σ_e² too give 3.4 for the first of these."""
    sky = pf.simulate(sky="continuous", field=20, sources=FITTED, sigma_e=10, nside=2, seed=1)
    rng, table = np.random.default_rng(1), Table({"l": sky.catalog.l, "b": sky.catalog.b})
    table["rm_err"] = error = rng.lognormal(np.log(4), 1, FITTED)
    wrong = 20 * (rng.random(FITTED) < 0.15) * np.hypot(error, 10 * share)
    noise = error * rng.normal(size=FITTED) + wrong * rng.normal(size=FITTED)
    table["rm"] = sky.phi_g + sky.phi_e + noise
    fit = quiet_fit(table, model=pf.Model(nside=4, noise="learned"))
    (found,) = fit.catalogs
    assert np.hypot(found["sigma_e"], found["error_floor"]) == pytest.approx(10, rel=0.1)
    assert found["sigma_e_limit"] > 10


def test_a_foreground_that_outweighs_sigma_e_is_pointed_out(clustered, trusted):
    assert any("below their spacing" in text for text in clustered.summary["warnings"])
    assert not any("below their spacing" in text for text in trusted.summary["warnings"])


@pytest.mark.slow
def test_heavy_tails_keep_cluster_sight_lines_from_setting_sigma_e(quiet_fit, field, trusted):
    catalog, clusters = field.catalog[:FITTED], np.arange(FITTED) % 50 == 0
    fit = quiet_fit(replace(catalog, rm=catalog.rm + 150 * clusters))
    assert fit.sigma_e == pytest.approx(trusted.sigma_e, rel=0.12)
    np.testing.assert_allclose(
        fit.column("phi_e")[clusters], 150 + field.phi_e[:FITTED][clusters], atol=15
    )


def test_a_part_of_the_multiscale_model_brings_its_noise_with_it(small_truth):
    assert resolve_model(None, amplitude="sky").noise == "learned"
    with pytest.raises(pf.InputError, match="Drop --noise paper"):
        pf.fit(small_truth.catalog, noise="paper", amplitude="sky")


@pytest.mark.slow
def test_a_true_template_sharpens_the_amplitude_and_a_false_one_is_ignored(quiet_fit, tmp_path):
    truth = pf.simulate(
        sky="continuous", amplitude="sky", sources=3000, median_error=2, sigma_e=2, nside=16, seed=4
    )
    plain = pf.simulate(sky="continuous", sources=1, nside=16).amplitude
    rotated = hp.Rotator(coord="GC").rotate_map_pixel(truth.amplitude / plain)
    hp.write_map(tmp_path / "true.fits", hp.reorder(rotated, r2n=True), nest=True, coord="C")
    hp.write_map(tmp_path / "false.fits", np.random.default_rng(0).lognormal(size=768))
    options = {"nside": 16, "amplitude": "latitude", "templates": sorted(tmp_path.iterdir())}
    quiet_fit(truth.catalog, **options).save(tmp_path / "fit", report=False)
    for path in options["templates"]:
        path.unlink()
    fit = pf.load(tmp_path / "fit")
    assert np.std(np.log(fit.foreground.profile / truth.amplitude)) < 0.6 * np.std(
        np.log(plain / truth.amplitude)
    )
    false, true = fit.multiscale.field.parameters.amplitudes.coefficients[0, -2:, 2]
    assert abs(false) < 0.1 < 0.3 < true
    centres = hp.pix2ang(16, np.arange(0, 3072, 50), lonlat=True)
    assert dense.rms(fit.at(*centres)[1] / fit.foreground.phi_std[::50] - 1) < 1e-3
