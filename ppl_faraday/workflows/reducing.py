"""From a fit to the problem that NUTS samples."""

from dataclasses import replace

import numpy as np

from ppl_faraday._checks import check_count
from ppl_faraday.errors import InputError
from ppl_faraday.inference.multiscale.setting import multiscale_data
from ppl_faraday.inference.sampling.reduced_bayes import MAX_STEPS, PointEstimate, point_estimate
from ppl_faraday.models.basis import Basis
from ppl_faraday.models.reduced import Problem
from ppl_faraday.models.sources import MultiscaleProblem
from ppl_faraday.resources import require_memory
from ppl_faraday.results.fit import Fit
from ppl_faraday.sky.pixels import pixel_of
from ppl_faraday.workflows.progress import progress_bar

DEFAULT_LMAX = 31  # about a thousand coefficients, which NUTS samples in minutes
_ROUGH_STEPS = 6  # the estimate only whitens, so its error costs time and no accuracy
#: Bytes: for the libraries; for each entry of the dense matrices; each drawn value; and each row.
_BASE, _PER_ENTRY, _PER_VALUE, _PER_ROW = 1e9, 56, 32, 1000


def band_limit(fit: Fit, lmax: int | None) -> int:
    """The band limit to use, once it is known to suit the fit."""
    most = fit.model.lmax
    if lmax is None:
        return min(DEFAULT_LMAX, most)
    check_count("lmax", lmax, at_least=3)
    if lmax > most:
        raise InputError(
            f"lmax {lmax} is beyond the fit's map, which ends at l = {most}. Lower --lmax, or fit "
            "again with a larger --nside."
        )
    return int(lmax)


def check_memory(fit: Fit, lmax: int, draws: int) -> None:
    """Refuse a band limit, or a total number of draws, that cannot fit in memory."""
    size = (lmax + 1) ** 2
    needed = _BASE + _PER_ENTRY * size**2 + _PER_VALUE * size * draws + _PER_ROW * len(fit.sources)
    job = f"sampling {draws:,} draws at lmax {lmax}"
    require_memory(needed, job, "Lower --lmax (memory grows as its fourth power) or --draws.")


def reduced_problem(fit: Fit, *, lmax: int | None = None) -> Problem:
    """The whole catalogue of a fit on a map with l ≤ `lmax`, by default 31.

    The fit supplies the amplitude, r_i, and the Galactic variance at higher l and within pixels,
    which is added to every row's squared error.
    """
    lmax, model, foreground = band_limit(fit, lmax), fit.model, fit.foreground
    assert foreground.cl is not None and foreground.profile is not None
    pixels = pixel_of(model.nside, fit.column("l"), fit.column("b"))
    trusted, priors = fit.column("vip"), model.priors
    vip, sip = np.flatnonzero(trusted), np.flatnonzero(~trusted)
    if not len(vip):  # σ_e is then held, and the fit knows it best
        priors = replace(priors, sigma_e=fit.sigma_e)
    amplitude, given = np.asarray(foreground.profile[pixels], float), fit.posterior.reduced(lmax)
    noise, held_eta = fit.column("rm_err") ** 2 + given.unresolved + given.subpixel, None
    if model.noise == "learned":
        held_eta = ((fit.column("variance") + given.unresolved) / (noise + priors.sigma_e**2))[sip]
    return Problem(
        rm=fit.column("rm").astype(float),
        amplitude=amplitude,
        noise=noise,
        vip=vip,
        sip=sip,
        cutoff=priors.eta_cutoff(np.sqrt(noise[sip]), fit.sigma_e),
        held_eta=held_eta,
        scales=np.array(given.scales),
        sip_scale=given.factors[sip],
        basis=Basis.at(model.nside, pixels, lmax),
        priors=priors,
    )


def multiscale_problem(fit: Fit) -> MultiscaleProblem:
    """The data of `multiscale_model`, with each source judged as a multiscale fit left it."""
    if fit.multiscale is None:
        raise InputError("this fit is on a pixel grid. Fit again with --model multiscale.")
    field, judged = fit.multiscale.field, fit.multiscale.judged
    return replace(
        multiscale_data(field.rows, field.basis, fit.multiscale.groups, fit.model), judged=judged
    )


def reduced_estimate(
    fit: Fit, problem: Problem, *, rough: bool = False, progress: bool = False
) -> PointEstimate:
    """Empirical Bayes on the reduced map, started from the fit.

    A `rough` estimate is good enough to precondition NUTS. It stops early on large maps, where
    a step takes seconds.
    """
    steps = _ROUGH_STEPS if rough and problem.lmax > DEFAULT_LMAX else MAX_STEPS
    assert fit.foreground.cl is not None
    cl = np.asarray(fit.foreground.cl[: problem.lmax + 1], float)
    with progress_bar("steps on the reduced map", None, progress) as bar:
        return point_estimate(problem, cl, fit.sigma_e, steps, bar.update)
