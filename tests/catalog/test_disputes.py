"""Rows whose Galactic and equatorial positions disagree."""

import numpy as np
import pytest
from astropy.table import Table
from forms import Sources
from numpy.testing import assert_allclose

import ppl_faraday as pf

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


def read(tables, **cleaning):
    return pf.read_catalog(tables, cleaning=pf.Cleaning(**cleaning))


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
