"""`sample --full` and `compare --full`, and every posterior as ArviZ's users meet it."""

import json
import shlex
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import xarray as xr
from dense_bands import Exact
from matplotlib import pyplot as plt
from numpyro import handlers
from numpyro.infer.util import log_density

import ppl_faraday as pf
from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.mcmc.arviz_compat import LEGACY, az, groups_of
from ppl_faraday.mcmc.diagnostics import summarise_full
from ppl_faraday.mcmc.sites import split_sites
from ppl_faraday.multiscale.inference.latent import LatentModel
from ppl_faraday.settings.model import NAMED_MODELS
from ppl_faraday.storage import run_folder as mcmc_folder

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning"),
]


RUN = {"chains": 2, "draws": 60, "warmup": 30}


FLAGS = ["--full", *(f"--{name}={value}" for name, value in RUN.items())]


PLACE = "--l", 0, "--b", -60.2, "--json"


@pytest.fixture(scope="module")
def truth():
    return pf.simulate(sky="continuous", field=2.5, sources=200, repeats=0.2, sigma_e=8, nside=2)


@pytest.fixture(scope="module")
def fit(truth):
    """Under the usual priors, 200 sources leave a flat tail in which the smallest bands stand in
    for all of φ_e. Short chains cannot weigh that, so the priors here know the sky's slope.
    """
    steps = 0, -0.3, *[-2 / 3 * np.log(2)] * 4
    priors = pf.MultiscalePriors(steps=steps, step_spreads=(0.6, 0.6, 0.15, 0.1, 0.1, 0.1))
    model = replace(NAMED_MODELS["multiscale"], multiscale_priors=priors)
    return pf.fit(truth.catalog, model=model, nside=8, samples=20)


@pytest.fixture(scope="module")
def posterior(fit):
    with ThreadPoolExecutor(2) as executor:
        return pf.sample(fit, full=True, executor=executor, **RUN)


@pytest.mark.oldest
def test_the_chains_follow_the_public_model(fit, posterior):
    problem = pf.multiscale_problem(fit)
    model = LatentModel.of(pf.multiscale_model, problem)
    with double_precision():
        density = jax.jit(lambda sites: log_density(pf.multiscale_model, (problem,), {}, sites)[0])
        for chain, draw in (0, 0), (1, 59):
            z = posterior.latent["z"].values[chain, draw].astype(float)
            lp = float(posterior.sample_stats["lp"][chain, draw])
            assert density(model.split(z)) == pytest.approx(lp, abs=0.01)


def test_the_kept_terms_are_those_of_the_same_sources_among_all(fit, posterior):
    problem = pf.multiscale_problem(fit)
    model, rows = LatentModel.of(pf.multiscale_model, problem), problem.rows
    with double_precision():
        site = model.trace(problem, posterior.latent["z"].values[1, 7].astype(float))["rm"]
        of_all = np.asarray(site["fn"].log_prob(site["value"]))
    kept = posterior.log_likelihood["rm"]
    np.testing.assert_allclose(kept[1, 7], of_all[rows.source[kept["source"]]], atol=1e-3)


def test_sigma_e_is_near_that_of_the_true_values_and_as_uncertain_as_their_number_says(truth, fit):
    """N exact values would give a Gaussian's width to σ / √(2N). Noise and tails add to that.

    Below the median there is also the long tail in which the smallest bands stand in for φ_e.
    The draws of `RUN` would give this width only to 25%, so the chains are twenty times as long.
    """
    posterior = pf.sample(fit, full=True, **RUN | {"draws": 1200})
    values, draws = np.unique(truth.phi_e), posterior.posterior["sigma_e"].values
    median, high = np.quantile(draws, [0.5, 0.84])
    assert median == pytest.approx(values.std(), rel=0.1)
    assert 0.9 < (high - median) / (8 / np.sqrt(2 * len(values))) < 2


def test_the_chains_match_a_quadrature_when_two_sites_are_free(fit):
    """They are those of σ_e and of the bands' level, which trade off against each other."""
    problem, free = pf.multiscale_problem(fit), ("common_white_raw", "level_raw")
    fixed = {name: x for name, x in fit.multiscale.latent_mean.items() if name not in free}
    model = handlers.condition(pf.multiscale_model, fixed)
    run = pf.sample(fit, full=True, numpyro_model=model, chains=2, draws=700, warmup=25)
    shapes = json.loads(run.latent.attrs["sites"])
    draws = np.concatenate(run.latent["z"].values).astype(float)

    axes = draws.mean(axis=0) + np.linspace(-6, 6, 41)[:, None] * draws.std(axis=0)
    grid = np.array(np.meshgrid(*axes.T)).reshape(2, -1).T
    with double_precision():
        density = jax.jit(lambda z: log_density(model, (problem,), {}, split_sites(shapes, z))[0])
        logs = np.array([density(z) for z in grid])
    weights = np.exp(logs - logs.max())
    mean, std = (
        np.average(grid, 0, weights),
        np.sqrt(np.cov(grid.T, aweights=weights, ddof=0).diagonal()),
    )
    assert sorted(name for name, _ in shapes) == list(free)
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / std, 0, atol=0.15)
    np.testing.assert_allclose(draws.std(axis=0), std, rtol=0.1)


@pytest.fixture(scope="module")
def sampled(run, fit, tmp_path_factory):
    """The fit's folder after `sample --full`, which was interrupted twice."""
    fit.save(folder := tmp_path_factory.mktemp("fit"), report=False)
    too_early, save, saved = run("query", folder, *PLACE, "--full"), mcmc_folder.Run.save, []

    def save_then_stop(self, chain, before, piece):
        save(self, chain, before, piece)
        saved.append(len(piece))
        if len(saved) in (1, 11):  # among the pilots, and after them
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mcmc_folder.Run, "save", save_then_stop)
        attempts = [run("sample", folder, *FLAGS) for _ in range(3)]
    return SimpleNamespace(folder=folder, too_early=too_early, attempts=attempts, saved=saved)


@pytest.fixture(scope="module")
def averaged(fit, posterior):
    return pf.averaged(fit, posterior)


def test_an_interrupted_run_resumes_to_the_same_draws(sampled, posterior):
    *stopped, (status, _, err) = sampled.attempts
    assert [attempt[0] for attempt in stopped] == [1, 1]
    assert (status, "resumed" in err, "too few effective" in err) == (0, True, True)
    assert sum(sampled.saved) == 2 * (24 + 90 + 30 + 60)
    for name, group in groups_of(az.from_netcdf(sampled.folder / "mcmc-full/posterior.nc")).items():
        xr.testing.assert_equal(group, groups_of(posterior)[name])


def test_the_command_prints_and_saves_its_summary(sampled):
    summary = json.loads((sampled.folder / "mcmc-full/summary.json").read_text())
    out = sampled.attempts[-1][1]
    assert f"sigma_e = {summary['sigma_e_mean']:.2f} +/- {summary['sigma_e_std']:.2f}" in out
    assert {"max_rhat", "min_ess_bulk", "divergences"} < summary.keys()


def test_the_folder_answers_with_the_average_over_the_chains(run, fit, sampled, averaged):
    assert "sample" in sampled.too_early[2]
    opened = pf.load(sampled.folder, full=True)
    np.testing.assert_array_equal(opened.samples.phi_e, averaged.samples.phi_e)
    answer = json.loads(run("query", sampled.folder, *PLACE, "--full")[1])
    assert answer["phi"] == pytest.approx(averaged.at(0, -60.2)[0])
    assert answer["phi"] != pytest.approx(fit.at(0, -60.2)[0])


def test_the_averaged_phi_e_is_that_of_dense_algebra_over_the_chains_draws(averaged):
    field = averaged.multiscale.field
    means, covariances = map(
        np.array, zip(*(Exact(field, n).phi_e() for n in field.sets[1:]), strict=True)
    )
    std = np.sqrt(covariances.mean(axis=0).diagonal() + means.var(axis=0))[field.rows.source]
    shift = (averaged.column("phi_e") - means.mean(axis=0)[field.rows.source]) / std
    assert len(means) == 48
    assert np.sqrt(np.mean(shift**2)) < 0.1
    # A draw's effect is taken from the nearest sources, and here the draws differ very widely.
    ratio = averaged.column("phi_e_std") / std
    assert np.median(ratio) == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(ratio, 1, atol=0.25)


def test_residuals_and_export_take_the_average(run, sampled, averaged, truth, tmp_path):
    truth.catalog.to_table().write(tmp_path / "rows.fits")
    for command, *rest in ("residuals", tmp_path / "rows.fits"), ("export", "--nside", 8):
        output = tmp_path / f"{command}.fits"
        assert run(command, sampled.folder, *rest, "--full", "-o", output)[0] == 0
    exported = pf.load_foreground(tmp_path / "export.fits")
    np.testing.assert_array_equal(exported.phi, averaged.foreground.phi)


@pytest.mark.arviz
def test_compare_gives_one_verdict_from_the_folder_and_from_memory(run, fit, sampled, posterior):
    status, out, _ = run("compare", sampled.folder, "--full")
    assert (status, "sigma_e: the variational fit holds" in out) == (0, True)
    assert (sampled.folder / "mcmc-full/comparison.html").read_text().count("data:image/png") == 6
    assert repr(pf.compare(fit, posterior)) in out


def test_a_run_is_replaced_only_when_asked_and_goes_with_its_fit(run, sampled, averaged, tmp_path):
    folder = shutil.copytree(sampled.folder, tmp_path / "fit")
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


@pytest.mark.arviz
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("which", ["posterior", "small_posterior"])
def test_arviz_works_as_users_call_it(which, request):
    found = request.getfixturevalue(which)
    few = {"var_names": found.posterior.attrs["plot_variables"].split()}
    options = {} if which == "posterior" else few
    assert "sigma_e" in az.summary(found, **options).index
    assert "loo" in str(az.loo(found)).lower()
    if which == "posterior":
        assert len(az.loo_pit(found, y="rm") if LEGACY else az.loo_pit(found)["rm"]) == 200
    az.plot_trace(found, **options)
    assert 2 <= len(plt.gcf().axes) <= 40
    plt.close("all")


@pytest.mark.arviz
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


def test_the_diagnostics_cover_floors_and_tails_under_the_fits_names(posterior):
    groups = dict(groups_of(posterior))
    summary, (untrusted, *_) = summarise_full(groups), groups["catalogs"]["catalog"].values[::-1]
    names = [row["name"] for row in summary["other_parameters"]]
    for site in "error_floor", "error_scale", "student_dof", "extreme_share", "outlier_share":
        assert f"{site}[{untrusted}]" in names
    floor = groups["catalogs"]["floor"].copy()
    floor[0, :, -1] += 100
    groups["catalogs"] = groups["catalogs"].assign(floor=floor)
    apart = summarise_full(groups)
    assert apart["max_rhat_other"] > 1.5 and apart["max_rhat"] == summary["max_rhat"]
