"""Completing the draws of NUTS on the reduced map, and arranging them as posterior.nc.

NUTS samples the collapsed model. For each of its draws, η_i and φ_e are drawn here from their exact
conditional distributions, which gives a draw of the whole hierarchical model.

Per-source draws would outgrow everything else, so their number is bounded twice over: every draw
is kept for a few sources, and a few draws for every source. Means and widths use all draws.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from ppl_faraday._stats import Stream, spaced
from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.mixture import Mixture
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


def parameter_draws(problem: ReducedProblem, draws: dict[str, np.ndarray]) -> xr.Dataset:
    """The part of the group `posterior` that the chains' records give directly."""
    sigma_e = problem.priors.sigma_e * np.exp(draws["log_eta_e"] / 2)
    firsts = 2 ** np.arange(problem.lmax.bit_length())
    octaves = [
        octave.mean(axis=-1) for octave in np.split(draws["log_cl"], firsts[1:] - 1, axis=-1)
    ]
    return xr.Dataset(
        {
            "sigma_e": (SAMPLE_DIMS, sigma_e),
            "log_eta_e": (SAMPLE_DIMS, draws["log_eta_e"]),
            "log_cl": ((*SAMPLE_DIMS, "ell"), draws["log_cl"]),
            "log_cl_octave": ((*SAMPLE_DIMS, "first_ell"), np.stack(octaves, axis=-1)),
            "s": ((*SAMPLE_DIMS, "mode"), draws["s"]),
        },
        {
            **dict(zip(SAMPLE_DIMS, map(np.arange, sigma_e.shape), strict=True)),
            "ell": np.arange(1, problem.lmax + 1),
            "first_ell": firsts,
            "mode": np.arange((problem.lmax + 1) ** 2),
        },
        {"plot_variables": "sigma_e " * bool(len(problem.vip)) + "log_cl_octave"},
    )


def posterior_groups(
    problem: ReducedProblem, draws: dict[str, np.ndarray], seed: int, attrs: dict[str, Any]
) -> dict[str, xr.Dataset]:
    """Draw η_i, φ_e and replicated data for the chains' draws, and label it all.

    Args:
        draws: `s`, `log_cl`, `log_eta_e` and the sampler's statistics, shape (chains, draws, ...).
        attrs: the attributes of the group `posterior`.

    Returns:
        ArviZ's usual groups, and two more. `sources` has every row's posterior means and standard
        deviations, and `source_draws` a few joint draws of every row.
    """
    parameters = parameter_draws(problem, draws)
    sigma_e = parameters["sigma_e"].values
    (chains, length), size = sigma_e.shape, len(problem.rm)
    vip = np.isin(np.arange(size), problem.vip)
    followed = chosen_rows(vip, max(1, MOST_VALUES // sigma_e.size))
    replicated = chosen_rows(vip, REPLICATED_ROWS)
    joint_indices = spaced(length, MOST_VALUES // (size * chains))
    replicate_draws = spaced(length, REPLICATES // chains)
    # The first axes are (φ_e, log η, log likelihood) and (φ_e, log η).
    traces = np.empty((3, chains, length, len(followed)), np.float32)
    joint_draws = np.empty((2, chains, len(joint_indices), size), np.float32)
    replicates = np.empty((chains, len(replicate_draws), len(replicated)), np.float32)

    def depth(s: Floats) -> Floats:
        return problem.amplitude * problem.basis.synthesis(s)

    def complete(chain: int) -> Floats:
        """Fill in one chain, and return the sums and sums of squares of `_PER_SOURCE`."""
        rng, sums = Stream.SOURCES.rng(seed, chain), np.zeros((2, len(_PER_SOURCE), size))
        # Which draws are replicated depends on their number, so that must not affect the others.
        of_replicates = Stream.REPLICATES.rng(seed, chain)
        for draw, (s, sigma) in enumerate(zip(draws["s"][chain], sigma_e[chain], strict=True)):
            phi_g = depth(s)
            eta, phi_e = draw_sources(problem, problem.rm - phi_g, sigma, rng)
            values = np.array([phi_g, phi_e, np.log(eta)])
            sums[0] += values
            sums[1] += values**2
            traces[:2, chain, draw] = values[1:, followed]
            traces[2, chain, draw] = log_likelihood(problem, problem.rm - phi_g, sigma, followed)
            for place in np.flatnonzero(joint_indices == draw):
                joint_draws[:, chain, place] = values[1:]
            for place in np.flatnonzero(replicate_draws == draw):
                scatter = draw_scatter(problem, sigma, of_replicates)
                replicates[chain, place] = (phi_g + scatter)[replicated]
        return sums

    mean, square = np.sum(thread_map(complete, range(chains)), axis=0) / sigma_e.size
    std = np.sqrt(np.maximum(square - mean**2, 0))
    if problem.held_eta is not None:
        std[-1] = 0
    by_source = (*SAMPLE_DIMS, "source")
    labels = {"chain": np.arange(chains), "draw": np.arange(length)}
    scale = np.sqrt(problem.noise + sigma_e.mean() ** 2)
    rows = np.arange(size) if problem.rows is None else problem.rows  # the sources' labels
    of_sources = xr.Dataset(
        {
            "phi_e": (by_source, traces[0]),
            "log_eta": ((*SAMPLE_DIMS, "sip_source"), traces[1][..., ~vip[followed]]),
        },
        {"source": rows[followed], "sip_source": rows[followed[~vip[followed]]]},
    ).drop_dims([] if len(problem.sip) else ["sip_source"])
    return {
        "posterior": parameters.assign(of_sources).assign_attrs(attrs),
        "sample_stats": xr.Dataset(
            {name: (SAMPLE_DIMS, draws[name]) for name in STATISTICS}, labels
        ),
        "log_likelihood": xr.Dataset(
            {"rm": (by_source, traces[2])}, {**labels, "source": rows[followed]}
        ),
        "observed_data": xr.Dataset(
            {"rm": ("source", problem.rm[replicated])}, {"source": rows[replicated]}
        ),
        "posterior_predictive": xr.Dataset(
            {"rm": (by_source, replicates)},
            {**labels, "draw": replicate_draws, "source": rows[replicated]},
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
            {"source": rows},
        ),
        "source_draws": xr.Dataset(
            {"phi_e": (by_source, joint_draws[0]), "log_eta": (by_source, joint_draws[1])},
            {**labels, "draw": joint_indices, "source": rows},
        ),
    }


def draw_sources(
    problem: ReducedProblem, residual: Floats, sigma_e: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw every row's η and φ_e, given its residual x = d − φ_g.

    A SIP row's η is conjugate, and a VIP row draws a component of the mixture for φ_e. Either
    settles the row's total variance V and the part E of it that is φ_e's. With w = E / V,

        η_i | x ~ InverseGamma(β − ½, r_i + x² / (2 sip_unit)),    φ_e | x ~ N(w x, E (1 − w)).

    Returns:
        η, which is 1 for VIP rows, and φ_e. Both have shape (rows,), like `residual`.
    """
    vip, sip, unit = problem.vip, problem.sip, problem.sip_unit
    eta, prior, total = np.ones((3, len(residual)))
    if problem.held_eta is None:
        scale = problem.cutoff + residual[sip] ** 2 / (2 * unit)
        eta[sip] = scale / rng.standard_gamma(problem.priors.eta_beta - 0.5, len(sip))
    else:
        eta[sip] = problem.held_eta
    total[sip] = eta[sip] * unit
    prior[sip] = problem.sip_extragalactic(total[sip], sigma_e)

    factors, weights = problem.scales
    variances = problem.noise[vip, None] + factors * sigma_e**2
    log_odds = np.log(weights) - (np.log(variances) + residual[vip, None] ** 2 / variances) / 2
    # The Gumbel-max trick draws each row's component with those odds.
    prior[vip] = factors[np.argmax(log_odds + rng.gumbel(size=log_odds.shape), axis=1)] * sigma_e**2
    total[vip] = problem.noise[vip] + prior[vip]

    share = prior / total
    return eta, share * residual + np.sqrt(prior * (1 - share)) * rng.normal(size=len(share))


def log_likelihood(problem: ReducedProblem, residual: Floats, sigma_e: float, rows: Ints) -> Floats:
    """The log density of some `rows`' residuals d − φ_g, with their η and φ_e integrated out.

    It is the likelihood of `collapsed_model`. `residual` holds all rows, and the result has the
    shape of `rows`.
    """
    factors, weights = problem.scales
    variance = problem.noise[rows] + factors[:, None] * sigma_e**2
    log_density = Mixture.of_weights(variance, weights[:, None]).log_density(residual[rows])
    untrusted = np.isin(rows, problem.sip)
    sip_residual, place = residual[rows[untrusted]], np.searchsorted(problem.sip, rows[untrusted])
    if problem.held_eta is None:
        shape = problem.priors.eta_beta - 1
        scale = np.sqrt((problem.cutoff * problem.sip_unit)[place] / shape)
        log_density[untrusted] = stats.t.logpdf(sip_residual, 2 * shape, scale=scale)
    else:
        scale = np.sqrt((problem.held_eta * problem.sip_unit)[place])
        log_density[untrusted] = stats.norm.logpdf(sip_residual, scale=scale)
    return log_density


def draw_scatter(problem: ReducedProblem, sigma_e: float, rng: np.random.Generator) -> Floats:
    """Draw φ_e plus noise from their priors, for a replicate of the data; shape (rows,)."""
    vip, sip, eta = problem.vip, problem.sip, problem.held_eta
    if eta is None:
        eta = problem.cutoff / rng.standard_gamma(problem.priors.eta_beta - 1, len(sip))
    factors, weights = problem.scales
    variance = np.empty(len(problem.rm))
    variance[sip] = eta * problem.sip_unit
    variance[vip] = problem.noise[vip] + rng.choice(factors, len(vip), p=weights) * sigma_e**2
    return np.sqrt(variance) * rng.normal(size=len(variance))
