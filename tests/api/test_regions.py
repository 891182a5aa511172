"""The mean RMs of objects, and the fit without their rows."""

import warnings
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from mocpy import MOC

import ppl_faraday as pf
from ppl_faraday.catalog.matching import separation, unit_vectors
from ppl_faraday.multiscale.inference import refit
from ppl_faraday.populations.outlines import read_outlines

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")

CLOUDS = Table({"name": ["A", "B", "far"], "l": [358.0, 2, 90], "b": [-60.0, -60, 30]})
AROUND = {"scale": "deg", "bins": [0, 0.4, 0.8]}


@pytest.fixture(scope="module")
def rows():
    """Cloud A adds 30 rad/m² within 0.8°, and B nothing."""
    truth = pf.simulate(sky="continuous", field=6, sources=900, sigma_e=4, nside=2, seed=1)
    rows = truth.catalog
    return replace(rows, rm=rows.rm + 30 * (separation(rows.l, rows.b, 358, -60) < 0.8))


@pytest.fixture(scope="module")
def folders(rows, run, tmp_path_factory):
    """Those of the whole fit, and of the one without the clouds."""
    folder = tmp_path_factory.mktemp("regions")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pf.FaradayWarning)
        pf.fit(rows, model="multiscale", nside=2, samples=0).save(folder / "whole", report=False)
    CLOUDS.write(folder / "clouds.csv")
    rows.to_table().write(folder / "rows.fits")
    options = "--around", folder / "clouds.csv", "--scale", "deg", "--bins", "0,0.8"
    status, _, errors = run("without", folder / "whole", *options, "-o", folder / "kept")
    assert status == 0, errors
    return folder


@pytest.fixture
def kept(folders, monkeypatch):
    """The second fit, which nothing may fit again."""
    monkeypatch.setattr(refit, "fitted", None)
    return pf.load(folders / "kept")


def test_the_kept_fit_lists_the_rows_that_it_lacks_and_serves_other_commands(kept, rows):
    inside = (separation(rows.l, rows.b, 358, -60) <= 0.8) | (
        separation(rows.l, rows.b, 2, -60) <= 0.8
    )
    assert set(kept.dropped["reason"]) == {"behind an object"}
    assert set(kept.dropped["row"]) >= set(rows.row[inside])
    assert (
        len(kept.dropped) + len(kept.sources) == len(rows)
        and len(kept.dropped) < 1.1 * inside.sum()
    )
    table = pf.residuals(kept, rows, around=CLOUDS, **AROUND)
    assert np.median(table["rrm"][(table["object"] == "A") & inside]) == pytest.approx(30, abs=6)


def test_each_object_and_bin_gets_its_mean_with_the_shared_error(kept, rows):
    with pytest.warns(pf.FaradayWarning, match=r"no source in far \(0 to 0.4\)"):
        table = pf.regions(kept, rows, around=CLOUDS, **AROUND)
    assert table["object"].tolist() == ["A", "A", "B", "B", "far", "far"]
    assert table["mean_rrm"].mask.tolist() == [False] * 4 + [True] * 2
    found, covariance = table[:4], table.meta["covariance"]
    miss = np.asarray(found["mean_rrm"]) - [30, 30, 0, 0]
    assert miss @ np.linalg.solve(covariance, miss) < 16
    np.testing.assert_allclose(np.sqrt(covariance.diagonal()), found["mean_rrm_err"])
    assert covariance[0, 1] > 0.4 * np.prod(found["mean_rrm_err"][:2])

    # The foreground's part is the spread of the mean of joint draws, whose weights are about equal.
    ring = (separation(rows.l, rows.b, 2, -60) - 0.6) ** 2 < 0.04
    draws = kept.draw(
        SkyCoord(rows.l[ring], rows.b[ring], unit="deg", frame="galactic"), 2000
    ).value
    assert found["n"][3] == ring.sum()
    assert found["foreground_err"][3] == pytest.approx(draws.mean(axis=1).std(), rel=0.12)


def test_an_objects_own_scatter_widens_its_error_and_a_skewed_signal_is_kept(kept, rows):
    inside = np.flatnonzero(separation(rows.l, rows.b, 2, -60) < 0.8)
    rough, skewed = rows.rm.copy(), rows.rm.copy()
    rough[inside] += np.random.default_rng(0).normal(0, 40, len(inside))
    skewed[inside[::10]] -= 300
    plain, rough, skewed = (
        pf.regions(kept, replace(rows, rm=rm), CLOUDS[1:2], scale="deg", bins=[0, 0.8])[0]
        for rm in (rows.rm, rough, skewed)
    )
    assert rough["scatter"] == pytest.approx(40, rel=0.25)
    added = rough["mean_rrm_err"] ** 2 - plain["mean_rrm_err"] ** 2
    assert added == pytest.approx(rough["scatter"] ** 2 / len(inside), rel=0.2)
    assert skewed["mean_rrm"] - plain["mean_rrm"] == pytest.approx(-30, abs=5)


@pytest.mark.oldest
def test_ds9_regions_and_a_moc_hold_the_sources_of_their_shapes(tmp_path):
    rng = np.random.default_rng(0)
    l, b = rng.uniform(-40, 40, 5000) % 360, rng.uniform(-89, -40, 5000)
    (path := tmp_path / "clouds.reg").write_text(
        "galactic\ncircle(358,-60,12) # text={ring}\n-circle(358,-60,5)\n"
        "polygon(10,-45,30,-45,30,-50,10,-50)\n"
    )
    outlines, distance = read_outlines(path), separation(l, b, 358, -60)
    ring, box = outlines.holding(unit_vectors(l, b))
    assert outlines.names == ["ring", "region 3"]
    np.testing.assert_array_equal(ring, (distance > 5) & (distance < 12))
    assert np.sum(box != ((np.abs(l - 20) < 10) & (np.abs(b + 47.9) < 2.5))) < 0.15 * box.sum()

    centre = SkyCoord(358, -60, unit="deg", frame="galactic").icrs
    moc = MOC.from_cone(centre.ra, centre.dec, radius=12 * u.deg, max_depth=10)
    moc.save(str(tmp_path / "cone.fits"), format="fits")
    for source in moc, tmp_path / "cone.fits":
        inside = read_outlines(source).near(unit_vectors(l, b))
        assert inside[distance < 12].all() and not inside[distance > 12.2].any()


def test_the_command_takes_drawn_regions_and_writes_its_three_files(
    run, folders, kept, rows, tmp_path
):
    (path := tmp_path / "a.reg").write_text(
        "galactic\ncircle(358,-60,0.8) # text={A}\ncircle(358,-60,0.4)\n"
    )
    command = (
        "regions",
        folders / "kept",
        folders / "rows.fits",
        "--around",
        path,
        "-o",
        tmp_path / "out",
    )
    status, printed, errors = run(*command)
    assert status == 0, errors
    table, listed = (
        Table.read(tmp_path / "out/regions.ecsv"),
        pf.regions(kept, rows, CLOUDS[:1], scale="deg", bins=[0, 0.8]),
    )
    assert table["mean_rrm"][0] == pytest.approx(listed["mean_rrm"][0])
    assert f"{table['mean_rrm'][0]:.3f}" in printed
    covariance = np.loadtxt(tmp_path / "out/covariance.txt")
    assert covariance[0, 1] > 0.8 * np.prod(table["mean_rrm_err"])
    assert (tmp_path / "out/regions.png").stat().st_size > 10_000
    assert run(*command)[0] == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("image\ncircle(5,5,2)\n", "is in pixels"),
        ("galactic\npoint(358,-60)\n", "has no area"),
        ("galactic\ncircle(100,60,1)\n", "no source of the sample lies in any region"),
        ("galactic\ncircle(0,-60,10)\n", "only 0 of the fit's sources lie beyond"),
        ("nothing\n", "holds no region"),
    ],
)
def test_a_useless_region_is_refused(kept, rows, tmp_path, text, message):
    (path := tmp_path / "a.reg").write_text(text)
    with warnings.catch_warnings(), pytest.raises(pf.InputError, match=message):
        warnings.simplefilter("ignore")
        pf.regions(kept, rows, path)
