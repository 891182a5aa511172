"""Transforms and pixels, against healpy."""

import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ppl_faraday.sphere.harmonics import transform
from ppl_faraday.sphere.pixels import parent_pixel, pixel_of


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
