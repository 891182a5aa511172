"""Zero points, tiles, wraps, a gap and polarisation in one simulated field, through every use."""

from dataclasses import replace

import dense
import dense_bands
import healpy as hp
import numpy as np
import pytest
from astropy.table import Table

import ppl_faraday as pf
from ppl_faraday.cli.printing import print_fit
from ppl_faraday.fitting.trends import residual_trends
from ppl_faraday.multiscale.inference.start import _zero_points
from ppl_faraday.multiscale.parts.fit_data import FitData
from ppl_faraday.settings.model import NAMED_MODELS
from ppl_faraday.settings.surveys import NVSS_STEP

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


def test_each_effect_is_found(surveyed, surveyed_truth):
    first, second = surveyed.catalogs
    assert surveyed.converged
    assert abs(second["zero_point_difference"] - 5) < 3 * second["zero_point_difference_std"] < 4
    assert first["tile_scatter"] == pytest.approx(4, abs=2.5 * first["tile_scatter_std"])
    assert first["polarisation_index"] == pytest.approx(-0.6, abs=0.15)
    assert (first["gap_low"], first["gap_high"]) == pytest.approx((-2, 2), abs=0.3)
    assert (second["gap_high"], second["tile_scatter"], second["step"]) == (0, 0, 0)
    assert first["n_wrapped"] == surveyed_truth.wraps.sum() > 50
    np.testing.assert_array_equal(surveyed.sources["wraps"], surveyed_truth.wraps)
    np.testing.assert_allclose(surveyed.sources["wrap_probability"], surveyed_truth.wraps, atol=0.1)
    assert surveyed.sigma_e == pytest.approx(4, rel=0.15)


def test_a_foreground_that_is_the_same_everywhere_does_not_pass_for_a_common_zero_point(quiet_fit):
    rows = pf.simulate(sources=600, nside=2, outlier_share=0).catalog
    rm = np.random.default_rng(0).normal(4, 1, len(rows))
    names = np.where(np.arange(len(rows)) % 2, "one", "other")
    rows = replace(rows, rm=rm, rm_err=np.full(len(rows), 0.5), catalog=names)
    fit = quiet_fit(rows, model=replace(NAMED_MODELS["multiscale"], nside=2), samples=0)
    assert np.all(np.abs(fit.catalogs["zero_point"]) < fit.catalogs["zero_point_std"])
    assert np.all(np.abs(fit.sources["phi_g"] - 4) < 2 * fit.sources["phi_g_std"])


def test_the_errors_of_the_foreground_and_of_the_tiles_hold(surveyed, surveyed_truth):
    sources, tiles = surveyed.sources, surveyed.tiles
    assert dense.rms((sources["phi_g"] - surveyed_truth.phi_g) / sources["phi_g_std"]) < 1.4
    assert dense.rms((sources["phi_e"] - surveyed_truth.phi_e) / sources["phi_e_std"]) < 1.15
    truth = np.array([surveyed_truth.offset[sources["tile"] == name][0] for name in tiles["tile"]])
    assert np.corrcoef(truth, tiles["offset"])[0, 1] > 0.85
    assert dense.rms((tiles["offset"] - truth) / tiles["offset_std"]) < 1.4


def test_the_offsets_errors_reach_the_map_as_dense_algebra_says(surveyed):
    field = surveyed.multiscale.field
    vectors = field.rows.vectors[::10] + np.random.default_rng(0).normal(0, 0.003, 3)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    mean, std = dense_bands.averaged(field, vectors)
    phi, phi_std = surveyed.at(*hp.vec2ang(vectors, lonlat=True))
    assert dense.rms((phi - mean) / std) < 0.1
    assert dense.rms(phi_std / std - 1) < 0.03
    certain = replace(field, offsets=field.offsets._replace(root=field.offsets.root[:, :0]))
    assert np.median(phi_std / certain.moments(vectors)[1]) > 1.3


def test_residuals_lose_the_offsets_and_wraps_and_not_the_common_zeros_error(
    surveyed, surveyed_truth
):
    table = pf.residuals(surveyed, surveyed_truth.catalog)
    np.testing.assert_array_equal(table["wraps"], surveyed_truth.wraps)
    corrected = table["rm"] - table["rm_offset"] - 200 * table["wraps"]
    np.testing.assert_allclose(table["rrm"], corrected - table["phi"], atol=1e-9)
    assert dense.rms((table["rrm"] - surveyed_truth.phi_e) / table["rrm_err"]) == pytest.approx(
        1, abs=0.15
    )

    unknown = Table({name: table[name][:50] for name in ("l", "b", "rm", "rm_err")})
    unknown["rm"] += 1  # so that the rows are not recognised
    new = pf.residuals(surveyed, unknown)
    assert not new["rm_offset"].any()
    np.testing.assert_allclose(new["rrm_err"], np.hypot(new["phi_std"], new["rm_err"]))
    assert np.median(new["rrm_err"] / table["rrm_err"][:50]) > 1.1


def test_a_sample_without_its_tiles_and_polarisation_takes_them_from_the_fit(
    surveyed, surveyed_truth
):
    rows = surveyed_truth.catalog[:200]
    whole, bare = (pf.residuals(surveyed, x) for x in (rows, rows.to_table()))
    for name in "rrm", "rrm_err", "rm_offset":
        np.testing.assert_allclose(bare[name], whole[name])


def test_a_query_gives_what_residuals_does(surveyed, surveyed_truth):
    rows = surveyed_truth.catalog[np.flatnonzero(surveyed_truth.wraps)[:5]]
    found, table = pf.extragalactic(surveyed, rows, samples=20), pf.residuals(surveyed, rows)
    for name in "rrm", "rrm_err", "wraps":
        np.testing.assert_allclose(found.sources[name], table[name])
    assert np.abs(pf.extragalactic(surveyed, rows, sigma_e=30).sources["phi_e"]).max() < 40


def test_a_saved_fit_answers_alike_and_reports_its_surveys(
    surveyed, surveyed_truth, tmp_path, capsys
):
    surveyed.save(tmp_path)
    loaded, rows = pf.load(tmp_path), surveyed_truth.catalog[::7]
    assert loaded.model == surveyed.model
    before, after = (pf.residuals(fit, rows) for fit in (surveyed, loaded))
    for name in "phi_std", "rrm", "rrm_err", "wrap_probability":
        np.testing.assert_allclose(after[name], before[name])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("tile scatter", "against fracpol", "against rm_err"))
    print_fit(loaded, tmp_path)
    difference = "{zero_point_difference:.2f} +/- ".format(**loaded.summary["catalogs"][1])
    assert difference in capsys.readouterr().out


def test_a_trend_of_the_residuals_is_found_only_where_there_is_one():
    rng = np.random.default_rng(0)
    x, names = rng.lognormal(size=2000), np.repeat(["biased", "fair"], 1000)
    residual = rng.standard_t(3, 2000) * x**-0.5 + 0.4 * np.log(x) * (names == "biased")
    biased, fair = residual_trends(Table({"catalog": names, "residual": residual}), {"x": x})
    assert biased["significance"] > 6 and abs(fair["significance"]) < 3
    np.testing.assert_allclose(biased["median"], 0.4 * np.log(biased["x"]), atol=0.6)


def data_of(rows, *surveys):
    return FitData.of(rows, replace(NAMED_MODELS["multiscale"], surveys=surveys), ())


def test_a_model_file_sets_each_effect_or_turns_it_off(surveyed_truth, tmp_path):
    (path := tmp_path / "model.toml").write_text(
        "[[surveys]]\ntile_scatter = 0\ngap = 0\npolarisation_index = 0\nzero_point = 0\n"
        '[[surveys]]\ncatalog = "second*"\nzero_point = 5\ngap = [-1, 1]\nstep = 300\n'
    )
    data = data_of(surveyed_truth.catalog, *pf.read_model(path).surveys)
    assert not any(map(len, data.problem.calibration.fitted.values()))
    assert data.problem.calibration.held["zero_point"][:2].tolist() == [0, 5]
    assert (data.surveys.gap.tolist(), data.surveys.step.tolist()) == ([[0, 0], [-1, 1]], [0, 300])
    assert not len(data.surveys.tiles) and not data.rows.conditions.in_small_tile.any()


def test_a_lone_plain_catalogue_has_no_effect_and_nvss_has_its_step():
    rows = pf.simulate(field=3, sources=200, nside=2).catalog
    data = data_of(rows)
    assert not any(map(len, data.problem.calibration.fitted.values()))
    assert data.problem.reporting["best"].step is None
    nvss = replace(rows, catalog=np.full(200, "2009ApJ...702.1230T"))
    assert data_of(nvss).surveys.step.tolist() == [NVSS_STEP]
    assert data_of(nvss, pf.Survey(step=0)).surveys.step.tolist() == [0]


@pytest.mark.parametrize("zero_point", [0, 40])
def test_the_start_tells_a_zero_point_from_rows_that_are_wrapped_alike(zero_point):
    rows = pf.simulate(field=3, sources=400, nside=2).catalog
    is_folded = np.arange(400) % 2 == 1
    rm = rows.rm + 600 + np.where(is_folded, -NVSS_STEP, zero_point)
    rows = replace(rows, rm=rm, catalog=np.where(is_folded, "folded", "plain"))
    problem = data_of(rows, pf.Survey(catalog="folded", step=NVSS_STEP)).problem
    folded, plain = _zero_points(problem)[:2]
    assert plain - folded == pytest.approx(zero_point, abs=4)


def test_a_row_without_a_polarisation_has_its_sources_or_else_the_typical_one(surveyed_truth):
    rows = surveyed_truth.catalog
    whole = data_of(rows).rows
    unknown = (rows.catalog == "second-survey") | (np.arange(len(rows)) < 40)
    found = data_of(replace(rows, polarisation=np.where(unknown, np.nan, rows.polarisation))).rows
    borrowed = np.isin(whole.source, whole.source[~unknown])
    ours, known = found.conditions.log_polarisation, whole.conditions.log_polarisation
    np.testing.assert_allclose(ours[borrowed], known[borrowed], atol=0.1)
    assert (borrowed & unknown).sum() > 100 and not ours[~borrowed].any()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("gap = [3, 1]", "lower end first"),
        ("gap = 3", "two RMs"),
        ("step = -1", "step must be at least 0"),
        ("zeropoint = 1", "Did you mean 'zero_point'"),
        ("catalog = 'dense'", "matches no row. The catalogues include: dense-fields"),
    ],
)
def test_an_impossible_setting_is_refused(surveyed_truth, tmp_path, line, message):
    (path := tmp_path / "model.toml").write_text(f'noise = "learned"\n[[surveys]]\n{line}\n')
    with pytest.raises(pf.InputError, match=message):
        pf.fit(surveyed_truth.catalog, model=path)


def test_the_papers_model_refuses_what_it_would_ignore(surveyed_truth):
    for options in (
        {"model": pf.Model(surveys=pf.Survey(step=1))},
        {"model": "paper", "against": "b"},
    ):
        with pytest.raises(pf.InputError, match="Add --model multiscale"):
            pf.fit(surveyed_truth.catalog, **options)


@pytest.mark.slow
def test_a_population_takes_no_wrap_for_a_tail_and_gives_both_answers(surveyed, surveyed_truth):
    """A redshift that only follows the polarisation gives a trend, which adjusting takes away."""
    rows = surveyed_truth.catalog[surveyed_truth.catalog.catalog == "dense-fields"]
    scatter = np.random.default_rng(0).lognormal(0, 0.4, len(rows))
    sample = rows.to_table()
    sample["z"] = np.minimum(0.04 / rows.polarisation * scatter, 8)
    run = pf.population(surveyed, sample, law="redshift", chains=2, draws=150, latitudes=False)
    summary = pf.population_summary(run)
    plain, adjusted = summary["adjustment"]["plain"], summary["adjustment"]["adjusted"]
    assert plain["index"]["mean"] == pytest.approx(float(run.posterior["index"].mean()))
    assert plain["index"]["mean"] > 5 * plain["index"]["std"]
    assert abs(adjusted["index"]["mean"]) < 2.5 * adjusted["index"]["std"]
    assert adjusted["adjust_index[fracpol]"]["mean"] == pytest.approx(-0.6, abs=0.25)
    assert "plain" in summary["findings"][-1] and "adjusted" in summary["findings"][-1]
    assert np.mean(np.abs(run.sources["normal_score"].values) > 3) < 0.01


@pytest.fixture(scope="module")
def polarised(quiet_fit):
    """A field whose scatter follows the polarisation, and its fit."""
    truth = pf.simulate(
        sky="continuous", field=6, sources=1500, sigma_e=5, polarisation_index=-0.6, nside=2, seed=1
    )
    return truth, quiet_fit(truth.catalog, model="multiscale", nside=2, samples=0)


@pytest.mark.slow
def test_a_real_trend_with_redshift_survives_the_adjustment(polarised, quiet_fit):
    """The redshift follows the polarisation too, and the widths truly grow as 1 + z."""
    truth, rng = polarised[0], np.random.default_rng(0)
    rows = truth.catalog
    z = np.minimum(0.04 / rows.polarisation * rng.lognormal(0, 0.8, len(rows)), 5)
    rows = replace(rows, rm=rows.rm + z * truth.phi_e)
    sample = rows.to_table()
    sample["z"] = z
    fit = quiet_fit(rows, model="multiscale", nside=2, samples=0)
    run = pf.population(fit, sample, law="redshift", adjust="fracpol", latitudes=False)
    answers = pf.population_summary(run)["adjustment"]
    plain, adjusted = answers["plain"]["index"], answers["adjusted"]["index"]
    assert adjusted["mean"] == pytest.approx(1, abs=3 * adjusted["std"])
    assert adjusted["std"] < 0.15
    assert plain["mean"] > 1 + 3 * plain["std"]


@pytest.mark.slow
def test_a_stack_on_weakly_polarised_sources_has_no_excess_once_adjusted(polarised):
    truth, fit = polarised
    rows = truth.catalog
    weakest = np.argsort(rows.polarisation)[:200]
    objects = Table({"l": rows.l[weakest], "b": rows.b[weakest] + 20 / 3600})
    around = {"scale": "arcsec", "bins": [0, 25], "own_radius": "0deg", "turns": 0}
    run = pf.stack(fit, rows, objects, adjust="fracpol", **around)
    answers = pf.population_summary(run)["adjustment"]
    (name,) = (name for name in answers["plain"] if name.startswith("excess_variance"))
    plain, adjusted = answers["plain"][name], answers["adjusted"][name]
    assert answers["in_posterior"] == "adjusted"
    assert plain["mean"] > 4 * plain["std"]
    assert abs(adjusted["mean"]) < 2.5 * adjusted["std"]
    assert answers["adjusted"]["adjust_index[fracpol]"]["mean"] == pytest.approx(-0.6, abs=0.2)
