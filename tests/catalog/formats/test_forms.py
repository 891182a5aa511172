"""A table written in any form comes back with the same values, whole or in pieces."""

import gzip

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn
from forms import FORMS, Sources
from numpy.testing import assert_allclose

import ppl_faraday as pf
from ppl_faraday.catalog import limits
from ppl_faraday.catalog.formats import containers
from ppl_faraday.catalog.read import read_positions
from ppl_faraday.catalog.table import TAYLOR_2009

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


def assert_same(catalog, sources, scale=1):
    assert catalog.n_dropped == 0
    found = SkyCoord(catalog.l, catalog.b, unit="deg", frame="galactic")
    assert found.separation(sources.sky).arcsec.max() < 0.2
    assert_allclose([catalog.rm, catalog.rm_err], [sources.rm, scale * sources.err], rtol=1e-9)


WITH_PULSARS = pf.Cleaning(drop_pulsars=False)  # which psrcat's forms hold


@pytest.mark.oldest
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rows(form, tmp_path):
    for seed in range(3):
        FORMS[form](sources := Sources(seed), path := tmp_path / f"table{seed}")
        assert_same(pf.read_catalog(path, cleaning=WITH_PULSARS), sources)
        assert_allclose(read_positions(path)[2], sources.b, atol=1e-4)


@pytest.fixture
def in_pieces(monkeypatch):
    monkeypatch.setattr(limits, "PIECE_BYTES", 3000)
    monkeypatch.setattr(containers, "PIECE_ROWS", 70)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rows_in_pieces(form, tmp_path, in_pieces):
    FORMS[form](sources := Sources(7, 200), tmp_path / "table")
    assert_same(pf.read_catalog(tmp_path / "table", cleaning=WITH_PULSARS), sources)


@pytest.mark.oldest
@pytest.mark.parametrize("kind", ["fits", "csv", "ascii.ecsv", "parquet", "hdf5"])
def test_a_large_table_gives_its_other_columns_on_demand(kind, tmp_path, in_pieces, monkeypatch):
    table, path = Sources(0, 300).table(), tmp_path / "large"
    table["flux"], table["label"] = np.arange(300.0), [f"é{k}".encode() for k in range(300)]
    table["late"] = MaskedColumn(np.arange(300.0), mask=np.arange(300) < 200)
    options = {"path": "data", "serialize_meta": True} if kind == "hdf5" else {}
    table.write(str(path), format=kind, **options)
    path.write_bytes(gzip.compress(path.read_bytes()))
    monkeypatch.setattr(limits, "MAX_LISTED", 50)
    catalog = pf.read_catalog(path, cleaning=pf.Cleaning(where="flux >= 100"))
    assert catalog.origins["large"].pieces
    assert (len(catalog), len(catalog.dropped), catalog.n_dropped) == (200, 0, 100)
    assert np.ma.masked_invalid(catalog[::-50].column("late")).tolist() == [299, 249, None, None]
    assert catalog.column("label")[0] == "é100"
    assert catalog.input_rows().colnames == table.colnames
    path.write_bytes(b"changed")
    with pytest.raises(pf.InputError, match="has changed"):
        catalog.column("late")


@pytest.mark.oldest
@pytest.mark.parametrize("kind", ["fits", "csv", "ascii.ecsv", "parquet", "hdf5", "votable"])
def test_a_masked_value_is_not_data(kind, tmp_path):
    table = Sources(0).table()
    table["rm"] = MaskedColumn(table["rm"], mask=[0, 0, 1, 0, 0])
    options = {"path": "data", "serialize_meta": True} if kind == "hdf5" else {}
    options |= {"serialize_method": "data_mask"} if kind in ("fits", "ascii.ecsv") else {}
    if kind == "csv":
        table["rm"], table["rm.mask"] = table["rm"].data.data, table["rm"].mask
    table.write(str(tmp_path / "table"), format=kind, **options)
    assert pf.read_catalog(tmp_path / "table").row.tolist() == [0, 1, 3, 4]


@pytest.mark.parametrize("columns", [None, {"l": 11, "b": 12, "rm": 22, "rm_err": 24}])
def test_taylors_file_between_spaces(columns, tmp_path):
    sources, flux = Sources(1), "9.1 +/- 3.1 " * 3
    row = "{spaced_hms} +/- 0.05 {spaced_dms} +/- 0.6 {l:.5f} {b:.5f} " + flux + "{rm} +/- {err}"
    (tmp_path / "a.txt").write_text(sources.rows(row))
    assert_same(catalog := pf.read_catalog(tmp_path / "a.txt", columns=columns), sources, 1.22)
    assert set(catalog.catalog) == {TAYLOR_2009}


def test_advice_offers_both_frames_and_a_wrong_choice_is_pointed_out():
    table = Sources(0).table(RA_src=Sources(0).hms, Dec_src=Sources(0).dms)
    with pytest.raises(pf.InputError, match=r"--column ra=NAME.*--column l=NAME"):
        pf.read_catalog(table)
    with pytest.warns(pf.FaradayWarning, match="look equatorial.*--column ra=RA_src"):
        pf.read_catalog(table, columns={"l": "RA_src", "b": "Dec_src"})
    assert_same(pf.read_catalog(table, columns={"ra": "RA_src", "dec": "Dec_src"}), Sources(0))


def test_sexagesimal_degrees_stay_degrees():
    sources = Sources(0)
    table = sources.table(ra=sources.sky.ra.to_string(sep=":", precision=3), dec=sources.dms)
    table["ra"].unit = "deg"
    assert_same(pf.read_catalog(table), sources)


@pytest.mark.oldest
def test_a_row_that_only_happens_to_count_up_is_data(tmp_path):
    (tmp_path / "a.csv").write_text("l,b,rm,rm_err\n1,2,3,4\n50,6,7,8\n")
    assert len(pf.read_catalog(tmp_path / "a.csv")) == 2


@pytest.mark.oldest
def test_a_nul_byte_is_named(tmp_path):
    (tmp_path / "a.csv").write_bytes(b"name,l,b,rm,rm_err\nAl\0der,1,2,3,4\n")
    with pytest.raises(pf.InputError, match=r"line 2 has a NUL byte \(0x00\) at character 3"):
        pf.read_catalog(tmp_path / "a.csv")
