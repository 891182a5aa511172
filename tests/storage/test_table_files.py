"""Users' own columns come back as they were, in every format, or the error names one that would."""

import csv
import json

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, Table
from astropy.time import Time
from numpy.testing import assert_allclose

from ppl_faraday.catalog.read import read_positions
from ppl_faraday.catalog.values import as_text
from ppl_faraday.storage.table_files import write_table_file

pytestmark = [pytest.mark.oldest, pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")]

ENDINGS = ["csv", "ecsv", "fits", "vot"]
TEXT = """name,ra,dec,flux,note,rm,rm_err,catalog
1.10,12:29:00.0,-00:30:00,0.50,=1+1,-1.20,1,=2+2
1.1,01:00:00.0,+45:45:00,1e3,@SUM(1),2.50,1,Müller
007,,,,-1+1,3,1,+x
"""


def cells(path):
    return list(csv.reader(path.read_text(encoding="utf-8").splitlines()))


def test_text_comes_back_as_written_and_stays_text(run, saved_fit, tmp_path):
    (given := tmp_path / "in.csv").write_text(TEXT, encoding="utf-8")
    expected = [[f"'{c}" if c[:2] in ["=1", "=2", "@S", "+x"] or c == "-1+1" else c for c in row]
                for row in cells(given)]  # fmt: skip
    status, _, err = run("query", saved_fit, "--table", given, "-o", tmp_path / "a.csv")
    assert (status, "row 3 has no certain position" in err) == (0, True)
    assert [row[:8] for row in cells(tmp_path / "a.csv")] == expected
    assert [bool(row[8]) for row in cells(tmp_path / "a.csv")] == [True, True, True, False]
    assert read_positions(tmp_path / "a.csv")[0]["note"].tolist() == ["=1+1", "@SUM(1)", "-1+1"]

    assert run("residuals", saved_fit, given, "-o", tmp_path / "b.csv")[0] == 0
    assert [row[:8] for row in cells(tmp_path / "b.csv")] == expected[:3]
    assert run("query", saved_fit, "--rms", given, "-o", tmp_path / "c.csv")[0] == 0
    assert {"1.10", "0.50", "'=1+1", "'=2+2"} < set(cells(tmp_path / "c.csv")[1])
    assert run("inspect", given, "--dropped", tmp_path / "d.csv")[0] == 0
    assert "'+x" in cells(tmp_path / "d.csv")[1]


def test_new_rms_keep_their_own_columns_that_share_a_name_with_the_answer(run, saved_fit, tmp_path):
    text = "l,b,RM,rm_err,phi,row,phi_e_samples\n10,20,1.50,2,7,0.5,a\n30,40,3,2,8,1.5,b\n"
    (given := tmp_path / "in.csv").write_text(text)
    for out in tmp_path / "out.ecsv", tmp_path / "out.fits":
        status, _, err = run("query", saved_fit, "--rms", given, "--samples", 2, "-o", out)
        assert (status, "kept as 'input_phi'" in err) == (0, True)
        table = Table.read(out)
        kept = {name: table[name].tolist() for name in table.colnames if name.startswith("input_")}
        assert kept == {
            "input_phi": [7, 8],
            "input_row": [0.5, 1.5],
            "input_phi_e_samples": ["a", "b"],
        }


@pytest.mark.parametrize("ending", ENDINGS)
def test_every_format_keeps_names_blanks_and_the_frame(run, saved_fit, ending, tmp_path):
    (given := tmp_path / "in.csv").write_text("# equinox = B1950\n" + TEXT, encoding="utf-8")
    out = tmp_path / f"out.{ending}"
    assert run("query", saved_fit, "--table", given, "-o", out)[0] == 0
    table, l, _ = read_positions(out)
    assert [str(name) for name in table["name"]] == ["1.10", "1.1", "007"]
    assert str(table["catalog"][1]) == "Müller"
    assert_allclose(l, read_positions(given)[1])
    assert np.isnan(np.ma.filled(table["phi"], np.nan)).tolist() == [False, False, True]


@pytest.mark.parametrize("ending", [*ENDINGS, "json", "screen"])
def test_astropys_own_columns(run, saved_fit, small_fit, ending, tmp_path):
    sky = SkyCoord([10, 200], [20, -30], unit="deg", frame="fk4")
    table = Table({"at": sky, "when": Time(["2020-01-01"] * 2), "flux": [1, 2] * u.Jy})
    table["seen"] = MaskedColumn([True, False], mask=[True, False])
    table.write(tmp_path / "in.ecsv")
    out = tmp_path / f"out.{ending}"
    options = {"json": ["--json"], "screen": []}.get(ending, ["-o", out])
    status, text, _ = run("query", saved_fit, "--table", tmp_path / "in.ecsv", *options)
    phi = small_fit.query(sky).phi.value
    assert status == 0
    if ending == "screen":
        assert f"{phi[0]:.3f}" in text
    else:
        rows = json.loads(text) if ending == "json" else Table.read(out)
        assert_allclose([row["phi"] for row in rows], phi)
        assert rows[0]["seen"] is None or np.ma.is_masked(rows[0]["seen"])


@pytest.mark.parametrize(
    ("columns", "ending"), [({"RM (rad m⁻²)": [1.0]}, "fits"), ({"spectrum": [[1.0, 2]]}, "csv")]
)
def test_what_a_format_cannot_hold_is_refused_with_one_that_can(
    run, saved_fit, columns, ending, tmp_path
):
    Table({"l": [1.0], "b": [2.0], **columns}).write(tmp_path / "in.ecsv")
    command = "query", saved_fit, "--table", tmp_path / "in.ecsv", "-o"
    status, _, err = run(*command, tmp_path / f"out.{ending}")
    assert (status, ".ecsv instead" in err) == (2, True)
    assert [path.name for path in tmp_path.iterdir()] == ["in.ecsv"]
    assert run(*command, tmp_path / "out.ecsv")[0] == 0
    assert Table.read(tmp_path / "out.ecsv").colnames[2] == next(iter(columns))


def test_decimal_commas_come_back_as_points(run, saved_fit, tmp_path):
    (given := tmp_path / "in.csv").write_text("l;b;rm;rm_err\n150,125;32,25;1.234,50;1,25\n")
    assert run("residuals", saved_fit, given, "-o", tmp_path / "out.csv")[0] == 0
    assert cells(tmp_path / "out.csv")[1][:4] == ["150.125", "32.25", "1234.50", "1.25"]
    assert read_positions(tmp_path / "out.csv")[1].tolist() == [150.125]


WORDS = [
    "a b",
    "None",
    "#1",
    "% x",
    "//y",
    "=1+1",
    "'=1",
    "'#",
    "x,y",
    'say "hi"',
    "Müller",
    "007",
    "N/A",
]
TYPES = ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "f4", "f8"]


def random_column(kind, rng):
    """Values that include a type's limits, and those that libraries use for a null."""
    if kind == "text":
        return np.array(["word", *rng.choice(WORDS, 7)])
    if kind == "?":
        return rng.random(8) < 0.5
    if kind[0] == "f":
        return rng.choice([0, -1.5, 1e20, 1e-30, 999999, np.pi, 150.125], 8).astype(kind)
    limits = np.iinfo(kind)
    nulls = [int(np.array(999999).astype(kind)), 0, 1, limits.min, limits.max]
    return rng.choice(np.array(nulls, kind), 8)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("ending", ENDINGS)
def test_whatever_we_write_we_read_back(ending, seed, tmp_path):
    rng, table = np.random.default_rng(seed), Table()
    for kind in "text", *TYPES:
        for name, blank in (f"all_{kind}", 0), (f"some_{kind}", 0.3):
            mask = np.append(False, rng.random(7) < blank)
            table[name.replace("?", "flag")] = MaskedColumn(random_column(kind, rng), mask=mask)
    table["l"], table["b"] = rng.uniform(0, 90, (2, 8))
    write_table_file(table, path := tmp_path / f"out.{ending}")
    found = read_positions(path)[0]
    assert found.colnames == table.colnames
    for name, column in table.columns.items():
        if column.dtype.kind in "Ub":  # text has no null but the empty cell, and CSV no flags
            assert as_text(found[name]).tolist() == as_text(column).tolist(), name
        else:
            back = np.ma.masked_invalid(found[name]).astype(column.dtype)
            assert back.tolist() == column.tolist(), name
