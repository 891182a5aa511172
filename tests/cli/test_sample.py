"""The commands `sample` and `compare`."""

import json
import shutil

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
    assert sorted(path.name for path in folder.iterdir()) == ["posterior.nc", "summary.json"]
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
    before = {path: path.read_bytes() for path in folder.iterdir()}
    for command in "sample", "compare":
        status, _, err = run(command, fit_folder)
        assert (status, "--overwrite" in err) == (2, True)
    assert before == {path: path.read_bytes() for path in folder.iterdir()}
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

    piece = fit_folder / "mcmc" / "unfinished" / "chain1-from25.npz"
    content = piece.read_bytes()
    piece.write_bytes(content[:100])
    assert f"{piece} is damaged" in run("sample", fit_folder, *flags)[2]
    piece.write_bytes(content)

    status, _, err = run("sample", fit_folder, *flags)
    assert (status, "resumed" in err) == (0, True)
    assert sum(saved) == 2 * (200 + 150)
    same_draws(az.from_netcdf(fit_folder / "mcmc" / "posterior.nc"), small_posterior)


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
