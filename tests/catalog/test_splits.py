"""Which rows each split uses, and which it trusts."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table

import ppl_faraday as pf
from ppl_faraday.catalog.splits import apply_split, trust_warnings
from ppl_faraday.catalog.table import HEALD_2009, MAO_2010


@pytest.fixture(scope="module")
def catalog():
    rows = [
        (MAO_2010, 80, "RM Synthesis", 1),
        (MAO_2010, -82, "RM Synthesis", 2),
        (HEALD_2009, 60, "RM Synthesis - Pol. Int", 3),
        (HEALD_2009, 50, "RM Synthesis", 4),
        (HEALD_2009, 20, "RM Synthesis", 5),
        ("1981ApJS...45...97S", -70, "EVPA-linear fit", 6),
        ("my-survey-2", 15, "EVPA-linear fit", 7),
        ("other", 3, "", 8),
    ]
    table = Table(rows=rows, names=["catalog", "b", "rm_method", "rm"])
    table["l"], table["rm_err"], table["snr"] = 10.0, 2.0, 10 * table["rm"]
    return pf.read_catalog(table)


@pytest.mark.parametrize(
    ("name", "used", "vip"),
    [
        ("bandwidth", "12345678", "12345"),
        ("polar-caps", "12345678", "12"),
        ("polar-caps-only", "12", "12"),
        ("complement", "12345678", "345"),
        ("around-polar-caps", "12346", "123"),
        ("all-vip", "12345678", "12345678"),
        ("north-polar", "12345678", "1"),
        ("south-polar", "12345678", "2"),
        (pf.Split(vip=(pf.Rule(column="SNR", min=30, max=40),)), "12345678", "34"),
        (pf.Split(vip=(pf.Rule(column="snr", equals=(10, 80)),)), "12345678", "18"),
        (pf.Split(vip=pf.Rule(rm_method="evpa*", b_min=0)), "12345678", "7"),
    ],
)
def test_splits_choose_their_rows(catalog, name, used, vip):
    rows = apply_split(catalog, name)[0]
    assert "".join(f"{rm:.0f}" for rm in rows.rm) == used
    assert "".join(f"{rm:.0f}" for rm in rows.rm[rows.vip]) == vip
    assert len(rows) + len(rows.dropped) == 8


def test_default_rule(catalog):
    assert apply_split(catalog, None)[1] == "polar-caps"
    assert apply_split(replace(catalog, vip=catalog.b < 0), None)[0].vip.sum() == 2
    rows, name = apply_split(catalog[2:], None)
    assert (name, rows.vip.any()) == ("none", False)


def test_random_split_depends_on_the_seed_and_not_on_the_order():
    catalog = pf.simulate(sources=12_000, nside=2).catalog
    vip = apply_split(catalog, "random", 1)[0].vip
    assert vip.sum() == 10_000
    assert np.array_equal(apply_split(catalog[::-1], "random", 1)[0].vip[::-1], vip)
    assert not np.array_equal(apply_split(catalog, "random", 2)[0].vip, vip)


def test_a_split_without_its_rows_says_what_it_needs(catalog):
    with pytest.raises(pf.InputError, match=r"Mao et al\. 2010 \(2010ApJ"):
        apply_split(catalog[2:], "north-polar")
    with pytest.raises(pf.InputError, match="only 8 qualify"):
        apply_split(catalog, "random")


def test_trusting_only_rows_that_were_left_out_says_why_they_are_gone(catalog):
    rest = catalog.without(catalog.catalog == "other", "copy of another row")
    with pytest.raises(pf.InputError, match=r"left out \(copy of another row\)"):
        apply_split(rest, None, trust=("other",))
    with pytest.raises(pf.InputError, match="matches no catalogue"):
        apply_split(rest, None, trust=("another",))


def test_trusting_another_catalogue_warns_that_mao_is_no_longer_trusted(catalog):
    def warnings_of(rows, split, trust):
        return trust_warnings(apply_split(rows, split, trust=trust)[0], split, trust)

    assert "add --split polar-caps" in warnings_of(catalog, None, ("other",))[0]
    assert not warnings_of(catalog, "polar-caps", ("other",))
    assert not warnings_of(catalog, None, ("other", MAO_2010))
    assert not warnings_of(catalog[2:], None, ("other",))
