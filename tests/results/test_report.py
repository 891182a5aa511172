import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import ppl_faraday as pf
from ppl_faraday import figures
from ppl_faraday.report.sky_figures import project
from ppl_faraday.sphere.pixels import pixel_of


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
    links = re.findall(r'(?:src|href)="(.{1,10})', page)
    assert sum(link == "data:image" for link in links) == 13
    assert all(link == "data:image" or link.startswith("#") for link in links)


def test_longitude_increases_to_the_left_and_north_is_up():
    phi = np.zeros(768)
    phi[pixel_of(8, 90, 30)] = 1
    figure = figures.foreground_map(pf.Foreground(phi=phi, phi_std=np.ones(768)))
    assert isinstance(figure, Figure)
    image = figure.axes[0].images[0].get_array()
    row, column = np.argwhere(image.filled(0) == 1).mean(axis=0)
    x, y = project(90, 30)
    assert x[0] < 0 < y[0]
    assert 4 * column / image.shape[1] - 2 == pytest.approx(x[0], abs=0.1)
    assert 2 * row / image.shape[0] - 1 == pytest.approx(y[0], abs=0.1)


def test_spectrum_figure_shows_the_fits_spectrum(small_fit):
    line = figures.spectrum(small_fit).axes[0].lines[0]
    np.testing.assert_array_equal(line.get_ydata(), small_fit.foreground.cl[1:])


@pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")
@pytest.mark.parametrize("vip", [True, False])
def test_report_of_a_single_source(small_truth, tmp_path, vip):
    catalog = replace(small_truth.catalog[0], vip=np.array([vip]))
    pf.fit(catalog, nside=4, samples=0).save(tmp_path)
    assert "too few" in (tmp_path / "report.html").read_text(encoding="utf-8")
