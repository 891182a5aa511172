"""Images of the foreground, read back through astropy.wcs and compared with `query`."""

import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ppl_faraday as pf
from ppl_faraday.api import exporting

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")

FOLDERS = Path(__file__).parents[1] / "compatibility"
MULTISCALE = FOLDERS / "format-2-multiscale"


@pytest.fixture(scope="module")
def sky():
    return pf.load(MULTISCALE)


def positions(wcs, shape):
    return wcs.pixel_to_world(*np.indices(shape)[::-1])


def check(path, source, expected=None):
    """Both images equal `query`, at the positions that each one's own header gives."""
    with fits.open(path) as hdus:
        hdus.verify("exception")
        for index, name in enumerate(("MEAN", "UNCERTAINTY")):
            hdu, wcs = hdus[name], WCS(hdus[name].header)
            coords = positions(wcs, hdu.data.shape)
            on_sky = np.isfinite(coords.spherical.lat.deg)
            values = hdu.data * u.Unit(hdu.header["BUNIT"], format="fits")
            assert_allclose(values[on_sky], source.query(coords[on_sky])[index], 1e-5, 1e-4)
            assert np.isnan(hdu.data[~on_sky]).all()
            if expected is not None:
                assert coords.shape == expected.shape
                assert np.nanmax(coords.separation(expected).arcsec) < 1e-3
        return wcs, hdu.data


@pytest.mark.parametrize("name", ["format-2-multiscale", "format-2-paper", "format-1-student"])
@pytest.mark.parametrize(
    ("flags", "centre", "axis"),
    [
        (("--l", 359.5, "--b", -20), SkyCoord(359.5, -20, unit="deg", frame="galactic"), "GLON"),
        (("--ra", "05h31m58.7s", "--dec", "-00:08:53"), SkyCoord("05h31m58.7s -0d08m53s"), "RA--"),
    ],
)
def test_a_region_has_the_centre_size_and_pixels_asked_for(
    run, tmp_path, name, flags, centre, axis
):
    path, size = tmp_path / "image.fits", ("--size", "31deg,21deg", "--pixel", "60arcmin")
    assert run("export", FOLDERS / name, "-o", path, *flags, *size)[0] == 0
    wcs, data = check(path, pf.load(FOLDERS / name))
    assert (data.shape, wcs.wcs.ctype[0][:4]) == ((21, 31), axis)
    assert_allclose(proj_plane_pixel_scales(wcs), 1)
    middle = wcs.pixel_to_world(15, 10)
    assert middle.separation(centre).arcsec < 1e-3
    assert middle.position_angle(wcs.pixel_to_world(14, 11)).deg == pytest.approx(45, abs=0.01)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.floats(0, 360),
    st.floats(-90, 90),
    st.floats(0.001, 180),
    st.sampled_from(["icrs", "fk4", "galactic"]),
)
def test_any_region_is_the_query(sky, tmp_path_factory, lon, lat, size, frame):
    path, centre = (
        tmp_path_factory.mktemp("any") / "x.fits",
        SkyCoord(lon, lat, unit="deg", frame=frame),
    )
    pf.export(sky, path, centre=centre, size=size * u.deg, pixel=size / 7 * u.deg)
    wcs, data = check(path, sky)
    assert data.shape == (7, 7)
    assert wcs.pixel_to_world(3, 3).icrs.separation(centre.icrs).arcsec < 0.1


def header(shape, *axes, **more):
    found = fits.PrimaryHDU(np.zeros(shape, np.float32)).header
    for k, (kind, value, step) in enumerate(axes, 1):
        found.update({f"CTYPE{k}": kind, f"CRVAL{k}": value, f"CDELT{k}": step, f"CRPIX{k}": 5.5})
    found.update(more)
    return found


RA, DEC, FREQ = ("RA---SIN", 150.0, -0.5), ("DEC--SIN", -40.0, 0.5), ("FREQ", 1e9, 1e6)
CD = {"CD1_1": -0.3, "CD1_2": 0.2, "CD2_1": 0.2, "CD2_2": 0.3}
SIP = {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 0.01, "B_0_2": -0.02}
LIKE = {
    "radio cube": header(
        (1, 3, 9, 14), RA, DEC, FREQ, ("STOKES", 1, 1), BMAJ=0.01, BUNIT="Jy/beam"
    ),
    "frequency first": header((9, 14, 3), FREQ, RA, DEC),
    "a plane of a cube": header((9, 14), RA, DEC, FREQ, ("STOKES", 1, 1)),
    "swapped": header((9, 14), DEC, RA),
    "B1950, rotated": header((9, 14), RA, DEC, EQUINOX=1950.0, CROTA2=30.0),
    "distorted": header((9, 14), ("RA---TAN-SIP", 10, 1), ("DEC--TAN-SIP", 80, 1), **CD, **SIP),
    "whole sky": header((9, 14), ("GLON-AIT", 0, -25), ("GLAT-AIT", 0, 25)),
}


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize("kind", LIKE)
def test_an_image_lies_on_the_grid_of_the_users(sky, run, tmp_path, kind, monkeypatch):
    monkeypatch.setattr(exporting, "_AT_ONCE", 60)
    own, wcs = LIKE[kind], WCS(LIKE[kind])
    shape = [own[f"NAXIS{k}"] for k in range(own["NAXIS"], 0, -1)]
    image = fits.ImageHDU(np.zeros(shape, np.float32), own)
    fits.HDUList([fits.PrimaryHDU(), image]).writeto(like := tmp_path / "like.fits")
    y, x = np.indices((9, 14))
    pixels = (0 * x, x, y) if kind == "frequency first" else (x, y, 0 * x, 0 * x)[: wcs.naxis]
    expected = wcs.pixel_to_world(*pixels)
    if wcs.naxis > 2:
        expected = next(part for part in expected if isinstance(part, SkyCoord))
    assert run("export", MULTISCALE, "-o", tmp_path / "a.fits", "--like", like)[0] == 0
    data = check(tmp_path / "a.fits", sky, expected)[1]
    assert np.isnan(data).any() == (kind == "whole sky")
    assert "BMAJ" not in fits.getheader(tmp_path / "a.fits")
    for given_as in own, wcs:
        pf.export(sky, tmp_path / "b.fits", like=given_as, overwrite=True)
        check(tmp_path / "b.fits", sky, expected)


def test_holes_of_a_map_stay_holes_with_one_warning(tmp_path):
    phi = np.arange(192.0)
    phi[:96] = np.nan
    foreground, centre = pf.Foreground(phi=phi, phi_std=np.ones(192)), SkyCoord(1, 1, unit="deg")
    with pytest.warns(pf.FaradayWarning, match="lacks a value") as caught:
        pf.export(foreground, tmp_path / "x.fits", centre=centre, size="170deg", pixel="9deg")
    assert len(caught) == 1
    assert 0 < np.isnan(check(tmp_path / "x.fits", foreground)[1]).mean() < 1


def test_bad_requests_write_nothing(run, tmp_path):
    centre, output = ("--l", 10, "--b", 20), tmp_path / "out.fits"
    (tmp_path / "text.fits").write_text("no image")
    fits.writeto(tmp_path / "plain.fits", np.zeros((3, 3)))
    ecliptic = header((3, 3), ("ELON-TAN", 0, 1), ("ELAT-TAN", 0, 1))
    fits.writeto(tmp_path / "ecliptic.fits", np.zeros((3, 3)), ecliptic)
    fits.writeto(good := tmp_path / "good.fits", np.zeros((9, 14)), LIKE["swapped"])
    for arguments, message in [
        (centre, "--size"),
        (("--size", "1deg"), "needs a centre"),
        (("--l", 10, "--dec", 20, "--size", "1deg"), "--l and --b"),
        (("--l", 10, "--b", 95, "--size", "1deg"), "not on the sky"),
        ((*centre, "--size", 3), "with its unit"),
        ((*centre, "--size", "0deg"), "larger than zero"),
        ((*centre, "--size", "1deg,2deg,3deg"), "width and height"),
        ((*centre, "--size", "1deg", "--pixel", "2deg"), "no larger"),
        ((*centre, "--size", "90deg", "--pixel", "1mas"), "memory"),
        ((*centre, "--size", "1deg", "--nside", 8), "only one"),
        ((*centre, "--size", "1deg", "--like", good), "only one"),
        ((*centre, "--size", "1deg", "-o", tmp_path / "out.hdf5"), ".fits"),
        (("--like", tmp_path / "absent.fits"), "absent.fits"),
        (("--like", tmp_path / "text.fits"), "text.fits"),
        (("--like", tmp_path / "plain.fits"), "no image with sky coordinates"),
        (("--like", tmp_path / "ecliptic.fits"), "ELON"),
        (("--like", good, "-o", good, "--overwrite"), "is an input"),
    ]:
        status, _, errors = run("export", MULTISCALE, "-o", output, *arguments)
        assert (status, message in errors) == (2, True), errors
    assert not list(tmp_path.glob("*out*"))
    assert not fits.getdata(good).any()


def header_of(**changes):
    """Of a 5 × 3 image, with some keywords changed."""
    keys = {"NAXIS": 2, "NAXIS1": 5, "NAXIS2": 3, "CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}
    keys |= {
        "CRVAL1": 200.0,
        "CRVAL2": -40.0,
        "CRPIX1": 3,
        "CRPIX2": 2,
        "CDELT1": -0.5,
        "CDELT2": 0.5,
    }
    return fits.Header(keys | changes)


CUBE = {"NAXIS": 4, "NAXIS3": 2, "NAXIS4": 1, "CTYPE4": "STOKES"}


@pytest.mark.parametrize(
    ("odd", "standard", "warning"),
    [
        ({"EQUINOX": "B1950"}, {"EQUINOX": 1950.0}, "as FK4 1950"),
        ({"EPOCH": "1950.0"}, {"EQUINOX": 1950.0}, "as FK4 1950"),
        ({"RADESYS": "J2000", "EQUINOX": 2000.0}, {"RADESYS": "FK5"}, "as FK5 2000"),
        ({"RADECSYS": "fk4"}, {"RADESYS": "FK4"}, "as FK4 1950"),
        ({"CRVAL2": "-40.0"}, {}, "as the number -40"),
        ({"CUNIT1": "Degrees", "CUNIT2": "DEG"}, {}, "astropy says"),
        (CUBE | {"CTYPE3": "FELO-HEL", "CUNIT3": "M/S", "CRVAL3": 1e6}, {}, None),
        (CUBE | {"CTYPE3": "FREQ", "CDELT4": 0.0, "CRVAL3": "?", "PC03_03": 0.0}, {}, None),
    ],
)
def test_an_odd_header_gives_the_grid_of_the_standard_one(sky, tmp_path, odd, standard, warning):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pf.FaradayWarning)
        pf.export(sky, tmp_path / "out.fits", like=header_of(**odd))
    said = [str(one.message) for one in caught]
    assert any(warning in text for text in said) if warning else not said
    check(tmp_path / "out.fits", sky, positions(WCS(header_of(**standard)), (3, 5)))


@pytest.mark.parametrize("odd", [{"EQUINOX": "soon"}, {"RADESYS": "GAPPT"}, {"CRPIX1": "centre"}])
def test_a_header_that_leaves_the_grid_in_doubt_is_refused(sky, tmp_path, odd):
    with pytest.raises(pf.InputError, match=next(iter(odd))):
        pf.export(sky, tmp_path / "out.fits", like=header_of(**odd))


def test_cylindrical_longitudes_wrap_and_latitudes_do_not(sky, tmp_path):
    plane = {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CRVAL1": 180.0, "CRVAL2": 0.0}
    header = header_of(**plane, CRPIX1=1, CRPIX2=1, CDELT1=-70.0, CDELT2=50.0)
    with pytest.warns(pf.FaradayWarning, match="5 of the 15 pixels lie off the sky"):
        pf.export(sky, tmp_path / "out.fits", like=header)
    l, b = np.meshgrid((180 - 70.0 * np.arange(5)) % 360, [0, 50])
    assert_allclose(fits.getdata(tmp_path / "out.fits")[:2], sky.at(l, b)[0], 1e-5, 1e-4)
