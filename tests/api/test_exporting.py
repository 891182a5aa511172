"""HEALPix maps that `export` writes."""

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from map_forms import MAPS, NAMES, SKY, hdf5
from numpy.testing import assert_allclose

import ppl_faraday as pf

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


@pytest.mark.parametrize("ending", [".fits", ".hdf5"])
def test_export_has_the_2020_layout(small_fit, tmp_path, ending):
    path, foreground = tmp_path / f"sky{ending}", small_fit.foreground
    pf.export(small_fit, path, nside=64)
    if ending == ".fits":
        mean, std = hp.read_map(path, field=(0, 1))
        with fits.open(path) as hdus:
            assert hdus[1].columns.names == ["faraday_sky_mean", "faraday_sky_std"]
            assert (hdus[1].header["NSIDE"], hdus[1].header["ORDERING"]) == (64, "RING")
            assert not {"NSIDE", "ORDERING"} & set(hdus[0].header)
    else:
        with h5py.File(path) as file:
            mean, std = file["faraday_sky_mean"][()], file["faraday_sky_std"][()]
    np.testing.assert_allclose(mean, hp.ud_grade(foreground.phi, 64))
    np.testing.assert_allclose(std, hp.ud_grade(foreground.phi_std, 64))
    np.testing.assert_array_equal(pf.load_foreground(path).phi, mean)
    with pytest.raises(pf.InputError, match="exists"):
        pf.export(small_fit, path)


def test_a_coarser_export_counts_what_it_averages_away_as_uncertainty(small_fit, tmp_path):
    pf.export(small_fit, tmp_path / "sky.h5", nside=4)
    coarse, fine = pf.load_foreground(tmp_path / "sky.h5"), small_fit.foreground
    np.testing.assert_allclose(coarse.phi, hp.ud_grade(fine.phi, 4))
    expected = hp.ud_grade((fine.phi - hp.ud_grade(coarse.phi, 16)) ** 2 + fine.phi_std**2, 4)
    np.testing.assert_allclose(coarse.phi_std**2, expected)


@pytest.mark.oldest
def test_the_default_export_is_read_as_other_programs_do(small_fit, run, tmp_path):
    small_fit.save(tmp_path / "fit", report=False)
    assert run("export", tmp_path / "fit", "-o", tmp_path / "sky.hdf5")[::2] == (0, "")
    pixels = hp.ang2pix(512, SKY.l.deg, SKY.b.deg, lonlat=True)
    with h5py.File(tmp_path / "sky.hdf5") as file:
        found = [file[name][()][pixels] for name in NAMES]
    assert_allclose(found, small_fit.foreground.query(SKY))


@pytest.mark.oldest
def test_a_finer_export_of_a_rotated_map_keeps_the_scatter_within_pixels(tmp_path):
    names = "maps/phi", "uncertainty/phi", "uncertainty/subpixel"
    maps = MAPS[0], np.full(192, 3.0), np.full(192, 4.0)
    hdf5(tmp_path / "in.h5", dict(zip(names, maps, strict=True)), ordering="RING", coordsys="C")
    pf.export(pf.load_foreground(tmp_path / "in.h5"), tmp_path / "out.h5", nside=16)
    assert_allclose(pf.load_foreground(tmp_path / "out.h5").phi_std, 5)
