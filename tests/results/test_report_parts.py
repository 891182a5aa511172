"""What the report works out for itself: names, dense fields, calibration and its first lines."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ppl_faraday as pf
from ppl_faraday import figures
from ppl_faraday.catalog.citations import _NAMES, citation, with_names
from ppl_faraday.catalog.matching import separation
from ppl_faraday.catalog.splits import apply_split
from ppl_faraday.catalog.table import MAO_2010, TAYLOR_2009
from ppl_faraday.report.field_figures import dense_fields
from ppl_faraday.report.fit_page import fit_page
from ppl_faraday.report.trust import calibration, what_to_trust
from ppl_faraday.simulation import surveys
from ppl_faraday.sphere.harmonics import field_variance

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


@pytest.mark.parametrize(
    ("catalog", "name", "reference"),
    [
        (TAYLOR_2009, "Taylor 2009", "ApJ 702, 1230 (2009)"),
        ("2001ApJ...547L.111C", "Clarke 2001", "ApJ 547, L111 (2001)"),
        ("2031A&A...699A...7X", "X. 2031 (A&A 699, A7)", "A&A 699, A7 (2031)"),
        ("2026arXiv260516917T", "T. 2026 (arXiv:2605.16917)", "arXiv:2605.16917 (2026)"),
        ("2012arXiv1209.0438H", "H. 2012 (arXiv:1209.0438)", "arXiv:1209.0438 (2012)"),
        ("10.1000/xyz", "10.1000/xyz", "doi:10.1000/xyz"),
        ("my survey", "my survey", None),
        ("2024_field_catalogue", "2024_field_catalogue", None),
    ],
)
def test_a_bibcode_becomes_author_and_year(catalog, name, reference):
    assert citation(catalog) == (name, reference)
    assert with_names(f"rows of {catalog}, then") == f"rows of {name}, then"


def test_each_known_name_has_the_initial_and_year_of_its_bibcode():
    assert len(set(_NAMES.values())) == len(_NAMES)
    for bibcode, name in _NAMES.items():
        assert citation(bibcode).name == name
        assert bibcode.startswith("10.") or (name[0] == bibcode[-1] and bibcode[:4] in name)


def test_every_public_bibcode_is_named_as_its_file_is(data_dir):
    files = [
        path for name in ("paper-era", "later", "modern") for path in (data_dir / name).iterdir()
    ]
    rows = pf.read_catalog(files)
    for file, catalog in set(zip(rows.file.tolist(), rows.catalog.tolist(), strict=True)):
        name, reference = citation(catalog)
        author = "".join(filter(str.isalpha, name.rpartition(" ")[0]))
        assert reference is None or file.startswith(author), (file, name)


def test_a_name_from_the_report_can_be_trusted(small_truth):
    names = np.where(np.arange(2000) < 50, MAO_2010, TAYLOR_2009)
    rows = apply_split(replace(small_truth.catalog, catalog=names), None, trust=("mao 2010",))[0]
    assert np.array_equal(rows.vip, names == MAO_2010)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(0, 360), st.floats(-90, 90), st.floats(1.5, 12))
def test_a_dense_field_is_found_anywhere_within_a_wide_survey(l, b, diameter):
    rng = np.random.default_rng(0)
    parts = surveys.wide_survey(40_000, 1, rng), surveys.dense_field((l, b), diameter, None, 1, rng)
    rows = surveys.joined(list(parts))
    (field,) = dense_fields(rows.l, rows.b, 4)
    assert separation(l, b, field.l, field.b) < 0.5
    assert len(field.holds(parts[1].l, parts[1].b)) > 0.9 * len(parts[1])
    assert field.radius < diameter / 2 + 2


def test_a_wide_survey_has_no_field_and_a_sparse_patch_is_one():
    rng = np.random.default_rng(0)
    wide, patch = surveys.wide_survey(40_000, 1, rng), surveys.dense_field((3, 4), 20, 60, 1, rng)
    assert dense_fields(np.tile(wide.l, 6), np.tile(wide.b, 6), 4) == []
    (field,) = dense_fields(patch.l, patch.b, 4)
    assert len(field.holds(patch.l, patch.b)) == 60
    deep = surveys.dense_field((3, 4), 90, 80_000, 1, rng)
    assert dense_fields(deep.l, deep.b, 4)[0].radius == 8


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


def test_the_amplitudes_of_all_scales_add_up_to_the_fits(small_fit):
    lines = figures.amplitude_scales(small_fit).axes[1].lines
    total = np.sqrt(sum(line.get_ydata() ** 2 for line in lines))
    maps, b = small_fit.foreground, lines[0].get_xdata()
    profile = pf.Foreground(phi=maps.profile, phi_std=maps.profile).at(0 * b, b)[0]
    ratio = total / (profile * np.sqrt(field_variance(maps.cl, 0)))
    assert np.median(ratio) == pytest.approx(1, abs=0.03)


def test_a_dense_fields_panel_is_the_query_under_its_sources():
    rows = pf.simulate(sky="continuous", field=20, centre=(0.5, 70), sources=200, nside=2).catalog
    fit = pf.fit(rows, nside=16, samples=0)
    axes = figures.dense_field(fit).axes[0]
    image, dots = axes.images[0].get_array(), axes.collections[0]
    coords = axes.wcs.pixel_to_world(*np.indices(image.shape)[::-1])
    np.testing.assert_allclose(image, fit.query(coords).phi.value)
    shown = axes.wcs.pixel_to_world(*np.asarray(dots.get_offsets()).T)
    assert separation(shown.l.deg, shown.b.deg, rows.l, rows.b).max() < 1e-6
    np.testing.assert_array_equal(dots.get_array(), rows.rm)
    with pytest.raises(pf.InputError, match="dense fields"):
        figures.dense_field(fit, 1)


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
