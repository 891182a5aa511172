"""What the figures show."""

from itertools import pairwise

import numpy as np
import pytest
from matplotlib.figure import Figure

import ppl_faraday as pf
from ppl_faraday import figures
from ppl_faraday.catalog.matching import separation
from ppl_faraday.report.population_figures import _name_ticks
from ppl_faraday.report.sky_figures import project
from ppl_faraday.report.style import new_figure
from ppl_faraday.sphere.harmonics import field_variance
from ppl_faraday.sphere.pixels import pixel_of

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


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


def test_the_amplitudes_of_all_scales_add_up_to_the_fits(small_fit):
    lines = figures.amplitude_scales(small_fit).axes[1].lines
    total = np.sqrt(sum(line.get_ydata() ** 2 for line in lines))
    maps, b = small_fit.foreground, lines[0].get_xdata()
    profile = pf.Foreground(phi=maps.profile, phi_std=maps.profile).at(0 * b, b)[0]
    ratio = total / (profile * np.sqrt(field_variance(maps.cl, 0)))
    assert np.median(ratio) == pytest.approx(1, abs=0.03)


def test_a_dense_fields_panel_is_the_query_under_its_sources():
    rows = pf.simulate(sky="continuous", field=20, centre=(0.5, 70), sources=200, nside=2).catalog
    fit = pf.fit(rows, model="paper", nside=16, samples=0)
    axes = figures.dense_field(fit).axes[0]
    image, dots = axes.images[0].get_array(), axes.collections[0]
    coords = axes.wcs.pixel_to_world(*np.indices(image.shape)[::-1])
    np.testing.assert_allclose(image, fit.query(coords).phi.value)
    shown = axes.wcs.pixel_to_world(*np.asarray(dots.get_offsets()).T)
    assert separation(shown.l.deg, shown.b.deg, rows.l, rows.b).max() < 1e-6
    np.testing.assert_array_equal(dots.get_array(), rows.rm)
    with pytest.raises(pf.InputError, match="dense fields"):
        figures.dense_field(fit, 1)


def test_long_names_of_groups_do_not_run_into_each_other():
    figure, axes = new_figure()
    _name_ticks(axes, [f"0.000{n}987 to 0.00{n}943" for n in range(1, 5)])
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in axes.get_xticklabels()]
    assert len(boxes) == 4 and all(left.x1 < right.x0 for left, right in pairwise(boxes))
