"""`sample --full` and `compare --full`, and every posterior as ArviZ's users meet it."""

import json
import shlex
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot as plt
from numpyro.infer.util import log_density, log_likelihood

import ppl_faraday as pf
from ppl_faraday.api.sampling import solver_of
from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.mcmc.arviz_compat import az, groups_of
from ppl_faraday.mcmc.diagnostics import summarise_full
from ppl_faraday.multiscale import latent
from ppl_faraday.storage import run_folder as mcmc_folder

pytestmark = [pytest.mark.arviz, pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")]

RUN = {"chains": 2, "draws": 60, "warmup": 30}
FLAGS = ["--full", *(f"--{name}={value}" for name, value in RUN.items())]


@pytest.fixture(scope="module")
def truth():
    return pf.simulate(sky="continuous", field=2.5, sources=200, repeats=0.2, sigma_e=8, nside=2)


@pytest.fixture(scope="module")
def fit(truth):
    return pf.fit(truth.catalog, model="multiscale", nside=8, samples=20)


@pytest.fixture(scope="module")
def posterior(fit):
    with ThreadPoolExecutor(2) as executor:
        return pf.sample(fit, full=True, executor=executor, **RUN)


@pytest.mark.oldest
def test_the_chains_follow_the_public_model(fit, posterior):
    layout, problem = solver_of(fit).layout, pf.multiscale_problem(fit)
    with double_precision():
        density = jax.jit(lambda sites: log_density(pf.multiscale_model, (problem,), {}, sites)[0])
        for chain, draw in (0, 0), (1, 59):
            z = posterior.latent["z"].values[chain, draw].astype(float)
            lp = float(posterior.sample_stats["lp"][chain, draw])
            assert density(latent.sites(layout, z)) == pytest.approx(lp, abs=0.01)
    sigma_e = posterior.posterior["sigma_e"]
    assert abs(float(sigma_e.mean()) - 8) < 3 * float(sigma_e.std()) < 5


def test_sample_resume_compare_and_use(run, fit, truth, posterior, tmp_path, monkeypatch):
    fit.save(folder := tmp_path / "fit", report=False)
    place = "--l", 0, "--b", -60.2, "--json"
    assert "sample" in run("query", folder, *place, "--full")[2]
    save, saved = mcmc_folder.Run.save, []

    def save_then_stop(self, chain, before, piece):
        save(self, chain, before, piece)
        saved.append(len(piece))
        if len(saved) in (1, 7):  # among the pilots, and after them
            raise KeyboardInterrupt

    monkeypatch.setattr(mcmc_folder.Run, "save", save_then_stop)
    assert [run("sample", folder, *FLAGS)[0] for _ in range(2)] == [1, 1]
    status, out, err = run("sample", folder, *FLAGS)
    assert (status, "resumed" in err, "too few effective" in err) == (0, True, True)
    assert sum(saved) == 2 * (30 + 30 + 60)
    for name, group in groups_of(az.from_netcdf(folder / "mcmc-full/posterior.nc")).items():
        xr.testing.assert_equal(group, groups_of(posterior)[name])
    summary = json.loads((folder / "mcmc-full/summary.json").read_text())
    assert f"sigma_e = {summary['sigma_e_mean']:.2f} +/- {summary['sigma_e_std']:.2f}" in out
    assert {"max_rhat", "min_ess_bulk", "divergences"} < summary.keys()

    averaged, opened = pf.averaged(fit, posterior), pf.load(folder, full=True)
    np.testing.assert_array_equal(opened.samples.phi_e, averaged.samples.phi_e)
    answer = json.loads(run("query", folder, *place, "--full")[1])
    assert answer["phi"] == pytest.approx(averaged.at(0, -60.2)[0])
    assert answer["phi"] != pytest.approx(fit.at(0, -60.2)[0])
    inside = np.abs(averaged.column("phi_e") - truth.phi_e) < averaged.column("phi_e_std")
    assert inside.mean() == pytest.approx(0.68, abs=0.1)
    truth.catalog.to_table().write(tmp_path / "rows.fits")
    for command, *rest in ("residuals", tmp_path / "rows.fits"), ("export", "--nside", 8):
        assert run(command, folder, *rest, "--full", "-o", tmp_path / f"{command}.fits")[0] == 0
    exported = pf.load_foreground(tmp_path / "export.fits")
    np.testing.assert_array_equal(exported.phi, averaged.foreground.phi)

    status, out, _ = run("compare", folder, "--full")
    assert (status, "phi_e of VIP rows: the variational fit holds" in out) == (0, True)
    assert (folder / "mcmc-full/comparison.html").read_text().count("data:image/png") == 6
    assert repr(pf.compare(fit, posterior)) in out
    assert "--overwrite" in run("sample", folder, *FLAGS)[2]
    averaged.save(folder, overwrite=True, report=False)
    assert not (folder / "mcmc-full").exists()


def test_bad_requests_are_refused(run, fit, fit_folder, small_posterior, tmp_path, monkeypatch):
    for command in "sample", "compare":
        status, _, err = run(command, fit_folder, "--full")
        advice = f"-o {shlex.quote(f'{fit_folder}-multiscale')} --model multiscale"
        assert (status, advice in err) == (2, True)
    fit.save(tmp_path / "field", report=False)
    assert "no --lmax" in run("sample", tmp_path / "field", "--full", "--lmax", 7)[2]
    monkeypatch.setattr("ppl_faraday.resources.memory_limit", lambda: 2e9)
    assert "Lower --draws" in run("sample", tmp_path / "field", "--full", "--draws", 10**6)[2]
    assert not (tmp_path / "field" / "mcmc-full").exists()
    with pytest.raises(pf.InputError, match="full=True"):
        pf.averaged(fit, small_posterior)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("which", ["posterior", "small_posterior"])
def test_arviz_works_as_users_call_it(which, request):
    found = request.getfixturevalue(which)
    few = {"var_names": found.posterior.attrs["plot_variables"].split()}
    options = {} if which == "posterior" else few
    assert "sigma_e" in az.summary(found, **options).index
    assert "loo" in str(az.loo(found)).lower()
    az.plot_trace(found, **options)
    assert 2 <= len(plt.gcf().axes) <= 40
    plt.close("all")


def test_the_reduced_log_likelihood_is_the_models(small_fit, small_posterior):
    problem = pf.reduced_problem(small_fit, lmax=7)
    draw = small_posterior.posterior
    sites = {name: draw[name].values[1, 5:6].astype(float) for name in ("s", "log_cl", "log_eta_e")}
    with double_precision():
        terms = log_likelihood(pf.collapsed_model, sites, problem)
    expected = np.empty(len(problem.rm))
    expected[problem.vip], expected[problem.sip] = terms["rm_vip"][0], terms["rm_sip"][0]
    stored = small_posterior.log_likelihood["rm"][1, 5]
    np.testing.assert_allclose(stored, expected[stored["source"]], rtol=1e-5)


def test_a_warning_names_the_catalogue_whose_chains_disagree(posterior):
    groups = dict(groups_of(posterior))
    sigma_e = groups["catalogs"]["sigma_e"].copy()
    sigma_e[0, :, -1] += 100
    groups["catalogs"] = groups["catalogs"].assign(sigma_e=sigma_e)
    name = sigma_e[sigma_e.dims[-1]].values[-1]
    warnings = summarise_full(groups)["warnings"]
    for start in "the chains disagree", "too few effective":
        (text,) = (text for text in warnings if text.startswith(start))
        assert "the catalogues' sigma_e" in text
        assert text.endswith(f"The worst is sigma_e[{name}].")
