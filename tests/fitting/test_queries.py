"""The foreground of a fit at given positions."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

import ppl_faraday as pf

pytestmark = pytest.mark.filterwarnings(
    "error::ppl_faraday.FaradayWarning", "ignore:.*trusted rows move sigma_e"
)


@pytest.mark.parametrize("frame", ["galactic", "icrs", "fk4", "supergalactic"])
@pytest.mark.parametrize("shape", [(), (0,), (5,), (2, 3)])
def test_query_takes_any_frame_and_shape(small_fit, frame, shape):
    rng = np.random.default_rng(0)
    l, b = rng.uniform(0, 360, shape), rng.uniform(-80, 80, shape)
    phi, std = small_fit.query(SkyCoord(l, b, unit="deg", frame="galactic").transform_to(frame))
    pixels = hp.ang2pix(16, l, b, lonlat=True)
    assert (phi.shape, std.unit) == (shape, u.rad / u.m**2)
    np.testing.assert_array_equal(phi.value, small_fit.foreground.phi[pixels])
    np.testing.assert_array_equal(std.value, small_fit.foreground.phi_std[pixels])


def test_query_refuses_what_is_not_a_position(small_fit):
    with pytest.raises(pf.InputError, match="SkyCoord"):
        small_fit.query((10, 20))
    with pytest.raises(pf.InputError, match="not on the sky"):
        small_fit.query(SkyCoord([1, np.nan], [2, 3], unit="deg"))


def test_sources_of_the_fit_are_recognised(small_fit):
    own = SkyCoord(small_fit.column("l"), small_fit.column("b"), unit="deg", frame="galactic")
    angle = np.linspace(0, 360, len(own)) * u.deg
    assert small_fit.in_fit(own.directional_offset_by(angle, 9.9 * u.arcsec).icrs).all()
    assert not small_fit.in_fit(own.directional_offset_by(angle, 10.1 * u.arcsec)).any()
    with pytest.warns(pf.FaradayWarning, match="2 of 2 positions were already in the fit"):
        small_fit.query(own[:2])
