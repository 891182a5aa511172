"""NUTS against exact answers and simulated truth."""

import numpy as np
import pytest

import ppl_faraday as pf

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


@pytest.mark.slow
def test_fixed_hyperparameters_give_the_wiener_mean_and_variance(script):
    found = script("studies/mcmc.py")["wiener"](draws=500)
    assert found["rms_shift_in_monte_carlo_errors"] < 1.4
    assert found["largest_shift_in_monte_carlo_errors"] < 4.5
    assert found["median_width_ratio"] == pytest.approx(1, abs=0.03)
    assert 0.85 < found["least_width_ratio"] < found["largest_width_ratio"] < 1.15


@pytest.mark.slow
def test_explicit_and_collapsed_forms_agree(script):
    for name, found in script("studies/mcmc.py")["forms"](draws=600).items():
        assert found["largest_shift_in_monte_carlo_errors"] < 4.5, name
        assert found["median_width_ratio"] == pytest.approx(1, abs=0.15), name


@pytest.mark.xdist_group("small_posterior")
def test_sigma_e_and_phi_e_match_the_truth(small_posterior, small_truth):
    sigma_e, sources = small_posterior.posterior["sigma_e"].values, small_posterior.sources
    assert abs(sigma_e.mean() - small_truth.sigma_e) < 3 * sigma_e.std() < 3
    errors = (sources["phi_e"].values - small_truth.phi_e) / sources["phi_e_std"].values
    assert 0.6 < np.mean(np.abs(errors) < 1) < 0.75
    log_eta = sources["log_eta"].values
    assert np.median(log_eta[small_truth.corrupted]) > np.quantile(log_eta, 0.9)


@pytest.mark.slow
def test_a_multiscale_fit_keeps_unresolved_power_out_of_phi_e():
    truth = pf.simulate(sources=2500, nside=8, amplitude="sky", sky="continuous", seed=4)
    fit = pf.fit(truth.catalog, nside=8, samples=0, model="multiscale")
    posterior = pf.sample(fit, lmax=7, chains=2, draws=100, warmup=100)
    summary = pf.compare(fit, posterior).summary
    assert summary["eta"] is None
    assert summary["map"]["width_ratio"] == pytest.approx(1, abs=0.15)
    # So few sources cannot fix σ_e against the smallest bands. Leaked power would raise it.
    assert summary["sigma_e"]["nuts"]["mean"] < fit.summary["sigma_e_interval"][1]
    plane, drawn = np.abs(fit.column("b")) < 10, posterior.source_draws["phi_e"].values
    assert np.median(pf.reduced_problem(fit, lmax=7).noise[plane]) > (3 * truth.sigma_e) ** 2
    assert drawn[..., plane].std() < 1.35 * truth.sigma_e


@pytest.mark.slow
@pytest.mark.parametrize("vip", [False, True])
def test_fits_with_one_kind_of_row(vip, run, tmp_path):
    catalog = pf.simulate(sources=600, nside=4, outlier_share=0).catalog
    split = pf.Split(name="one-kind", vip=(pf.Rule(),) * vip)
    pf.fit(catalog, nside=4, split=split, samples=0).save(tmp_path, report=False)
    status, out, _ = run("sample", tmp_path, "--chains", 1, "--draws", 100, "--lmax", 9, "-q")
    assert status == 0
    assert ("not sampled" in out) != vip
    summary = pf.compare(tmp_path).summary
    assert list(summary["phi_e"]) == ["vip" if vip else "sip"]
    mean, std = (summary["diagnostics"][f"sigma_e_{name}"] for name in ("mean", "std"))
    assert abs(mean - 10) < 3 * std < 4 if vip else (mean, std) == (6.6, 0)
    assert summary["diagnostics"]["max_rhat"] < 1.2
