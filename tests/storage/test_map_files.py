"""Maps as other programs store them, against healpy's own look-up."""

import json

import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from map_forms import MAPS, NAMES, NSIDE, PIXELS, SKY, WRITERS
from numpy.testing import assert_allclose, assert_array_equal

import ppl_faraday as pf
from ppl_faraday.storage.foreground_files import read_template

pytestmark = [pytest.mark.oldest, pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")]


@pytest.mark.parametrize("way", WRITERS)
def test_every_layout_gives_the_same_map(way, tmp_path):
    WRITERS[way](path := tmp_path / "map")
    foreground = pf.load_foreground(path)
    assert_allclose(foreground.query(SKY), MAPS[:, PIXELS])
    pf.export(foreground, tmp_path / "out.fits", nside=8)
    assert_allclose(hp.read_map(tmp_path / "out.fits", (0, 1)), hp.ud_grade(MAPS, 8))


@pytest.mark.parametrize(("letter", "frame"), [("C", "icrs"), ("E", "barycentricmeanecliptic")])
def test_a_map_in_another_frame_is_looked_up_there(letter, frame, tmp_path):
    hp.write_map(tmp_path / "map.fits", MAPS, coord=letter, column_names=NAMES)
    own = SKY.transform_to(frame).spherical
    expected = MAPS[:, hp.ang2pix(NSIDE, own.lon.deg, own.lat.deg, lonlat=True)]
    assert_array_equal(pf.load_foreground(tmp_path / "map.fits").query(SKY), expected)

    smooth = 2 + np.array(hp.pix2vec(32, np.arange(12 * 32**2)))[2]
    hp.write_map(tmp_path / "smooth.fits", hp.reorder(smooth, r2n=True), nest=True, coord=letter)
    values = hp.get_interp_val(
        read_template(tmp_path / "smooth.fits").values, SKY.l.deg, SKY.b.deg, lonlat=True
    )
    assert_allclose(values, 2 + np.sin(own.lat.rad), atol=0.02)


@pytest.mark.parametrize("partial", [False, True])
def test_pixels_without_data_give_no_value(partial, run, tmp_path):
    gap, path = np.arange(192) % 3 == PIXELS[0] % 3, tmp_path / "map.fits"
    hp.write_map(path, np.where(gap, hp.UNSEEN, MAPS), partial=partial, dtype=np.float32)
    with pytest.warns(pf.FaradayWarning, match="no value at"):
        found = pf.load_foreground(path).query(SKY)
    assert_allclose(np.array(found), np.where(gap, np.nan, MAPS)[:, PIXELS], rtol=1e-6)

    place = "--l", SKY.l.deg[0], "--b", SKY.b.deg[0], "--json"
    status, out, err = run("query", path, *place, "--rm", 5, "--rm-err", 1, "--sigma-e", 9)
    assert (status, json.loads(out)["phi_e"], "no value" in err) == (0, None, True)
    status, _, err = run("export", path, "-o", tmp_path / "out.h5", "--nside", 2)
    assert (status, "lack a value" in err, "assume nside 512" in err) == (0, True, True)

    rows = Table({"l": SKY.l, "b": SKY.b, "rm": MAPS[0, PIXELS], "rm_err": np.ones(300)})
    scores = pf.score(pf.load_foreground(path), rows)[0]
    assert (scores["n"], scores["coverage_68"]) == (np.sum(~gap[PIXELS]), 1)


def test_options_choose_the_maps(run, tmp_path):
    hp.write_map(
        tmp_path / "map.fits", [-MAPS[0], *MAPS[::-1]], column_names=list("abc"), coord="G"
    )
    hp.write_map(tmp_path / "alone.fits", MAPS[1], column_units="rad/m^2")
    hp.write_map(tmp_path / "kelvin.fits", MAPS, column_units="K")
    place = "--l", SKY.l.deg[0], "--b", SKY.b.deg[0], "--json"
    for std in "b", 2, tmp_path / "alone.fits":
        status, out, err = run("query", tmp_path / "map.fits", *place, "--mean", "c", "--std", std)
        assert [json.loads(out)[key] for key in ("phi", "phi_std")] == list(MAPS[:, PIXELS[0]])
        assert (status, err) == (0, "")
    assert json.loads(run("query", tmp_path / "alone.fits", *place)[1])["phi_std"] is None
    assert "Choose among 1:a, 1:b" in run("query", tmp_path / "map.fits", *place, "--mean", "x")[2]
    assert "no Faraday depth" in run("query", tmp_path / "kelvin.fits", *place)[2]


def test_a_file_named_none_is_no_uncertainty_and_one_without_a_map_is_refused(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    hp.write_map("map.fits", MAPS, column_names=NAMES)
    fits.writeto("None", np.ones((3, 3)))
    assert_array_equal(pf.load_foreground("map.fits").phi_std, MAPS[1])
    with pytest.raises(pf.InputError, match="None holds no HEALPix map"):
        pf.load_foreground("map.fits", std="None")


def test_nested_maps_are_reordered_and_other_files_refused(small_fit, tmp_path):
    maps = [small_fit.foreground.phi, small_fit.foreground.phi_std]
    names = ["faraday_sky_mean", "faraday_sky_std"]
    hp.write_map(
        tmp_path / "nested.fits", hp.reorder(maps, r2n=True), nest=True, column_names=names
    )
    np.testing.assert_allclose(pf.load_foreground(tmp_path / "nested.fits").phi, maps[0])
    small_fit.sources["l", "b"].write(tmp_path / "other.fits")
    (tmp_path / "text.fits").write_text("no")
    for name, cause in (
        ("other", "no foreground"),
        ("text", "not a whole"),
    ):
        with pytest.raises(pf.InputError, match=cause):
            pf.load_foreground(tmp_path / f"{name}.fits")


@pytest.mark.parametrize(
    ("frame", "name"),
    [("galactic", "Galactic"), ("icrs", "equatorial"), ("barycentricmeanecliptic", "ecliptic")],
)
def test_the_milky_way_shows_the_frame_of_a_map_that_declares_none(frame, name, tmp_path):
    def depth(b):
        return 10 + 100 * np.exp(-np.abs(b) / 15)

    centres = SkyCoord(*hp.pix2ang(32, np.arange(12 * 32**2), lonlat=True), unit="deg", frame=frame)
    values = depth(centres.galactic.b.deg)
    hp.write_map(path := tmp_path / "map.fits", [values, values / 10])
    with pytest.warns(pf.FaradayWarning, match=f"declares no frame, and was read as {name}"):
        phi, std = pf.load_foreground(path).at(SKY.l.deg, SKY.b.deg)
    assert_allclose([phi, 10 * std], [depth(SKY.b.deg)] * 2, rtol=0.1)
    with pytest.warns(pf.FaradayWarning, match=f"read as {name}"):
        template = read_template(path).values
    pixels = hp.ang2pix(32, SKY.l.deg, SKY.b.deg, lonlat=True)
    assert_allclose(template[pixels], depth(SKY.b.deg), rtol=0.15)


def test_a_map_without_a_frame_or_a_milky_way_is_said_to_be_read_as_galactic(tmp_path):
    WRITERS["2022"](path := tmp_path / "map.fits")
    with pytest.warns(pf.FaradayWarning, match="declares no frame, and was read as Galactic. "):
        pf.load_foreground(path)


@pytest.mark.parametrize("nested", [False, True])
def test_a_map_that_declares_no_order_is_read_in_the_one_that_is_smooth(nested, tmp_path):
    x, y, z = hp.pix2vec(16, np.arange(12 * 16**2))
    smooth = 30 * x * z + 10 * y + np.random.default_rng(0).normal(size=len(x))
    Table({"depth": hp.reorder(smooth, r2n=True) if nested else smooth}).write(tmp_path / "a.fits")
    with pytest.warns(pf.FaradayWarning, match=f"was read as {'NESTED' if nested else 'RING'}"):
        assert_allclose(pf.load_foreground(tmp_path / "a.fits").phi, smooth)
