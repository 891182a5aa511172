"""Linking sources into hosts from their positions, and from a user's column."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ppl_faraday as pf
from ppl_faraday.catalog.hosts import SUREST, folds_by_host, link_rows
from ppl_faraday.catalog.matching import separation


def field(density, multiple, hosts=3000, **options):
    """A circular field with so many hosts for each square degree."""
    diameter = 2 * np.sqrt(hosts / density / np.pi)
    return pf.simulate(field=diameter, sources=hosts, multiple=multiple, nside=2, **options)


def links_of_rows(catalog):
    """For each row, the row of its primary and the probability of that link."""
    source, links = link_rows(catalog)
    row_of = np.unique(source, return_index=True)[1]
    return row_of[links.primary[source]], links.probability[source]


@pytest.mark.parametrize(("density", "median"), [(0.4, 120), (35, 40), (350, 40)])
def test_the_probabilities_are_the_shares_of_pairs_that_are_physical(density, median):
    truth = field(density, 0.3, separation=median)
    primary, probability = links_of_rows(truth.catalog)
    physical = truth.host == truth.host[primary]
    for low, high in (0, 0.3), (0.3, 0.7), (0.7, 1):
        chosen = (probability > low) & (probability <= high)
        allowed = 0.08 + 1.5 / np.sqrt(1 + chosen.sum())
        assert abs(np.sum((physical - probability)[chosen])) <= allowed * chosen.sum()
    # What would bias σ_e is two primaries with one host.
    primaries = truth.host[probability == 0]
    assert len(primaries) - len(set(primaries)) < 0.05 * (len(truth.host) - 3000)


def test_without_multiple_hosts_hardly_any_pair_is_taken_for_one():
    assert links_of_rows(field(35, 0).catalog)[1].sum() < 15


def test_a_crowded_field_never_links_into_one_host():
    primary, _ = links_of_rows(field(20_000, 0.5, hosts=500, separation=20).catalog)
    np.testing.assert_array_equal(primary[primary], primary)
    assert np.bincount(primary).max() < 10


@settings(derandomize=True, deadline=None, max_examples=8)
@given(st.integers(0, 2**32))
def test_links_and_folds_ignore_the_order_of_rows_and_no_host_spans_two_folds(seed):
    truth = field(5, 0.4, hosts=300, seed=seed, repeats=0.2)
    order = np.random.default_rng(seed).permutation(len(truth.catalog))
    (primary, probability), shuffled = links_of_rows(truth.catalog), truth.catalog[order]
    np.testing.assert_allclose(links_of_rows(shuffled)[1], probability[order])
    fold = folds_by_host(truth.catalog, 3, seed)
    np.testing.assert_array_equal(folds_by_host(shuffled, 3, seed), fold[order])
    np.testing.assert_array_equal(fold[primary], fold)
    assert len(set(zip(truth.host, fold, strict=True))) < 1.02 * 300


def test_known_hosts_overrule_the_positions_and_blanks_follow_the_automatic_rule():
    truth = field(35, 0.5, hosts=600, separation=200)
    blank, automatic = truth.host % 3 == 0, field(35, 0.5, hosts=600)
    primary, probability = links_of_rows(
        replace(truth.catalog, host=np.where(blank, "", truth.host.astype(str)))
    )
    np.testing.assert_array_equal(truth.host[primary[~blank]], truth.host[~blank])
    assert len(set(primary[~blank])) == len(set(truth.host[~blank]))
    assert set(probability[~blank]) == {0, SUREST}

    blank = automatic.host % 3 == 0
    labels = np.where(blank, "", automatic.host.astype(str))
    primary, probability = links_of_rows(replace(automatic.catalog, host=labels))
    physical = (automatic.host[primary] == automatic.host) & (probability > 0)
    assert physical[blank].sum() > 0.7 * (blank.sum() - len(set(automatic.host[blank])))


def test_a_label_that_spans_the_sky_is_refused():
    rows = field(1, 0, hosts=50).catalog
    assert separation(rows.l[0], rows.b[0], rows.l, rows.b).max() > 2
    with pytest.raises(pf.InputError, match=r"host '0' lie .* degrees apart.*blank"):
        link_rows(replace(rows, host=np.full(50, "0")))


@pytest.mark.parametrize("size", [1, 2])
def test_a_tiny_catalogue_links_a_close_pair_by_the_prior(size):
    rows = field(1, 0, hosts=size).catalog
    rows = replace(rows, l=np.zeros(size), b=40 + np.arange(size) / 60)
    assert (links_of_rows(rows)[1] > 0.5).sum() == size - 1
