"""The multiscale model in NumPyro. `fit`, `sample --full` and NumPyro's own tools all run this."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from ppl_faraday.kernels.jax_backend import JaxBackend
from ppl_faraday.kernels.reporting import Reported
from ppl_faraday.multiscale.parts.likelihood import BestRows, Likelihood
from ppl_faraday.multiscale.parts.noise import NoiseParameters
from ppl_faraday.multiscale.parts.priors import sample_amplitudes, sample_noise, sample_offsets
from ppl_faraday.multiscale.parts.problem import MultiscaleProblem, Parameters

# Their own modules have to work without JAX, so these become trees of arrays here.
jax.tree_util.register_dataclass(NoiseParameters, [x.name for x in fields(NoiseParameters)], [])
jax.tree_util.register_dataclass(
    MultiscaleProblem, [x.name for x in fields(MultiscaleProblem) if x.name != "model"], ["model"]
)


def multiscale_model(
    problem: MultiscaleProblem, *, mean: Callable[[Any], Any] | None = None, compiled: bool = True
) -> dict[str, Any]:
    """The multiscale model. Use it with JAX's float64 enabled.

    A row measures the source at position x with some noise::

        RM = mean(x) + Σ_k a_k(x) s_k(x) + φ_e + zero point + tile's offset + noise.

    The bands s_k are Gaussian fields of variance 1, each at its own angular scale, and their
    amplitudes a_k vary over the sky. φ_e and the noise are mixtures of Gaussians, with parameters
    for each catalogue. The components of one radio galaxy, their host, share all of their φ_e but a
    part whose variance is `own_share` of the whole. The bands, every φ_e and every row's class of
    noise are integrated out. A catalogue may report that RM modulo a step, or leave out a range.

    Every latent site ends in `_raw` and is standard normal. The observed sites are `rm`, each
    source's best row given earlier sources, and `rm_repeat`, its other rows given that one.

    Args:
        problem: from `multiscale_problem`.
        mean: a function in JAX from Galactic unit vectors, of shape (positions, 3), to a mean of
            the foreground in rad/m². It adds to that of the fit's mean maps.
        compiled: False kriges in plain JAX. That is far slower on a CPU, but it runs on any device
            and has derivatives of every order.

    Returns:
        The deterministic sites by name. `sigma_e`, `dof`, `extreme`, `own_share`, `error_scale`,
        `floor`, `noise_correlation`, `polarisation_index`, `tile_scatter` and `zero_point` have one
        entry for each catalogue, in the order of their names.
        `extreme` is the odds of an extreme sight line.
        `level` is each band's mean log amplitude over the sources.
        `strength` is that of the two sky fields on each grid, if there are any.
    """
    noise, noise_sites = sample_noise(problem)
    amplitudes, amplitude_sites = sample_amplitudes(problem)
    offsets, offset_sites = sample_offsets(problem, noise)
    backend = JaxBackend(compiled=compiled, threads=problem.threads)
    own_mean = mean and jnp.broadcast_to(mean(problem.rows.vectors), len(problem.rows.vectors))
    likelihood = Likelihood(problem, Parameters(amplitudes, noise, offsets, own_mean), backend)

    best = RowDistribution(likelihood, own_mean=mean)
    with numpyro.plate("sources", len(best.observed)):
        numpyro.sample("rm", best, obs=best.observed)

    if len(problem.rows.repeats):
        repeats = RowDistribution(likelihood, repeats=True)
        with numpyro.plate("repeats", len(repeats.observed)):
            numpyro.sample("rm_repeat", repeats, obs=repeats.observed)
    return noise_sites | amplitude_sites | offset_sites


class RowDistribution(dist.Distribution):
    """The best rows of a `Likelihood`, or its `repeats`, as NumPyro sees them.

    The neighbours that predict a row always have their observed RMs. So `sample` replicates each
    row given the real data before it, and does not simulate a new sky.

    Attributes:
        observed: the rows' RMs.
        own_mean: the model's argument `mean`, from which a fit tabulates it.
    """

    support = dist.constraints.real
    pytree_aux_fields = ("likelihood", "repeats", "observed", "own_mean")

    def __init__(
        self, likelihood: Likelihood, *, repeats: bool = False, own_mean: Any = None
    ) -> None:
        rows = likelihood.problem.rows
        self.likelihood, self.repeats, self.own_mean = likelihood, repeats, own_mean
        self.observed = rows.rm[rows.repeats if repeats else rows.best_row]
        super().__init__(jnp.shape(self.observed))

    @property
    def rows(self) -> BestRows | Reported:
        """The distribution itself, which is computed only when it is asked for."""
        return self.likelihood.repeats if self.repeats else self.likelihood.best_rows

    def log_prob(self, value: Any) -> jax.Array:
        """The log density of each row's value."""
        shape = jnp.broadcast_shapes(jnp.shape(value), self.batch_shape)
        return self.rows.log_density(jnp.broadcast_to(jnp.asarray(value, float), shape), jnp)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Draw a replicate of each row, on the branch of its prediction."""
        for_class, for_value = jax.random.uniform(key, (2, *sample_shape, *self.batch_shape))
        return self.rows.quantile_draw(for_class, for_value, jnp)
