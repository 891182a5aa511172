"""Column names, units and coordinates."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, Table
from numpy.testing import assert_allclose, assert_array_equal

from ppl_faraday.catalog.matching import nearest
from ppl_faraday.catalog.read import read_catalog, read_positions
from ppl_faraday.errors import FaradayWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::ppl_faraday.FaradayWarning")


@pytest.fixture
def sky():
    rng = np.random.default_rng(1)
    return SkyCoord(rng.uniform(0, 360, 200), rng.uniform(-90, 90, 200), unit="deg")


def row(**columns):
    values = {"l": 10.0, "b": 20.0, "rm": 30.0, "rm_err": 4.0} | columns
    return Table({name: [value] for name, value in values.items() if value is not None})


def assert_at(table, sky, **options):
    _, l, b = read_positions(table, **options)
    assert SkyCoord(l, b, unit="deg", frame="galactic").separation(sky).arcsec.max() < 1e-3


def test_every_way_to_give_a_position_agrees_with_astropy(sky):
    galactic, old = sky.galactic, sky.galactic.fk4
    assert_at(Table({"RAJ2000": sky.ra.deg, "DEJ2000": sky.dec.deg}), sky)
    assert_at(Table({"RAB1950": old.ra.deg, "DEB1950": old.dec.deg}), sky)
    assert_at(Table({"Glon": galactic.l.wrap_at("180d").deg, "Glat": galactic.b.deg}), sky)
    assert_at(Table({"l": galactic.l.to("rad"), "b": galactic.b.to("arcmin")}), sky)
    assert_at(Table({"ra": sky.ra.hour, "dec": sky.dec.deg}), sky, units={"ra": "h"})
    assert_at(Table({"RA (J2000)": sky.ra.deg, "Dec (J2000)": sky.dec.deg}), sky)
    assert_at(Table([sky.dec.deg, sky.ra.deg], names=["2", "1"]), sky, columns={"ra": 2, "dec": 1})
    assert_at(Table({"where": sky}), sky)


@pytest.mark.parametrize("separator", [":", " ", "fromunit"])
def test_sexagesimal(sky, separator):
    ra, dec = sky.ra.to_string("hourangle", sep=separator), sky.dec.to_string(sep=separator)
    assert_at(Table({"ra": ra, "dec": dec}), sky)


@pytest.mark.parametrize("dec", ["-00:30:00", "−0 30", "-0°30′00″", "-0.5°", b"-00 30 00.0"])
def test_the_sign_of_zero_degrees_is_kept(dec):
    assert_at(Table({"ra": ["1:00:00"], "dec": [dec]}), SkyCoord(15, -0.5, unit="deg"))


def test_longitudes_end_below_360():
    _, l, _ = read_positions(Table({"l": [360, -1e-20, -180], "b": [0, 90, -90]}))
    assert l.tolist() == [0, 0, 180]


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        (row(b=91), {}, "row 1 has '91' in column 'b'.*-90° to 90°"),
        (row(l=400), {}, "column 'l'.*360°"),
        (row(l=np.inf), {}, "column 'l'"),
        (row(l=None, ra="25:00:00", dec=0), {}, "'25:00:00' in column 'ra'"),
        (row(l=None, ra="1:75:00", dec=0), {}, "not an angle"),
        (row(rm=None), {}, "no column for the rotation measure.*--column rm="),
        (row(rm_err=None), {}, "rm_err.*--missing-error"),
        (row(RM=1), {}, "'rm' and 'RM' could each be rm"),
        (row(vip="maybe"), {}, "'maybe' in column 'vip'"),
        (row(), {"columns": {"rm": "RM_peak"}}, "no column for rm named 'RM_peak'"),
        (row(), {"columns": {"rm": 0}}, "number from 1 to 4"),
        (row(), {"columns": {"RM_peak": "rm"}}, "does not know 'RM_peak'"),
        (row(), {"columns": {"rm": 3, "rm_err": 3}}, "both rm and rm_err"),
        (row(), {"units": {"rm": "Jy"}}, "unit of rm is 'Jy'"),
        (row(), {"units": {"l": "furlongs"}}, "unit of l is 'furlongs'"),
        (row()[:0], {}, "no rows"),
    ],
)
def test_bad_tables_are_refused(table, options, cause):
    with pytest.raises(InputError, match=cause):
        read_catalog(table, **options)


def test_a_mapping_applies_to_the_inputs_that_have_the_name():
    catalog = read_catalog([row(peak=7), row(l=50)], columns={"rm": "PEAK"})
    assert catalog.rm.tolist() == [7, 30]
    assert [record["columns"]["rm"] for record in catalog.inputs] == ["peak", "rm"]


def test_a_b_magnitude_is_not_a_latitude():
    assert read_catalog(row(B=17)).b == 20
    assert read_catalog(row(l=None, b=None, B=17, GLON=1, GLAT=2)).b == 2


def test_rm_units_are_converted_and_the_error_follows():
    table = row()
    table["rm"].unit = u.rad / u.cm**2
    catalog = read_catalog(table)
    assert_allclose([catalog.rm, catalog.rm_err], [[3e5], [4e4]])
    assert read_catalog(table, units={"rm": "rad/m^2"}).rm == 30


def test_big_endian_masked_and_byte_columns():
    table = Table({"l": np.array([1, 2], ">f4"), "b": np.array([3, 4], ">i2"), "rm": [5, 6]})
    table["rm_err"] = MaskedColumn([1, 1], mask=[False, True])
    table["catalog_name"] = np.array([" Müller ".encode(), b"x"])
    with pytest.warns(FaradayWarning, match="Left out 1 of 2"):
        catalog = read_catalog(table)
    assert catalog.catalog.tolist() == ["Müller"]
    assert catalog.l.dtype == catalog.b.dtype == np.dtype("=f8")


def test_vip_is_false_for_inputs_without_it():
    tables = [row(l=k * 10, vip=flag) for k, flag in enumerate(["TRUE", "false", 1, 0.0, None])]
    assert read_catalog(tables).vip.tolist() == [True, False, True, False, False]
    assert read_catalog(row()).vip is None


def test_the_two_positions_are_checked_against_each_other(sky):
    l, b = sky.galactic.l.deg, sky.galactic.b.deg
    table = Table({"l": l, "b": b, "ra": sky.ra.deg, "dec": sky.dec.deg})
    table["l"][3] = np.nan
    assert_at(table, sky)
    table["b"][5] = b[5] - np.sign(b[5])
    with pytest.warns(FaradayWarning, match=r"disagree.* 1 row, most in row 6 \(1.00°\)"):
        assert_array_equal(read_positions(table, columns={"l": "l"})[2][4:], table["b"][4:])
    assert_at(table, sky, columns={"ra": "ra"})


def test_radians_and_hours_are_noticed(sky):
    radians = Table({"l": sky.galactic.l.rad, "b": sky.galactic.b.rad})
    with pytest.warns(FaradayWarning, match="look like radians"):
        read_positions(radians)
    assert_at(radians, sky, units={"l": "rad", "b": "radians"})
    with pytest.warns(FaradayWarning, match="looks like hours"):
        read_positions(Table({"ra": sky.ra.hour, "dec": sky.dec.deg}))


def test_placeholders_count_as_missing_and_large_rms_stay():
    real = [-998.7, 1000, 4219, -4768, 9998, 102_708]
    table = Table({"rm": [-999, 9999, -9999.9, 999, 5, *real], "rm_err": [1] * 4 + [999] + [1] * 6})
    table["l"], table["b"] = np.arange(11), 0
    with pytest.warns(FaradayWarning, match="placeholder|Left out"):
        catalog = read_catalog(table)
    assert "'-999.0' in column 'rm'" in catalog.warnings[0]
    assert catalog.rm.tolist() == [999, *real]
    assert sorted(catalog.dropped["row"]) == [0, 1, 2, 4]
    table["rm"][5:] = np.arange(6)
    with pytest.warns(FaradayWarning, match="placeholder|Left out"):
        assert read_catalog(table).rm.max() == 5


def test_read_positions_drops_no_row():
    table, l, _ = read_positions(
        Table({"l": [5, 5], "b": [6, 6], "rm": [np.nan] * 2, "RM": [1, 2]})
    )
    assert (l.tolist(), table.colnames) == ([5, 5], ["l", "b", "rm", "RM"])
    with pytest.warns(FaradayWarning, match="row 2 has no certain position"):
        assert_array_equal(read_positions(Table({"l": [5, np.nan], "b": [6, 6]}))[2], [6, np.nan])


def test_nearest_agrees_with_astropy(sky):
    first, second = sky.galactic[:50], sky.galactic[50:]
    index, apart = nearest(first.l.deg, first.b.deg, second.l.deg, second.b.deg)
    expected, separation, _ = first.match_to_catalog_sky(second)
    assert_array_equal(index, expected)
    assert_allclose(apart, separation.arcsec)
    assert nearest([1], [2], [], [])[1] == np.inf
