"""Coarse positions: learning their errors, and matching at them, against simulated truth."""

import numpy as np
import pytest
from astropy.table import Table, vstack

import ppl_faraday as pf
from ppl_faraday.api.validation import _assign_folds
from ppl_faraday.catalog.hosts import link_rows
from ppl_faraday.catalog.matching import ARCSEC
from ppl_faraday.catalog.repeats import leaders
from ppl_faraday.fitting.against_fit import read_against

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


def survey(name, size, side, seed=0):
    """Random rows in a square of this side in degrees, on the equator."""
    rng = np.random.default_rng(seed)
    rows = Table({"l": rng.uniform(1, 1 + side, size), "b": rng.uniform(-side, side, size) / 2})
    rows["rm"], rows["rm_err"], rows["catalog"] = rng.normal(0, 10, size), 2.0, name
    return rows


def measured_again(rows, name, error, seed=1):
    """The same sources, with positions whose rms error is so many arcseconds."""
    rng, again = np.random.default_rng(seed), rows.copy()
    for axis in "lb":
        again[axis] += rng.normal(0, error / 3600 / np.sqrt(2), len(rows))
    again["rm"] += rng.normal(0, 2, len(rows))
    again["catalog"] = name
    return again


@pytest.mark.parametrize("error", [40, 150, 300])
def test_common_sources_are_matched_at_the_error_that_their_pairs_show(error):
    wide = survey("wide", 2000, 40)
    old = measured_again(vstack([wide[:200], survey("", 200, 40, seed=5)]), "old", error)
    catalog = pf.read_catalog([wide, old])
    assert catalog.position_errors == {"old": pytest.approx(error, rel=0.15)}
    leader = leaders(catalog)
    # At odds of 4 to 1, four common sources are missed for each chance pair within the error.
    by_chance = 400 * (2000 / 40**2) * np.pi * (error / 3600) ** 2
    found = np.mean(leader[2000:2200] == leader[:200])
    assert found == pytest.approx(1 - 4 * by_chance / 200, abs=0.05)
    assert np.mean(np.isin(leader[2200:], leader[:2000])) < 0.08
    order = np.random.default_rng(0).permutation(len(catalog))
    np.testing.assert_array_equal(order[leaders(catalog[order])], leader[order])
    fold = _assign_folds(catalog, "rows", 5, 0)
    assert np.all(fold == fold[leader])
    best = pf.read_catalog([wide, old], cleaning=pf.Cleaning(drop_matches=True))
    assert len(best) == len(np.unique(leader))


def test_a_match_radius_that_is_given_holds_for_all():
    wide = survey("wide", 2000, 40)
    tables = [wide, measured_again(wide[:200], "old", 150)]
    catalog = pf.read_catalog(tables, cleaning=pf.Cleaning(match_radius=30))
    assert len(np.unique(leaders(catalog))) > 2180


def test_chance_neighbours_in_a_dense_survey_are_not_merged():
    wide, dense = survey("wide", 3000, 40), survey("dense", 2500, 8, seed=2)
    old = measured_again(vstack([wide[:200], survey("", 150, 8, seed=3)]), "old", 150)
    catalog = pf.read_catalog([wide, dense, old])
    assert list(catalog.position_errors) == ["old"]
    leader = leaders(catalog)
    assert np.mean(leader[5500:5700] == leader[:200]) > 0.8
    assert np.isin(leader[5700:], leader[3000:5500]).sum() <= 4  # chance puts 1 within 30″


@pytest.mark.parametrize("share", [2, 20])
def test_lobes_that_fall_into_two_catalogues_do_not_make_them_coarse(share):
    rows = pf.simulate(field=20, sources=3000, multiple=0.4, nside=2).catalog.to_table()
    rows["catalog"] = np.where(np.random.default_rng(0).integers(share, size=len(rows)), "a", "b")
    assert pf.read_catalog(rows).position_errors == {}


def test_a_coarse_row_joins_only_the_nearer_of_two_sources():
    first, second = survey("first", 1500, 40), survey("second", 1000, 40, seed=4)
    old = measured_again(vstack([first[:100], second[:100]]), "old", 150)
    first["l"][0], second["l"][0], old["l"][0] = 50, 50 + 200 / 3600, 50 + 80 / 3600
    first["b"][0] = second["b"][0] = old["b"][0] = 0
    leader = leaders(pf.read_catalog([first, second, old]))
    assert leader[2500] == leader[0] != leader[1500]


def test_a_stated_error_counts_where_pairs_are_too_few_and_it_is_credible():
    wide = survey("wide", 500, 40)
    old = measured_again(wide[:3], "old", 150)
    assert pf.read_catalog([wide, old]).position_errors == {}
    old["pos_err"] = 0.05
    leader = leaders(pf.read_catalog([wide, old]))
    assert leader[:3].tolist() == leader[500:].tolist()
    dense = survey("dense", 500, 2)
    dense["pos_err"] = 0.05
    assert pf.read_catalog(dense).position_errors == {}


@pytest.fixture(
    scope="module", params=["paper", pytest.param("multiscale", marks=pytest.mark.slow)]
)
def saved(request, tmp_path_factory):
    """A fit without any foreground, and the precise rows of which it has 100 as coarse ones only.

    It has 100 others as precise rows only, and 150 as both.
    """
    rows = survey("wide", 900, 30)
    old = measured_again(rows[:250], "old", 150)
    old["rm"][0], rows["rm"][300] = 60, 60
    catalog = pf.read_catalog([rows[100:], old])
    fit = pf.fit(catalog, model=request.param, split="all-vip", nside=16, samples=0)
    fit.save(folder := tmp_path_factory.mktemp("coarse"), report=False)
    return pf.load(folder), rows, old


def test_a_fit_counts_coarse_repeats_once(saved):
    assert 900 <= saved[0].summary["n_distinct_sources"] < 920


@pytest.mark.parametrize("coarse", ["fit", "sample"])
def test_a_samples_own_source_is_left_out_if_either_position_is_coarse(saved, coarse):
    fit, rows, _ = saved
    sample = rows[:100] if coarse == "fit" else measured_again(rows[300:400], "other", 150)
    table, against = pf.residuals(fit, sample), read_against(fit, sample)
    assert table["in_fit"].mean() > 0.9
    # The fit's other rows are seldom within 10′, so leaving out all of those changes little.
    hole = pf.residuals(fit, sample, exclude="10arcmin")["phi"]
    absorbed = np.median(np.abs(fit.at(against.l, against.b)[0] - hole))
    assert np.median(np.abs(table["phi"] - hole)) < 0.2 * absorbed
    if fit.multiscale:
        joint = fit.multiscale.around(against, 30 * ARCSEC, link_rows(against)[1], against.catalog)
        np.testing.assert_allclose(joint.left_out.phi, table["phi"])
        assert not np.isclose(joint.conditioning_set.measured.mean, 60).any()
    unseen = survey("new", 40, 30, seed=9)
    assert pf.score(fit, vstack([sample, unseen]))["n"][0] == pytest.approx(40, abs=5)
