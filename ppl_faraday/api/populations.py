"""The distribution of φ_e in a sample, by NUTS."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ppl_faraday.api.result import fit_and_folder
from ppl_faraday.catalog.covariates import quantile_bins
from ppl_faraday.catalog.read import CatalogLike, read_catalog
from ppl_faraday.errors import FaradayWarning, InputError, check_choice
from ppl_faraday.files import FORMAT_VERSION, PathLike, fingerprint
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.jobs import progress_bar, run_jobs
from ppl_faraday.mcmc.chains import Tuning, chain_pool, run_identity
from ppl_faraday.mcmc.goal import Goal
from ppl_faraday.mcmc.nuts import advance
from ppl_faraday.populations import groups as results
from ppl_faraday.populations import nuts as inference
from ppl_faraday.populations.sample import Question, choose, population_problem
from ppl_faraday.resources import require_memory, thread_limit
from ppl_faraday.storage.run_folder import Run, draws_kept

#: The check by latitude: its bands, the fewest sources in one, and each one's short chain.
_BANDS, _FEWEST_IN_BAND, _BAND_WARMUP, _BAND_DRAWS = 3, 20, 60, 200

_BASE, _PER_SOURCE = 1.5e9, 2e4  # bytes: for JAX and the fit, and for each source's draws


def population(
    fit: Fit | PathLike,
    sample: CatalogLike,
    *,
    by: str | None = None,
    bins: Sequence[float] | str | None = None,
    control: Any = None,
    law: str | Callable[..., Any] = "groups",
    offset: bool = False,
    extragalactic: str = "student",
    redshift: str | None = None,
    luminosity: str | None = None,
    cosmology: Any = "Planck18",
    trust: Sequence[str] = (),
    latitudes: bool = True,
    chains: int = 4,
    draws: int | None = None,
    warmup: int = 100,
    target_accept: float = 0.8,
    seed: int = 0,
    threads: int | None = None,
    executor: Executor | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    max_time: Any = None,
) -> Any:
    """Sample the distribution of φ_e in a sample, with the foreground integrated out.

    The sample's rows may be in the fit or new. Returns ArviZ's container, as `sample` does, with a
    pointwise log likelihood; `population_summary` gives its headline numbers.

    Args:
        fit: a fit of either model, or its folder.
        sample: a `Catalog`, or anything that `read_catalog` takes.
        by, bins: the column whose values, or whose bins with these edges, are the groups.
        control: the group that the others are compared with; by default the first.
        law: "groups" gives each group its own σ_e. "power" is a power of `by`, "redshift" one of
            1 + z, and "defrost" DEFROST's law. Or give a function of the sample's columns, which
            samples its parameters with NumPyro and returns σ_e, or the pair (σ_e, mean).
        offset: also sample a mean of φ_e; with "groups", one for each group.
        extragalactic: "student" or "gaussian". Either way 68% of φ_e lies within σ_e.
        redshift, luminosity: the columns, if they lack a usual name. The latter can be "none".
        cosmology: one of astropy's, or its name.
        trust: catalogues or files whose errors are right.
        latitudes: repeat the analysis in three bands of |b|, to expose leaked foreground.
        draws: the transitions of each chain that are kept. By default the chains go on in rounds
            until R-hat and the effective sample size pass, or until the budget is spent.
        warmup: those that tune the sampler.
        executor: where the chains run, in place of `threads` threads here.
        output: a folder for posterior.nc, summary.json and report.html. The chains are saved
            there as they go, and an interrupted run resumes. A finished one is extended by a call
            with more `draws` or `chains`, or without `draws` if its diagnostics failed.
        progress: show progress bars on stderr.
        max_time: the budget without `draws`, in seconds or as in "20min"; by default 3 hours. A
            call also adds no more than 5,000 draws to a chain.
    """
    check_choice("extragalactic model", extragalactic, ("gaussian", "student"))
    goal = Goal.of(chains, draws, max_time)
    tuning = Tuning(warmup=warmup, target_accept=target_accept, seed=seed)
    question = Question(
        by=by,
        bins=bins,
        law=law,
        control=control,
        redshift=redshift,
        luminosity=luminosity,
        cosmology=cosmology,
        trust=(trust,) if isinstance(trust, str) else tuple(trust),
    )
    if folder := None if output is None else _not_of_a_fit(Path(output)):
        goal = replace(goal, kept=draws_kept(folder, chains, draws, overwrite=overwrite))
    fit = fit_and_folder(fit)[0]
    chosen = choose(fit, read_catalog(sample), question)
    size = len(chosen.rows)
    require_memory(_BASE + _PER_SOURCE * size, f"a population of {size:,} sources", "Use a subset.")
    notes = [*chosen.warnings, *fit.posterior.caveats]
    _warn(notes)

    # ArviZ takes seconds to import, which a refusal should not have to wait for.
    from ppl_faraday.mcmc.arviz_compat import container
    from ppl_faraday.mcmc.diagnostics import budget_warnings
    from ppl_faraday.mcmc.rounds import rounds
    from ppl_faraday.populations.summary import summarise, watched

    with thread_limit(threads):
        problem = population_problem(fit, chosen, offset=offset, heavy=extragalactic == "student")
        prior, first = inference.prior_draws(problem)
        target = inference.settled(first)
        identity = run_identity(fit, tuning, sample_or_law=_fingerprint(target))
        run = None if folder is None else Run(folder, identity, overwrite=overwrite)
        layout = results.Layout(
            chosen.rows,
            chosen.place,
            chosen.groups,
            chosen.control,
            chosen.shown,
            chosen.axis,
            fit.source_at(chosen.rows.l, chosen.rows.b) >= 0,
        )
        labelled = partial(results.posterior_draws, target, layout)
        with rounds(tuning, goal, (), run, executor, progress) as sampler:
            found, ending = sampler.run(
                target, lambda records: watched(labelled(records["z"]), prior)
            )
        attrs = {
            "format_version": FORMAT_VERSION,
            **identity,
            **ending,
            **chosen.about,
            "extragalactic": extragalactic,
            "control": chosen.groups.names[chosen.control],
            "foreground": fit.posterior.kind,
        }
        groups = results.population_groups(target, layout, found, prior, seed, attrs)
        if latitudes and size >= _BANDS * _FEWEST_IN_BAND:
            groups |= _by_latitude(first, target, layout, tuning, executor, progress)

    summary = summarise(groups)
    _warn(summary["warnings"])
    if run:
        from ppl_faraday.report.population_page import population_page

        first_ones = len(budget_warnings(summary))
        summary["warnings"][first_ones:first_ones] = [*chosen.rows.warnings, *notes]
        run.finish(groups, summary, {"report.html": population_page(groups, summary, fit)})
    return container(groups)


def _warn(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, FaradayWarning, stacklevel=3)


def _not_of_a_fit(folder: Path) -> Path:
    if any((folder / name).exists() for name in ("foreground.fits", "checkpoint.npz")):
        raise InputError(
            f"{folder} holds a fit, whose summary would be lost. Choose another folder."
        )
    return folder


def _fingerprint(target: inference.PopulationTarget) -> str:
    """Of the data and the coordinates. Those follow the density, and so any change of the law."""
    leaves = (np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(target))
    return fingerprint(repr(target.layout).encode(), *leaves)


def _by_latitude(
    first: inference.PopulationTarget,
    target: inference.PopulationTarget,
    layout: results.Layout,
    tuning: Tuning,
    executor: Executor | None,
    progress: bool,
) -> dict[str, Any]:
    bands = quantile_bins(np.abs(layout.rows.b), _BANDS)
    parts = [np.flatnonzero(bands.of_row == band) for band in range(len(bands.names))]
    if len(parts) < 2 or min(map(len, parts)) < _FEWEST_IN_BAND // 2:
        return {}
    short = Tuning(warmup=_BAND_WARMUP, target_accept=tuning.target_accept, seed=tuning.seed)
    targets, length = inference.restricted(first, target.problem, parts), _BAND_WARMUP + _BAND_DRAWS
    jobs, found = [(own, short, band, None, length) for band, own in enumerate(targets)], {}
    with (
        progress_bar("bands of latitude", len(jobs), progress) as bar,
        chain_pool(executor) as pool,
    ):
        for band, piece in run_jobs(advance, jobs, pool):
            # With the whole problem in its place, nothing is compiled again.
            whole = replace(targets[band], problem=target.problem)
            found[band] = results.parameter_draws(whole, layout, piece.draws["z"][_BAND_WARMUP:])
            bar.update()
    return {
        "latitude": results.latitude_group(target, layout, bands, [found[k] for k in sorted(found)])
    }
