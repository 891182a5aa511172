"""`stack` and `residuals --around` as users run them, on a signal that a fit absorbs."""

import csv
import inspect
import json
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

import ppl_faraday as pf
from ppl_faraday.fitting.against_fit import read_against
from ppl_faraday.populations.problem import population_problem, refit_for_population
from ppl_faraday.populations.sample import Question, choose

NAMES = ["=1+<b>$x^{$", "B", "C"]
INSIDE, OUTSIDE, REDSHIFT = 25.0, 4.0, 0.2
OUTER_MEAN = 8.0  # the mean RM in the ring from 1 to 1.5 radii


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A field with doubles, and three discs of 0.6° in which the scatter is six times as large."""
    folder, rng = tmp_path_factory.mktemp("stack"), np.random.default_rng(0)
    truth = pf.simulate(sky="continuous", field=4.5, sources=560, multiple=0.2, sigma_e=1, nside=2)
    objects = Table(
        {"name": [*NAMES, "no redshift"], "l": [-2, 2, 0, 0.0], "b": [-60.6, -60.6, -58.8, 0]}
    )
    objects["l"] %= 360
    objects["z"], objects["R"] = [REDSHIFT] * 3 + [-1], [36, 36, 36, -1]
    objects["R"].unit, objects["bare"] = "arcmin", 1.0
    table = truth.catalog.to_table()["l", "b", "rm", "rm_err", "vip"]
    positions = (
        SkyCoord(x["l"], x["b"], unit="deg", frame="galactic") for x in (table, objects[:3])
    )
    nearest, separation, _ = next(positions).match_to_catalog_sky(next(positions))
    table["nearest"], table["radii"] = nearest, separation.arcmin / 36
    table["phi_e"] = truth.phi_e * np.where(table["radii"] <= 1, INSIDE, OUTSIDE)
    table["rm"] += table["phi_e"].data - truth.phi_e
    table["rm"][(table["radii"] > 1) & (table["radii"] <= 1.5)] += OUTER_MEAN
    table["z"] = np.where(rng.random(len(table)) < 0.5, 1.0, np.nan)
    table.write(folder / "sample.fits")
    objects.write(folder / "objects.fits")
    return folder


@pytest.fixture(scope="module")
def sample(folder):
    return Table.read(folder / "sample.fits")


@pytest.fixture(scope="module")
def fit(folder, unoptimised):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pf.FaradayWarning)
        fit = pf.fit(folder / "sample.fits", model="multiscale", nside=2, samples=0)
    fit.save(folder / "fit", report=False)
    return fit


@pytest.fixture(scope="module")
def stacked(run, folder, fit):
    """The messages of one run, and its summary."""
    around = "--around", folder / "objects.fits", "--scale", "R", "--bins", "0,1,1.5"
    short = "--chains", 2, "--draws", 300, "--turns", 99, "-q"
    inputs = folder / "fit", folder / "sample.fits"
    status, out, err = run("stack", *inputs, "-o", folder / "out", *around, *short)
    assert status == 0, err
    return out + err, json.loads((folder / "out" / "summary.json").read_text())


@pytest.mark.slow
def test_the_excess_is_recovered_in_its_bin_alone(stacked, sample):
    inner, outer, control = stacked[1]["groups"]
    assert [row["name"] for row in stacked[1]["groups"]] == ["0 to 1", "1 to 1.5", "control"]
    assert (inner["n"], control["n"]) == (
        np.sum(sample["radii"] <= 1),
        np.sum(sample["radii"] > 1.5),
    )
    truth = np.var(sample["phi_e"][sample["radii"] <= 1]) - OUTSIDE**2
    assert inner["excess_variance_mean"] == pytest.approx(truth, rel=0.2)
    assert inner["usual_excess_variance"] == pytest.approx(truth, rel=0.35)
    assert inner["excess_rest_mean"] == pytest.approx(inner["excess_mean"] * (1 + REDSHIFT) ** 2)
    assert abs(outer["excess_variance_mean"]) < 3 * outer["excess_variance_std"] < 40
    assert (
        abs(inner["offset_mean"]) < 3 * inner["offset_std"] and inner["coherent_share_mean"] < 0.2
    )
    assert abs(outer["offset_mean"] - OUTER_MEAN) < 3 * outer["offset_std"] < OUTER_MEAN
    assert inner["null_p_value"] <= 0.1 < outer["null_p_value"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")
def test_the_beta_law_gives_limits_where_there_is_no_excess(folder, fit, sample):
    """Around random places in the control, of which a third have their own radio source."""
    table, rng = sample[sample["radii"] > 1.5], np.random.default_rng(1)
    table.remove_column("z")
    objects = table[rng.choice(len(table), 45, replace=False)]["l", "b"]
    objects["b"][15:] += 0.1
    with pytest.warns(pf.FaradayWarning, match="count as the objects' own"):
        found = pf.stack(
            fit, table, objects, scale="arcmin", bins=(0, 6, 9), law="beta", turns=0, draws=100
        )
    summary = pf.population_summary(found)
    assert 15 <= summary["left_out"]["probably an object's own radio source"] < 30
    assert [row["excess_is_upper_limit"] for row in summary["groups"][:-1]] == [True, True]
    assert not any(line.startswith("core_radius <") for line in summary["findings"])
    assert "excess < " in summary["findings"][-2]


@pytest.mark.slow
def test_it_says_what_it_left_out_and_what_rests_on_few_objects(stacked):
    messages, summary = stacked
    assert "left out 1 of 4 objects (no usable radius: 1)" in messages
    assert "only 2 objects of 3 supply most of the bin 0 to 1" in messages
    assert "radius = R, name = name" in messages and "from the column z" in messages
    assert summary["objects_left_out"] == {"no usable radius": 1}


@pytest.mark.slow
def test_the_table_gives_each_sources_object_and_names_stay_text(stacked, folder, sample):
    with open(folder / "out" / "sources.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    guarded = ["'" + NAMES[0], *NAMES[1:]]
    assert [row["object"] for row in rows] == [guarded[index] for index in sample["nearest"]]
    assert [float(row["distance"]) for row in rows] == pytest.approx(list(sample["radii"]))
    page = (folder / "out" / "report.html").read_text(encoding="utf-8")
    assert "=1+&lt;b&gt;" in page and "<b>$x" not in page
    order = [page.rindex(f">{title}<") for title in ("Profile", "Null test", "Sky", "Chains")]
    assert order == sorted(order)


@pytest.mark.slow
def test_the_saved_posterior_gives_the_same_summary(stacked, folder):
    again = pf.population_summary(az.from_netcdf(folder / "out" / "posterior.nc"))
    for key in "groups", "findings", "influential_objects":
        assert again[key] == stacked[1][key]


@pytest.mark.slow
def test_the_tutorials_code_takes_such_a_result(stacked, folder, fit, monkeypatch):
    """Its own stacks need the real sky, and take minutes each."""
    saved, arguments = az.from_netcdf(folder / "out" / "posterior.nc"), inspect.signature(pf.stack)
    monkeypatch.setattr(
        pf, "stack", lambda *given, **more: arguments.bind(*given, **more) and saved
    )
    monkeypatch.setattr(pf, "fit", lambda *_, **__: fit)
    monkeypatch.setattr(pf, "read_catalog", lambda *_, **__: None)
    book = Path(__file__).parents[2] / "notebooks" / "5_stacks.ipynb"
    cells = json.loads(book.read_text(encoding="utf-8"))["cells"]
    lines = [
        line for cell in cells if cell["cell_type"] == "code" for line in [*cell["source"], "\n"]
    ]
    exec("".join(line for line in lines if not line.startswith("%")), names := {})
    assert names["clusters"] is saved and names["galaxies"] is saved


@pytest.mark.slow
def test_residuals_around_objects_keep_their_signal(run, stacked, folder, sample):
    inputs, inside = (folder / "fit", folder / "sample.fits"), sample["radii"] <= 1
    around = "--around", folder / "objects.fits", "--scale", "R", "--bins", "0,1,1.5"
    assert run("residuals", *inputs, "-o", folder / "around.fits", *around)[0] == 0
    assert run("residuals", *inputs, "-o", folder / "plain.fits")[0] == 0
    table, plain = (Table.read(folder / name) for name in ("around.fits", "plain.fits"))
    error = np.asarray(table["rrm"] - sample["phi_e"])[inside]
    assert np.std(error / table["rrm_err"][inside]) == pytest.approx(1, abs=0.3)
    assert np.std(error) < 0.8 * np.std(np.asarray(plain["rrm"] - sample["phi_e"])[inside])
    assert set(table["bin"][inside]) == {"0 to 1"} and set(table["object"]) == set(NAMES)


@pytest.mark.slow
def test_a_population_refits_the_amplitude_only_for_groups_that_are_clumped(fit, sample):
    table, inside = sample.copy(), np.asarray(sample["radii"] <= 1)
    table["inside"], table["odd"] = inside, np.arange(len(table)) % 2
    rows = pf.read_catalog(table)
    assert (
        refit_for_population(fit, choose(read_against(fit, rows), Question(by="odd")), None, False)
        is None
    )
    chosen = choose(read_against(fit, rows), Question(by="inside"))

    def contrast(refitted):
        """Of the variance that the small bands have inside the discs and outside."""
        problem = population_problem(fit, chosen, offset=False, heavy=False, refitted=refitted)
        small = np.exp(2 * problem.conditioning_set.log_amplitude[: len(rows), 3:]).sum(axis=1)
        return small[inside[chosen.place]].mean() / small[~inside[chosen.place]].mean()

    assert 0.5 < contrast(refit_for_population(fit, chosen, None, False)) < 2 < 4 < contrast(None)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        (("--scale", "bare", "--bins", "0,1"), "--object-unit radius=arcmin"),
        (("--scale", "R", "--bins", "0,1e-4,2e-4,1,1.5"), "as in --bins 0,1,1.5"),
        (("--scale", "arcsec", "--bins", "0,0.1"), "no source is near any object"),
        (("--scale", "deg", "--bins", "0,30"), "Lower the last edge"),
        (("--scale", "deg", "--bins", "0,1,inf"), "neither negative nor infinite"),
        (("--scale", "deg", "--bins", "0,1", "--azimuth", "90,45"), "two rising angles"),
        (("--scale", "deg", "--bins", "0,1", "--inclination", "60,90"), "inclination=NAME"),
    ],
)
def test_a_refusal_says_what_to_change(run, saved_fit, folder, tmp_path, options, remedy):
    inputs = saved_fit, folder / "sample.fits", "--around", folder / "objects.fits"
    status, _, err = run("stack", *inputs, "-o", tmp_path / "out", *options)
    assert status == 2 and remedy in err
    assert not (tmp_path / "out").exists()
