"""Simulation-based calibration of the sampler.

Each replicate draws every unknown and a catalogue from the explicit NumPyro model, samples the
collapsed posterior as `ppl-faraday sample` does, and ranks the truth among the draws. The ranks
of a correct sampler are uniform. Writes ranks.png and calibration.json, and exits with status 1
if uniformity is rejected.
"""

import sys
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
from numpyro.infer import Predictive
from ranks import BINS, KEPT, LEVEL, rank_plots, uniformity

import ppl_faraday as pf
from ppl_faraday.cli import options
from ppl_faraday.files import FORMAT_VERSION, as_json, atomic_path, new_file, write_text
from ppl_faraday.jobs import dask_executor, progress_bar, run_jobs
from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.mcmc.chains import Tuning
from ppl_faraday.mcmc.nuts import advance
from ppl_faraday.oppermann.basis import Basis
from ppl_faraday.oppermann.draws import draw_sources
from ppl_faraday.oppermann.nuts import ReducedTarget, whiten
from ppl_faraday.oppermann.reduced import ReducedProblem
from ppl_faraday.oppermann.reduced_bayes import point_estimate
from ppl_faraday.resources import thread_limit
from ppl_faraday.sphere.harmonics import power_law
from ppl_faraday.sphere.pixels import pixel_of

NSIDE, LMAX, ROWS, VIP = 4, 5, 240, 60
WARMUP, THINNING = 100, 2

# The default priors span many decades, and few skies drawn from them resemble any data.
PRIORS = pf.Priors(cl_smoothness=1, log_eta_e_std=0.7, log_cl_std=0.7, cl_slope_std=0.5)
PLACES = {"north pole": (0, 89), "plane": (100, 0), "unobserved south": (0, -89)}


def small_problem() -> ReducedProblem:
    """A catalogue without RMs: trusted rows in the north, and none in the far south."""
    rng = np.random.default_rng(0)
    b = np.degrees(np.arcsin(np.sort(rng.uniform(-0.8, 1, ROWS))[::-1]))
    noise = (6 * rng.lognormal(0, 0.4, ROWS)) ** 2
    return ReducedProblem(
        rm=np.zeros(ROWS),
        amplitude=10 + 20 * np.cos(np.radians(b)) ** 2,
        noise=noise,
        vip=np.arange(VIP),
        sip=np.arange(VIP, ROWS),
        cutoff=PRIORS.eta_cutoff(np.sqrt(noise[VIP:]), PRIORS.sigma_e),
        held_eta=None,
        scales=np.ones((2, 1)),
        sip_scale=np.ones(ROWS - VIP),
        basis=Basis.at(NSIDE, pixel_of(NSIDE, rng.uniform(0, 360, ROWS), b), LMAX),
        priors=PRIORS,
    )


def quantities(problem: ReducedProblem, pixels: Basis, sites: dict[str, Any]) -> dict[str, float]:
    """What is ranked. The misfit depends on the data, so a sampler that ignored them fails."""
    residual = problem.rm - problem.amplitude * problem.basis.synthesis(sites["s"])
    field = pixels.synthesis(sites["s"])
    return {
        "sigma_e": PRIORS.sigma_e * np.exp(sites["log_eta_e"] / 2),
        **{f"C_{ell}": sites["log_cl"][ell - 1] for ell in (1, 2, 3, LMAX)},
        **{f"pixel, {place}": value for place, value in zip(PLACES, field, strict=True)},
        "phi_e, a VIP row": sites["phi_e"][0],
        "phi_e, a SIP row": sites["phi_e"][-1],
        "eta, a SIP row": sites["log_eta"][-1],
        "misfit": np.sum(np.log1p(residual**2 / problem.noise)),
    }


def replicate(truth: dict[str, Any], number: int, seed: int) -> tuple[dict[str, int], int]:
    """The truth's ranks among one chain's draws, and the number of divergences."""
    problem, rng = replace(small_problem(), rm=truth["rm"]), np.random.default_rng([seed, number])
    pixels = Basis.at(NSIDE, pixel_of(NSIDE, *np.transpose(list(PLACES.values()))), LMAX)
    first = power_law(LMAX, PRIORS.cl_amplitude, PRIORS.cl_slope)
    with thread_limit(1):
        whitening = whiten(problem, point_estimate(problem, first, PRIORS.sigma_e))
    tuning = Tuning(warmup=WARMUP, seed=seed)
    draws = advance(
        ReducedTarget(problem, whitening), tuning, number, None, WARMUP + KEPT * THINNING
    ).draws
    true = quantities(problem, pixels, truth)
    ranks = dict.fromkeys(true, 0)
    for index in range(WARMUP, WARMUP + KEPT * THINNING, THINNING):
        sites = {name: values[index] for name, values in draws.items()}
        residual = problem.rm - problem.amplitude * problem.basis.synthesis(sites["s"])
        sigma_e = PRIORS.sigma_e * np.exp(sites["log_eta_e"] / 2)
        eta, phi_e = draw_sources(problem, residual, sigma_e, rng)
        drawn = quantities(problem, pixels, sites | {"log_eta": np.log(eta), "phi_e": phi_e})
        ranks = {name: rank + int(drawn[name] < true[name]) for name, rank in ranks.items()}
    return ranks, int(draws["diverging"][WARMUP:].sum())


def calibrate(
    replicates: int, *, seed: int = 0, executor: Executor | None = None, progress: bool = False
) -> dict[str, Any]:
    """Run the replicates, here or through an executor, and test their ranks."""
    with double_precision():
        prior = Predictive(pf.hierarchical_model, num_samples=replicates)
        simulate = jax.jit(lambda key, problem: prior(key, problem, observed=False))
        truths = jax.device_get(simulate(jax.random.key(seed), small_problem()))
    jobs = (({k: v[i] for k, v in truths.items()}, i, seed) for i in range(replicates))
    results = {}
    with progress_bar("replicates", replicates, progress) as bar:
        for number, result in run_jobs(replicate, jobs, executor):
            results[number] = result
            bar.update()
    ranks = {name: [results[i][0][name] for i in range(replicates)] for name in results[0][0]}
    return {
        "format_version": FORMAT_VERSION,
        "replicates": replicates,
        "divergences": sum(count for _, count in results.values()),
        "transitions": replicates * KEPT * THINNING,
        **uniformity(ranks),
        "ranks": ranks,
    }


@click.command(help=__doc__)
@options.output_folder
@click.option("--replicates", type=click.IntRange(1), default=200, show_default=True)
@options.seed
@options.scheduler
@options.overwrite
def main(output: Path, replicates: int, seed: int, scheduler: str | None, overwrite: bool) -> None:
    try:
        names = "calibration.json", "ranks.png"
        numbers, picture = (new_file(output / name, overwrite=overwrite) for name in names)
        with dask_executor(scheduler) as executor:
            result = calibrate(replicates, seed=seed, executor=executor, progress=True)
    except pf.InputError as error:
        raise click.UsageError(str(error)) from error
    write_text(numbers, as_json(result))
    with atomic_path(picture) as partial:
        rank_plots(result).savefig(partial, dpi=110)
    for name, value in result["p_values"].items():
        click.echo(f"{name:26} p = {value:.3f}")
    click.echo("{divergences} of {transitions:,} transitions diverged".format(**result))
    if replicates < 5 * BINS:
        click.echo(f"The χ² test needs at least {5 * BINS} replicates to mean much.")
    click.echo(f"Uniformity is {'not ' * result['uniform']}rejected at the {LEVEL:.0%} level.")
    sys.exit(0 if result["uniform"] else 1)


if __name__ == "__main__":
    main()
