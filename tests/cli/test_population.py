"""`population` as users run it."""

import json
import warnings

import arviz as az
import numpy as np
import pytest
import xarray as xr
from astropy.table import Table

import ppl_faraday as pf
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


BY_KIND = ("--by", "kind", "--control", "quiet", "--offset", "-q")


@pytest.fixture(scope="module")
def by_kind(run, folder):
    """A run that compares the two kinds of source: its folder, output and messages."""
    inputs, output = (folder / "fit", folder / "sample.fits"), folder / "by-kind"
    status, out, err = run("population", *inputs, "-o", output, *BY_KIND)
    assert status == 0, err
    return output, out, err


@pytest.fixture(scope="module")
def summary(by_kind):
    return json.loads((by_kind[0] / "summary.json").read_text())


@pytest.mark.slow
def test_every_row_is_counted_in_its_group_or_as_left_out(by_kind, summary):
    (*_, err), (loud, quiet) = by_kind, summary["groups"]
    assert "left out 2 of 300 rows: missing or impossible kind" in err
    assert (loud["name"], loud["n"], quiet["name"], quiet["n"]) == (HOSTILE, 149, "quiet", 149)
    assert 200 <= summary["n_in_fit"] < 205  # a few new sources lie by chance beside fitted ones
    assert summary["n_left_out"] == 2
    assert sum(row["n"] for row in summary["latitudes"]) == 298


@pytest.mark.slow
def test_the_chains_converge(summary):
    assert summary["divergences"] < 0.002 * summary["chains"] * summary["draws"]
    assert summary["max_rhat"] <= 1.01 and summary["min_ess_bulk"] >= 400
    assert f"excess_variance[{HOSTILE}]" in [row["name"] for row in summary["other_parameters"]]


@pytest.mark.slow
def test_widths_offsets_and_the_excess_are_recovered(by_kind, summary):
    (_, out, _), (loud, quiet) = by_kind, summary["groups"]
    for group, truth in (loud, 12), (quiet, 4):
        # 149 values measure a 68% half-width of 12 to about 1, even with no foreground.
        assert abs(group["sigma_e_mean"] - truth) < 3 * group["sigma_e_std"] < 4
        assert abs(group["offset_mean"]) < 3 * group["offset_std"] < 6
    assert abs(loud["excess_variance_mean"] - 128) < 3 * loud["excess_variance_std"]
    assert "positive with probability 1.000" in out


@pytest.mark.slow
def test_the_report_keeps_names_as_text(by_kind):
    page = (by_kind[0] / "report.html").read_text()
    assert HOSTILE not in page and "&lt;b&gt;$x^{$" in page and page.count("<img") == 4


@pytest.mark.slow
def test_the_saved_draws_give_the_summary_the_rows_and_loo(by_kind, summary):
    data = az.from_netcdf(by_kind[0] / "posterior.nc")
    assert pf.population_summary(data)["groups"] == summary["groups"]
    assert data.left_out["row"].values.tolist() == [3, 4]
    assert data.sources["row"].values.tolist() == [0, 1, 2, *range(5, 300)]
    assert 2 < az.loo(data).p_loo < 12 if az.__version__ < "1" else 2 < az.loo(data).p < 12


@pytest.mark.slow
def test_a_finished_run_is_kept(population, by_kind):
    assert "already holds a run" in population(*BY_KIND, output=by_kind[0])[2]


@pytest.mark.slow
def test_an_interrupted_run_resumes_to_the_same_result(population, summary, tmp_path, monkeypatch):
    save, saved = mcmc_folder.Run.save, []

    def save_then_stop(self, *arguments):
        if len(saved) == 5:
            raise KeyboardInterrupt
        saved.append(save(self, *arguments))

    again, asked = tmp_path / "again", (*BY_KIND, "--no-latitudes")
    with monkeypatch.context() as patch:
        patch.setattr(mcmc_folder.Run, "save", save_then_stop)
        assert population(*asked, output=again)[0] != 0
    assert "run with another seed" in population(*asked, "--seed", 1, output=again)[2]
    status, _, err = population(*(x for x in asked if x != "-q"), "--threads", 1, output=again)
    assert status == 0 and "resumed" in err
    assert json.loads((again / "summary.json").read_text())["groups"] == summary["groups"]


def test_a_spent_budget_opens_the_report_and_the_run_can_be_extended(population, tmp_path):
    options = "--by", "kind", "--extragalactic", "gaussian", "--no-latitudes", "--chains", 1, "-q"
    assert population(*options, "--max-time", "1ms")[1].startswith("PROVISIONAL")
    page = (tmp_path / "out" / "report.html").read_text()
    assert page.split("<li>")[1].startswith("The run spent its budget of time")
    with xr.open_dataset(tmp_path / "out" / "posterior.nc", group="posterior") as saved:
        before = saved["sigma_e"].values
    assert population(*options, "--draws", 30)[0] == 0
    with xr.open_dataset(tmp_path / "out" / "posterior.nc", group="posterior") as saved:
        assert saved["sigma_e"].shape == (1, 30, 2)
        np.testing.assert_array_equal(saved["sigma_e"][:, :10], before)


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


@pytest.mark.slow
def test_empty_and_tiny_bins_and_impossible_redshifts_are_reported(population, tmp_path):
    options = "--by", "z", "--bins", "0,3,15,inf", "--extragalactic", "gaussian", "--no-latitudes"
    status, _, err = population(*options, *QUICK)
    assert status == 0
    assert "3 of 300 rows: missing or impossible z" in err
    assert "the bin 15 to inf is empty" in err and "'3 to 15' has only" in err
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert [group["name"] for group in summary["groups"]] == ["0 to 3", "3 to 15"]
