"""The distribution of φ_e in a sample."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

from ppl_faraday.api.fitting import users_function
from ppl_faraday.api.population_run import PopulationRun
from ppl_faraday.api.result import fit_and_folder
from ppl_faraday.catalog.read import CatalogLike
from ppl_faraday.errors import warn_each
from ppl_faraday.files import PathLike
from ppl_faraday.fitting.against_fit import read_against
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.mcmc.chains import Tuning
from ppl_faraday.mcmc.goal import Goal, SamplerOptions
from ppl_faraday.populations.problem import population_problem, refit_for_population
from ppl_faraday.populations.sample import Question, choose
from ppl_faraday.resources import thread_limit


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
    flux: str | None = None,
    numpyro_model: Callable[..., Any] | None = None,
    adjust: str | Sequence[str] = (),
) -> Any:
    """Sample the distribution of φ_e in a sample, with the foreground integrated out.

    The sample's rows may be in the fit or new. Returns ArviZ's container, as `sample` does, with a
    pointwise log likelihood; `population_summary` gives its headline numbers.

    Args:
        fit: a fit or its folder. The rows of a fit of the paper's model are first fitted again with
            the multiscale one.
        sample: a `Catalog`, or anything that `read_catalog` takes.
        by, bins: the column whose values, or whose bins with these edges, are the groups.
        control: the group that the others are compared with; by default the first.
        law: "groups" gives each group its own σ_e. "power" is a power of `by`, "redshift" one of
            1 + z, and "defrost" DEFROST's law. Or give a function of the sample's columns, which
            samples its parameters with NumPyro and returns σ_e, or the pair (σ_e, mean).
        offset: also sample a mean of φ_e; with "groups", one for each group.
        extragalactic: "student" or "gaussian". Either way 68% of φ_e lies within σ_e.
        redshift, luminosity: the columns, if they lack a usual name. The latter can be "none". The
            summary says which were taken.
        flux: a column of Stokes I, in Jy unless it declares a unit. The luminosity is then
            DEFROST's own, 4π D_L² I.
        cosmology: one of astropy's, its name, or "DEFROST".
        trust: catalogues or files whose errors are right.
        latitudes: repeat the analysis in three bands of |b|, to expose leaked foreground.
        draws: the transitions of each chain that are kept. By default the chains go on in rounds
            until R-hat and the effective sample size pass, or until the budget is spent.
        warmup, target_accept: the tuning of NUTS, which samples a law of many parameters.
        executor: where the chains run, in place of `threads` threads here.
        output: a folder for posterior.nc, summary.json and report.html. The chains are saved
            there as they go, and an interrupted run resumes. A finished one is extended by a call
            with more `draws` or `chains`, or without `draws` if its diagnostics failed.
        progress: show progress bars on stderr.
        max_time: the budget without `draws`, in seconds or as in "20min"; by default 3 hours. A
            call also adds no more than 5,000 draws to a chain.
        numpyro_model: a function as `fit` takes it, with which the foreground is fitted again. By
            default any refit uses the fit's own, which a fit that was loaded from a folder lacks.
        adjust: columns, a fitted power of each of which multiplies the widths. The posterior is
            then the adjusted one, and its group `plain` has the answer without them. By default it
            is the plain one, and if the polarisation is known, the group `adjusted` allows for
            that.
    """
    question = Question(
        by=by,
        bins=bins,
        law=law,
        control=control,
        redshift=redshift,
        luminosity=luminosity,
        flux=flux,
        cosmology=cosmology,
        adjust=adjust,
    )
    goal = Goal.of(chains, draws, max_time)
    tuning = Tuning(warmup=warmup, target_accept=target_accept, seed=seed)
    options = SamplerOptions(goal, tuning, executor, overwrite, progress)
    run = PopulationRun(extragalactic, options, output)
    with run.claimed([sample]), thread_limit(threads):
        fit = fit_and_folder(fit)[0]
        chosen = choose(read_against(fit, sample, trust), question)
        run.admit(chosen)
        refitted = refit_for_population(fit, chosen, users_function(numpyro_model), progress)
        if refitted:
            run.notes += warn_each(refitted.warnings, stacklevel=2)
        problem = population_problem(fit, chosen, offset=offset, heavy=run.heavy, refitted=refitted)
        groups = run.sample(fit, chosen, problem, refitted=bool(refitted), latitudes=latitudes)
        summary = run.summary(groups)
        if run.folder:
            from ppl_faraday.report.population_page import population_page

            run.save(groups, summary, population_page(groups, summary, fit))

    from ppl_faraday.mcmc.arviz_compat import container

    return container(groups)
