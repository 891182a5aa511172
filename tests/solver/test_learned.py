"""Learned noise, the sky amplitude and heavy-tailed φ_e, against simulated truth."""

from dataclasses import replace

import dense
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

import ppl_faraday as pf
from ppl_faraday.inference.empirical_bayes import EmpiricalBayes
from ppl_faraday.inference.scoring import Scoring
from ppl_faraday.inference.state import Rows
from ppl_faraday.inference.statistics import Statistics


def coverage(result, truth):
    return np.mean(np.abs(result.foreground.phi - truth.phi) < result.foreground.phi_std)


@pytest.fixture(scope="module")
def truth():
    return pf.simulate(sources=12_000, nside=32, seed=5)


@pytest.fixture(scope="module")
def learned(truth):
    return pf.fit(truth.catalog, nside=32, noise="learned", samples=0)


def test_learned_noise_recovers_the_simulation(truth, learned):
    assert learned.converged
    assert 0.65 < coverage(learned, truth) < 0.71
    assert learned.sigma_e == pytest.approx(10, abs=1)
    assert np.mean(learned.foreground.cl[10:70] / truth.cl[10:70]) == pytest.approx(1, abs=0.2)
    survey = learned.catalogs[learned.catalogs["catalog"] == "wide-survey"][0]
    assert survey["outlier_share"] == pytest.approx(0.05, abs=0.01)
    assert survey["error_scale"] == pytest.approx(1, abs=0.08)
    probability = learned.column("outlier_probability")
    assert truth.corrupted[probability > 0.9].mean() > 0.95
    assert truth.corrupted[probability < 0.1].mean() < 0.02
    assert not probability[learned.column("vip")].any()


def test_fixed_point_does_not_depend_on_the_first_spectrum(truth, learned):
    model = pf.Model(nside=32, noise="learned", priors=pf.Priors(cl_amplitude=0.01, cl_slope=-0.5))
    other = pf.fit(truth.catalog, model=model, samples=0)
    assert other.converged
    assert dense.rms(np.log(other.foreground.cl / learned.foreground.cl)) < 0.03
    shift = (other.foreground.phi - learned.foreground.phi) / learned.foreground.phi_std
    assert dense.rms(shift) < 0.03
    assert other.sigma_e == pytest.approx(learned.sigma_e, rel=0.005)


def test_each_catalogue_gets_its_own_errors_and_a_tiny_one_is_pooled(truth):
    catalog, index = truth.catalog, np.arange(len(truth.catalog))
    understated, tiny = (
        ~catalog.vip & (index % 3 == 0),
        ~catalog.vip & (index < 5) & (index % 3 > 0),
    )
    names = np.where(understated, "understated", np.where(tiny, "tiny", catalog.catalog))
    changed = replace(catalog, catalog=names, rm_err=catalog.rm_err / np.where(understated, 1.8, 1))
    found = {
        row["catalog"]: row
        for row in pf.fit(changed, nside=32, noise="learned", samples=0).catalogs
    }
    assert found["understated"]["error_scale"] == pytest.approx(1.8, rel=0.12)
    assert found["wide-survey"]["error_scale"] == pytest.approx(1, rel=0.1)
    assert found["tiny"]["outlier_share"] == pytest.approx(0.05, abs=0.035)


def test_sky_amplitude_follows_a_patchy_sky_and_leaves_a_plain_one_alone(truth):
    # The field must resolve much smaller scales than the patches, or the two are confused.
    patchy = pf.simulate(sources=30_000, nside=64, amplitude="sky", seed=5)
    options = {"noise": "learned", "samples": 0}
    with_sky = pf.fit(patchy.catalog, nside=64, amplitude="sky", **options)
    without = pf.fit(patchy.catalog, nside=64, **options)
    plain = pf.fit(truth.catalog, nside=32, amplitude="sky", **options)

    def misfit(result):
        """At |b| < 30°, where the foreground stands out from the noise."""
        return np.std(np.log(result.foreground.profile / patchy.amplitude)[12288:36864])

    assert with_sky.converged
    assert misfit(with_sky) < 0.75 * misfit(without)
    assert 0.64 < coverage(with_sky, patchy) < 0.72
    assert with_sky.summary["sky_amplitude"]["log_rms"] == pytest.approx(0.5, abs=0.15)
    assert plain.summary["sky_amplitude"]["log_rms"] < 0.2


def test_subpixel_power_stays_out_of_phi_e_and_enters_a_query():
    truth = pf.simulate(sources=12_000, nside=16, subpixel=0.3, seed=6)
    result = pf.fit(truth.catalog, nside=16, noise="learned", samples=0)
    foreground = result.foreground
    assert np.median(foreground.subpixel_std / truth.amplitude) == pytest.approx(0.3, rel=0.1)
    assert result.sigma_e == pytest.approx(10, abs=1)
    points = SkyCoord(truth.catalog.l, truth.catalog.b, unit="deg", frame="galactic")
    phi, std = foreground.query(points)
    assert np.mean(np.abs(phi.value - truth.phi_g) < std.value) > 0.65
    assert np.mean(np.abs(phi.value - truth.phi_g) < result.column("phi_g_std")) < 0.6


@pytest.mark.parametrize("noise", ["paper", "learned"])
@pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")
def test_heavy_tails_keep_cluster_sight_lines_from_setting_sigma_e(small_truth, noise):
    catalog = small_truth.catalog
    clusters = np.flatnonzero(catalog.vip)[::40]
    rm = catalog.rm + 150 * np.isin(np.arange(len(catalog)), clusters)

    def fits(kind):
        options = {"nside": 16, "noise": noise, "extragalactic": kind, "samples": 0}
        return pf.fit(catalog, **options), pf.fit(replace(catalog, rm=rm), **options)

    (clean, spoiled), (heavy_clean, heavy) = fits("gaussian"), fits("student")
    assert spoiled.sigma_e > 1.7 * clean.sigma_e
    assert heavy.sigma_e < 1.2 * heavy_clean.sigma_e
    np.testing.assert_allclose(
        heavy.column("phi_e")[clusters], 150 + small_truth.phi_e[clusters], atol=30
    )


def test_scoring_gradient_matches_finite_differences_of_the_likelihood():
    """With every row trusted there is no mixture, and the likelihood is Gaussian."""
    truth = pf.simulate(sources=500, nside=8, outlier_share=0, seed=7)
    catalog = replace(truth.catalog, vip=np.ones(500, bool))
    model = pf.Model(nside=8, noise="learned", priors=pf.Priors(cl_smoothness=1e12))
    solver = EmpiricalBayes(Rows.of(catalog, 8), model, 0)
    state = solver.first_state()
    state = replace(state, cl=0.3 * state.cl)
    wiener = solver.filter(state)
    gradients = []
    for seed in range(12):
        statistics = Statistics.solve(wiener, catalog.rm, seed, np.zeros(0), 1e-3)
        mixture = solver.mixture(state, wiener, statistics.mean)
        gradients.append(Scoring(state, solver.rows, statistics, mixture, model.priors).gradient)
    gradient, pixels = np.mean(gradients, axis=0), solver.rows.sightlines.row_pixels

    def density(cl, subpixel=0.0):
        variance = state.variance + subpixel * wiener.row_amplitude**2
        problem = dense.Problem(8, pixels, cl, wiener.amplitude, variance, catalog.rm)
        return dense.log_likelihood(problem.covariance, catalog.rm)

    for low, high in (2, 8), (8, 16), (16, 24):
        band = (np.arange(24) >= low) & (np.arange(24) < high)
        expected = dense.derivative(lambda h, band=band: density(state.cl * np.exp(h * band)))
        assert gradient[low - 1 : high - 1].sum() == pytest.approx(expected, rel=0.02, abs=0.6)
    expected = dense.derivative(lambda h: density(state.cl, h), step=1e-6)
    assert gradient[-1] == pytest.approx(expected, rel=1e-3)
