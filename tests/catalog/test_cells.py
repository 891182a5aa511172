"""A cell or a heading is understood whole, or named, in catalogues, samples and objects alike."""

import datetime

import numpy as np
import openpyxl
import pytest
from astropy.table import Table
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont

import ppl_faraday as pf
from ppl_faraday.catalog import covariates
from ppl_faraday.catalog.measurements import Numbers
from ppl_faraday.catalog.objects import ObjectList, read_objects
from ppl_faraday.catalog.units import RM_UNIT

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)

# A value v and its error e have two decimals, and n is that error in the last digits.
WITH_ERRORS = [
    "{v} ± {e}",
    "{v}+/-{e}",
    "{v}({n})",
    "{v} +{e} -{e}",
    "${v}\\pm{e}$",
    "${v}^{{+{e}}}_{{-{e}}}$",
    "\\textbf{{{v}}} $\\pm$ {e}",
]
MARKS = ["", "*", "†", "^a", "¹", "$^{\\rm b,c}$", "\\textsuperscript{2}"]
UNITS = {"": 1, " rad/m2": 1, " rad m⁻²": 1, " rad/cm2": 1e4}
HEADINGS = {"RM": 1, "RM [rad/m^2]": 1, "RM (10^3 rad/m2)": 1e3, "RM (×10⁻² rad m⁻²)": 0.01}
HUNDREDTHS, ERRORS = st.integers(-90_000, 90_000), st.integers(1, 9000)


def written(form, value, error, minus="-"):
    return form.format(v=f"{value / 100:.2f}".replace("-", minus), e=f"{error / 100:.2f}", n=error)


def read(cell):
    found = Numbers.of(Table({"x": [cell]})["x"])
    found.convert(RM_UNIT)
    return found


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "table").write_text(text, encoding="utf-8")
        return tmp_path / "table"

    return save


def latex(*rows):
    return "\\begin{tabular}{cccc}\n" + " \\\\\n".join(rows) + "\\\\\n\\end{tabular}"


@seeded
@given(
    HUNDREDTHS, ERRORS, *map(st.sampled_from, (WITH_ERRORS, "-−–", [*UNITS], MARKS, [*HEADINGS]))
)
def test_any_value_error_and_unit_read_back(value, error, form, minus, unit, mark, heading):
    assume(not (unit.endswith("²") and mark == "¹"))  # which would be the power −21
    cell = written(form, value, error, minus) + unit + mark
    catalog = pf.read_catalog(Table({"l": [10], "b": [20], heading: [cell]}))
    scale = (UNITS[unit] if unit else HEADINGS[heading]) / 100
    assert_allclose([catalog.rm[0], catalog.rm_err[0]], [value * scale, error * scale])


@seeded
@given(HUNDREDTHS, ERRORS, st.sampled_from(["{v}", *WITH_ERRORS]), st.data())
def test_no_inserted_character_changes_a_number_silently(value, error, form, data):
    """But for those with which numbers are written, since they can make another true number."""
    cell = written(form, value, error)
    place = data.draw(st.integers(0, len(cell)))
    for character in "akhmx²¹⁻*†^_~<≥%°'\":;/\\|()[]{}$&#?!= \u00a0\u200bé½":
        found = read(cell[:place] + character + cell[place:])
        if not (found.unreadable[0] or found.warnings):
            assert found.values[0] == value / 100, character
            assert found.errors is None if form == "{v}" else found.errors[0] == error / 100


@pytest.mark.parametrize(
    ("cell", "value", "error"),
    [
        ("-120(15)", -120, 15),
        ("2,5 ± 0,5", 2.5, 0.5),
        ("7 +2 -1", 7, 1.5),
        ("(1.2 ± 0.3) × 10³", 1200, 300),
        ("$1.25(3)\\times10^{2}$", 125, 3),
        ("\\textendash4.5$^a$ $\\pm$ 1", -4.5, 1),
    ],
)
def test_other_ways_to_write_an_error(cell, value, error):
    assert_allclose([read(cell).values[0], read(cell).errors[0]], [value, error])


@pytest.mark.parametrize(
    "cell",
    [
        "12.5 (3)",
        "(12)",
        "10³",
        "1.2 ± 0.3 × 10³",
        "\\neg5",
        "4\\textsubscript{1}",
        "\\mine{4}5",
        "~5",
        "5 Jy",
        "±3",
    ],
)
def test_a_cell_with_two_meanings_or_a_rest_is_named(cell):
    table = Table({"l": [10, 20], "b": [5, 5], "rm": ["1", cell], "rm_err": [1, 1]})
    catalog = pf.read_catalog(table)
    assert catalog.rm.tolist() == [1]
    assert f"row 2 has {cell!r} in column 'rm'" in catalog.warnings[0]


@pytest.mark.parametrize(
    ("cell", "expected", "said"),
    [
        ("0.5 ± 0.1", 0.5, ""),
        ("0.5²", 0.5, "footnote mark"),
        ("≥0.5", np.nan, "a limit"),
        ("-999", np.nan, "a placeholder"),
        ("0.5?", np.nan, "not a number"),
    ],
)
def test_every_kind_of_table_reads_a_cell_alike(saved, cell, expected, said):
    path = saved(f"l,b,rm,rm_err,z\n10,5,1,1,1\n20,5,2,1,2\n30,5,3,1,{cell}\n")
    catalog = pf.read_catalog(path, columns={"rm": "z"})
    sample = covariates.redshifts(pf.read_catalog(path), "z")
    objects = read_objects(ObjectList(path, "deg"))
    found = [np.append(catalog.rm, np.nan)[2], sample.floats[2], objects.redshift[2]]
    assert_array_equal(found, [expected] * 3)
    for warnings in catalog.warnings, sample.warnings, objects.warnings:
        assert said in warnings[0] and "row 3" in warnings[0] if said else not warnings


def test_latex_keeps_signs_limits_and_citations(saved):
    rows = [
        r"\citep[see][]{2001A&A...1..2Z} & 10 & 5 & \textendash8\textsuperscript{3} & 1",
        r"\mine{A&B} & 20 & 5 & $\mathbf{-2}$ & \phantom{0}2\tablenotemark{a}",
        r"\shortstack{a\\b} & 30 & 5 & $\leq 70$ & 3",
    ]
    catalog = pf.read_catalog(saved(latex(r"name & l & b & RM$^{\rm a}$ & e\_RM", *rows)))
    assert (catalog.rm.tolist(), catalog.rm_err.tolist()) == ([-8, -2], [1, 2])
    assert catalog.source_id[0] == "2001A&A...1..2Z"
    with pytest.raises(pf.InputError, match="as LaTeX"):
        pf.read_catalog(saved(latex("l & b & RM & dRM", "10 & 5 & {1 & 1", "20 & 5 & 2 & 1")))


def test_a_column_of_limit_flags_counts(saved):
    path = saved("l,b,l_RM,RM,e_RM,l_z,z\n10,5,,1,1,,1\n20,5,>,2,1,,2\n30,5,,3,1,<,3\n")
    catalog = pf.read_catalog(path)
    assert catalog.rm.tolist() == [1, 3] and "limit by the column 'l_RM'" in catalog.warnings[0]
    assert_array_equal(covariates.redshifts(catalog, "z").floats, [1, np.nan])
    assert_array_equal(read_objects(ObjectList(path, "deg")).redshift, [1, 2, np.nan])


@pytest.mark.parametrize("names", ["E_RM,e_RM", "+err,-err", "RM_err_lo,RM_err_hi", "+,-"])
def test_two_columns_of_errors_are_averaged(saved, names):
    path = saved(f"l,b,RM,{names}\n10,5,7,4,2\n20,5,8,1,-2\n")
    assert pf.read_catalog(path).rm_err.tolist() == [3, 1.5]


def test_a_sheets_superscripts_times_and_summaries(tmp_path):
    book, raised = openpyxl.Workbook(), TextBlock(InlineFont(vertAlign="superscript"), "2")
    book.active.append(["name", "l", "b", "RM", "e_RM"])
    book.active.append(["A", 10, 30.5 / 24, CellRichText("35", raised), 1])
    book.active.append(["B", 20, datetime.timedelta(hours=60, minutes=15), 4, 1])
    book.active["C2"].number_format = "h:mm:ss"
    for label in "Average", "St. dev.", "Max":
        book.active.append([label, 15, 45, 20, 1])
    book.save(tmp_path / "a.xlsx")
    catalog = pf.read_catalog(tmp_path / "a.xlsx")
    assert (catalog.b.tolist(), catalog.rm.tolist()) == ([30.5, 60.25], [35, 4])


@pytest.mark.parametrize(
    ("heading", "cell", "unit"),
    [
        ("R/arcmin", "3", None),
        ("R_arcsec", "180", None),
        ("R (0.1 arcmin)", "30", None),
        ("R", "3′", None),
        ("R", "180 ± 5 arcsec", None),
        ("logR (arcmin)", str(np.log10(3)), None),
        ("logd25", str(np.log10(30)), None),
        ("R", str(np.log10(30)), "dex(0.1 arcmin)"),
    ],
)
def test_a_radius_in_any_unit(heading, cell, unit):
    table = Table({"l": [10], "b": [20], heading: [cell]})
    table[heading].unit = unit
    assert_allclose(np.degrees(read_objects(ObjectList(table, heading)).unit) * 60, 3)


def test_viziers_brackets_mean_a_logarithm(saved):
    path = saved("#Column\tD\t(F4.2)\tDiameter\nGLON;GLAT;D\ndeg;deg;[arcmin]\n10.5;20.5;1.00\n")
    assert_allclose(np.degrees(read_objects(ObjectList(path, "D")).unit) * 60, 10)


@pytest.mark.parametrize(
    "heading", ["R (kpc, comoving)", "R (comoving Mpc)", "R_Mpc/h", "R (h^-1 Mpc)", "R_kpc_com"]
)
def test_no_part_of_a_unit_is_ignored(heading):
    table = Table({"l": [10], "b": [20], "z": [0.1], heading: [1.0]})
    with pytest.raises(pf.InputError, match="neither an angle nor a length"):
        read_objects(ObjectList(table, heading))


@pytest.mark.parametrize("heading", ["depth (thousands)", "depth [rad/m2] thousands"])
def test_the_rest_of_a_heading_is_named(heading):
    table = Table({"l": [10], "b": [20], heading: [1.0], "rm_err": [1]})
    assert "ignored 'thousands'" in pf.read_catalog(table, columns={"rm": 3}).warnings[0]


@pytest.mark.parametrize("heading", ["RM (10³)", "RM/10^3", "RM [1000 rad/m2 or so]"])
def test_a_factor_is_never_dropped(heading):
    with pytest.raises(pf.InputError, match="the unit of rm is"):
        pf.read_catalog(Table({"l": [10], "b": [20], heading: [1], "e_RM": [1]}), columns={"rm": 3})


@pytest.mark.parametrize(
    ("heading", "value"), [("Redshift (z)", 0.01), ("cz", 2997.92458), ("z [km/s]", 2997.92458)]
)
def test_redshifts_and_velocities(heading, value):
    table = Table({"l": [10], "b": [20], "rm": [1], "rm_err": [1], heading: [value]})
    rows = pf.read_catalog(table)
    assert covariates.redshift_column(rows, None).name == heading
    assert_allclose(covariates.redshifts(rows, heading).floats, 0.01)
    assert_allclose(read_objects(ObjectList(table, "kpc")).redshift, 0.01)


def test_groups_by_a_redshift_in_km_per_s_are_of_redshifts():
    table = Table({"l": [10], "b": [20], "rm": [1], "rm_err": [1], "z": [2997.92458]})
    table["z"].unit = "km/s"
    assert_allclose(covariates.column(pf.read_catalog(table), "z").floats, 0.01)


def test_a_redshift_in_a_unit_that_does_not_fit_is_refused():
    rows = pf.read_catalog(Table({"l": [1], "b": [20], "rm": [1], "rm_err": [1], "z (mag)": [2]}))
    with pytest.raises(pf.InputError, match="its unit is mag"):
        covariates.redshifts(rows, "z (mag)")


def test_placeholders_in_any_column(saved):
    path = saved("l,b,rm,rm_err,pa,mass\n10,5,-99,1,-99,9999\n20,5,2,1,-40,3\n30,-999,3,1,99,4\n")
    catalog, objects = pf.read_catalog(path), read_objects(ObjectList(path, "deg"))
    assert catalog.rm.tolist() == [-99, 2] and "'-999' in column 'b'" in catalog.warnings[0]
    assert covariates.numbers(catalog, "mass").values.tolist() == [None, 3]
    assert_array_equal(objects.position_angle, [np.nan, -40])


def test_orientations_obey_their_units_and_radians_are_noticed():
    table = Table({"l": [10, 20, 30], "b": [5] * 3, "maj (deg)": [1] * 3, "minor_axis": [30] * 3})
    asked = {"source": table, "scale": "deg", "needs": ("inclination",)}
    with pytest.raises(pf.InputError, match="--object-unit minor_axis=UNIT"):
        read_objects(ObjectList(**asked))
    assert_allclose(read_objects(ObjectList(**asked, units={"minor_axis": "'"})).inclination, 60)
    table["incl"] = [0.3, 1.0, 1.5]
    assert "looks like radians" in read_objects(ObjectList(**asked)).warnings[0]
    in_radians = read_objects(ObjectList(**asked, units={"inclination": "rad"}))
    assert_allclose(in_radians.inclination, np.degrees(table["incl"]))


@pytest.mark.parametrize(
    "text",
    [
        "objname,al2000,de2000\nFirst,2.0,-30\nSecond,3.5,10\n",
        "| group | ra | dec |\n| First | 30 | -30 |\n| Second | 52.5 | 10 |\n",
        "No.|Object Name|RA|DEC|Type\n1|First|30.0|-30.0|G\n2|Second|52.5|10.0|G\n",
        "Number of objects : 2\n\n#|identifier|typ|coord1 (ICRS,J2000/2000)|Mag V\n-|-|-|-|-\n"
        "1|First |G|02 00 00.0 -30 00 00|~\n2|Second|G|03 30 00.0 +10 00 00|12.5\n=====\n",
    ],
    ids=["HyperLeda", "bars", "NED", "SIMBAD"],
)
def test_the_layouts_of_lists_of_objects(saved, text):
    objects = read_objects(ObjectList(saved(text), "deg"))
    expected = read_objects(ObjectList(Table({"ra": [30, 52.5], "dec": [-30, 10]}), "deg"))
    assert objects.name.tolist() == ["First", "Second"]
    assert_allclose([objects.l, objects.b], [expected.l, expected.b])
