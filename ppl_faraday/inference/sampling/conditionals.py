"""Exact draws of what the collapsed model integrates out, replicated data, and rows' terms."""

import numpy as np
from scipy import stats

from ppl_faraday._types import Floats, Ints
from ppl_faraday.models.noise import Classes
from ppl_faraday.models.reduced import Problem


def draw_sources(
    problem: Problem, residual: Floats, sigma_e: float, rng: np.random.Generator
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


def log_likelihood(problem: Problem, residual: Floats, sigma_e: float, rows: Ints) -> Floats:
    """The log density of some `rows`' residuals, with their η and φ_e integrated out."""
    factors, weights = problem.scales
    variance = problem.noise[rows] + factors[:, None] * sigma_e**2
    found = Classes.of_weights(variance, weights[:, None]).log_density(residual[rows])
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


def draw_scatter(problem: Problem, sigma_e: float, rng: np.random.Generator) -> Floats:
    """What new sources on the same sight lines would add to the Galactic depth."""
    vip, sip, eta = problem.vip, problem.sip, problem.held_eta
    if eta is None:
        eta = problem.cutoff / rng.standard_gamma(problem.priors.eta_beta - 1, len(sip))
    factors, weights = problem.scales
    variance = np.empty(len(problem.rm))
    variance[sip] = eta * problem.sip_unit
    variance[vip] = problem.noise[vip] + rng.choice(factors, len(vip), p=weights) * sigma_e**2
    return np.sqrt(variance) * rng.normal(size=len(variance))
