"""`sample` and `compare` as a user meets them, and all that touches ArviZ."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

import ppl_faraday as pf
from ppl_faraday.mcmc.arviz_compat import az, convergence, groups_of, plot_rank
from ppl_faraday.mcmc.diagnostics import summarise
from ppl_faraday.mcmc.verdict import verdict
from ppl_faraday.oppermann import draws as posterior
from ppl_faraday.storage import run_folder as mcmc_folder

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


@pytest.fixture
def flags(small_run):
    return [f"--{name}={value}" for name, value in small_run.items()]


def same_draws(one, other):
    for name, group in groups_of(one).items():
        xr.testing.assert_equal(group, groups_of(other)[name])


def test_sample_then_compare(run, fit_folder, flags, small_posterior):
    status, out, err = run("sample", fit_folder, *flags)
    assert status == 0
    assert "transitions" in err
    assert "Warning: too few effective draws" in err
    folder = fit_folder / "mcmc"
    assert sorted(path.name for path in folder.iterdir()) == ["posterior.nc", "summary.json"]
    saved = az.from_netcdf(folder / "posterior.nc")
    summary = json.loads((folder / "summary.json").read_text())
    same_draws(saved, small_posterior)
    assert {"s", "log_cl", "log_eta", "log_eta_e", "phi_e"} < set(saved.posterior.data_vars)
    table = az.summary(saved, var_names=["sigma_e", "log_cl"], round_to="none")
    assert summary["max_rhat"] == pytest.approx(table["r_hat"].max())
    assert summary["min_ess_bulk"] == pytest.approx(table["ess_bulk"].min())
    assert f"sigma_e = {table['mean']['sigma_e']:.2f}" in out

    status, out, _ = run("compare", fit_folder)
    assert status == 0
    assert "sigma_e: empirical Bayes holds" in out
    comparison = json.loads((folder / "comparison.json").read_text())
    assert comparison["map"]["shift_rms"] < 0.3
    assert comparison["phi_e"]["vip"]["width_ratio"] == pytest.approx(1, abs=0.05)
    assert (folder / "comparison.html").read_text().count("data:image/png") == 8

    before = {path: path.read_bytes() for path in folder.iterdir()}
    for command in "sample", "compare":
        status, _, err = run(command, fit_folder)
        assert (status, "--overwrite" in err) == (2, True)
    assert before == {path: path.read_bytes() for path in folder.iterdir()}
    assert run("sample", fit_folder, *flags, "--draws=10", "--seed=1", "--overwrite")[0] == 0
    assert not (folder / "comparison.json").exists()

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


def test_an_executor_and_one_thread_give_the_same_draws(small_fit, small_run, small_posterior):
    with ThreadPoolExecutor(2) as executor:
        same_draws(pf.sample(small_fit, executor=executor, threads=1, **small_run), small_posterior)
    first, second = small_posterior.posterior["sigma_e"].values
    assert not np.isin(first, second).any()


def test_per_source_draws_are_bounded(small_fit, small_run, monkeypatch):
    monkeypatch.setattr(posterior, "MOST_VALUES", 5000)
    found = pf.sample(small_fit, **small_run | {"draws": 20})
    assert found.posterior["phi_e"].shape == (2, 20, 125)
    assert found.source_draws["phi_e"].shape == (2, 1, 2000)
    assert found.sources["phi_e_std"].shape == (2000,)
    kept = found.source_draws["phi_e"].sel(source=found.posterior["source"].values)
    np.testing.assert_array_equal(kept, found.posterior["phi_e"].sel(draw=kept["draw"].values))


def test_bad_input_is_refused(run, fit_folder, small_fit, small_posterior, monkeypatch):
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
    for bad in {"chains": 0}, {"draws": 2.5}, {"lmax": 1}, {"target_accept": 1}, {"threads": 0}:
        with pytest.raises(pf.InputError, match=next(iter(bad))):
            pf.sample(small_fit, **{"lmax": 3} | bad)
    other = pf.fit(pf.simulate(sources=300, nside=4).catalog, nside=4, samples=0)
    with pytest.raises(pf.InputError, match="another fit"):
        pf.compare(other, small_posterior)
    with pytest.raises(pf.InputError, match="whole object"):
        pf.compare(small_fit, small_posterior.posterior["sigma_e"])


def test_failed_diagnostics_say_what_to_try(small_posterior):
    groups = {name: group.copy(deep=True) for name, group in groups_of(small_posterior).items()}
    assert not any("diverged" in text for text in summarise(groups)["warnings"])
    groups["sample_stats"]["diverging"][0, :3] = True
    groups["posterior"]["log_cl"][0, :, 2] += 3
    summary = summarise(groups)
    assert summary["divergences"] == 3
    assert summary["max_rhat"] > 1.5
    diverged, disagree, _ = summary["warnings"]
    assert "--target-accept 0.95" in diverged
    assert "--draws 1000 --warmup 400" in disagree


def test_a_lone_chain_is_compared_with_itself():
    drifting = np.random.default_rng(0).normal(size=(1, 201)) + np.linspace(0, 5, 201)
    draws = xr.Dataset({"x": (("chain", "draw"), drifting)})
    assert convergence(draws["x"])["rhat"] > 1.3
    assert plot_rank(draws).axes[0].get_title() == "x"


def test_verdict_follows_the_numbers(small_fit, small_posterior):
    summary = pf.compare(small_fit, small_posterior).summary

    def on_the_map(**numbers):
        findings = verdict(summary | {"map": summary["map"] | numbers})
        return next((f["holds"], f["text"]) for f in findings if f["topic"].startswith("Map"))

    assert on_the_map(shift_rms=0.1, width_ratio=1.02)[0]
    assert "does not hold" in on_the_map(shift_rms=0.8, width_ratio=1.02)[1]
    assert "too narrow" in on_the_map(shift_rms=0.1, width_ratio=1.3)[1]
    assert "too wide" in on_the_map(shift_rms=0.1, width_ratio=0.7)[1]


def test_jax_is_imported_only_to_sample_and_its_settings_stay(fit_folder):
    code = f"""
import sys, ppl_faraday as pf
fit = pf.load({str(fit_folder)!r})
pf.sample, pf.compare, pf.reduced_problem(fit, lmax=3)
assert "jax" not in sys.modules
import jax, numpyro
before = dict(jax.config.values)
import ppl_faraday.inference.sampling.nuts
assert before == {{name: jax.config.values[name] for name in before}}
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_sampling_is_in_double_precision_and_leaves_jax_in_single(small_posterior):
    import jax.numpy as jnp

    assert small_posterior.posterior["log_cl"].dtype == np.float64
    assert jnp.zeros(1).dtype == np.float32
