"""Counts and RM differences of pairs, against brute force and known truth."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from astropy.table import Table

import ppl_faraday as pf
from ppl_faraday.catalog.matching import separation, unit_vectors
from ppl_faraday.populations.pairs import (
    SkyBlocks,
    check_bins,
    find_pairs,
    missed_ranges,
    one_row_each,
    pair_table,
)
from ppl_faraday.sphere.pixels import finest_pixel


def field(seed=0, **options):
    """A field of hosts without a foreground."""
    settings = {"field": 8, "sources": 1500, "nside": 2, "sigma_e": 6, "multiple": 0.3}
    truth = pf.simulate(seed=seed, **settings | options)
    return replace(truth.catalog, rm=truth.catalog.rm - truth.phi_g), truth.host


def test_the_statistics_are_those_of_a_list_of_all_pairs():
    rows = field(sources=300, field=2)[0]
    i, j = np.triu_indices(len(rows), 1)
    apart = 60 * separation(rows.l[i], rows.b[i], rows.l[j], rows.b[j])
    for row in pf.pairs(rows, bins=[0.1, 2, 15, 100]):
        inside = (apart >= row["low"]) & (apart < row["high"])
        delta = (rows.rm[i] - rows.rm[j])[inside]
        noise = (rows.rm_err[i] ** 2 + rows.rm_err[j] ** 2)[inside]
        assert row["pairs"] == row["pairs_used"] == inside.sum()
        assert row["rms"] ** 2 == pytest.approx(np.mean(delta**2 - noise))
        assert row["median"] == pytest.approx(np.median(np.abs(delta)))
        within = np.abs(delta) < 0.67449 * np.sqrt(row["robust"] ** 2 + noise)
        assert within.mean() == pytest.approx(0.5, abs=1 / inside.sum())


def test_the_shared_part_cancels_in_physical_pairs_whatever_the_errors():
    rows, host = field(sources=6000, field=20, median_error=24)
    close, mixed, wide = pf.pairs(rows, bins=[0, 0.7, 8, 30])
    for name in "robust", "rms":
        assert close[name] == pytest.approx(6 * np.sqrt(2 / 8), abs=3 * close[f"{name}_err"])
        assert wide[name] == pytest.approx(6 * np.sqrt(2), rel=0.04)
    first, second, *_ = find_pairs(unit_vectors(rows.l, rows.b), 0.7, 8, 10**6)
    assert mixed["physical"] == pytest.approx(np.mean(host[first] == host[second]), abs=0.02)


@pytest.mark.parametrize("footprint", ["small fields", "strips"])
def test_edges_and_gaps_make_no_pairs_physical(footprint):
    rows = field(sources=40_000, field=16, multiple=0, centre=(20, 0))[0]
    x, y = rows.l % 2 - 1, rows.b % 2 - 1
    kept = np.hypot(x, y) < 0.6 if footprint == "small fields" else np.abs(y) < 0.4
    (row,) = pf.pairs(rows[kept], bins=[1, 5])
    assert abs(row["physical"]) < 0.06  # a flat rate from the same pairs would give 0.2 to 0.45


def test_the_errors_are_the_scatter_over_simulations():
    tables = [
        pf.pairs(field(seed, sources=700, field=6)[0], bins=[0, 1, 4, 30]) for seed in range(60)
    ]
    for name, bins in ("robust", 3), ("rms", 3), ("physical", 2):
        values, errors = (
            np.array([t[key][:bins] for t in tables]) for key in (name, f"{name}_err")
        )
        np.testing.assert_allclose(errors.mean(axis=0), values.std(axis=0), rtol=0.3)


def test_a_pair_across_two_blocks_counts_once():
    rng = np.random.default_rng(0)
    pixels = finest_pixel(unit_vectors(rng.uniform(0, 360, 4000), rng.uniform(-60, 60, 4000)))
    influence = rng.normal(size=2000)
    error = SkyBlocks(pixels, 1).error(np.arange(2000), np.arange(2000, 4000), influence)
    assert error == pytest.approx(np.sqrt(2000), rel=0.12)


def test_a_subsample_is_marked_and_agrees_with_all_pairs():
    rows = field()[0]
    sources = rows[one_row_each(rows, 0)]
    whole, part = (pair_table(sources, [0, 3, 60], most_pairs=most) for most in (10**6, 20_000))
    assert part["subsampled"].tolist() == [False, True]
    assert part["pairs_used"][1] < 25_000 < whole["pairs_used"][1]
    for name in "pairs", "expected", "robust":
        np.testing.assert_allclose(part[name], whole[name], rtol=0.1)
    assert "random subset" in part.meta["notes"][0]


def test_repeats_are_no_pairs_and_the_order_of_rows_does_not_matter():
    rows = field(sources=400, multiple=0, repeats=0.5)[0]
    table, backward = pf.pairs(rows), pf.pairs(rows[::-1])
    assert table["pairs"][0] <= 1
    assert "200 rows" in table.meta["notes"][-1]
    for name in table.colnames:
        np.testing.assert_array_equal(table[name], backward[name])


@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({"sources": 2, "field": 180}, "No pair"),
        ({"sources": 30, "field": 0.15}, "chance pairs is unknown"),
        ({"sources": 100, "field": 0.6}, "under a degree wide"),
    ],
)
def test_an_awkward_sample_gets_a_note_and_a_figure(options, note, tmp_path):
    table = pf.pairs(field(multiple=0, **options)[0], output=tmp_path)
    assert note in table.meta["notes"][0]


def test_edges_are_arcminutes_unless_they_have_a_unit():
    for bins in (
        "0, 30arcsec,5,2deg",
        [0, 30 * u.arcsec, "5", "2 deg"],
        [0, 30, 300, 7200] * u.arcsec,
    ):
        assert check_bins(bins).tolist() == [0, 0.5, 5, 120]


@pytest.mark.parametrize(
    "bins",
    ["", "5", 5, 5 * u.deg, "2,1", "1,1", "-1,2", "0,nan", "0,inf", "0,3kg", "0,x", [[0, 1]]],
)
def test_bad_edges_are_refused(bins):
    with pytest.raises(pf.InputError, match="bins"):
        check_bins(bins)


def test_neighbouring_misses_are_one_range():
    table = Table({"low": [0, 0.5, 1, 2, 3], "high": [0.5, 1, 2, 3, 5], "robust": [2] * 5})
    table["robust_fit"], table["missed"] = [3, 3, 1, 2, 1], [True, True, True, False, True]
    assert missed_ranges(table) == "0′–1′ (too high), 1′–2′ (too low), 3′–5′ (too low)"
