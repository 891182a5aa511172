"""Lists of objects: their scales, what is left out, and what is refused."""

import astropy.units as u
import numpy as np
import pytest
from astropy.cosmology import Planck18
from astropy.table import Table

import ppl_faraday as pf
from ppl_faraday.catalog.objects import ObjectList, read_objects


@pytest.fixture
def clusters():
    columns = {
        "label": ["=A1", "", "C", "D", "E", "F"],
        "l": [10, 20, 30, 40, 50, np.nan],
        "b": [50.0] * 6,
        "z": [0.003, 0.5, -1, 0, 0.1, 0.1],
        "R500": [700, 1200, 900, 900, -1, 900],
        "size": [2.0, 3, 4, 5, 0, 6],
    }
    return Table(columns, units={"R500": "kpc"})


def test_a_length_becomes_the_angle_at_each_redshift(clusters):
    objects = read_objects(ObjectList(clusters, "R500"))
    expected = [700, 1200] * u.kpc / Planck18.angular_diameter_distance([0.003, 0.5])
    assert objects.unit == pytest.approx(expected.to_value(""), rel=1e-5)
    assert read_objects(ObjectList(clusters, "Mpc")).unit[:2] * [0.7, 1.2] == pytest.approx(
        objects.unit
    )
    assert objects.name.tolist() == ["=A1", "row 2"]


def test_objects_that_lack_what_the_scale_needs_are_counted(clusters):
    objects = read_objects(ObjectList(clusters, "R500"))
    assert objects.left_out == {"no position": 1, "no usable radius": 1, "no usable redshift": 2}
    assert "left out 4 of 6 objects" in objects.warnings[-1]
    by_angle = read_objects(ObjectList(clusters, "size", units={"radius": "arcmin"}))
    assert by_angle.row.tolist() == [0, 1, 2, 3]
    assert np.degrees(by_angle.unit) * 60 == pytest.approx([2, 3, 4, 5])
    assert np.isnan(by_angle.redshift).tolist() == [False, False, True, True]


@pytest.mark.parametrize("heading", ["r500 [mpc]", "R500 (MPC)"])
def test_a_radius_may_have_its_unit_in_its_heading_in_any_case(clusters, heading):
    expected = read_objects(ObjectList(clusters, "R500")).unit
    clusters[heading] = clusters.columns.pop("R500").value / 1000
    assert read_objects(ObjectList(clusters, "R500")).unit == pytest.approx(expected)


def test_objects_have_cuts_of_their_own(clusters):
    objects = read_objects(ObjectList(clusters, "deg", where="z > 0.05 and l < 30"))
    assert (objects.row.tolist(), objects.left_out) == ([1], {"cut by --object-where": 5})


def test_the_inclination_is_that_of_a_thin_disc(clusters):
    clusters["MajAx"], clusters["MinAx"] = 4.0, [4, 2, 5, -1, 2, 2]
    objects = read_objects(ObjectList(clusters, "deg", needs=("inclination",)))
    np.testing.assert_allclose(objects.inclination, [0, 60, np.nan, np.nan, 60])


@pytest.mark.parametrize(
    ("asked", "remedy"),
    [
        ({"scale": "size"}, "has no unit. Give its unit, as in --object-unit radius=arcmin"),
        ({"scale": "size", "units": {"radius": "Jy"}}, "neither an angle nor a length"),
        ({"scale": "R200"}, "no column 'R200' for --scale"),
        ({"scale": "label"}, "does not hold numbers"),
        ({"scale": "kpc", "where": "z < 0"}, "no usable object"),
        ({"scale": "deg", "where": "mass > 1"}, "--object-where needs a column 'mass'"),
        ({"scale": "deg", "columns": {"l": "glong"}}, "--object-column l=NAME"),
        ({"scale": "deg", "columns": {"mass": "z"}}, "--object-column does not know 'mass'"),
        ({"scale": "deg", "needs": ("position_angle",)}, "--object-column position_angle=NAME"),
    ],
)
def test_a_refusal_says_what_to_change(clusters, asked, remedy):
    with pytest.raises(pf.InputError, match=remedy):
        read_objects(ObjectList(clusters, **asked))


def test_a_length_needs_redshifts(clusters):
    with pytest.raises(pf.InputError, match="--object-column redshift=NAME"):
        read_objects(ObjectList(clusters["l", "b"], "kpc"))


def test_real_lists(data_dir):
    clusters = read_objects(ObjectList(data_dir / "objects" / "mcxc.fits", "R500"))
    coma = clusters.name.tolist().index("J1259.7+2756")
    assert len(clusters) == 1743 and np.degrees(clusters.unit[coma]) == pytest.approx(
        0.66, abs=0.03
    )
    asked = ObjectList(
        data_dir / "objects" / "OpenNGC.csv", "kpc", "Type == 'G'", needs=("inclination",)
    )
    galaxies = read_objects(asked)
    edge_on = galaxies.name.tolist().index("NGC4565")
    assert galaxies.b[edge_on] == pytest.approx(86.44, abs=0.01)
    assert galaxies.inclination[edge_on] > 75 and 130 < galaxies.position_angle[edge_on] < 140
