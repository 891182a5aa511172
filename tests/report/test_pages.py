"""A fit's report, and results as a notebook shows them."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import ppl_faraday as pf
from ppl_faraday.catalog.table import MAO_2010, TAYLOR_2009
from ppl_faraday.report import methods

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


def test_report_is_self_contained_and_keeps_names_as_text(small_truth, tmp_path):
    name = '<script>alert("x")</script> $\\bad{'
    catalog = replace(small_truth.catalog, catalog=np.full(2000, name), notes=(name,))
    model = pf.Model(nside=8, stopping=pf.Stopping(max_steps=2))
    with pytest.warns(pf.FaradayWarning):
        pf.fit(catalog[::3], model=model, samples=1).save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;alert(" in page
    assert "step limit" in page
    assert "do not publish the numbers" in page
    links = re.findall(r'(?:src|href)="(.{1,10})', page)
    assert sum(link == "data:image" for link in links) == 13
    assert all(link == "data:image" or link.startswith("#") for link in links)


@pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")
@pytest.mark.parametrize("vip", [True, False])
def test_report_of_a_single_source(small_truth, tmp_path, vip):
    catalog = replace(small_truth.catalog[0], vip=np.array([vip]))
    pf.fit(catalog, model="paper", nside=4, samples=0).save(tmp_path)
    assert "too few" in (tmp_path / "report.html").read_text(encoding="utf-8")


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


@pytest.mark.parametrize("name", ["format-1-paper", "format-2-multiscale", "format-3-multiscale"])
def test_the_paragraph_for_a_paper_describes_the_fit_that_it_is_of(name):
    fit = pf.load(Path(__file__).parents[1] / "compatibility" / name)
    text = methods.of_fit(fit).quotation
    assert f"ppl_faraday {fit.summary['package_version']}, using {len(fit.sources)} " in text
    assert f"σₑ = {fit.sigma_e:.2f} rad/m²" in text
    assert ("Matérn" in text) == ("half-width" in text) == name.endswith("multiscale")
    assert ("one radio galaxy" in text) == name.startswith("format-3")


def test_results_show_themselves_in_a_notebook_and_keep_text_as_text(miscalibrated, small_truth):
    rows = replace(small_truth.catalog[:3], catalog=np.array(["<i>", TAYLOR_2009, TAYLOR_2009]))
    sky = pf.load(Path(__file__).parents[1] / "compatibility" / "format-2-multiscale")
    warned = replace(miscalibrated, summary=miscalibrated.summary | {"warnings": ["<i>"]})
    for result, text in [
        (rows, "Taylor 2009 (2), &lt;i&gt; (1)"),
        (rows[:0], "0 kept"),
        (warned, "&lt;i&gt;"),
        (sky, f"σₑ = {sky.sigma_e:.2f}"),
        (sky.foreground, f"nside {sky.model.nside}"),
        (sky.samples.reweight(5.0, [0]), "effective draws"),
        (pf.extragalactic(sky, rows, samples=2), "3 new RMs"),
        (small_truth, "10 rad/m²"),
    ]:
        assert text in result._repr_html_()
        assert "<i>" not in result._repr_html_()
