"""A sample's own columns are found, checked and named in one way, by every command."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import ppl_faraday as pf
from ppl_faraday.catalog.lookup import named
from ppl_faraday.catalog.objects import ObjectList, read_objects
from ppl_faraday.populations.sample import Question, choose

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")

Z = [0.3, 1.1, 0.07, 2.0, 0.6, 0.9]
MAGNITUDES = [17.2, 19.9, 21.3, 18.4, 16.0, 20.5]


def text_table(path, *columns):
    """Six sources with some more columns, each a name and its cells. Names may repeat."""
    usual = [
        ("ra", range(150, 210, 10)),
        ("dec", [30.5] * 6),
        ("rm", range(6)),
        ("rm_err", [1] * 6),
    ]
    rows = zip(*([name, *cells] for name, cells in [*usual, *columns]), strict=True)
    path.write_text("\n".join(",".join(map(str, row)) for row in rows))
    return path


@pytest.fixture
def groups(tmp_path):
    def sizes(*columns, **question):
        rows = pf.read_catalog(text_table(tmp_path / "in.csv", *columns))
        sample = choose(rows, Question(**question))
        found = dict(zip(sample.groups.names, np.bincount(sample.groups.of_row), strict=True))
        return found, sample

    return sizes


@pytest.fixture
def rest_frame(run, saved_fit, tmp_path):
    """The redshifts that `residuals` used, if any, and its messages."""

    def redshifts(*columns, options=()):
        given, out = text_table(tmp_path / "in.csv", *columns), tmp_path / "out.fits"
        status, _, err = run("residuals", saved_fit, given, "-o", out, "--overwrite", *options)
        if status or "rrm_rest" not in (table := Table.read(out, mask_invalid=False)).colnames:
            return status, err
        return np.sqrt(table["rrm_rest_err"] / table["rrm_err"]).value - 1, err

    return redshifts


@pytest.mark.parametrize(
    ("wanted", "found"),
    [("z", "z"), ("Z", "Z"), ("B", "B"), ("b", None), ("l_144", "L144"), (3, "B"), ("n#6", "n#6")],
)
def test_the_exact_name_wins_and_then_the_users_column(wanted, found):
    assert named(["Z", "z", "B", "L144", "n", "n#6"], wanted, ours=("b",)) == found


@pytest.mark.parametrize(("colnames", "wanted"), [(["n", "n#2"], "n"), (["Mass", "MASS"], "mass")])
def test_two_candidates_get_a_question(colnames, wanted):
    with pytest.raises(pf.InputError, match=r"columns 1 .* and 2 .* Which is meant"):
        named(colnames, wanted)


@pytest.mark.parametrize("name", ["b", "l", "row", "file"])
def test_a_users_column_wins_over_ours(groups, name):
    own = (name, [20, 150, 80, 220, 390, 45])
    assert groups(own, by=name, bins="0,100,500")[0] == {"0 to 100": 3, "100 to 500": 3}


def test_ours_serve_where_the_file_has_none_or_holds_the_same_in_another_unit(tmp_path):
    rows = pf.read_catalog(text_table(tmp_path / "in.csv", ("B", MAGNITUDES)))
    assert rows.column("b").tolist() == rows.b.tolist() and rows.column("B").tolist() == MAGNITUDES
    radians = Table(
        {"l": [1.0], "b": [0.5], "rm": [1], "rm_err": [1]}, units={"l": "rad", "b": "rad"}
    )
    assert pf.read_catalog(radians).column("b")[0] == pytest.approx(np.degrees(0.5))


@pytest.mark.parametrize(
    ("columns", "options", "said"),
    [
        ([("Z", [0.02] * 6), ("z", Z)], ("--redshift", "z"), "from the column z."),
        ([("z", MAGNITUDES), ("zsp", Z)], (), "did not take 'z' as the redshift"),
        ([("z [mag]", [1.5] * 6), ("z_phot", Z)], (), "from the column z_phot."),
        ([("zspec", Z)], (), "from the column zspec."),
        ([("z", [0.1] * 6), ("z", Z)], ("--redshift", 6), "from the column 6."),
    ],
)
def test_the_right_redshift_is_taken_and_named(rest_frame, columns, options, said):
    z, err = rest_frame(*columns, options=options)
    assert z == pytest.approx(Z) and said in err


def test_a_redshift_that_is_in_doubt_is_not_taken(rest_frame):
    for options in (), ("--redshift", "z"):
        status, err = rest_frame(("z", [0.1] * 6), ("z", Z), options=options)
        assert status == 2 and "Which is meant?" in err
    status, err = rest_frame(("z", MAGNITUDES))
    assert status == 0 and "there is no rest frame" in err
    assert rest_frame(("z", Z), options=("--redshift", "none"))[0] == 0


def test_a_magnitude_keeps_its_faint_rows_when_it_makes_the_groups(groups):
    assert groups(("z", MAGNITUDES), by="z", bins="15,20,25")[0] == {"15 to 20": 4, "20 to 25": 2}


def test_one_odd_cell_is_named_and_stops_no_job(rest_frame, groups, tmp_path):
    flagged = "z", [0.3, "1.1:", *Z[2:]]
    z, err = rest_frame(flagged)
    assert (
        np.isnan(z).tolist() == [False, True, *[False] * 4] and "row 2 of in.csv has '1.1:'" in err
    )
    for bins in "0,1,3", None:
        sizes, sample = groups(flagged, by="z", bins=bins)
        assert sum(sizes.values()) == 5 and "row 2 of in.csv" in sample.warnings[0]
    rows = pf.read_catalog(tmp_path / "in.csv", cleaning=pf.Cleaning(where="z > 0.5"))
    assert rows.row.tolist() == [3, 4, 5] and "row 2 has '1.1:'" in rows.warnings[0]
    objects = read_objects(ObjectList(tmp_path / "in.csv", "kpc"))
    assert len(objects) == 5 and "row 2 has '1.1:'" in objects.warnings[0]


def test_objects_check_their_guesses_too(tmp_path):
    path = text_table(tmp_path / "in.csv", ("z", MAGNITUDES), ("zspec", Z), ("PA [Jy]", Z))
    objects = read_objects(ObjectList(path, "kpc"))
    assert objects.redshift.tolist() == Z and np.isnan(objects.position_angle).all()
    assert "redshift = zspec" in objects.notes[0]


def test_labels_are_labels_in_whatever_spelling(groups):
    sizes, sample = groups(("absorber", ["None", "MgII"] * 3), by="absorber", control="None")
    assert sizes == {"MgII": 3, "None": 3} and sample.control == 1
    kinds = ["field", "Rich  cluster", "rich cluster", "field", "RICH CLUSTER", "rich cluster"]
    sizes, sample = groups(("kind", kinds), by="kind", control="Rich Cluster")
    assert sizes == {"field": 2, "rich cluster": 4} and sample.control == 1
    assert "as one group, 'rich cluster'" in sample.warnings[0]
    assert groups(("type", [1, 1, 2, 2, "2a", "2a"]), by="type")[0] == {"1": 2, "2": 2, "2a": 2}


@pytest.mark.parametrize(
    ("text", "latitudes"),
    [
        ("l,b,rm,rm_err\n120.30.00,+32.15.00.0,1,1\n10.00.00.0,-00.30.00,2,1", [32.25, -0.5]),
        ("        l      b   rm  rm_err\n3   120.5  45.25  1.5     1.0\n"
         "11  220.5 -35.50  2.5     1.0\n\n[2 rows x 4 columns]", [45.25, -35.5]),
        ("name,l,b,rm,rm_err\n#REF!,1,2,3,1\nA,4,5,6,1\n#DIV/0!,7,8,9,1\n# B,1,1,1,1", [2, 5, 8]),
        ("l,b,rm,rm_err\n1,2,3,1\n#VALUE!,5,6,1\n7,8,#NUM!,1", [2]),
    ],
)  # fmt: skip
def test_ordinary_text(tmp_path, text, latitudes):
    (tmp_path / "in.txt").write_text(text)
    rows = pf.read_catalog(tmp_path / "in.txt")
    assert rows.b.tolist() == latitudes and rows.n_dropped == 2 * ("#NUM" in text)


@pytest.mark.parametrize("names", [("fd_peak", "fd_peak_fit"), ("coarse", "fine")])
def test_selavys_fitted_peak_wins_and_is_named(run, tmp_path, names):
    ucd, table = "phys.polarization.rotMeasure", Table({"x": [150.0], "y": [-32.0]})
    table["x"].meta["ucd"], table["y"].meta["ucd"] = "pos.eq.ra;meta.main ", "pos.eq.dec;meta.main"
    for name, value, ending in zip(names, (10, 12.4), (" ", "; stat.fit "), strict=True):
        table[name], table[f"{name}_err"] = [value], [value / 20]
        table[name].meta["ucd"] = ucd + ending
        table[f"{name}_err"].meta["ucd"] = f"stat.error;{ucd}{ending}"
    table.write(path := tmp_path / "in.ecsv")
    rows = pf.read_catalog(path)
    assert (rows.rm[0], rows.rm_err[0]) == pytest.approx((12.4, 0.62))
    assert f"rm = {names[1]}, rm_err = {names[1]}_err" in run("inspect", path)[2]


def test_an_imitation_of_lotss_dr3(tmp_path):
    """As TOPCAT writes it: a VOTable in the primary HDU, and then the table."""
    plain = pf.read_catalog(text_table(tmp_path / "in.csv"))
    columns = {"RA_pol": np.arange(150.0, 210, 10), "Dec_pol": [30.5] * 6, "RM": plain.rm}
    columns |= {"RM_err": [0.1] * 6, "RM_err_snr": [0.05] * 6, "glon_pol": plain.l}
    columns |= {"glat_pol": plain.b, "RRM2022": Z, "GRM2022": Z, "z_best": Z}
    table = fits.table_to_hdu(Table(columns | {"log10_Lnu_W_Hz": [26.0] * 6}))
    described = fits.PrimaryHDU(np.frombuffer(b"<?xml version='1.0'?><VOTABLE/>", np.uint8))
    described.header["VOTMETA"] = True
    fits.HDUList([described, table]).writeto(tmp_path / "dr3.fits")
    rows = pf.read_catalog(tmp_path / "dr3.fits")
    assert rows.b == pytest.approx(plain.b) and rows.rm_err.tolist() == [0.1] * 6
    assert not rows.warnings
    sample = choose(rows, Question(law="defrost"))
    assert (sample.about["redshift"], sample.about["luminosity"]) == ("z_best", "log10_Lnu_W_Hz")
    assert np.exp(sample.columns["log_luminosity"]) == pytest.approx([0.1] * 6)


@pytest.mark.parametrize("form", ["fits", "votable"])
def test_a_name_that_is_there_twice_gets_a_question_in_any_format(tmp_path, form):
    columns = {"l": Z, "b": Z, "rm": Z, "rm_err": Z, "redshift": Z, "redshifu": MAGNITUDES}
    Table(columns).write(path := tmp_path / "in", format=form)
    twice = path.read_bytes().replace(b"'redshifu", b"'redshift")
    path.write_bytes(twice.replace(b'name="redshifu', b'name="redshift'))
    rows = pf.read_catalog(path)
    with pytest.raises(pf.InputError, match="Which is meant"):
        choose(rows, Question(law="redshift"))
    assert rows.column("6").tolist() == MAGNITUDES
