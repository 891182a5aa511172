"""Sampling a fit's posterior with NUTS, averaging over the chains, and comparing them with the fit.

JAX and ArviZ take seconds to import, which a refusal should not have to wait for. So the modules
that need them are imported once the arguments have been checked.
"""

import shlex
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ppl_faraday.api.fitting import users_function
from ppl_faraday.api.result import FitResult, fit_and_folder, load
from ppl_faraday.errors import FaradayWarning, InputError, check_count
from ppl_faraday.files import FORMAT_VERSION, PathLike, as_json, new_file, write_text
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.mcmc.chains import DRAWS, FEWEST, Tuning, run_chains, run_identity
from ppl_faraday.multiscale import draws as full_draws
from ppl_faraday.multiscale.fit_data import FitData
from ppl_faraday.oppermann.draws import posterior_groups
from ppl_faraday.oppermann.reduced import band_limit, check_memory, reduced_problem
from ppl_faraday.oppermann.reduced_bayes import reduced_estimate
from ppl_faraday.resources import thread_count, thread_limit
from ppl_faraday.storage.folder import MCMC, MCMC_FULL, finished_run
from ppl_faraday.storage.run_folder import COMPARISON_HTML, COMPARISON_JSON, Run, read_posterior

if TYPE_CHECKING:
    from ppl_faraday.mcmc.arviz_compat import Groups
    from ppl_faraday.mcmc.comparison import Comparison


@dataclass(frozen=True)
class _Request:
    """The arguments of `sample` that both kinds of run take."""

    fit: Fit
    folder: Path | None
    tuning: Tuning
    chains: int
    executor: Executor | None
    overwrite: bool
    progress: bool

    def open_run(self, subfolder: str, identity: dict[str, Any]) -> Run | None:
        """Where the run is saved, if the fit was given as a folder."""
        if self.folder is None:
            return None
        return Run(self.folder / subfolder, identity, overwrite=self.overwrite)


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
        numpyro_model: with `full`, a function as `fit` takes it. A fit that was made with one needs
            it again. For any other function than the fit's, the rows are first fitted with it. The
            sites that it adds join the posterior. An `executor` must be able to pickle it.
    """
    check_count("chains", chains, at_least=1)
    if draws is not None:
        check_count("draws", draws, at_least=FEWEST)
    if warmup is None:
        warmup = 50 if full else Tuning.warmup  # a full run tunes only its step size
    tuning = Tuning(warmup=warmup, target_accept=target_accept, seed=seed)
    if full and lmax is not None:
        raise InputError("--full samples every scale, and takes no --lmax.")
    if numpyro_model is not None and not full:
        raise InputError("numpyro_model wraps the whole multiscale model. Add full=True.")
    fit, folder = fit_and_folder(fit)
    if (function := fit.summary.get("numpyro_model")) and numpyro_model is None:
        raise InputError(
            f"this fit was made with the NumPyro function {function['name']}, which a fit cannot "
            "save. Sample it from Python, with pf.sample(fit, full=True, numpyro_model=...) and "
            "that function."
        )
    request = _Request(fit, folder, tuning, chains, executor, overwrite, progress)
    with thread_limit(threads):
        if full:
            groups, summary = _sample_full(request, draws, users_function(numpyro_model))
        else:
            groups, summary = _sample_reduced(request, draws or DRAWS, lmax)
    for message in summary["warnings"]:
        warnings.warn(message, FaradayWarning, stacklevel=2)

    from ppl_faraday.mcmc.arviz_compat import container

    return container(groups)


def _sample_reduced(
    request: _Request, draws: int, lmax: int | None
) -> tuple["Groups", dict[str, Any]]:
    """The groups and the summary of a run on the paper's model, on a reduced map."""
    fit, tuning, chains, progress = request.fit, request.tuning, request.chains, request.progress
    lmax = band_limit(fit, lmax)
    check_memory(fit, lmax, chains * (draws + tuning.warmup))
    identity = run_identity(fit, tuning, lmax=lmax)
    run = request.open_run(MCMC, identity)
    pieces = run.resume(chains) if run else [[] for _ in range(chains)]

    from ppl_faraday.mcmc.diagnostics import summarise
    from ppl_faraday.oppermann.nuts import ReducedTarget, whiten

    problem = reduced_problem(fit, lmax=lmax)
    estimate = reduced_estimate(fit, problem, rough=True, progress=progress)
    target = ReducedTarget(problem, whiten(problem, estimate))
    records = run_chains(
        target, tuning, pieces, draws, run=run, executor=request.executor, progress=progress
    )
    attrs = {"format_version": FORMAT_VERSION, **identity}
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
    request: _Request, draws: int | None, function: Callable[..., Any] | None
) -> tuple["Groups", dict[str, Any]]:
    """The same for the whole multiscale model. A folder also gets the averaged fit."""
    fit, chains, executor = request.fit, request.chains, request.executor
    _require_multiscale(fit, request.folder)
    # Early warm-up tries steps that are far too short, which must not be followed to the end.
    tuning = replace(request.tuning, warmup_depth=5, max_depth=7)
    draws, at_once = draws or full_draws.usual_draws(fit), min(chains, thread_count())
    full_draws.check_memory(fit, chains, draws, tuning.warmup, 0 if executor else at_once)
    request.open_run(MCMC_FULL, {})  # which refuses to replace a result unasked

    from ppl_faraday.mcmc.diagnostics import summarise_full
    from ppl_faraday.multiscale.nuts import PILOTS, FullSampler

    for message in fit.posterior.caveats:
        warnings.warn(message, FaradayWarning, stacklevel=3)
    sampler = FullSampler(fit, function)
    if fit.summary.get("numpyro_model") and not sampler.is_the_fits_model:
        message = "numpyro_model is not the function that the fit was made with, so it fits again."
        warnings.warn(message, FaradayWarning, stacklevel=3)
    described = {f"numpyro_model_{k}": v for k, v in (sampler.solver.description or {}).items()}
    identity = run_identity(fit, tuning, **described)
    run = request.open_run(MCMC_FULL, identity)
    pieces = run.resume(PILOTS + chains) if run else [[] for _ in range(PILOTS + chains)]
    records = sampler.run(tuning, pieces, draws, run, executor, request.progress)
    del pieces
    groups = sampler.groups(records, {"format_version": FORMAT_VERSION, **identity})
    summary = summarise_full(groups)
    if run:
        from ppl_faraday.report.fit_page import fit_page

        result = full_draws.average(
            fit, sampler.solver.data, groups, summary, executor=executor, progress=request.progress
        )
        run.finish(groups, result, {"report.html": fit_page(result)})
    return groups, summary


def averaged(fit: Fit | PathLike, posterior: Any, *, threads: int | None = None) -> FitResult:
    """The fit with its maps, sources and draws of φ_e averaged over the chains.

    Args:
        fit: a multiscale fit, or its folder.
        posterior: what `sample(fit, full=True)` returned.
    """
    from ppl_faraday.mcmc.arviz_compat import groups_of
    from ppl_faraday.mcmc.diagnostics import summarise_full

    fit, groups = fit_and_folder(fit)[0], groups_of(posterior)
    _check_whole(fit, groups, full=True)
    assert isinstance(fit, FitResult)
    with thread_limit(threads):
        return full_draws.average(fit, FitData.of_fit(fit), groups, summarise_full(groups))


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
    """Compare NUTS with empirical Bayes at the same resolution, and with the full fit.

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
    if posterior is None and folder is None:
        raise InputError("compare needs the fit's folder, or the posterior that `sample` returned.")

    from ppl_faraday.mcmc.arviz_compat import groups_of

    run = finished_run(folder, full=full) if folder and posterior is None else None
    groups = read_posterior(run.parent, full=full) if run else groups_of(posterior)
    full = full or "latent" in groups
    _check_whole(fit, groups, full=full)
    names = COMPARISON_HTML, COMPARISON_JSON
    paths = [new_file(run / name, overwrite=overwrite) for name in names] if run else []
    with thread_limit(threads):
        if full:
            from ppl_faraday.multiscale.comparison import full_comparison

            result = full_comparison(fit, load(run) if run else averaged(fit, posterior), groups)
        else:
            result = _compare_reduced(fit, groups, progress)
    if paths:
        from ppl_faraday.report.compare_page import compare_page

        texts = compare_page(result, fit), as_json(result.summary)
        for path, text in zip(paths, texts, strict=True):
            write_text(path, text)
    return result


def _compare_reduced(fit: Fit, groups: "Groups", progress: bool) -> "Comparison":
    """NUTS against empirical Bayes on the same reduced map, which is worked out here."""
    from ppl_faraday.oppermann.comparison import comparison

    lmax = int(groups["posterior"].attrs["lmax"])
    check_memory(fit, lmax, groups["posterior"]["sigma_e"].size)
    problem = reduced_problem(fit, lmax=lmax)
    return comparison(fit, problem, reduced_estimate(fit, problem, progress=progress), groups)
