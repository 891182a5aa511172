"""Sampling a fit's posterior with MCMC, averaging over the chains, and comparing them with the fit.

JAX and ArviZ take seconds to import, which a refusal should not have to wait for. So the modules
that need them are imported once the arguments have been checked.
"""

import shlex
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ppl_faraday.api.fitting import users_function
from ppl_faraday.api.result import FitResult, fit_and_folder, load
from ppl_faraday.errors import FaradayWarning, InputError, warn_each
from ppl_faraday.files import FORMAT_VERSION, PathLike, as_json, check_replaceable, write_text
from ppl_faraday.fitting.fit import Fit, function_of, with_counted_rows
from ppl_faraday.mcmc.chains import Tuning, run_identity
from ppl_faraday.mcmc.goal import Goal, SamplerOptions
from ppl_faraday.multiscale.inference import chains as full_draws
from ppl_faraday.multiscale.results.posterior import current_data, refit_warnings
from ppl_faraday.oppermann.draws import parameter_draws, posterior_groups
from ppl_faraday.oppermann.reduced import band_limit, check_memory, reduced_problem
from ppl_faraday.oppermann.reduced_bayes import reduced_estimate
from ppl_faraday.ownership import (
    COMPARISON_HTML,
    COMPARISON_JSON,
    FIT_FILES,
    MCMC,
    MCMC_FULL,
    REPORT,
)
from ppl_faraday.resources import thread_count, thread_limit
from ppl_faraday.storage.folder import finished_run
from ppl_faraday.storage.legacy import completed_chains
from ppl_faraday.storage.lock import locked
from ppl_faraday.storage.run_folder import Run, claim_run_folder, extending, read_posterior

if TYPE_CHECKING:
    from ppl_faraday.mcmc.arviz_compat import Groups
    from ppl_faraday.mcmc.comparison import Comparison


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
    numpyro_model: Callable[..., Any] | None = None,
    max_time: Any = None,
) -> Any:
    """Sample with MCMC what a fit takes as given.

    By default NUTS samples the spectrum, σ_e, the map, η_i and φ_e, on a map of reduced resolution.
    Returns ArviZ's container: an InferenceData in 0.23, and a DataTree in 1.x. Its
    `posterior.attrs["plot_variables"]` names the few variables that are worth a plot.

    Args:
        fit: a fit, or its folder. Given a folder, the run is saved in its mcmc/ or mcmc-full/
            subfolder as it goes, and an interrupted run resumes. A finished one is extended by a
            call with more `draws` or `chains`, or without `draws` if its diagnostics failed.
        full: sample every parameter of a multiscale fit's own model instead. `averaged` then
            gives the maps and sources, as does `load(folder, full=True)`.
        lmax: the reduced map's band limit; by default 31, or the fit's if that is lower.
        draws: the transitions of each chain that are kept. By default the chains go on in rounds
            until R-hat and the effective sample size pass, or until the budget is spent.
        warmup: those that tune the sampler; by default 200, or 30 with `full`.
        target_accept: the mean acceptance rate to tune for. Higher means smaller steps.
        threads: at most this many chains run at once; by default, one per available core.
        executor: where the chains run instead.
        overwrite: replace a run that the folder already holds.
        progress: show a progress bar on stderr.
        numpyro_model: with `full`, a function as `fit` takes it. A fit that was made with one needs
            it again. For any other function than the fit's, the rows are first fitted with it. The
            sites that it adds join the posterior. An `executor` must be able to pickle it.
        max_time: the budget without `draws`, in seconds or as in "20min"; by default 3 hours. A
            call also adds no more than 5,000 draws to a chain.
    """
    goal = Goal.of(chains, draws, max_time)
    if warmup is None:
        warmup = 30 if full else Tuning.warmup
    tuning = Tuning(warmup=warmup, target_accept=target_accept, seed=seed)
    if full and lmax is not None:
        raise InputError("--full samples every scale, and takes no --lmax.")
    if numpyro_model is not None and not full:
        raise InputError("numpyro_model wraps the whole multiscale model. Add full=True.")
    fit, folder = fit_and_folder(fit)
    call = "pf.sample(fit, full=True, numpyro_model=...)"
    function = function_of(fit if full else replace(fit, numpyro_model=None), numpyro_model, call)
    options = SamplerOptions(goal, tuning, executor, overwrite, progress)
    run_folder = folder and folder / (MCMC_FULL if full else MCMC)
    saved_files = FIT_FILES if full else ()
    claim = run_folder and claim_run_folder(run_folder, saved_files, overwrite=overwrite)
    with claim or nullcontext(), thread_limit(threads):
        if full:
            _require_multiscale(fit, folder)
            groups, summary = _sample_full(fit, users_function(function), options, run_folder)
        else:
            groups, summary = _sample_reduced(fit, band_limit(fit, lmax), options, run_folder)
    warn_each(summary["warnings"], stacklevel=2)

    from ppl_faraday.mcmc.arviz_compat import container

    return container(groups)


def _sample_reduced(
    fit: Fit, lmax: int, options: SamplerOptions, folder: Path | None
) -> tuple["Groups", dict[str, Any]]:
    """The groups and the summary of a run on the paper's model, on a reduced map."""
    options = extending(folder, options)
    goal, tuning = options.goal, options.tuning
    check_memory(fit, lmax, goal.chains * (goal.likely_draws + tuning.warmup))
    identity = run_identity(fit, tuning, lmax=lmax)
    run = Run(folder, identity, overwrite=options.overwrite) if folder else None

    from ppl_faraday.mcmc.diagnostics import summarise, watched_reduced
    from ppl_faraday.mcmc.nuts import advance
    from ppl_faraday.mcmc.rounds import rounds
    from ppl_faraday.oppermann.nuts import ReducedTarget, whiten

    problem = reduced_problem(fit, lmax=lmax)
    estimate = reduced_estimate(fit, problem, rough=True, progress=options.progress)
    target = ReducedTarget(problem, whiten(problem, estimate))
    with rounds(options, run) as chains:
        records, ending = chains.run(
            target, advance, lambda x: watched_reduced(parameter_draws(problem, x))
        )
    attrs = {"format_version": FORMAT_VERSION, **identity, **ending}
    groups = posterior_groups(problem, records, tuning.seed, attrs)
    summary = summarise(groups)
    if run:
        run.finish(groups, summary)
    return groups, summary


def _require_multiscale(fit: Fit, folder: Path | None) -> None:
    """Refuse a fit on a pixel grid, with the commands that would work."""
    if fit.multiscale:
        return
    files = shlex.join(entry["name"] for entry in fit.summary["inputs"]) or "CATALOG"
    old = str(folder or "DIR")
    new = shlex.quote(f"{old}-multiscale")
    kind = "release 0.1.0's model" if fit.model.multiscale else "the paper's model"
    raise InputError(
        f"--full needs a multiscale fit, and this one is of {kind}, on a pixel grid. Run "
        f"`ppl-faraday fit {files} -o {new} --model multiscale` and `ppl-faraday sample {new} "
        f"--full`, or check this fit with `ppl-faraday sample {shlex.quote(old)}`."
    )


def _sample_full(
    fit: Fit, function: Callable[..., Any] | None, options: SamplerOptions, folder: Path | None
) -> tuple["Groups", dict[str, Any]]:
    """The same for the whole multiscale model. A folder also gets the averaged fit."""
    # Early warm-up tries steps that are far too short, which must not be followed to the end.
    tuning = replace(options.tuning, warmup_depth=5, max_depth=7)
    options = extending(folder, replace(options, tuning=tuning))
    goal, executor = options.goal, options.executor
    at_once = 0 if executor else min(goal.chains, thread_count())
    full_draws.check_memory(fit, goal.chains, goal.likely_draws, tuning.warmup, at_once)

    from ppl_faraday.mcmc.diagnostics import summarise_full, watched_full
    from ppl_faraday.mcmc.hamiltonian import advance
    from ppl_faraday.mcmc.rounds import rounds
    from ppl_faraday.multiscale.inference.sampler import FullSampler, pilot_lengths

    warn_each(refit_warnings(fit), stacklevel=3)
    sampler = FullSampler(fit, function)
    if fit.summary.get("numpyro_model") and not sampler.is_the_fits_model:
        message = "numpyro_model is not the function that the fit was made with, so it fits again."
        warnings.warn(message, FaradayWarning, stacklevel=3)
    described = {f"numpyro_model_{k}": v for k, v in (sampler.solver.description or {}).items()}
    identity = run_identity(fit, tuning, **described)
    run = Run(folder, identity, overwrite=options.overwrite) if folder else None
    attrs = {"format_version": FORMAT_VERSION, **identity, "sampler": "hmc"}
    with rounds(options, run, pilot_lengths(tuning)) as chains:
        target = sampler.target(chains)
        records, ending = chains.run(
            target, advance, lambda x: watched_full(sampler.groups(x, attrs))
        )
    del chains, target
    groups = sampler.groups(records, attrs | ending)
    summary = summarise_full(groups)
    if run:
        from ppl_faraday.report.fit_page import fit_page

        result = full_draws.average(
            fit, sampler.solver.data, groups, summary, executor=executor, progress=options.progress
        )
        run.finish(groups, result, {REPORT: fit_page(result)})
    return groups, summary


def averaged(fit: Fit | PathLike, posterior: Any, *, threads: int | None = None) -> FitResult:
    """The fit with its maps, sources and draws of φ_e averaged over the chains.

    Args:
        fit: a multiscale fit, or its folder.
        posterior: what `sample(fit, full=True)` returned.
    """
    from ppl_faraday.mcmc.arviz_compat import groups_of
    from ppl_faraday.mcmc.diagnostics import summarise_full

    (fit, folder), groups = fit_and_folder(fit), groups_of(posterior)
    _check_whole(fit, groups, full=True)
    if groups["posterior"].attrs["format_version"] < 4:
        return load(_earlier_average(folder, groups), full=True)
    assert isinstance(fit, FitResult)
    with thread_limit(threads):
        return full_draws.average(fit, current_data(fit), groups, summarise_full(groups))


def _earlier_average(folder: Path | None, groups: "Groups") -> Path:
    """The folder that holds the average over an earlier release's chains, whose priors are gone."""
    if folder is None or not read_posterior(folder, full=True)["latent"].equals(groups["latent"]):
        raise InputError(
            "these chains are of an earlier release, which averaged them when it saved them. Give "
            "the folder that holds them in place of the fit."
        )
    return folder


def _check_whole(fit: Fit, groups: "Groups", *, full: bool) -> None:
    """Refuse a part of a posterior, the other kind of run, and the draws of another fit."""
    if not {"posterior", "sample_stats", "latent" if full else "sources"} <= groups.keys():
        call = "sample(full=True)" if full else "sample"
        raise InputError(f"the posterior must be the whole object that `{call}` returned.")
    if groups["posterior"].attrs.get("fit_fingerprint") != fit.summary["fingerprint"]:
        raise InputError("the posterior was sampled from another fit. Sample this one first.")


def compare(
    fit: Fit | PathLike,
    posterior: Any = None,
    *,
    full: bool = False,
    threads: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> "Comparison":
    """Compare MCMC with empirical Bayes at the same resolution, and with the full fit.

    A full run is compared with the variational fit that it started from.
    Printing the result gives the verdict, and its `summary` holds the numbers.

    Args:
        fit: a fit, or its folder.
        posterior: what `sample` returned for that fit. Without it, the folder's own run is
            compared, and comparison.json and comparison.html are written beside that run.
        full: the folder's run is that of `sample --full`. A `posterior` tells this itself.
        overwrite: replace those two files.
        progress: show a progress bar on stderr.
    """
    fit, folder = fit_and_folder(fit)
    if full:
        _require_multiscale(fit, folder)
    if posterior is not None:
        from ppl_faraday.mcmc.arviz_compat import groups_of

        groups = groups_of(posterior)
        full = full or "latent" in groups
        _check_whole(fit, groups, full=full)
        with thread_limit(threads):
            if full:
                return _compare_full(fit, averaged(folder or fit, posterior), groups)
            return _compare_reduced(fit, groups, progress)
    if folder is None:
        raise InputError("compare needs the fit's folder, or the posterior that `sample` returned.")

    with locked(finished_run(folder, full=full)) as run, thread_limit(threads):
        groups = read_posterior(folder, full=full)
        _check_whole(fit, groups, full=full)
        for name in COMPARISON_HTML, COMPARISON_JSON:
            check_replaceable(run / name, overwrite=overwrite)
        if full:
            result = _compare_full(fit, load(run), groups)
        else:
            result = _compare_reduced(fit, groups, progress)

        from ppl_faraday.report.compare_page import compare_page

        write_text(run / COMPARISON_HTML, compare_page(result, fit))
        write_text(run / COMPARISON_JSON, as_json(result.summary))
    return result


def _compare_full(fit: Fit, average: Fit, groups: "Groups") -> "Comparison":
    """MCMC, and the fit's `average` over its draws, against the variational fit."""
    from ppl_faraday.multiscale.results.comparison import full_comparison

    return full_comparison(fit, average, groups)


def _compare_reduced(fit: Fit, groups: "Groups", progress: bool) -> "Comparison":
    """MCMC against empirical Bayes on the same reduced map, which is worked out here."""
    from ppl_faraday.oppermann.comparison import comparison

    groups = completed_chains(groups)
    lmax = int(groups["posterior"].attrs["lmax"])
    check_memory(fit, lmax, groups["posterior"]["sigma_e"].size)
    problem, fit = reduced_problem(fit, lmax=lmax), with_counted_rows(fit)
    return comparison(fit, problem, reduced_estimate(fit, problem, progress=progress), groups)
