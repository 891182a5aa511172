"""The optional values of a row: its host, tile, polarisation, and the top of its band."""

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table

import ppl_faraday as pf
from ppl_faraday.catalog.splits import apply_split

HOSTS = {"host": "galaxy"}


def table_of(l=10.0, **columns):
    table = Table({"b": [60.0, 61, 62, 63], "rm": [1.0, 2, 3, 4], **columns})
    table["l"], table["rm_err"] = l, 1.0
    return table


@pytest.mark.parametrize(
    "cells",
    [
        [7.0, np.nan, 7, 12],
        MaskedColumn([7, 0, 7, 12], mask=[0, 1, 0, 0]),
        MaskedColumn([7, 0, 7, 12], mask=[0, 1, 0, 0], dtype=">f4"),
        ["7.0", " ", " 7", "12"],
        ["7", "NaN", "7.", "12"],
        np.array([7, None, 7.0, "12"], object),
    ],
)
def test_hosts_have_one_spelling(cells):
    catalog = pf.read_catalog(table_of(galaxy=cells), columns=HOSTS)
    assert catalog.host.tolist() == ["7", "", "7", "12"]


def test_the_column_of_hosts_is_never_guessed_and_has_to_exist():
    table = table_of(host=[1, 1, 2, 2], name=list("aabé"))
    catalog = pf.read_catalog(table)
    assert catalog.host is catalog.max_frequency is None
    with pytest.raises(pf.InputError, match="no column for host named 'galaxy'"):
        pf.read_catalog(table, columns=HOSTS)
    named = pf.read_catalog(table, columns={"host": "name"})
    assert named.host.tolist() == named.source_id.tolist() == list("aabé")


def test_hosts_and_frequencies_follow_their_rows():
    first = table_of(galaxy=list("abcd"), maxfreq=[1e8, 2e8, 3e8, 0])
    with pytest.warns(pf.FaradayWarning, match="Left out 2"):
        catalog = pf.read_catalog(
            [first, table_of(l=50.0)], columns=HOSTS, cleaning=pf.Cleaning(where="rm != 2")
        )
    assert catalog.host.tolist() == ["a", "c", "d", "", "", ""]
    np.testing.assert_array_equal(catalog.max_frequency, [1e8, 3e8, *[np.nan] * 4])
    rest = apply_split(catalog.without(catalog.rm == 1, "a test")[::-1], "all-vip")[0]
    assert (rest.host[-1], rest.max_frequency[-1]) == ("c", 3e8)
    assert rest.max_frequency.dtype == np.float32
    assert pf.simulate(like=catalog, nside=2, repeats=0.5, multiple=0.5).catalog.host is None


def test_frequencies_obey_their_unit_and_a_doubtful_one_is_unknown():
    table = table_of(maxfreq=[168.0] * 4)
    assert pf.read_catalog(table, units={"maxfreq": "GHz"}).max_frequency[0] == np.float32(168e9)
    with pytest.warns(pf.FaradayWarning, match="under 1 MHz"):
        assert np.isnan(pf.read_catalog(table).max_frequency).all()
    table["maxfreq"].unit = "MHz"
    assert pf.read_catalog(table).max_frequency[0] == 168e6
    table["maxfreq"].unit = "kg"
    with pytest.warns(pf.FaradayWarning, match="--unit maxfreq"):
        assert np.isnan(pf.read_catalog(table).max_frequency).all()


@pytest.mark.parametrize("name", ["tile", "tile_id", "SBID", "Field"])
def test_tiles_are_guessed_and_follow_their_rows(name):
    tiled = table_of(**{name: [7.0, np.nan, 7, 12]})
    catalog = pf.read_catalog([tiled, table_of(l=50.0)])
    assert catalog.tile.tolist() == ["7", "", "7", "12", "", "", "", ""]
    assert catalog[[3, 0]].tile.tolist() == ["12", "7"]
    assert pf.read_catalog(table_of(beam=list("aabb")), columns={"tile": "beam"}).tile[2] == "b"
    assert pf.read_catalog(table_of()).tile is None


@pytest.mark.parametrize(
    "columns",
    [
        {"fracpol": [0.005, 0.008, 0.12, 0]},
        {"fracpol (%)": [0.5, 0.8, 12, -1]},
        {"fracpol": MaskedColumn([0.5, 0.8, 12, 3], mask=[0, 0, 0, 1], unit="%")},
        {"fracpol": ["0.5%", "0.8 %", "12 ± 1%", "--"]},
    ],
)
def test_polarisation_is_a_fraction_however_it_is_written(columns):
    found = pf.read_catalog(table_of(**columns)).polarisation
    np.testing.assert_allclose(found, [0.005, 0.008, 0.12, np.nan], rtol=1e-6)


def test_each_catalogue_shows_by_its_values_whether_they_are_percentages():
    table = table_of(fracpol=[2.0, 30, 0.5, 1.2], catalog=list("AABB"))
    catalog = pf.read_catalog(table)
    np.testing.assert_allclose(catalog.polarisation, [0.02, 0.3, 0.5, 1.2], rtol=1e-6)
    assert "polarisation of A as a percentage" in catalog.notes[0]
