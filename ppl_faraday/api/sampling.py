"""Sampling a fit's hierarchical posterior with NUTS."""

import shlex
import warnings
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.special import log_softmax

from ppl_faraday._stats import spaced
from ppl_faraday.api.result import FitResult, fit_and_folder, load
from ppl_faraday.errors import FaradayWarning, InputError, check_count
from ppl_faraday.files import (
    FORMAT_VERSION,
    PathLike,
    as_json,
    fingerprint,
    new_file,
    plain,
    write_text,
)
from ppl_faraday.fitting.drawing import SampleStore, draw_samples, samples_of
from ppl_faraday.fitting.fit import Fit, rows_of
from ppl_faraday.fitting.plan import Plan
from ppl_faraday.fitting.posterior import in_batches
from ppl_faraday.mcmc.chains import (
    DRAWS,
    FEWEST,
    Tuning,
    chain_bar,
    chosen_rows,
    extend,
    join,
    run_chains,
    run_identity,
)
from ppl_faraday.multiscale.amplitude import Amplitudes
from ppl_faraday.multiscale.fit_data import FitData
from ppl_faraday.multiscale.noise import NoiseParameters
from ppl_faraday.multiscale.nuts import full_groups
from ppl_faraday.multiscale.outcome import Draws, outcome
from ppl_faraday.multiscale.predict import posterior_of
from ppl_faraday.multiscale.problem import Parameters
from ppl_faraday.oppermann.draws import posterior_groups
from ppl_faraday.oppermann.nuts import whiten
from ppl_faraday.oppermann.reduced import band_limit, check_memory, reduced_problem
from ppl_faraday.oppermann.reduced_bayes import reduced_estimate
from ppl_faraday.resources import require_memory, thread_count, thread_limit
from ppl_faraday.storage.folder import MCMC, MCMC_FULL, finished_run
from ppl_faraday.storage.run_folder import COMPARISON_HTML, COMPARISON_JSON, Run, read_posterior

if TYPE_CHECKING:
    from ppl_faraday.mcmc.arviz_compat import Groups
    from ppl_faraday.mcmc.comparison import Comparison
    from ppl_faraday.multiscale.variational import Variational

WARMUP = 50  # short, since only the step size is tuned

#: So many pilot chains, of this length, run first. Their later halves settle the whitening.
_PILOTS, _PILOT_LENGTH = 2, 30

#: Draws of each chain, for a fit of up to `_MANY_SOURCES` and for a larger one.
_DRAWS, _FEWER_DRAWS, _MANY_SOURCES = 500, 200, 10_000

#: Early warm-up tries steps that are far too short, which must not be followed to the end.
_WARMUP_DEPTH, _MAX_DEPTH = 5, 7

_FOLLOWED = 1000  # sources whose terms are kept
#: Bytes: to start with; for each entry of the dense curvatures; for each row, and more for each
#: running chain; and for each latent value and followed source of every draw.
_BASE, _PER_ENTRY, _PER_ROW, _PER_CHAIN_ROW, _PER_VALUE, _PER_FOLLOWED = (
    1.3e9,
    60,
    7000,
    4000,
    40,
    24,
)

#: How many draws, spread evenly over the chains, every prediction averages over.
SETS = 48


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
        warmup = WARMUP if full else Tuning.warmup
    tuning = Tuning(warmup=warmup, target_accept=target_accept, seed=seed)
    if full and lmax is not None:
        raise InputError("--full samples every scale, and takes no --lmax.")
    fit, folder = fit_and_folder(fit)
    where: dict[str, Any] = {"executor": executor, "overwrite": overwrite, "progress": progress}
    with thread_limit(threads):
        if full:
            groups, advice = _full(fit, folder, tuning, chains, draws, **where)
        else:
            groups, advice = _reduced(fit, folder, tuning, chains, draws or DRAWS, lmax, **where)
    for message in advice:
        warnings.warn(message, FaradayWarning, stacklevel=2)

    from ppl_faraday.mcmc.arviz_compat import container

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
    from ppl_faraday.mcmc.diagnostics import summarise
    from ppl_faraday.oppermann.nuts import ReducedTarget

    target = ReducedTarget(problem, whitening)
    found = run_chains(target, tuning, pieces, draws, run=run, executor=executor, progress=progress)
    attrs = {"format_version": FORMAT_VERSION, **identity}
    groups = posterior_groups(problem, found, tuning.seed, attrs)
    summary = summarise(groups)
    if run:
        run.finish(groups, summary)
    return groups, summary["warnings"]


def require_multiscale(fit: Fit, folder: Path | None) -> None:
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


def _full(
    fit: Fit,
    folder: Path | None,
    tuning: Tuning,
    chains: int,
    draws: int | None,
    *,
    executor: Executor | None,
    overwrite: bool,
    progress: bool,
) -> tuple[dict[str, xr.Dataset], list[str]]:
    """The posterior's groups, and any warnings. A `folder` also gets the averaged fit."""
    require_multiscale(fit, folder)
    rows, mean = posterior_of(fit).field.rows, posterior_of(fit).latent_mean
    draws = draws or (_DRAWS if len(rows.leader) <= _MANY_SOURCES else _FEWER_DRAWS)
    at_once = 0 if executor else min(chains, thread_count())
    needed = (
        _BASE + _PER_ENTRY * len(mean) ** 2 + (_PER_ROW + _PER_CHAIN_ROW * at_once) * len(rows.rm)
    )
    needed += (
        (_PER_VALUE * len(mean) + _PER_FOLLOWED * _FOLLOWED) * chains * (draws + tuning.warmup)
    )
    job = f"sampling {chains} x {draws:,} draws of {len(mean):,} parameters"
    require_memory(needed, job, "Lower --draws, --chains or --threads.")

    tuning = replace(tuning, warmup_depth=_WARMUP_DEPTH, max_depth=_MAX_DEPTH)
    identity = run_identity(fit, tuning)
    run = None if folder is None else Run(folder / MCMC_FULL, identity, overwrite=overwrite)
    pieces = run.resume(_PILOTS + chains) if run else [[] for _ in range(_PILOTS + chains)]

    from ppl_faraday.mcmc.diagnostics import summarise_full
    from ppl_faraday.multiscale.nuts import first_target, settled_target

    solver, followed = solver_of(fit), chosen_rows(rows.trusted[rows.leader], _FOLLOWED)
    followed = followed[np.argsort(rows.leader[followed])]
    target, length = (
        first_target(solver, mean, posterior_of(fit).judged, followed),
        tuning.warmup + draws,
    )
    with chain_bar(pieces, [_PILOT_LENGTH] * _PILOTS + [length] * chains, progress) as bar:
        numbered, where = list(enumerate(pieces)), (run, executor, bar)
        extend(target, tuning, dict(numbered[:_PILOTS]), _PILOT_LENGTH, *where)
        typical = join(pieces[:_PILOTS], slice(_PILOT_LENGTH // 2, None))["latent"]
        target = settled_target(solver, target, typical.reshape(-1, len(mean)).astype(float))
        extend(target, tuning, dict(numbered[_PILOTS:]), length, *where)
    found = join(pieces[_PILOTS:], slice(tuning.warmup, length))
    del target, pieces, numbered
    parameters = solver.constrain(found["latent"].reshape(-1, len(mean)).astype(float))
    attrs = {"format_version": FORMAT_VERSION, **identity}
    groups = full_groups(solver.setting, parameters, found, followed, attrs)
    summary = summarise_full(groups)
    if run:
        from ppl_faraday.report.fit_page import fit_page

        result = average(fit, solver, groups, summary, executor=executor, progress=progress)
        run.finish(groups, result, {"report.html": fit_page(result)})
    return groups, summary["warnings"]


def averaged(fit: Fit | PathLike, posterior: Any, *, threads: int | None = None) -> FitResult:
    """The fit with its maps, sources and draws of φ_e averaged over the chains.

    Args:
        fit: a multiscale fit, or its folder.
        posterior: what `sample(fit, full=True)` returned.
    """
    from ppl_faraday.mcmc.diagnostics import summarise_full

    fit = fit_and_folder(fit)[0]
    groups = full_run(fit, posterior)
    with thread_limit(threads):
        return average(fit, solver_of(fit), groups, summarise_full(groups))


def full_run(fit: Fit, posterior: Any) -> "Groups":
    """The groups of a posterior, once it is known to be the whole of a full run on `fit`."""
    from ppl_faraday.mcmc.arviz_compat import groups_of

    groups = groups_of(posterior)
    if not {"posterior", "sample_stats", "latent"} <= groups.keys():
        raise InputError(
            "the posterior must be the whole object that `sample(full=True)` returned."
        )
    check_origin(fit, groups)
    return groups


def check_origin(fit: Fit, groups: "Groups") -> None:
    """Refuse the draws of another fit."""
    if groups["posterior"].attrs.get("fit_fingerprint") != fit.summary["fingerprint"]:
        raise InputError("the posterior was sampled from another fit. Sample this one first.")


def solver_of(fit: Fit) -> "Variational":
    """The solver that made a multiscale fit."""
    from ppl_faraday.multiscale.variational import Variational

    field = posterior_of(fit).field
    setting = FitData(field.rows, field.basis, posterior_of(fit).groups, fit.model)
    return Variational(setting, fit.summary["settings"]["seed"])


def average(
    fit: Fit,
    solver: "Variational",
    groups: "Groups",
    chains: dict[str, Any],
    *,
    sets: int = SETS,
    executor: Executor | None = None,
    progress: bool = False,
) -> FitResult:
    """`averaged`, given the summary of the `chains`, whose keys its own then has too."""
    z = groups["latent"]["z"].values
    z = z.reshape(-1, z.shape[-1]).astype(float)
    every, chosen = solver.constrain(z), spaced(len(z), sets)
    amplitudes, law = (
        [np.concatenate([x.mean(axis=0, keepdims=True), x[chosen]]) for x in part] for part in every
    )
    law[-1] = log_softmax(law[-1], axis=-1)
    parameters = Parameters(Amplitudes(*amplitudes), NoiseParameters(*law))
    draws = Draws(parameters, every.law, z.mean(axis=0), posterior_of(fit).judged)

    rows = rows_of(fit)
    plan = Plan(rows, fit.summary["split"], fit.model, (), len(fit.samples), chains["seed"])
    store = SampleStore(plan.samples, len(rows), None)
    draw = partial(draw_samples, store=store, seed=plan.seed, executor=executor, progress=progress)
    found = outcome(plan, solver.setting, draws, draw, partial(in_batches, executor=executor))
    summary = {
        **fit.summary,
        **chains,
        **found.summary,
        "eta_e": (found.summary["sigma_e"] / fit.model.priors.sigma_e) ** 2,
        "fingerprint": fingerprint(fit.summary["fingerprint"].encode(), z.tobytes()),
        "converged": not chains["warnings"],
        "warnings": [*chains["warnings"], *found.warnings],
    }
    return FitResult(
        foreground=found.foreground,
        sources=found.sources,
        samples=samples_of(found.joint, store),
        dropped=fit.dropped,
        summary=plain(summary),
        multiscale=found.multiscale,
    )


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
        require_multiscale(fit, folder)
    if posterior is not None:
        with thread_limit(threads):
            return _given(fit, posterior, full, progress)
    if folder is None:
        raise InputError("compare needs the fit's folder, or the posterior that `sample` returned.")
    groups, run = read_posterior(folder, full=full), finished_run(folder, full=full)
    check_origin(fit, groups)
    names = COMPARISON_HTML, COMPARISON_JSON
    paths = [new_file(run / name, overwrite=overwrite) for name in names]

    from ppl_faraday.multiscale.comparison import full_comparison
    from ppl_faraday.report.compare_page import compare_page

    with thread_limit(threads):
        result = (
            full_comparison(fit, load(run), groups)
            if full
            else _compare_reduced(fit, groups, progress)
        )
    page = compare_page(result, fit)
    for path, text in zip(paths, (page, as_json(result.summary)), strict=True):
        write_text(path, text)
    return result


def _given(fit: Fit, posterior: Any, full: bool, progress: bool) -> "Comparison":
    from ppl_faraday.mcmc.arviz_compat import groups_of
    from ppl_faraday.multiscale.comparison import full_comparison

    groups = groups_of(posterior)
    if full or "latent" in groups:
        return full_comparison(fit, averaged(fit, posterior), groups)
    if not {"posterior", "sample_stats", "sources"} <= groups.keys():
        raise InputError("the posterior must be the whole object that `sample` returned.")
    check_origin(fit, groups)
    return _compare_reduced(fit, groups, progress)


def _compare_reduced(fit: Fit, groups: "Groups", progress: bool) -> "Comparison":
    from ppl_faraday.oppermann.comparison import comparison

    lmax = int(groups["posterior"].attrs["lmax"])
    check_memory(fit, lmax, groups["posterior"]["sigma_e"].size)
    problem = reduced_problem(fit, lmax=lmax)
    return comparison(fit, problem, reduced_estimate(fit, problem, progress=progress), groups)
