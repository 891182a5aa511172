"""Joint draws of the foreground, and its averages, against dense algebra."""

import dense
import dense_bands
import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from scipy import sparse

import ppl_faraday as pf
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.kernels.prior_factor import PriorFactor
from ppl_faraday.multiscale.results import joint_field, posterior


def in_the_field(size):
    """Positions in and just beyond the field of `surveyed`."""
    rng = np.random.default_rng(0)
    return SkyCoord(
        rng.uniform(-20, 20, size), rng.uniform(76.5, 83.5, size), unit="deg", frame="galactic"
    )


def exact_covariance(field, vectors):
    """Over the draws of the parameters."""
    exact = [dense_bands.Exact(field, number) for number in field.sets[1:]]
    means = [one.at(vectors)[0] for one in exact]
    return np.mean([one.covariance(vectors) for one in exact], axis=0) + np.cov(
        means, rowvar=False, ddof=0
    )


def correlation(covariance):
    return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))


def test_with_every_earlier_point_as_a_neighbour_the_factor_is_exact():
    vectors, log_amplitude, _, _ = dense_bands.scattered(30, 0)
    factor = PriorFactor.of(vectors, log_amplitude)
    exact = dense_bands.covariance(vectors, np.exp(log_amplitude), vectors, np.exp(log_amplitude))
    root = factor.times(np.eye(30))
    np.testing.assert_allclose(root @ root.T, exact, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(factor.covariance_times(np.eye(30)), exact, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("together", [1000, 40])
def test_draws_have_the_querys_moments_and_the_dense_correlations(surveyed, together, monkeypatch):
    monkeypatch.setattr(joint_field, "_TOGETHER", together)
    monkeypatch.setattr(joint_field, "_MOST_VALUES", 2_000_000)
    coords = in_the_field(200)
    draws, (phi, std) = surveyed.draw(coords, 4000).value, surveyed.at(coords.l.deg, coords.b.deg)
    assert dense.rms((draws.mean(axis=0) - phi) / std) < 0.04
    assert dense.rms(draws.std(axis=0) / std - 1) < 0.03
    exact = exact_covariance(surveyed.multiscale.field, unit_vectors(coords.l.deg, coords.b.deg))
    assert np.median(correlation(exact)) > 0.2
    assert dense.rms(np.corrcoef(draws.T) - correlation(exact)) < 0.04
    assert draws.mean(axis=1).std() == pytest.approx(np.sqrt(exact.mean()), rel=0.06)


def test_draws_take_the_shape_of_the_positions_and_follow_their_seed(surveyed):
    coords = in_the_field(6).reshape(2, 3)
    draws = surveyed.draw(coords, 5)
    assert (draws.shape, draws.unit) == ((5, 2, 3), "rad / m2")
    np.testing.assert_array_equal(surveyed.draw(coords, 5, threads=1), draws)
    assert not np.any(surveyed.draw(coords, 5, seed=1) == draws)
    assert surveyed.draw(coords[0, 0], 3).shape == (3,)
    assert surveyed.draw(coords[:0], 3).shape == (3, 0, 3)
    twice = surveyed.draw(coords[0][[0, 0]], 50).value
    np.testing.assert_allclose(twice[:, 0], twice[:, 1], atol=0.1)


def test_averages_have_the_dense_covariance(surveyed):
    coords, field = in_the_field(400), surveyed.multiscale.field
    vectors, strip = unit_vectors(coords.l.deg, coords.b.deg), (coords.b.deg - 76.5).astype(int)
    weights = sparse.csr_array((1 / np.bincount(strip)[strip], (strip, np.arange(400))))
    mean, covariance = joint_field.averages(field, vectors, weights)
    exact = weights @ exact_covariance(field, vectors) @ weights.T
    np.testing.assert_allclose(mean, weights @ surveyed.at(coords.l.deg, coords.b.deg)[0])
    np.testing.assert_allclose(np.sqrt(covariance.diagonal() / exact.diagonal()), 1, atol=0.05)
    assert dense.rms(correlation(covariance) - correlation(exact)) < 0.04


@pytest.mark.slow
def test_the_pixel_means_of_a_simulated_sky_have_their_chi_square(quiet_fit, monkeypatch):
    monkeypatch.setattr(posterior, "AVERAGED_NSIDE", 32)
    truth = pf.simulate(sky="continuous", sources=3000, sigma_e=5, nside=32, seed=3)
    mean, covariance = (x.value for x in quiet_fit(truth.catalog).average(4))
    miss = np.linalg.solve(np.linalg.cholesky(covariance), mean - hp.ud_grade(truth.phi, 4))
    assert 0.7 < np.mean(miss**2) < 1.35  # three standard errors, for 192 pixels


def test_the_papers_model_has_the_dense_averages_and_draws(small_fit):
    maps, counted = small_fit.foreground, small_fit.column("counted")
    cosines = np.clip((vectors := np.transpose(hp.pix2vec(16, np.arange(3072)))) @ vectors.T, -1, 1)
    grid = np.cos(np.linspace(np.pi, 0, 20_001))
    power = maps.cl * (2 * np.arange(len(maps.cl)) + 1) / (4 * np.pi)
    prior = np.interp(cosines, grid, np.polynomial.legendre.legval(grid, power))
    prior *= np.outer(maps.profile, maps.profile)
    pixels = hp.ang2pix(16, small_fit.column("l"), small_fit.column("b"), lonlat=True)[counted]
    data = prior[np.ix_(pixels, pixels)] + np.diag(small_fit.column("variance")[counted])
    exact = prior - prior[:, pixels] @ np.linalg.solve(data, prior[pixels])

    weights = (hp.ud_grade(np.arange(48.0), 16) == np.arange(48)[:, None]) / 64
    mean, covariance = (x.value for x in small_fit.average(2))
    np.testing.assert_allclose(mean, weights @ maps.phi)
    whitening = np.linalg.inv(np.linalg.cholesky(weights @ exact @ weights.T))
    np.testing.assert_allclose(whitening @ covariance @ whitening.T, np.eye(48), atol=0.03)

    l, b = hp.pix2ang(16, np.arange(1000, 1200), lonlat=True)
    draws = small_fit.draw(SkyCoord(l, b, unit="deg", frame="galactic"), 1500).value
    assert dense.rms(draws.std(axis=0) / maps.phi_std[1000:1200] - 1) < 0.05
    assert dense.rms(np.corrcoef(draws.T) - correlation(exact[1000:1200, 1000:1200])) < 0.035


@pytest.mark.parametrize("ending", ["fits", "hdf5"])
def test_the_whole_sky_is_exported_with_its_draws_or_its_averages(
    run, saved_fit, small_fit, tmp_path, ending
):
    def read(name):
        if ending == "fits":
            return fits.getdata(path, name.upper()), hp.read_map(path)
        with h5py.File(path) as file:
            return file[f"faraday_sky_{name}"][()], file["faraday_sky_mean"][()]

    path = tmp_path / f"sky.{ending}"
    assert run("export", saved_fit, "-o", path, "--draws", 3, "--seed", 2)[0] == 0
    centres = SkyCoord(*hp.pix2ang(16, np.arange(3072), lonlat=True), unit="deg", frame="galactic")
    draws, mean = read("draws")
    np.testing.assert_allclose(
        draws, small_fit.draw(centres, 3, seed=2).value, rtol=1e-4, atol=1e-3
    )
    np.testing.assert_allclose(mean, small_fit.foreground.phi)

    assert run("export", saved_fit, "-o", path, "--average", "--nside", 1, "--overwrite")[0] == 0
    for found, expected in zip(read("covariance"), small_fit.average(1)[::-1], strict=True):
        np.testing.assert_allclose(found, expected.value, rtol=1e-4, atol=1e-4)
    assert pf.load_foreground(path).nside == 1


def test_an_image_is_exported_with_a_cube_of_draws(surveyed, tmp_path):
    centre, path = SkyCoord(0, 80, unit="deg", frame="galactic"), tmp_path / "field.fits"
    pf.export(surveyed, path, centre=centre, size="3deg,2deg", pixel="0.25deg", draws=4000)
    with fits.open(path) as hdus:
        hdus.verify("exception")
        draws, mean, std = hdus["DRAWS"].data, hdus[0].data, hdus["UNCERTAINTY"].data
        assert draws.shape == (4000, 8, 12)
        assert (
            WCS(hdus["DRAWS"].header).celestial.pixel_to_world(5.5, 3.5).separation(centre).deg
            < 1e-6
        )
        assert dense.rms((draws - mean) / std) == pytest.approx(1, abs=0.07)


def test_what_cannot_be_drawn_or_averaged_is_refused(small_fit, tmp_path):
    for call, message in [
        (lambda: small_fit.average(32), "1, 2, 4, 8 or 16"),
        (lambda: small_fit.draw(in_the_field(3), 0), "samples"),
        (lambda: small_fit.draw(in_the_field(1000), 10**10), "export --draws"),
        (lambda: pf.export(small_fit.foreground, tmp_path / "a.fits", draws=2), "no correlations"),
        (lambda: pf.export(small_fit, tmp_path / "a.fits", draws=10**12), "GB of disk"),
        (lambda: pf.export(small_fit, tmp_path / "a.fits", draws=2, average=True), "--nside alone"),
    ]:
        with pytest.raises(pf.InputError, match=message):
            call()
    assert not list(tmp_path.iterdir())
