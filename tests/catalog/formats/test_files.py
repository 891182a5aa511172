"""Every format gives back the rows that were written to it."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from ppl_faraday.catalog import limits
from ppl_faraday.catalog.cleaning import Cleaning
from ppl_faraday.catalog.formats.fits_table import fits_sources
from ppl_faraday.catalog.read import read_catalog
from ppl_faraday.catalog.table import TAYLOR_2009
from ppl_faraday.errors import FaradayWarning, InputError

CSV = b"l,b,rm,rm_err\n10.5,-20.25,-12.5,1.5\n200,45,30,2\n"
ROWS = st.lists(
    st.tuples(
        st.floats(7, 359.9),
        st.floats(-90, 90),
        st.floats(-900, 900),
        st.floats(0.01, 500),
        st.sampled_from(["A", "Van Eck, 2011", "2009A&A...503..409H"]),
        st.booleans(),
    ),
    min_size=1,
    max_size=8,
)


def sample():
    return Table.read(CSV.decode(), format="ascii.csv")


def fits_bytes(*hdus):
    stream = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(stream)
    return stream.getvalue()


def zipped(members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("fits", {}),
        ("votable", {}),
        ("votable", {"tabledata_format": "binary2"}),
        ("ascii.ecsv", {}),
        ("ascii.csv", {}),
        ("ascii.csv", {"delimiter": ";"}),
        ("ascii.tab", {}),
        ("ascii.basic", {}),
        ("ascii.commented_header", {}),
        ("ascii.fixed_width", {}),
        ("ascii.ipac", {}),
    ],
)
@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(rows=ROWS)
def test_round_trip(tmp_path_factory, kind, options, rows):
    table = Table(rows=rows, names=["l", "b", "rm", "rm_err", "catalog", "vip"])
    path = tmp_path_factory.mktemp("round") / "no_extension"
    table.write(path, format=kind, **options)
    catalog = read_catalog(path, cleaning=Cleaning(drop_repeats=False))
    for name in table.colnames:
        assert_array_equal(getattr(catalog, name), table[name], err_msg=name)


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        bz2.compress,
        lzma.compress,
        lambda content: zipped({"d/a": content, "__MACOSX/._a": "x", "README.txt": "x"}),
    ],
)
@pytest.mark.parametrize(
    "content", [CSV, fits_bytes(fits.table_to_hdu(sample()))], ids=["csv", "fits"]
)
def test_compressed_files_fall_back_on_their_stem(tmp_path, pack, content):
    (tmp_path / "survey.dat.gz").write_bytes(pack(content))
    catalog = read_catalog(tmp_path / "survey.dat.gz")
    assert catalog.rm.tolist() == [-12.5, 30]
    assert catalog.catalog.tolist() == ["survey"] * 2
    assert catalog.file.tolist() == ["survey.dat.gz"] * 2


def test_fits_columns_equal_astropys_whole_and_in_pieces(tmp_path, monkeypatch):
    table = Table(
        {kind: np.array([1, 2, 3], kind) for kind in ("u1", "i2", "i4", "i8", "f4", "f8")}
    )
    table["flag"], table["text"] = [True, False, True], ["a", "b c", "def"]
    table["gappy"] = MaskedColumn([1, 2, 3], mask=[False, True, False], unit="deg")
    table["unsigned"], table["pair"] = np.array([1, 2, 65535], "u2"), np.arange(6).reshape(3, 2)
    table["l"] = table["b"] = table["rm"] = table["rm_err"] = [10.0, 20, 30]
    table.write(path := tmp_path / "a.fits")
    theirs = Table.read(path)
    for piece_bytes in 2**25, 150:
        monkeypatch.setattr(limits, "PIECE_BYTES", piece_bytes)
        ours = read_catalog(path).input_rows()
        for name in table.colnames:
            assert ours[name].tolist() == theirs[name].tolist()
            assert ours[name].unit == theirs[name].unit


def test_a_large_fits_table_keeps_the_frame_in_a_columns_comment(tmp_path, monkeypatch):
    hdu = fits.table_to_hdu(Table(sample(), names=["ra", "dec", "rm", "rm_err"]))
    hdu.header.update(TCOMM1="Right ascension (B1950)", TCOMM2="Declination (B1950)")
    (path := tmp_path / "a.fits").write_bytes(fits_bytes(hdu))
    whole = read_catalog(path)
    monkeypatch.setattr(limits, "PIECE_BYTES", 40)
    assert "as B1950" in whole.notes[0]
    assert_array_equal(read_catalog(path).b, whole.b)


def test_scaled_and_vector_fits_columns(tmp_path):
    table = sample()
    table["rm"], table["spectrum"] = np.array([-25, 60], "i2"), np.ones((2, 3))
    content = fits_bytes(fits.table_to_hdu(table))
    scale = fits.Card("TSCAL3", 0.5).image + "END".ljust(80)
    head, _, tail = content.rpartition(b"END".ljust(160))
    (tmp_path / "a.fits").write_bytes(head + scale.encode() + tail)
    assert read_catalog(tmp_path / "a.fits").rm.tolist() == [-12.5, 30]
    with pytest.raises(InputError, match="'spectrum' has several values"):
        read_catalog(tmp_path / "a.fits", columns={"rm": "spectrum"})


def test_blank_in_an_ascii_fits_table_is_missing_not_zero(tmp_path):
    columns = [fits.Column(name, "I6", array=[11, 22]) for name in ("l", "b", "rm_err")]
    columns.append(fits.Column("rm", "I6", array=[5, 7777]))
    content = fits_bytes(fits.TableHDU.from_columns(columns))
    (tmp_path / "a.fits").write_bytes(content.replace(b"7777", b"    "))
    with pytest.warns(FaradayWarning, match="missing or unusable RM: 1"):
        assert read_catalog(tmp_path / "a.fits").rm.tolist() == [5]


def test_the_catalogue_is_found_among_several_tables(tmp_path):
    other, hdu = fits.table_to_hdu(Table({"x": [1]})), fits.table_to_hdu(sample())
    (tmp_path / "a.fits").write_bytes(fits_bytes(other, hdu))
    assert "only table 2 of 2" in read_catalog(tmp_path / "a.fits").notes[0]
    (tmp_path / "b.fits").write_bytes(fits_bytes(hdu, hdu.copy()))
    with pytest.warns(FaradayWarning, match="only table 1 of 2"):
        read_catalog(tmp_path / "b.fits")


def test_tables_in_memory_are_read_and_left_unchanged():
    frame = pd.DataFrame({"GLON": [-10.0, 5], "GLAT": [1, 2], "RM": [3, 4], "e_RM": ["1", "2"]})
    quantities = QTable(frame.to_dict("list"), units={"GLON": u.deg, "RM": u.rad / u.m**2})
    for table in (frame, quantities, frame.to_records()):
        catalog = read_catalog(table)
        assert (catalog.l.tolist(), catalog.rm_err.tolist()) == ([350, 5], [1, 2])
        assert np.asarray(table["GLON"])[0] == -10
    assert read_catalog(catalog) is catalog


def test_checksum_of_a_table_follows_its_values():
    changed = sample()
    changed["rm"][0] += 1
    first, again, other = (
        read_catalog(t).inputs[0]["sha256"] for t in (sample(), sample(), changed)
    )
    assert first == again != other


def test_inputs_that_share_a_name_stay_apart(tmp_path):
    for k, folder in enumerate("xy"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "a.csv").write_text(f"l,b,rm,rm_err,flux\n{k}0,2,3,4,{k}.5\n")
    catalog = read_catalog([tmp_path / "x/a.csv", tmp_path / "y/a.csv", sample()])
    assert catalog.file.tolist() == ["a.csv", "a~2.csv", "table", "table"]
    assert catalog.column("FLUX").tolist() == [0.5, 1.5, None, None]


README = """J/ApJ/702/1230   A made-up table in the CDS layout
================================================================================
Byte-by-byte Description of file: catalog.dat
--------------------------------------------------------------------------------
   Bytes Format Units   Label     Explanations
--------------------------------------------------------------------------------
   1-  2  I2    h       RAh       Right ascension
   4-  5  I2    min     RAm       Right ascension
   7- 10  F4.1  s       RAs       Right ascension
      12  A1    ---     DE-       Sign
  13- 14  I2    deg     DEd       Declination
  16- 17  I2    arcmin  DEm       Declination
  19- 20  I2    arcsec  DEs       Declination
  22- 26  F5.1  rad/m2  RM        Rotation measure
  28- 30  F3.1  rad/m2  e_RM      Its error
--------------------------------------------------------------------------------
"""
CDS_ROWS = "01 30 00.0 -00 30 00 -12.5 1.0\n12 00 36.0 +45 15 00  30.0 2.0\n"
VIZIER = """#
#   VizieR Astronomical Server
#Table\tJ_ApJ_702_1230_catalog:
#Name: J/ApJ/702/1230/catalog
#Column\tRM\t(F6.1)\tRotation measure

RAJ2000;DEJ2000;RM;e_RM
"h:m:s";"d:m:s";rad/m2;rad/m2
----------;---------;-----;---
01 30 00.0;-00 30 00;-12.5;1.0
12 00 36.0;+45 15 00; 30.0;2.0
"""


@pytest.mark.parametrize(
    "files",
    [
        {"catalog.dat": README + CDS_ROWS},
        {"catalog.dat": CDS_ROWS, "ReadMe": README},
        {"catalog.dat": VIZIER},
        {"catalog.dat": VIZIER.replace(";", "\t")},
    ],
)
def test_cds_and_vizier_copies_of_taylor(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    catalog = read_catalog(tmp_path / "catalog.dat")
    decimal = Table({"ra": [22.5, 180.15], "dec": [-0.5, 45.25], "rm": [1, 1], "rm_err": [1, 1]})
    expected = read_catalog(decimal)
    assert_allclose([catalog.l, catalog.b], [expected.l, expected.b])
    assert catalog.rm.tolist() == [-12.5, 30]
    assert_allclose(catalog.rm_err, [1.22, 2.44])


@pytest.mark.parametrize("indent", [34, 35], ids=["counted from 1", "counted from 0"])
def test_taylor_fixed_width(tmp_path, indent):
    rows = [(102.5, -50.125, -756.5, 14.5), (5.25, 3.0, 7.5, 0.5)]
    start, middle = "00 00 01.00 +/- 0.04 09 57 06.6".ljust(indent), "  303.6 +/- 9.1".ljust(42)
    text = "".join(f"{start}{l:9.4f} {b:8.4f}{middle}{x:6.1f} {e:4.1f}\n" for l, b, x, e in rows)
    (tmp_path / "a.txt").write_text(text)
    catalog = read_catalog(tmp_path / "a.txt")
    assert_allclose(np.c_[catalog.l, catalog.b, catalog.rm, catalog.rm_err / 1.22], rows)
    assert set(catalog.catalog) == {TAYLOR_2009}
    (tmp_path / "a.txt").write_text((text * 15)[:-20])
    with pytest.raises(InputError, match="line 30 breaks the fixed-width layout"):
        read_catalog(tmp_path / "a.txt")


REFUSED = {
    "file is empty": b" \n",
    "has no rows": b"l,b,rm,rm_err\n",
    "no table in it": b"Dear colleague,\nthe table follows tomorrow.\n",
    "binary file": bytes(range(256)),
    "HTML": b"<!DOCTYPE html><html>Sign in</html>",
    "spreadsheet": zipped({"[Content_Types].xml": "", "xl/workbook.xml": ""}),
    "holds 2 files": zipped({"a.csv": CSV, "b.csv": CSV}),
    "cannot unzip": gzip.compress(CSV)[:-9],
    "cut short": fits_bytes(fits.table_to_hdu(sample()))[:5780],
    "holds no table": fits_bytes(),
    "as FITS": fits_bytes()[:100],
    "as VOTable": b"<VOTABLE><RESOURCE><TABLE>",
    "links to its data": b'<VOTABLE><STREAM href="rows.bin"/></VOTABLE>',
    "as ECSV": b"# %ECSV 1.0\n# ---\n# datatype: [\nl b\n",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_unusable_files_are_refused_with_their_cause(tmp_path, cause):
    (tmp_path / "input").write_bytes(REFUSED[cause])
    with pytest.raises(InputError, match=f"input: .*{cause}"):
        read_catalog(tmp_path / "input")


def test_things_that_are_not_files(tmp_path):
    cases = {
        "no such file": tmp_path / "x",
        "is a folder": tmp_path,
        "no catalogue": [],
        "dict": {},
    }
    for cause, source in cases.items():
        with pytest.raises(InputError, match=cause):
            read_catalog(source)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda content: zipped({"a": content})])
def test_size_limit(tmp_path, monkeypatch, pack):
    content = CSV + b"\n" * 5000
    (tmp_path / "a").write_bytes(pack(content))
    monkeypatch.setattr(limits, "PIECE_BYTES", 100)
    monkeypatch.setattr(limits, "MAX_BYTES", len(content))
    assert len(read_catalog(tmp_path / "a")) == 2
    monkeypatch.setattr(limits, "MAX_BYTES", len(content) - 1)
    with pytest.raises(InputError, match="unzipped size is over the limit"):
        read_catalog(tmp_path / "a")


def test_row_limit_is_found_from_the_header_and_counts_all_inputs(tmp_path, monkeypatch):
    content = fits_bytes(fits.table_to_hdu(sample()))
    cards = (fits.Card("NAXIS2", rows).image[:30].encode() for rows in (2, limits.MAX_ROWS + 1))
    (tmp_path / "a.fits").write_bytes(content.replace(*cards))
    with pytest.raises(InputError, match="30,000,001 rows are over the limit"):
        read_catalog(tmp_path / "a.fits")
    monkeypatch.setattr(limits, "MAX_ROWS", 3)
    with pytest.raises(InputError, match="4 rows are over the limit of 3"):
        read_catalog([sample(), sample()])


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.text("ab :#'\"\\-{}%", min_size=1, max_size=200), st.booleans())
def test_what_astropy_keeps_in_a_headers_comments_is_read_as_astropy_reads_it(text, masked):
    table, stream = Table({"rm": [1.5, 2.5], "n": MaskedColumn([1, 2], mask=[0, 1])}), io.BytesIO()
    table["rm"].description, table["rm"].meta["ucd"] = text, "phys.polarization.rotMeasure"
    table.write(stream, format="fits", serialize_method="data_mask" if masked else "null_value")
    assert b"ASTROPY-SERIALIZED" in stream.getvalue()
    expected = Table.read(io.BytesIO(stream.getvalue()), format="fits")
    (found,) = (source.table for source in fits_sources(io.BytesIO(stream.getvalue()), None))
    assert found.colnames == expected.colnames
    assert found["rm"].description == expected["rm"].description
    assert found["rm"].meta == expected["rm"].meta
    assert found["n"].tolist() == [1, None]
