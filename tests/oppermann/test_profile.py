"""The Galactic profile, which scales the field with latitude."""

import healpy as hp
import numpy as np
import pytest

from ppl_faraday.oppermann.updates import first_profile, smoothed_rms
from ppl_faraday.sphere.pixels import rings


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
