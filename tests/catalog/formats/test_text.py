"""A text file as people save it gives the same rows as a clean one, or a clear refusal."""

import numpy as np
import pytest

from ppl_faraday.catalog.read import read_catalog, read_positions
from ppl_faraday.errors import FaradayWarning, InputError

HEADER = "l,b,rm,rm_err\n"
BODY = "10.5,-20.25,-12.5,1.5\n200.125,45,1234.5,2\n"
CLEAN = HEADER + BODY
EXPECTED = [[10.5, -20.25, -12.5, 1.5], [200.125, 45, 1234.5, 2]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "decimal commas in quotes": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "grouped with points": GERMAN.replace("1234", "1.234"),
    "grouped with commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "unicode minus": CLEAN.replace("-", "−"),
    "fortran": CLEAN.replace("1234.5", "1.2345D+03"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,,\n\n"),
    "title": "Table 2, RM and l, b of 2 sources in 2024\n\n" + CLEAN,
    "title above spaces": "RM at l and b\n" + CLEAN.replace(",", " "),
    "comments": "# l, b in deg\n" + HEADER + "# first night\n" + BODY + "# end\n",
    "commented header": "# my sources\n# " + CLEAN.replace(",", "  "),
    "separator hint": "sep=;\n" + GERMAN,
    "padding": CLEAN.replace(",", " , "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "tabs for alignment": HEADER.replace(",", "\t\t") + BODY.replace(",", "\t"),
    "units in names": "GLON (deg),GLAT [deg],RM (rad/m²),RM error (rad m^-2)\n" + BODY,
    "units in spaced names": ("l [deg],b [deg],RM (rad m-2),e_RM\n" + BODY).replace(",", " "),
    "row of units": HEADER + "deg,deg,rad/m2,rad/m2\n" + BODY,
    "markdown": "| l | b | rm | rm_err |\n|---|---|---|---|\n|"
    + BODY.replace(",", "|").replace("\n", "|\n|"),
    "dashes for units": HEADER + "-,-,-,-\n" + BODY,
    "fenced": "```csv\n" + CLEAN + "```\n",
    "joined files": HEADER + BODY.replace("\n", "\n\ufeff" + HEADER, 1),
    "pandas index": "," + HEADER + "0," + BODY.replace("\n", "\n1,", 1),
    "note over two lines": "note," + HEADER + '"see\nabove",' + BODY.replace("\n", "\n,", 1),
    "aligned with a gap": "name  l       b      rm     rm_err\n"
    "3C 48 10.5    -20.25 -12.5  1.5\n      200.125 45     1234.5 2\n",
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "a.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_catalog(path, **options)

    return read


def values(catalog):
    return np.c_[catalog.l, catalog.b, catalog.rm, catalog.rm_err].tolist()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("way", SAVED)
def test_same_rows_however_saved(read, way):
    assert values(read(SAVED[way])) == EXPECTED


def test_legacy_code_page_is_read_with_a_warning(read):
    with pytest.warns(FaradayWarning, match="Windows-1252"):
        catalog = read("l,b,rm,rm_err,catalog\n1,2,3,4,Müller\n".encode("cp1252"))
    assert catalog.catalog.tolist() == ["Müller"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (GERMAN.replace(";", ","), "line 2 has 8 fields.*decimal commas"),
        ("l;b;rm;rm_err\n10;20;1,234;2\n", "row 1 has '1,234' in column 'rm'.*thousands"),
        ("l;b;rm;rm_err\n10,5;20;1.234;2\n11;20;7;2\n", "row 1 has '1.234'.*thousands"),
        ("l;b;rm;rm_err\n10,5;20;1.234;2\n11;20;7,5;2\n", "row 1 has '1.234'.*thousands"),
        (CLEAN + "10,20,30\n", "line 4 has only 3 fields"),
        ("l b rm rm_err flux\n1 2 3 4 5\n10 20 30 40\n", "line 3 has 4 fields"),
        ('id,l,b,rm,rm_err\n"a,1,2,3,4\nb,5,6,7,8\n', "line 2 opens a quotation"),
        ("l,b,rm,rm,rm_err\n1,2,3,4,5\n", "could each be rm"),
        (CLEAN.encode("utf-16-be"), "UTF-16 without a byte-order mark"),
        (BODY, "no header line.*--column"),
        ("x,y,rm,rm_err\n" + BODY, "no column for the position.*x, y, rm, rm_err"),
        (HEADER + "1,2,high,4\n", "row 1 has 'high' in column 'rm'"),
        (CLEAN + "#Table\tsecond\n" + CLEAN, "second table starts at line 4"),
    ],
)
def test_ambiguous_text_is_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_other_cells_settle_what_a_comma_means(read):
    assert read("l;b;rm;rm_err\n10,5;20;1,234;2\n").rm.tolist() == [1.234]
    assert read('l,b,rm,rm_err\n10.5,20,"1,234",2\n').rm.tolist() == [1234]


@pytest.mark.parametrize("cell", ["", "nan", "N/A", "--", "#N/A", "inf", "1e20", "<5", "1_0"])
@pytest.mark.parametrize("clean", [CLEAN, GERMAN])
def test_an_unusable_rm_costs_only_its_row(read, clean, cell):
    with pytest.warns(FaradayWarning):
        catalog = read(clean + clean[1].join(["30", "40", cell, "1"]))
    assert values(catalog) == EXPECTED
    assert list(catalog.dropped["row", "reason"][0]) == [2, "missing or unusable RM"]


def test_a_first_row_with_gaps_is_not_taken_for_a_title(read):
    with pytest.warns(FaradayWarning, match="Left out 1 of 3"):
        assert values(read(HEADER + "5,,,\n" + BODY)) == EXPECTED
    numbered = {"l": 3, "b": 4, "rm": 5, "rm_err": 6}
    with pytest.warns(FaradayWarning, match="Left out 1 of 2"):
        read("a,x,1,2,,\nb,y,5,6,7,8\n", columns=numbered)


def test_a_row_of_units_is_obeyed_or_reported(read):
    assert read(HEADER + "arcmin,arcmin\n60,120,3,4\n").b == 2
    with pytest.warns(FaradayWarning, match="ignored the units on line 2"):
        assert read("id l b rm rm_err\nrad rad\nx 1 0.5 3 4\n").l == 1


def test_skipped_lines_are_noted(read):
    notes = read("My sources\n" + CLEAN + "#1,2,3,4\n").notes
    assert "1 line of text above" in notes[0]
    assert "1 row of numbers marked as a comment" in notes[1]


def test_ragged_rows_without_a_header(read):
    text = "10.5 -20.25 -12.5 1.5\n200.125 45 1234.5 2 7 8\n"
    with pytest.warns(FaradayWarning, match="fewer than 6 fields in 1 row"):
        assert values(read(text, columns={"l": 1, "b": 2, "rm": 3, "rm_err": 4})) == EXPECTED
    with pytest.raises(InputError, match="line 1 has only 4 fields"):
        read(text, columns={"l": 1, "b": 2, "rm": 5, "rm_err": 6})


def test_sexagesimal_fields_between_spaces(read):
    row = "01 30 00 -00 30 00 5 1\n"
    expected = values(read("ra,dec,rm,rm_err\n22.5,-0.5,5,1\n"))
    assert values(read("ra dec rm rm_err\n" + row)) == expected
    columns = {"ra": "1,2,3", "dec": "4,5,6", "rm": 7, "rm_err": 8}
    assert values(read(row, columns=columns)) == expected


@pytest.mark.parametrize("separator", [", ", ";", "\t", " | "])
def test_spaces_in_names_and_cells_do_not_separate(read, separator):
    rows = ["name,l,b,RM", "NVSS J1 2 0,10.5,20,3.5 ± 1", "NVSS J1 2 1,30.5,40,-7 ± 2"]
    text = "Table 1: my sources\n" + "\n".join(rows).replace(",", separator)
    assert values(read(text)) == [[10.5, 20, 3.5, 1], [30.5, 40, -7, 2]]


def test_other_columns_keep_their_meaning(tmp_path):
    (tmp_path / "a.csv").write_text("id;l;b;z;n\n007;10;20;0,5;3\n010;30;40;;4\n")
    table, _, _ = read_positions(tmp_path / "a.csv")
    assert [table[name].tolist() for name in ("id", "z", "n")] == [
        ["007", "010"],
        [0.5, None],
        [3, 4],
    ]
