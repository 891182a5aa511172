"""The multiscale model in NumPyro.

    rm = Σ_k a_k(x) s_k(x) + φ_e + noise

The bands s_k, every φ_e and every row's class of noise are integrated out.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ppl_faraday.kernels import vecchia
from ppl_faraday.kernels.mixture import ScaleMixture
from ppl_faraday.multiscale.priors import parameter_prior
from ppl_faraday.multiscale.problem import MultiscaleProblem


def multiscale_model(problem: MultiscaleProblem, *, compiled: bool = True) -> None:
    """The multiscale model, for SVI or MCMC. Use it with JAX's float64 enabled.

    Every latent site ends in `_raw` and is standard normal. `level` (each band's mean log
    amplitude over the sources), `strength` (of the sky fields), and each catalogue's `sigma_e`,
    `dof`, `error_scale` and `floor` are deterministic. The observed sites are `rm`, each
    source's best row given earlier sources, and `rm_repeat`, its other rows given that one.

    Args:
        problem: from `multiscale_problem`.
        compiled: False uses the plain-JAX twin of the compiled primitive.
    """
    amplitudes, law = parameter_prior(problem)
    rows, best = problem.rows, problem.rows.described(problem.rows.leader)
    source, noise = law.extragalactic(best[0], problem.heavy, jnp), law.noise(*best, jnp)
    first, scatter = rows.rm[rows.leader], source.plus(noise, jnp)

    log_amplitude = problem.features.log_amplitude(amplitudes, jnp)
    numpyro.deterministic("level", log_amplitude.mean(axis=0))
    taken, value = scatter.as_neighbour(first, problem.judged.mean, problem.judged.variance, jnp)
    predict = vecchia.predict if compiled else vecchia.predict_plain
    mean, variance = predict(problem.graph, log_amplitude, jnp.log(taken), value, problem.threads)

    with numpyro.plate("sources", len(first)):
        numpyro.sample("rm", NormalMixture(mean[None], scatter.widened(variance)), obs=first)

    if len(rows.repeats):
        own = rows.source[rows.repeats]
        best = rows.described(rows.leader[own])
        source = law.extragalactic(best[0], problem.heavy, jnp).widened(variance[own])
        noise, again = law.noise(*best, jnp), law.noise(*rows.described(rows.repeats), jnp)
        with numpyro.plate("repeats", len(own)):
            repeat = _given_the_best(source, noise, mean[own], first[own], again)
            numpyro.sample("rm_repeat", repeat, obs=rows.rm[rows.repeats])


def _given_the_best(
    source: ScaleMixture, noise: ScaleMixture, mean: Any, first: Any, again: ScaleMixture
) -> "NormalMixture":
    """Another measurement of a source, with the noise `again`, given that its best was `first`.

    That row has told the source's depth, φ_e included, but for its own `noise`.
    """
    both = source.plus(noise, jnp)
    noises = ScaleMixture(0 * source.variance, source.log_weight).plus(noise, jnp).variance
    evidence = both.log_weight - 0.5 * (
        (first - mean) ** 2 / both.variance + jnp.log(both.variance)
    )
    log_weight, share = jax.nn.log_softmax(evidence, axis=0), noises / both.variance
    depth, variance = first - share * (first - mean), noises * (1 - share)
    # Beside an unusual class of the new noise, one Gaussian stands for the source's depth.
    centre = jnp.sum(jnp.exp(log_weight) * depth, axis=0)
    spread = jnp.sum(jnp.exp(log_weight) * (variance + (depth - centre) ** 2), axis=0)
    classes = ScaleMixture(
        jnp.concatenate([variance + again.variance[0], spread + again.variance[1:]]),
        jnp.concatenate([log_weight + again.log_weight[0], again.log_weight[1:]]),
    )
    return NormalMixture(jnp.concatenate([depth, centre + 0 * again.variance[1:]]), classes)


class NormalMixture(dist.Distribution):
    """For each row, `ScaleMixture` about the `means`, which have shape (1 or classes, rows)."""

    support = dist.constraints.real
    pytree_data_fields = ("means", "classes")

    def __init__(self, means: Any, classes: ScaleMixture) -> None:
        self.means, self.classes = means, classes
        super().__init__(jnp.shape(means)[1:])

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """A class, and then a value."""
        shape, (first, second) = sample_shape + self.batch_shape, jax.random.split(key)
        chosen = jax.random.categorical(first, self.classes.log_weight.T, shape=shape)
        mean, variance = (
            values[chosen, jnp.arange(shape[-1])]
            for values in jnp.broadcast_arrays(self.means, self.classes.variance)
        )
        return mean + jnp.sqrt(variance) * jax.random.normal(second, shape)

    def log_prob(self, value: Any) -> jax.Array:
        """The log density."""
        precision = 1 / self.classes.variance
        squares = (value[..., None, :] - self.means) ** 2
        exponent = self.classes.log_weight - 0.5 * precision * squares
        largest = jax.lax.stop_gradient(exponent.max(axis=-2, keepdims=True))
        total = jnp.sum(jnp.exp(exponent - largest) * jnp.sqrt(precision), axis=-2)
        return largest[..., 0, :] + jnp.log(total) - 0.5 * np.log(2 * np.pi)
