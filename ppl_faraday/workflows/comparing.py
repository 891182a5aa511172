"""Comparing empirical Bayes with NUTS."""

from typing import TYPE_CHECKING, Any

from ppl_faraday.errors import InputError
from ppl_faraday.files import PathLike, new_file, write_text
from ppl_faraday.results.fit import Fit
from ppl_faraday.results.mcmc_folder import (
    COMPARISON_HTML,
    COMPARISON_JSON,
    MCMC,
    as_json,
    read_posterior,
)
from ppl_faraday.threads import thread_limit
from ppl_faraday.workflows.reducing import check_memory, reduced_estimate, reduced_problem
from ppl_faraday.workflows.result import fit_and_folder

if TYPE_CHECKING:
    from ppl_faraday.results.comparison import Comparison


def compare(
    fit: Fit | PathLike,
    posterior: Any = None,
    *,
    threads: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> "Comparison":
    """Compare NUTS with empirical Bayes at the same resolution, and with the full fit.

    Printing the result gives the verdict, and its `summary` holds the numbers.

    Args:
        fit: a fit, or its folder.
        posterior: what `sample` returned for that fit. Without it, the folder's own run is
            compared, and comparison.json and comparison.html are written beside that run.
        overwrite: replace those two files.
        progress: show a progress bar on stderr.
    """
    fit, folder = fit_and_folder(fit)
    paths = []
    if posterior is not None:
        from ppl_faraday.results.arviz_compat import groups_of

        groups = groups_of(posterior)
    elif folder is None:
        raise InputError("compare needs the fit's folder, or the posterior that `sample` returned.")
    else:
        groups = read_posterior(folder)
        names = COMPARISON_HTML, COMPARISON_JSON
        paths = [new_file(folder / MCMC / name, overwrite=overwrite) for name in names]
    if not {"posterior", "sample_stats", "sources"} <= groups.keys():
        raise InputError("the posterior must be the whole object that `sample` returned.")
    attrs = groups["posterior"].attrs
    if attrs.get("fit_fingerprint") != fit.summary["fingerprint"]:
        raise InputError("the posterior was sampled from another fit. Sample this one first.")
    check_memory(fit, int(attrs["lmax"]), groups["posterior"]["sigma_e"].size)

    from ppl_faraday.results.comparison import comparison

    with thread_limit(threads):
        problem = reduced_problem(fit, lmax=int(attrs["lmax"]))
        point = reduced_estimate(fit, problem, progress=progress)
        result = comparison(fit, problem, point, groups)
    if paths:
        from ppl_faraday.report.compare_page import compare_page

        for path, text in zip(paths, (compare_page(result), as_json(result.summary)), strict=True):
            write_text(path, text)
    return result
