"""The hierarchical model of Oppermann et al. 2015 in NumPyro, explicit and collapsed.

Both take a `ReducedProblem`, and are ordinary NumPyro models: hand them to MCMC, SVI or Predictive.
"""

from dataclasses import fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ppl_faraday._types import Floats
from ppl_faraday.kernels.jax_runtime import on_host
from ppl_faraday.oppermann.basis import Basis, spectrum_index
from ppl_faraday.oppermann.reduced import ReducedProblem, spectrum_prior

# As a pytree, a problem can be an argument of a compiled function. Its priors are static.
jax.tree_util.register_dataclass(
    ReducedProblem,
    [field.name for field in fields(ReducedProblem) if field.name != "priors"],
    ["priors"],
)


def hierarchical_model(problem: ReducedProblem, *, observed: bool = True) -> None:
    """The paper's model (equations 3 to 7 and 21 to 30), with every unknown as a named site.

    With Y the harmonics at the rows, and v_i a row's `problem.noise`::

        log C     ~ a broad normal that favours smooth spectra
        s_lm      ~ N(0, C_l)
        log η_e   ~ N(0, log_eta_e_std²),    σ_e² = η_e σ_0²
        η_i       ~ InverseGamma(β − 1, r_i)     for SIP rows
        φ_e,i     ~ N(0, σ_e²)
        rm_i      ~ N(amplitude_i (Y s)_i + φ_e,i, N_i)

    The noise variance N_i is v_i for a VIP row, and η_i (v_i + σ_0²) − σ_e² for a SIP row
    (equation 37). Where a low η_i leaves no room for σ_e², φ_e gets a smaller variance. After a
    multiscale fit, φ_e of the VIP rows may be a mixture of Gaussians, and the η_i may be held.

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


def collapsed_model(problem: ReducedProblem, *, observed: bool = True) -> None:
    """The same model with η_i and φ_e integrated out, which is far easier to sample.

    A normal whose variance is inverse-gamma is Student's t, so about the Galactic depth φ_g::

        rm_i ~ N(φ_g,i, v_i + σ_e²)                         for VIP rows
        rm_i ~ t(2 (β − 1) degrees of freedom, φ_g,i, scale² = r_i (v_i + σ_0²) / (β − 1))

    The second line is for SIP rows; if their η_i are held, they are normal too. The latent sites
    are `log_cl`, `s` and `log_eta_e`, and the data `rm_vip` and `rm_sip`.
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


def _foreground(problem: ReducedProblem) -> Any:
    """Sample the spectrum and the field, and return each row's Galactic depth."""
    mean, precision = spectrum_prior(problem.priors, problem.lmax)
    smooth = dist.MultivariateNormal(mean, scale_tril=np.linalg.cholesky(np.linalg.inv(precision)))
    log_cl = numpyro.sample("log_cl", smooth)
    _inverse_gamma_factor("cl", log_cl, problem.priors.cl_alpha, problem.priors.cl_q)
    std = jnp.exp(log_cl / 2)[spectrum_index(problem.lmax)]
    return galactic_depth(problem, numpyro.sample("s", dist.Normal(0.0, std).to_event(1)))


def _dispersion(problem: ReducedProblem) -> Any:
    """Sample σ_e. Without a VIP row nothing measures it, and it stays at the first guess."""
    priors = problem.priors
    if len(problem.vip):
        log_eta_e = numpyro.sample("log_eta_e", dist.Normal(0.0, priors.log_eta_e_std))
        _inverse_gamma_factor("eta_e", log_eta_e, priors.eta_e_beta, priors.eta_e_r)
    else:
        log_eta_e = numpyro.deterministic("log_eta_e", jnp.zeros(()))
    return numpyro.deterministic("sigma_e", priors.sigma_e * jnp.exp(log_eta_e / 2))


def _inverse_gamma_factor(name: str, log_x: Any, power: float, cutoff: float) -> None:
    """Multiply by the prior x^−power exp(−cutoff / x) of equations 24 and 30.

    As a density of log x it gains a factor x, so with the paper's defaults it is flat.
    """
    if power != 1 or cutoff:
        numpyro.factor(f"{name}_prior", jnp.sum((1 - power) * log_x - cutoff * jnp.exp(-log_x)))


def _scale_mixture(mean: Any, variances: Any, weights: Any) -> dist.Distribution:
    """For each row of `variances`, shape (rows, components), a mixture of Gaussians.

    Usually there is only one component.
    """
    mean, std = jnp.broadcast_arrays(mean, jnp.sqrt(variances))
    if len(weights) == 1:
        return dist.Normal(mean[:, 0], std[:, 0])
    return dist.MixtureSameFamily(dist.Categorical(jnp.asarray(weights)), dist.Normal(mean, std))


def galactic_depth(problem: ReducedProblem, s: Any) -> jax.Array:
    """Each row's Galactic Faraday depth, amplitude × Y s (equation 21); shape (rows,).

    Args:
        s: the real harmonic coefficients, shape ((lmax + 1)²,).
    """
    expected = ((problem.lmax + 1) ** 2,)
    if jnp.shape(s) != expected:  # the compiled loops do not check their bounds
        raise ValueError(f"s must have shape {expected}, not {jnp.shape(s)}.")
    basis = map(jnp.asarray, problem.basis)
    return problem.amplitude * _transform.bind(jnp.asarray(s, float), *basis, adjoint=False)


# The harmonic synthesis Y a as a JAX primitive, so that the compiled loops of `Basis` can be
# differentiated. It is linear, so its derivative is itself and its transpose is `Basis.adjoint`.
# The operands are the values and then the fields of a `Basis`; `adjoint` is the one parameter.
_transform = Primitive("ppl_faraday_transform")


def _shape(values: Any, *basis: Any, adjoint: bool) -> Any:
    shape = (basis[0].shape[0] ** 2,) if adjoint else Basis(*basis).order.shape
    return jax.core.ShapedArray(shape, values.dtype)


def _apply(values: Any, *basis: Any, adjoint: bool) -> jax.Array:
    def fill(values: Floats, basis: Basis, output: Floats) -> None:
        output[...] = basis.adjoint(values) if adjoint else basis.synthesis(values)

    shape = _shape(values, *basis, adjoint=adjoint).shape
    return on_host(fill, shape)(values, Basis(*basis))[0].astype(values.dtype)


def _derivative(tangent: Any, _: Any, *basis: Any, adjoint: bool) -> jax.Array:
    return _transform.bind(tangent, *basis, adjoint=adjoint)


def _transpose(cotangent: Any, _: Any, *basis: Any, adjoint: bool) -> list[Any]:
    transposed = _transform.bind(ad.instantiate_zeros(cotangent), *basis, adjoint=not adjoint)
    return [transposed, *[None] * len(basis)]


def _batch(operands: Any, axes: Any, *, adjoint: bool) -> tuple[jax.Array, int]:
    """The rule for `jax.vmap`: apply the primitive to one member of the batch at a time."""
    pairs = list(enumerate(zip(operands, axes, strict=True)))
    mapped = {k: jnp.moveaxis(operand, axis, 0) for k, (operand, axis) in pairs if axis is not None}

    def apply_one(entries: dict[int, Any]) -> jax.Array:
        return _transform.bind(
            *(entries.get(k, x) for k, x in enumerate(operands)), adjoint=adjoint
        )

    return jax.lax.map(apply_one, mapped), 0


_transform.def_impl(jax.jit(_apply, static_argnames="adjoint"))
_transform.def_abstract_eval(_shape)
mlir.register_lowering(_transform, mlir.lower_fun(_apply, multiple_results=False))
ad.defjvp(_transform, _derivative, *[None] * len(Basis._fields))
ad.primitive_transposes[_transform] = _transpose
batching.primitive_batchers[_transform] = _batch
