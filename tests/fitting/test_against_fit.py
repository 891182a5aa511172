"""A sample gets what the fit did to its catalogue's errors and trust, in every job."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import vstack

import ppl_faraday as pf
from ppl_faraday.fitting.against_fit import read_against

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


@pytest.fixture(scope="module")
def table():
    """Two catalogues of 300 rows, of which the first 200 each are fitted."""
    table = pf.simulate(sources=600, nside=4).catalog.to_table()["l", "b", "rm", "rm_err"]
    table["catalog"], table["snr"] = ["precise", "wide"] * 300, np.arange(600) % 7
    return table


@pytest.fixture(scope="module")
def fit(table):
    scales = [
        pf.ErrorScale(rows=pf.Rule(catalog="precise"), factor=2),
        pf.ErrorScale(rows=pf.Rule(column="snr", max=0), factor=3),
    ]
    split = pf.Split(vip=pf.Rule(catalog="wide", b_min=30))
    model = pf.Model(nside=4, error_scales=tuple(scales), split=split, trust="precise")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pf.FaradayWarning)
        return pf.fit(table[:400], model=model, samples=0)


def factors(table):
    return np.where(table["catalog"] == "precise", 2, 1) * np.where(table["snr"] == 0, 3, 1)


def test_rows_of_the_fits_catalogues_get_its_factors_and_trust_and_no_others_do(fit, table):
    other = table[500:].copy()
    other["catalog"], other["l"] = "new", (other["l"] + 5) % 360
    with pytest.warns(pf.FaradayWarning, match="multiplied the errors of"):
        rows = read_against(fit, vstack([table, other]))
    assert rows.rm_err == pytest.approx([*(table["rm_err"] * factors(table)), *other["rm_err"]])
    trusted = (table["catalog"] == "precise") | (table["b"] >= 30)
    assert rows.vip.tolist() == [*trusted, *[False] * 100]


def test_a_part_that_was_saved_under_another_name_is_recognised(fit, table):
    part = table[:500:2]["l", "b", "rm", "rm_err", "snr"]
    rows = read_against(fit, part)
    assert rows.rm_err == pytest.approx(list(table["rm_err"] * factors(table))[:500:2])
    assert rows.vip.all()


def test_errors_are_never_scaled_twice(fit):
    assert read_against(fit, fit.sources).rm_err == pytest.approx(fit.column("rm_err"))


def test_a_rule_whose_column_is_missing_gets_a_warning(fit, table):
    with pytest.warns(pf.FaradayWarning, match="lacks that column"):
        read_against(fit, table["l", "b", "rm", "rm_err", "catalog"])


def test_every_job_answers_as_if_the_errors_were_scaled_by_hand(fit, table):
    new = pf.read_catalog(table[400:])
    by_hand = replace(new, rm_err=new.rm_err * factors(table[400:]), catalog=np.full(200, "mine"))
    for job, column in (
        (lambda rows: pf.residuals(fit, rows), "rrm_err"),
        (lambda rows: pf.score(fit, rows)[:1], "log_density"),
        (lambda rows: pf.pairs(rows, fit=fit, bins="0,30deg"), "rms"),
        (lambda rows: pf.extragalactic(fit, rows, samples=0).sources, "phi_e_std"),
    ):
        assert np.asarray(job(new)[column]) == pytest.approx(np.asarray(job(by_hand)[column]))
