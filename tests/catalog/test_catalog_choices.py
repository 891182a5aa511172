"""Cuts, copies, Galactic objects, and rows with two positions."""

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table
from forms import Sources
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ppl_faraday as pf
from ppl_faraday.catalog.table import TAYLOR_2009

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


def read(tables, **cleaning):
    return pf.read_catalog(tables, cleaning=pf.Cleaning(**cleaning))


@pytest.fixture
def survey():
    table = Sources(0).table()
    table["snr"] = MaskedColumn(np.float32([0.7, 8, 20, 9, 3]), mask=[0, 0, 0, 1, 0])
    table["good"], table["S/N"] = [True, True, False, True, True], [1, 2, 3, 4, 5]
    table["kind"], table["id"] = ["AGN", "QSO", "agn", "", "FRB"], ["a", "a", "b", "", ""]
    return table


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("snr >= 8", [1, 2]),
        ("not snr >= 8", [0, 4]),
        ("SNR>=8 & good", [1]),
        ("snr = 0.7 || !good", [0, 2]),
        ("good == false", [2]),
        ("kind in ('agn', \"FRB\")", [0, 2, 4]),
        ("1 < `S/N` <= 3 or abs(-snr) / 2 == 1.5", [1, 2, 4]),
        (["good", "`S/N` > 3"], [3, 4]),
    ],
)
def test_cuts(survey, where, rows):
    catalog = read(survey, where=where)
    assert catalog.row.tolist() == rows
    assert set(catalog.dropped["reason"]) == {"cut by --where"}
    assert_allclose(catalog.dropped["rm"], np.delete(survey["rm"], rows))


def test_a_cut_sees_the_galactic_position_and_hides_bad_rows(survey):
    assert read(survey, where="b > 0").row.tolist() == np.flatnonzero(Sources(0).b > 0).tolist()
    survey["dec"][2] = 999
    assert len(read(survey, where="good")) == 4
    assert len(read([survey, Sources(1).table()], where="good")) == 9


@pytest.mark.parametrize(
    "where",
    [
        "__import__('os').getcwd()",
        "snr.real > 1",
        "[x for x in snr]",
        "snr ** 9 ** 9 ** 9 > 1",
        "snr >",
        "snr > 1 # 2",
        "kind == AGN",
        "kind > 3",
        "snr",
        "(" * 500 + "snr" + ")" * 500,
        "True",
    ],
)
def test_a_cut_is_never_code(survey, where):
    with pytest.raises(pf.InputError, match="--where"):
        read(survey, where=where)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**32 - 1))
def test_the_best_row_of_each_identifier_stays(seed):
    table, rng = Sources(seed % 5, 20).table(), np.random.default_rng(seed)
    table["id"] = rng.choice(["a", "b", "c", ""], 20)
    kept = read(table, best_per="ID").row
    for name in "abc":
        own = table["id"] == name
        assert table["rm_err"][kept][own[kept]].tolist() == sorted(table["rm_err"][own])[:1]
    assert set(np.flatnonzero(table["id"] == "")) <= set(kept)


@pytest.mark.parametrize("scale", [1, 1.22])
def test_copies_are_known_by_their_values(scale):
    original, copy = Sources(0).table(), Sources(0).table()
    original["catalog"] = TAYLOR_2009
    copy["ra"] += 0.001
    copy["rm_err"] = (scale * copy["rm_err"]).round(2)
    copy["rm"][0] += 1  # a measurement of its own
    for tables in [original, copy], [copy, original]:
        catalog = read(tables)
        assert sorted(catalog.catalog) == [TAYLOR_2009] * 5 + [catalog.dropped["catalog"][0]]
        assert set(catalog.dropped["reason"]) == {"repeated row of another catalogue"}
        best = read(tables, drop_matches=True)
        assert_allclose(best[best.row > 0].rm_err, 1.22 * original["rm_err"][1:])
    assert len(read([original, copy], drop_repeats=False)) == 10


def test_galactic_objects_are_left_out():
    inside = [" SNR", "HII", "H II region", "PN", "radio star", "Galactic"]
    beyond = ["GAL", "HII galaxy", "star-forming", "extragalactic", "Active Galactic Nucleus", ""]
    table = Sources(0, 12).table()
    table["type"] = inside + beyond
    assert read(table).row.tolist() == list(range(6, 12))
    assert len(read(table, drop_pulsars=False)) == 12


@pytest.fixture
def both():
    sources = Sources(3, 8)
    return sources, sources.table(l=sources.l, b=sources.b, ra=sources.ra, dec=sources.dec)


@pytest.mark.parametrize("wrong", ["b", "dec"])
def test_a_row_with_two_positions_needs_support(both, wrong):
    sources, table = both
    table[wrong][2] += 2
    catalog = read(table)
    assert list(catalog.dropped["row", "reason"][0]) == [2, "l, b and ra, dec disagree"]

    other = sources.table()[2:3]
    other["rm"] += 1
    assert_allclose(read([table, other]).b[:8], sources.b, atol=1e-6)

    ra, dec = sources.old.ra[2].hms, sources.old.dec[2].deg
    table["name"] = table["name"].astype("U20")
    table["name"][2] = f"PKS {ra.h:02.0f}{ra.m:02.0f}{int(10 * dec):+04}"
    assert_allclose(read(table).b, sources.b, atol=1e-6)


@pytest.mark.parametrize("fault", ["hours", "b1950", "radians", "swapped", "rounded", "sign"])
def test_a_fault_that_explains_the_disagreement_decides(both, fault):
    sources, table = both
    table.update(
        {
            "hours": {"ra": sources.ra / 15},
            "b1950": {"ra": sources.old.ra.deg, "dec": sources.old.dec.deg},
            "radians": {"l": np.radians(sources.l), "b": np.radians(sources.b)},
            "swapped": {"l": sources.b, "b": sources.l},
            "rounded": {"l": sources.l.round(), "b": sources.b.round()},
            "sign": {"dec": np.where(np.arange(8) == 0, -sources.dec, sources.dec)},
        }[fault]
    )
    if fault == "swapped":
        with pytest.raises(pf.InputError, match="not swapped"):
            read(table)
    else:
        assert_allclose(read(table).b, sources.b, atol=0.1)


def test_tabara(data_dir):
    catalog = pf.read_catalog(data_dir / "awkward/Tabara1980.fits")
    reasons = dict(catalog.dropped.iterrows("source_id", "reason"))
    assert reasons["0531+219"] == "Galactic object"  # the Crab
    rows = Table(catalog.to_table(), copy=False)
    rows.add_index("source_id")
    assert rows.loc["0003-003"]["b"] == pytest.approx(-60.9)  # its declination is rounded to zero
    assert rows.loc["0825-202"]["l"] == pytest.approx(242.4, abs=0.1)  # its l is wrong
