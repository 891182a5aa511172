"""Sampling a fit's hierarchical posterior with NUTS."""

import warnings
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import xarray as xr

from ppl_faraday._checks import check_count
from ppl_faraday.errors import FaradayWarning, InputError
from ppl_faraday.files import PathLike
from ppl_faraday.inference.sampling.chains import DRAWS, FEWEST, Tuning
from ppl_faraday.inference.sampling.whitening import whiten
from ppl_faraday.results.fit import Fit
from ppl_faraday.results.folder import MCMC
from ppl_faraday.results.mcmc_folder import Run
from ppl_faraday.results.posterior import posterior_groups
from ppl_faraday.results.versions import FORMAT_VERSION
from ppl_faraday.threads import thread_limit
from ppl_faraday.workflows import full_sampling
from ppl_faraday.workflows.chains import run_chains, run_identity
from ppl_faraday.workflows.reducing import (
    band_limit,
    check_memory,
    reduced_estimate,
    reduced_problem,
)
from ppl_faraday.workflows.result import fit_and_folder


def sample(
    fit: Fit | PathLike,
    *,
    full: bool = False,
    lmax: int | None = None,
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    target_accept: float = 0.8,
    seed: int = 0,
    threads: int | None = None,
    executor: Executor | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Any:
    """Sample with NUTS what a fit takes as given.

    By default that is the spectrum, σ_e, the map, η_i and φ_e, on a map of reduced resolution.
    Returns ArviZ's container: an InferenceData in 0.23, and a DataTree in 1.x. Its
    `posterior.attrs["plot_variables"]` names the few variables that are worth a plot.

    Args:
        fit: a fit, or its folder. Given a folder, the run is saved in its mcmc/ or mcmc-full/
            subfolder as it goes, and an interrupted run resumes.
        full: sample every parameter of a multiscale fit's own model instead. `averaged` then
            gives the maps and sources, as does `load(folder, full=True)`.
        lmax: the reduced map's band limit; by default 31, or the fit's if that is lower.
        draws: the transitions of each chain that are kept; by default 1,000. With `full` it is
            500, or 200 for over 10,000 sources.
        warmup: those that tune the step size; by default 200, or 50 with `full`.
        target_accept: the mean acceptance rate to tune for. Higher means smaller steps.
        threads: at most this many chains run at once; by default, one per available core.
        executor: where the chains run instead.
        overwrite: replace a run that the folder already holds.
        progress: show a progress bar on stderr.
    """
    check_count("chains", chains, at_least=1)
    if draws is not None:
        check_count("draws", draws, at_least=FEWEST)
    if warmup is None:
        warmup = full_sampling.WARMUP if full else Tuning.warmup
    tuning = Tuning(warmup=warmup, target_accept=target_accept, seed=seed)
    if full and lmax is not None:
        raise InputError("--full samples every scale, and takes no --lmax.")
    fit, folder = fit_and_folder(fit)
    where: dict[str, Any] = {"executor": executor, "overwrite": overwrite, "progress": progress}
    with thread_limit(threads):
        if full:
            groups, advice = full_sampling.sample(fit, folder, tuning, chains, draws, **where)
        else:
            groups, advice = _reduced(fit, folder, tuning, chains, draws or DRAWS, lmax, **where)
    for message in advice:
        warnings.warn(message, FaradayWarning, stacklevel=2)

    from ppl_faraday.results.arviz_compat import container

    return container(groups)


def _reduced(
    fit: Fit,
    folder: Path | None,
    tuning: Tuning,
    chains: int,
    draws: int,
    lmax: int | None,
    *,
    executor: Executor | None,
    overwrite: bool,
    progress: bool,
) -> tuple[dict[str, xr.Dataset], list[str]]:
    """The posterior's groups, and any warnings."""
    lmax = band_limit(fit, lmax)
    check_memory(fit, lmax, chains * (draws + tuning.warmup))
    identity = run_identity(fit, tuning, lmax=lmax)
    run = None if folder is None else Run(folder / MCMC, identity, overwrite=overwrite)
    pieces = run.resume(chains) if run else [[] for _ in range(chains)]
    problem = reduced_problem(fit, lmax=lmax)
    whitening = whiten(problem, reduced_estimate(fit, problem, rough=True, progress=progress))

    # JAX and ArviZ take seconds to import, which a refusal should not have to wait for.
    from ppl_faraday.inference.sampling.reduced import ReducedTarget
    from ppl_faraday.results.diagnostics import summarise

    target = ReducedTarget(problem, whitening)
    found = run_chains(target, tuning, pieces, draws, run=run, executor=executor, progress=progress)
    attrs = {"format_version": FORMAT_VERSION, **identity}
    groups = posterior_groups(problem, found, tuning.seed, attrs)
    summary = summarise(groups)
    if run:
        run.finish(groups, summary)
    return groups, summary["warnings"]
