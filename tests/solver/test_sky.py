import dense
import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ppl_faraday.kernels.isotropic import Kernel
from ppl_faraday.oppermann.updates import first_profile, smoothed_rms
from ppl_faraday.sphere.harmonics import broken_power_law, field_variance, transform
from ppl_faraday.sphere.pixels import parent_pixel, pixel_of, pixel_vectors, rings


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.sampled_from([2, 4, 16]), st.integers(0, 2**32))
def test_adjoint_is_the_transpose_of_synthesis(nside, seed):
    harmonics, rng = transform(nside, 3 * nside - 1), np.random.default_rng(seed)
    alm, sky = harmonics.white(rng), rng.normal(size=12 * nside**2)
    products = (alm.conj() * harmonics.adjoint(sky)).real
    inner = 2 * products.sum() - products[: harmonics.lmax + 1].sum()
    assert harmonics.synthesis(alm) @ sky == pytest.approx(inner, abs=1e-8)


def test_conventions_are_healpys():
    harmonics, rng = transform(8, 23), np.random.default_rng(0)
    alm = harmonics.white(rng, signs=True)
    np.testing.assert_allclose(harmonics.synthesis(alm), hp.alm2map(alm, 8), atol=1e-10)
    np.testing.assert_allclose(hp.alm2cl(alm), 1)
    np.testing.assert_allclose(harmonics.power(alm), 2 * np.arange(24) + 1)
    l, b = rng.uniform(-360, 720, 500), rng.uniform(-90, 90, 500)
    assert np.array_equal(pixel_of(64, l, b), hp.ang2pix(64, l, b, lonlat=True))
    assert np.array_equal(parent_pixel(64, pixel_of(64, l, b), 8), pixel_of(8, l, b))


def test_kernel_table_matches_the_legendre_series_out_to_the_antipode():
    cl, nside = broken_power_law(383, 5, 2.2), 128
    pixels = np.r_[0:60, 12 * nside**2 - 60 : 12 * nside**2, 1000:190000:2000]
    vectors = pixel_vectors(nside, pixels)
    assert field_variance(cl) == pytest.approx(1)
    np.testing.assert_allclose(
        Kernel(cl).matrix(vectors, vectors), dense.kernel(cl, nside, pixels, pixels), atol=1e-7
    )


def test_kriging_matches_small_dense_solves_and_skips_missing_neighbours():
    cl, rng = broken_power_law(47, 5, 2.5), np.random.default_rng(1)
    points, targets = rng.choice(3072, 50, replace=False), rng.integers(3072, size=21)
    noise = rng.uniform(0.01, 1, 50)
    neighbours = np.array([rng.permutation(50)[:6] for _ in targets], np.int32)
    neighbours[::3, 4:] = -1
    weights, variance = Kernel(cl).krige(
        pixel_vectors(16, targets), pixel_vectors(16, points), noise, neighbours
    )
    for row, chosen in enumerate(neighbours):
        chosen = chosen[chosen >= 0]
        cross = dense.kernel(cl, 16, points[chosen], targets[row : row + 1])[:, 0]
        own = dense.kernel(cl, 16, points[chosen], points[chosen]) + np.diag(noise[chosen])
        expected = np.linalg.solve(own, cross)
        np.testing.assert_allclose(weights[row], np.pad(expected, (0, 6 - len(chosen))), atol=1e-5)
        assert variance[row] == pytest.approx(1 - expected @ cross, abs=1e-5)


def test_profile_smoothing_matches_a_gaussian_beam_on_the_sphere():
    grid = rings(64)
    squares = 1 + 50 * np.exp(-np.abs(grid.latitude) / 8)
    expected = np.sqrt(grid.mean(hp.smoothing(grid.to_map(squares), fwhm=np.radians(4))))
    np.testing.assert_allclose(smoothed_rms(64, squares, 4), expected, rtol=0.01)


def test_first_profile_subtracts_noise_and_can_resist_outliers():
    rng = np.random.default_rng(2)
    pixels, rm, noise = (
        rng.integers(3072, size=40_000),
        rng.normal(0, 50, 40_000),
        900 * np.ones(40_000),
    )
    assert np.median(first_profile(16, pixels, rm, noise, 4, robust=False)) == pytest.approx(
        40, rel=0.03
    )
    rm[::50] *= 30
    assert np.median(first_profile(16, pixels, rm, noise, 4, robust=False)) > 150
    assert np.median(first_profile(16, pixels, rm, noise, 4, robust=True)) < 50
