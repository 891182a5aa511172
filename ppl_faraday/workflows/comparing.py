"""Comparing a fit with NUTS."""

from typing import TYPE_CHECKING, Any

from ppl_faraday.errors import InputError
from ppl_faraday.files import PathLike, as_json, new_file, write_text
from ppl_faraday.results.fit import Fit
from ppl_faraday.results.folder import finished_run
from ppl_faraday.results.mcmc_folder import COMPARISON_HTML, COMPARISON_JSON, read_posterior
from ppl_faraday.threads import thread_limit
from ppl_faraday.workflows.averaging import averaged, check_origin
from ppl_faraday.workflows.full_sampling import require_multiscale
from ppl_faraday.workflows.reducing import check_memory, reduced_estimate, reduced_problem
from ppl_faraday.workflows.result import fit_and_folder, load

if TYPE_CHECKING:
    from ppl_faraday.results.arviz_compat import Groups
    from ppl_faraday.results.comparison import Comparison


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

    from ppl_faraday.report.compare_page import compare_page
    from ppl_faraday.report.full_compare_page import full_compare_page
    from ppl_faraday.results.full_comparison import full_comparison

    with thread_limit(threads):
        result = (
            full_comparison(fit, load(run), groups) if full else _reduced(fit, groups, progress)
        )
    page = (full_compare_page if full else compare_page)(result, fit)
    for path, text in zip(paths, (page, as_json(result.summary)), strict=True):
        write_text(path, text)
    return result


def _given(fit: Fit, posterior: Any, full: bool, progress: bool) -> "Comparison":
    from ppl_faraday.results.arviz_compat import groups_of
    from ppl_faraday.results.full_comparison import full_comparison

    groups = groups_of(posterior)
    if full or "latent" in groups:
        return full_comparison(fit, averaged(fit, posterior), groups)
    if not {"posterior", "sample_stats", "sources"} <= groups.keys():
        raise InputError("the posterior must be the whole object that `sample` returned.")
    check_origin(fit, groups)
    return _reduced(fit, groups, progress)


def _reduced(fit: Fit, groups: "Groups", progress: bool) -> "Comparison":
    from ppl_faraday.results.comparison import comparison

    lmax = int(groups["posterior"].attrs["lmax"])
    check_memory(fit, lmax, groups["posterior"]["sigma_e"].size)
    problem = reduced_problem(fit, lmax=lmax)
    return comparison(fit, problem, reduced_estimate(fit, problem, progress=progress), groups)
