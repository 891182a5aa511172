"""The hierarchical model of Oppermann et al. 2015 in NumPyro, explicit and collapsed.

Both take a `Problem`, and are ordinary NumPyro models: hand them to MCMC, SVI or Predictive.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ppl_faraday.models.basis import spectrum_index
from ppl_faraday.models.field import galactic_depth
from ppl_faraday.models.reduced import Problem, spectrum_prior


def hierarchical_model(problem: Problem, *, observed: bool = True) -> None:
    """rm = amplitude × s + φ_e + noise, with every unknown as a named site.

    The sites are `log_cl` (from l = 1), `s` (real harmonic coefficients), `log_eta_e`,
    `log_eta` (SIP rows), `phi_e` and `rm`; `sigma_e` and `phi_g` are deterministic. Without
    `observed`, `rm` is drawn as well.
    """
    phi_g = numpyro.deterministic("phi_g", _foreground(problem))
    sigma_e = _dispersion(problem)

    eta: Any = problem.held_eta if problem.held_eta is not None else jnp.zeros(0)
    if problem.samples_eta:
        prior = dist.InverseGamma(problem.priors.eta_beta - 1, problem.cutoff)
        with numpyro.plate("sip", len(problem.sip)):
            log = dist.transforms.ExpTransform().inv
            eta = jnp.exp(numpyro.sample("log_eta", dist.TransformedDistribution(prior, log)))

    # η_i scales a SIP row's whole variance. What φ_e does not take of it is noise.
    total = eta * problem.sip_unit
    extragalactic = problem.sip_extragalactic(total, sigma_e, jnp)
    noise = jnp.asarray(problem.noise).at[problem.sip].set(total - extragalactic)
    factors, weights = problem.scales
    variances = jnp.tile(factors * sigma_e**2, (len(problem.rm), 1))
    variances = variances.at[problem.sip].set(extragalactic[:, None])

    with numpyro.plate("sources", len(problem.rm)):
        phi_e = numpyro.sample("phi_e", _scale_mixture(0.0, variances, weights))
        likelihood = dist.Normal(phi_g + phi_e, jnp.sqrt(noise))
        numpyro.sample("rm", likelihood, obs=problem.rm if observed else None)


def collapsed_model(problem: Problem, *, observed: bool = True) -> None:
    """The same model with η_i and φ_e integrated out, which is far easier to sample.

    The latent sites are `log_cl`, `s` and `log_eta_e`, and the data `rm_vip` and `rm_sip`.
    """
    phi_g, sigma_e = _foreground(problem), _dispersion(problem)
    vip, sip, rm = problem.vip, problem.sip, jnp.asarray(problem.rm)
    if len(vip):
        factors, weights = problem.scales
        variances = problem.noise[vip, None] + factors * sigma_e**2
        with numpyro.plate("vip", len(vip)):
            likelihood = _scale_mixture(phi_g[vip, None], variances, weights)
            numpyro.sample("rm_vip", likelihood, obs=rm[vip] if observed else None)
    if len(sip):
        if problem.held_eta is None:
            shape = problem.priors.eta_beta - 1
            scale = jnp.sqrt(problem.cutoff * problem.sip_unit / shape)
            likelihood = dist.StudentT(2 * shape, phi_g[sip], scale)
        else:
            likelihood = dist.Normal(phi_g[sip], jnp.sqrt(problem.held_eta * problem.sip_unit))
        with numpyro.plate("sip", len(sip)):
            numpyro.sample("rm_sip", likelihood, obs=rm[sip] if observed else None)


def _foreground(problem: Problem) -> Any:
    """The spectrum and the field; returns each row's Galactic depth."""
    mean, precision = spectrum_prior(problem.priors, problem.lmax)
    smooth = dist.MultivariateNormal(mean, scale_tril=np.linalg.cholesky(np.linalg.inv(precision)))
    log_cl = numpyro.sample("log_cl", smooth)
    _inverse_gamma_factor("cl", log_cl, problem.priors.cl_alpha, problem.priors.cl_q)
    std = jnp.exp(log_cl / 2)[spectrum_index(problem.lmax)]
    return galactic_depth(problem, numpyro.sample("s", dist.Normal(0.0, std).to_event(1)))


def _dispersion(problem: Problem) -> Any:
    """σ_e. Without a VIP row nothing measures it, and it stays at the first guess."""
    priors = problem.priors
    if len(problem.vip):
        log_eta_e = numpyro.sample("log_eta_e", dist.Normal(0.0, priors.log_eta_e_std))
        _inverse_gamma_factor("eta_e", log_eta_e, priors.eta_e_beta, priors.eta_e_r)
    else:
        log_eta_e = numpyro.deterministic("log_eta_e", jnp.zeros(()))
    return numpyro.deterministic("sigma_e", priors.sigma_e * jnp.exp(log_eta_e / 2))


def _inverse_gamma_factor(name: str, log_x: Any, power: float, cutoff: float) -> None:
    """The prior x^−power exp(−cutoff / x), which with the defaults is flat in log x."""
    if power != 1 or cutoff:
        numpyro.factor(f"{name}_prior", jnp.sum((1 - power) * log_x - cutoff * jnp.exp(-log_x)))


def _scale_mixture(mean: Any, variances: Any, weights: Any) -> dist.Distribution:
    """For each row of `variances`, a mixture of Gaussians; usually there is only one."""
    mean, std = jnp.broadcast_arrays(mean, jnp.sqrt(variances))
    if len(weights) == 1:
        return dist.Normal(mean[:, 0], std[:, 0])
    return dist.MixtureSameFamily(dist.Categorical(jnp.asarray(weights)), dist.Normal(mean, std))
