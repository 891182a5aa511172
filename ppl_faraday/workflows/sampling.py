"""Sampling a fit's hierarchical posterior with NUTS."""

import warnings
from concurrent.futures import Executor
from typing import Any

from ppl_faraday._checks import check_count
from ppl_faraday.errors import FaradayWarning
from ppl_faraday.files import PathLike
from ppl_faraday.inference.sampling.chains import Tuning
from ppl_faraday.inference.sampling.whitening import whiten
from ppl_faraday.results.fit import Fit
from ppl_faraday.results.mcmc_folder import MCMC, Run
from ppl_faraday.results.posterior import posterior_groups
from ppl_faraday.results.versions import FORMAT_VERSION
from ppl_faraday.threads import thread_limit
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
    lmax: int | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 200,
    target_accept: float = 0.8,
    seed: int = 0,
    threads: int | None = None,
    executor: Executor | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Any:
    """Sample the spectrum, σ_e, the map, η_i and φ_e jointly, on a map of reduced resolution.

    Returns ArviZ's container: an InferenceData in 0.23, and a DataTree in 1.x.

    Args:
        fit: a fit, or its folder. Given a folder, the run is saved in its mcmc/ subfolder as it
            goes, and an interrupted run resumes.
        lmax: the map's band limit; by default 31, or the fit's if that is lower.
        draws, warmup: the transitions of each chain that are kept, and that tune the step size.
        target_accept: the mean acceptance rate to tune for. Higher means smaller steps.
        threads: at most this many chains run at once; by default, one per available core.
        executor: where the chains run instead.
        overwrite: replace a run that the folder already holds.
        progress: show a progress bar on stderr.
    """
    check_count("chains", chains, at_least=1)
    check_count("draws", draws, at_least=10)
    tuning = Tuning(warmup=warmup, target_accept=target_accept, seed=seed)
    fit, folder = fit_and_folder(fit)
    lmax = band_limit(fit, lmax)
    check_memory(fit, lmax, chains * (draws + warmup))
    identity = run_identity(fit, tuning, lmax=lmax)
    with thread_limit(threads):
        run = None if folder is None else Run(folder / MCMC, identity, overwrite=overwrite)
        pieces = run.resume(chains) if run else [[] for _ in range(chains)]
        problem = reduced_problem(fit, lmax=lmax)
        whitening = whiten(problem, reduced_estimate(fit, problem, rough=True, progress=progress))

        from ppl_faraday.inference.sampling.reduced import ReducedTarget

        target = ReducedTarget(problem, whitening)
        found = run_chains(
            target, tuning, pieces, draws, run=run, executor=executor, progress=progress
        )
        attrs = {"format_version": FORMAT_VERSION, **identity}
        groups = posterior_groups(problem, found, seed, attrs)

    # ArviZ takes seconds to import, which a refusal should not have to wait for.
    from ppl_faraday.results.arviz_compat import container
    from ppl_faraday.results.diagnostics import summarise

    summary = summarise(groups)
    if run:
        run.finish(groups, summary)
    for message in summary["warnings"]:
        warnings.warn(message, FaradayWarning, stacklevel=2)
    return container(groups)
