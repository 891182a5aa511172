"""Repeat the measured figures of docs/validation.md.

    python studies/mcmc.py OUTPUT [--data FOLDER] [--case NAME]...

FOLDER, by default $PPL_FARADAY_DATA, holds the real catalogues in paper-era/. Each full-size case
is fitted, sampled with 1,000 draws a chain, and compared, in a subfolder of OUTPUT; finished
steps are not repeated. The cases `wiener` and `forms` check the sampler on small problems.
"""

import json
import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import healpy
import jax
import numpy as np
import xarray as xr
from numpyro.infer import MCMC, NUTS
from running import run_chains

import ppl_faraday as pf
from ppl_faraday.files import write_text
from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.mcmc.arviz_compat import convergence
from ppl_faraday.mcmc.chains import Tuning
from ppl_faraday.oppermann.draws import posterior_groups
from ppl_faraday.oppermann.nuts import ReducedTarget, whiten
from ppl_faraday.oppermann.reduced import spectrum_prior
from ppl_faraday.oppermann.reduced_bayes import reduced_estimate
from ppl_faraday.sphere.harmonics import transform
from ppl_faraday.storage.run_folder import read_posterior

TRUE_SIGMA_E = 10.0
CASES = ("real", "simulation", "simulation-guess-4", "wiener", "forms")


def pair_seconds() -> float:
    """The time of one nside-128 synthesis and its adjoint, the unit of cost."""
    harmonics, times = transform(128, 383), []
    alm = harmonics.white(np.random.default_rng(0))
    for _ in range(50):
        start = time.perf_counter()
        harmonics.adjoint(harmonics.synthesis(alm))
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def timed_sample(folder: Path) -> dict[str, float]:
    """Run `ppl-faraday sample` in a process of its own, and measure that process."""
    pair, start = pair_seconds(), time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "ppl_faraday", "sample", str(folder), "--draws=1000"]
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise click.ClickException(f"sampling {folder} failed.")
    wall = time.perf_counter() - start
    return {
        "wall_seconds": wall,
        "cpu_seconds": usage.ru_utime + usage.ru_stime,
        "transform_pairs": wall / pair,
        "peak_gb": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
    }


def sampled(case: str, folder: Path, data: Path | None) -> None:
    """Fit and sample a case, unless that is done."""
    if not (folder / "summary.json").exists():
        if case == "real":
            assert data is not None
            catalog = pf.read_catalog(sorted((data / "paper-era").iterdir()))
        else:
            catalog = pf.simulate(sigma_e=TRUE_SIGMA_E).catalog
        priors = pf.Priors(sigma_e=4) if case == "simulation-guess-4" else pf.Priors()
        pf.fit(catalog, model=pf.Model(priors=priors), samples=0).save(folder, report=False)
    if not (folder / "mcmc" / "summary.json").exists():
        write_text(folder / "cost.json", json.dumps(timed_sample(folder)))


def prior_sensitivity(folder: Path, factor: float) -> dict[str, float]:
    """How far, in standard deviations, the means move if the broad priors widen by `factor`.

    The draws are reweighted by the ratio of the priors.
    """
    posterior, priors = read_posterior(folder)["posterior"], pf.load(folder).model.priors
    widths = ("log_eta_e_std", "log_cl_std", "cl_slope_std")
    other = replace(priors, **{name: factor * getattr(priors, name) for name in widths})
    sigma_e, log_eta_e = (posterior[name].values.ravel() for name in ("sigma_e", "log_eta_e"))
    log_cl = posterior["log_cl"].values.reshape(len(sigma_e), -1)

    def log_prior(chosen: pf.Priors) -> np.ndarray:
        mean, precision = spectrum_prior(chosen, log_cl.shape[1])
        squares = np.sum((log_cl - mean) @ precision * (log_cl - mean), axis=1)
        return -(squares + (log_eta_e / chosen.log_eta_e_std) ** 2) / 2

    weights = np.exp(log_prior(other) - log_prior(priors))
    values = np.column_stack([sigma_e, log_cl])
    shift = np.abs(np.average(values, 0, weights) - values.mean(axis=0)) / values.std(axis=0)
    return {"sigma_e": shift[0], "log_cl": shift[1:].max()}


def map_coverage(folder: Path, comparison: Any) -> dict[str, float]:
    """The share of pixels in which the simulation's true large scales lie within one width."""
    truth, sky, lmax = pf.simulate(sigma_e=TRUE_SIGMA_E), comparison.sky, comparison.summary["lmax"]
    nside, profile = healpy.get_nside(sky.nuts), pf.load(folder).foreground.profile
    alm = healpy.map2alm(truth.phi / profile, lmax=lmax)
    fine = healpy.ang2pix(healpy.get_nside(profile), *healpy.pix2ang(nside, range(len(sky.nuts))))
    phi = profile[fine] * healpy.alm2map(alm, nside)
    return {
        "nuts": np.mean(np.abs(sky.nuts - phi) < sky.nuts_std),
        "empirical_bayes": np.mean(np.abs(sky.point - phi) < sky.point_std),
    }


def full_size(case: str, folder: Path, data: Path | None) -> dict[str, Any]:
    """The diagnostics, cost and comparison of one run with default settings."""
    sampled(case, folder, data)
    comparison, cost = pf.compare(folder, overwrite=True), folder / "cost.json"
    summary = comparison.summary
    names = ("max_rhat", "min_ess_bulk", "divergences", "max_rhat_s", "mean_steps")
    found = {
        **{name: summary["diagnostics"][name] for name in names},
        **{name: summary[name] for name in ("sigma_e", "map", "phi_e", "eta", "predictive")},
        "cost": json.loads(cost.read_text()) if cost.exists() else None,
        "priors_10_times_wider": prior_sensitivity(folder, 10),
        "priors_3_times_narrower": prior_sensitivity(folder, 1 / 3),
        "verdict": [finding["text"] for finding in summary["verdict"]],
    }
    if case != "real":
        nuts = summary["sigma_e"]["nuts"]
        found["sigma_e_less_truth_in_std"] = (nuts["mean"] - TRUE_SIGMA_E) / nuts["std"]
        found["map_coverage"] = map_coverage(folder, comparison)
    return found


def _moments(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, the standard deviation and the mean's Monte Carlo error of (chains, draws, ...)."""
    draws = np.reshape(draws, (*draws.shape[:2], -1))
    std = draws.std(axis=(0, 1))
    return draws.mean(axis=(0, 1)), std, std / np.sqrt(convergence(xr.DataArray(draws))["ess_bulk"])


def _agreement(errors: np.ndarray, ratios: np.ndarray) -> dict[str, float]:
    return {
        "rms_shift_in_monte_carlo_errors": np.sqrt(np.mean(errors**2)),
        "largest_shift_in_monte_carlo_errors": np.abs(errors).max(),
        "median_width_ratio": np.median(ratios),
        "least_width_ratio": ratios.min(),
        "largest_width_ratio": ratios.max(),
    }


def wiener(draws: int = 1000) -> dict[str, float]:
    """NUTS with C_l, σ_e and every η_i fixed, against dense algebra in data space."""
    fit = pf.fit(pf.simulate(sources=600, nside=8, seed=2).catalog, nside=8, samples=0)
    problem = pf.reduced_problem(fit, lmax=9)
    point = reduced_estimate(fit, problem)
    whitening = whiten(problem, point)  # made for Student's t, so it does not hold the answer
    whitening = whitening._replace(hyper_root=whitening.hyper_root[:, :0])
    problem = replace(problem, held_eta=point.variance[problem.sip] / problem.sip_unit)
    found = run_chains(ReducedTarget(problem, whitening), Tuning(), 2, draws)
    depths = problem.amplitude * np.apply_along_axis(problem.basis.synthesis, -1, found["s"])

    pixels = healpy.ang2pix(8, fit.column("l"), fit.column("b"), lonlat=True)
    vectors = np.array(healpy.pix2vec(8, pixels))
    series = (2 * np.arange(10) + 1) * point.cl / (4 * np.pi)
    prior = np.polynomial.legendre.legval(vectors.T @ vectors, series)
    prior *= np.outer(problem.amplitude, problem.amplitude)
    variance = point.variance.copy()
    sigma_e = problem.priors.sigma_e * np.exp(whitening.hyper_mean[-1] / 2)
    variance[problem.vip] = problem.noise[problem.vip] + sigma_e**2
    gain = np.linalg.solve(prior + np.diag(variance), prior).T
    mean, std, error = _moments(depths)
    return _agreement(
        (mean - gain @ problem.rm) / error, std / np.sqrt(np.diag(prior - gain @ prior))
    )


def forms(draws: int = 2000) -> dict[str, dict[str, float]]:
    """Plain NumPyro on the explicit model, against the collapsed sampler and its conditionals."""
    fit = pf.fit(
        pf.simulate(sources=120, nside=4, seed=3).catalog, model="paper", nside=4, samples=0
    )
    priors = replace(fit.model.priors, cl_smoothness=1, log_eta_e_std=0.7, log_cl_std=1)
    problem = replace(pf.reduced_problem(fit, lmax=3), priors=replace(priors, cl_slope_std=1))
    whitening = whiten(problem, reduced_estimate(fit, problem))
    found = run_chains(ReducedTarget(problem, whitening), Tuning(target_accept=0.9), 2, draws)
    collapsed = posterior_groups(problem, found, 0, {})["posterior"]

    def explicit_draws(key: jax.Array) -> dict[str, jax.Array]:
        kernel = NUTS(pf.hierarchical_model, target_accept_prob=0.9)
        mcmc = MCMC(kernel, num_warmup=400, num_samples=draws, progress_bar=False)
        mcmc.run(key, problem)
        return mcmc.get_samples(group_by_chain=True)

    with double_precision():
        explicit = jax.device_get(jax.jit(explicit_draws)(jax.random.key(0)))
    results = {}
    for name in "sigma_e", "log_cl", "s", "log_eta", "phi_e":
        mean, std, error = _moments(collapsed[name].values)
        other_mean, other_std, other_error = _moments(explicit[name])
        shift = (mean - other_mean) / np.hypot(error, other_error)
        results[name] = _agreement(shift, std / other_std)
    return results


@click.command(help=__doc__)
@click.argument("output", type=click.Path(path_type=Path))
@click.option("--data", type=click.Path(True, path_type=Path), envvar="PPL_FARADAY_DATA")
@click.option("--case", "cases", type=click.Choice(CASES), multiple=True, default=CASES)
def main(output: Path, data: Path | None, cases: tuple[str, ...]) -> None:
    if "real" in cases and not (data and (data / "paper-era").is_dir()):
        raise click.UsageError("the case `real` needs --data FOLDER, with paper-era/ in it.")
    small = {"wiener": wiener, "forms": forms}
    for case in cases:
        found = small[case]() if case in small else full_size(case, output / case, data)
        click.echo(json.dumps({case: found}, indent=1, default=float))


if __name__ == "__main__":
    main()
