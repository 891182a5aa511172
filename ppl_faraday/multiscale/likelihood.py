"""The likelihood of the multiscale model, with the foreground, φ_e and the outliers integrated out.

In a fixed order of the sources, the density of their best rows y is Π p(y_i | y_1, …, y_{i−1}).
Vecchia (1988, JRSS B 50, 297) keeps only the nearest of those earlier sources in each factor.

The components of one host share most of their φ_e, which would pass for Galactic structure if they
predicted each other. So only the primaries of `link_sources` serve as neighbours. A companion comes
after them all, and is a mixture of two cases. Either it shares its primary's host, or it is an
unrelated source that the primaries predict like any other.

`Likelihood` states this in plain JAX. `CompiledLikelihood` gives the same numbers from compiled
loops, many times faster, and NumPyro sees either through `RowDistribution`.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ppl_faraday.kernels import vecchia
from ppl_faraday.kernels.mixture import NEVER, ScaleMixture
from ppl_faraday.multiscale import operations
from ppl_faraday.multiscale.problem import MultiscaleProblem, Parameters, at_least

#: A mean and a variance at each source.
Moments = tuple[Any, Any]

# The problem's own module has to work without JAX, so it becomes a tree of arrays here.
jax.tree_util.register_dataclass(
    MultiscaleProblem, [f.name for f in fields(MultiscaleProblem) if f.name != "model"], ["model"]
)


class NormalMixture(dist.Distribution):
    """For each row, Σ_c w_c N(μ_c, v_c).

    Args:
        means: μ_c, of shape (classes, rows), or (1, rows) if the classes share it.
        classes: v_c and w_c.
    """

    support = dist.constraints.real
    pytree_data_fields = ("means", "classes")

    def __init__(self, means: Any, classes: ScaleMixture) -> None:
        self.means, self.classes = means, classes
        super().__init__(jnp.shape(means)[1:])

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Draw a class for each row, and then a value."""
        shape, (class_key, value_key) = sample_shape + self.batch_shape, jax.random.split(key)
        chosen = jax.random.categorical(class_key, self.classes.log_weight.T, shape=shape)
        mean, variance = (
            values[chosen, jnp.arange(shape[-1])]
            for values in jnp.broadcast_arrays(self.means, self.classes.variance)
        )
        return mean + jnp.sqrt(variance) * jax.random.normal(value_key, shape)

    def of_rows(self, rows: Any) -> "NormalMixture":
        """The distributions of some of the rows."""
        return NormalMixture(self.means[:, rows], self.classes.of_rows(rows))

    def log_prob(self, value: Any) -> jax.Array:
        """The log density of each row's value."""
        precision = 1 / self.classes.variance
        squares = (value[..., None, :] - self.means) ** 2
        exponent = self.classes.log_weight - 0.5 * precision * squares
        largest = jax.lax.stop_gradient(exponent.max(axis=-2, keepdims=True))
        total = jnp.sum(jnp.exp(exponent - largest) * jnp.sqrt(precision), axis=-2)
        return largest[..., 0, :] + jnp.log(total) - 0.5 * np.log(2 * np.pi)


def observed_rms(mean: Any, variance: Any, scatter: ScaleMixture) -> NormalMixture:
    """The distribution of RMs that are a Gaussian foreground N(m, s) plus their `scatter`.

    It is Σ_c w_c N(m, s + v_c), with the batch shape (rows,).
    """
    return NormalMixture(mean[None], scatter.widened(variance))


def second_given_first(
    first_rm: Any,
    foreground: Moments,
    extragalactic: ScaleMixture,
    first_noise: ScaleMixture,
    second_noise: ScaleMixture,
    semivariance: Any = 0.0,
    own_share: Any = 0.0,
    shared_noise: Any = 0.0,
) -> NormalMixture:
    """The distribution of a second RM y₂ of a host, given its first one, y₁.

    Before y₁ the foreground is N(m, s). In class c, φ_e has the variance v_c and the noise of y₁
    the variance n_c, so y₁ has V_c = s + v_c + n_c. The two components differ by independent parts,
    each of variance t_c = d + f v_c. So the depth φ_g + φ_e of the second one is

        N(y₁ − a_c (y₁ − m), (n_c + t_c) (1 − a_c) + t_c),    a_c = (n_c + t_c) / V_c.

    That mixture is convolved with the noise of y₂. Beside an unusual class of that noise, one
    Gaussian with the mixture's mean and variance stands in for it.

    Args:
        foreground: m and s. The latter is at least d; see `at_least`.
        semivariance, own_share: d, which is half the foreground's structure function at the two
            components' separation, and f. Both are zero if y₂ measures the same component again.
        shared_noise: q, the covariance of the two rows' noise. It is moved from the noise to the
            depth, so that n_c and the noise of y₂ are smaller by q, and V_c stays.

    Returns:
        A distribution with the batch shape (pairs,).
    """
    total = extragalactic.widened(foreground[1]).plus(first_noise, jnp)
    unshared = extragalactic._replace(variance=semivariance + own_share * extragalactic.variance)
    noise = unshared.plus(first_noise, jnp).variance - shared_noise
    miss = first_rm - foreground[0]
    silent = first_noise._replace(variance=0 * first_noise.variance)
    evidence = total.log_weight - 0.5 * (miss**2 / total.variance + jnp.log(total.variance))
    log_weight, share = jax.nn.log_softmax(evidence, axis=0), noise / total.variance
    means = first_rm - share * miss
    variances = noise * (1 - share) + unshared.plus(silent, jnp).variance
    mean = jnp.sum(jnp.exp(log_weight) * means, axis=0)
    variance = jnp.sum(jnp.exp(log_weight) * (variances + (means - mean) ** 2), axis=0)
    added, log_added = second_noise.variance - shared_noise, second_noise.log_weight
    classes = ScaleMixture(
        jnp.concatenate([variances + added[0], variance + added[1:]]),
        jnp.concatenate([log_weight + log_added[0], log_added[1:]]),
    )
    return NormalMixture(jnp.concatenate([means, mean + 0 * added[1:]]), classes)


def with_companions(
    unrelated: NormalMixture, companions: Any, probability: Any, related: NormalMixture
) -> NormalMixture:
    """The rows of `unrelated`, where the `companions` are `related` with some `probability`."""
    means = jnp.broadcast_to(unrelated.means, unrelated.classes.variance.shape)
    size, count = means.shape[1], len(related.means)

    def spread_out(values: Any, elsewhere: float) -> Any:
        return jnp.full((count, size), elsewhere).at[:, companions].set(values)

    log_weights = (
        unrelated.classes.log_weight + jnp.zeros(size).at[companions].set(jnp.log1p(-probability)),
        spread_out(related.classes.log_weight + jnp.log(probability), NEVER),
    )
    variances = unrelated.classes.variance, spread_out(related.classes.variance, 1.0)
    classes = ScaleMixture(jnp.concatenate(variances), jnp.concatenate(log_weights))
    return NormalMixture(jnp.concatenate([means, spread_out(related.means, 0.0)]), classes)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Likelihood:
    """The distributions of the rows, given the parameters. Nothing is computed until it is used."""

    problem: MultiscaleProblem
    parameters: Parameters

    def _extragalactic(self, rows: Any) -> ScaleMixture:
        group = self.problem.rows.group[rows]
        return self.parameters.noise.extragalactic(group, self.problem.heavy, jnp)

    def _noise(self, rows: Any) -> ScaleMixture:
        return self.parameters.noise.measurement(*self.problem.rows.noise_columns(rows), jnp)

    def _scatter(self, rows: Any) -> ScaleMixture:
        return self._extragalactic(rows).plus(self._noise(rows), jnp)

    @cached_property
    def foreground(self) -> Moments:
        """The foreground's mean and variance at each source, given its earlier neighbours.

        A source's RM is the foreground plus a scatter that is not Gaussian. So as a neighbour it is
        replaced by the Gaussian measurement that matches the mixture's moments, and the foreground
        is kriged from those. They are matched at the frozen predictions, since otherwise every term
        would depend on all earlier sources.
        """
        problem, best = self.problem, self.problem.rows.best_row
        frozen = problem.frozen.mean, problem.frozen.variance
        variance, value = self._scatter(best).match_moments(problem.rows.rm[best], *frozen, jnp)
        log_amplitude = problem.features.log_amplitude(self.parameters.amplitudes, jnp)
        return vecchia.predict_plain(problem.graph, log_amplitude, jnp.log(variance), value)

    @cached_property
    def semivariance(self) -> Any:
        """For each companion, half the foreground's structure function to its primary."""
        log_amplitude = self.problem.features.log_amplitude(self.parameters.amplitudes, jnp)
        return self.problem.band_semivariances(jnp.exp(log_amplitude)).sum(axis=1)

    def _context(self, *, repeats: bool) -> tuple[Any, Any, tuple[Any, ...]]:
        """The first and second rows of the repeats or companions, and their m, s, d, f and q."""
        rows, (mean, variance) = self.problem.rows, self.foreground
        if repeats:
            source, none = rows.source[rows.repeats], jnp.zeros(len(rows.repeats))
            context = mean[source], variance[source], none, none, none
            return rows.best_row[source], rows.repeats, context
        primary, semivariance = rows.primary[rows.companions], self.semivariance
        first, variance = rows.best_row[primary], at_least(variance[primary], semivariance)
        context = mean[primary], variance, semivariance, *rows.sharing(self.parameters.noise, jnp)
        return first, rows.best_row[rows.companions], context

    def _second_rows(self, *, repeats: bool) -> NormalMixture:
        first, second, (mean, variance, *unshared) = self._context(repeats=repeats)
        mixtures = self._extragalactic(first), self._noise(first), self._noise(second)
        rm = self.problem.rows.rm[first]
        return second_given_first(rm, (mean, variance), *mixtures, *unshared)

    def best_rows(self) -> NormalMixture:
        """The distribution of each source's best row, given earlier sources."""
        rows = self.problem.rows
        unrelated = observed_rms(*self.foreground, self._scatter(rows.best_row))
        if not len(rows.companions):
            return unrelated
        related, probability = self._second_rows(repeats=False), rows.host_prior[rows.companions]
        return with_companions(unrelated, rows.companions, probability, related)

    def repeated_rows(self) -> NormalMixture:
        """The distribution of every other row, given its source's best row."""
        return self._second_rows(repeats=True)

    def log_density(self, rm: Any, *, repeats: bool) -> jax.Array:
        """The log density of each best row, or of each repeated one, were `rm` its value."""
        return (self.repeated_rows() if repeats else self.best_rows()).log_prob(rm)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class CompiledLikelihood(Likelihood):
    """The same by compiled loops on the CPU, with first derivatives in reverse mode only.

    XLA takes longer to compile the rows' mixtures than a small fit takes to run, and then holds
    dozens of arrays of every class and row. The loops look the classes up in one small table.
    """

    @cached_property
    def _table(self) -> jax.Array:
        return self.parameters.noise.class_table(self.problem.heavy, jnp)

    @cached_property
    def _best(self) -> Any:
        return self.problem.rows.measurements(self.problem.rows.best_row)

    @cached_property
    def _kriged(self) -> tuple[jax.Array, jax.Array]:
        amplitudes = self.parameters.amplitudes
        return operations.foreground(self.problem, self._best, amplitudes, self._table)

    @cached_property
    def foreground(self) -> Moments:
        """The foreground's mean and variance at each source, given its earlier neighbours."""
        return self._kriged[0][:, 0], self._kriged[0][:, 1]

    @cached_property
    def semivariance(self) -> Any:
        """For each companion, half the foreground's structure function to its primary."""
        return self._kriged[1][self.problem.rows.companions]

    def log_density(self, rm: Any, *, repeats: bool) -> jax.Array:
        """The log density of each best row, or of each repeated one, were `rm` its value."""
        rows, table, best, moments = self.problem.rows, self._table, self._best, self._kriged[0]
        first, second, columns = self._context(repeats=repeats)
        pairs, context = (
            (rows.measurements(first), rows.measurements(second)),
            jnp.stack(columns, 1),
        )

        def of_one_catalogue(values: jax.Array) -> jax.Array:
            if repeats:
                return operations.second_rows(pairs, table, context, values)
            terms, companions = operations.best_rows(best, table, moments, values), rows.companions
            if not len(companions):
                return terms
            related = operations.second_rows(pairs, table, context, values[companions])
            prior = rows.host_prior[companions]
            either = jnp.logaddexp(terms[companions] + jnp.log1p(-prior), related + jnp.log(prior))
            return terms.at[companions].set(either)

        return jnp.vectorize(of_one_catalogue, signature="(n)->(n)")(rm)


class RowDistribution(dist.Distribution):
    """The best rows of a `Likelihood`, or its `repeats`, as NumPyro sees them.

    The neighbours that predict a row always have their observed RMs. So `sample` replicates each
    row given the real data before it, and does not simulate a new sky.

    Attributes:
        observed: the rows' RMs.
    """

    support = dist.constraints.real
    pytree_data_fields = ("likelihood", "observed")
    pytree_aux_fields = ("repeats",)

    def __init__(self, likelihood: Likelihood, *, repeats: bool = False) -> None:
        rows = likelihood.problem.rows
        self.likelihood, self.repeats = likelihood, repeats
        self.observed = rows.rm[rows.repeats if repeats else rows.best_row]
        super().__init__(jnp.shape(self.observed))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Draw a replicate of each row."""
        mixture = self.likelihood.repeated_rows() if self.repeats else self.likelihood.best_rows()
        return mixture.sample(key, sample_shape)

    def log_prob(self, value: Any) -> jax.Array:
        """The log density of each row's value."""
        shape = jnp.broadcast_shapes(jnp.shape(value), self.batch_shape)
        rm = jnp.broadcast_to(jnp.asarray(value, float), shape)
        return self.likelihood.log_density(rm, repeats=self.repeats)
