"""What the report says can be trusted."""

from dataclasses import replace

import numpy as np
import pytest

import ppl_faraday as pf
from ppl_faraday.catalog.table import MAO_2010, TAYLOR_2009
from ppl_faraday.report.fit_page import fit_page
from ppl_faraday.report.trust import calibration, pair_checks, what_to_trust

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


@pytest.fixture(scope="module")
def miscalibrated():
    """Three trusted surveys of one sky, two of which misstate their errors."""
    truth = pf.simulate(sources=1500, nside=8, sigma_e=3, median_error=30, outlier_share=0, seed=3)
    which = np.minimum(np.arange(1500) % 10, 2)
    names = np.array([MAO_2010, "<b>timid", TAYLOR_2009])[which]
    rows = replace(truth.catalog, catalog=names, vip=np.ones(1500, bool))
    return pf.fit(
        replace(rows, rm_err=rows.rm_err * np.array([0.2, 4, 1])[which]), nside=8, samples=1
    )


def test_calibration_finds_the_surveys_with_wrong_errors(miscalibrated):
    found = {entry["catalog"]: entry for entry in calibration(miscalibrated)}
    verdicts = {name: entry["intervals"] for name, entry in found.items()}
    assert verdicts == {MAO_2010: "too narrow", "<b>timid": "too wide", TAYLOR_2009: "hold"}
    for entry in found.values():  # the same law, from the fit's own factor
        assert entry["within_68"] == pytest.approx(entry["quoted_68"], abs=0.03)
        assert entry["within_95"] == pytest.approx(entry["quoted_95"], abs=0.03)


def test_the_report_opens_with_what_to_trust_and_ends_with_what_to_cite(miscalibrated):
    page = fit_page(miscalibrated)
    first, last = page.partition("<nav>")[0], page.rpartition("<h2")[2]
    assert "too narrow for Mao 2010" in first
    assert "too wide for &lt;b&gt;timid" in first
    assert all(text in last for text in ("What to cite", "ApJ 702, 1230", MAO_2010, "timid"))
    assert page.count(TAYLOR_2009) == 1


def test_the_first_lines_follow_the_fit(small_fit):
    def lines(**changes):
        return what_to_trust(replace(small_fit, summary=small_fit.summary | changes), [])

    assert next(iter(lines(converged=False))) == "Nothing yet"
    assert next(iter(lines())) == "Foreground"
    assert f"{small_fit.sigma_e:.2f}" in lines()["Extragalactic scatter"]
    assert "Do not quote" in lines(sigma_e_fitted=False)["Extragalactic scatter"]
    assert "Only a limit" in lines(sigma_e_is_upper_limit=True)["Extragalactic scatter"]


def test_the_report_names_the_survey_whose_doubles_the_papers_model_misses():
    truth = pf.simulate(field=30, sources=500, nside=4, multiple=0.5, seed=1)
    rows = replace(truth.catalog, catalog=np.full(len(truth.catalog), "<b>$lobes"))
    fit = pf.fit(rows, model="paper", nside=4, samples=1)
    (table,) = pair_checks(fit).values()
    assert table["missed"][:3].all()
    assert not table["missed"][-3:].any()
    first, _, rest = fit_page(fit).partition("<nav>")
    assert "for &lt;b&gt;$lobes at 0′–" in first
    assert "Pairs by survey" in rest
    assert "<b>$lobes" not in rest
    table["missed"] = False
    assert "as the fit predicts" in what_to_trust(fit, [], {"lobes": table})["Neighbours"]
