"""`population` as users run it."""

import json
import warnings
from itertools import pairwise

import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from astropy.table import Table

import ppl_faraday as pf
from ppl_faraday.report.population_figures import _name_ticks
from ppl_faraday.report.style import new_figure
from ppl_faraday.storage import run_folder as mcmc_folder

HOSTILE = "<b>$x^{$"
QUICK = ("--chains", 2, "--draws", 150, "-q")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A fit of 700 sources, and a sample of 200 of those and 100 new ones."""
    folder, rng = tmp_path_factory.mktemp("population"), np.random.default_rng(1)
    rows = pf.simulate(sky="continuous", field=5, sources=800, sigma_e=0, nside=2).catalog
    table = Table({name: getattr(rows, name) for name in ("l", "b", "rm", "rm_err", "vip")})
    table["kind"], table["z"] = (
        np.where(np.arange(800) % 2, HOSTILE, "quiet"),
        rng.gamma(2, 0.5, 800),
    )
    table["rm"] += rng.normal(0, np.where(table["kind"] == HOSTILE, 12, 4))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pf.FaradayWarning)
        pf.fit(table[100:], model="multiscale", nside=2, samples=0).save(
            folder / "fit", report=False
        )
    table["kind"][[3, 4]], table["z"][[5, 6, 7]] = "", [np.nan, -99, 99]
    table["serial"] = [f"s{row}" for row in range(800)]
    table[:300].write(folder / "sample.fits")
    return folder


@pytest.fixture
def population(run, folder, tmp_path):
    def command(*options, output=tmp_path / "out"):
        return run("population", folder / "fit", folder / "sample.fits", "-o", output, *options)

    return command


def test_groups_are_recovered_and_an_interrupted_run_resumes(population, tmp_path, monkeypatch):
    # The foreground's slope trades against the quiet group's sigma_e, and needs the longer chains.
    asked = "--by", "kind", "--control", "quiet", "--offset", *QUICK, "--draws", 500
    status, out, err = population(*asked)
    assert status == 0, err
    assert "left out 2 of 300 rows: missing or impossible kind" in err
    assert "positive with probability 1.000" in out
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    loud, quiet = summary["groups"]
    assert (loud["name"], loud["n"], quiet["name"], quiet["n"]) == (HOSTILE, 149, "quiet", 149)
    assert 200 <= summary["n_in_fit"] < 205  # a few new sources lie by chance beside fitted ones
    assert (summary["n_left_out"], summary["divergences"]) == (2, 0)
    assert summary["max_rhat"] < 1.1 and summary["min_ess_bulk"] > 50
    for group, truth in (loud, 12), (quiet, 4):
        # 149 values measure a 68% half-width of 12 to about 1, even with no foreground.
        assert abs(group["sigma_e_mean"] - truth) < 3 * group["sigma_e_std"] < 4
        assert abs(group["offset_mean"]) < 3 * group["offset_std"] < 6
    assert abs(loud["excess_variance_mean"] - 128) < 3 * loud["excess_variance_std"]
    assert sum(row["n"] for row in summary["latitudes"]) == 298
    page = (tmp_path / "out" / "report.html").read_text()
    assert HOSTILE not in page and "&lt;b&gt;$x^{$" in page and page.count("<img") == 4

    data = az.from_netcdf(tmp_path / "out" / "posterior.nc")
    assert pf.population_summary(data)["groups"] == summary["groups"]
    assert data.left_out["row"].values.tolist() == [3, 4]
    assert data.sources["row"].values.tolist() == [0, 1, 2, *range(5, 300)]
    assert 2 < az.loo(data).p_loo < 12 if az.__version__ < "1" else 2 < az.loo(data).p < 12
    assert "already holds a run" in population(*asked)[2]

    save, saved = mcmc_folder.Run.save, []

    def save_then_stop(self, *arguments):
        if len(saved) == 5:
            raise KeyboardInterrupt
        saved.append(save(self, *arguments))

    again, asked = tmp_path / "again", (*asked, "--no-latitudes")
    with monkeypatch.context() as patch:
        patch.setattr(mcmc_folder.Run, "save", save_then_stop)
        assert population(*asked, output=again)[0] != 0
    assert "unfinished run with another seed" in population(*asked, "--seed", 1, output=again)[2]
    status, _, err = population(*(x for x in asked if x != "-q"), "--threads", 1, output=again)
    assert status == 0 and "resumed" in err
    assert json.loads((again / "summary.json").read_text())["groups"] == summary["groups"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--by", "knd"), "Did you mean 'kind'? It has l, b, rm"),
        (("--by", "kind", "--bins", "0,1"), "does not hold numbers"),
        (("--by", "z", "--bins", "1,0"), "rising edges"),
        (("--by", "z", "--bins", "30,40"), "this one has 0"),
        (("--by", "serial"), "at most 50 groups"),
        (("--by", "kind", "--control", "loud"), "unknown control group"),
        (("--bins", "0,1"), "Name it with --by"),
        (("--law", "power"), "needs its column"),
        (("--law", "defrots"), "Did you mean 'defrost'?"),
        (("--law", "defrost", "--luminosity", "z"), "luminosities in W/Hz"),
        (("--law", "defrost", "--cosmology", "flat"), "Planck18"),
        (("--trust", "nobody"), "matches no catalogue"),
    ],
)
def test_bad_questions_are_refused(population, tmp_path, options, message):
    status, _, err = population(*options)
    assert status == 2 and message in err
    assert not (tmp_path / "out").exists()


def test_a_fit_is_never_replaced(population, folder):
    assert "holds a fit" in population("--overwrite", output=folder / "fit")[2]


def test_empty_and_tiny_bins_and_impossible_redshifts_are_reported(population, tmp_path):
    options = "--by", "z", "--bins", "0,3,15,inf", "--extragalactic", "gaussian", "--no-latitudes"
    status, _, err = population(*options, *QUICK)
    assert status == 0
    assert "3 of 300 rows: missing or impossible z" in err
    assert "the bin 15 to inf is empty" in err and "'3 to 15' has only" in err
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert [group["name"] for group in summary["groups"]] == ["0 to 3", "3 to 15"]


def test_own_law_on_the_papers_model(small_fit, small_truth):
    table, rng = small_truth.catalog.to_table()[:900], np.random.default_rng(0)
    table["vip"], table["x"], table["kind"] = True, rng.uniform(0.2, 5, 900), ["a", "b", "c"] * 300
    table["rm"] = small_truth.phi_g[:900] + rng.normal(0, table["rm_err"])
    table["rm"] += rng.normal(30 * (table["kind"] == "b"), 60 * np.sqrt(table["x"]))
    table["x"][:4] = [-1, -2, np.nan, np.inf]

    def law(sample):
        numpyro.sample("unused", dist.Normal())
        mean = numpyro.sample("shift", dist.Normal(0, 50)) * (sample["kind"] == "b")
        return numpyro.sample("sigma_e", dist.HalfCauchy(10)) * np.sqrt(sample["x"]), mean

    with pytest.warns(pf.FaradayWarning) as caught:
        data = pf.population(small_fit, table, law=law, chains=2, draws=200, latitudes=False)
    said = " ".join(str(warning.message) for warning in caught)
    for text in "pixel grid", "2 of 900 rows: missing", "2 of 898 rows: the law", "decides unused:":
        assert text in said
    for name, truth in ("sigma_e", 60), ("shift", 30):
        draws = data.posterior[name]
        assert abs(draws.mean() - truth) < 3 * draws.std() < 25
    assert data.log_likelihood["rm"].shape == (2, 200, 896)
    binned = data.binned
    assert binned["data"].values[:, 1] == pytest.approx(60 * np.sqrt(binned["x"].values), rel=0.3)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda sample: sample["nothing"], "no column 'nothing'"),
        (lambda sample: np.ones(3), "one for each of the"),
        (lambda sample: None, "must return sigma_e"),
        (lambda sample: numpyro.sample("offset", dist.HalfNormal()), "'offset', which is taken"),
    ],
)
def test_a_faulty_law_is_refused(small_fit, small_truth, law, message):
    with pytest.raises(pf.InputError, match=message):
        pf.population(small_fit, small_truth.catalog, law=law)


def test_long_names_of_groups_do_not_run_into_each_other():
    figure, axes = new_figure()
    _name_ticks(axes, [f"0.000{n}987 to 0.00{n}943" for n in range(1, 5)])
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in axes.get_xticklabels()]
    assert len(boxes) == 4 and all(left.x1 < right.x0 for left, right in pairwise(boxes))
