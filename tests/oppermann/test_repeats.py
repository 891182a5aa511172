"""A source that two catalogues measure counts once in the paper's model."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import vstack

import ppl_faraday as pf

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")

SOURCES = 1500


@pytest.fixture(scope="module")
def truth():
    return pf.simulate(sources=SOURCES, nside=8, median_error=2, outlier_share=0, seed=4)


@pytest.fixture(scope="module")
def both(truth):
    """Two trusted surveys of the same sources. The first has the smaller errors."""
    first = replace(truth.catalog, vip=np.ones(SOURCES, bool)).to_table()
    second = first.copy()
    second["catalog"], second["rm_err"] = "again", 1.5 * truth.catalog.rm_err
    second["rm"] = truth.phi_g + truth.phi_e + np.random.default_rng(0).normal(0, second["rm_err"])
    return pf.read_catalog(vstack([second, first]))


@pytest.fixture(scope="module")
def fit(both):
    return pf.fit(both, nside=8, samples=3)


def test_the_errors_of_the_map_hold_unless_sources_count_twice(truth, both, fit):
    def coverage(result):
        return np.mean(np.abs(result.foreground.phi - truth.phi) < result.foreground.phi_std)

    assert coverage(fit) == pytest.approx(0.68, abs=0.07)
    assert fit.sigma_e == pytest.approx(truth.sigma_e, rel=0.07)
    assert coverage(pf.fit(both, nside=8, samples=0, count_twice=True)) < 0.58


def test_every_row_stays_in_the_table_with_the_answer_for_its_source(both, fit):
    alone = pf.fit(both[SOURCES:], nside=8, samples=3)
    assert fit.column("counted").tolist() == [False] * SOURCES + [True] * SOURCES
    assert fit.summary["sigma_e_interval"] == alone.summary["sigma_e_interval"]
    assert fit.influence["index"][0] == SOURCES + alone.influence["index"][0]
    for name in "phi_g", "phi_e", "phi_e_std":
        np.testing.assert_array_equal(fit.column(name), np.tile(alone.column(name), 2))
    np.testing.assert_array_equal(fit.samples.phi_e, np.tile(alone.samples.phi_e, 2))


def test_later_work_on_the_saved_fit_counts_each_source_once_too(both, fit, tmp_path):
    fit.save(tmp_path, report=False)
    fits, sample = (pf.load(tmp_path), pf.fit(both[SOURCES:], nside=8, samples=0)), both[:30]
    for answer in (
        lambda result: pf.residuals(result, sample)["phi_std"],
        lambda result: pf.extragalactic(result, sample, sigma_e=9, samples=0).sources["phi_e"],
        lambda result: pf.reduced_problem(result, lmax=3).rm,
    ):
        np.testing.assert_allclose(*map(answer, fits), rtol=1e-3, atol=1e-3)
    assert pf.reduced_problem(fit, lmax=3).rows.tolist() == list(range(SOURCES, 2 * SOURCES))


def test_a_catalogue_that_only_repeats_others_still_gets_its_errors_scaled(both):
    again = both.catalog == "again"
    rm = both.rm + again * np.random.default_rng(1).normal(0, 5 * both.rm_err)
    rows = replace(both, rm=rm, vip=~again)
    table = pf.residuals(pf.fit(rows, nside=8, samples=0), rows[again])
    assert np.median(table["rrm_err"] / np.hypot(table["phi_std"], table["rm_err"])) > 1.5


def test_splits_keep_the_papers_way_and_the_multiscale_model_refuses_it(both, tmp_path):
    pf.fit_splits(both[::5], tmp_path, splits=["all-vip"], model=pf.Model(nside=2))
    assert pf.load(tmp_path / "all-vip").column("counted").all()
    with pytest.raises(pf.InputError, match="Drop --count-twice"):
        pf.fit(both, model="multiscale", count_twice=True)
