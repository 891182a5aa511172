"""The groups of posterior.nc, from the chains' draws.

Per-source draws would outgrow everything else, so their number is bounded twice over: every draw
is kept for a few sources, and a few draws for every source. Means and widths use all draws.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from ppl_faraday._stats import Stream, spaced
from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.mixture import ScaleMixture
from ppl_faraday.mcmc.chains import (
    MOST_VALUES,
    REPLICATED_ROWS,
    REPLICATES,
    SAMPLE_DIMS,
    STATISTICS,
    chosen_rows,
)
from ppl_faraday.oppermann.basis import multipoles, orders
from ppl_faraday.oppermann.reduced import ReducedProblem
from ppl_faraday.resources import thread_map

_PER_SOURCE = ("phi_g", "phi_e", "log_eta")


def posterior_groups(
    problem: ReducedProblem, draws: dict[str, np.ndarray], seed: int, attrs: dict[str, Any]
) -> dict[str, xr.Dataset]:
    """Draw η_i, φ_e and replicated data for `draws` (chains, draws, ...), and label it all."""
    sigma_e = problem.priors.sigma_e * np.exp(draws["log_eta_e"] / 2)
    (chains, length), size = sigma_e.shape, len(problem.rm)
    vip = np.isin(np.arange(size), problem.vip)
    followed = chosen_rows(vip, max(1, MOST_VALUES // sigma_e.size))
    replicated = chosen_rows(vip, REPLICATED_ROWS)
    joint = spaced(length, MOST_VALUES // (size * chains))
    repeats = spaced(length, REPLICATES // chains)
    traces = np.empty((3, chains, length, len(followed)), np.float32)
    skies = np.empty((2, chains, len(joint), size), np.float32)
    replicates = np.empty((chains, len(repeats), len(replicated)), np.float32)

    def depth(s: Floats) -> Floats:
        return problem.amplitude * problem.basis.synthesis(s)

    def complete(chain: int) -> Floats:
        rng, sums = Stream.SOURCES.rng(seed, chain), np.zeros((2, len(_PER_SOURCE), size))
        for draw, (s, sigma) in enumerate(zip(draws["s"][chain], sigma_e[chain], strict=True)):
            phi_g = depth(s)
            eta, phi_e = draw_sources(problem, problem.rm - phi_g, sigma, rng)
            values = np.array([phi_g, phi_e, np.log(eta)])
            sums[0] += values
            sums[1] += values**2
            traces[:2, chain, draw] = values[1:, followed]
            traces[2, chain, draw] = log_likelihood(problem, problem.rm - phi_g, sigma, followed)
            for place in np.flatnonzero(joint == draw):
                skies[:, chain, place] = values[1:]
            for place in np.flatnonzero(repeats == draw):
                replicates[chain, place] = (phi_g + draw_scatter(problem, sigma, rng))[replicated]
        return sums

    mean, square = np.sum(thread_map(complete, range(chains)), axis=0) / sigma_e.size
    std = np.sqrt(np.maximum(square - mean**2, 0))
    if problem.held_eta is not None:
        std[-1] = 0
    by_source, steps = (
        (*SAMPLE_DIMS, "source"),
        {"chain": np.arange(chains), "draw": np.arange(length)},
    )
    scale = np.sqrt(problem.noise + sigma_e.mean() ** 2)
    firsts = 2 ** np.arange(problem.lmax.bit_length())
    octaves = [part.mean(axis=-1) for part in np.split(draws["log_cl"], firsts[1:] - 1, axis=-1)]
    attrs = attrs | {"plot_variables": "sigma_e " * bool(vip.any()) + "log_cl_octave"}
    return {
        "posterior": xr.Dataset(
            {
                "sigma_e": (SAMPLE_DIMS, sigma_e),
                "log_eta_e": (SAMPLE_DIMS, draws["log_eta_e"]),
                "log_cl": ((*SAMPLE_DIMS, "ell"), draws["log_cl"]),
                "log_cl_octave": ((*SAMPLE_DIMS, "first_ell"), np.stack(octaves, axis=-1)),
                "s": ((*SAMPLE_DIMS, "mode"), draws["s"]),
                "phi_e": (by_source, traces[0]),
                "log_eta": ((*SAMPLE_DIMS, "sip_source"), traces[1][..., ~vip[followed]]),
            },
            {
                **steps,
                "ell": np.arange(1, problem.lmax + 1),
                "first_ell": firsts,
                "mode": np.arange((problem.lmax + 1) ** 2),
                "source": followed,
                "sip_source": followed[~vip[followed]],
            },
            attrs,
        ).drop_dims([] if len(problem.sip) else ["sip_source"]),
        "sample_stats": xr.Dataset(
            {name: (SAMPLE_DIMS, draws[name]) for name in STATISTICS}, steps
        ),
        "log_likelihood": xr.Dataset({"rm": (by_source, traces[2])}, {**steps, "source": followed}),
        "observed_data": xr.Dataset(
            {"rm": ("source", problem.rm[replicated])}, {"source": replicated}
        ),
        "posterior_predictive": xr.Dataset(
            {"rm": (by_source, replicates)}, {**steps, "draw": repeats, "source": replicated}
        ),
        "constant_data": xr.Dataset(
            {"mode_l": ("mode", multipoles(problem.lmax)), "mode_m": ("mode", orders(problem.lmax))}
        ),
        "sources": xr.Dataset(
            {
                "vip": ("source", vip),
                "trusted_std": ("source", scale),
                **{name: ("source", mean[i]) for i, name in enumerate(_PER_SOURCE)},
                **{f"{name}_std": ("source", std[i]) for i, name in enumerate(_PER_SOURCE)},
            },
            {"source": np.arange(size)},
        ),
        "source_draws": xr.Dataset(
            {"phi_e": (by_source, skies[0]), "log_eta": (by_source, skies[1])},
            {**steps, "draw": joint, "source": np.arange(size)},
        ),
    }


def draw_sources(
    problem: ReducedProblem, residual: Floats, sigma_e: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Every row's η (1 for VIP rows) and φ_e, given each RM less its Galactic depth."""
    vip, sip, unit = problem.vip, problem.sip, problem.sip_unit
    eta, prior, total = np.ones((3, len(residual)))
    if problem.held_eta is None:
        size = problem.cutoff + residual[sip] ** 2 / (2 * unit)
        eta[sip] = size / rng.standard_gamma(problem.priors.eta_beta - 0.5, len(sip))
    else:
        eta[sip] = problem.held_eta
    total[sip] = eta[sip] * unit
    prior[sip] = problem.sip_extragalactic(total[sip], sigma_e)

    factors, weights = problem.scales
    options = problem.noise[vip, None] + factors * sigma_e**2
    odds = np.log(weights) - (np.log(options) + residual[vip, None] ** 2 / options) / 2
    prior[vip] = factors[np.argmax(odds + rng.gumbel(size=odds.shape), axis=1)] * sigma_e**2
    total[vip] = problem.noise[vip] + prior[vip]

    share = prior / total
    return eta, share * residual + np.sqrt(prior * (1 - share)) * rng.normal(size=len(share))


def log_likelihood(problem: ReducedProblem, residual: Floats, sigma_e: float, rows: Ints) -> Floats:
    """The log density of some `rows`' residuals, with their η and φ_e integrated out."""
    factors, weights = problem.scales
    variance = problem.noise[rows] + factors[:, None] * sigma_e**2
    found = ScaleMixture.of_weights(variance, weights[:, None]).log_density(residual[rows])
    untrusted = np.isin(rows, problem.sip)
    own, place = residual[rows[untrusted]], np.searchsorted(problem.sip, rows[untrusted])
    if problem.held_eta is None:
        shape = problem.priors.eta_beta - 1
        scale = np.sqrt((problem.cutoff * problem.sip_unit)[place] / shape)
        found[untrusted] = stats.t.logpdf(own, 2 * shape, scale=scale)
    else:
        scale = np.sqrt((problem.held_eta * problem.sip_unit)[place])
        found[untrusted] = stats.norm.logpdf(own, scale=scale)
    return found


def draw_scatter(problem: ReducedProblem, sigma_e: float, rng: np.random.Generator) -> Floats:
    """What new sources on the same sight lines would add to the Galactic depth."""
    vip, sip, eta = problem.vip, problem.sip, problem.held_eta
    if eta is None:
        eta = problem.cutoff / rng.standard_gamma(problem.priors.eta_beta - 1, len(sip))
    factors, weights = problem.scales
    variance = np.empty(len(problem.rm))
    variance[sip] = eta * problem.sip_unit
    variance[vip] = problem.noise[vip] + rng.choice(factors, len(vip), p=weights) * sigma_e**2
    return np.sqrt(variance) * rng.normal(size=len(variance))
