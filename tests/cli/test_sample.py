"""The commands `sample` and `compare`."""

import json
import shlex
import shutil

import numpy as np
import pytest
from draws import same_draws

from ppl_faraday.mcmc.arviz_compat import az
from ppl_faraday.storage import run_folder as mcmc_folder

pytestmark = [
    pytest.mark.arviz,
    pytest.mark.xdist_group("small_posterior"),
    pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning"),
]


@pytest.fixture(scope="module")
def flags(small_run):
    return [f"--{name}={value}" for name, value in small_run.items()]


@pytest.fixture(scope="module")
def sampled(run, saved_fit, flags, tmp_path_factory):
    """The folder that `sample` writes, its output and its messages."""
    fit_folder = shutil.copytree(saved_fit, tmp_path_factory.mktemp("sampled") / "fit")
    status, out, err = run("sample", fit_folder, *flags)
    assert status == 0
    return fit_folder / "mcmc", out, err


@pytest.fixture(scope="module")
def compared(run, sampled, tmp_path_factory):
    """A copy of that folder after `compare`, and the output."""
    fit_folder = shutil.copytree(sampled[0].parent, tmp_path_factory.mktemp("compared") / "fit")
    status, out, _ = run("compare", fit_folder)
    assert status == 0
    return fit_folder / "mcmc", out


@pytest.mark.oldest
def test_sample_shows_its_progress_and_warns_of_short_chains(sampled):
    *_, err = sampled
    assert "transitions" in err
    assert "Warning: too few effective draws" in err


@pytest.mark.oldest
def test_sample_saves_the_draws_that_the_function_returns(sampled, small_posterior):
    folder, *_ = sampled
    assert sorted(path.name for path in folder.iterdir()) == [
        "chains",
        "posterior.nc",
        "summary.json",
    ]
    saved = az.from_netcdf(folder / "posterior.nc")
    same_draws(saved, small_posterior)
    assert {"s", "log_cl", "log_eta", "log_eta_e", "phi_e"} < set(saved.posterior.data_vars)


@pytest.mark.oldest
def test_the_summary_and_the_output_agree_with_arviz(sampled):
    folder, out, _ = sampled
    saved = az.from_netcdf(folder / "posterior.nc")
    summary = json.loads((folder / "summary.json").read_text())
    table = az.summary(saved, var_names=["sigma_e", "log_cl"], round_to="none")
    assert summary["max_rhat"] == pytest.approx(table["r_hat"].max())
    assert summary["min_ess_bulk"] == pytest.approx(table["ess_bulk"].min())
    assert f"sigma_e = {table['mean']['sigma_e']:.2f}" in out


@pytest.mark.oldest
def test_compare_finds_that_empirical_bayes_holds(compared):
    folder, out = compared
    assert "sigma_e: empirical Bayes holds" in out
    comparison = json.loads((folder / "comparison.json").read_text())
    assert comparison["map"]["shift_rms"] < 0.3
    assert comparison["phi_e"]["vip"]["width_ratio"] == pytest.approx(1, abs=0.05)
    assert (folder / "comparison.html").read_text().count("data:image/png") == 8


@pytest.mark.oldest
def test_a_run_and_its_comparison_are_replaced_only_when_asked(run, compared, fit_folder, flags):
    folder = shutil.copytree(compared[0], fit_folder / "mcmc")
    before = {path: path.read_bytes() for path in folder.rglob("*.*")}
    for command, *options in [
        ("compare",),
        ("sample", *flags),
        ("sample", *flags, "--draws=100", "--chains=3"),
        ("sample", *flags, "--draws=200", "--chains=1"),
        ("sample", *flags, "--draws=200", "--seed=1"),
    ]:
        status, _, err = run(command, fit_folder, *options)
        assert (status, "--overwrite" in err) == (2, True)
    assert before == {path: path.read_bytes() for path in folder.rglob("*.*")}
    assert run("sample", fit_folder, *flags, "--draws=10", "--seed=1", "--overwrite")[0] == 0
    assert not (folder / "comparison.json").exists()


@pytest.mark.oldest
def test_damaged_draws_are_named(run, sampled, fit_folder):
    folder = shutil.copytree(sampled[0], fit_folder / "mcmc")
    (folder / "posterior.nc").write_bytes(b"damaged")
    status, _, err = run("compare", fit_folder)
    assert (status, "damaged" in err) == (2, True)


def test_an_interrupted_run_resumes(run, fit_folder, flags, small_posterior, monkeypatch):
    save, saved = mcmc_folder.Run.save, []

    def save_then_stop(self, chain, before, piece):
        save(self, chain, before, piece)
        saved.append(len(piece))
        if len(saved) == 19:
            raise KeyboardInterrupt

    monkeypatch.setattr(mcmc_folder.Run, "save", save_then_stop)
    assert run("sample", fit_folder, *flags)[0] == 1
    assert "resumes" in run("compare", fit_folder)[2]
    status, _, err = run("sample", fit_folder, *flags, "--seed=5")
    assert (status, "another seed (0)" in err) == (2, True)

    piece = fit_folder / "mcmc" / "chains" / "chain1-from25.npz"
    content = piece.read_bytes()
    piece.write_bytes(content[:100])
    assert f"{piece} is damaged" in run("sample", fit_folder, *flags)[2]
    piece.write_bytes(content)

    status, _, err = run("sample", fit_folder, *flags)
    assert (status, "resumed" in err) == (0, True)
    assert sum(saved) == 2 * (200 + 150)
    same_draws(az.from_netcdf(fit_folder / "mcmc" / "posterior.nc"), small_posterior)


def test_a_finished_run_is_extended_and_survives_a_kill_on_the_way(
    run, sampled, fit_folder, flags, small_posterior, monkeypatch
):
    folder, more = shutil.copytree(sampled[0], fit_folder / "mcmc"), ("--draws=180", "--chains=3")
    write_text = mcmc_folder.write_text

    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(mcmc_folder.Run, "save", stop)
        assert run("sample", fit_folder, *flags, *more)[0] == 1
    assert (folder / "posterior.nc").read_bytes() == (sampled[0] / "posterior.nc").read_bytes()
    with monkeypatch.context() as patch:  # between the new draws and their summary
        last = folder / "summary.json"
        patch.setattr(mcmc_folder, "write_text", lambda x, y: (write_text, stop)[x == last](x, y))
        assert run("sample", fit_folder, *flags, *more)[0] == 1
    monkeypatch.setattr(mcmc_folder.Run, "save", stop)  # so no transition is made twice
    assert run("sample", fit_folder, *flags, *more)[0] == 0
    found = az.from_netcdf(folder / "posterior.nc").posterior
    assert found["sigma_e"].shape == (3, 180)
    for name in "sigma_e", "s", "phi_e":
        np.testing.assert_array_equal(found[name][:2, :150], small_posterior.posterior[name])


def test_a_run_without_states_says_why_it_cannot_be_extended(run, sampled, fit_folder, flags):
    shutil.copytree(sampled[0], fit_folder / "mcmc", ignore=shutil.ignore_patterns("chains"))
    status, _, err = run("sample", fit_folder, *flags, "--draws=300")
    assert (status, "cannot be extended" in err) == (2, True)


def test_a_spent_budget_comes_first_with_the_command_that_continues(run, fit_folder):
    asked = "sample", fit_folder, "--lmax=7", "--chains=2"
    status, out, err = run(*asked, "--max-time=0.001", "--overwrite")
    command = shlex.join(map(str, ["ppl-faraday", *asked, "--max-time=0.001"]))
    first = json.loads((fit_folder / "mcmc/summary.json").read_text())["warnings"][0]
    assert status == 0 and first.startswith("the run spent its budget") and command in first
    assert command in out.splitlines()[0] and f"Warning: {first}" in err
    status, out, err = run(*asked)
    summary = json.loads((fit_folder / "mcmc/summary.json").read_text())
    assert (status, summary["stopped_by"], summary["warnings"]) == (0, "diagnostics", [])
    assert summary["max_rhat"] <= 1.01 and summary["min_ess_bulk"] >= 400
    assert "already holds a run" in run(*asked)[2]


def test_a_command_that_cannot_run_names_the_remedy(run, fit_folder, monkeypatch):
    monkeypatch.setattr("ppl_faraday.resources.memory_limit", lambda: 1.2e9)
    for arguments, remedy in [
        (("sample", fit_folder.parent), "ppl-faraday fit"),
        (("compare", fit_folder.parent), "ppl-faraday fit"),
        (("compare", fit_folder), "ppl-faraday sample"),
        (("sample", fit_folder, "--lmax=48"), "larger --nside"),
        (("sample", fit_folder, "--lmax=47"), "Lower --lmax (memory"),
    ]:
        status, _, err = run(*arguments)
        assert (status, remedy in err) == (2, True), err
    assert not (fit_folder / "mcmc").exists()
