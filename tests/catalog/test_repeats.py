"""Which rows measure the same source."""

from dataclasses import replace

import numpy as np
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

import ppl_faraday as pf
from ppl_faraday.catalog.hosts import folds_by_host
from ppl_faraday.catalog.matching import nearest
from ppl_faraday.catalog.repeats import leaders


def rows_of(b, rm, error, names="a", trusted=False):
    table = Table({"b": b, "rm": rm})
    table["l"], table["rm_err"], table["catalog"], table["vip"] = 10.0, error, names, trusted
    return pf.read_catalog(table, cleaning=pf.Cleaning(drop_repeats=False))


def test_other_catalogues_match_within_the_radius_and_a_catalogues_own_only_at_one_position():
    arcseconds = np.array([0, 25, 50, 1000, 1020, 1002])
    catalog = rows_of(arcseconds / 3600, np.arange(6.0), np.arange(1.0, 7), list("abcaaa"))
    assert leaders(catalog).tolist() == [0, 0, 2, 3, 4, 3]
    assert leaders(replace(catalog, match_radius=60)).tolist() == [0, 0, 0, 3, 4, 3]
    assert leaders(replace(catalog, vip=np.arange(6) == 1)).tolist() == [1, 1, 1, 3, 4, 3]


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.integers(0, 2**32))
def test_sources_and_folds_ignore_the_order_of_rows_and_no_source_spans_two_folds(seed):
    catalog = pf.simulate(sources=300, nside=2, repeats=0.5, seed=seed).catalog
    order = np.random.default_rng(seed).permutation(len(catalog))
    np.testing.assert_array_equal(order[leaders(catalog[order])], leaders(catalog)[order])
    fold = folds_by_host(catalog, 3, seed)
    np.testing.assert_array_equal(folds_by_host(catalog[order], 3, seed), fold[order])
    one, rest = catalog[fold == 0], catalog[fold > 0]
    assert nearest(one.l, one.b, rest.l, rest.b)[1].min() > 30


def test_a_row_between_two_lobes_takes_only_the_nearer_one_in_any_order():
    arcseconds = np.array([0, 10, 12, -15, 29, 31])
    catalog = rows_of(arcseconds / 3600, np.arange(6.0), np.arange(1.0, 7), list("abbbcc"))
    assert leaders(catalog).tolist() == [0, 0, 0, 3, 0, 0]
    tied = rows_of(np.array([0, 10, -10]) / 3600, np.arange(3.0), np.arange(1.0, 4), list("abb"))
    assert leaders(tied).tolist() == [0, 0, 2]
    assert leaders(tied[::-1]).tolist() == [0, 2, 2]
